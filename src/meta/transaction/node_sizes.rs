//! How much each member was last known to hold at most, which stands in for a look at it while it is away.

use std::collections::BTreeMap;

use mendfs_node::NodeId;

use super::Transaction;
use crate::error::IndexError;
use crate::records::NodeSizeKey;

impl Transaction<'_> {
    pub fn node_sizes(&self) -> Result<BTreeMap<NodeId, u64>, IndexError> {
        self.all(None).map(|row| row.map(|(NodeSizeKey { node }, bytes)| (NodeId(node), bytes))).collect()
    }

    pub fn set_node_size(&mut self, node: NodeId, bytes: u64) {
        self.put(&NodeSizeKey { node: node.0 }, &bytes);
    }
}
