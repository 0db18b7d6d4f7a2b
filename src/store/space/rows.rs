//! The room that the nodes leave for rows.

use std::collections::BTreeSet;

use mendfs_node::{NodeBytes, NodeId};

use super::Space;
use super::purpose::Purpose;
use super::rooms::Rooms;
use crate::row_room::RowRoom;

impl Space {
    /// The room that new rows would have if each of `nodes` held the journal, and a copy of it however long it is.
    pub(crate) fn rooms_as_holders(&self, nodes: &[NodeId]) -> Rooms {
        let (seen, roster) = (self.metadata.read(), self.members.roster());
        let copies = nodes.iter().map(|&node| (node, self.log_bytes(&roster))).collect();
        self.rooms_under(nodes, (seen.stats(), &roster), Purpose::Rows, &NodeBytes::default()).without(&copies)
    }

    /// The members on which so many bytes of the checkpoint would take preallocated room.
    pub(crate) fn promised_away(&self, bytes: u64) -> BTreeSet<NodeId> {
        let rooms = self.unpromised_rooms(Purpose::Rows);
        self.preallocated_besides(None)
            .iter()
            .filter(|&(node, kept)| kept > 0 && rooms.lacking(node, bytes) > 0)
            .map(|(node, _)| node)
            .collect()
    }

    /// What a journal on `holders` would leave. They are the nodes that the checkpoint cannot do without.
    pub fn row_room(&self, holders: &[NodeId]) -> RowRoom {
        let (seen, roster) = (self.metadata.read(), self.members.roster());
        let rooms = |purpose| self.rooms_under(holders, (seen.stats(), &roster), purpose, &NodeBytes::default());
        let preallocated = self.preallocated_besides(None);
        let (for_new_rows, for_changes) = (rooms(Purpose::Rows).without(&preallocated), rooms(Purpose::Reclaim));
        let room_on = |&node: &NodeId| match for_new_rows.of(node) {
            _ if for_changes.of(node) == Some(0) => RowRoom::Exhausted,
            Some(0) if preallocated.on(node) > 0 => RowRoom::Promised,
            Some(0) => RowRoom::Low,
            _ => RowRoom::Plenty,
        };
        holders.iter().map(room_on).max().unwrap_or_default()
    }
}
