//! A number of bytes for each node.

use super::backend::NodeId;

/// In the order of the nodes. Several are made for each stripe, mostly in that order, which a vector does quickest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeBytes(Vec<(NodeId, u64)>);

impl NodeBytes {
    fn find(&self, node: NodeId) -> Result<usize, usize> {
        match self.0.last() {
            Some(&(last, _)) if last < node => Err(self.0.len()),
            _ => self.0.binary_search_by_key(&node, |&(own, _)| own),
        }
    }

    fn entry(&mut self, node: NodeId) -> &mut u64 {
        let place = self.find(node).unwrap_or_else(|place| {
            self.0.insert(place, (node, 0));
            place
        });
        &mut self.0[place].1
    }

    pub fn on(&self, node: NodeId) -> u64 {
        self.find(node).map_or(0, |place| self.0[place].1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.0.iter().copied()
    }

    pub fn set(&mut self, node: NodeId, bytes: u64) {
        *self.entry(node) = bytes;
    }

    pub fn add(&mut self, node: NodeId, bytes: u64) {
        *self.entry(node) += bytes;
    }

    pub fn subtract(&mut self, node: NodeId, bytes: u64) {
        let own = self.entry(node);
        *own = own.saturating_sub(bytes);
    }
}

impl FromIterator<(NodeId, u64)> for NodeBytes {
    fn from_iter<I: IntoIterator<Item = (NodeId, u64)>>(amounts: I) -> Self {
        let mut totals = Self::default();
        amounts.into_iter().for_each(|(node, bytes)| totals.add(node, bytes));
        totals
    }
}
