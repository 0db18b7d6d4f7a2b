//! `lrc`: local groups of unequal locality, after Kim and Lee.

use std::cmp::Reverse;

use super::brief::Brief;
use super::design::{Design, Stripe};
use super::{Plan, PlanError};
use crate::config::{LocalGroup, quoted};
use mendfs_codes::{Code, CodeSpec, Group, Positions};

pub(super) fn design(brief: &Brief, data: usize, groups: &[LocalGroup], global: &[usize]) -> Result<Design, PlanError> {
    let localities: usize = groups.iter().map(|group| group.locality).sum();
    if data > localities {
        let problem = format!("data cannot exceed the sum of the localities; use data = {localities}, or raise them");
        return Err(brief.refuse("data", problem));
    }
    // Data fills the groups from the front, and is safest where repair is cheapest.
    let mut groups: Vec<&LocalGroup> = groups.iter().collect();
    groups.sort_by_key(|group| (group.locality, Reverse(group.nodes.len())));
    // A global node is a group of one that comes after all data.
    let alone: Vec<LocalGroup> = global.iter().map(|&node| LocalGroup { nodes: vec![node], locality: 1 }).collect();
    groups.extend(&alone);
    let node_at = |&place: &usize| {
        brief.members.iter().find(|member| member.place == place).map(|member| member.node).ok_or_else(|| {
            let name = quoted(&brief.pool.nodes[place].name);
            brief.refuse("groups", format!("{name} is not in service; replace it, or take it out of its group"))
        })
    };
    let nodes = groups.iter().flat_map(|group| &group.nodes).map(node_at).collect::<Result<Vec<_>, _>>()?;

    let group = |group: &&LocalGroup| Group { size: group.nodes.len() as u8, locality: group.locality as u8 };
    let spec = CodeSpec::LocalGroups { data: data as u8, groups: groups.iter().map(group).collect() };
    let code = Code::new(&spec).map_err(|fault| brief.refuse("groups", fault.to_string()))?;
    let chunk = 1.0 / data as f64;
    let mut sent = Vec::new();
    for group in groups.iter().filter(|group| group.nodes.len() > 1) {
        let own = sent.len()..sent.len() + group.nodes.len();
        let repair = |lost| brief.cheapest_send(&nodes, lost, |helper| own.contains(&helper), group.locality, chunk);
        sent.extend(own.clone().map(repair));
    }
    sent.extend((sent.len()..nodes.len()).map(|lost| from_whole_stripe(brief, &nodes, lost, &groups, data)));
    let tolerates = code.margin(Positions::all(nodes.len())).expect("the localities add up to the data");
    let stored = vec![chunk; nodes.len()];
    Ok(Design { stripes: vec![Stripe::new(1.0, spec, nodes, stored, sent)], tolerates })
}

/// The cheapest `data` helpers, with no more of a group than its locality.
fn from_whole_stripe(brief: &Brief, nodes: &[usize], lost: usize, groups: &[&LocalGroup], data: usize) -> Vec<f64> {
    let group_at: Vec<usize> =
        groups.iter().enumerate().flat_map(|(number, group)| vec![number; group.nodes.len()]).collect();
    let (mut sent, mut taken) = (vec![0.0; nodes.len()], vec![0; groups.len()]);
    let counts = |&(helper, _): &(usize, _)| {
        taken[group_at[helper]] += 1;
        taken[group_at[helper]] <= groups[group_at[helper]].locality
    };
    brief
        .links_into(nodes, lost)
        .into_iter()
        .filter(counts)
        .take(data)
        .for_each(|(at, _)| sent[at] = 1.0 / data as f64);
    sent
}

pub(super) fn describe(data: usize, groups: &[Group], plan: &mut Plan) {
    let groups = &groups[..groups.partition_point(|group| group.size > 1)];
    let parities = |group: &Group| usize::from(group.size - group.locality);
    let is_ordered = groups.is_sorted_by_key(|group| Reverse(parities(group)));
    let wasted = if is_ordered {
        // Theorem 2: the local parities of each group that the data fills before the last.
        let mut rank = 0;
        let is_filled = |group: &&Group| {
            rank += usize::from(group.locality);
            rank < data
        };
        groups.iter().take_while(is_filled).map(parities).sum()
    } else {
        plan.notes.push(
            "A group of larger locality has more local parities than one of smaller locality, so the bound on the \
             distance is the one for equal groups, which may be out of reach."
                .into(),
        );
        let locality = groups.iter().map(|group| usize::from(group.locality)).max().unwrap_or(1);
        (data.div_ceil(locality) - 1) * groups.iter().map(parities).min().unwrap_or(0)
    };
    plan.distance = Some(plan.tolerates + 1);
    plan.distance_bound = Some(plan.nodes_used - data + 1 - wasted);
}
