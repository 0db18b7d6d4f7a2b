//! Keeps writers out of the room that `fallocate` has preallocated for others.

use std::collections::BTreeMap;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_meta::{IndexError, Transaction};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::Space;
use super::set_aside::preallocated_totals;

/// Other programs fill the nodes' disks too, so a reckoning goes stale.
const GOOD_FOR: Duration = Duration::from_millis(200);
/// Free space is handed out in whole stripes, and data in small pieces takes somewhat more of it. So other writers
/// stop short of preallocated space by this many chunks, and by this part of it.
const MARGIN_CHUNKS: u64 = 8;
const MARGIN_DIVISOR: u64 = 64;

/// Working out the spare bytes is too slow for each write, so writes draw on the last reckoning.
///
/// What is left of it is never more than what is really spare, unless others have filled the disks since.
pub(super) struct Headroom {
    estimate: Mutex<Option<Estimate>>,
    /// Keeps spare bytes from being promised twice.
    promising: Semaphore,
}

struct Estimate {
    at: Instant,
    /// The spare bytes of each policy that has written lately, had it them all. Empty if nothing is preallocated.
    spare_bytes: BTreeMap<String, u64>,
    /// The part of them that writes have not drawn.
    share_left: f64,
}

impl Estimate {
    fn new(spare_bytes: BTreeMap<String, u64>) -> Self {
        Self { at: Instant::now(), spare_bytes, share_left: 1.0 }
    }

    fn share(&self, policy: &str, bytes: u64) -> f64 {
        if bytes == 0 || self.spare_bytes.is_empty() {
            return 0.0;
        }
        bytes as f64 / self.spare_bytes.get(policy).copied().unwrap_or(0) as f64
    }

    fn draw(&mut self, policy: &str, bytes: u64) -> bool {
        let share = self.share(policy, bytes);
        let fits = share <= self.share_left;
        self.share_left -= if fits { share } else { 0.0 };
        fits
    }
}

impl Headroom {
    pub(super) fn new() -> Self {
        Self { estimate: Mutex::default(), promising: Semaphore::new(1) }
    }
}

impl Space {
    /// Draws on the spare bytes. If that fails, [`Self::estimate_spare`] says whether to try again.
    ///
    /// A draw holds only in its transaction: the next reckoning knows nothing of a writer that is still waiting.
    pub fn draw_spare(&self, txn: &Transaction, policy: &str, bytes: u64) -> Result<bool, IndexError> {
        let mut slot = self.headroom.estimate.lock();
        if slot.as_ref().is_none_or(|estimate| estimate.at.elapsed() > GOOD_FOR) {
            if !txn.preallocations().totals()?.is_empty() {
                return Ok(bytes == 0);
            }
            *slot = Some(Estimate::new(BTreeMap::new()));
        }
        Ok(slot.as_mut().is_some_and(|estimate| estimate.draw(policy, bytes)))
    }

    /// Works out the spare bytes anew, for `policy` and those of the last reckoning, and whether `bytes` fit.
    #[boxed]
    pub async fn estimate_spare(&self, policy: &str, bytes: u64) -> bool {
        let _promising = self.turn_to_promise().await;
        let earlier = self.headroom.estimate.lock().take().map(|estimate| estimate.spare_bytes).unwrap_or_default();
        let totals = preallocated_totals(&self.metadata.read(), &self.members.roster());
        let margin_bytes = |own: &u64| MARGIN_CHUNKS * self.tuning.chunk_bytes as u64 + own / MARGIN_DIVISOR;
        let spare = |policy: String| {
            let spare_bytes = self.spare_bytes(&policy).saturating_sub(totals.get(&policy).map_or(0, margin_bytes));
            (policy, spare_bytes)
        };
        let policies = earlier.into_keys().chain([policy.to_owned()]).filter(|_| !totals.is_empty());
        let estimate = Estimate::new(policies.map(spare).collect());
        self.headroom.estimate.lock().insert(estimate).share(policy, bytes) <= 1.0
    }

    /// To be held from finding spare bytes until they are preallocated.
    pub async fn turn_to_promise(&self) -> SemaphorePermit<'_> {
        self.headroom.promising.acquire().await.expect("it is never closed")
    }

    /// To be called, in the transaction, when a policy gets more preallocated room.
    pub fn forget_spare(&self) {
        *self.headroom.estimate.lock() = None;
    }
}
