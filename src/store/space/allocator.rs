//! Allocating stripes to the shapes of a placement, in its proportions.

use std::sync::Arc;

use mendfs_error::Error;
use mendfs_membership::Roster;
use mendfs_meta::StripeStats;
use mendfs_node::NodeBytes;
use mendfs_planner::config::Policy;
use mendfs_planner::plan::{Placement, Shape};
use mendfs_stripe::{Layout, LayoutRecord, Packing};

use super::reservations::{Reservations, StripeReservation, chunk_bytes};
use super::rooms::Rooms;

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

    /// Applies the proportions only to data that is yet to come.
    pub(super) fn for_new_data(self, stats: &StripeStats, reservations: &Reservations) -> Self {
        Self { baseline: self.stored(stats, reservations).collect(), ..self }
    }

    pub(super) fn allocates_as(&self, other: &Self) -> bool {
        let ids = |allocator: &Self| allocator.layouts.iter().map(|layout| layout.id).collect::<Vec<_>>();
        self.placement == other.placement && ids(self) == ids(other)
    }

    /// Reserves the shape that is furthest behind, or failing that any that fits.
    pub(super) fn allocate(
        &self,
        stats: &StripeStats,
        reservations: &Arc<Reservations>,
        rooms: &Rooms,
        full_chunk_bytes: usize,
    ) -> Option<StripeReservation> {
        let full_bytes = |layout: &Layout| self.stripe_bytes(layout, full_chunk_bytes);
        let stored: Vec<u64> = self.stored(stats, reservations).collect();
        let allocated = stored.iter().zip(&self.baseline).map(|(bytes, base)| bytes.saturating_sub(*base));
        let first = self.placement.deal(&allocated.collect::<Vec<_>>(), full_bytes(&self.layouts[0]) as u64);
        let in_turn = |shape: usize| {
            let (turns, stripe_bytes) = (&self.turns[shape], full_bytes(&self.layouts[shape]) as u64);
            &turns[((stored[shape] + stripe_bytes / 2) / stripe_bytes) as usize % turns.len()]
        };
        let layouts = (first..self.layouts.len()).chain(0..first).map(in_turn);
        let mut choices = layouts
            .flat_map(|layout| [full_bytes(layout), layout.full_bytes(full_chunk_bytes)].map(|bytes| (layout, bytes)));
        let (layout, bytes) = choices.find(|(layout, bytes)| rooms.fit(&chunk_bytes(layout, *bytes)))?;
        Some(reservations.reserve_stripe(layout, bytes))
    }

    fn stored(&self, stats: &StripeStats, reservations: &Reservations) -> impl Iterator<Item = u64> {
        self.layouts.iter().map(|layout| stats.shape_bytes(layout.shape) + reservations.shape_bytes(layout.shape))
    }
}
