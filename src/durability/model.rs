//! A pool as the formula and the simulator both see it: its kinds of stripe, and what each repair moves and takes.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use mendfs_codes::{CodeSpec, Objective, Positions};
use mendfs_planner::config::PoolFile;
use mendfs_planner::plan::{Placement, Planned, Shape};

use crate::formula::{Hazard, Hazards};
use crate::nodes::Nodes;
use crate::overlap::breaking_rates;
use crate::rule::Rule;
use crate::scenario::{Assumptions, Rebuild, Scenario, USUAL_NODE_BYTES};
use crate::schemes::{Amounts, Question, Schemes, Setting, chunks_of};
use crate::{YEAR_SECONDS, years};

/// What all stripes of one code have in common, by position and for a byte of data.
pub(crate) struct Coding {
    pub code: CodeSpec,
    pub chunks: Vec<f64>,
    /// The repair of each position alone.
    pub repairs: Vec<Rc<Amounts>>,
    pub planned_helpers: Vec<Option<Positions>>,
    /// The codes that its stripes have in turn. They differ in who helps most when several chunks are missing.
    pub turns: Vec<CodeSpec>,
}

impl Coding {
    pub fn planned((shape, sent): &(Shape, Vec<Vec<f64>>), turns: Vec<CodeSpec>) -> Rc<Self> {
        let chunks = chunks_of(&shape.code, shape.nodes.len());
        let repairs = sent.iter().map(|sent| Amounts::new(&shape.code, &chunks, sent.clone()).into()).collect();
        Self { code: shape.code.clone(), chunks, repairs, planned_helpers: shape.helpers.clone(), turns }.into()
    }
}

/// The stripes that have one code on one list of nodes.
pub(crate) struct Kind {
    pub coding: Rc<Coding>,
    pub nodes: Vec<usize>,
    pub members: Nodes,
    pub data_bytes: f64,
    available: Positions,
    rules: Vec<Rule>,
    /// One for each turn.
    settings: OnceCell<Vec<Setting>>,
}

impl Kind {
    /// `None` if the `available` chunks do not give the data.
    pub fn new(coding: Rc<Coding>, nodes: Vec<usize>, available: Positions, data_bytes: f64) -> Option<Self> {
        let mut rules = Rule::all_of(&coding.code, &nodes, available)?;
        rules.sort_unstable();
        rules.dedup();
        let members = available.iter().map(|position| nodes[position]).collect();
        Some(Self { coding, nodes, members, data_bytes, available, rules, settings: OnceCell::new() })
    }

    pub fn whole(coding: Rc<Coding>, nodes: Vec<usize>, data_bytes: f64) -> Self {
        let all = Positions::all(nodes.len());
        Self::new(coding, nodes, all, data_bytes).expect("a whole stripe decodes")
    }

    fn is_lost_without(&self, nodes: Nodes) -> bool {
        self.rules.iter().any(|rule| rule.is_broken_by(nodes))
    }

    fn positions_of(&self, nodes: Nodes) -> Positions {
        self.available.iter().filter(|&position| nodes.contains(self.nodes[position])).collect()
    }
}

/// The rebuilding of some nodes together.
#[derive(Default)]
pub(crate) struct Job {
    pub parts: Vec<Part>,
    /// What the busiest link takes.
    pub years: f64,
    pub rebuilt_bytes: f64,
    pub sent_bytes: f64,
    pub wire_bytes: f64,
    /// Of the bytes sent, those for which a decode stands in.
    pub bounded_bytes: f64,
    /// The data that the remaining nodes do not give.
    pub undecodable_bytes: f64,
    /// What each node sends, by the code's count and on the wire.
    pub by_helper: Vec<[f64; 2]>,
}

pub(crate) struct Part {
    pub kind: usize,
    /// The position that hears the helpers.
    pub newcomer: usize,
    pub amounts: Rc<Amounts>,
}

pub(crate) struct Model<'a> {
    pub pool: &'a PoolFile,
    pub scenario: Scenario,
    pub kinds: Vec<Kind>,
    pub used: Nodes,
    pub rebuild: Rebuild,
    /// How many losses a round of repair gathers.
    pub batch: usize,
    pub objective: Objective,
    /// By node.
    held_bytes: Vec<f64>,
    kinds_on: Vec<Vec<usize>>,
    schemes: RefCell<Schemes>,
}

impl<'a> Model<'a> {
    pub fn new(pool: &'a PoolFile, scenario: Scenario, kinds: Vec<Kind>, has_spare: bool) -> Self {
        let (mut held_bytes, mut kinds_on) = (vec![0.0; pool.nodes.len()], vec![Vec::new(); pool.nodes.len()]);
        for (number, kind) in kinds.iter().enumerate() {
            for position in kind.positions_of(kind.members).iter() {
                held_bytes[kind.nodes[position]] += kind.data_bytes * kind.coding.chunks[position];
                kinds_on[kind.nodes[position]].push(number);
            }
        }
        let used = kinds.iter().fold(Nodes::default(), |used, kind| used | kind.members);
        let spreads = !has_spare && kinds.iter().all(|kind| kind.nodes.len() < used.len());
        let rebuild = scenario.rebuild.unwrap_or(if spreads { Rebuild::Spread } else { Rebuild::InPlace });
        let (objective, schemes) = Default::default();
        Self { pool, scenario, kinds, used, rebuild, batch: 1, objective, held_bytes, kinds_on, schemes }
    }

