//! Which nodes hold the log, and whether they still should.

use std::collections::BTreeSet;

use super::{NodeBytes, Purpose, Store};
use crate::config::Place;
use crate::error::Error;
use crate::membership::{Member, Role, Roster, Tolerance};
use crate::node::NodeId;

impl Store {
    /// What the metadata must survive: as much as the safest policy, and the safest stored stripe.
    pub(crate) fn tolerance(&self) -> Tolerance {
        let roster = self.roster();
        let stored = self.lock().census.populations().map(|population| population.layout.tolerates).max();
        let voters = roster.view.members.iter().filter(|member| member.holds_data()).count();
        let nodes = roster.promised.nodes.max(stored.unwrap_or(0)).min(voters.saturating_sub(1));
        Tolerance { nodes, racks: roster.promised.racks }
    }

    /// Whether the journal is in fewer or worse places than it could be.
    pub(crate) fn journal_must_move(&self) -> bool {
        let (roster, tolerance) = (self.roster(), self.tolerance());
        let holders: Vec<&Member> = roster.view.journal.holders.iter().map(|&node| roster.member(node)).collect();
        let Ok(candidates) = candidates(&roster, tolerance) else { return true };
        tolerance != roster.view.tolerance
            || holders.iter().any(|holder| candidates.iter().all(|candidate| candidate.id != holder.id))
            || holders.len() < candidates.len().min(tolerance.nodes + 1)
            || racks(&holders) < racks(&candidates).min(tolerance.racks + 1)
    }

    /// Whether the journal is whole on as many nodes as it should be.
    pub(crate) fn journal_is_safe(&self) -> bool {
        let roster = self.roster();
        let holders = &roster.view.journal.holders;
        self.lock().log.is_sound
            && holders.len() > roster.view.tolerance.nodes
            && holders.iter().all(|&node| roster.link(node).is_online())
    }

    /// The cheapest nodes that the policies use, with room, over enough racks. Buckets come last: they cannot append.
    pub(super) fn choose_holders(&self, tolerance: Tolerance, full: &BTreeSet<NodeId>) -> Result<Vec<NodeId>, Error> {
        let roster = self.roster();
        let rooms = self.rooms(&self.lock(), &roster, Purpose::Reclaim, &NodeBytes::default());
        let mut candidates = candidates(&roster, tolerance)?;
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
            let needs_rack = racks(&chosen) <= tolerance.racks && candidates.iter().any(|member| mates(member) == 0);
            let rank = |member: &Member| {
                let config = roster.node_config(member.id);
                let is_bucket = config.is_some_and(|config| matches!(config.place, Place::Bucket { .. }));
                let flaws = [
                    needs_rack && mates(member) > 0,
                    rooms.of(member.id) == Some(0),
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

    /// Notes whether a holder is out of room. Returns whether the journal could move to nodes that are not.
    pub(crate) fn check_journal_room(&self) -> bool {
        let roster = self.roster();
        let rooms = self.rooms(&self.lock(), &roster, Purpose::Reclaim, &NodeBytes::default());
        let any_full = |nodes: &[NodeId]| nodes.iter().any(|&node| rooms.of(node) == Some(0));
        let is_cramped = any_full(&roster.view.journal.holders);
        let is_stuck = self.checkpointer.is_failing() && self.log_fullness() > 1;
        self.pressure.set(self.log_limit(&roster), is_cramped || is_stuck);
        is_cramped && self.choose_holders(self.tolerance(), &BTreeSet::new()).is_ok_and(|better| !any_full(&better))
    }
}

/// The online members that hold data, if they may write. Those being drained count only if the others are too few.
pub(super) fn candidates(roster: &Roster, tolerance: Tolerance) -> Result<Vec<&Member>, Error> {
    let present = roster.present();
    roster.view.check_quorum(&present)?;
    let members = roster.view.members.iter();
    let mut candidates: Vec<&Member> =
        members.filter(|member| member.holds_data() && present.contains(&member.id)).collect();
    if candidates.iter().filter(|member| member.role == Role::Active).count() > tolerance.nodes {
        candidates.retain(|member| member.role == Role::Active);
    }
    Ok(candidates)
}

pub(super) fn racks(members: &[&Member]) -> usize {
    members.iter().map(|member| member.failure_domain()).collect::<BTreeSet<_>>().len()
}
