//! The sets of nodes that stripes lie on, and the fewest changes that give each node its share.
//!
//! A set changes one position at a time, so a join or a drain costs one chunk of each stripe that it touches. Only
//! `rs` and `msr` are meant, whose chunks are all alike. A set is split only if moving it whole would overshoot, which
//! keeps the sets few.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_membership::Roster;
use mendfs_node::{NodeBytes, NodeId};

/// A node is left alone while it is this near its share, or within the chunks below.
const SLACK: f64 = 0.05;
const SLACK_CHUNKS: f64 = 3.0;
/// A set moves whole if that takes no node further than this past its share.
const OVERSHOOT: f64 = 0.03;

/// Stripes that are to lie on the same nodes.
#[derive(Clone, Debug)]
pub struct NodeSet {
    /// The caller's number for the stripes that these are a part of.
    pub origin: usize,
    pub nodes: Vec<NodeId>,
    pub stripes: u64,
    /// The mean length of their chunks.
    pub chunk_bytes: f64,
    /// The most chunks of a stripe that one rack may hold.
    pub per_rack: usize,
}

impl NodeSet {
    /// What it puts on each of its nodes.
    pub fn bytes(&self) -> f64 {
        self.stripes as f64 * self.chunk_bytes
    }
}

pub struct NodeSets {
    sets: Vec<NodeSet>,
    /// What each node is to hold. One that is not named is to hold nothing.
    wanted: BTreeMap<NodeId, f64>,
    held: BTreeMap<NodeId, f64>,
    racks: BTreeMap<NodeId, usize>,
    /// Nodes that can neither take chunks nor give them now.
    away: BTreeSet<NodeId>,
}

impl NodeSets {
    /// `shares` are in any unit.
    pub fn new(sets: Vec<NodeSet>, shares: &NodeBytes, roster: &Roster) -> Self {
        let domains: Vec<_> = roster.view.members.iter().map(|member| member.failure_domain()).collect();
        let rack = |(number, member): (usize, &mendfs_membership::Member)| {
            (member.id, domains.iter().position(|domain| *domain == domains[number]).unwrap_or(number))
        };
        let away = roster.absent().into_iter().filter(|member| !member.written_off).map(|member| member.id).collect();
        Self::among(sets, shares, roster.view.members.iter().enumerate().map(rack).collect(), away)
    }

    fn among(sets: Vec<NodeSet>, shares: &NodeBytes, racks: BTreeMap<NodeId, usize>, away: BTreeSet<NodeId>) -> Self {
        let mut held = BTreeMap::<NodeId, f64>::new();
        for set in &sets {
            set.nodes.iter().for_each(|&node| *held.entry(node).or_default() += set.bytes());
        }
        let scale = held.values().sum::<f64>() / shares.iter().map(|(_, share)| share as f64).sum::<f64>();
        let wanted = shares.iter().map(|(node, share)| (node, share as f64 * scale)).filter(|(_, bytes)| *bytes > 0.0);
        Self { sets, wanted: wanted.collect(), held, racks, away }
    }

    pub fn sets(&self) -> &[NodeSet] {
        &self.sets
    }

    /// The sets, unless some chunk is misplaced or some node is far from its share.
    pub(super) fn into_even_sets(self) -> Option<Vec<NodeSet>> {
        let is_sound = |set: &NodeSet| (0..set.nodes.len()).all(|position| !self.is_misplaced(set, position));
        let is_even = self.wanted.keys().all(|&node| self.excess(node).abs() <= 2.0 * SLACK);
        (is_even && self.sets.iter().all(is_sound)).then_some(self.sets)
    }

    fn wanted(&self, node: NodeId) -> f64 {
        self.wanted.get(&node).copied().unwrap_or(0.0)
    }

    fn surplus(&self, node: NodeId) -> f64 {
        self.held.get(&node).copied().unwrap_or(0.0) - self.wanted(node)
    }

    /// The surplus as a part of the node's share.
    fn excess(&self, node: NodeId) -> f64 {
        self.surplus(node) / self.wanted(node).max(1.0)
    }

    fn rack_mates(&self, set: &NodeSet, position: usize, node: NodeId) -> usize {
        let others = set.nodes.iter().enumerate().filter(|&(at, _)| at != position);
        others.filter(|(_, other)| self.racks[other] == self.racks[&node]).count()
    }

    fn may_take(&self, set: &NodeSet, position: usize, node: NodeId) -> bool {
        !set.nodes.contains(&node) && !self.away.contains(&node) && self.rack_mates(set, position, node) < set.per_rack
    }

