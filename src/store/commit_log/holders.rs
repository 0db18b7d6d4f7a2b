//! Which nodes hold the log, and whether they still should.

use std::collections::BTreeSet;

use mendfs_error::Error;
use mendfs_membership::{Member, Roster, Tolerance};
use mendfs_node::NodeId;

use super::CommitLog;
use crate::row_room::RowRoom;
use crate::space::Purpose;

impl CommitLog {
    /// Whether the journal is in fewer or worse places than it could be.
    pub fn must_move(&self) -> bool {
        let (roster, tolerance) = (self.members.roster(), self.metadata.tolerance());
        let holders: Vec<&Member> = roster.view.journal.holders.iter().map(|&node| roster.member(node)).collect();
        let Ok(candidates) = roster.metadata_candidates(tolerance) else { return true };
        tolerance != roster.view.tolerance
            || holders.iter().any(|holder| candidates.iter().all(|candidate| candidate.id != holder.id))
            || holders.len() < candidates.len().min(tolerance.nodes + 1)
            || Member::racks(&holders) < Member::racks(&candidates).min(tolerance.racks + 1)
            || self.could_be_quicker(&roster, tolerance, &candidates)
    }

    fn could_be_quicker(&self, roster: &Roster, tolerance: Tolerance, candidates: &[&Member]) -> bool {
        let holders = &roster.view.journal.holders;
        let slow = |nodes: &[NodeId]| nodes.iter().filter(|&&node| roster.is_slow(node)).count();
        slow(holders) > 0
            && candidates.iter().any(|member| !roster.is_slow(member.id) && !holders.contains(&member.id))
            && self.choose_holders(tolerance, &BTreeSet::new()).is_ok_and(|better| slow(&better) < slow(holders))
    }

    /// Whether the journal is whole on as many nodes as it should be.
    pub fn is_safe(&self) -> bool {
        self.summary.lock().is_sound && self.has_its_holders()
    }

    pub fn has_its_holders(&self) -> bool {
        let roster = self.members.roster();
        let holders = &roster.view.journal.holders;
        holders.len() > roster.view.tolerance.nodes && holders.iter().all(|&node| roster.link(node).is_online())
    }

    /// Nodes with room, over enough racks: quick ones, then those that the policies use, then the cheapest. Buckets
    /// come last, since they cannot append.
    pub(super) fn choose_holders(&self, tolerance: Tolerance, full: &BTreeSet<NodeId>) -> Result<Vec<NodeId>, Error> {
        let roster = self.members.roster();
        let (rooms, for_rows) = (self.space.rooms_now(Purpose::Reclaim), self.space.unpromised_rooms(Purpose::Rows));
        let mut candidates = roster.metadata_candidates(tolerance)?;
        let least = candidates.len().min(tolerance.nodes + 1).max(1);
        candidates.retain(|member| !full.contains(&member.id));
        if candidates.len() < least {
            return Err(Error::NoSpace);
        }
        let mut chosen: Vec<&Member> = Vec::new();
        loop {
            let mates = |member: &Member| {
                chosen.iter().filter(|other| other.failure_domain() == member.failure_domain()).count()
            };
            let needs_rack =
                Member::racks(&chosen) <= tolerance.racks && candidates.iter().any(|member| mates(member) == 0);
            let rank = |member: &Member| {
                let config = roster.node_config(member.id);
                let is_bucket = config.is_some_and(|config| config.is_bucket());
                let flaws = [
                    needs_rack && mates(member) > 0,
                    rooms.of(member.id) == Some(0),
                    for_rows.of(member.id) == Some(0),
                    roster.is_slow(member.id),
                    !roster.is_named_by_a_policy(member),
                    is_bucket,
                ];
                // Costs are positive, so their bits sort as they do.
                (flaws, config.map(|config| config.storage_cost().to_bits()), mates(member))
            };
            let best = (0..candidates.len()).min_by_key(|&at| rank(candidates[at]));
            match best.filter(|_| chosen.len() < least || needs_rack) {
                Some(best) => chosen.push(candidates.remove(best)),
                None => return Ok(chosen.iter().map(|member| member.id).collect()),
            }
        }
    }

    /// The room that the holders leave for rows, and whether the journal could move to nodes that leave more.
    pub fn row_room(&self) -> (RowRoom, bool) {
        let room = self.space.row_room(&self.members.roster().view.journal.holders);
        let better = || self.choose_holders(self.metadata.tolerance(), &BTreeSet::new());
        (room, room > RowRoom::Plenty && better().is_ok_and(|better| self.space.row_room(&better) < room))
    }
}
