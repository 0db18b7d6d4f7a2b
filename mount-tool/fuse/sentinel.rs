//! A process that cuts the daemon's connection to the kernel when the daemon is killed.
//!
//! The kernel does that itself once the daemon's last thread is gone. But a disk that hangs can hold a thread in a
//! sleep that no signal ends, and programs would hang on the mount for as long. With nodes that answer, the daemon
//! dies without the sentinel too.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal};
use tokio::signal::unix::{SignalKind, signal};

use crate::mounts::{self, Mounted};

/// The kernel numbers a connection by its device, with this many bits for the minor.
const MINOR_BITS: u32 = 20;

/// Cuts the connection when dropped.
pub(super) struct Sentinel {
    /// Any write to it cuts the connection.
    abort: File,
    process: Child,
}

impl Sentinel {
    /// Must be called on a thread that lives as long as the daemon.
    pub(super) fn start(mounted: &Mounted) -> Result<Self> {
        let abort = open_abort(&mounted.device).context("cannot open the connection's file in /sys/fs/fuse")?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("mendfs").args(["sentinel", &std::process::id().to_string()]).current_dir("/").process_group(0);
        let process = command.stdin(Stdio::null()).stdout(abort.try_clone()?).stderr(Stdio::null()).spawn()?;
        Ok(Self { abort, process })
    }

    pub(super) fn cut_connection(&self) {
        (&self.abort).write_all(b"1").ok();
    }
}

impl Drop for Sentinel {
    fn drop(&mut self) {
        self.cut_connection();
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

fn open_abort(device: &str) -> io::Result<File> {
    let numbers = device.split(':').filter_map(|number| number.parse::<u32>().ok());
    let path = format!("{}/abort", numbers.fold(0, |major, minor| major << MINOR_BITS | minor));
    File::options().write(true).open(format!("/sys/fs/fuse/connections/{path}")).or_else(|_| {
        let connections = mounts::unattached("fusectl")?;
        Ok(rustix::fs::openat(connections, path, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?.into())
    })
}

/// The sentinel's own part. Its standard output is the file that cuts the connection.
pub fn run_sentinel(daemon: i32) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        // Not a signal that a service manager or a user would send to all of the daemon's processes.
        let mut parent_died = signal(SignalKind::from_raw(Signal::VTALARM.as_raw()))?;
        set_parent_process_death_signal(Some(Signal::VTALARM))?;
        if getppid() == Pid::from_raw(daemon) {
            parent_died.recv().await;
        }
        Ok(io::stdout().write_all(b"1\n")?)
    })
}