    /// Whether a chunk is on a node that is to hold nothing, or in a rack that holds too many.
    pub fn is_misplaced(&self, set: &NodeSet, position: usize) -> bool {
        let node = set.nodes[position];
        self.wanted(node) == 0.0 || self.rack_mates(set, position, node) >= set.per_rack
    }

    /// Gives a position of a set to `node`, for as many of its stripes as hold about `bytes` there.
    fn give(&mut self, (number, position): (usize, usize), node: NodeId, bytes: f64) {
        let set = &mut self.sets[number];
        let stripes = ((bytes / set.chunk_bytes).round() as u64).clamp(1, set.stripes);
        let rest = NodeSet { stripes: set.stripes - stripes, ..set.clone() };
        let former = std::mem::replace(&mut set.nodes[position], node);
        set.stripes = stripes;
        *self.held.entry(former).or_default() -= set.bytes();
        *self.held.entry(node).or_default() += set.bytes();
        self.sets.extend((rest.stripes > 0).then_some(rest));
    }

    /// How much of a set to move if its new node lacks this much and its old one can spare that much.
    fn portion(&self, set: &NodeSet, node: NodeId, spare_bytes: f64) -> f64 {
        let (lacking, overshoot) = (-self.surplus(node), OVERSHOOT * self.wanted(node));
        if set.bytes() <= spare_bytes.min(lacking + overshoot) { set.bytes() } else { spare_bytes.min(lacking) }
    }

    /// Gives away every chunk that `must_move`, each to the node that lacks most. Those that no node may take stay.
    pub fn vacate(&mut self, must_move: impl Fn(&Self, &NodeSet, usize) -> bool) {
        // The small sets come last, to fill the gaps.
        self.sets.sort_by(|left, right| right.bytes().total_cmp(&left.bytes()));
        let mut number = 0;
        while number < self.sets.len() {
            for position in 0..self.sets[number].nodes.len() {
                let set = &self.sets[number];
                if !must_move(self, set, position) {
                    continue;
                }
                let takers = self.wanted.keys().copied().filter(|&node| self.may_take(set, position, node));
                if let Some(node) = takers.min_by(|&left, &right| self.excess(left).total_cmp(&self.excess(right))) {
                    let bytes = self.portion(set, node, f64::INFINITY).max(OVERSHOOT * self.wanted(node));
                    self.give((number, position), node, bytes);
                }
            }
            number += 1;
        }
    }

    /// Fills the nodes that are far below their share, and then relieves those that are still far above it.
    pub fn even_out(&mut self) {
        let stripes: u64 = self.sets.iter().map(|set| set.stripes).sum();
        let chunk_bytes = self.sets.iter().map(NodeSet::bytes).sum::<f64>() / stripes.max(1) as f64;
        let slack = |this: &Self, node| (SLACK * this.wanted(node)).max(SLACK_CHUNKS * chunk_bytes);
        let present: Vec<NodeId> = self.wanted.keys().copied().filter(|node| !self.away.contains(node)).collect();
        let is_empty = |node| self.excess(node) <= -1.0 && self.wanted(node) >= chunk_bytes;
        let mut lacking: Vec<NodeId> =
            present.iter().copied().filter(|&node| is_empty(node) || -self.surplus(node) > slack(self, node)).collect();
        while let Some(node) =
            lacking.iter().copied().min_by(|&left, &right| self.excess(left).total_cmp(&self.excess(right)))
        {
            if !self.fill(node, |_| true) {
                lacking.retain(|&other| other != node);
            }
        }
        for &node in &present {
            let mut takers = if self.surplus(node) > slack(self, node) { present.clone() } else { Vec::new() };
            while self.surplus(node) > chunk_bytes / 2.0
                && let Some(taker) =
                    takers.iter().copied().min_by(|&left, &right| self.excess(left).total_cmp(&self.excess(right)))
            {
                if !self.fill(taker, |giver| giver == node) {
                    takers.retain(|&other| other != taker);
                }
            }
        }
    }

