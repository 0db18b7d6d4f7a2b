//! Allocating stripes to the shapes of a placement, in its proportions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_codes::CodeSpec;
use mendfs_error::Error;
use mendfs_membership::Roster;
use mendfs_meta::StripeStats;
use mendfs_node::{NodeBytes, NodeId};
use mendfs_planner::config::Policy;
use mendfs_planner::plan::{Placement, Shape};
use mendfs_stripe::{Layout, LayoutRecord, Packing};

use super::reservations::{Reservations, StripeReservation, chunk_bytes};
use super::rooms::Rooms;
use super::sets::{NodeSet, NodeSets};

/// Enough data that no node's share of it is rounded away.
const SAMPLE_BYTES: u64 = 1 << 40;

/// A placement, with a layout for each of its shapes.
pub struct Allocator {
    pub placement: Placement,
    pub layouts: Vec<Arc<Layout>>,
    /// For each shape, the layouts that its stripes have in turn.
    turns: Vec<Vec<Arc<Layout>>>,
    /// The bytes of each shape that the proportions leave out.
    baseline: Vec<u64>,
    has_long_chunks: bool,
}

impl Allocator {
    /// An allocator that brings all of a policy's data, old and new, into the placement's proportions.
    pub fn new(policy: &str, placement: Placement, roster: &Roster) -> Result<Self, Error> {
        let member = |&entry: &usize| roster.member_at(entry).expect("every seat is a member's").id;
        let compression = roster.config.policies.get(policy).map(Policy::compression).unwrap_or_default();
        let packing = Packing { compression, is_encrypted: roster.view.lock.is_some() };
        let layout = |shape: &Shape, code| {
            Layout::new(LayoutRecord {
                policy: policy.to_owned(),
                packing,
                code,
                nodes: shape.nodes.iter().map(member).collect(),
            })
        };
        let shapes = || placement.shapes.iter();
        let layouts: Vec<_> = shapes().map(|shape| layout(shape, shape.code.clone())).collect::<Result<_, _>>()?;
        let turns = shapes()
            .zip(placement.turns())
            .map(|(shape, codes)| codes.into_iter().map(|code| layout(shape, code)).collect());
        let turns = turns.collect::<Result<_, _>>()?;
        let has_long_chunks =
            shapes().flat_map(|shape| &shape.nodes).any(|&entry| roster.config.nodes[entry].wants_long_chunks());
        Ok(Self { baseline: vec![0; layouts.len()], placement, layouts, turns, has_long_chunks })
    }

    /// The data in a full stripe, while there is room.
    pub fn stripe_bytes(&self, layout: &Layout, chunk_bytes: usize) -> usize {
        if self.has_long_chunks { layout.long_bytes(chunk_bytes) } else { layout.full_bytes(chunk_bytes) }
    }

    /// What `data_bytes` of data would put on each node.
    pub fn spread(&self, data_bytes: u64) -> NodeBytes {
        let shapes = self.layouts.iter().zip(&self.placement.shapes);
        let amounts = shapes.flat_map(|(layout, shape)| {
            layout.shares().map(move |(node, share)| (node, (data_bytes as f64 * shape.weight * share) as u64))
        });
        amounts.collect()
    }

    /// What each node stores of all data, in no particular unit.
    pub fn shares(&self) -> NodeBytes {
        self.spread(SAMPLE_BYTES)
    }

    /// Whether stripes take turns on more nodes than each is wide.
    pub fn has_several_sets(&self) -> bool {
        let nodes = |layout: &Layout| layout.nodes.iter().copied().collect::<BTreeSet<_>>();
        self.layouts.iter().any(|layout| nodes(layout) != nodes(&self.layouts[0]))
    }

    /// The sets that the policy's data lies on now, if new data can go to them and give each node the same share.
    ///
    /// The planner draws other sets whenever a node comes or goes. Each set in use is one more combination of failures
    /// that loses data, so those that are there are kept.
    pub(super) fn stored_sets(&self, stats: &StripeStats, roster: &Roster) -> Option<Placement> {
        let (model, shares) = (&self.layouts[0], self.shares());
        let code = model.code.spec().clone().original();
        let has_the_code = |layout: &Layout| layout.code.spec().clone().original() == code;
        if !self.has_several_sets() || !self.layouts.iter().all(|layout| has_the_code(layout)) {
            return None;
        }
        let mut stored = BTreeMap::<Vec<NodeId>, (u64, u64)>::new();
        for (layout, stripes, bytes) in
            stats.chunks().filter(|(layout, ..)| layout.policy == model.policy && has_the_code(layout))
        {
            let sums = stored.entry(layout.nodes.iter().map(|&node| roster.holder(node)).collect()).or_default();
            *sums = (sums.0 + stripes, sums.1 + bytes);
        }
        let is_planned = |nodes: &Vec<NodeId>| self.layouts.iter().any(|layout| layout.nodes == *nodes);
        if stored.len() < self.layouts.len() / 2 || stored.keys().all(is_planned) {
            return None;
        }
        let per_rack = per_rack(model, roster);
        let set = |(nodes, (stripes, bytes)): (_, (u64, u64))| NodeSet {
            origin: 0,
            nodes,
            stripes,
            chunk_bytes: bytes as f64 / stripes as f64,
            per_rack,
        };
        let mut sets = NodeSets::new(stored.into_iter().map(set).collect(), &shares, roster);
        sets.vacate(NodeSets::is_misplaced);
        sets.even_out();
        self.placement_on(&sets.into_even_sets()?, code, roster)
    }

