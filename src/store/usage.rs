//! What files take and may take: `df`, kept room and quotas; and waiting until freed space can be used again.

mod kept;
mod quotas;

use std::sync::Arc;
use std::time::Duration;

use super::{NodeBytes, Purpose, Store, known_policy};
use crate::config::DEFAULT_POLICY;
use crate::error::Error;
use crate::file::Usage;
use crate::meta::Counter;
use crate::plan;

/// What a pool with no known limit shows as free.
const MOST_FREE_BYTES: u64 = 1 << 50;
/// Chunk headers take about one part in this many.
const HEADER_DIVISOR: u64 = 256;
const LOOK_PATIENCE: Duration = Duration::from_secs(1);

impl Store {
    pub(crate) fn usage(&self) -> Usage {
        let (free_bytes, share) = (self.free_bytes(DEFAULT_POLICY), self.unkept_share());
        let state = self.lock();
        // A fault of the index stays with it, and the next operation reports it.
        let files = state.tables.counter(Counter::Files).unwrap_or(0);
        Usage {
            total_bytes: state.live_bytes + free_bytes,
            free_bytes: (free_bytes as f64 * share) as u64,
            files,
            free_files: None,
        }
    }

    /// How much more data a policy could store without touching kept room.
    pub(crate) fn spare_bytes(&self, policy: &str) -> u64 {
        (self.free_bytes(policy) as f64 * self.unkept_share()) as u64
    }

    /// The part of the free space that is not kept. Policies that each take a part of what they could store alone
    /// fit together, whichever nodes they share, while those parts add up to no more than one.
    fn unkept_share(&self) -> f64 {
        let kept = self.lock().kept_totals().unwrap_or_default();
        let share = |(policy, bytes): &(String, u64)| *bytes as f64 / self.free_bytes(policy).max(1) as f64;
        (1.0 - kept.iter().map(share).sum::<f64>()).max(0.0)
    }

    /// How much more data a policy could store, if it had all the free space.
    fn free_bytes(&self, policy: &str) -> u64 {
        let (roster, state) = (self.roster(), self.lock());
        let policy = known_policy(policy, &roster.config);
        let seats = |credit: &NodeBytes| self.seats(&roster, &self.rooms(&state, &roster, Purpose::Write, credit));
        let (now, afresh) =
            (seats(&NodeBytes::default()), seats(&state.census.placed(&roster, |layout| layout.policy == policy)));
        let stored_bytes = state.census.policy_bytes(policy);
        drop(state);

        let usable = |seats| {
            let bytes = plan::usable_bytes(&roster.config, &roster.config.policies[policy], seats).min(MOST_FREE_BYTES);
            bytes - bytes / HEADER_DIVISOR
        };
        // When the cheap nodes fill up, stored data is spread out to make room.
        usable(&now).max(usable(&afresh).saturating_sub(stored_bytes))
    }

    /// Commits, deletes the garbage, and learns what the disks have free then.
    pub(crate) async fn settle_space(self: &Arc<Self>) -> Result<(), Error> {
        self.commit().await?;
        self.clone().collect_garbage().await;
        self.members.look(LOOK_PATIENCE, false).await;
        Ok(())
    }
}
