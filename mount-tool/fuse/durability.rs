//! When changes are committed without an `fsync`. The kernel leaves that to the daemon under `sync` and `dirsync`.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use mendfs_core::fs::{Filesystem, FsError};
use rustix::mount::MountFlags;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::Options;

/// Changes have paused when there has been none for this long.
const PAUSE: Duration = Duration::from_millis(20);
/// Each commit costs a sync of several disks, or requests to a bucket.
const REST: Duration = Duration::from_millis(500);

/// What a change is to, which decides whether a mount option asks for it to be committed at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Names,
    File,
    /// A file that is open under `O_SYNC` or `O_DSYNC`.
    SynchronousFile,
    /// A write that the kernel follows with an `fsync` if one is due.
    Pages,
}

/// Counts changes, apart from the times that the kernel sends after writes. The first `committed` are durable.
pub struct Durability {
    fs: Filesystem,
    is_sync: AtomicBool,
    is_dirsync: bool,
    changes: AtomicU64,
    committed: AtomicU64,
    changed: Notify,
}

impl Durability {
    pub(super) fn new(fs: Filesystem, options: &Options) -> Self {
        Self {
            fs,
            is_sync: options.flags.contains(MountFlags::SYNCHRONOUS).into(),
            is_dirsync: options.flags.contains(MountFlags::DIRSYNC),
            changes: 0.into(),
            committed: 0.into(),
            changed: Notify::new(),
        }
    }

    /// Follows `mount -o remount`.
    pub fn set_sync(&self, is_sync: bool) {
        self.is_sync.store(is_sync, SeqCst);
    }

    /// Counts a change that has been made. Returns whether it must be committed before it is answered.
    pub(super) fn note(&self, subject: Subject) -> bool {
        self.changes.fetch_add(1, SeqCst);
        self.changed.notify_one();
        match subject {
            Subject::Names => self.is_dirsync || self.is_sync.load(SeqCst),
            Subject::File => self.is_sync.load(SeqCst),
            Subject::SynchronousFile => true,
            Subject::Pages => false,
        }
    }

    pub(super) async fn commit(&self) -> Result<(), FsError> {
        let changes = self.changes.load(SeqCst);
        self.fs.fsync().await?;
        self.committed.fetch_max(changes, SeqCst);
        Ok(())
    }

    /// Whether `fdatasync` has nothing to do. That spares a direct write under `O_DSYNC` a second commit.
    pub(super) fn is_data_committed(&self) -> bool {
        self.committed.load(SeqCst) == self.changes.load(SeqCst)
    }

    /// For a mount that receives no `sync`. One mostly comes when changes pause, so that is when this commits.
    pub(super) async fn commit_in_pauses(self: Arc<Self>) {
        loop {
            self.changed.notified().await;
            let mut seen = 0;
            while std::mem::replace(&mut seen, self.changes.load(SeqCst)) != seen {
                sleep(PAUSE).await;
            }
            // The library tries again by itself, and reports what goes on failing.
            if !self.is_data_committed() {
                self.commit().await.ok();
                sleep(REST).await;
            }
        }
    }
}
