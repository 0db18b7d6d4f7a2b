//! The room that the holders of the journal leave for rows.

use super::Space;
use super::purpose::Purpose;
use super::rooms::Rooms;
use crate::node::{NodeBytes, NodeId};
use crate::store::row_room::RowRoom;

impl Space {
    /// The room that new rows would have if each of `nodes` held the journal, and a copy of it however long it is.
    pub(in crate::store) fn rooms_as_holders(&self, nodes: &[NodeId]) -> Rooms {
        let (seen, roster) = (self.books.read(), self.members.roster());
        let copies = nodes.iter().map(|&node| (node, self.log_bytes(&roster))).collect();
        self.rooms_under(nodes, (seen.census(), &roster), Purpose::Rows, &NodeBytes::default()).without(&copies)
    }

    /// What a journal on `holders` would leave. They are the nodes that the checkpoint cannot do without.
    pub(in crate::store) fn row_room(&self, holders: &[NodeId]) -> RowRoom {
        let (seen, roster) = (self.books.read(), self.members.roster());
        let rooms = |purpose| self.rooms_under(holders, (seen.census(), &roster), purpose, &NodeBytes::default());
        let (for_new_rows, for_changes) = (rooms(Purpose::Rows), rooms(Purpose::Reclaim));
        let for_new_rows = for_new_rows.without(&self.preallocated_besides(None));
        if holders.iter().any(|&node| for_changes.of(node) == Some(0)) {
            RowRoom::Exhausted
        } else if holders.iter().any(|&node| for_new_rows.of(node) == Some(0)) {
            RowRoom::Low
        } else {
            RowRoom::Plenty
        }
    }
}
