//! The repair throttle, for each node. Where repair delays readers, it keeps the node's queue short, and leaves the
//! node to them for a part of the time.
//!
//! Repair keeps most of its rate: a stripe that is not whole is a greater harm than a read that waits.

use std::time::Duration;

use mendfs_jobs::scheduler::Scheduler;
use mendfs_node::NodeId;
use mendfs_store::Waits;
use tokio::time::Instant;

/// The stripes that may use a node at once while its readers are delayed. Fewer would leave the node idle in between.
const STEPS_BESIDE_READERS: usize = 3;
/// All such nodes rest at the same time, since a stripe needs several.
const WORK_MILLIS: u128 = 300;
const REST_MILLIS: u128 = 100;
/// How soon to ask again for a stripe that was not admitted.
pub(super) const RETRY_AFTER: Duration = Duration::from_millis(10);

pub(super) struct RepairThrottle<'a> {
    scheduler: &'a Scheduler,
    waits: &'a Waits,
    began: Instant,
}

impl<'a> RepairThrottle<'a> {
    pub(super) fn new(scheduler: &'a Scheduler, waits: &'a Waits) -> Self {
        Self { scheduler, waits, began: Instant::now() }
    }

    /// Whether a stripe on these nodes may be repaired now.
    pub(super) fn admits(&self, nodes: &[NodeId]) -> bool {
        let is_resting = self.began.elapsed().as_millis() % (WORK_MILLIS + REST_MILLIS) >= WORK_MILLIS;
        let most_steps = if is_resting { 0 } else { STEPS_BESIDE_READERS };
        let is_taken = |&node: &NodeId| self.waits.are_owed_at(node) && self.waits.steps_at(node) >= most_steps;
        !self.scheduler.is_busy() || !nodes.iter().any(is_taken)
    }
}