    pub fn planned(pool: &'a PoolFile, planned: &Planned, scenario: Scenario) -> Self {
        let fits = pool
            .nodes
            .iter()
            .map(|node| node.capacity.unwrap_or(USUAL_NODE_BYTES) as f64 / planned.plan.allocation[&node.name]);
        let data_bytes = scenario.data_bytes.map_or_else(|| fits.fold(f64::INFINITY, f64::min), |bytes| bytes as f64);
        let kind = |(stripe, turns): (&(Shape, _), _)| {
            Kind::whole(Coding::planned(stripe, turns), stripe.0.nodes.clone(), stripe.0.weight * data_bytes)
        };
        let shapes = planned.stripes.iter().map(|(shape, _)| shape.clone()).collect();
        let turns = Placement { shapes, tolerates: planned.plan.tolerates }.turns();
        let kinds = planned.stripes.iter().zip(turns).map(kind).collect();
        let model = Self::new(pool, scenario, kinds, pool.nodes.iter().any(|node| node.spare));
        Self { batch: planned.policy.batch(), objective: planned.policy.objective(), ..model }
    }

    /// The same pool with other stripes.
    pub fn with_kinds(&self, kinds: Vec<Kind>) -> Self {
        let model = Self::new(self.pool, self.scenario, kinds, false);
        Self { batch: self.batch, objective: self.objective, rebuild: self.rebuild, ..model }
    }

    pub fn data_bytes(&self) -> f64 {
        self.kinds.iter().map(|kind| kind.data_bytes).sum()
    }

    pub fn node_sets(&self) -> usize {
        self.kinds.iter().map(|kind| kind.nodes.iter().copied().collect()).collect::<BTreeSet<Nodes>>().len()
    }

    pub fn assumptions(&self, scenario: &Scenario) -> Assumptions {
        scenario.assumptions(self.pool, self.used, self.data_bytes(), self.rebuild)
    }

    /// The nodes with data in each rack that has a label.
    pub fn racks(&self) -> Vec<Nodes> {
        let mut racks: BTreeMap<&String, Nodes> = BTreeMap::new();
        for (node, label) in self.used.iter().filter_map(|node| Some((node, self.pool.nodes[node].rack.as_ref()?))) {
            let rack = racks.entry(label).or_default();
            *rack = *rack | Nodes::only(node);
        }
        racks.into_values().collect()
    }

    /// Each kind with a chunk on any of `nodes`, once.
    fn kinds_touching(&self, nodes: Nodes) -> impl Iterator<Item = usize> {
        nodes.iter().flat_map(move |node| {
            let is_first = move |&kind: &usize| (self.kinds[kind].members & nodes).iter().next() == Some(node);
            self.kinds_on[node].iter().copied().filter(is_first)
        })
    }

    pub fn bytes_lost_without(&self, nodes: Nodes) -> f64 {
        let kinds = self.kinds_touching(nodes).map(|kind| &self.kinds[kind]);
        kinds.filter(|kind| kind.is_lost_without(nodes)).fold(0.0, |sum, kind| sum + kind.data_bytes)
    }

