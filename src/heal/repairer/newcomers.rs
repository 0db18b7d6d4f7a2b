//! New nodes for the chunks of a member that has been given up.
//!
//! Each stripe takes newcomers of its own, so the more nodes a pool has, the less each of them receives.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_codes::Positions;
use mendfs_membership::{Role, Roster};
use mendfs_node::{NodeBytes, NodeId};
use mendfs_planner::plan::racks_tolerated;
use mendfs_store::{ChunkReservation, Purpose};
use mendfs_stripe::{Layout, Stripe};
use parking_lot::Mutex;

use super::context::RepairContext;

/// Enough data that no node's share of it is rounded away.
const SAMPLE_BYTES: u64 = 1 << 40;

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

/// Shares out the chunks of one pass.
pub(super) struct NewcomerPicker {
    context: Arc<RepairContext>,
    given: Mutex<NodeBytes>,
    /// For each policy, what its placement would put on each node.
    shares: tokio::sync::Mutex<BTreeMap<String, Arc<NodeBytes>>>,
}

impl NewcomerPicker {
    pub(super) fn new(context: Arc<RepairContext>) -> Self {
        Self { context, given: Mutex::default(), shares: Default::default() }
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
        for position in moved.iter() {
            let bytes = stripe.geometry(position).file_bytes();
            let is_free = |node| roster.all_in_service(&[node]) && nodes.iter().all(|&own| roster.holder(own) != node);
            let burden = |(node, share): (NodeId, u64)| {
                let pulls = stripe.intact().iter().map(|helper| roster.link_cost(stripe.links[helper].id(), node));
                ((given.on(node) + bytes) as f64 / share as f64 * pulls.sum::<f64>(), node)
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
        }
        wanted.iter().for_each(|(node, bytes)| given.add(node, bytes));
        Some(Reassignment { nodes, moved, room: self.context.space.reserve_chunks(&change, wanted) })
    }

    async fn shares(&self, policy: &str) -> Arc<NodeBytes> {
        let mut known = self.shares.lock().await;
        if !known.contains_key(policy) {
            let allocator = self.context.space.allocator(policy, Purpose::Reclaim).await;
            known.insert(
                policy.to_owned(),
                allocator.map(|allocator| allocator.spread(SAMPLE_BYTES)).unwrap_or_default().into(),
            );
        }
        known[policy].clone()
    }
}
