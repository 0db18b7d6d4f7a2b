//! The view: the small record, kept on every node, that says who the members are and where the metadata is.
//!
//! Views are counted, and each lists its latest ancestors. So however long a node was away, its view is known either
//! for an earlier one of this history or for one of another.

mod first_format;
mod quorum;
mod stored;

use std::collections::BTreeSet;

use mendfs_base::format;
use mendfs_cipher::Lock;
use mendfs_codes::MAX_WIDTH;
use mendfs_meta::{JournalId, Manifest, PartRecord, Segment, Shards};
use mendfs_node::{Absence, Folder, Medium, NodeId, ObjectName, PoolId};
use mendfs_planner::config::NodeConfig;
use serde::{Deserialize, Serialize};

pub(super) use self::first_format::MOST_ANCESTORS as MOST_UNCOUNTED_ANCESTORS;
pub use self::quorum::Standing;
pub use self::stored::Offer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ViewId {
    /// Above that of every ancestor.
    pub number: u64,
    /// Tells apart the views of two histories.
    pub random: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub pool: PoolId,
    pub lineage: Lineage,
    pub members: Vec<Member>,
    /// While the voters change: who they were before.
    pub former_voters: Vec<BTreeSet<NodeId>>,
    pub tolerance: Tolerance,
    pub checkpoint: Manifest,
    pub journal: JournalPlace,
    /// Whether the pool was closed with everything in the checkpoint, so that the log is not needed.
    pub is_closed: bool,
    /// Set by a mount that ends without having changed a file: the view under which one last may have been.
    pub unchanged_since: Option<ViewId>,
    /// The master key of an encrypted pool.
    #[serde(deserialize_with = "format::unless_ended")]
    pub lock: Option<Lock>,
    /// The members of an encrypted pool that have not been online since it left format 2.
    #[serde(skip_serializing_if = "BTreeSet::is_empty", deserialize_with = "format::unless_ended")]
    pub unmigrated: BTreeSet<NodeId>,
    /// Whether it is of format 1 or 2, in which no key authenticates a view.
    #[serde(skip)]
    pub is_legacy: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub id: ViewId,
    /// Oldest first.
    pub ancestors: Vec<ViewId>,
    /// Ancestors with a lower number are no longer listed.
    pub horizon: u64,
    /// Every view in which an operator went on without a majority. Only there can a history fork.
    pub takeovers: Vec<ViewId>,
}

/// The losses that the metadata survives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tolerance {
    pub nodes: usize,
    pub racks: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalPlace {
    pub id: JournalId,
    pub holders: Vec<NodeId>,
    /// Where the frames end that it was begun with. They give a state that existed only when all are applied.
    pub opening_end: u64,
    /// An end that it is known to have reached.
    pub least_end: u64,
    /// Where the frames begin that the checkpoint does not hold.
    pub start: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    /// The number in its marker. A node that joins again as a new member keeps the one that it had.
    pub marker: NodeId,
    pub name: String,
    pub role: Role,
    pub rack: Option<String>,
    /// What its place was on when it was last seen.
    pub medium: Medium,
    /// The node whose name in the policies a former spare answers to.
    pub stands_for: Option<String>,
    /// Its absence has been accepted, and keeps no mount waiting.
    pub written_off: bool,
    /// It is leaving, or has left, only because it stayed away. It rejoins if it comes back.
    pub given_up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    Spare,
    /// Takes no new data, and retires when it holds none.
    Draining,
    Retired,
    /// Its chunks now belong on this other member.
    ReplacedBy(NodeId),
}

impl Member {
    pub fn new(id: NodeId, node: &NodeConfig, medium: Medium) -> Self {
        let role = if node.spare { Role::Spare } else { Role::Active };
        Self {
            id,
            marker: id,
            name: node.name.clone(),
            role,
            rack: node.rack.clone(),
            medium,
            stands_for: None,
            written_off: false,
            given_up: false,
        }
    }

    pub fn racks(members: &[&Self]) -> usize {
        members.iter().map(|member| member.failure_domain()).collect::<BTreeSet<_>>().len()
    }

    pub fn names(members: &[&Self]) -> Vec<String> {
        members.iter().map(|member| member.name.clone()).collect()
    }

    pub fn holds_data(&self) -> bool {
        matches!(self.role, Role::Active | Role::Draining)
    }

