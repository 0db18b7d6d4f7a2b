//! From a design to the figures that people read.

use std::collections::BTreeMap;

use super::brief::Brief;
use super::broadcast::Round;
use super::design::{Design, Stripe, combine};
use super::{Baseline, NodeRepair, Plan, PlanError, Seat, Shape};
use super::{
    broadcast, cluster, layered, lrc, mds, placement, racks_tolerated, service, turns, two_losses, two_valued,
    usable_bytes, wire,
};
use crate::config::{Family, Policy, PoolFile, suggestion};
use mendfs_codes::{Code, CodeSpec, Objective, Positions, RepairRule};

/// A bound this near to a cost is that cost.
const SOLVER_ROUNDING: f64 = 1e-7;

/// A plan with the stripes that it rests on.
#[derive(Clone, Debug)]
pub struct Planned {
    pub plan: Plan,
    pub policy: Policy,
    /// The policy's keys as lines of a pool file, if it is not in the file.
    pub keys: Vec<String>,
    /// Each shape, and what its repairs send for a byte of its data, as `[lost][helper]`.
    pub stripes: Vec<(Shape, Vec<Vec<f64>>)>,
}

impl Planned {
    /// For the policy called `policy`, on all nodes but the spares.
    pub fn new(pool: &PoolFile, policy: &str) -> Result<Self, PlanError> {
        let unknown = || PlanError::UnknownPolicy {
            name: policy.into(),
            advice: suggestion(policy, pool.policies.keys().map(String::as_str)),
        };
        let mut planned = Self::of(pool, pool.policies.get(policy).ok_or_else(unknown)?, policy)?;
        planned.plan.two_losses = two_losses::of(&planned.commonest().0.code);
        Ok(planned)
    }

    /// The kind of stripe that holds the most data.
    pub fn commonest(&self) -> &(Shape, Vec<Vec<f64>>) {
        self.stripes.iter().max_by(|a, b| a.0.weight.total_cmp(&b.0.weight)).expect("a design has a stripe")
    }

    /// All but the figures that take a search.
    pub fn of(pool: &PoolFile, policy: &Policy, name: &str) -> Result<Self, PlanError> {
        let seat = |&node: &usize| Seat { node, stands_for: None, room_bytes: pool.nodes[node].capacity };
        let seats: Vec<Seat> = policy.nodes.iter().map(seat).collect();
        let brief = Brief::new(pool, policy, &seats);
        let design = placement::cheapest(&brief)?;
        let (allocation, repair) = (design.allocation(&brief), repairs(&brief, &design));
        let over_repairs = |cost: fn(&NodeRepair) -> f64| {
            let count = if policy.objective() == Objective::Average { repair.len().max(1) } else { 1 };
            combine(policy.objective(), repair.values().map(cost)) / count as f64
        };
        let refusal = placement::check_storable(&design, &brief).err();
        let same_nodes = design.stripes.chunk_by(|a, b| a.shape.nodes == b.shape.nodes);
        let mut plan = Plan {
            policy: name.into(),
            code: policy.family(),
            objective: policy.objective(),
            stored: allocation.iter().sum(),
            storage_cost: pool.nodes.iter().zip(&allocation).map(|(node, share)| node.storage_cost() * share).sum(),
            tolerates: design.tolerates,
            tolerates_racks: same_nodes.map(|same| racks_of(pool, &same[0].shape, design.tolerates)).min().unwrap_or(0),
            nodes_used: allocation.iter().filter(|&&share| share > 0.0).count(),
            allocation: pool.nodes.iter().map(|node| node.name.clone()).zip(allocation).collect(),
            repair_cost: over_repairs(|repair| repair.cost),
            wire_cost: over_repairs(|repair| repair.wire_cost),
            repair,
            stripe_kinds: design.stripes.len(),
            usable_bytes: seats
                .iter()
                .all(|seat| seat.room_bytes.is_some())
                .then(|| usable_bytes(pool, policy, &seats)),
            storable: refusal.is_none(),
            ..Plan::default()
        };
        plan.describe_family(&brief, &design);
        plan.wire_warning = wire::warning(&plan);
        plan.notes.extend(plan.wire_warning.clone());
        plan.notes.extend(refusal.map(|problem| format!("No pool can store this policy: {problem}.")));
        let stripes = design.stripes.into_iter().map(|stripe| (stripe.shape, stripe.sent)).collect();
        Ok(Self { plan, policy: policy.clone(), keys: Vec::new(), stripes })
    }
}

