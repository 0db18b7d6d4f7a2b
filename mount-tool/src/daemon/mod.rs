//! The process behind a mount: opens the pool, serves the kernel and the control socket, and closes the pool.
//!
//! It ends in the same way whether it is told by `mendfs unmount`, by a signal or by a plain `umount`. With a
//! coordinator it first wins the election, and may also have to make way for another machine.

pub mod allocator;
mod background;
mod mount_point;
mod ownership;
mod service;
mod shared;
mod standby;

use std::ops::ControlFlow;
use std::ops::ControlFlow::{Break, Continue};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{panic, process};

use anyhow::{Result, anyhow, bail, ensure};
use mendfs_core::config::PoolFile;
use mendfs_core::{Lookout, OpenOptions, Volume};
use mendfs_fuse::mounts::{self, WhenBusy};
use mendfs_fuse::runtime::{Interrupt, RUNTIME};
use mendfs_fuse::{Options, Session, owner};

pub use self::background::launch;
use self::ownership::{StepDown, keep_ownership};
use self::service::Service;
use crate::cli::Mount;
use crate::cluster::{self, Candidate};
use crate::control::{self, Address, Connection, Reached, Request, Server};
use crate::monitor::{self, Metrics, Role, RoleHook};
use crate::{logging, output};

enum Ending {
    Unmounted(Result<()>),
    /// The mount began without a majority, and the nodes that have appeared hold a later state than it shows.
    Outdated,
    /// The pool file of a standby has been edited.
    Reconfigured,
    HandedOver(Result<()>),
    LostOwnership(String),
}

struct Daemon<'a> {
    arguments: &'a Mount,
    pool: &'a PoolFile,
    point: PathBuf,
    metrics: Arc<Metrics>,
    hook: Arc<RoleHook>,
    candidate: Option<Candidate>,
    /// `None` while a signal may still just kill the process.
    interrupt: Option<Interrupt>,
}

/// Serves the mount until it is unmounted.
pub fn run(arguments: &Mount, pool: &PoolFile) -> Result<()> {
    end_on_panic();
    let point = owner::as_invoker(|| mendfs_fuse::check_device().and_then(|()| mounts::resolve(&arguments.dir)))?;
    owner::as_invoker(|| prepare_mount_point(&point, arguments.standby))?;
    pool.check_mount_point(&point)?;
    if arguments.listen.is_some() || arguments.join.is_some() {
        return shared::run(arguments, pool, &point);
    }
    let (metrics, hook) = (Metrics::new(), Arc::new(RoleHook::new(pool, &point)));
    let mut daemon = Daemon { arguments, pool, point, metrics, hook, candidate: None, interrupt: None };
    let ending = daemon.open_and_serve();
    if let Some(candidate) = &daemon.candidate {
        RUNTIME.block_on(candidate.resign());
    }
    let is_detached = !matches!(ending, Ok(Ending::Reconfigured));
    let (outcome, goes_on) = match ending? {
        Ending::Unmounted(closed) => (closed, false),
        Ending::Outdated | Ending::Reconfigured => (Ok(()), true),
        Ending::HandedOver(closed) => (closed, arguments.standby || daemon.has_no_successor()),
        Ending::LostOwnership(why) => {
            (Err(anyhow!("{why}; changes since the last fsync may be lost")), arguments.standby)
        }
    };
    if !goes_on || daemon.interrupt.is_some_and(|interrupt| interrupt.has_come()) {
        return outcome;
    }
    outcome.inspect_err(|error| tracing::error!("{}", output::one_line(error))).ok();
    background::start_over(arguments, arguments.detach && !is_detached, &pool.path, &daemon.point)
}

/// A thread that dies leaves requests unanswered, and whatever touches the mount would hang. Ending the process
/// fails them instead, and the next mount recovers as after any crash.
fn end_on_panic() {
    let describe = panic::take_hook();
    panic::set_hook(Box::new(move |details| {
        describe(details);
        output::complain("error", "this is a bug in mendfs; synced data is safe, and the pool can be mounted again");
        process::exit(101);
    }));
}

/// A dead mount that is kept fails whoever uses it, where the bare directory would take their files.
fn prepare_mount_point(point: &Path, keeps_dead_mount: bool) -> Result<()> {
    while let Some(mounted) = mounts::at(point)?.filter(|mounted| mounted.is_mendfs) {
        ensure!(mounted.is_dead(), "a pool is already mounted on {}", point.display());
        if keeps_dead_mount {
            return Ok(());
        }
        mounted.unmount(WhenBusy::Detach)?;
    }
    ensure!(point.is_dir(), "cannot use {} as a mount point: it is not a directory", point.display());
    Ok(())
}

fn open_options(arguments: &Mount) -> OpenOptions {
    let mut options = OpenOptions::default();
    options.read_only = Options::new(&arguments.options).is_read_only();
    options.accept_loss = arguments.accept_loss;
    options.background = true;
    options
}

/// Opens a pool that nobody has mounted, after winning its election if it has a coordinator.
fn open_now(pool: &PoolFile, options: &OpenOptions, candidate: &mut Option<Candidate>) -> Result<Volume> {
    if pool.coordinator.is_some() && Connection::open(&pool.index)?.is_none() {
        *candidate = Some(RUNTIME.block_on(standby::ask_for(pool))?);
    }
    match control::reach_here(pool, options)? {
        Reached::Opened(volume) => Ok(volume),
        Reached::Daemon(daemon) => {
            let point: std::ffi::OsString = daemon.ask(&Request::MountPoint)?;
            bail!("the pool is already mounted on {}", point.display())
        }
    }
}

fn tell_systemd_of_readiness() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%error, "cannot tell systemd that the daemon is ready");
    }
}

