//! Who is in the pool, where each member is now, and which history is the true one.

mod election;
mod first_format;
mod possession;
mod publish;
mod quorum;
mod roster;
mod view;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock};

pub(crate) use election::found;
pub(crate) use quorum::Standing;
pub(crate) use roster::{Roster, promised_by};
pub(crate) use view::{JournalPlace, Lineage, Member, Role, Tolerance, View, ViewId};
pub(crate) use watch::{SURVEY_DEADLINE, Sighting};

use crate::environment::Connect;
use crate::node::{Identity, Medium, NodeId, Occupant};

pub(crate) struct Members {
    roster: RwLock<Arc<Roster>>,
    watch: tokio::sync::Mutex<watch::Watch>,
    /// What the latest look at each member's place showed.
    sightings: Mutex<BTreeMap<NodeId, Sighting>>,
    connect: Connect,
    most_ancestors: usize,
    /// Held while the view changes.
    publishing: tokio::sync::Mutex<()>,
    /// Whether the roster's view is known to be on enough nodes.
    is_established: AtomicBool,
    /// Whether each member is taken for writing as it comes online.
    is_owner: AtomicBool,
    /// Whether this process may write to the nodes.
    pub writable: AtomicBool,
    /// How often a member has come online, which tells others to take stock of its chunks.
    pub admissions: AtomicU64,
}

impl Members {
    pub(crate) fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    pub(crate) fn sighting(&self, node: NodeId) -> Option<Sighting> {
        self.sightings.lock().get(&node).cloned()
    }

    /// What a member is on, if it was at its place at the latest look.
    fn medium_under(&self, member: &Member) -> Option<Medium> {
        let survey = self.sighting(member.id)?.survey;
        matches!(survey.occupant, Occupant::Marked(Identity { node, .. }) if node == member.marker)
            .then_some(survey.medium)
    }
}
