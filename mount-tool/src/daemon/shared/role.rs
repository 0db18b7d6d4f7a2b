//! Whether this process is the owner, and where its mount finds the one that is.

use std::future::pending;
use std::sync::Arc;

use anyhow::{Context, Result};
use mendfs_core::clients::{Dialer, Listener, Route};
use mendfs_core::config::PoolFile;
use mendfs_core::{Lookout, OpenOptions, Volume};
use tokio::sync::watch;

use super::service::Service;
use crate::cli::Mount;
use crate::cluster::{self, Candidate};
use crate::control::{self, Server};
use crate::daemon::ownership::{self, StepDown, keep_ownership};
use crate::daemon::standby;
use crate::monitor::{self, Role as HookRole};
use crate::output::one_line;

/// An open pool, with this process's part in the election if it has a coordinator.
type Held = (Volume, Option<Candidate>);

enum Ending {
    Stopped,
    SteppedDown(StepDown),
    /// It was opened without a majority, and the nodes that have appeared hold a later state.
    Outdated,
}

pub(super) struct Role {
    pool: PoolFile,
    options: OpenOptions,
    is_standby: bool,
    /// Whether the coordinator says where the owner is.
    follows_coordinator: bool,
    service: Arc<Service>,
    /// With the address that other machines are told.
    listener: Option<(Listener, String)>,
    dialer: Arc<Dialer>,
    route: watch::Sender<Route>,
    may_join: watch::Sender<bool>,
}

impl Role {
    pub fn new(
        arguments: &Mount,
        (pool, options): (&PoolFile, OpenOptions),
        service: Arc<Service>,
        (listener, dialer): (Option<(Listener, String)>, Arc<Dialer>),
        first_route: Route,
    ) -> Self {
        let is_told_where = matches!(arguments.join, Some(Some(_))) && !arguments.standby;
        Self {
            pool: pool.clone(),
            options,
            is_standby: arguments.standby,
            follows_coordinator: pool.coordinator.is_some() && !is_told_where,
            service,
            listener,
            dialer,
            route: watch::Sender::new(first_route),
            may_join: watch::Sender::new(arguments.join.is_some()),
        }
    }

    pub fn route(&self) -> watch::Receiver<Route> {
        self.route.subscribe()
    }

    pub fn may_join(&self) -> watch::Receiver<bool> {
        self.may_join.subscribe()
    }

    /// Goes on until the service stops it. Returns how closing the pool went, if this process had it then.
    pub async fn run(mut self, mut held: Option<Held>) -> Result<()> {
        let mut takes_it_back = false;
        loop {
            let (volume, candidate) = match held.take() {
                Some(held) => held,
                None => match self.wait(std::mem::take(&mut takes_it_back)).await? {
                    Some(held) => held,
                    None => return Ok(()),
                },
            };
            let ending = self.own(&volume, candidate.as_ref()).await;
            let closed =
                self.give_up(volume, matches!(ending, Ok(Ending::SteppedDown(StepDown::LostOwnership(_))))).await;
            match (ending, candidate) {
                (Ok(Ending::Outdated), candidate) => {
                    tracing::warn!("nodes have appeared that hold a later state of the pool; opening that");
                    held = Some((Volume::open(self.pool.clone(), self.options.clone()).await?, candidate));
                }
                (Ok(Ending::SteppedDown(step_down)), Some(candidate)) => {
                    closed.inspect_err(|error| tracing::error!("{}", one_line(error))).ok();
                    candidate.resign().await;
                    if matches!(step_down, StepDown::Handover(_)) && !self.is_standby {
                        tokio::select! {
                            has_successor = candidate.has_successor() => takes_it_back = !has_successor,
                            () = self.follow() => {}
                            () = self.service.stopping() => {}
                        }
                    }
                }
                (ending, candidate) => {
                    if let Some(candidate) = candidate {
                        candidate.resign().await;
                    }
                    return ending.and(closed);
                }
            }
        }
    }

