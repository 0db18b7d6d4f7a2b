//! How many calls a member has had, how long they were waited for, and how many failed.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::backend::NodeError;

/// Calls of one kind that have ended, or that their callers have given up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Calls {
    pub count: u64,
    /// Added up, with the time spent waiting for a turn.
    pub waited: Duration,
}

impl Calls {
    pub fn since(self, earlier: Self) -> Self {
        Self { count: self.count.saturating_sub(earlier.count), waited: self.waited.saturating_sub(earlier.waited) }
    }

    pub fn mean_wait(self) -> Option<Duration> {
        (self.count > 0).then(|| self.waited.div_f64(self.count as f64))
    }
}

/// What a member has done since the pool was opened. Health checks are not counted.
#[derive(Clone, Debug, Default)]
pub struct Activity {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub reads: Calls,
    pub writes: Calls,
    /// The calls of any kind that have begun and not ended.
    pub calls_under_way: usize,
    /// Calls of any kind that failed. A missing object and a full disk are answers, not failures.
    pub errors: u64,
    pub last_error: Option<Arc<NodeError>>,
    /// How often it has ceased to be online, other than by its server being told to stop.
    pub dropouts: u64,
}

/// Counts a call when it is dropped, since a read that is too slow is abandoned.
pub(super) struct Timer<'a> {
    calls: &'a Mutex<Calls>,
    began: Instant,
}

impl<'a> Timer<'a> {
    pub(super) fn new(calls: &'a Mutex<Calls>, began: Instant) -> Self {
        Self { calls, began }
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        let (waited, mut calls) = (self.began.elapsed(), self.calls.lock());
        calls.count += 1;
        calls.waited += waited;
    }
}
