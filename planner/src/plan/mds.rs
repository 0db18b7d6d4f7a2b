//! `rs` and `msr`: equal chunks of which any few give the data. They choose nodes alike and repair differently.

use super::allocation::{self, Cheapest, Limits};
use super::brief::{Brief, Member};
use super::broadcast::Round;
use super::capacity::Fullest;
use super::design::{Design, ROUNDING, Stripe, combine};
use super::layered::{self, Ideal, Mix, PricedSet};
use super::seating::{seating_of, sub_chunks};
use super::spread::{self, NodeSet, Share};
use super::{Plan, PlanError, Point};
use crate::config::{Family, quoted};
use mendfs_codes::{CodeSpec, MAX_SUB_CHUNKS, Objective};

pub(super) fn cheapest(brief: &Brief) -> Result<Design, PlanError> {
    check(brief)?;
    brief.with_room(|members| {
        let choices = Limits::choices(brief.policy).into_iter();
        let priced = choices.filter_map(|limits| Some((limits, allocation::cheapest(members, limits)?)));
        let (limits, cheapest) = priced.min_by(|(_, a), (_, b)| a.cost.cmp(&b.cost))?;
        let model = &cheapest.ranked[..best_width(brief, &cheapest, limits.parity)];
        let mut candidates = members.to_vec();
        if model.len() > cheapest.needed && model.len() < cheapest.ranked.len() {
            // These moderate nodes repair more cheaply than the others of their cost.
            candidates = model.to_vec();
        }
        Some(design(brief, &spread::among_equals(&candidates, model, limits), limits))
    })
}

pub(super) fn roomiest(brief: &Brief) -> Result<Design, PlanError> {
    check(brief)?;
    let fullest = brief.with_room(|members| fullest(brief, members))?;
    Ok(design(brief, &fullest.shares(), fullest.limits))
}

pub(super) fn usable_bytes(brief: &Brief) -> u64 {
    fullest(brief, &brief.members).map_or(0, |fullest| fullest.data_bytes)
}

fn fullest<'a>(brief: &Brief, members: &[Member<'a>]) -> Option<Fullest<'a>> {
    let choices = Limits::choices(brief.policy).into_iter().rev().map(|limits| Fullest::new(members, limits));
    choices.filter(|fullest| fullest.data_bytes > 0).max_by_key(|fullest| fullest.data_bytes)
}

fn check(brief: &Brief) -> Result<(), PlanError> {
    brief.check_width()?;
    let fits = |policy: &_| {
        Limits::choices(policy).into_iter().any(|limits| allocation::rank(&brief.members, limits).len() > limits.parity)
    };
    if fits(brief.policy) {
        return Ok(());
    }
    let asked = brief.policy.tolerate_racks();
    let most = (0..asked).rev().find(|&racks| fits(&brief.policy.with_tolerate_racks(racks))).unwrap_or(0);
    let racks = spread::by_rack(brief.members.iter().copied(), |member| member).len();
    let rule = if racks <= asked {
        format!("surviving {asked} lost racks takes at least {}, and this policy has {racks}", asked + 1)
    } else {
        format!("no stripe on these racks, within max_width, leaves enough chunks outside every {asked} of them")
    };
    Err(brief.refuse("tolerate_racks", format!("{rule}; add racks, or use tolerate_racks = {most}")))
}

/// Moderate nodes change nothing in the cost of storage, so as many join as make repair cheapest. Ties go to more.
fn best_width(brief: &Brief, cheapest: &Cheapest, parity: usize) -> usize {
    let (mut best, widest) = ((f64::INFINITY, cheapest.needed), cheapest.ranked.len());
    if cheapest.needed == widest || parity == 0 {
        return widest;
    }
    let objective = brief.policy.objective();
    for width in cheapest.needed..=widest {
        let nodes: Vec<usize> = cheapest.ranked[..width].iter().map(|member| member.node).collect();
        let sent = match brief.policy.code {
            Family::Msr => Ideal::new(brief, &nodes, parity).sent(),
            _ => whole_chunks(brief, &nodes, parity),
        };
        let terms = (0..width).flat_map(|lost| (0..width).map(move |helper| (lost, helper)));
        let cost =
            combine(objective, terms.map(|(lost, at)| sent[lost][at] * brief.pool.link_cost(nodes[at], nodes[lost])));
        if cost <= best.0 * (1.0 + ROUNDING) {
            best = (cost, width);
        }
    }
    best.1
}

/// Reed-Solomon's repairs: the cheapest helpers send their whole chunks.
pub(super) fn whole_chunks(brief: &Brief, nodes: &[usize], parity: usize) -> Vec<Vec<f64>> {
    let data = nodes.len() - parity;
    let helpers = if parity == 0 { 0 } else { data };
    (0..nodes.len()).map(|lost| brief.cheapest_send(nodes, lost, |_| true, helpers, 1.0 / data as f64)).collect()
}

