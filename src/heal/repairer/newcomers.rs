//! New nodes for the chunks of a member that has been given up.
//!
//! Each stripe takes newcomers of its own, so the more nodes a pool has, the less each of them receives. The stripes of
//! one set keep to a few of them, so that the sets stay few.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_codes::Positions;
use mendfs_membership::{Role, Roster};
use mendfs_node::{NodeBytes, NodeId};
use mendfs_planner::plan::racks_tolerated;
use mendfs_store::{ChunkReservation, Purpose};
use mendfs_stripe::{Layout, Stripe};
use parking_lot::Mutex;

use super::context::RepairContext;

/// A node may get more than others, by one part in this many of its share, to spare the pool a new set.
const SLACK_DIVISOR: u64 = 16;

/// The positions whose holder has been given up and is away, if any member outside the layout could take them.
pub(super) fn displaced(roster: &Roster, layout: &Layout) -> Positions {
    let holder = |position: usize| roster.holder(layout.nodes[position]);
    let away = Positions::all(layout.nodes.len()) - roster.online(&layout.nodes);
    let lost: Positions = away.iter().filter(|&at| roster.member(holder(at)).role == Role::Draining).collect();
    let is_outside = |node: NodeId| (0..layout.nodes.len()).all(|position| holder(position) != node);
    let mut outsiders = roster.view.members.iter().filter(|member| is_outside(member.id));
    if !lost.is_empty() && outsiders.any(|member| roster.all_in_service(&[member.id])) { lost } else { Positions::NONE }
}

/// Where a stripe's chunks are to lie, with room for those that move.
pub(super) struct Reassignment {
    pub nodes: Vec<NodeId>,
    pub moved: Positions,
    pub room: ChunkReservation,
}

type Newcomers = BTreeSet<(usize, NodeId)>;

/// Shares out the chunks of one pass.
pub(super) struct NewcomerPicker {
    context: Arc<RepairContext>,
    /// What the members that are given up held when the pass began.
    lost_bytes: u64,
    given: Mutex<NodeBytes>,
    /// For each set of nodes, the positions and the newcomers that they have had so far.
    sets: Mutex<BTreeMap<Vec<NodeId>, Newcomers>>,
    /// For each policy, what its placement would put on each node.
    shares: tokio::sync::Mutex<BTreeMap<String, Arc<NodeBytes>>>,
}

impl NewcomerPicker {
    pub(super) fn new(context: Arc<RepairContext>) -> Self {
        let roster = context.members.roster();
        let placed = roster.on_holders(context.metadata.read().stats().placed_in_all());
        let lost_bytes = roster.given_up().into_iter().map(|node| placed.on(node)).sum();
        Self { context, lost_bytes, given: Mutex::default(), sets: Mutex::default(), shares: Default::default() }
    }

    /// `None` unless each displaced chunk has a node that its policy uses, with room, in a rack that will do.
    pub(super) async fn find(&self, roster: &Roster, stripe: &Stripe) -> Option<Reassignment> {
        let (layout, moved) = (&stripe.layout, displaced(roster, &stripe.layout));
        if moved.is_empty() {
            return None;
        }
        let shares = self.shares(&layout.policy).await;
        let all = Positions::all(layout.nodes.len());
        let racks =
            |nodes: &[NodeId]| racks_tolerated(&roster.racks_of(nodes, all), all, |left| layout.code.margin(left));
        let least_racks = if roster.promised.racks == 0 { 0 } else { racks(&layout.nodes).min(roster.promised.racks) };

        let change = self.context.metadata.begin();
        let rooms = self.context.space.rooms(change.stats(), roster, Purpose::Move, &NodeBytes::default());
        let (mut given, mut nodes, mut wanted) = (self.given.lock(), layout.nodes.clone(), NodeBytes::default());
        let mut sets = self.sets.lock();
        let sets = sets.entry(layout.nodes.clone()).or_default();
        let slack_bytes = self.lost_bytes / shares.iter().count().max(1) as u64 / SLACK_DIVISOR;
        for position in moved.iter() {
            let bytes = stripe.geometry(position).file_bytes();
            let is_free = |node| roster.all_in_service(&[node]) && nodes.iter().all(|&own| roster.holder(own) != node);
            let burden = |(node, share): (NodeId, u64)| {
                let pulls = stripe.intact().iter().map(|helper| roster.link_cost(stripe.links[helper].id(), node));

                let counted = given.on(node) + bytes + if sets.contains(&(position, node)) { 0 } else { slack_bytes };
                (counted as f64 / share as f64 * pulls.sum::<f64>(), node)
            };
            let mut ranked: Vec<_> =
                shares.iter().filter(|&(node, share)| share > 0 && is_free(node)).map(burden).collect();
            ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
            let (_, home) = ranked.into_iter().find(|&(_, node)| {
                nodes[position] = node;
                rooms.fit(&wanted.iter().chain([(node, bytes)]).collect())
                    && (least_racks == 0 || racks(&nodes) >= least_racks)
            })?;
            wanted.add(home, bytes);
            sets.insert((position, home));
        }
        wanted.iter().for_each(|(node, bytes)| given.add(node, bytes));
        Some(Reassignment { nodes, moved, room: self.context.space.reserve_chunks(&change, wanted) })
    }

    async fn shares(&self, policy: &str) -> Arc<NodeBytes> {
        let mut known = self.shares.lock().await;
        if !known.contains_key(policy) {
            let allocator = self.context.space.allocator(policy, Purpose::Reclaim).await;
            known.insert(policy.to_owned(), allocator.map(|allocator| allocator.shares()).unwrap_or_default().into());
        }
        known[policy].clone()
    }
}
