//! The rate at which one rule is broken, when nodes and racks fail at random and stay down for a fixed time.
//!
//! A part that fails at rate λ and takes T to repair is down with probability q = 1 − exp(−λT). The probability U that
//! the rule is broken is linear in each q, so it becomes broken at the rate Σ λ (1 − q) ∂U/∂q. One pass over the nodes
//! gives that sum. For n equal nodes of which t may be lost, it is close to n λ C(n − 1, t) (λT)^t.

use std::ops::{Add, Mul};

use crate::nodes::Nodes;
use crate::rule::Rule;

/// Only local groups that lie across many racks come near this.
const MOST_STATES: usize = 1 << 14;

/// A node, or a whole rack.
#[derive(Clone, Copy)]
pub(crate) struct Hazard {
    pub nodes: Nodes,
    pub rate: f64,
    pub down_years: f64,
}

pub(crate) struct Hazards {
    /// By node.
    pub nodes: Vec<Hazard>,
    pub racks: Vec<Hazard>,
}

impl Hazard {
    /// That it is down, over that it is up.
    pub fn odds(self) -> f64 {
        self.exposure().exp_m1()
    }

    /// Beyond the cap a part is as good as always down, and its odds would overflow.
    fn exposure(self) -> f64 {
        (self.rate * self.down_years).min(5.0)
    }

    fn down_and_up(self) -> [Chance; 2] {
        let (down, up) = (-(-self.exposure()).exp_m1(), (-self.exposure()).exp());
        [Chance { value: down, inflow: self.rate * up }, Chance { value: up, inflow: -self.rate * up }]
    }
}

/// The probability of some states, and how fast failures add to it.
#[derive(Clone, Copy, Default)]
struct Chance {
    value: f64,
    inflow: f64,
}

impl Add for Chance {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { value: self.value + other.value, inflow: self.inflow + other.inflow }
    }
}

impl Mul for Chance {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self { value: self.value * other.value, inflow: self.value * other.inflow + self.inflow * other.value }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    /// A bit for each spare loss that a group has had.
    used_spares: u64,
    beyond_spares: usize,
}

type States = Vec<(State, Chance)>;

struct Pass<'a> {
    rule: &'a Rule,
    /// Each group's bits of `used_spares`.
    spares: Vec<u64>,
    broken: Chance,
}

impl Pass<'_> {
    /// What becomes of `states` if `node` is down, which has this `chance`.
    fn lose(&mut self, states: &States, node: usize, chance: Chance) -> States {
        let group = self.rule.groups.iter().position(|group| group.nodes.contains(node)).expect("it is in the rule");
        let mut after = Vec::with_capacity(2 * states.len());
        for &(state, before) in states {
            match self.spares[group] & !state.used_spares {
                0 if state.beyond_spares == self.rule.excess => self.broken = self.broken + before * chance,
                0 => after.push((State { beyond_spares: state.beyond_spares + 1, ..state }, before * chance)),
                free => {
                    let used_spares = state.used_spares | 1 << free.trailing_zeros();
                    after.push((State { used_spares, ..state }, before * chance));
                }
            }
        }
        after
    }

    /// Merges the states that differ only in groups with no node `left`.
    fn merged(&mut self, mut states: States, left: Nodes) -> States {
        let open = self.rule.groups.iter().zip(&self.spares).filter(|(group, _)| !(group.nodes & left).is_empty());
        let open = open.fold(0, |all, (_, bits)| all | bits);
        states.iter_mut().for_each(|(state, _)| state.used_spares &= open);
        states.sort_by_key(|&(state, _)| state);
        states.dedup_by(|later, kept| (later.0 == kept.0).then(|| kept.1 = kept.1 + later.1).is_some());
        if states.len() > MOST_STATES {
            // The least likely states count as broken, which errs on the safe side.
            states.sort_by(|a, b| b.1.value.total_cmp(&a.1.value));
            self.broken = states.drain(MOST_STATES..).fold(self.broken, |sum, (_, chance)| sum + chance);
        }
        states
    }
}

/// How often in a year `rule` is broken.
pub(crate) fn breaking_rate(rule: &Rule, hazards: &Hazards) -> f64 {
    let mut bits = 0..u64::BITS;
    let spares = rule.groups.iter().map(|group| bits.by_ref().take(group.spare).map(|bit| 1u64 << bit).sum()).collect();
    let mut pass = Pass { rule, spares, broken: Chance::default() };
    let certain = Chance { value: 1.0, inflow: 0.0 };
    let (mut states, mut left) = (vec![(State::default(), certain)], rule.nodes());
    let scaled = |states: &States, by| states.iter().map(|&(state, chance)| (state, chance * by)).collect::<States>();
    for first in rule.groups.iter().flat_map(|group| group.nodes.iter()) {
        if !left.contains(first) {
            continue;
        }
        let rack = hazards.racks.iter().find(|rack| rack.nodes.contains(first));
        let mut with_rack_down = Vec::new();
        if let Some([down, up]) = rack.map(|rack| rack.down_and_up()) {
            (with_rack_down, states) = (scaled(&states, down), scaled(&states, up));
        }
        for node in rack.map_or(Nodes::only(first), |rack| rack.nodes & left).iter() {
            let [down, up] = hazards.nodes[node].down_and_up();
            left = left - Nodes::only(node);
            with_rack_down = pass.lose(&with_rack_down, node, certain);
            let mut after = pass.lose(&states, node, down);
            after.extend(scaled(&states, up));
            states = pass.merged(after, left);
        }
        states.append(&mut with_rack_down);
    }
    pass.broken.inflow.max(0.0)
}
