//! Keeping a pool whole and tidy: watching nodes, repair, scrub, compaction and re-encoding.
//!
//! Each job is one function that runs to its end. A command calls it, and so does a worker.

mod advice;
mod apply;
mod compact;
mod drain;
mod hot;
mod ledger;
mod losses;
mod lost_files;
mod mover;
mod progress;
mod rebalance;
mod rebuild;
mod reclaim;
mod recode;
mod rejoin;
mod repair;
mod scrub;
mod status;
mod stock;
mod workers;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use tokio::sync::{Mutex, Notify, watch};

pub(crate) use compact::Zeal;
pub(crate) use recode::choose_policy;

use crate::error::Error;
use crate::meta::StripeKey;
use crate::report::Health;
use crate::store::Store;
use crate::stripe::{Layout, StripeId, StripeRecord};

/// The most stripes that one hold of the store's lock looks at.
const STRIPES_A_STEP: usize = 256;

pub(crate) struct Healer {
    pub store: Arc<Store>,
    pub health: watch::Sender<Health>,
    jobs: progress::Jobs,
    /// Held while members are replaced and their stock is taken, so that repair sees losses together.
    keeping: Mutex<losses::Keeper>,
    repairing: Mutex<repair::History>,
    draining: Mutex<()>,
    /// Held while data changes its policy or its placement.
    recoding: Mutex<()>,
    /// Whether the stripes that the pool was opened with have been looked at.
    compacting: Mutex<bool>,
    reclaiming: Mutex<reclaim::Futility>,
    scrubbing: Mutex<()>,
    /// Commands that wait for the scheduled scrub to give way.
    scrubs_asked: AtomicUsize,
    /// The count of admissions when stock was last taken in full, or when the pool was opened.
    stocked_admissions: AtomicU64,
    /// By all passes of repair, since a worker may do what a command asked for.
    rebuilt_bytes: AtomicU64,
    repair_wanted: Notify,
}

impl Healer {
    pub(crate) fn new(store: Arc<Store>) -> Arc<Self> {
        let admissions = store.members.admissions.load(SeqCst);
        let healer = Arc::new(Self {
            store,
            health: watch::Sender::new(Health::Healthy),
            jobs: progress::Jobs::default(),
            keeping: Mutex::default(),
            repairing: Mutex::default(),
            draining: Mutex::default(),
            recoding: Mutex::default(),
            compacting: Mutex::default(),
            reclaiming: Mutex::default(),
            scrubbing: Mutex::default(),
            scrubs_asked: AtomicUsize::new(0),
            stocked_admissions: AtomicU64::new(admissions),
            rebuilt_bytes: AtomicU64::new(0),
            repair_wanted: Notify::new(),
        });
        healer.announce();
        healer
    }
}

/// A walk over the stripes, in the order of their keys, that holds the store's lock only briefly.
struct Walk {
    next: Option<StripeKey>,
}

impl Walk {
    fn all() -> Self {
        Self::starting_at(StripeId(0))
    }

    fn starting_at(stripe: StripeId) -> Self {
        Self { next: Some(StripeKey::of(stripe)) }
    }

    /// Those of the next few stripes that pass `test`; `None` at the end.
    fn step(
        &mut self,
        store: &Store,
        mut test: impl FnMut(StripeId, &StripeRecord, &Layout) -> bool,
    ) -> Result<Option<Vec<(StripeId, StripeRecord)>>, Error> {
        let Some(start) = self.next.take() else { return Ok(None) };
        let state = store.lock();
        let mut rows: Vec<_> = state.tables.all(Some(&start)).take(STRIPES_A_STEP + 1).collect::<Result<_, _>>()?;
        if rows.len() > STRIPES_A_STEP {
            self.next = rows.pop().map(|(key, _)| key);
        }
        let rows = rows.into_iter().map(|(key, record)| (key.stripe, record));
        Ok(Some(rows.filter(|(id, record)| test(*id, record, state.layout_of(record))).collect()))
    }
}
