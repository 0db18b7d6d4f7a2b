//! Telling a slow listing or deletion from one that hangs. They take as long as there are objects, and move no bulk
//! bytes by which to judge them.

use std::sync::{Arc, Weak};
use std::time::Duration;

use mendfs_net::Progress;
use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct LongCalls(Mutex<Vec<Weak<Progress>>>);

impl LongCalls {
    /// The call notes each object here, and is under way until it drops this.
    pub(super) fn begin(&self) -> Arc<Progress> {
        let (progress, mut calls) = (Arc::new(Progress::default()), self.0.lock());
        progress.note();
        calls.retain(|call| call.strong_count() > 0);
        calls.push(Arc::downgrade(&progress));
        progress
    }

    /// The longest that any call under way has gone without getting to another object.
    pub(super) fn longest_pause(&self) -> Option<Duration> {
        self.0.lock().iter().filter_map(|call| Some(call.upgrade()?.last()?.elapsed())).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_call_that_advances_hides_none_that_hangs() {
        let (calls, minute) = (LongCalls::default(), Duration::from_secs(60));
        let (hung, slow) = (calls.begin(), calls.begin());
        tokio::time::advance(minute).await;
        slow.note();
        assert_eq!(calls.longest_pause(), Some(minute));
        drop(hung);
        assert_eq!(calls.longest_pause(), Some(Duration::ZERO));
        drop(slow);
        assert_eq!(calls.longest_pause(), None);
    }
}
