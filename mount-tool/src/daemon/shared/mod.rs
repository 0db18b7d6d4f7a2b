//! The daemon of a pool that has several mounts.
//!
//! Its mount is always a client, of whichever process is the owner. That may be this one, and may change under the
//! mount, so open files and locks last through a takeover or a handover.

mod role;
mod service;

use std::fs::DirBuilder;
use std::net::{IpAddr, UdpSocket};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mendfs_core::Error;
use mendfs_core::clients::{Client, Dialer, JoinError, Keeper, Listener, Route};
use mendfs_core::config::PoolFile;
use mendfs_fuse::runtime::{Interrupt, RUNTIME};
use mendfs_fuse::{ClientSession, Options, owner};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use self::role::Role;
use self::service::Service;
use super::{background, open_now, open_options, prepare_mount_point, tell_systemd_of_readiness};
use crate::cli::Mount;
use crate::cluster::{self, machine_name};
use crate::control::{self, Address, Server};
use crate::{keys, logging};

/// How long a mount that is not a standby tries to find an owner, which may be starting at the same moment.
const JOIN_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Serves the mount until it is unmounted.
pub fn run(arguments: &Mount, pool: &PoolFile, point: &Path) -> Result<()> {
    let (options, mut pool) = (Options::new(&arguments.options), pool.clone());
    check(arguments, &pool, &options)?;
    let dialer = Arc::new(Dialer::new(pool.clone())?);
    let listener = arguments.listen.as_deref().map(|address| listen(address, &pool)).transpose()?;
    let (mut candidate, mut open_options) = (None, open_options(arguments));
    open_options.serves_clients = true;
    let owns_at_once = arguments.join.is_none() && !arguments.standby;
    let opened = owns_at_once.then(|| open_now(&pool, &open_options, &mut candidate)).transpose();
    let opened = opened.inspect_err(|_| candidate.iter().for_each(|it| RUNTIME.block_on(it.resign())))?;

    let interrupt = Interrupt::listen()?;
    let first_route = arguments.join.clone().flatten().map_or(Route::Unknown, Route::At);
    let client = RUNTIME.block_on(async { Client::new(pool.clone(), machine_name(&pool)) });
    let service = Arc::new(Service::new(&pool, point, client.clone(), options));
    let role = Role::new(arguments, (&pool, open_options), service.clone(), (listener, dialer.clone()), first_route);
    let mut keeper = Keeper::new(&client, role.route(), dialer.clone());
    // A standby that is no client meanwhile mounts only once it has the pool.
    let may_join = role.may_join();
    service.start(role.run(opened.map(|volume| (volume, candidate))));
    if arguments.standby {
        logging::become_daemon();
        service.metrics.listen(&pool);
        tell_systemd_of_readiness();
    }

    let mounting = || {
        let tie = (arguments.detach && arguments.standby).then(background::TiedToCommand::new).transpose()?;
        let joined = keys::unlocking(&mut pool, |pool| {
            dialer.set_passphrase(pool.passphrase.clone());
            match RUNTIME.block_on(first_join(&mut keeper, (&service, may_join.clone()), arguments.standby, &interrupt))
            {
                Err(JoinError::Key(error)) => Err(Error::Key(error)),
                outcome => Ok(outcome),
            }
        });
        drop(tie);
        if !joined??? {
            return Ok(None);
        }
        RUNTIME.spawn(keeper.run());
        mount(&service, (&pool, point), &options).map(Some)
    };
    let served = mounting().map(|mounted| {
        let Some((session, server)) = mounted else { return };
        if arguments.detach {
            background::detach(&pool.index);
        }
        logging::become_daemon();
        service.metrics.listen(&pool);
        tracing::info!(pool = ?pool.path, on = ?point, "mounted");
        service.note_mounted(&session);
        tell_systemd_of_readiness();
        RUNTIME.block_on(serve(&service, session, server, interrupt.clone()));
    });
    let closed = RUNTIME.block_on(service.finish());
    served.and(closed)
}

