//! A mount's connection to the kernel, from attaching it until the kernel releases it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use fuser::Notifier;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::sync::oneshot;

use super::Options;
use super::attach::{Attached, attach};
use super::sentinel::Sentinel;
use crate::mounts::{self, Mounted};
use crate::owner;

/// Waiting on the connection instead would wake a thread for every request.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Connection {
    pub mounted: Mounted,
    /// Whether `sync` and `syncfs` reach the daemon.
    pub receives_syncfs: bool,
    pub device: OwnedFd,
    sentinel: Option<Sentinel>,
    threads_ended: oneshot::Receiver<io::Result<()>>,
}

impl Connection {
    /// Mounts `source` at `point`, and serves requests once `prepare` has run. Must be called on the main thread.
    pub fn start(
        adapter: impl fuser::Filesystem,
        (source, point): (&Path, &Path),
        options: &Options,
        read_ahead_kib: u32,
        prepare: impl FnOnce(&Self, Notifier) -> io::Result<()>,
    ) -> Result<Self> {
        hold_mount_namespace();
        let Attached { session, receives_syncfs } = owner::as_invoker(|| attach(adapter, source, point, options))
            .with_context(|| format!("cannot mount on {}", point.display()))?;
        let mounted = mounts::at(point)?.context("the new mount is not in the mount table")?;
        let sentinel = owner::as_invoker(|| {
            let suffix = if receives_syncfs { "-fuseblk" } else { "" };
            widen_read_ahead(&format!("{}{suffix}", mounted.device), read_ahead_kib);
            Sentinel::start(&mounted).inspect_err(|error| tracing::debug!("running with no sentinel: {error:#}")).ok()
        });
        let ((end, threads_ended), device) = (oneshot::channel(), session.as_fd().try_clone_to_owned()?);
        let connection = Self { mounted, receives_syncfs, device, sentinel, threads_ended };
        prepare(&connection, session.notifier())?;
        thread::Builder::new().name("fuse-session".into()).spawn(move || end.send(session.run()))?;
        Ok(connection)
    }

    /// Resolves when the mount is gone, even if something that hangs still holds some of its threads.
    ///
    /// Unmounting `fuseblk` waits for an answer that fuser gives only when all of its threads are free. So the
    /// connection is cut once the mount is unlisted and `is_held_up`.
    pub async fn ended(&mut self, is_held_up: impl Fn() -> bool) -> io::Result<()> {
        loop {
            if let Ok(outcome) = tokio::time::timeout(POLL_INTERVAL, &mut self.threads_ended).await {
                return outcome.unwrap_or(Ok(()));
            }
            let is_unlisted = |table: Vec<Mounted>| table.iter().all(|place| place.device != self.mounted.device);
            if let Some(sentinel) = &self.sentinel
                && self.receives_syncfs
                && is_held_up()
                && mounts::table().is_ok_and(is_unlisted)
            {
                sentinel.cut_connection();
            }
            let mut connection = [PollFd::new(&self.device, PollFlags::empty())];
            if poll(&mut connection, Some(&Timespec::default())).is_ok_and(|broken| broken > 0) {
                return Ok(());
            }
        }
    }
}

/// The last process of a mount namespace unmounts all of it as it exits, and for `fuseblk` waits for the daemon. With
/// a descriptor of the namespace left open, the daemon gets there only after it has closed `/dev/fuse`.
fn hold_mount_namespace() {
    match File::open("/proc/self/ns/mnt") {
        Ok(namespace) => std::mem::forget(namespace),
        Err(error) => tracing::debug!(%error, "cannot hold the mount namespace"),
    }
}

/// Lets one sequential reader keep several nodes busy. FUSE itself can only lower the figure, and only root can
/// raise it here.
fn widen_read_ahead(device: &str, kib: u32) {
    if let Err(error) = std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), kib.to_string()) {
        tracing::debug!(%error, "keeping the kernel's default read-ahead");
    }
}
