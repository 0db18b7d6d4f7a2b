//! Cuts the groups of a pool file into the local groups of a code.
//!
//! A group whose size is a multiple of its locality plus its tolerance falls into equal parts, as in Construction 1.
//! Nodes left over either make one more part, which lowers some localities, or join the parts as further parities.
//! Parts are as equal as can be, since the distance suffers most from those that repeat the least data.

use std::cmp::Reverse;

use crate::config::LocalGroup;
use mendfs_codes::{Code, CodeSpec, Group, Positions};

/// The parts of one listed group, which take its nodes in order.
type Parts = Vec<LocalGroup>;

/// The one or two ways to cut `group`, the one that holds more data first.
fn ways(group: &LocalGroup) -> Vec<Parts> {
    let (size, whole) = (group.nodes.len(), group.locality + group.tolerate);
    let into = |count: usize| {
        let part = |number: usize| {
            let nodes = group.nodes[(number * size).div_ceil(count)..((number + 1) * size).div_ceil(count)].to_vec();
            let locality = group.locality.min(nodes.len() - group.tolerate);
            LocalGroup { tolerate: nodes.len() - locality, locality, nodes }
        };
        (0..count).map(part).collect()
    };
    let counts = (size / whole).max(1)..=size.div_ceil(whole).min(size / (group.tolerate + 1));
    let mut ways: Vec<Parts> = counts.map(into).collect();
    ways.sort_by_key(|parts| Reverse(rank(parts)));
    ways
}

fn rank(parts: &[LocalGroup]) -> usize {
    parts.iter().map(|part| part.locality).sum()
}

/// This meets Proposition 1.
pub(super) fn most_data(listed: &[LocalGroup]) -> usize {
    listed.iter().map(|group| rank(&ways(group)[0])).sum()
}

/// The parts of each group. One after another, groups take their second way if the stripe then survives more losses.
pub(super) fn safest(data: usize, listed: &[LocalGroup], global: &[usize]) -> Vec<Parts> {
    let survived = |cuts: &[Parts]| {
        let holds_data = cuts.iter().map(|parts| rank(parts)).sum::<usize>() >= data;
        let code = Code::new(&spec(data, &in_stripe_order(cuts, global))).ok().filter(|_| holds_data)?;
        code.margin(Positions::all(code.width()))
    };
    let mut cuts: Vec<Parts> = listed.iter().map(|group| ways(group).swap_remove(0)).collect();
    for (number, group) in listed.iter().enumerate() {
        if let Some(second) = ways(group).into_iter().nth(1) {
            let mut other = cuts.clone();
            other[number] = second;
            if survived(&other) > survived(&cuts) {
                cuts = other;
            }
        }
    }
    cuts
}

pub(super) fn in_stripe_order(cuts: &[Parts], global: &[usize]) -> Vec<LocalGroup> {
    // Data fills the groups from the front, and is safest where repair is cheapest.
    let mut groups = cuts.concat();
    groups.sort_by_key(|group| (group.locality, Reverse(group.nodes.len())));
    // A global node is a group of one that comes after all data.
    groups.extend(global.iter().map(|&node| LocalGroup { nodes: vec![node], locality: 1, tolerate: 0 }));
    groups
}

pub(super) fn spec(data: usize, groups: &[LocalGroup]) -> CodeSpec {
    let group = |group: &LocalGroup| Group { size: group.nodes.len() as u8, locality: group.locality as u8 };
    CodeSpec::LocalGroups { data: data as u8, groups: groups.iter().map(group).collect() }
}
