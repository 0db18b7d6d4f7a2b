//! How much more data the pool could take, as `df` shows it, and whether given amounts would fit.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_base::file::Usage;
use mendfs_membership::Roster;
use mendfs_node::{NodeBytes, NodeId};
use mendfs_planner::config::DEFAULT_POLICY;
use mendfs_planner::plan::{self, Seat};

use super::Space;
use super::purpose::Purpose;
use super::set_aside::{by_known_policy, preallocated_totals, usable_nodes};
use crate::policies::{known_policy, later_policies};

/// What a pool with no known limit shows as free.
const MOST_FREE_BYTES: u64 = 1 << 50;

/// How much more data a policy could store.
pub(super) struct Free {
    pub now: u64,
    /// When the cheap nodes fill up, stored data is spread out to make room.
    once_spread: u64,
}

impl Free {
    pub(super) fn at_most(&self) -> u64 {
        self.now.max(self.once_spread)
    }
}

impl Space {
    pub fn usage(&self) -> Usage {
        let free_bytes = self.spare_bytes_with_later_policies();
        let seen = self.metadata.read();
        let preallocated_bytes: u64 = preallocated_totals(&seen, &self.members.roster()).values().sum();
        // A fault of the index stays with it, and the next operation reports it.
        let files = seen.files().count().unwrap_or(0);
        Usage::new(seen.live_bytes() + preallocated_bytes, free_bytes, files)
    }

    /// The room of the default policy, and of those that it hands data on to. Nodes that they share count once.
    fn spare_bytes_with_later_policies(&self) -> u64 {
        let config = self.members.roster().config.clone();
        let later = later_policies(DEFAULT_POLICY, &config).map(|rule| rule.move_to.as_str());
        let (mut counted, mut total) = (BTreeSet::new(), 0);
        for name in [DEFAULT_POLICY].into_iter().chain(later) {
            let nodes = (0..config.nodes.len()).filter(|&node| plan::may_use(&config.policies[name], node));
            let shared = nodes.filter(|&node| !counted.insert(node)).count();
            total = if shared == 0 { total + self.spare_bytes(name) } else { self.spare_bytes(name).max(total) };
        }
        total
    }

    /// How much more data a policy could store without touching preallocated room.
    pub fn spare_bytes(&self, policy: &str) -> u64 {
        self.lay_out_preallocations();
        let roster = self.members.roster();
        let policy = known_policy(policy, &roster.config);
        let own_bytes = preallocated_totals(&self.metadata.read(), &roster).get(policy).copied().unwrap_or(0);
        self.free_bytes(policy, &self.preallocated_besides(Some(policy))).at_most().saturating_sub(own_bytes)
    }

    /// How many bytes would have no room if `totals` were preallocated in place of the present ones. That is 0 if no
    /// policy would have more than now.
    pub fn lacking_to_preallocate(&self, totals: &[(String, u64)]) -> u64 {
        let roster = self.members.roster();
        let (wanted, present) = (by_known_policy(totals, &roster), preallocated_totals(&self.metadata.read(), &roster));
        let grows = wanted.iter().any(|(policy, &bytes)| present.get(policy).is_none_or(|&own| bytes > own));
        if grows { self.lay_out(&roster, &wanted).1 } else { 0 }
    }

    /// What a policy could store if it had all the free space but `taken`.
    pub(super) fn free_bytes(&self, policy: &str, taken: &NodeBytes) -> Free {
        let (roster, seen) = (self.members.roster(), self.metadata.read());
        let policy = known_policy(policy, &roster.config);
        let seats = |credit: &NodeBytes| {
            self.seats(&roster, &self.rooms(seen.stats(), &roster, Purpose::Write, credit).without(taken))
        };
        let (now, afresh) =
            (seats(&NodeBytes::default()), seats(&roster.placed(seen.stats(), |layout| layout.policy == policy)));
        let stored_bytes = seen.stats().policy_bytes(policy);
        drop(seen);
        let usable =
            |seats| plan::usable_bytes(&roster.config, &roster.config.policies[policy], seats).min(MOST_FREE_BYTES);
        Free { now: usable(&now), once_spread: usable(&afresh).saturating_sub(stored_bytes) }
    }
}

/// How full `amounts` of data, by policy, would make the fullest of `seats`. They fit up to 1.
///
/// Policies that each take a part of what they could store alone fit together while, on each node, the parts of those
/// that use it add up to no more than one.
pub fn fullness(roster: &Roster, seats: &[Seat], amounts: &BTreeMap<String, u64>) -> f64 {
    let mut on_nodes = BTreeMap::<NodeId, f64>::new();
    let mut fullest = 0.0_f64;
    for (name, &bytes) in amounts {
        let part =
            bytes as f64 / plan::usable_bytes(&roster.config, &roster.config.policies[name], seats).max(1) as f64;
        usable_nodes(roster, name).for_each(|node| *on_nodes.entry(node).or_default() += part);
        fullest = fullest.max(part);
    }
    on_nodes.into_values().fold(fullest, f64::max)
}
