//! Room that is free and not to be had: what `fallocate` has promised, and what degraded stripes need.
//!
//! Preallocated bytes are a total for each policy. Here they are laid out on nodes, so that they hold up only those who
//! use the same ones. The layout follows the room, and is made again when that has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_membership::Roster;
use mendfs_meta::{StripeStats, Transaction};
use mendfs_node::{NodeBytes, NodeId};
use mendfs_planner::plan;

use super::Space;
use super::allocator::Allocator;
use super::planning::Basis;
use super::purpose::Purpose;
use super::rooms::Rooms;
use crate::policies::known_policy;

/// Where each policy's preallocated bytes would go, and what that was worked out from.
#[derive(Default)]
pub(super) struct Preallocations {
    on_nodes: BTreeMap<String, NodeBytes>,
    made_from: Option<(BTreeMap<String, u64>, Basis)>,
}

/// The preallocated bytes by policy. Those of a policy that has left the pool file count as the default's.
pub fn preallocated_totals(seen: &Transaction, roster: &Roster) -> BTreeMap<String, u64> {
    // A fault of the index stays with it, and the next operation reports it.
    by_known_policy(&seen.preallocations().totals().unwrap_or_default(), roster)
}

pub(super) fn by_known_policy(totals: &[(String, u64)], roster: &Roster) -> BTreeMap<String, u64> {
    let mut known = BTreeMap::new();
    for (policy, bytes) in totals {
        *known.entry(known_policy(policy, &roster.config).to_owned()).or_default() += bytes;
    }
    known
}

impl Space {
    /// The room that a policy's stripes may take.
    pub(super) fn rooms_for(&self, stats: &StripeStats, roster: &Roster, policy: &str, purpose: Purpose) -> Rooms {
        let rooms = self.rooms(stats, roster, purpose, &NodeBytes::default());
        // Writers keep out of their own policy's preallocated room by counting bytes, since they share stripes.
        let of_others = || self.preallocated_besides(Some(known_policy(policy, &roster.config)));
        match purpose {
            Purpose::Write | Purpose::Promised => rooms.without(&of_others()),
            Purpose::Move => {
                rooms.without(&self.preallocated_besides(None)).without(&self.needed_to_heal(stats, roster))
            }
            Purpose::Rebalance => rooms.without(&of_others()).without(&self.needed_to_heal(stats, roster)),
            Purpose::Rows | Purpose::Reclaim | Purpose::Repair | Purpose::Metadata => rooms,
        }
    }

    /// The room that a policy would have if all its data were placed afresh.
    pub fn rooms_afresh(&self, stats: &StripeStats, roster: &Roster, policy: &str) -> Rooms {
        let credit = roster.placed(stats, |layout| known_policy(&layout.policy, &roster.config) == policy);
        self.rooms(stats, roster, Purpose::Move, &credit).without(&self.preallocated_besides(Some(policy)))
    }

    /// The room that no policy has preallocated.
    pub(crate) fn unpromised_rooms(&self, purpose: Purpose) -> Rooms {
        self.rooms_now(purpose).without(&self.preallocated_besides(None))
    }

    pub(super) fn preallocated_besides(&self, policy: Option<&str>) -> NodeBytes {
        let preallocations = self.preallocations.lock();
        let others = preallocations.on_nodes.iter().filter(|(name, _)| Some(name.as_str()) != policy);
        others.flat_map(|(_, bytes)| bytes.iter()).collect()
    }

    /// Brings the layout of the preallocated bytes up to date. Not to be called under a transaction.
    pub fn lay_out_preallocations(&self) {
        let (seen, roster) = (self.metadata.read(), self.members.roster());
        let totals = preallocated_totals(&seen, &roster);
        if totals.is_empty() {
            *self.preallocations.lock() = Preallocations::default();
            return;
        }
        let basis = self.basis(&roster, &self.rooms(seen.stats(), &roster, Purpose::Write, &NodeBytes::default()));
        drop(seen);
        let is_current = |(known, old): &(_, Basis)| *known == totals && old.has_not_drifted_to(&basis);
        if self.preallocations.lock().made_from.as_ref().is_some_and(is_current) {
            return;
        }
        let (mut on_nodes, lacking_bytes) = self.lay_out(&roster, &totals);
        let mut preallocations = self.preallocations.lock();
        let covers = |(known, old): &(BTreeMap<_, u64>, Basis)| {
            old.has_the_seats_of(&basis) && totals.iter().all(|(policy, bytes)| known.get(policy) >= Some(bytes))
        };
        // Between two health checks a busy disk seems fuller than it is. The promise must not leave it for that.
        let is_only_tighter = lacking_bytes > 0 && preallocations.made_from.as_ref().is_some_and(covers);
        for (policy, old) in std::mem::take(&mut preallocations.on_nodes) {
            if totals.contains_key(&policy) && (is_only_tighter || !on_nodes.contains_key(&policy)) {
                on_nodes.insert(policy, old);
            }
        }
        *preallocations = Preallocations { on_nodes, made_from: Some((totals, basis)) };
    }

