//! What every family plans from: the policy, and the nodes that it may use now.

use super::PlanError;
use crate::config::{Exact, NodeConfig, Policy, PoolFile};

/// A node that may be given chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    /// Its index in the pool file.
    pub node: usize,
    /// For a spare, the node whose place it took in node lists, local groups and clusters.
    pub stands_for: Option<usize>,
    /// The room still free; `None` for unlimited.
    pub room_bytes: Option<u64>,
}

impl Seat {
    /// The seats of a new pool, with no limit on room.
    pub fn all_but_spares(pool: &PoolFile) -> Vec<Self> {
        let nodes = (0..pool.nodes.len()).filter(|&node| !pool.nodes[node].spare);
        nodes.map(|node| Self { node, stands_for: None, room_bytes: None }).collect()
    }
}

/// A node with less room than the largest chunk is used only when nothing else will do.
const NEARLY_FULL_BYTES: u64 = 2 << 20;

pub(super) struct Brief<'a> {
    pub pool: &'a PoolFile,
    pub policy: &'a Policy,
    /// In the order of their places.
    pub members: Vec<Member<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub node: usize,
    /// The node that the policy knows it as: itself, or the one that it replaced.
    pub place: usize,
    /// `u64::MAX` for unlimited.
    pub room_bytes: u64,
    pub config: &'a NodeConfig,
}

impl Member<'_> {
    pub fn cost(&self) -> &Exact {
        &self.config.exact_storage_cost
    }
}

impl<'a> Brief<'a> {
    pub fn new(pool: &'a PoolFile, policy: &'a Policy, seats: &[Seat]) -> Self {
        let member = |seat: &Seat| {
            let config = &pool.nodes[seat.node];
            // A node that was replaced, and came back as a spare, has left its own place to its successor.
            let own = Some(seat.node).filter(|&own| seats.iter().all(|other| other.stands_for != Some(own)));
            let listed = [seat.stands_for, own].into_iter().flatten().find(|at| policy.nodes.contains(at));
            let place = listed.or(policy.takes_any_node.then_some(seat.node))?;
            Some(Member { node: seat.node, place, room_bytes: seat.room_bytes.unwrap_or(u64::MAX), config })
        };
        let mut members: Vec<Member> = seats.iter().filter_map(member).collect();
        members.sort_by_key(|member| (member.place, member.node != member.place, member.node));
        members.dedup_by_key(|member| member.node);
        Self { pool, policy, members }
    }

    /// The refusal that points at `key` of the policy.
    pub fn refuse(&self, key: &str, problem: impl Into<String>) -> PlanError {
        self.policy.origin_of(key).error(&self.pool.path, problem).into()
    }

    /// Refuses a policy that leaves no chunk of a stripe for data.
    pub fn check_width(&self) -> Result<(), PlanError> {
        let (tolerate, nodes, max_width) = (self.policy.tolerate, self.members.len(), self.policy.max_width);
        let rule = format!("surviving {tolerate} lost nodes takes at least {}", tolerate + 1);
        if nodes == 0 {
            Err(self.refuse("nodes", format!("{rule}, and this policy has no node in service")))
        } else if nodes <= tolerate {
            let advice = format!("add {}, or use tolerate = {}", tolerate + 1 - nodes, nodes - 1);
            Err(self.refuse("tolerate", format!("{rule}, and this policy has {nodes}; {advice}")))
        } else if max_width <= tolerate {
            let advice = format!("use max_width = {}, or tolerate = {}", tolerate + 1, max_width - 1);
            Err(self.refuse("max_width", format!("{rule} under one stripe; {advice}")))
        } else {
            Ok(())
        }
    }

    /// The same for a family that exists only to repair.
    pub fn check_repairable(&self) -> Result<(), PlanError> {
        if self.policy.tolerate == 0 {
            return Err(self.refuse("tolerate", "with no redundancy there is nothing to repair from; use tolerate = 1"));
        }
        self.check_width()
    }

    /// What `choose` makes of the members that have room.
    pub fn with_room<T>(&self, choose: impl Fn(&[Member<'a>]) -> Option<T>) -> Result<T, PlanError> {
        let having = |least: u64| -> Vec<Member> {
            self.members.iter().copied().filter(|member| member.room_bytes >= least).collect()
        };
        choose(&having(NEARLY_FULL_BYTES)).or_else(|| choose(&having(1))).ok_or(PlanError::Full)
    }

    /// The links into position `lost` of a stripe on `nodes`, as helper and cost, cheapest first.
    /// Ties go to the lower position, as they do in a repair.
    pub fn links_into(&self, nodes: &[usize], lost: usize) -> Vec<(usize, &'a Exact)> {
        let helpers = (0..nodes.len()).filter(|&helper| helper != lost);
        let mut links: Vec<_> = helpers.map(|at| (at, self.pool.exact_link_cost(nodes[at], nodes[lost]))).collect();
        links.sort_by(|(_, a), (_, b)| a.order(b));
        links
    }

    /// What each position sends when the `count` cheapest of those that pass `eligible` send `amount` each.
    pub fn cheapest_send(
        &self,
        nodes: &[usize],
        lost: usize,
        eligible: impl Fn(usize) -> bool,
        count: usize,
        amount: f64,
    ) -> Vec<f64> {
        let mut sent = vec![0.0; nodes.len()];
        for (helper, _) in self.links_into(nodes, lost).into_iter().filter(|&(helper, _)| eligible(helper)).take(count)
        {
            sent[helper] = amount;
        }
        sent
    }
}
