//! How much each member was last known to hold at most, so that one which is away adds no room.

use std::collections::BTreeMap;

use mendfs_meta::IndexError;
use mendfs_node::{NodeBytes, NodeId};
use parking_lot::Mutex;

use super::Space;
use super::purpose::Purpose;

/// A size is stored again when it has changed by one part in this many.
const DRIFT_DIVISOR: u64 = 16;

/// What each member held, and had room for beyond that.
pub(super) struct Sizes(Mutex<BTreeMap<NodeId, u64>>);

impl Sizes {
    pub(super) fn new(stored: BTreeMap<NodeId, u64>) -> Self {
        Self(stored.into())
    }

    pub(super) fn of(&self, node: NodeId) -> Option<u64> {
        self.0.lock().get(&node).copied()
    }
}

impl Space {
    /// Takes note of the sizes of the members that are online.
    pub(crate) fn note_sizes(&self) {
        let (seen, roster) = (self.metadata.read(), self.members.roster());
        let rooms = self.rooms(seen.stats(), &roster, Purpose::Write, &NodeBytes::default());
        let taken = [self.used(seen.stats(), &roster), roster.owed(seen.stats()), self.reserved(&roster)];
        let size = |node| {
            let with_room = taken.iter().map(|bytes| bytes.on(node)).fold(rooms.of(node)?, u64::saturating_add);
            Some((node, with_room.saturating_sub(rooms.lacking(node, 0))))
        };
        let sizes: Vec<_> = roster.present().into_iter().filter_map(size).collect();
        self.sizes.0.lock().extend(sizes);
    }

    /// Stores those that have changed. Unless a commit `is_due` anyway, only one that has grown is worth one.
    pub(crate) fn store_sizes(&self, is_due: bool) -> Result<(), IndexError> {
        let (stored, mut news) = (self.metadata.read().node_sizes().all()?, self.sizes.0.lock().clone());
        news.retain(|node, &mut size| match stored.get(node) {
            Some(&known) => size.abs_diff(known) > known / DRIFT_DIVISOR && (is_due || size > known),
            None => is_due,
        });
        news.into_iter().for_each(|(node, size)| self.metadata.edit(|change| change.node_sizes_mut().set(node, size)));
        Ok(())
    }
}
