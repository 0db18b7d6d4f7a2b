//! How much more data the pool could take, as `df` shows it.

use std::collections::BTreeSet;

use super::Space;
use super::rooms::Purpose;
use crate::config::DEFAULT_POLICY;
use crate::file::Usage;
use crate::node::NodeBytes;
use crate::plan;
use crate::store::policies::{known_policy, later_policies};

/// What a pool with no known limit shows as free.
const MOST_FREE_BYTES: u64 = 1 << 50;
/// Chunk headers take about one part in this many.
const HEADER_DIVISOR: u64 = 256;

impl Space {
    pub(crate) fn usage(&self) -> Usage {
        let (free_bytes, share) = (self.free_bytes_with_later_policies(), self.unkept_share());
        let seen = self.books.read();
        // A fault of the index stays with it, and the next operation reports it.
        let files = seen.file_count().unwrap_or(0);
        Usage {
            total_bytes: seen.live_bytes() + free_bytes,
            free_bytes: (free_bytes as f64 * share) as u64,
            files,
            free_files: None,
        }
    }

    /// The room of the default policy, and of those that it hands data on to. Nodes that they share count once.
    fn free_bytes_with_later_policies(&self) -> u64 {
        let config = self.members.roster().config.clone();
        let later = later_policies(DEFAULT_POLICY, &config).map(|rule| rule.move_to.as_str());
        let (mut counted, mut total) = (BTreeSet::new(), 0);
        for name in [DEFAULT_POLICY].into_iter().chain(later) {
            let nodes = (0..config.nodes.len()).filter(|&node| plan::may_use(&config.policies[name], node));
            let shared = nodes.filter(|&node| !counted.insert(node)).count();
            total = if shared == 0 { total + self.free_bytes(name) } else { self.free_bytes(name).max(total) };
        }
        total
    }

    /// How much more data a policy could store without touching kept room.
    pub(crate) fn spare_bytes(&self, policy: &str) -> u64 {
        (self.free_bytes(policy) as f64 * self.unkept_share()) as u64
    }

    /// The part of the free space that is not kept. Policies that each take a part of what they could store alone
    /// fit together, whichever nodes they share, while those parts add up to no more than one.
    fn unkept_share(&self) -> f64 {
        let kept = self.books.read().kept_totals().unwrap_or_default();
        let share = |(policy, bytes): &(String, u64)| *bytes as f64 / self.free_bytes(policy).max(1) as f64;
        (1.0 - kept.iter().map(share).sum::<f64>()).max(0.0)
    }

    /// How much more data a policy could store, if it had all the free space.
    fn free_bytes(&self, policy: &str) -> u64 {
        let (roster, seen) = (self.members.roster(), self.books.read());
        let policy = known_policy(policy, &roster.config);
        let seats =
            |credit: &NodeBytes| self.seats(&roster, &self.rooms(seen.census(), &roster, Purpose::Write, credit));
        let (now, afresh) =
            (seats(&NodeBytes::default()), seats(&roster.placed(seen.census(), |layout| layout.policy == policy)));
        let stored_bytes = seen.census().policy_bytes(policy);
        drop(seen);

        let usable = |seats| {
            let bytes = plan::usable_bytes(&roster.config, &roster.config.policies[policy], seats).min(MOST_FREE_BYTES);
            bytes - bytes / HEADER_DIVISOR
        };
        // When the cheap nodes fill up, stored data is spread out to make room.
        usable(&now).max(usable(&afresh).saturating_sub(stored_bytes))
    }
}
