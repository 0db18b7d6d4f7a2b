//! The engine under files and healing: extents in stripes, space, and commits.
//!
//! One lock guards the [`State`]. Whatever changes under one hold of it is committed together, and
//! nothing waits for a node while it is held. Whoever needs several locks takes the checkpointer's turn first, then the
//! log, then the right to publish a view, and the state last.

mod ahead;
mod audit;
mod census;
mod checkpoint;
mod commit;
mod dealer;
mod epoch;
mod extents;
mod garbage;
mod holders;
mod lifecycle;
mod loading;
mod log;
mod orphans;
mod policies;
mod pressure;
mod read;
mod recovery;
mod room;
mod shards;
mod stripes;
mod unsealed;
mod usage;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::Instant;

use census::Census;
pub(crate) use dealer::{Dealer, Lot};
pub(crate) use epoch::Hindrance;
pub(crate) use extents::Extent;
pub use lifecycle::OpenOptions;
pub(crate) use room::{NodeBytes, Purpose};

use crate::config::{DEFAULT_POLICY, PoolFile};
use crate::environment::{Entropy, Tuning};
use crate::error::Error;
use crate::file::Timestamp;
use crate::membership::{Members, Roster};
use crate::meta::{Index, IndexFolder, InodeRecord, Tables};
use crate::stripe::{StripeId, TagCache};

/// With this many rows changed, further changes wait for a commit.
const MOST_FRESH_ROWS: usize = 60_000;
/// For this long after a read or a write, background work holds back.
const BUSY_FOR: Duration = Duration::from_millis(200);

pub(crate) struct Store {
    pub members: Arc<Members>,
    pub entropy: Arc<Entropy>,
    pub clock: fn() -> Timestamp,
    pub tuning: Tuning,
    pub runtime: Handle,
    pub commit_wanted: Notify,
    pub checkpoint_wanted: Notify,
    state: Mutex<State>,
    log: tokio::sync::Mutex<log::Log>,
    index: Index,
    folder: Arc<IndexFolder>,
    checkpointer: checkpoint::Checkpointer,
    gaps: shards::Gaps,
    pressure: Arc<pressure::Pressure>,
    epoch: epoch::Epoch,
    opened: lifecycle::Opened,
    planning: tokio::sync::Mutex<()>,
    sweeping: tokio::sync::Mutex<()>,
    tags: Arc<TagCache>,
    ahead: ahead::ReadAhead,
}

pub(crate) struct State {
    pub tables: Tables,
    pub census: Census,
    /// The total length of all extents.
    pub live_bytes: u64,
    /// Stripes that may be worth compacting.
    pub worn: BTreeSet<StripeId>,
    /// Whether any has changed since compaction last looked.
    pub has_new_wear: bool,
    /// Stripes with chunks being written that no record names yet.
    pub busy: BTreeSet<StripeId>,
    /// Stripes that extents point to, and of which the metadata knows nothing.
    pub lost: BTreeSet<StripeId>,
    /// Whether a node may lack chunks that no record calls bad.
    pub stock_due: bool,
    /// How often chunks have been found bad, which tells repair to look again.
    pub faults_found: u64,
    /// When a file was last read or written.
    pub served: Option<Instant>,
    /// When a file was last changed.
    pub changed: Option<Instant>,
    pub holds: orphans::Holds,
    unsealed: BTreeMap<StripeId, unsealed::Unsealed>,
    /// The open stripe of each policy.
    filling: BTreeMap<String, StripeId>,
    plans: BTreeMap<(String, Purpose), dealer::CurrentPlan>,
    booked: room::Bookings,
    garbage: garbage::Garbage,
    log: log::LogSummary,
    /// How many cuts have been made.
    cuts: u64,
    /// Whether the index has parts that no view lists.
    has_spilled: bool,
    pressure: Arc<pressure::Pressure>,
}

impl Store {
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn roster(&self) -> Arc<Roster> {
        self.members.roster()
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.members.writable.load(SeqCst)
    }

    /// Whether files are being read or written.
    pub(crate) fn is_busy(&self) -> bool {
        self.lock().served.is_some_and(|served| served.elapsed() < BUSY_FOR)
    }

    /// Refuses changes that could not be committed.
    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        if !self.is_writable() {
            return Err(Error::ReadOnly);
        }
        let roster = self.roster();
        roster.view.check_quorum(&roster.present())
    }
}

/// The policy of a file's new data. One that has left the pool file gives way to the default.
pub(crate) fn policy_of<'a>(record: &'a InodeRecord, config: &PoolFile) -> &'a str {
    known_policy(record.policy.as_ref().map_or(DEFAULT_POLICY, |choice| &choice.name), config)
}

pub(crate) fn known_policy<'a>(name: &'a str, config: &PoolFile) -> &'a str {
    if config.policies.contains_key(name) { name } else { DEFAULT_POLICY }
}