    pub fn has_left(&self) -> bool {
        matches!(self.role, Role::Retired | Role::ReplacedBy(_))
    }

    pub fn give_up(&mut self, role: Role) {
        (self.role, self.given_up) = (role, true);
    }

    /// Makes a member active again that is draining or retired. If it had left, nobody waits for it until it is online.
    pub fn rejoin(&mut self) {
        (self.written_off, self.role, self.given_up) = (self.written_off || self.has_left(), Role::Active, false);
    }

    /// Whether a mount must reckon with what this member may hold.
    pub fn votes(&self) -> bool {
        self.holds_data() && !self.written_off
    }

    /// A node with no rack is a rack of its own.
    pub fn failure_domain(&self) -> Result<&str, NodeId> {
        self.rack.as_deref().ok_or(self.id)
    }
}

impl Tolerance {
    pub fn allows(self, absent: &[&Member]) -> bool {
        absent.len() <= self.nodes || Member::racks(absent) <= self.racks
    }
}

impl JournalPlace {
    pub fn first_segment(&self) -> Segment {
        Segment { journal: self.id, start: self.start }
    }
}

impl Lineage {
    pub fn new(random: u64) -> Self {
        Self { id: ViewId { number: 0, random }, ancestors: Vec::new(), horizon: 0, takeovers: Vec::new() }
    }

    pub(super) fn lists(&self, id: ViewId) -> bool {
        self.id == id || self.ancestors.contains(&id)
    }

    /// Whether `other` is this view or an earlier one of its history.
    pub(super) fn includes(&self, other: &Self) -> bool {
        let next_takeover = self.takeovers.strip_prefix(&other.takeovers[..]).map(<[_]>::first);
        let is_same_line = next_takeover.is_some_and(|next| next.is_none_or(|next| other.id.number < next.number));
        self.lists(other.id) || (1..self.horizon).contains(&other.id.number) && is_same_line
    }

    pub(super) fn adopt(&mut self, id: ViewId) {
        if !self.lists(id) && id.number >= self.horizon {
            self.ancestors.push(id);
        }
    }

    /// Makes this its own child.
    pub(super) fn advance(&mut self, random: u64, most_ancestors: usize) {
        self.ancestors.push(self.id);
        let number = self.ancestors.iter().map(|id| id.number).max().unwrap_or(0).saturating_add(1);
        self.id = ViewId { number, random };
        // Views of format 1 have no number to be known by, so they stay.
        let uncounted = self.ancestors.iter().take_while(|id| id.number == 0).count();
        let forgotten =
            self.ancestors.drain(uncounted..self.ancestors.len().saturating_sub(most_ancestors).max(uncounted));
        self.horizon = forgotten.map(|id| id.number.saturating_add(1)).fold(self.horizon, u64::max);
    }
}

impl View {
    pub const MOST_BYTES: u64 = 16 << 20;

    /// The view of a pool whose metadata is all in `journal`.
    pub fn new(pool: PoolId, lineage: Lineage, members: Vec<Member>, journal: JournalPlace) -> Self {
        let (former_voters, tolerance, checkpoint) = Default::default();
        Self {
            pool,
            lineage,
            members,
            former_voters,
            tolerance,
            checkpoint,
            journal,
            is_closed: false,
            unchanged_since: None,
            lock: None,
            unmigrated: BTreeSet::new(),
            is_legacy: false,
        }
    }

    /// Where a node keeps its current view.
    pub fn name() -> ObjectName {
        ObjectName { folder: Folder::Meta, file: "view".into() }
    }

    /// Where a node keeps the view that is about to become current.
    pub fn proposal_name() -> ObjectName {
        ObjectName { folder: Folder::Meta, file: "proposal".into() }
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        // Members are numbered from 1 as they join, and every stripe asks for all of them.
        let in_its_place = self.members.get((id.0 as usize).wrapping_sub(1));
        in_its_place.into_iter().chain(&self.members).find(|member| member.id == id)
    }

    pub fn member_mut(&mut self, id: NodeId) -> &mut Member {
        self.members.iter_mut().find(|member| member.id == id).expect("members are never taken out of a view")
    }

    /// The member that a place with this marker is now.
    pub fn marked(&self, marker: NodeId) -> Option<&Member> {
        self.members.iter().rfind(|member| member.marker == marker)
    }

