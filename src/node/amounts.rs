//! A number of bytes for each node.

use std::collections::BTreeMap;

use super::backend::NodeId;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeBytes(BTreeMap<NodeId, u64>);

impl NodeBytes {
    pub fn on(&self, node: NodeId) -> u64 {
        self.0.get(&node).copied().unwrap_or(0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.0.iter().map(|(&node, &bytes)| (node, bytes))
    }

    pub fn add(&mut self, node: NodeId, bytes: u64) {
        *self.0.entry(node).or_default() += bytes;
    }

    pub fn subtract(&mut self, node: NodeId, bytes: u64) {
        self.0.insert(node, self.on(node).saturating_sub(bytes));
    }
}

impl FromIterator<(NodeId, u64)> for NodeBytes {
    fn from_iter<I: IntoIterator<Item = (NodeId, u64)>>(amounts: I) -> Self {
        let mut totals = Self::default();
        amounts.into_iter().for_each(|(node, bytes)| totals.add(node, bytes));
        totals
    }
}