    /// Never returns.
    async fn follow(&self) {
        let found = |address: &str| {
            self.route.send_if_modified(|route| {
                let is_news = !matches!(route, Route::At(known) if known == address);
                *route = Route::At(address.to_owned());
                is_news
            });
        };
        if self.follows_coordinator { cluster::follow_owner(&self.pool, found).await } else { pending().await }
    }

    /// Is a client until this process has the pool, or with `None` is stopped.
    async fn wait(&mut self, takes_it_back: bool) -> Result<Option<Held>> {
        loop {
            let mut candidate = None;
            let taking_over = async {
                if !self.is_standby && !takes_it_back {
                    return pending().await;
                }
                self.service.hook.tell(HookRole::Standby).await;
                let lookout = Lookout::new(self.pool.clone());
                let candidate = candidate.insert(standby::register(&self.pool, &lookout, &self.service.metrics).await?);
                standby::take_over(&self.pool, None, &self.options, &lookout, candidate).await
            };
            let is_stopped = tokio::select! {
                volume = taking_over => return Ok(Some((volume?, candidate))),
                () = self.follow() => false,
                () = standby::edited(&self.pool.path), if self.is_standby => false,
                () = self.service.stopping() => true,
            };
            if let Some(candidate) = candidate {
                candidate.resign().await;
            }
            if is_stopped {
                return Ok(None);
            }
            let passphrase = self.pool.passphrase.take();
            self.pool = PoolFile::load(&self.pool.path).unwrap_or_else(|_| self.pool.clone());
            self.pool.passphrase = passphrase;
        }
    }

    async fn own(&self, volume: &Volume, candidate: Option<&Candidate>) -> Result<Ending> {
        let (service, owner) = (&self.service, volume.owner().context("the pool was not opened for clients")?);
        let (server, observation) = (Server::bind(&self.pool.index)?, candidate.map(Candidate::observation));
        let clients = self.listener.as_ref().map(|(listener, _)| listener.serve(owner.clone())).transpose()?;
        // In a task of its own, which ends with this one.
        let mut tasks = tokio::task::JoinSet::new();
        clients.map(|clients| tasks.spawn(clients));
        service.take_pool(Some(volume), observation.clone());
        self.dialer.learn_from(owner);
        if let Some(candidate) = candidate {
            self.listener.as_ref().inspect(|(_, address)| candidate.set_address(address));
            ownership::announce(candidate).await;
        }
        self.route.send_replace(Route::Here(owner.clone()));
        self.may_join.send_replace(true);
        let serving = async {
            service.mounted().await;
            self.listener.as_ref().inspect(|(_, address)| tracing::info!("taking clients at {address}"));
            let _followers = monitor::follow_changes(volume, observation);
            service.hook.clone().tell_meanwhile(HookRole::Owner).await;
            tokio::join!(server.serve(service.clone()), control::serve_tunnels(volume, &self.pool, service.clone()));
        };
        let owning = async {
            let Some(candidate) = candidate else { return pending().await };
            keep_ownership(candidate, volume).await
        };
        let ending = tokio::select! {
            () = serving => Ending::Stopped,
            () = service.stopping() => Ending::Stopped,
            () = volume.outdated() => Ending::Outdated,
            step_down = owning => Ending::SteppedDown(step_down),
        };
        match &ending {
            Ending::SteppedDown(StepDown::Handover(machine)) => {
                tracing::info!("handing the pool over to machine {machine:?}")
            }
            Ending::SteppedDown(StepDown::LostOwnership(why)) => tracing::error!("{why}"),
            _ => {}
        }
        service.hook.tell(HookRole::Standby).await;
        Ok(ending)
    }

    async fn give_up(&self, volume: Volume, is_lost: bool) -> Result<()> {
        self.route.send_replace(Route::Unknown);
        self.service.take_pool(None, None);
        if is_lost {
            volume.abandon().await;
            return Ok(());
        }
        volume.close().await.context("changes since the last fsync may be lost")
    }
}