impl Plan {
    /// The plan of the policy called `policy`, on all nodes but the spares.
    pub fn new(pool: &PoolFile, policy: &str) -> Result<Self, PlanError> {
        Ok(Planned::new(pool, policy)?.plan)
    }

    fn describe_family(&mut self, brief: &Brief, design: &Design) {
        let stripe = &design.stripes[0];
        match (&brief.policy.code, &stripe.shape.code) {
            (Family::Lrc { data, groups, global }, _) => lrc::describe(brief, *data, groups, global, self),
            (&Family::Cluster(keys), code) => cluster::describe(brief, keys, code, self),
            (Family::ServiceRate { demands }, _) => service::describe(brief, demands, stripe, self),
            (family, CodeSpec::Regenerating { needed, data_symbols, rule, .. }) => {
                self.stripe_symbols = Some((*data_symbols).into());
                match (family, rule) {
                    (&Family::Broadcast { helpers, batch, .. }, &RepairRule::Broadcast { sent, .. }) => {
                        let round = Round { needed: (*needed).into(), helpers, batch };
                        broadcast::describe(round, stripe.stored[0], f64::from(sent) / f64::from(*data_symbols), self);
                    }
                    _ => two_valued::describe(brief, stripe, self),
                }
            }
            _ => mds::describe(brief, design, self),
        }
    }
}

fn racks_of(pool: &PoolFile, shape: &Shape, tolerates: usize) -> usize {
    let mut racks: BTreeMap<usize, Positions> = BTreeMap::new();
    for (position, &node) in shape.nodes.iter().enumerate() {
        racks.entry(pool.nodes[node].rack_id).or_default().insert(position);
    }
    let has_structure = matches!(shape.code, CodeSpec::LocalGroups { .. } | CodeSpec::Xor { .. });
    let code = has_structure.then(|| Code::new(&shape.code).expect("its design checked it"));
    let margin = |available: Positions| match &code {
        Some(code) => code.margin(available),
        None => (available.len() + tolerates).checked_sub(shape.nodes.len()),
    };
    racks_tolerated(&racks.into_values().collect::<Vec<_>>(), Positions::all(shape.nodes.len()), margin)
}

/// Bytes as `[lost][helper]` by the pool's nodes, over all stripes.
struct Downloads(Vec<Vec<f64>>);

impl Downloads {
    fn add(&mut self, nodes: &[usize], weight: f64, by_position: &[Vec<f64>]) {
        for (&lost, row) in nodes.iter().zip(by_position) {
            nodes.iter().zip(row).for_each(|(&helper, sent)| self.0[lost][helper] += weight * sent);
        }
    }

    fn helpers_of(&self, lost: usize) -> impl Iterator<Item = (usize, f64)> {
        self.0[lost].iter().copied().enumerate().filter(|&(_, bytes)| bytes > 0.0)
    }

    fn repair_of(&self, brief: &Brief, lost: usize) -> Baseline {
        let terms = self.helpers_of(lost).map(|(helper, bytes)| bytes * brief.pool.link_cost(helper, lost));
        Baseline {
            download: self.helpers_of(lost).map(|(at, bytes)| (brief.pool.nodes[at].name.clone(), bytes)).collect(),
            cost: combine(brief.policy.objective(), terms),
        }
    }
}