impl Daemon<'_> {
    fn open_and_serve(&mut self) -> Result<Ending> {
        let options = open_options(self.arguments);
        let volume =
            match if self.arguments.standby { self.stand_by(&options)? } else { Continue(self.open(&options)?) } {
                Continue(volume) => volume,
                Break(ending) => return Ok(ending),
            };
        self.serve(&volume).inspect_err(|_| drop(RUNTIME.block_on(volume.close())))
    }

    /// Waits to see what becomes of a pool that it has handed over. Returns whether it must take it back.
    fn has_no_successor(&self) -> bool {
        let (Some(candidate), Some(interrupt)) = (&self.candidate, self.interrupt.clone()) else { return false };
        RUNTIME.block_on(async {
            tokio::select! {
                has_successor = candidate.has_successor() => !has_successor,
                () = interrupt.comes() => false,
            }
        })
    }

    fn open(&mut self, options: &OpenOptions) -> Result<Volume> {
        let opened = open_now(self.pool, options, &mut self.candidate);
        self.candidate.as_ref().inspect(|candidate| self.metrics.show_election(candidate.observation()));
        opened
    }

    fn stand_by(&mut self, options: &OpenOptions) -> Result<ControlFlow<Ending, Volume>> {
        cluster::check_coordinator(self.pool).map_err(|error| error.context("cannot stand by"))?;
        let interrupt = self.interrupt.insert(Interrupt::listen()?).clone();
        let _tie = self.arguments.detach.then(background::TiedToCommand::new).transpose()?;
        logging::become_daemon();
        self.metrics.listen(self.pool);
        tell_systemd_of_readiness();
        let lookout = Lookout::new(self.pool.clone());
        let waiting = async {
            self.hook.tell(Role::Standby).await;
            let candidate = self.candidate.insert(standby::register(self.pool, &lookout, &self.metrics).await?);
            standby::take_over(self.pool, Some(&self.point), options, &lookout, candidate).await
        };
        RUNTIME.block_on(async {
            tokio::select! {
                volume = waiting => volume.map(Continue),
                () = standby::edited(&self.pool.path) => Ok(Break(Ending::Reconfigured)),
                () = interrupt.comes() => Ok(Break(Ending::Unmounted(Ok(())))),
            }
        })
    }

    /// An error is a failure to start, with the volume still open.
    fn serve(&mut self, volume: &Volume) -> Result<Ending> {
        let (pool, point, options) = (self.pool, &self.point, Options::new(&self.arguments.options));
        // The kernel is not told, so that the mount can become writable without it.
        if volume.is_read_only() && !options.is_read_only() {
            output::complain("warning", &format!("mounting read-only. {}", volume.summary().advice.join(" ")));
        }
        let interrupt = self.interrupt.clone().map_or_else(Interrupt::listen, Ok)?;
        self.interrupt = Some(interrupt.clone());
        let server = Server::bind(&pool.index)?;
        let address = Address { pid: process::id() as i32, index: pool.index.clone() };
        owner::as_invoker(|| prepare_mount_point(point, false))?;
        let session = Session::start(volume, pool, point, &options, address.encode())?;
        self.metrics.show_volume(Some(volume));
        self.metrics.listen(pool);
        if let Some(candidate) = &self.candidate {
            RUNTIME.block_on(ownership::announce(candidate));
        }
        if self.arguments.detach {
            background::detach(&pool.index);
        }
        logging::become_daemon();
        tracing::info!(pool = ?pool.path, on = ?point, hears_syncfs = session.receives_syncfs(), "mounted");
        monitor::follow_changes(volume, self.candidate.as_ref().map(Candidate::observation)).detach_all();
        tell_systemd_of_readiness();
        let observation = self.candidate.as_ref().map(Candidate::observation);
        let service = Arc::new(Service::new(volume.clone(), pool, &session, options, self.hook.clone(), observation));
        Ok(RUNTIME.block_on(self.serve_until_ended(volume, (session, server, service), interrupt.comes())))
    }

    async fn serve_until_ended(
        &self,
        volume: &Volume,
        (mut session, server, service): (Session, Server, Arc<Service>),
        interrupted: impl Future<Output = ()>,
    ) -> Ending {
        self.hook.clone().tell_meanwhile(Role::Owner).await;
        let (mut is_outdated, mut step_down) = (false, None);
        let owning = async {
            let Some(candidate) = &self.candidate else { return std::future::pending().await };
            if let StepDown::Handover(machine) = step_down.insert(keep_ownership(candidate, volume).await) {
                tracing::info!("handing the pool over to machine {machine:?}");
                service.force_unmount().await;
            }
        };
        tokio::select! {
            () = server.serve(service.clone()) => {}
            () = control::serve_tunnels(volume, self.pool, service.clone()) => {}
            () = service.point.unmounted_by_command() => {}
            () = owning => {}
            () = async { interrupted.await; service.force_unmount().await } => {}
            () = async { volume.outdated().await; is_outdated = true; service.force_unmount().await } => {}
            ended = session.ended() => if let Err(error) = ended {
                tracing::error!(%error, "the connection to the kernel failed");
            },
        }
        // While the pool is still locked, so that this never removes the next daemon's socket.
        drop(server);
        if let Some(StepDown::LostOwnership(why)) = step_down {
            // The mount stays, dead. Closing the pool would only wait for nodes that refuse.
            drop(session);
            self.hook.tell(Role::Standby).await;
            return Ending::LostOwnership(why);
        }
        let closed = service.finish().await;
        if is_outdated {
            tracing::warn!("nodes have appeared that hold a later state of the pool; mounting that");
            return Ending::Outdated;
        }
        if step_down.is_some() { Ending::HandedOver(closed) } else { Ending::Unmounted(closed) }
    }
}