    /// Rebuilds `lost` while `missing`, which includes them, cannot help.
    pub fn job(&self, lost: Nodes, missing: Nodes) -> Job {
        let count = self.pool.nodes.len();
        let mut job = Job { by_helper: vec![[0.0; 2]; count], ..Job::default() };
        // Spread bytes go to all nodes in proportion to what they hold, except to those of the stripe itself.
        let (mut received, mut spread, mut kept_off) = (vec![0.0; count], 0.0, vec![0.0; count]);
        let held_by_all = self.held_by(self.used - missing);
        for number in self.kinds_touching(lost) {
            let kind = &self.kinds[number];
            if kind.is_lost_without(missing) {
                job.undecodable_bytes += kind.data_bytes;
                continue;
            }
            let positions = kind.positions_of(lost & kind.members);
            let newcomer = positions.iter().next().expect("it has a chunk on a lost node");
            let amounts = self.amounts(kind, positions, kind.positions_of(kind.members - missing));
            let (mut sent_bytes, mut wire_bytes) = (0.0, 0.0);
            for (position, &helper) in kind.nodes.iter().enumerate() {
                let is_served = self.pool.nodes[helper].server.is_some();
                let sent = kind.data_bytes * amounts.sent[position];
                let wire = if is_served { sent } else { kind.data_bytes * amounts.read[position] };
                job.by_helper[helper] = [job.by_helper[helper][0] + sent, job.by_helper[helper][1] + wire];
                (sent_bytes, wire_bytes) = (sent_bytes + sent, wire_bytes + wire);
            }
            if self.rebuild == Rebuild::Spread && !(self.used - missing - kind.members).is_empty() {
                let each = wire_bytes / (held_by_all - self.held_by(kind.members - missing)).max(1.0);
                spread += each;
                kind.members.iter().for_each(|node| kept_off[node] += each);
            } else {
                received[kind.nodes[newcomer]] += wire_bytes;
            }
            job.rebuilt_bytes += kind.data_bytes * positions.iter().map(|at| kind.coding.chunks[at]).sum::<f64>();
            job.sent_bytes += sent_bytes;
            job.wire_bytes += wire_bytes;
            job.bounded_bytes += if amounts.is_bound { sent_bytes } else { 0.0 };
            job.parts.push(Part { kind: number, newcomer, amounts });
        }
        for node in (self.used - missing).iter() {
            received[node] += self.held_bytes[node] * (spread - kept_off[node]);
        }
        let busy_seconds = |node: usize| {
            job.by_helper[node][1].max(received[node]) / self.scenario.link_rate_of(self.pool, node) as f64
        };
        job.years = (0..count).map(busy_seconds).fold(0.0, f64::max) / YEAR_SECONDS;
        job
    }

    fn held_by(&self, nodes: Nodes) -> f64 {
        nodes.iter().map(|node| self.held_bytes[node]).sum()
    }

    /// The nodes that take a kind's chunks when `lost` is rebuilt, each with its share.
    pub fn newcomers(&self, kind: &Kind, lost: usize) -> Vec<(usize, f64)> {
        let outside = self.used - kind.members;
        if self.rebuild == Rebuild::InPlace || outside.is_empty() {
            return vec![(lost, 1.0)];
        }
        let held = self.held_by(outside);
        outside.iter().map(|node| (node, self.held_bytes[node] / held)).collect()
    }

    fn amounts(&self, kind: &Kind, lost: Positions, available: Positions) -> Rc<Amounts> {
        let (coding, newcomer) = (&kind.coding, lost.iter().next().expect("a chunk is lost"));
        let alone = &coding.repairs[newcomer];
        let has_helpers = || alone.sent.iter().enumerate().all(|(at, &sent)| sent == 0.0 || available.contains(at));
        // Stored stripes come with estimates alone, and no plan.
        let Some(&planned) = coding.planned_helpers.get(newcomer) else { return alone.clone() };
        // The plan's amounts under `broadcast` are those of a whole round.
        if lost.len() == 1 && self.batch == 1 && has_helpers() {
            return alone.clone();
        }
        let mut schemes = self.schemes.borrow_mut();
        let settings = kind.settings.get_or_init(|| {
            let costs_from = |&from: &usize| kind.nodes.iter().map(|&to| self.pool.link_cost(from, to)).collect();
            coding.turns.iter().map(|turn| schemes.setting(turn, kind.nodes.iter().map(costs_from).collect())).collect()
        });
        let answer = |&setting| schemes.answer(Question { setting, lost, available, planned }, self.objective);
        let answers: Option<Vec<_>> = settings.iter().map(answer).collect();
        answers.map_or_else(|| Amounts::decode(&coding.chunks, available), |all| Amounts::mean(&all)).into()
    }

    /// What fails, how often, and for how long each time, when repairs start as `scenario` says.
    pub fn hazards(&self, scenario: &Scenario) -> Hazards {
        let hazard = |nodes: Nodes, rate: f64| {
            let worked_out = || years(scenario.wait(self.pool)) + self.job(nodes, nodes).years;
            let down_years = scenario.repair_time.map_or_else(worked_out, years).max(1e-3 / YEAR_SECONDS);
            Hazard { nodes, rate, down_years }
        };
        let of_node = |node| hazard(Nodes::only(node), scenario.failure_rate_of(self.pool, node));
        let racks = if scenario.rack_failure_rate > 0.0 { self.racks() } else { Vec::new() };
        Hazards {
            nodes: (0..self.pool.nodes.len()).map(of_node).collect(),
            racks: racks.into_iter().map(|nodes| hazard(nodes, scenario.rack_failure_rate)).collect(),
        }
    }

    /// How often in a year data is lost, and how many bytes go in a year.
    pub fn loss_rates(&self, hazards: &Hazards) -> (f64, f64) {
        let mut at_stake: BTreeMap<&Rule, f64> = BTreeMap::new();
        for kind in &self.kinds {
            kind.rules.iter().for_each(|rule| *at_stake.entry(rule).or_default() += kind.data_bytes);
        }
        let (rates, any) = breaking_rates(&at_stake.keys().copied().collect::<Vec<_>>(), hazards);
        (any, rates.iter().zip(at_stake.values()).map(|(rate, bytes)| rate * bytes).sum())
    }
}