    /// Where `totals` would go, and how many of those bytes have no room.
    pub(super) fn lay_out(
        &self,
        roster: &Arc<Roster>,
        totals: &BTreeMap<String, u64>,
    ) -> (BTreeMap<String, NodeBytes>, u64) {
        let (config, mut on_nodes, mut lacking_bytes) = (&roster.config, BTreeMap::<String, NodeBytes>::new(), 0);
        // A policy with few nodes has the least choice, so it chooses first.
        let mut order: Vec<_> = totals.iter().collect();
        order.sort_by_key(|(name, _)| usable_nodes(roster, name).count());
        for (name, &bytes) in order {
            let taken: NodeBytes = on_nodes.values().flat_map(NodeBytes::iter).collect();
            let free = self.free_bytes(name, &taken);
            lacking_bytes += bytes.saturating_sub(free.at_most());
            // What fits only once stored data has been spread out takes all the room that there is until then.
            let placed_bytes = if bytes <= free.at_most() { bytes.min(free.now) } else { bytes };
            let seats = self.seats(roster, &self.rooms_now(Purpose::Write).without(&taken));
            let placement = plan::widest(config, &config.policies[name], &seats).ok();
            let allocator = placement.and_then(|placement| Allocator::new(name, placement, roster).ok());
            on_nodes
                .extend(allocator.map(|allocator| (name.clone(), allocator.spread(self.with_headers(placed_bytes)))));
        }
        (on_nodes, lacking_bytes)
    }

    /// The chunks that their own nodes cannot take, being full or given up.
    pub fn stranded(&self, stats: &StripeStats, roster: &Roster) -> NodeBytes {
        let (owed, given_up) = (roster.owed(stats), roster.given_up());
        if given_up.is_empty() && owed.iter().all(|(_, bytes)| bytes == 0) {
            return NodeBytes::default();
        }
        let placed = roster.on_holders(stats.placed_in_all());
        let rooms = self.rooms(stats, roster, Purpose::Repair, &NodeBytes::default());
        let on = |(node, bytes): (NodeId, u64)| {
            (node, if given_up.contains(&node) { placed.on(node) } else { rooms.lacking(node, bytes).min(bytes) })
        };
        owed.iter().map(on).filter(|&(_, bytes)| bytes > 0).collect()
    }

    /// What the other nodes may need for those. Whether they get new nodes or their stripes are coded narrower, no node
    /// gains more than their length.
    fn needed_to_heal(&self, stats: &StripeStats, roster: &Roster) -> NodeBytes {
        let mut needed = NodeBytes::default();
        for (node, bytes) in self.stranded(stats, roster).iter() {
            let on_it = stats.layouts().filter(|layout| layout.nodes.iter().any(|&own| roster.holder(own) == node));
            let policies: BTreeSet<&str> = on_it.map(|layout| known_policy(&layout.policy, &roster.config)).collect();
            let others: BTreeSet<NodeId> = policies.into_iter().flat_map(|name| usable_nodes(roster, name)).collect();
            others.into_iter().filter(|&other| other != node).for_each(|other| needed.add(other, bytes));
        }
        needed
    }
}

/// The active members that a policy may put data on.
pub(super) fn usable_nodes<'a>(roster: &'a Roster, policy: &str) -> impl Iterator<Item = NodeId> + use<'a> {
    let policy = &roster.config.policies[policy];
    let may_use =
        |seat: &plan::Seat| seat.stands_for.into_iter().chain([seat.node]).any(|node| plan::may_use(policy, node));
    roster.seats().filter(move |(_, seat)| may_use(seat)).map(|(node, _)| node)
}
