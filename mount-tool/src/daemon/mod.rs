//! The process behind a mount: opens the pool, serves the kernel and the control socket, and closes the pool.
//!
//! It ends in the same way whether it is told by `mendfs unmount`, by a signal or by a plain `umount`.

mod background;
mod service;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{panic, process};

use anyhow::{Result, bail, ensure};
use mendfs_core::config::PoolFile;
use mendfs_core::{OpenOptions, Volume};

pub use self::background::launch;
use self::service::Service;
use crate::cli::Mount;
use crate::control::{self, Address, Reached, Request, Server};
use crate::fuse::{self, Options, Session};
use crate::mounts::{self, WhenBusy};
use crate::runtime::{self, RUNTIME};
use crate::{logging, monitor, output, owner};

enum Ending {
    Unmounted(Result<()>),
    /// The mount began without a majority, and the nodes that have appeared hold a later state than it shows.
    Outdated,
}

/// Serves the mount until it is unmounted.
pub fn run(arguments: &Mount, pool: &PoolFile) -> Result<()> {
    end_on_panic();
    let point = owner::as_invoker(|| fuse::check_device().and_then(|()| prepare_mount_point(&arguments.dir)))?;
    pool.check_mount_point(&point)?;
    let volume = open(arguments, pool)?;
    match serve(arguments, pool, &point, &volume) {
        Ok(Ending::Unmounted(closed)) => closed,
        Ok(Ending::Outdated) => background::start_over(arguments, &pool.path, &point),
        Err(error) => {
            RUNTIME.block_on(volume.close()).ok();
            Err(error)
        }
    }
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

fn prepare_mount_point(dir: &Path) -> Result<PathBuf> {
    let point = mounts::resolve(dir)?;
    while let Some(mounted) = mounts::at(&point)?.filter(|mounted| mounted.is_mendfs) {
        ensure!(mounted.is_dead(), "a pool is already mounted on {}", point.display());
        mounted.unmount(WhenBusy::Detach)?;
    }
    ensure!(point.is_dir(), "cannot use {} as a mount point: it is not a directory", dir.display());
    Ok(point)
}

fn open(arguments: &Mount, pool: &PoolFile) -> Result<Volume> {
    let mut options = OpenOptions::default();
    options.read_only = Options::new(&arguments.options).is_read_only();
    options.accept_loss = arguments.accept_loss;
    options.background = true;
    match control::reach(pool, &options)? {
        Reached::Opened(volume) => Ok(volume),
        Reached::Daemon(daemon) => {
            let point: std::ffi::OsString = daemon.ask(&Request::MountPoint)?;
            bail!("the pool is already mounted on {}", point.display())
        }
    }
}

/// An error is a failure to start, with the volume still open.
fn serve(arguments: &Mount, pool: &PoolFile, point: &Path, volume: &Volume) -> Result<Ending> {
    let options = Options::new(&arguments.options);
    // The kernel is not told, so that the mount can become writable without it.
    if volume.is_read_only() && !options.is_read_only() {
        output::complain("warning", &format!("mounting read-only. {}", volume.summary().advice.join(" ")));
    }
    let interrupted = runtime::interruption()?;
    let server = Server::bind(&pool.index)?;
    let address = Address { pid: process::id() as i32, index: pool.index.clone() };
    let mut session = Session::start(volume, &pool.path, point, &options, address.encode())?;
    monitor::serve_metrics(pool, volume);
    if arguments.detach {
        background::detach(&pool.index);
    }
    logging::become_daemon();
    tracing::info!(pool = ?pool.path, on = ?point, hears_syncfs = session.hears_syncfs(), "mounted");
    monitor::follow_changes(pool, volume);
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%error, "cannot tell systemd that the mount is ready");
    }

    let service = Arc::new(Service::new(volume.clone(), &session, options));
    Ok(RUNTIME.block_on(async {
        let mut is_outdated = false;
        tokio::select! {
            () = server.serve(service.clone()) => {}
            () = service.dismissed() => {}
            () = async { interrupted.await; service.leave_in_haste().await } => {}
            () = async { volume.outdated().await; is_outdated = true; service.leave_in_haste().await } => {}
            ended = session.ended() => if let Err(error) = ended {
                tracing::error!(%error, "the connection to the kernel failed");
            },
        }
        // While the pool is still locked, so that this never removes the next daemon's socket.
        drop(server);
        let closed = service.finish().await;
        if is_outdated {
            tracing::warn!("nodes have appeared that hold a later state of the pool; mounting that");
            return Ending::Outdated;
        }
        Ending::Unmounted(closed)
    }))
}