    fn placement_on(&self, sets: &[NodeSet], code: CodeSpec, roster: &Roster) -> Option<Placement> {
        let (all_bytes, mut weights) =
            (sets.iter().map(NodeSet::bytes).sum::<f64>(), BTreeMap::<Vec<usize>, f64>::new());
        for set in sets {
            let entries = set.nodes.iter().map(|&node| roster.entry(node)).collect::<Option<_>>()?;
            *weights.entry(entries).or_default() += set.bytes() / all_bytes;
        }
        let shape = |(nodes, weight): (Vec<usize>, f64)| Shape {
            weight,
            code: code.clone(),
            helpers: vec![None; nodes.len()],
            nodes,
        };
        // The planner's own sets are there for when none of the others has room.
        let planned = self.placement.shapes.iter().map(|shape| Shape { weight: 0.0, ..shape.clone() });
        let planned: Vec<Shape> = planned.filter(|shape| !weights.contains_key(&shape.nodes)).collect();
        Some(Placement {
            shapes: weights.into_iter().map(shape).chain(planned).collect(),
            tolerates: self.placement.tolerates,
        })
    }

    /// Applies the proportions only to data that is yet to come.
    pub(super) fn for_new_data(self, stats: &StripeStats, reservations: &Reservations) -> Self {
        Self { baseline: self.stored(stats, reservations).collect(), ..self }
    }

    pub(super) fn allocates_as(&self, other: &Self) -> bool {
        let ids = |allocator: &Self| allocator.layouts.iter().map(|layout| layout.id).collect::<Vec<_>>();
        self.placement == other.placement && ids(self) == ids(other)
    }

    /// Reserves the shape that is furthest behind, or failing that any that fits.
    ///
    /// Its chunks are longer than usual, as far as it stays within `long_stripe_bytes`.
    pub(super) fn allocate(
        &self,
        stats: &StripeStats,
        reservations: &Arc<Reservations>,
        rooms: &Rooms,
        (full_chunk_bytes, long_stripe_bytes): (usize, usize),
    ) -> Option<StripeReservation> {
        let full_bytes = |layout: &Layout| self.stripe_bytes(layout, full_chunk_bytes);
        let stored: Vec<u64> = self.stored(stats, reservations).collect();
        let allocated = stored.iter().zip(&self.baseline).map(|(bytes, base)| bytes.saturating_sub(*base));
        let first = self.placement.deal(&allocated.collect::<Vec<_>>(), full_bytes(&self.layouts[0]) as u64);
        let in_turn = |shape: usize| {
            let (turns, stripe_bytes) = (&self.turns[shape], full_bytes(&self.layouts[shape]) as u64);
            &turns[((stored[shape] + stripe_bytes / 2) / stripe_bytes) as usize % turns.len()]
        };
        let longest = |layout: &Layout| {
            let long_bytes = layout.long_bytes_within(full_chunk_bytes, long_stripe_bytes);
            // Symbols are whole pages, which may round it up past the limit.
            full_bytes(layout).max(if long_bytes <= long_stripe_bytes { long_bytes } else { 0 })
        };
        let layouts = (first..self.layouts.len()).chain(0..first).map(in_turn);
        let mut choices = layouts
            .flat_map(|layout| [longest(layout), layout.full_bytes(full_chunk_bytes)].map(|bytes| (layout, bytes)));
        let (layout, bytes) = choices.find(|(layout, bytes)| rooms.fit(&chunk_bytes(layout, *bytes)))?;
        Some(reservations.reserve_stripe(layout, bytes))
    }

    fn stored(&self, stats: &StripeStats, reservations: &Reservations) -> impl Iterator<Item = u64> {
        self.layouts.iter().map(|layout| stats.shape_bytes(layout.shape) + reservations.shape_bytes(layout.shape))
    }
}

/// The most chunks of an `rs` or `msr` stripe that one rack may hold under its policy.
pub fn per_rack(layout: &Layout, roster: &Roster) -> usize {
    let racks = roster.config.policies.get(&layout.policy).map_or(0, Policy::tolerate_racks);
    layout.tolerates.checked_div(racks).map_or(layout.nodes.len(), |chunks| chunks.max(1))
}
