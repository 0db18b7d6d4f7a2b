//! Has the kernel write its dirty pages back, and waits until they have really reached the daemon.
//!
//! On FUSE, `syncfs` queues a write for each dirty page and returns without waiting for the answers. Those writes
//! are background requests: the kernel sends them in order, and only so many at a time. Releasing a directory is
//! a background request too. So a helper process calls `syncfs` and then closes that many marked directories, and
//! the daemon withholds its answers. Once it holds them all, they fill every slot, and no earlier write is left.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use fuser::{OpenFlags, ReplyEmpty};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::BACKGROUND_REQUESTS;
use super::helper::{self, HelperProcess, Task};
use crate::mounts::Mounted;

/// Means nothing on a directory, and is passed on with its release.
const MARK: OFlags = OFlags::DSYNC;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Barrier {
    mounted: OnceLock<Mounted>,
    /// Locked for the length of a flush.
    turn: Arc<tokio::sync::Mutex<()>>,
    pending: Mutex<Option<PendingFlush>>,
}

struct PendingFlush {
    helper: Option<u32>,
    withheld: Vec<ReplyEmpty>,
    complete: oneshot::Sender<()>,
}

/// The helper process's part.
pub fn flush_and_mark(mount_point: &Path) -> io::Result<()> {
    let marked = (0..BACKGROUND_REQUESTS)
        .map(|_| rustix::fs::open(mount_point, OFlags::DIRECTORY | OFlags::CLOEXEC | MARK, Mode::empty()))
        .collect::<Result<Vec<_>, _>>()?;
    // An error here is some file's failed write, which its own `fsync` or `close` reports to the writer.
    rustix::fs::syncfs(&marked[0]).ok();
    Ok(())
}

impl Barrier {
    /// To be called before the first request is served.
    pub fn connect(&self, mounted: Mounted) {
        self.mounted.get_or_init(|| mounted);
    }

    pub fn mounted(&self) -> &Mounted {
        self.mounted.get().expect("requests are served only once connected")
    }

    /// Returns `false` if the mount is detached or covered, so that no helper can reach it.
    pub async fn flush(self: &Arc<Self>) -> Result<bool> {
        let (turn, barrier) = (self.turn.clone().lock_owned().await, self.clone());
        // It goes on if the caller gives up, or the next flush would count this one's marks.
        let flush = tokio::spawn(async move {
            let outcome = timeout(FLUSH_TIMEOUT, barrier.flush_once()).await;
            if let Some(pending) = barrier.pending.lock().take() {
                pending.withheld.into_iter().for_each(ReplyEmpty::ok);
            }
            drop(turn);
            outcome.unwrap_or_else(|_| Err(anyhow!("the nodes are not taking them")))
        });
        flush.await?.context("cannot flush the kernel's dirty pages")
    }

    async fn flush_once(&self) -> Result<bool> {
        let Some(place) = helper::mount_points(self.mounted())?.into_iter().find(|place| place.shows_root) else {
            return Ok(false);
        };
        let (complete, completed) = oneshot::channel();
        *self.pending.lock() = Some(PendingFlush { helper: None, withheld: Vec::new(), complete });
        let helper = HelperProcess::start(Task::FlushPages, &place.point)?;
        if let Some(pending) = self.pending.lock().as_mut() {
            pending.helper = helper.pid();
        }
        helper.finish(&[]).await?;
        completed.await?;
        Ok(true)
    }

    /// Whether a `syncfs` is the helper's, which asks for no commit.
    pub fn is_helper(&self, thread: u32) -> bool {
        self.pending.lock().as_ref().is_some_and(|pending| pending.helper == Some(thread))
    }

    pub fn answer_release(&self, flags: OpenFlags, reply: ReplyEmpty) {
        let mut slot = self.pending.lock();
        match slot.as_mut() {
            Some(pending) if OFlags::from_bits_retain(flags.0 as u32).contains(MARK) => pending.withheld.push(reply),
            _ => return reply.ok(),
        }
        if let Some(full) = slot.take_if(|pending| pending.withheld.len() == usize::from(BACKGROUND_REQUESTS)) {
            full.withheld.into_iter().for_each(ReplyEmpty::ok);
            full.complete.send(()).ok();
        }
    }
}
