//! One mount, from attaching it until the kernel releases it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::sync::oneshot;

use super::attach::{Attached, attach};
use super::sentinel::Sentinel;
use super::short_reads::ShortReads;
use super::{Adapter, CachedTree, Durability, Options, Shared};
use crate::mounts::{self, Mounted};
use crate::owner;
use crate::runtime::RUNTIME;

const READ_AHEAD_KIB: u32 = 4096;
/// Waiting on the connection instead would wake a thread for every request.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct Session {
    pub mounted: Mounted,
    shared: Arc<Shared>,
    short_reads: Arc<ShortReads>,
    connection: OwnedFd,
    sentinel: Option<Sentinel>,
    receives_syncfs: bool,
    threads_ended: oneshot::Receiver<io::Result<()>>,
}

impl Session {
    /// Mounts at `point` and serves requests. Must be called on the main thread.
    pub fn start(
        volume: &Volume,
        pool: &PoolFile,
        point: &Path,
        options: &Options,
        control_address: Vec<u8>,
    ) -> Result<Self> {
        let adapter = Adapter::new(volume, options, pool.memory, control_address);
        let (shared, short_reads) = (adapter.shared.clone(), adapter.short_reads.clone());
        hold_mount_namespace();
        let Attached { session, receives_syncfs } = owner::as_invoker(|| attach(adapter, &pool.path, point, options))
            .with_context(|| format!("cannot mount on {}", point.display()))?;
        let mounted = mounts::at(point)?.context("the new mount is not in the mount table")?;
        let sentinel = owner::as_invoker(|| {
            widen_read_ahead(&format!("{}{}", mounted.device, if receives_syncfs { "-fuseblk" } else { "" }));
            Sentinel::start(&mounted).inspect_err(|error| tracing::debug!("running with no sentinel: {error:#}")).ok()
        });
        if !receives_syncfs {
            RUNTIME.spawn(shared.durability.clone().commit_in_pauses());
        }
        shared.barrier.connect(mounted.clone());
        shared.kernel.connect(session.notifier());
        let connection = session.as_fd().try_clone_to_owned()?;
        shared.poller.connect(connection.try_clone()?);
        let (end, threads_ended) = oneshot::channel();
        thread::Builder::new().name("fuse-session".into()).spawn(move || end.send(session.run()))?;
        Ok(Self { mounted, shared, short_reads, connection, sentinel, receives_syncfs, threads_ended })
    }

    pub fn cached_tree(&self) -> CachedTree {
        CachedTree { shared: self.shared.clone(), mounted: self.mounted.clone() }
    }

    pub fn durability(&self) -> Arc<Durability> {
        self.shared.durability.clone()
    }

    /// Whether `sync` and `syncfs` reach the daemon.
    pub fn receives_syncfs(&self) -> bool {
        self.receives_syncfs
    }

    /// Resolves when the mount is gone, even if a node that hangs still holds some of the session's threads.
    pub async fn ended(&mut self) -> io::Result<()> {
        loop {
            if let Ok(outcome) = tokio::time::timeout(POLL_INTERVAL, &mut self.threads_ended).await {
                return outcome.unwrap_or(Ok(()));
            }
            if let Some(sentinel) = self.sentinel.as_ref().filter(|_| self.holds_up_umount()) {
                sentinel.cut_connection();
            }
            let mut connection = [PollFd::new(&self.connection, PollFlags::empty())];
            if poll(&mut connection, Some(&Timespec::default())).is_ok_and(|broken| broken > 0) {
                return Ok(());
            }
        }
    }

    /// Unmounting `fuseblk` waits for an answer that fuser gives only when all of its threads are free.
    fn holds_up_umount(&self) -> bool {
        let is_unlisted = |table: Vec<Mounted>| table.iter().all(|place| place.device != self.mounted.device);
        self.receives_syncfs
            && self.short_reads.holds_a_thread()
            && self.shared.files.are_all_closed()
            && mounts::table().is_ok_and(is_unlisted)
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
fn widen_read_ahead(device: &str) {
    if let Err(error) = std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), READ_AHEAD_KIB.to_string()) {
        tracing::debug!(%error, "keeping the kernel's default read-ahead");
    }
}