fn design(brief: &Brief, shares: &[Share], limits: Limits) -> Design {
    let parity = limits.parity;
    let mut sets = spread::node_sets(shares, limits);
    sets.retain(|set| set.nodes.len() > parity);
    let data_in = |set: &NodeSet| set.share * (set.nodes.len() - parity) as f64;
    let all_data: f64 = sets.iter().map(data_in).sum();
    let priced = |set: &NodeSet| PricedSet {
        weight: data_in(set) / all_data,
        nodes: set.nodes.clone(),
        ideal: Ideal::new(brief, &set.nodes, parity),
    };
    let priced_sets: Vec<PricedSet> = sets.iter().map(priced).collect();
    let stripe = |PricedSet { weight, nodes, ideal }: &PricedSet, share: f64, code, sent| {
        let stored = vec![1.0 / (nodes.len() - parity) as f64; nodes.len()];
        Stripe { least: ideal.sent(), ..Stripe::new(weight * share, code, nodes.clone(), stored, sent) }
    };
    if let Family::ReedSolomon = brief.policy.code {
        let plain = |priced: &PricedSet| {
            let code = CodeSpec::ReedSolomon { data: (priced.nodes.len() - parity) as u8, parity: parity as u8 };
            stripe(priced, 1.0, code, whole_chunks(brief, &priced.nodes, parity))
        };
        return Design { stripes: priced_sets.iter().map(plain).collect(), tolerates: parity };
    }
    let mut stripes = Vec::new();
    for (priced, Mix { profiles, equal }) in priced_sets.iter().zip(layered::mixes(brief, &priced_sets)) {
        let (width, data) = (priced.nodes.len(), priced.nodes.len() - parity);
        let mut mean = vec![vec![0.0; width]; width];
        for profile in &equal {
            let amounts = mean.iter_mut().flatten().zip(profile.sent(data).concat());
            amounts.for_each(|(mean, sent)| *mean += profile.share * sent);
        }
        for (profile, code) in profiles {
            let mut stripe =
                Stripe { equal: Some(mean.clone()), ..stripe(priced, profile.share, code, profile.sent(data)) };
            stripe.shape.helpers = profile.helpers.iter().map(|&set| (!set.is_empty()).then_some(set)).collect();
            stripes.push(stripe);
        }
    }
    Design { stripes, tolerates: parity }
}

pub(super) fn describe(brief: &Brief, design: &Design, plan: &mut Plan) {
    let seatings = design.stripes.iter().filter_map(|stripe| seating_of(&stripe.shape.code));
    plan.sub_chunks = seatings.map(|seating| sub_chunks(&seating)).max();
    let (width, parity) = (design.stripes[0].shape.nodes.len(), design.tolerates);
    if parity > 0 {
        let sent = |stripe: &Stripe| stripe.shape.weight * stripe.sent.iter().flatten().sum::<f64>() / width as f64;
        plan.point = Some(Point { stored: design.stripes[0].stored[0], sent: design.stripes.iter().map(sent).sum() });
        plan.curves.push(Round { needed: width - parity, helpers: width - 1, batch: 1 }.curve("regenerating codes"));
    }
    if parity > brief.policy.tolerate {
        plan.notes.push(format!("Stripes have {parity} parity chunks, to survive the loss of whole racks."));
    }
    if plan.nodes_used > width {
        plan.notes.push(format!("Stripes are {width} nodes wide, and take turns on {} nodes.", plan.nodes_used));
    }
    if plan.nodes_used < brief.members.len() {
        plan.notes.push("Nodes that would not make storage cheaper are left out until the others fill.".into());
    }
    let excesses = plan.repair.iter().map(|(name, repair)| (repair.cost / repair.bound - 1.0, name));
    let above: Vec<(f64, &String)> = excesses.filter(|(excess, _)| *excess > 1e-6).collect();
    if let Some((excess, name)) = above.iter().max_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| plan.sub_chunks.is_some())
    {
        let cause = if brief.members.iter().any(|member| member.config.request_bytes() > 0) {
            "Sparing requests, with fewer sub-chunks,".into()
        } else if plan.nodes_used > width && plan.objective == Objective::WorstCase {
            "The small number of kinds of stripe".into()
        } else {
            format!("The cap of {MAX_SUB_CHUNKS} sub-chunks")
        };
        plan.notes.push(format!(
            "{cause} keeps {} of {} repairs above the bound, that of {} by the most: {:.1}%.",
            above.len(),
            plan.repair.len(),
            quoted(name),
            100.0 * excess
        ));
    }
}
