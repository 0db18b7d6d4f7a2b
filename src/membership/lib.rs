//! Who is in the pool, where each member is now, and which history is the true one.

mod choice;
mod election;
mod events;
mod histories;
mod inspection;
mod keys;
mod ownership;
mod publish;
mod roster;
mod side_reader;
mod trust;
mod view;
mod view_report;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_node::environment::Connect;
use mendfs_node::{Identity, Link, Medium, NodeId, Occupant};
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

pub use election::{found, identify};
pub use events::EventRecord;
pub use roster::{Roster, promised_by};
#[cfg(feature = "test-support")]
pub use view::Offer;
pub use view::{JournalPlace, Lineage, Member, Role, Standing, Tolerance, View, ViewId};
pub use watch::{NodeCheck, SURVEY_DEADLINE};

/// For this long after a served member is cut off, what cannot be done without it waits instead of failing.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(30);
const OUTAGE_PAUSE: Duration = Duration::from_millis(200);

pub struct Members {
    roster: RwLock<Arc<Roster>>,
    watch: tokio::sync::Mutex<watch::Watch>,
    /// What the latest health check of each member's place showed.
    last_checks: Mutex<BTreeMap<NodeId, NodeCheck>>,
    connect: Connect,
    /// Held while the view changes.
    publisher: tokio::sync::Mutex<publish::Publisher>,
    /// Whether the roster's view is known to be on enough nodes.
    is_established: AtomicBool,
    /// Whether each member is taken for writing as it comes online.
    is_owner: AtomicBool,
    is_writable: AtomicBool,
    admissions: AtomicU64,
    /// For the members that have appeared, the number of the oldest view that each came with; 0 for none.
    arrivals: Mutex<BTreeMap<NodeId, u64>>,
    trust: trust::Trust,
    events: events::EventQueue,
    was_left_open: bool,
}

impl Members {
    pub fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    /// Whether the process that last wrote to the pool had not closed it when this one opened it.
    pub fn was_left_open(&self) -> bool {
        self.was_left_open
    }

    /// Whether this process has begun to write to the nodes.
    pub fn is_writable(&self) -> bool {
        self.is_writable.load(SeqCst)
    }

    pub fn set_writable(&self, is_writable: bool) {
        self.is_writable.store(is_writable, SeqCst);
    }

    /// Refuses changes that could not be committed.
    pub fn check_writable(&self) -> Result<(), Error> {
        if !self.is_writable() {
            return Err(Error::ReadOnly);
        }
        let roster = self.roster();
        // Every change asks, and mostly nobody is away.
        if roster.is_unanimous() { Ok(()) } else { roster.view.check_quorum(&roster.present()) }
    }

    /// Whether changes could be committed now.
    pub fn can_write(&self) -> bool {
        self.check_writable().is_ok()
    }

    /// Whether `error` may be that of a passing outage of the network. If so, this takes a pause before the next try.
    ///
    /// The caller keeps when it `began` to wait, since a member that comes and goes would hold it for ever.
    #[boxed]
    pub async fn outwait(&self, error: &Error, began: &mut Option<Instant>) -> bool {
        let is_recent = |(_, link): (_, &Arc<Link>)| link.cut_off_at().is_some_and(|at| at.elapsed() < OUTAGE_PATIENCE);
        let may_pass =
            matches!(error, Error::TooFew(_) | Error::Minority(_) | Error::Incomplete(_) | Error::Unreadable(_))
                && self.roster().members().any(is_recent)
                && began.get_or_insert_with(Instant::now).elapsed() < OUTAGE_PATIENCE;
        if may_pass {
            Box::pin(tokio::time::sleep(OUTAGE_PAUSE)).await;
        }
        may_pass
    }

    /// How often a member has come online, which tells others to take inventory of its chunks.
    pub fn admissions(&self) -> u64 {
        self.admissions.load(SeqCst)
    }

    /// The members that have appeared since the last call, each with the number of the view that it came with.
    pub fn take_arrivals(&self) -> BTreeMap<NodeId, u64> {
        std::mem::take(&mut self.arrivals.lock())
    }

    pub fn last_check(&self, node: NodeId) -> Option<NodeCheck> {
        self.last_checks.lock().get(&node).cloned()
    }

    /// What a member is on, if it was at its place at the latest health check.
    fn medium_under(&self, member: &Member) -> Option<Medium> {
        let survey = self.last_check(member.id)?.survey;
        matches!(survey.occupant, Occupant::Marked(Identity { node, .. }) if node == member.marker)
            .then_some(survey.medium)
    }
}
