//! Which sets of members may write, and which may begin to.
//!
//! Writing takes half of the voters, and beginning takes more than half. So whoever begins meets a node that has seen
//! the last writer's view. Both also need all but the tolerated losses, so that they meet a holder of the metadata.

use std::collections::BTreeSet;

use mendfs_error::Error;
use mendfs_node::NodeId;

use super::{Member, View};

/// How sure a mount can be that it has seen the newest commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    Current,
    /// These members are absent. That is within tolerance, but they could have gone on by themselves.
    NoMajority(Vec<String>),
    /// These members are absent, and may hold the only copies of the newest commit.
    TooFew(Vec<String>),
}

impl View {
    pub fn voters(&self) -> BTreeSet<NodeId> {
        self.members.iter().filter(|member| member.votes()).map(|member| member.id).collect()
    }

    fn absent(&self, present: &BTreeSet<NodeId>) -> Vec<&Member> {
        self.members.iter().filter(|member| member.votes() && !present.contains(&member.id)).collect()
    }

    /// Whether no mount could begin without one of `present`, under these voters or under those just before.
    fn has_half(&self, present: &BTreeSet<NodeId>) -> bool {
        let has_half = |voters: &BTreeSet<NodeId>| 2 * voters.intersection(present).count() >= voters.len().max(1);
        has_half(&self.voters()) && self.former_voters.iter().all(has_half)
    }

    /// Whether a mount that has begun may acknowledge writes with these members.
    pub fn check_quorum(&self, present: &BTreeSet<NodeId>) -> Result<(), Error> {
        let absent = self.absent(present);
        if !self.tolerance.allows(&absent) {
            Err(Error::TooFew(Member::names(&absent)))
        } else if self.has_half(present) {
            Ok(())
        } else {
            Err(Error::Minority(Member::names(&absent)))
        }
    }

    /// Whether a mount may begin with these members.
    pub fn standing(&self, witnesses: &BTreeSet<NodeId>) -> Standing {
        let absent = self.absent(witnesses);
        if !self.tolerance.allows(&absent) {
            Standing::TooFew(Member::names(&absent))
        } else if 2 * absent.len() < self.voters().len() && self.has_half(witnesses) {
            Standing::Current
        } else {
            Standing::NoMajority(Member::names(&absent))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{JournalPlace, Lineage, Role, Tolerance};
    use mendfs_meta::JournalId;
    use mendfs_node::{Medium, PoolId};

    fn view(voters: u32, racks: u32, tolerance: Tolerance) -> View {
        let member = |id| Member {
            id: NodeId(id),
            marker: NodeId(id),
            name: format!("n{id}"),
            role: Role::Active,
            rack: Some((id % racks).to_string()),
            medium: Medium { id: 1, is_mount_point: false, mount_depth: None },
            stands_for: None,
            written_off: false,
            given_up: false,
        };
        let journal = JournalPlace { id: JournalId(1), holders: Vec::new(), opening_end: 0, least_end: 0, start: 0 };
        View { tolerance, ..View::new(PoolId(1), Lineage::new(1), (0..voters).map(member).collect(), journal) }
    }

    fn subsets(nodes: u32) -> impl Iterator<Item = BTreeSet<NodeId>> {
        (0..1u32 << nodes).map(move |mask| (0..nodes).filter(|node| mask >> node & 1 == 1).map(NodeId).collect())
    }

    #[test]
    fn every_set_that_writes_meets_every_set_that_mounts_under_the_view_or_the_one_before() {
        for (before, after) in (1..=6).flat_map(|before| (1..=6).map(move |after| (before, after))) {
            for tolerance in [Tolerance { nodes: 5, racks: 0 }, Tolerance { nodes: 1, racks: 1 }] {
                let old = view(before, 2, tolerance);
                let new = View { former_voters: vec![old.voters()], ..view(after, 2, tolerance) };
                let mounts =
                    |set: &BTreeSet<NodeId>| [&old, &new].iter().any(|view| view.standing(set) == Standing::Current);
                let mounting: Vec<_> = subsets(6).filter(mounts).collect();
                let writing: Vec<_> = subsets(6).filter(|set| new.check_quorum(set).is_ok()).collect();
                assert!(!mounting.is_empty() && !writing.is_empty());
                assert!(writing.iter().all(|writer| mounting.iter().all(|mount| !writer.is_disjoint(mount))));
            }
        }
    }
}
