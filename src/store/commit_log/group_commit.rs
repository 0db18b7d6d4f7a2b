//! Group commit: letting callers that sync in a loop share one commit.
//!
//! Left alone they fall into two groups, each of which arrives during the other's commit and waits out both. So a
//! commit that follows a shared one waits for as many callers as that one had in and behind it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// Two callers may meet by chance.
const LEAST_GROUP: u64 = 3;
/// The wait ends this long after the last commit, or sooner if that took less.
const LONGEST_WAIT: Duration = Duration::from_millis(10);

pub(super) struct GroupCommit {
    arrivals: watch::Sender<u64>,
    last: Mutex<LastCommit>,
}

/// Counts are of all arrivals so far.
#[derive(Clone, Copy, Default)]
struct LastCommit {
    served: u64,
    /// The count that the next commit waits for, and until when.
    awaited: Option<(u64, Instant)>,
}

impl GroupCommit {
    pub(super) fn new() -> Self {
        Self { arrivals: watch::Sender::new(0), last: Mutex::default() }
    }

    pub(super) fn arrive(&self) {
        self.arrivals.send_modify(|arrivals| *arrivals += 1);
    }

    /// Runs `commit` once those have come who are about to. Only the holder of the log calls this.
    pub(super) async fn gather_for<T>(&self, commit: impl Future<Output = T>) -> T {
        let last = *self.last.lock();
        if let Some((count, deadline)) = last.awaited.filter(|(_, deadline)| Instant::now() < *deadline) {
            let mut arrivals = self.arrivals.subscribe();
            let _some_have_left = timeout_at(deadline, arrivals.wait_for(|&so_far| so_far >= count)).await.is_err();
        }
        let (served, began) = (*self.arrivals.borrow(), Instant::now());
        let outcome = commit.await;
        let (group, deadline) =
            (*self.arrivals.borrow() - last.served, Instant::now() + began.elapsed().min(LONGEST_WAIT));
        *self.last.lock() =
            LastCommit { served, awaited: (group >= LEAST_GROUP).then_some((served + group, deadline)) };
        outcome
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    const COMMIT: Duration = Duration::from_millis(8);

    /// How long a commit waits, after one that so many came to, if so many more come at once.
    async fn wait(before: u64, now: u64) -> Duration {
        let group_commit = GroupCommit::new();
        (0..before).for_each(|_| group_commit.arrive());
        group_commit.gather_for(sleep(COMMIT)).await;
        (0..now).for_each(|_| group_commit.arrive());
        let began = Instant::now();
        group_commit.gather_for(async { began.elapsed() }).await
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_group_is_waited_for_and_no_longer_than_a_commit_takes() {
        assert_eq!([wait(1, 1).await, wait(2, 1).await, wait(8, 8).await], [Duration::ZERO; 3]);
        assert_eq!(wait(8, 7).await, COMMIT);
    }
}
