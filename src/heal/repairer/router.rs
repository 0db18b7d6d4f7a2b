//! The way that a repair's bytes take: from helpers to newcomers if all of them are served, and else through the mount.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs_codes::{Positions, Repair};
use mendfs_stripe::{DelegationError, Hop, Stripe};
use parking_lot::Mutex;
use tokio::sync::SemaphorePermit;
use tokio::time::Instant;

use super::context::RepairContext;

/// Finding out that one node cannot reach another takes seconds, which not every stripe should pay.
const AVOIDED_FOR: Duration = Duration::from_secs(30);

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
    /// When each was last found cut.
    cuts: Mutex<BTreeMap<Hop, Instant>>,
}

impl RepairRouter {
    pub(super) fn new(context: Arc<RepairContext>) -> Self {
        Self { context, cuts: Mutex::default() }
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
        let is_cut = |hop: Hop| self.cuts.lock().get(&hop).is_some_and(|found| found.elapsed() < AVOIDED_FOR);
        match stripe.rebuild_on_newcomers(repair, next, lost, is_cut).await {
            Ok(uses) => {
                uses.into_iter().for_each(|(hop, bytes, busy)| self.context.rates.note(hop, bytes, busy));
                return Some(Delivery { stored: lost, is_relayed: false });
            }
            Err(DelegationError::BadHelper) => return None,
            Err(DelegationError::Failed(cuts)) => {
                // A newcomer may yet store a chunk that nobody has heard of.
                self.context.recheck.want_inventory_if(true);
                self.cuts.lock().extend(cuts.into_iter().map(|hop| (hop, Instant::now())));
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