fn repairs(brief: &Brief, design: &Design) -> BTreeMap<String, NodeRepair> {
    let (pool, count) = (brief.pool, brief.pool.nodes.len());
    let [mut sent, mut least, mut reed_solomon, mut equal_share, mut on_wire] =
        [(); 5].map(|()| Downloads(vec![vec![0.0; count]; count]));
    let mut priced_sets = Vec::new();
    for same_nodes in design.stripes.chunk_by(|a, b| a.shape.nodes == b.shape.nodes) {
        let nodes = &same_nodes[0].shape.nodes;
        for stripe in same_nodes {
            sent.add(nodes, stripe.shape.weight, &stripe.sent);
            on_wire.add(nodes, stripe.shape.weight, &wire::amounts(brief, stripe));
            least.add(nodes, stripe.shape.weight, &stripe.least);
        }
        let weight = same_nodes.iter().map(|stripe| stripe.shape.weight).sum();
        let parity = baseline_parity(&same_nodes[0], design.tolerates);
        let share = if parity == 0 { 0.0 } else { 1.0 / ((nodes.len() - parity) * parity) as f64 };
        let from_all = |lost| (0..nodes.len()).map(|helper| if helper == lost { 0.0 } else { share }).collect();
        reed_solomon.add(nodes, weight, &mds::whole_chunks(brief, nodes, parity));
        let equal = same_nodes[0].equal.clone();
        equal_share.add(nodes, weight, &equal.unwrap_or_else(|| (0..nodes.len()).map(from_all).collect()));
        priced_sets.push((weight, &nodes[..]));
    }
    let is_mds = matches!(brief.policy.code, Family::ReedSolomon | Family::Msr) && design.tolerates > 0;
    if is_mds && priced_sets.len() > 1 && brief.policy.objective() == Objective::WorstCase {
        // Stripes that share helpers can together do better than each at its own best.
        for lost in (0..count).filter(|lost| priced_sets.iter().any(|(_, nodes)| nodes.contains(lost))) {
            least.0[lost] = layered::least_largest(pool, &priced_sets, design.tolerates, lost).unwrap_or_default();
        }
    }
    let turns = turns::of(design.stripes.iter().map(|stripe| &stripe.shape.code));
    let repair = |lost: usize| {
        let planned = sent.repair_of(brief, lost);
        let differs = |bound: &Baseline| (bound.cost / planned.cost - 1.0).abs() > SOLVER_ROUNDING;
        let bound = Some(least.repair_of(brief, lost)).filter(differs);
        let bound = bound.unwrap_or_else(|| planned.clone());
        let from_afar = sent.helpers_of(lost).filter(|&(helper, _)| !pool.same_rack(helper, lost));
        let on_wire = on_wire.repair_of(brief, lost);
        let over_stripes = |amount: &dyn Fn(&Stripe, &[CodeSpec], usize) -> f64| -> f64 {
            let seat = |stripe: &Stripe| stripe.shape.nodes.iter().position(|&node| node == lost);
            let stripes = design.stripes.iter().zip(&turns);
            stripes.filter_map(|(stripe, turns)| Some(stripe.shape.weight * amount(stripe, turns, seat(stripe)?))).sum()
        };
        let repair = NodeRepair {
            wire: on_wire.download,
            wire_cost: on_wire.cost,
            passed: over_stripes(&|stripe, _, lost| wire::passed(brief, stripe, lost)),
            requests: over_stripes(&|stripe, turns, lost| turns::requests(turns, lost, &stripe.sent[lost]))
                / over_stripes(&|_, _, _| 1.0),
            download: planned.download,
            cost: planned.cost,
            bound: bound.cost,
            bound_download: bound.download,
            cross_rack: from_afar.fold(0.0, |sum, (_, bytes)| sum + bytes),
            reed_solomon: reed_solomon.repair_of(brief, lost),
            equal_share: equal_share.repair_of(brief, lost),
        };
        (pool.nodes[lost].name.clone(), repair)
    };
    (0..count).filter(|&lost| sent.helpers_of(lost).next().is_some()).map(repair).collect()
}

/// The baselines keep a code's data chunks where it has whole ones, and otherwise its tolerance.
fn baseline_parity(stripe: &Stripe, tolerates: usize) -> usize {
    match stripe.shape.code {
        CodeSpec::LocalGroups { data, .. } | CodeSpec::Xor { files: data, .. } => {
            stripe.stored.len() - usize::from(data)
        }
        _ => tolerates,
    }
}
