//! What the number of node sets trades: more sets bring more helpers to a repair, and more ways to lose a stripe.

use fastrand::Rng;
use mendfs_planner::plan::Planned;
use serde::Serialize;

use crate::Durability;
use crate::formula::{Hazard, Hazards};
use crate::model::{Coding, Kind, Model};
use crate::nodes::Nodes;

/// The row with more sets than the planner's has this many times as many.
const MORE_SETS: usize = 4;

#[derive(Clone, Debug, Serialize)]
pub struct SetChoice {
    pub node_sets: usize,
    /// Whether these are the planner's sets. The others are drawn at random, with no regard for racks or sizes.
    pub is_planned: bool,
    /// The other nodes that one node shares stripes with, as a mean.
    pub partners: f64,
    pub repair_seconds: f64,
    /// The chance that one loss more than is tolerated, among random nodes, destroys some stripe.
    pub fatal_share: f64,
    pub loss_per_year: f64,
}

/// The planner's sets, and where there is a choice, the fewest and many more.
pub(crate) fn choices(model: &Model, planned: &Planned, durability: &Durability) -> Vec<SetChoice> {
    let losses = planned.plan.tolerates + 1;
    let mut choices = vec![choice(model, durability, losses, true)];
    let (stripe, mut nodes) = (planned.commonest(), model.used.iter().collect::<Vec<_>>());
    let (width, coding) = (stripe.0.nodes.len(), Coding::planned(stripe, vec![stripe.0.code.clone()]));
    if model.kinds.iter().all(|kind| kind.nodes.len() < nodes.len()) {
        let (fewest, mut random) = (nodes.len().div_ceil(width), Rng::with_seed(0));
        for orders in [1, (MORE_SETS * durability.node_sets).div_ceil(fewest)] {
            let mut kinds = Vec::new();
            for _ in 0..orders {
                random.shuffle(&mut nodes);
                kinds.extend((0..fewest).map(|set| {
                    let members = nodes.iter().cycle().skip(set * width).take(width).copied().collect();
                    Kind::whole(coding.clone(), members, model.data_bytes() / (orders * fewest) as f64)
                }));
            }
            let other = model.with_kinds(kinds);
            let durability = Durability::of(&other, &other.scenario, &other.hazards(&other.scenario));
            choices.push(choice(&other, &durability, losses, false));
        }
    }
    choices.sort_by_key(|choice| choice.node_sets);
    choices.dedup_by_key(|choice| choice.node_sets);
    choices
}

fn choice(model: &Model, durability: &Durability, losses: usize, is_planned: bool) -> SetChoice {
    let partners_of = |node: usize| {
        let own = model.kinds.iter().filter(|kind| kind.members.contains(node));
        own.fold(Nodes::default(), |all, kind| all | kind.members).len() - 1
    };
    SetChoice {
        node_sets: durability.node_sets,
        is_planned,
        partners: model.used.iter().map(partners_of).sum::<usize>() as f64 / model.used.len() as f64,
        repair_seconds: durability.repair_seconds,
        fatal_share: fatal_share(model, losses),
        loss_per_year: durability.loss_per_year,
    }
}

/// Where nodes are very seldom down, the rate of loss counts the smallest combinations that destroy data, and no others.
fn fatal_share(model: &Model, losses: usize) -> f64 {
    let down = 1e-12f64.max(1e-250f64.powf(1.0 / losses as f64));
    let hazard = |node| Hazard { nodes: Nodes::only(node), rate: 1.0, down_years: down };
    let hazards = Hazards { nodes: (0..model.pool.nodes.len()).map(hazard).collect(), racks: Vec::new() };
    let count = model.used.len();
    let rate_if_all_were = (1..losses).map(|taken| down * (count - taken) as f64 / taken as f64).product::<f64>();
    (model.loss_rates(&hazards).0 / (count as f64 * rate_if_all_were)).min(1.0)
}
