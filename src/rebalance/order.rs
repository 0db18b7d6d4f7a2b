//! The order in which stripes are re-encoded.
//!
//! A new stripe takes its room before the old ones give theirs back. A full node that is given new chunks and loses
//! none would soon stop every move. So while room is short, the next stripe is one that relieves the fullest nodes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use mendfs_jobs::walk::Selection;
use mendfs_membership::Roster;
use mendfs_meta::{IndexError, StripeClass};
use mendfs_node::{NodeBytes, NodeId};
use mendfs_store::{MetadataStore, Rooms, known_policy};
use mendfs_stripe::{LayoutId, StripeId, StripeRecord};

use crate::target::Targets;

pub(crate) struct MoveOrder {
    /// What each node that has a limit will have left after the moves so far.
    rooms: BTreeMap<NodeId, f64>,
    sources: BTreeMap<Option<LayoutId>, Source>,
}

/// The stripes of one layout, or of all while there is room.
struct Source {
    selection: Selection,
    found: VecDeque<(StripeId, StripeRecord)>,
    /// The room that each node gains for a byte of data that moves.
    gains: BTreeMap<NodeId, f64>,
    stripe_bytes: f64,
}

impl Source {
    fn new(metadata: &Arc<MetadataStore>, classes: BTreeSet<StripeClass>) -> Self {
        let selection = Selection::among(metadata, classes);
        Self { selection, found: VecDeque::new(), gains: BTreeMap::new(), stripe_bytes: 0.0 }
    }

    fn gain(&self, node: NodeId) -> f64 {
        self.gains.get(&node).copied().unwrap_or(0.0)
    }
}

impl MoveOrder {
    pub(crate) fn new(
        metadata: &Arc<MetadataStore>,
        (roster, rooms): (&Roster, &Rooms),
        targets: &Targets,
        classes: BTreeSet<StripeClass>,
        chunk_bytes: usize,
    ) -> Self {
        let (mut sources, mut taken) = (BTreeMap::new(), NodeBytes::default());
        let mut by_layout = BTreeMap::<_, (_, u64, BTreeSet<StripeClass>)>::new();
        for (layout, bad, tally) in metadata.read().stats().classes() {
            if classes.contains(&(layout.id, bad)) {
                let (_, bytes, own) = by_layout.entry(layout.id).or_insert((layout.clone(), 0, BTreeSet::new()));
                *bytes += tally.data_bytes;
                own.insert((layout.id, bad));
            }
        }
        for (layout, data_bytes, classes) in by_layout.into_values() {
            let mut source = Source::new(metadata, classes);
            source.gains.extend(layout.shares().map(|(node, share)| (roster.holder(node), share)));
            if let Some(target) = targets.get(known_policy(&layout.policy, &roster.config)) {
                source.stripe_bytes = target.allocator.layouts[0].full_bytes(chunk_bytes) as f64;
                for (node, bytes) in target.allocator.spread(data_bytes).iter() {
                    taken.add(node, bytes);
                    *source.gains.entry(node).or_default() -= bytes as f64 / data_bytes.max(1) as f64;
                }
            }
            sources.insert(Some(layout.id), source);
        }
        if rooms.fit(&taken) {
            return Self { rooms: BTreeMap::new(), sources: [(None, Source::new(metadata, classes))].into() };
        }
        let room = |(node, _)| Some((node, rooms.of(node)? as f64));
        Self { rooms: taken.iter().filter_map(room).collect(), sources }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<(StripeId, StripeRecord)>, IndexError> {
        while let Some((key, source)) = self.best().and_then(|key| Some((key, self.sources.get_mut(&key)?))) {
            if let Some(stripe) = source.found.pop_front() {
                return Ok(Some(stripe));
            }
            match source.selection.step().await? {
                Some(stripes) => source.found = stripes.into(),
                None => drop(self.sources.remove(&key)),
            }
        }
        Ok(None)
    }

    pub(crate) fn note_move(&mut self, record: &StripeRecord) {
        if let Some(source) = self.sources.get(&Some(record.layout)) {
            self.rooms.iter_mut().for_each(|(&node, room)| *room += source.gain(node) * f64::from(record.data_bytes));
        }
    }

    /// The source that leaves the most room on the fullest node, then on the next fullest, and so on.
    fn best(&self) -> Option<Option<LayoutId>> {
        let rooms_after = |source: &Source| {
            let after = |(&node, room): (&NodeId, &f64)| (room + source.gain(node) * source.stripe_bytes) as i64;
            let mut rooms: Vec<i64> = self.rooms.iter().map(after).collect();
            rooms.sort_unstable();
            rooms
        };
        self.sources.iter().max_by_key(|(_, source)| rooms_after(source)).map(|(&key, _)| key)
    }
}
