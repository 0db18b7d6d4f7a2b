//! How much each member was last known to hold at most, which stands in for a look at it while it is away.

use std::collections::BTreeMap;

use super::Transaction;
use crate::meta::error::IndexError;
use crate::meta::records::NodeSizeKey;
use crate::node::NodeId;

impl Transaction<'_> {
    pub(crate) fn node_sizes(&self) -> Result<BTreeMap<NodeId, u64>, IndexError> {
        self.all(None).map(|row| row.map(|(NodeSizeKey { node }, bytes)| (NodeId(node), bytes))).collect()
    }

    pub(crate) fn set_node_size(&mut self, node: NodeId, bytes: u64) {
        self.put(&NodeSizeKey { node: node.0 }, &bytes);
    }
}
