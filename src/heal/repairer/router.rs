//! The way that a repair's bytes take: from helpers to newcomers if all of them are served, and else through the mount.

use std::sync::Arc;

use mendfs_codes::{Positions, Repair};
use mendfs_store::Folders;
use mendfs_stripe::{DelegationError, Stripe};
use tokio::sync::SemaphorePermit;

use super::context::RepairContext;

pub(super) struct Delivery {
    pub stored: Positions,
    /// Whether a served newcomer got its chunk from the mount.
    pub is_relayed: bool,
}

impl Delivery {
    pub(super) fn through_mount(stripe: &Stripe, stored: Positions) -> Self {
        Self { stored, is_relayed: stored.iter().any(|position| stripe.is_served(position)) }
    }
}

pub(super) struct RepairRouter {
    context: Arc<RepairContext>,
}

impl RepairRouter {
    pub(super) fn new(context: Arc<RepairContext>) -> Self {
        Self { context }
    }

    /// Waits until a stripe's bytes may pass through the mount.
    pub(super) async fn memory_for(&self, stripe: &Stripe) -> SemaphorePermit<'_> {
        self.context.memory.take(stripe.record.data_bytes as usize).await
    }

    /// Stores the chunks at `lost` of `next`, from those of `stripe`. `None` if some helper could not do its part.
    pub(super) async fn deliver(
        &self,
        stripe: &Stripe,
        repair: &Arc<Repair>,
        next: &Stripe,
        lost: Positions,
    ) -> Option<Delivery> {
        match stripe.rebuild_on_newcomers(repair, next, lost, &self.context.mover.dispatcher).await {
            Ok(uses) => {
                uses.into_iter().for_each(|(hop, bytes, busy)| self.context.rates.note(hop, bytes, busy));
                return Some(Delivery { stored: lost, is_relayed: false });
            }
            Err(DelegationError::BadHelper) => return None,
            // A newcomer may yet store a chunk that nobody has heard of.
            Err(DelegationError::Failed) => {
                lost.iter().for_each(|at| self.context.intents.doubt(next.links[at].id(), Folders::of(next.id)))
            }
            Err(DelegationError::Unfit) => {}
        }
        if (lost & stripe.online()).is_empty() {
            return None;
        }
        let _memory = self.memory_for(stripe).await;
        let heard = stripe.hear_helpers(repair).await?;
        Some(Delivery::through_mount(stripe, next.store_rebuilt(repair.clone(), heard, lost).await.stored))
    }
}
