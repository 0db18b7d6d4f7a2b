//! `cluster`: racks and separate nodes, after Wang, Wang, Luo and Shum.
//!
//! The min-cut is the least, over all orders in which a set of nodes can have been rebuilt, of what each stores or
//! hears from outside the set. Racks of one size are alike, so a search over how full they are covers every order.

use std::collections::BTreeMap;

use num_integer::Integer;

use super::brief::Brief;
use super::design::{Design, Stripe};
use super::{Curve, Plan, PlanError, Point};
use crate::config::ClusterKeys;
use mendfs_codes::{CodeSpec, RepairRule};

/// Bounds the search, which only many racks of unequal size can make long.
const MOST_STEPS: usize = 400_000;

/// A longer curve is sampled.
const MOST_CURVE_POINTS: usize = 48;

/// The sizes of the racks, and the number of separate nodes.
#[derive(Clone)]
struct Sites {
    racks: Vec<usize>,
    separate: usize,
}

impl Sites {
    fn of(racks: &[Option<u8>]) -> Self {
        let mut sizes: BTreeMap<u8, usize> = BTreeMap::new();
        racks.iter().flatten().for_each(|&rack| *sizes.entry(rack).or_default() += 1);
        Self { racks: sizes.into_values().collect(), separate: racks.iter().filter(|rack| rack.is_none()).count() }
    }

    fn largest(&self) -> usize {
        self.racks.iter().copied().max().unwrap_or(1)
    }
}

/// Every way to grow a set to the size that decodes, one newcomer a round.
struct Orders {
    rounds: Vec<Vec<Step>>,
}

struct Step {
    from: usize,
    to: usize,
    /// What the newcomer hears from outside the set.
    heard: usize,
}

impl Orders {
    fn new(sites: &Sites, keys: ClusterKeys, needed: usize) -> Option<Self> {
        // A state is each rack's size and how many of its nodes are in the set, sorted.
        let mut start: Vec<(usize, usize)> = sites.racks.iter().map(|&size| (size, 0)).collect();
        start.sort_unstable();
        let (mut states, mut rounds, mut steps_left) = (BTreeMap::from([(start, 0)]), Vec::new(), MOST_STEPS);
        for insiders in 0..needed {
            let (mut next, mut steps) = (BTreeMap::new(), Vec::new());
            for (state, &from) in &states {
                let mut step = |state, heard| {
                    let fresh = next.len();
                    steps.push(Step { from, to: *next.entry(state).or_insert(fresh), heard });
                };
                if insiders - state.iter().map(|(_, inside)| inside).sum::<usize>() < sites.separate {
                    let helpers = keys.cross_helpers + sites.largest() - 1;
                    step(state.clone(), helpers.saturating_sub(insiders) * keys.sent_across);
                }
                for (rack, &(size, inside)) in state.iter().enumerate() {
                    // Of racks that are alike, filling the last keeps the state sorted.
                    if inside < size && state.get(rack + 1) != Some(&(size, inside)) {
                        let mut grown = state.clone();
                        grown[rack].1 += 1;
                        let across = keys.cross_helpers.saturating_sub(insiders - inside);
                        step(grown, (size - 1 - inside) * keys.sent_inside + across * keys.sent_across);
                    }
                }
            }
            steps_left = steps_left.checked_sub(steps.len())?;
            rounds.push(steps);
            states = next;
        }
        (!states.is_empty()).then_some(Self { rounds })
    }

    fn min_cut(&self, stored: usize) -> usize {
        let advance = |cuts: Vec<usize>, steps: &Vec<Step>| {
            let mut next = vec![usize::MAX; steps.len()];
            for step in steps {
                next[step.to] = next[step.to].min(cuts[step.from] + step.heard.min(stored));
            }
            next
        };
        self.rounds.iter().fold(vec![0], advance).into_iter().min().unwrap_or(0)
    }
}