    /// Gives `node` one position from the fullest node that `may_give`. Returns whether that made them more even.
    fn fill(&mut self, node: NodeId, may_give: impl Fn(NodeId) -> bool) -> bool {
        let positions = self
            .sets
            .iter()
            .enumerate()
            .flat_map(|(number, set)| (0..set.nodes.len()).map(move |position| (number, set, position)));
        let offers = positions.filter(|&(_, set, position)| {
            let giver = set.nodes[position];
            may_give(giver)
                && -self.surplus(node) >= set.chunk_bytes / 2.0
                && self.surplus(giver) - self.surplus(node) > set.chunk_bytes
                && !self.away.contains(&giver)
                && self.may_take(set, position, node)
        });
        let rank = |&(_, set, position): &(usize, &NodeSet, usize)| (self.excess(set.nodes[position]), set.bytes());
        let Some((number, set, position)) =
            offers.max_by(|left, right| rank(left).partial_cmp(&rank(right)).unwrap_or(std::cmp::Ordering::Equal))
        else {
            return false;
        };
        let giver = set.nodes[position];
        // If nodes that are too full gave more than their surplus, the last of them would need moves of their own.
        let overshoot = if self.excess(giver) > SLACK { 0.0 } else { OVERSHOOT * self.wanted(giver) };
        let surplus = self.surplus(giver);
        let spare_bytes = if set.bytes() <= surplus + overshoot { set.bytes() } else { surplus.max(overshoot) };
        // Moving more than the difference would only swap their places.
        let bytes = self.portion(set, node, spare_bytes).min(surplus - self.surplus(node) - set.chunk_bytes);
        self.give((number, position), node, bytes);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIDTH: usize = 6;
    const RACKS: u32 = 4;

    fn held(sets: &[NodeSet], node: NodeId) -> f64 {
        sets.iter().filter(|set| set.nodes.contains(&node)).map(NodeSet::bytes).sum()
    }

    /// Returns the sets after one change, and the bytes that it writes.
    fn change(before: &[NodeSet], shares: &NodeBytes, is_a_join: bool) -> (Vec<NodeSet>, f64) {
        let numbered = before.iter().cloned().enumerate().map(|(origin, set)| NodeSet { origin, ..set }).collect();
        let racks = (0..400).map(|node| (NodeId(node), (node % RACKS) as usize)).collect();
        let mut sets = NodeSets::among(numbered, shares, racks, BTreeSet::new());
        sets.vacate(NodeSets::is_misplaced);
        if is_a_join {
            sets.even_out();
        }
        assert!(sets.sets.iter().all(|set| (0..WIDTH).all(|position| !sets.is_misplaced(set, position))));
        assert!(sets.sets.iter().all(|set| BTreeSet::from_iter(&set.nodes).len() == WIDTH));
        let moved =
            |set: &NodeSet| set.nodes.iter().zip(&before[set.origin].nodes).filter(|(new, old)| new != old).count();
        let written = sets.sets.iter().map(|set| moved(set) as f64 * set.bytes()).sum();
        (sets.sets, written)
    }

    #[test]
    fn joins_and_drains_write_little_more_than_they_must_and_leave_few_sets_and_even_nodes() {
        for (nodes, stripes, per_rack) in [(12, 8, WIDTH), (12, 5000, 2), (64, 40, 2), (256, 10_000, 2)] {
            let set = |first: u32, step: u32| {
                let nodes = (0..WIDTH as u32).map(|position| NodeId((first + position * step) % nodes)).collect();
                NodeSet { origin: 0, nodes, stripes, chunk_bytes: 1000.0, per_rack }
            };
            let steps = if nodes == 12 { &[1, 5][..] } else { &[1, 7, 13] };
            let mut sets: Vec<NodeSet> =
                steps.iter().flat_map(|&step| (0..nodes).map(move |first| set(first, step))).collect();
            let (mut members, first_sets): (Vec<u32>, _) = ((0..nodes).collect(), sets.len());
            let all_bytes = sets.iter().map(NodeSet::bytes).sum::<f64>() * WIDTH as f64;
            for round in 0..10 {
                let is_a_join = round % 3 != 2;
                let least = if is_a_join {
                    members.push(nodes + round);
                    all_bytes / members.len() as f64
                } else {
                    held(&sets, NodeId(members.remove(round as usize)))
                };
                let (after, written) =
                    change(&sets, &members.iter().map(|&node| (NodeId(node), 1)).collect(), is_a_join);
                assert!(written <= 1.1 * least, "{nodes} nodes, round {round}: {written} for {least}");
                let share = all_bytes / members.len() as f64;
                let worst =
                    members.iter().map(|&node| (held(&after, NodeId(node)) / share - 1.0).abs()).fold(0.0, f64::max);
                assert!(worst < 0.1, "{nodes} nodes, round {round}: a node is {worst} off its share");
                sets = after;
            }
            assert!(sets.len() < first_sets + 250, "{nodes} nodes: {first_sets} sets have become {}", sets.len());
        }
    }
}
