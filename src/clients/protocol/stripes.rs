//! What a client is told of where data lies.

use std::ops::Range;
use std::sync::Arc;

use mendfs_base::file::Inode;
use mendfs_codes::CodeSpec;
use mendfs_meta::{Extent, Life};
use mendfs_node::{Contact, Identity, NodeId};
use mendfs_stripe::{Layout, LayoutRecord, Packing, Stripe, StripeId, StripeRecord};
use serde::{Deserialize, Serialize};

/// A run of a file's bytes, and where it starts in its stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub start: u64,
    pub len: u32,
    pub offset: u32,
}

impl Piece {
    pub fn end(self) -> u64 {
        self.start + u64::from(self.len)
    }

    pub fn extent(self, inode: Inode, stripe: StripeId) -> Extent {
        Extent { inode, start: self.start, len: self.len, stripe, offset: self.offset, life: Life::default() }
    }
}

/// The extents in a range of a file. Data that has moved since can be read where it was, or not at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExtentMap {
    /// It ends at `u64::MAX` if it reaches the end of the file.
    pub range: Range<u64>,
    pub size: u64,
    pub extents: Vec<(StripeId, Piece)>,
    /// In order. One that is not sealed yet is left out, and only the owner can read it.
    pub stripes: Vec<PlacedStripe>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlacedStripe {
    pub id: StripeId,
    pub record: StripeRecord,
    policy: String,
    code: CodeSpec,
    nodes: Vec<NodeId>,
    packing: Packing,
    /// The member that has each chunk now.
    pub holders: Vec<NodeId>,
}

impl PlacedStripe {
    pub fn of(stripe: &Stripe) -> Self {
        let LayoutRecord { policy, code, nodes, packing } = stripe.layout.record();
        let holders = stripe.links.iter().map(|link| link.id()).collect();
        Self { id: stripe.id, record: stripe.record.clone(), policy, code, nodes, packing, holders }
    }

    /// `None` if it is not one that the record could have.
    pub fn layout(&self) -> Option<Arc<Layout>> {
        let Self { policy, code, nodes, packing, .. } = self.clone();
        Layout::new(LayoutRecord { policy, code, nodes, packing }).ok().filter(|layout| self.has(layout))
    }

    pub fn has(&self, layout: &Layout) -> bool {
        layout.id == self.record.layout
            && layout.holds(&self.record)
            && [self.holders.len(), self.record.generations.len()] == [layout.nodes.len(); 2]
    }
}

/// A member, as the owner finds it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeState {
    pub id: NodeId,
    pub name: String,
    pub identity: Identity,
    /// `None` unless it is served.
    pub contact: Option<Contact>,
    pub is_online: bool,
    pub is_readable: bool,
}
