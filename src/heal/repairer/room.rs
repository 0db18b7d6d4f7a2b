//! Room for the chunks that a pass rebuilds on their own nodes.
//!
//! A damaged chunk keeps its room until its successor is stored, and a disk's free space is known only as of the last
//! look. So a node counts as full only if it still looks so once the repairs under way have ended.

use std::collections::BTreeSet;
use std::sync::Arc;

use mendfs_codes::Positions;
use mendfs_node::NodeId;
use mendfs_store::{CHECK_PATIENCE, ChunkReservation};
use mendfs_stripe::Stripe;
use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard};

use super::context::RepairContext;

pub(super) struct RepairRoom {
    context: Arc<RepairContext>,
    /// Shared by the repairs under way.
    under_way: RwLock<()>,
    full: Mutex<BTreeSet<NodeId>>,
}

/// Room for one stripe's repair, until it is dropped.
pub(super) struct Granted<'a> {
    /// The positions whose nodes have room for their chunks.
    pub roomy: Positions,
    _reservation: ChunkReservation,
    _under_way: RwLockReadGuard<'a, ()>,
}

impl RepairRoom {
    pub(super) fn new(context: Arc<RepairContext>) -> Self {
        Self { context, under_way: RwLock::default(), full: Mutex::default() }
    }

    pub(super) async fn take(&self, stripe: &Stripe, wanted: Positions) -> Granted<'_> {
        let refused = |roomy: Positions| (wanted - roomy).iter().map(|position| stripe.links[position].id());
        {
            let _under_way = self.under_way.read().await;
            let (roomy, _reservation) = self.context.space.reserve_repair(stripe, wanted);
            if refused(roomy).all(|node| self.full.lock().contains(&node)) {
                return Granted { roomy, _reservation, _under_way };
            }
        }
        let alone = self.under_way.write().await;
        // A chunk that was rebuilt under a new name leaves the old one behind until the next commit. If that commit fails,
        // the repair must still go by what the disks have free now.
        if self.context.cleaner.release_freed_space().await.is_err() {
            self.context.members.check_nodes(CHECK_PATIENCE, true).await;
        }
        let (roomy, _reservation) = self.context.space.reserve_repair(stripe, wanted);
        for node in refused(roomy).filter(|&node| self.full.lock().insert(node)) {
            tracing::warn!("node {:?} has no room for all its chunks", self.context.members.roster().member(node).name);
        }
        Granted { roomy, _reservation, _under_way: alone.downgrade() }
    }
}
