//! Working out what must move: single chunks where the code can stay, and whole stripes where it cannot.
//!
//! It goes by the totals of each layout, and reads no stripe's record.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_base::tasks::offload;
use mendfs_membership::Roster;
use mendfs_node::{NodeBytes, NodeId};
use mendfs_store::{MetadataStore, NodeSet, NodeSets, known_policy, per_rack};
use mendfs_stripe::{Layout, LayoutId};

use crate::forms::{Forms, has_equal_chunks};
use crate::target::{Target, Targets};
use crate::terms::MoveTerms;

/// A shape may be over its share by one part in this many of the policy's data, or by two stripes.
pub(crate) const SLACK_DIVISOR: u64 = 100;

/// What the moves are for.
#[derive(Clone)]
pub(crate) enum Goal {
    /// The targets, by re-encoding too where the terms allow it.
    Optimum(MoveTerms),
    /// As near the targets as copying comes.
    EvenNodes,
    /// No chunk on these members.
    Drain(Vec<NodeId>),
    /// Only re-encoding: what each shape holds beyond its share of all that would fit.
    MostRoom,
}

/// The stripes of one layout.
#[derive(Clone)]
struct Population {
    layout: Arc<Layout>,
    holders: Vec<NodeId>,
    stripes: f64,
    data_bytes: f64,
    /// At the first position.
    chunk_bytes: f64,
}

/// Some stripes' holders, and the most of their chunks that one rack may have.
type SetKey = (Vec<NodeId>, usize);

/// Nodes that some stripes are to lie on.
pub(crate) struct Destination {
    pub nodes: Vec<NodeId>,
    /// What those stripes have at their first position.
    pub chunk_bytes: f64,
}

#[derive(Default)]
pub(crate) struct MovePlan {
    /// Layouts that lie on the same nodes share their destinations, and give their number here.
    pub copied: BTreeMap<LayoutId, usize>,
    pub destinations: Vec<Vec<Destination>>,
    /// The chunks that change nodes.
    pub copy_bytes: u64,
    /// The data to re-encode, by its layout.
    pub reencoded: BTreeMap<LayoutId, u64>,
    /// The part of it that functional repairs have mixed.
    pub mixed_bytes: u64,
    /// What the data takes on each node afterwards.
    pub on_nodes: NodeBytes,
}

fn populations(metadata: &MetadataStore, roster: &Roster) -> BTreeMap<String, Vec<Population>> {
    let (seen, mut data, mut by_policy) = (metadata.read(), BTreeMap::<_, u64>::new(), BTreeMap::<_, Vec<_>>::new());
    seen.stats().classes().for_each(|(layout, _, tally)| *data.entry(layout.id).or_default() += tally.data_bytes);
    // A node may have joined since the roster was taken.
    let is_known = |layout: &Layout| layout.nodes.iter().all(|&node| roster.view.member(node).is_some());
    for (layout, stripes, chunk_bytes) in seen.stats().chunks().filter(|(layout, ..)| is_known(layout)) {
        by_policy.entry(known_policy(&layout.policy, &roster.config).to_owned()).or_default().push(Population {
            layout: layout.clone(),
            holders: layout.nodes.iter().map(|&node| roster.holder(node)).collect(),
            stripes: stripes as f64,
            data_bytes: data[&layout.id] as f64,
            chunk_bytes: chunk_bytes as f64,
        });
    }
    by_policy
}

impl MovePlan {
    pub(crate) async fn new(
        metadata: &MetadataStore,
        roster: &Arc<Roster>,
        targets: &Targets,
        goal: Goal,
        chunk_bytes: usize,
    ) -> Self {
        let (stored, roster, targets) = (populations(metadata, roster), roster.clone(), targets.clone());
        offload(usize::MAX, move || {
            let mut plan = Self::default();
            for (name, populations) in stored {
                let Some(target) = targets.get(&name) else { continue };
                let slack_bytes = (target.stored_bytes / SLACK_DIVISOR)
                    .max(2 * target.allocator.stripe_bytes(&target.allocator.layouts[0], chunk_bytes) as u64);
                PolicyPlanner {
                    plan: &mut plan,
                    roster: &roster,
                    target,
                    goal: &goal,
                    slack_bytes: slack_bytes as f64,
                }
                .add(populations);
            }
            plan
        })
        .await
    }

    pub(crate) fn reencode_bytes(&self) -> u64 {
        self.reencoded.values().sum()
    }
}

