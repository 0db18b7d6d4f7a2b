//! How much each member was last known to hold at most, which stands in for a look at it while it is away.

use std::collections::BTreeMap;

use mendfs_node::NodeId;

use super::subjects::{NodeSizes, NodeSizesMut};
use crate::error::IndexError;
use crate::records::NodeSizeKey;

impl NodeSizes<'_> {
    pub fn all(self) -> Result<BTreeMap<NodeId, u64>, IndexError> {
        self.txn.all(None).map(|row| row.map(|(NodeSizeKey { node }, bytes)| (NodeId(node), bytes))).collect()
    }
}

impl NodeSizesMut<'_, '_> {
    pub fn set(&mut self, node: NodeId, bytes: u64) {
        self.txn.put(&NodeSizeKey { node: node.0 }, &bytes);
    }
}