    /// The member that now holds what was placed on `node`.
    pub fn holder(&self, mut node: NodeId) -> NodeId {
        for _ in &self.members {
            let Some(Role::ReplacedBy(successor)) = self.member(node).map(|member| member.role) else { break };
            node = successor;
        }
        node
    }

    pub fn unused_id(&self) -> NodeId {
        NodeId(self.members.iter().map(|member| member.id.0).max().unwrap_or(0) + 1)
    }

    /// Each part of the checkpoint, with where it is.
    pub fn shards(&self) -> impl Iterator<Item = (&PartRecord, &Shards)> {
        self.checkpoint.iter().flatten().filter_map(|part| Some((part, part.shards.as_ref()?)))
    }

    /// Whether some of the log or of the checkpoint belongs on a member.
    pub fn has_metadata_on(&self, node: NodeId) -> bool {
        let mut nodes = self.shards().flat_map(|(_, shards)| &shards.nodes);
        self.journal.holders.contains(&node) || nodes.any(|&own| self.holder(own) == node)
    }

    /// Whether a node that has the view `found` can follow this one with nothing lost.
    pub(super) fn judge(&self, found: &Self) -> Result<(), Absence> {
        if self.lineage.includes(&found.lineage) {
            Ok(())
        } else if found.lineage.includes(&self.lineage) {
            Err(Absence::Ahead)
        } else if found.adds_nothing_to(self) {
            Ok(())
        } else {
            Err(Absence::Forked)
        }
    }

    /// Whether this is an earlier view of the history of `other`.
    pub(super) fn precedes(&self, other: &Self) -> bool {
        self.lineage.id != other.lineage.id && other.lineage.includes(&self.lineage)
    }

    /// Whether this is of another history, in which no file has changed since it parted from `other`.
    pub(super) fn adds_nothing_to(&self, other: &Self) -> bool {
        self.unchanged_since.is_some_and(|id| other.lineage.lists(id))
    }

    /// Whether every member that the view points to is in it, and its parts are in order and on the nodes.
    /// It may lack parts only while its journal holds everything.
    pub fn is_coherent(&self) -> bool {
        let successors = self.members.iter().filter_map(|member| match member.role {
            Role::ReplacedBy(successor) => Some(successor),
            _ => None,
        });
        let are_members = |nodes: &[NodeId]| nodes.iter().all(|&node| self.member(node).is_some());
        let is_placed = |part: &PartRecord| {
            let shards =
                part.shards.as_ref().filter(|shards| shards.nodes.len() <= MAX_WIDTH && are_members(&shards.nodes));
            part.deletions <= part.rows
                && shards.is_some_and(|shards| (1..=shards.nodes.len()).contains(&shards.needed.into()))
        };
        let is_sorted = |run: &Vec<PartRecord>| run.iter().flat_map(|part| [&part.first, &part.last]).is_sorted();
        let needs_parts = self.is_closed || self.journal.start > 0;
        (!needs_parts || self.shards().next().is_some())
            && are_members(&successors.collect::<Vec<_>>())
            && are_members(&self.journal.holders)
            && self.checkpoint.iter().flatten().all(is_placed)
            && (self.lock.is_some() || self.checkpoint.iter().all(is_sorted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REMEMBERED: usize = 3;

    fn after(lineage: &Lineage, views: u64, seed: u64) -> Lineage {
        let mut later = lineage.clone();
        (0..views).for_each(|view| later.advance(seed + view, REMEMBERED));
        later
    }

    fn taken_over(lineage: &Lineage, seed: u64) -> Lineage {
        let mut later = after(lineage, 1, seed);
        later.takeovers.push(later.id);
        later
    }

    #[test]
    fn an_ancestor_is_known_at_any_distance_and_a_fork_never_passes_for_one() {
        let start = after(&Lineage::new(0), 5, 100);
        for (near, far) in (1..10).flat_map(|near| (0..10).map(move |far| (near, far))) {
            let (majority, minority) = (after(&start, near, 200), after(&taken_over(&start, 300), far, 400));
            assert!(majority.includes(&start) && minority.includes(&start));
            assert!(!start.includes(&majority) && !start.includes(&minority));
            assert!(!majority.includes(&minority) && !minority.includes(&majority), "{near} and {far} views on");
        }
    }
}
