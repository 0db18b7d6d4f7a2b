//! What the data path tells the background work.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::waits::Waits;

/// When files were last used.
#[derive(Default)]
pub struct Activity {
    served: Mutex<Option<Instant>>,
    changed: Mutex<Option<Instant>>,
    pub waits: Waits,
}

impl Activity {
    /// Takes note that data was read or written.
    pub fn note_served(&self) {
        *self.served.lock() = Some(Instant::now());
    }

    pub fn note_changed(&self) {
        *self.changed.lock() = Some(Instant::now());
    }

    pub fn served(&self) -> Option<Instant> {
        *self.served.lock()
    }

    pub fn changed(&self) -> Option<Instant> {
        *self.changed.lock()
    }
}

/// Reasons to check the nodes again.
pub struct RecheckSignal {
    /// Whether a node may lack metadata, or have some that is stale. The write intents say the same of chunks.
    is_inventory_due: AtomicBool,
    faults_found: AtomicU64,
}

impl RecheckSignal {
    pub(super) fn new() -> Self {
        Self { is_inventory_due: true.into(), faults_found: 0.into() }
    }

    pub fn want_inventory_if(&self, is_in_doubt: bool) {
        self.is_inventory_due.fetch_or(is_in_doubt, SeqCst);
    }

    pub fn is_inventory_due(&self) -> bool {
        self.is_inventory_due.load(SeqCst)
    }

    /// The caller is about to take inventory.
    pub fn take_inventory_due(&self) -> bool {
        self.is_inventory_due.swap(false, SeqCst)
    }

    pub(super) fn note_faults_if(&self, were_found: bool) {
        self.faults_found.fetch_add(were_found.into(), SeqCst);
    }

    /// How often chunks have been found bad, which tells repair to look again.
    pub fn faults_found(&self) -> u64 {
        self.faults_found.load(SeqCst)
    }
}