pub(super) fn design(brief: &Brief, keys: ClusterKeys) -> Result<Design, PlanError> {
    brief.check_repairable()?;
    let racks = racks_of(brief);
    let (sites, width, needed) = (Sites::of(&racks), racks.len(), racks.len() - brief.policy.tolerate);
    check(brief, keys, &sites, needed)?;
    let too_varied = "these racks differ in too many ways to find the capacity; make them equal in size, or use fewer";
    let orders = Orders::new(&sites, keys, needed).ok_or_else(|| brief.refuse("nodes", too_varied))?;
    let data_symbols = orders.min_cut(keys.stored);

    let nodes: Vec<usize> = brief.members.iter().map(|member| member.node).collect();
    let repair = |lost: usize| {
        let is_mate = |helper: usize| racks[lost].is_some() && racks[helper] == racks[lost];
        let others = keys.cross_helpers + if racks[lost].is_some() { 0 } else { sites.largest() - 1 };
        let (mates, strangers): (Vec<usize>, Vec<usize>) =
            brief.links_into(&nodes, lost).into_iter().map(|(helper, _)| helper).partition(|&helper| is_mate(helper));
        let mut sent = vec![0; width];
        mates.iter().for_each(|&helper| sent[helper] = keys.sent_inside.min(keys.stored));
        strangers.iter().take(others).for_each(|&helper| sent[helper] = keys.sent_across.min(keys.stored));
        sent
    };
    let sent: Vec<Vec<usize>> = (0..width).map(repair).collect();
    let exact = (data_symbols == needed * keys.stored).then(|| exact_code(needed, keys.stored, &sent)).flatten();
    let code = exact.unwrap_or_else(|| functional_code(&racks, keys, needed, data_symbols));
    let shares = |symbols: &[usize]| symbols.iter().map(|&count| count as f64 / data_symbols as f64).collect();
    let sent = sent.iter().map(|row| shares(row)).collect();
    let stripe = Stripe::new(1.0, code, nodes, shares(&vec![keys.stored; width]), sent);
    Ok(Design { stripes: vec![stripe], tolerates: brief.policy.tolerate })
}

/// The rack of each member's place, numbered by its first member.
fn racks_of(brief: &Brief) -> Vec<Option<u8>> {
    let labels: Vec<_> = brief.members.iter().map(|member| brief.pool.nodes[member.place].rack.as_ref()).collect();
    let number = |label: &Option<_>| label.and(labels.iter().position(|other| other == label)).map(|first| first as u8);
    labels.iter().map(number).collect()
}

/// In lowest terms, which moves the same bytes and keeps the search small.
fn exact_code(needed: usize, stored: usize, sent: &[Vec<usize>]) -> Option<CodeSpec> {
    let common = sent.iter().flatten().fold(stored, |common, symbols| common.gcd(symbols));
    let sent: Vec<Vec<usize>> = sent.iter().map(|row| row.iter().map(|symbols| symbols / common).collect()).collect();
    CodeSpec::find_aligned(needed, stored / common, &sent)
}

fn functional_code(racks: &[Option<u8>], keys: ClusterKeys, needed: usize, data_symbols: usize) -> CodeSpec {
    let rule = RepairRule::Cluster {
        racks: racks.to_vec(),
        cross_helpers: keys.cross_helpers as u8,
        stored: keys.stored as u16,
        sent_inside: keys.sent_inside as u16,
        sent_across: keys.sent_across as u16,
    };
    CodeSpec::Regenerating { needed: needed as u8, data_symbols: data_symbols as u16, rule, generator: None }
}