/// Adds the moves of one policy to a plan.
struct PolicyPlanner<'a> {
    plan: &'a mut MovePlan,
    roster: &'a Roster,
    target: &'a Target,
    goal: &'a Goal,
    slack_bytes: f64,
}

impl PolicyPlanner<'_> {
    fn add(&mut self, mut populations: Vec<Population>) {
        let (target, forms) = (self.target, Forms::new(&self.target.allocator));
        if let Goal::MostRoom = self.goal {
            let all_bytes = target.stored_bytes as f64 * target.usable_bytes as f64 / target.coded_bytes as f64;
            let excess = self.excess_by_shape(&populations, all_bytes);
            return populations.iter_mut().zip(excess).for_each(|(population, bytes)| self.reencode(population, bytes));
        }
        // Mixed data is safe where it is, so it waits for all nodes to be there.
        let restores = self.roster.absent().is_empty();
        for population in &mut populations {
            if restores && population.layout.is_mixed() && self.may_reencode(&population.layout) {
                self.plan.mixed_bytes += population.data_bytes as u64;
                self.reencode(population, population.data_bytes);
            }
        }
        populations.retain(|population| population.data_bytes > 0.0);
        if self.excess_by_shape(&populations, target.stored_bytes as f64).iter().all(|&bytes| bytes == 0.0) {
            return populations.iter().for_each(|population| self.settle(population, &population.holders, 1.0));
        }

        let own_forms: Vec<_> = populations.iter().map(|population| forms.form_of(&population.layout)).collect();
        let excess = self.excess(&populations, &own_forms, |form| forms.weight(form) * target.stored_bytes as f64);
        let mut by_set = BTreeMap::<_, Vec<Population>>::new();
        for ((mut population, form), bytes) in populations.into_iter().zip(own_forms).zip(excess) {
            if self.may_reencode(&population.layout) {
                self.reencode(&mut population, bytes);
            }
            let may_lie_anywhere =
                has_equal_chunks(&population.layout) && has_equal_chunks(&target.allocator.layouts[0]);
            match form.filter(|_| !forms.is_spread) {
                _ if population.data_bytes == 0.0 => {}
                None if may_lie_anywhere => {
                    let per_rack = per_rack(&population.layout, self.roster);
                    by_set.entry((population.holders.clone(), per_rack)).or_default().push(population);
                }
                Some(form) if !matches!(self.goal, Goal::Drain(_)) || self.is_leaving(&population.holders) => {
                    let nodes = forms.nearest_nodes(form, &population.holders, self.roster);
                    self.send(vec![population], vec![(nodes, 1.0)]);
                }
                _ => {
                    let nodes = population.holders.clone();
                    self.send(vec![population], vec![(nodes, 1.0)]);
                }
            }
        }
        self.share_out(by_set);
    }

    fn may_reencode(&self, layout: &Layout) -> bool {
        matches!(self.goal, Goal::Optimum(terms) if !terms.keeps(layout))
    }

    fn is_leaving(&self, nodes: &[NodeId]) -> bool {
        matches!(self.goal, Goal::Drain(leaving) if nodes.iter().any(|node| leaving.contains(node)))
    }

    /// The data by which each population puts its kind over its quota. One that is of no kind is all excess.
    fn excess(&self, populations: &[Population], kinds: &[Option<usize>], quota: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut held = BTreeMap::<usize, f64>::new();
        for (population, kind) in populations.iter().zip(kinds) {
            kind.inspect(|&kind| *held.entry(kind).or_default() += population.data_bytes);
        }
        let over = held.into_iter().map(|(kind, bytes)| (kind, bytes - quota(kind)));
        let mut over: BTreeMap<usize, f64> = over.filter(|&(_, bytes)| bytes > self.slack_bytes).collect();
        let of_one = |(population, kind): (&Population, &Option<usize>)| {
            let Some(kind) = kind else { return population.data_bytes };
            let Some(left) = over.get_mut(kind) else { return 0.0 };
            let bytes = left.min(population.data_bytes);
            *left -= bytes;
            bytes
        };
        populations.iter().zip(kinds).map(of_one).collect()
    }

    /// The same for the target's very shapes, if the policy had `all_bytes`.
    fn excess_by_shape(&self, populations: &[Population], all_bytes: f64) -> Vec<f64> {
        let allocator = &self.target.allocator;
        let shapes: BTreeMap<LayoutId, usize> = allocator.layouts.iter().map(|layout| layout.shape).zip(0..).collect();
        let shape_of = |population: &Population| shapes.get(&self.roster.shape_of(&population.layout)).copied();
        let kinds: Vec<_> = populations.iter().map(shape_of).collect();
        self.excess(populations, &kinds, |shape| allocator.placement.shapes[shape].weight * all_bytes)
    }

    /// Takes some data out of a population.
    fn reencode(&mut self, population: &mut Population, bytes: f64) {
        if bytes > 0.0 {
            *self.plan.reencoded.entry(population.layout.id).or_default() += bytes.ceil() as u64;
            self.target
                .allocator
                .spread(bytes as u64)
                .iter()
                .for_each(|(node, bytes)| self.plan.on_nodes.add(node, bytes));
            let left = 1.0 - bytes / population.data_bytes;
            for amount in [&mut population.stripes, &mut population.data_bytes, &mut population.chunk_bytes] {
                *amount *= left;
            }
        }
    }

    /// Gives each node its share of the stripes that may lie anywhere.
    fn share_out(&mut self, by_set: BTreeMap<SetKey, Vec<Population>>) {
        let set = |(origin, ((nodes, per_rack), populations)): (usize, (&SetKey, &Vec<Population>))| {
            let stripes = populations.iter().map(|population| population.stripes).sum::<f64>().ceil();
            let chunk_bytes = populations.iter().map(|population| population.chunk_bytes).sum::<f64>() / stripes;
            NodeSet { origin, nodes: nodes.clone(), stripes: stripes as u64, chunk_bytes, per_rack: *per_rack }
        };
        let before: Vec<NodeSet> = by_set.iter().enumerate().map(set).collect();
        let mut sets = NodeSets::new(before.clone(), &self.target.allocator.shares(), self.roster);
        if let Goal::Drain(leaving) = self.goal {
            sets.vacate(|_, set, position| leaving.contains(&set.nodes[position]));
        } else {
            sets.vacate(NodeSets::is_misplaced);
            sets.even_out();
        }
        let mut parts = vec![Vec::new(); before.len()];
        let mut is_stuck = vec![false; before.len()];
        for set in sets.sets() {
            is_stuck[set.origin] |= (0..set.nodes.len()).any(|position| sets.is_misplaced(set, position));
            parts[set.origin].push((set.nodes.clone(), set.stripes as f64 / before[set.origin].stripes as f64));
        }
        for ((mut populations, parts), is_stuck) in by_set.into_values().zip(parts).zip(is_stuck) {
            for population in &mut populations {
                if is_stuck && self.may_reencode(&population.layout) {
                    self.reencode(population, population.data_bytes);
                }
            }
            populations.retain(|population| population.data_bytes > 0.0);
            self.send(populations, parts);
        }
    }

    /// Sends each part of the populations, which lie on the same nodes, to its own.
    fn send(&mut self, mut populations: Vec<Population>, parts: Vec<(Vec<NodeId>, f64)>) {
        if parts.iter().any(|(nodes, _)| self.is_leaving(nodes)) {
            return populations.iter_mut().for_each(|population| self.reencode(population, population.data_bytes));
        }
        for population in &populations {
            parts.iter().for_each(|(nodes, share)| self.settle(population, nodes, *share));
        }
        if populations.iter().any(|population| parts.iter().any(|(nodes, _)| *nodes != population.holders)) {
            let all_bytes: f64 = populations.iter().map(|population| population.chunk_bytes).sum();
            let number = self.plan.destinations.len();
            self.plan.copied.extend(populations.iter().map(|population| (population.layout.id, number)));
            let destination = |(nodes, share)| Destination { nodes, chunk_bytes: share * all_bytes };
            self.plan.destinations.push(parts.into_iter().map(destination).collect());
        }
    }

    /// Counts a share of a population as lying on `nodes`.
    fn settle(&mut self, population: &Population, nodes: &[NodeId], share: f64) {
        let symbols = |position: usize| population.layout.code.symbols_at(position) as f64;
        for (position, (&node, (_, stored))) in nodes.iter().zip(population.layout.shares()).enumerate() {
            self.plan.on_nodes.add(node, (share * population.data_bytes * stored) as u64);
            if node != population.holders[position] {
                self.plan.copy_bytes += (share * population.chunk_bytes * symbols(position) / symbols(0)) as u64;
            }
        }
    }
}
