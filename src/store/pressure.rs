//! Holding changes back while the log and the checkpoint are behind, so that both stay within their room and memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{MOST_FRESH_ROWS, State, Store};
use crate::error::Error;

/// With this many rows changed, a commit starts at once.
const COMMIT_ROWS: usize = 20_000;
/// While flushes fail, the logged rows may take this many times their usual memory.
const MOST_UNFLUSHED: u64 = 8;

/// What the nodes' room allows, as it was last worked out.
pub(super) struct Pressure {
    log_limit: AtomicU64,
    is_cramped: AtomicBool,
}

impl Pressure {
    pub(super) fn new(log_limit: u64) -> Self {
        Self { log_limit: log_limit.into(), is_cramped: false.into() }
    }

    pub(super) fn set(&self, log_limit: u64, is_cramped: bool) {
        self.log_limit.store(log_limit, Relaxed);
        self.is_cramped.store(is_cramped, Relaxed);
    }

    /// The length at which the log is flushed.
    pub(super) fn log_limit(&self) -> u64 {
        self.log_limit.load(Relaxed)
    }

    /// Whether the metadata must not grow.
    pub(super) fn is_cramped(&self) -> bool {
        self.is_cramped.load(Relaxed)
    }
}

impl State {
    pub(crate) fn is_cramped(&self) -> bool {
        self.pressure.is_cramped()
    }
}

impl Store {
    /// Returns when a change may be made.
    pub(crate) async fn admit(self: &Arc<Self>) -> Result<(), Error> {
        self.check_writable()?;
        let (mut has_flushed, mut has_waited) = (false, false);
        loop {
            let most_bytes = self.pressure.log_limit() as usize;
            let (rows, bytes) = {
                let state = self.lock();
                state.tables.check()?;
                (state.tables.fresh_rows(), state.tables.fresh_bytes())
            };
            if rows >= COMMIT_ROWS || bytes >= most_bytes / 3 {
                self.commit_wanted.notify_one();
            }
            if !has_flushed && self.log_fullness() > u64::from(!self.index.has_frozen()) {
                self.wait_for_flush().await?;
                has_flushed = true;
            } else if rows < MOST_FRESH_ROWS && bytes < most_bytes {
                return Ok(());
            } else if std::mem::replace(&mut has_waited, true) {
                self.commit().await?;
            } else {
                // A commit that is under way may have taken the changes already.
                drop(self.log.lock().await);
                tokio::task::yield_now().await;
            }
        }
    }

    /// A flush that fails stops no change, since deleting may be what it takes. Only growth stops.
    async fn wait_for_flush(self: &Arc<Self>) -> Result<(), Error> {
        let most_bytes = MOST_UNFLUSHED * self.tuning.checkpoint_bytes.max(1 << 20);
        if self.index.logged_bytes() as u64 > most_bytes {
            return self.flush_log(1).await;
        }
        if !self.checkpointer.has_just_failed() && self.flush_log(2).await.is_err() {
            self.check_journal_room();
        }
        Ok(())
    }
}