fn check(brief: &Brief, keys: ClusterKeys, sites: &Sites, needed: usize) -> Result<(), PlanError> {
    let (width, max_width) = (brief.members.len(), brief.policy.max_width);
    if width > max_width {
        let advice =
            if width > mendfs_codes::MAX_WIDTH { String::new() } else { format!(", or use max_width = {width}") };
        let problem = format!("a cluster stripe lies on all {width} nodes; list at most {max_width} in nodes{advice}");
        return Err(brief.refuse("max_width", problem));
    }
    let Some(smallest) = sites.racks.iter().copied().min().filter(|_| sites.largest() < width) else {
        return Err(
            brief.refuse("code", r#"cluster needs a rack and a node outside it; give nodes racks, or use "msr""#)
        );
    };
    if keys.sent_across > keys.sent_inside {
        let rule = "a helper in another rack cannot send more than a rack mate";
        let advice = format!("use beta_cross = {}, or beta_intra = {}", keys.sent_inside, keys.sent_across);
        return Err(brief.refuse("beta_cross", format!("{rule}; {advice}")));
    }
    let (least, most) = ((needed + 1).saturating_sub(smallest), width - sites.largest());
    if least > most {
        let rule = format!("a node of the smallest rack cannot have the {needed} helpers that a decode needs");
        let advice = format!("use tolerate = {} with cross_helpers = {most}", brief.policy.tolerate + least - most);
        return Err(brief.refuse("tolerate", format!("{rule}; {advice}")));
    }
    let rule = if keys.cross_helpers > most {
        format!("only {most} nodes lie outside the largest rack")
    } else if keys.cross_helpers < least {
        format!("rack mates and cross-rack helpers together must number the {needed} that a decode needs")
    } else {
        return Ok(());
    };
    let advice = format!("use cross_helpers = {}", keys.cross_helpers.clamp(least, most));
    Err(brief.refuse("cross_helpers", format!("{rule}; {advice}")))
}

/// The nearest keys whose code can be stored, if fewer symbols are all that it takes.
pub(super) fn nearest_storable(brief: &Brief, keys: ClusterKeys) -> Option<String> {
    let racks = racks_of(brief);
    let needed = racks.len() - brief.policy.tolerate;
    let orders = Orders::new(&Sites::of(&racks), keys, needed)?;
    let works = |&stored: &usize| {
        functional_code(&racks, ClusterKeys { stored, ..keys }, needed, orders.min_cut(stored)).check().is_ok()
    };
    (1..keys.stored.min(mendfs_codes::FIELD_ORDER / racks.len() + 1))
        .rev()
        .find(works)
        .map(|stored| format!("alpha = {stored}"))
}

pub(super) fn describe(brief: &Brief, keys: ClusterKeys, code: &CodeSpec, plan: &mut Plan) {
    let sites = Sites::of(&racks_of(brief));
    let needed = brief.members.len() - brief.policy.tolerate;
    let (data_symbols, note) = match *code {
        CodeSpec::Regenerating { data_symbols, .. } => {
            let reason = if usize::from(data_symbols) < needed * keys.stored {
                "Exact repair needs keys that store no more than rs."
            } else {
                "No code with exact repair was found for these keys."
            };
            let note = "Repair is functional: a rebuilt chunk holds no plain data, so reading it takes a decode.";
            (data_symbols.into(), format!("{note} {reason}"))
        }
        _ => (needed * keys.stored, "Repair is exact: a rebuilt chunk is the lost one, so reads stay plain.".into()),
    };
    plan.stripe_symbols = Some(data_symbols);
    plan.notes.push(note);
    let point = |stored: usize, data: usize| {
        let heard =
            (sites.largest() - 1) * keys.sent_inside.min(stored) + keys.cross_helpers * keys.sent_across.min(stored);
        Point { stored: stored as f64 / data as f64, sent: heard as f64 / data as f64 }
    };
    let curve = |name: &str, orders: &Orders| {
        let mut bends: Vec<usize> = orders.rounds.iter().flatten().map(|step| step.heard).collect();
        bends.sort_unstable();
        bends.dedup();
        let samples = bends.iter().step_by(bends.len().div_ceil(MOST_CURVE_POINTS)).chain(bends.last());
        Curve::through(name, samples.map(|&stored| point(stored, orders.min_cut(stored))).collect())
    };
    plan.point = Some(point(keys.stored, data_symbols));
    plan.curves.extend(Orders::new(&sites, keys, needed).map(|orders| curve("cluster", &orders)));
    let racks_only = (sites.separate > 0).then(|| Orders::new(&Sites { separate: 0, ..sites.clone() }, keys, needed));
    if let Some(orders) = racks_only.flatten() {
        let without = orders.min_cut(keys.stored);
        plan.curves.push(curve("without separate nodes", &orders));
        plan.separate_nodes_lower_capacity = Some(data_symbols < without);
        plan.notes.push(if data_symbols < without {
            format!("Separate nodes lower the capacity from {without} to {data_symbols} symbols a stripe.")
        } else {
            "Separate nodes do not lower the capacity.".into()
        });
    }
}
