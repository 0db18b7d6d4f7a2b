//! `lrc`: local groups of unequal locality, after Kim and Lee.

mod bound;
mod cut;

use self::bound::Source;
use super::brief::Brief;
use super::design::{Design, Stripe};
use super::{Plan, PlanError};
use crate::config::{LocalGroup, quoted};
use mendfs_codes::{Code, Positions};

pub(super) fn design(brief: &Brief, data: usize, listed: &[LocalGroup], global: &[usize]) -> Result<Design, PlanError> {
    let localities = cut::most_data(listed);
    if data > localities {
        let problem = format!("data cannot exceed the sum of the localities; use data = {localities}, or raise them");
        return Err(brief.refuse("data", problem));
    }
    let groups = cut::in_stripe_order(&cut::safest(data, listed, global), global);
    let node_at = |&place: &usize| {
        brief.members.iter().find(|member| member.place == place).map(|member| member.node).ok_or_else(|| {
            let name = quoted(&brief.pool.nodes[place].name);
            brief.refuse("groups", format!("{name} is not in service; replace it, or take it out of its group"))
        })
    };
    let nodes = groups.iter().flat_map(|group| &group.nodes).map(node_at).collect::<Result<Vec<_>, _>>()?;

    let spec = cut::spec(data, &groups);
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
fn from_whole_stripe(brief: &Brief, nodes: &[usize], lost: usize, groups: &[LocalGroup], data: usize) -> Vec<f64> {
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

pub(super) fn describe(brief: &Brief, data: usize, listed: &[LocalGroup], global: &[usize], plan: &mut Plan) {
    let (bound, source) = bound::on_distance(data, listed, global.len());
    plan.distance = Some(plan.tolerates + 1);
    plan.distance_bound = Some(bound);
    let name = |&node: &usize| quoted(&brief.pool.nodes[node].name);
    for parts in cut::safest(data, listed, global).iter().filter(|parts| parts.len() > 1) {
        let part = |part: &LocalGroup| {
            format!("{} with locality {}", part.nodes.iter().map(name).collect::<Vec<_>>().join(", "), part.locality)
        };
        let parts: Vec<String> = parts.iter().map(part).collect();
        plan.notes.push(format!("A group is cut into {}: {}.", parts.len(), parts.join("; ")));
    }
    if source == Source::EqualGroups {
        plan.notes.push(
            "A group of larger locality has more local parities than one of smaller locality, so the bound on the \
             distance is the one for equal groups, which may be out of reach."
                .into(),
        );
    } else if listed.iter().any(|group| !group.nodes.len().is_multiple_of(group.locality + group.tolerate)) {
        plan.notes.push(format!(
            "A group's size is no multiple of its locality plus tolerate, so the bound on the distance may be out of \
             reach. It is {} of Kim and Lee.",
            if source == Source::Proposition4 { "Proposition 4" } else { "Theorem 2" }
        ));
    }
}
