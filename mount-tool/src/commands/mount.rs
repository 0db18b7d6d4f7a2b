//! Mounting, remounting and unmounting.

use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result};
use mendfs_fuse::Options;
use mendfs_fuse::mounts::{self, WhenBusy};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mount::MountFlags;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::cli::Mount;
use crate::control::{Address, Connection, Request};
use crate::{daemon, output};

/// A daemon that has closed its pool may still be unable to exit, while a node that hangs holds one of its threads.
const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

pub fn mount(arguments: &Mount) -> Result<bool> {
    if !arguments.foreground {
        return daemon::launch(arguments);
    }
    daemon::allocator::restart_with_settings();
    daemon::run(arguments, &super::load(&arguments.pool.file)?)?;
    Ok(true)
}

pub fn unmount(dir: &Path) -> Result<()> {
    let point = mounts::resolve(dir)?;
    let mounted = mounts::at(&point)?.filter(|mounted| mounted.is_mendfs);
    let mounted = mounted.with_context(|| format!("no pool is mounted on {}", dir.display()))?;
    if mounted.is_dead() {
        output::complain("warning", "the daemon had ended; the next mount recovers all that was synced");
        return mounted.unmount(WhenBusy::Detach);
    }

    // Root may not look inside a user's mount, and the socket is gone if the index folder was deleted.
    let address = Address::of(&point).ok().flatten();
    let daemon = address.as_ref().and_then(|address| pidfd_open(Pid::from_raw(address.pid)?, PidfdFlags::empty()).ok());
    let connection = address.map(|address| Connection::open(&address.index)).transpose()?.flatten();
    let time_limit = connection.is_some().then_some(&EXIT_TIMEOUT);
    if let Some(connection) = connection {
        connection.ask::<()>(&Request::Unmount)?;
    } else {
        mounted.unmount(WhenBusy::Refuse)?;
        output::complain("warning", "the daemon cannot be reached, so its last commit is not confirmed");
    }
    daemon.map_or(Ok(()), |daemon| wait_for_exit(daemon, time_limit))
}

/// Changes the options of a mount, and returns once all changes so far are durable.
pub fn remount(dir: &Path, options: &Options) -> Result<()> {
    let address = Address::of(dir)?.with_context(|| format!("no pool is mounted on {}", dir.display()))?;
    let request =
        Request::Remount { read_only: options.is_read_only(), sync: options.flags.contains(MountFlags::SYNCHRONOUS) };
    // The daemon may refuse before the kernel is asked, and commits what was written until the kernel had been.
    super::files::ask::<()>(&address, &request)?;
    rustix::mount::mount_remount(dir, options.flags, "")
        .with_context(|| format!("cannot remount {}", dir.display()))?;
    super::files::ask(&address, &request)
}

fn wait_for_exit(process: OwnedFd, time_limit: Option<&Timespec>) -> Result<()> {
    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&process, PollFlags::IN)], time_limit))?;
    Ok(())
}