fn check(arguments: &Mount, pool: &PoolFile, options: &Options) -> Result<()> {
    ensure!(
        !options.has_writeback,
        "`-o writeback` cannot go with --listen or --join: the kernel would ignore a size that another machine has changed"
    );
    ensure!(
        arguments.listen.is_none() || arguments.join.is_none() || arguments.standby,
        "only a standby can both --join an owner and --listen once it is the owner itself; add --standby, or drop one"
    );
    if arguments.standby {
        cluster::check_coordinator(pool).context("cannot stand by")?;
    } else if arguments.join == Some(None) {
        cluster::check_coordinator(pool).context("cannot find the owner; give --join its HOST:PORT")?;
    }
    Ok(())
}

/// With the address that other machines are told.
fn listen(address: &str, pool: &PoolFile) -> Result<(Listener, String)> {
    let listener = RUNTIME.block_on(Listener::bind(address, pool))?;
    let (bound, host) = (listener.address()?, address.rsplit_once(':').map_or(address, |(host, _)| host));
    let host = match bound.ip().is_unspecified().then(|| address_towards_nodes(pool)) {
        None => host.to_owned(),
        Some(Some(IpAddr::V6(own))) => format!("[{own}]"),
        Some(Some(own)) => own.to_string(),
        Some(None) => rustix::system::uname().nodename().to_string_lossy().into_owned(),
    };
    Ok((listener, format!("{host}:{}", bound.port())))
}

/// The address from which this machine reaches a server on another. Connecting a UDP socket sends nothing.
fn address_towards_nodes(pool: &PoolFile) -> Option<IpAddr> {
    let towards = |server: &str, any: &str| {
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket
            .connect(server)
            .and_then(|()| socket.local_addr())
            .ok()
            .map(|own| own.ip())
            .filter(|ip| !ip.is_loopback())
    };
    let mut servers = pool.nodes.iter().filter_map(|node| Some(&node.server.as_ref()?.address));
    servers.find_map(|server| towards(server, "0.0.0.0").or_else(|| towards(server, "::")))
}

/// Returns `false` if the daemon is told to end first, or its role has failed.
async fn first_join(
    keeper: &mut Keeper,
    (service, mut may_join): (&Service, watch::Receiver<bool>),
    is_standby: bool,
    interrupt: &Interrupt,
) -> Result<bool, JoinError> {
    let joining = async {
        may_join.wait_for(|&may_join| may_join).await.ok();
        let deadline = Instant::now() + JOIN_PATIENCE;
        loop {
            match keeper.join().await {
                Err(error) if error.may_pass() && (is_standby || Instant::now() < deadline) => sleep(RETRY_PAUSE).await,
                outcome => return outcome.map(|()| true),
            }
        }
    };
    tokio::select! {
        joined = joining => joined,
        () = interrupt.clone().comes() => Ok(false),
        () = service.role_ended() => Ok(false),
    }
}

fn mount(service: &Service, (pool, point): (&PoolFile, &Path), options: &Options) -> Result<(ClientSession, Server)> {
    let folder = control::client_folder(&pool.index, point);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)
        .with_context(|| format!("cannot make {}", folder.display()))?;
    let (server, address) = (Server::bind(&folder)?, Address { pid: std::process::id() as i32, index: folder });
    owner::as_invoker(|| prepare_mount_point(point, false))?;
    Ok((ClientSession::start(&service.client, pool, point, options, address.encode())?, server))
}

async fn serve(service: &Arc<Service>, mut session: ClientSession, server: Server, interrupt: Interrupt) {
    tokio::select! {
        () = server.serve(service.clone()) => {}
        () = service.unmounted_by_command() => {}
        () = async { interrupt.comes().await; service.force_unmount().await } => {}
        ended = session.ended() => if let Err(error) = ended {
            tracing::error!(%error, "the connection to the kernel failed");
        },
    }
}
