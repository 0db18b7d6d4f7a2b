//! From the share of stripes that each node should be in, to sets of nodes.
//!
//! The nodes are laid end to end on a line, each as long as its share and each rack in one piece. A stripe takes the
//! nodes under the points u, u + 1, u + 2 and so on. No share is above 1, so no node is taken twice, and no rack is
//! taken more often than its length rounded up.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::allocation::Limits;
use super::brief::Member;
use super::design::ROUNDING;
use super::mingling::{Sets, mingle};

/// Room is compared in this many steps, so that a small change in it leaves the sets as they are.
const ROOM_STEPS: f64 = 32.0;

/// The line is laid out in several orders, so that a node shares stripes, and so its repair, with all the others.
const MOST_ORDERS: usize = 16;
const USUAL_SETS: usize = 64;
/// Served nodes repair among themselves, so in a large pool it pays that each has all the others for helpers.
const SETS_A_SERVER: usize = 4;

/// A node, and the share of all stripes that have a chunk on it.
pub(super) type Share<'a> = (Member<'a>, f64);

/// The nodes under a share of all stripes.
pub(super) struct NodeSet {
    pub share: f64,
    pub nodes: Vec<usize>,
}

/// The shares of stripes that cost what `model` does. Nodes of one cost take turns, in proportion to their room.
pub(super) fn among_equals<'a>(members: &[Member<'a>], model: &[Member<'a>], limits: Limits) -> Vec<Share<'a>> {
    let mut shares = Vec::new();
    let mut taken = 0;
    for tier in model.chunk_by(|a, b| a.cost() == b.cost()) {
        let equals: Vec<Member> = members.iter().copied().filter(|member| member.cost() == tier[0].cost()).collect();
        let most_room = equals.iter().map(|member| member.room_bytes).max().unwrap_or(1).max(1) as f64;
        let room = |member: &Member| (member.room_bytes as f64 / most_room * ROOM_STEPS).round().max(1.0);
        let racks = by_rack(equals, |member| member);
        let free_in = |rack: &[Member]| {
            let used = model[..taken].iter().filter(|other| other.config.rack_id == rack[0].config.rack_id).count();
            (limits.per_rack - used) as f64
        };
        let filled = |rack: &[Member], level: f64| rack.iter().map(|member| (level * room(member)).min(1.0)).sum();
        let all_filled = |level| racks.iter().map(|rack| free_in(rack).min(filled(rack, level))).sum();
        let level = level_at(tier.len() as f64, all_filled);
        for rack in &racks {
            let level = level.min(level_at(free_in(rack), |level| filled(rack, level)));
            shares.extend(rack.iter().map(|member| (*member, (level * room(member)).min(1.0))));
        }
        taken += tier.len();
    }
    shares
}

/// The least level from 0 to 1 at which the rising function `filled` reaches `total`; 1 if it never does.
fn level_at(total: f64, filled: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = f64::midpoint(low, high);
        if filled(middle) < total { low = middle } else { high = middle }
    }
    high
}

pub(super) fn by_rack<'a, T>(items: impl IntoIterator<Item = T>, member: impl Fn(&T) -> &Member<'a>) -> Vec<Vec<T>> {
    let mut racks: BTreeMap<usize, Vec<T>> = BTreeMap::new();
    for item in items {
        racks.entry(member(&item).config.rack_id).or_default().push(item);
    }
    racks.into_values().collect()
}

/// Sets in which each node has its share. Their widths differ by at most one.
pub(super) fn node_sets(shares: &[Share], limits: Limits) -> Vec<NodeSet> {
    let sets_in = |order: usize| cut(&line(shares, limits, order));
    let first = sets_in(0);
    let is_cluster = shares.len() >= 2 * limits.width && shares.iter().all(|(node, _)| node.config.server.is_some());
    let wanted_sets = USUAL_SETS.max(if is_cluster { SETS_A_SERVER * shares.len() } else { 0 });
    let most_orders = if is_cluster { wanted_sets } else { MOST_ORDERS };
    let orders = if first.len() == 1 { 1 } else { (wanted_sets / first.len()).clamp(1, most_orders) };
    let mut by_order: Vec<Sets> = [first].into_iter().chain((1..orders).map(sets_in)).collect();
    if is_cluster {
        mingle(&mut by_order, limits.per_rack < limits.width);
    }
    let mut sets: Vec<NodeSet> = Vec::new();
    for (share, mut members) in by_order.into_iter().flatten() {
        if orders == 1 {
            members.sort_by_key(|member| (member.place, member.node));
        }
        // The first positions hold the data, which healthy reads fetch.
        members.sort_by(|a, b| {
            let speed = |member: &Member| Reverse(member.config.bandwidth.unwrap_or(u64::MAX));
            a.config.egress_cost.order(&b.config.egress_cost).then(speed(a).cmp(&speed(b)))
        });
        let (share, nodes) = (share / orders as f64, members.iter().map(|member| member.node).collect::<Vec<_>>());
        let is_same = |set: &NodeSet| set.nodes.len() == nodes.len() && nodes.iter().all(|at| set.nodes.contains(at));
        match sets.iter().position(is_same) {
            Some(known) => sets[known].share += share,
            None => sets.push(NodeSet { share, nodes }),
        }
    }
    sets
}

fn line<'a>(shares: &[Share<'a>], limits: Limits, order: usize) -> Vec<Share<'a>> {
    let shuffled = |id: usize| *blake3::hash(&[order as u64, id as u64].map(u64::to_le_bytes).concat()).as_bytes();
    let racks_matter = limits.per_rack < limits.width;
    let mut line = shares.to_vec();
    line.sort_by_cached_key(|(member, _)| {
        (racks_matter.then(|| shuffled(member.config.rack_id)), shuffled(member.node))
    });
    line
}

fn cut<'a>(line: &[Share<'a>]) -> Sets<'a> {
    let mut ends = vec![0.0];
    for (_, share) in line {
        ends.push(ends[ends.len() - 1] + share);
    }
    let set_at = |offset: f64| {
        let is_hit = |at: usize| (ends[at + 1] - offset).floor() > (ends[at] - offset).floor();
        (0..line.len()).filter(|&at| is_hit(at)).map(|at| line[at].0).collect()
    };
    pieces(ends.iter().map(|end| end.fract())).into_iter().map(|piece| (piece.length, set_at(piece.middle))).collect()
}

/// A part of the interval from 0 to 1.
pub(super) struct Piece {
    pub middle: f64,
    pub length: f64,
}

/// Cuts the interval from 0 to 1 at `cuts`, leaving out the slivers that rounding makes.
pub(super) fn pieces(cuts: impl IntoIterator<Item = f64>) -> Vec<Piece> {
    let mut cuts: Vec<f64> = cuts.into_iter().chain([0.0, 1.0]).collect();
    cuts.sort_by(f64::total_cmp);
    let piece = |&[start, end]: &[f64; 2]| Piece { middle: f64::midpoint(start, end), length: end - start };
    cuts.array_windows().map(piece).filter(|piece| piece.length > ROUNDING).collect()
}
