//! Keeps two jobs from giving chunks of one stripe new names at once. The later record would name deleted chunks.

use std::collections::BTreeSet;

use mendfs_stripe::StripeId;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct StripeLocks {
    held: Mutex<BTreeSet<StripeId>>,
    released: Notify,
}

pub struct StripeLock<'a>(&'a StripeLocks, StripeId);

impl StripeLocks {
    /// The stripe's record must be read after this.
    pub async fn lock(&self, stripe: StripeId) -> StripeLock<'_> {
        loop {
            let released = self.released.notified();
            if self.held.lock().insert(stripe) {
                return StripeLock(self, stripe);
            }
            released.await;
        }
    }
}

impl Drop for StripeLock<'_> {
    fn drop(&mut self) {
        self.0.held.lock().remove(&self.1);
        self.0.released.notify_waiters();
    }
}
