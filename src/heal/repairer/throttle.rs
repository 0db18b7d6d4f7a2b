//! The repair throttle, for each node. Where repair delays readers, it keeps the node's queue short.
//!
//! It never stops repair: a stripe that is not whole is a greater harm than a read that waits.

use mendfs_jobs::scheduler::Scheduler;
use mendfs_node::NodeId;
use mendfs_store::Waits;

/// The stripes that may use a node at once while its readers are delayed. Fewer would leave the node idle in between.
const STEPS_BESIDE_READERS: usize = 3;

pub(super) struct RepairThrottle<'a> {
    pub scheduler: &'a Scheduler,
    pub waits: &'a Waits,
}

impl RepairThrottle<'_> {
    /// Whether a stripe on these nodes may be repaired now.
    pub(super) fn admits(&self, nodes: &[NodeId]) -> bool {
        let is_crowded =
            |&node: &NodeId| self.waits.are_owed_at(node) && self.waits.steps_at(node) >= STEPS_BESIDE_READERS;
        !self.scheduler.is_busy() || !nodes.iter().any(is_crowded)
    }
}
