//! The cheapest repairs under Lemma 1, in whole symbols and in fractions. The moderate node is the last position.
//!
//! Any `parity` large helpers must together send what the newcomer stores. For a large newcomer, the small helper
//! and any `parity - 1` large ones must also send what the small node stores. Some optimum then has one form: all but
//! the `parity - 1` dearest large helpers send one *level*, those few share the *rest*, and the small one makes up
//! what is short.

use crate::plan::brief::Brief;
use crate::plan::design::{ROUNDING, combine};
use mendfs_codes::Objective;

/// What the moderate node and each other node store.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub small: f64,
    pub large: f64,
}

pub(super) struct Links {
    parity: usize,
    objective: Objective,
    newcomers: Vec<Newcomer>,
}

struct Newcomer {
    /// By helper.
    link_cost: Vec<f64>,
    /// The large helpers that send the level, and then the dearest few; each cheapest first.
    cheap: Vec<usize>,
    dear: Vec<usize>,
    /// `None` if the small node is the one lost.
    small_helper: Option<usize>,
}

impl Newcomer {
    /// What any `parity` large helpers must send, and what the small one and the rest must.
    fn needs(&self, sizes: Sizes) -> (f64, f64) {
        if self.small_helper.is_some() { (sizes.large, sizes.small) } else { (sizes.small, 0.0) }
    }

    fn amounts(&self, level: f64, dear: impl IntoIterator<Item = f64>, short: f64) -> Vec<f64> {
        let mut sent = vec![0.0; self.link_cost.len()];
        self.cheap.iter().for_each(|&helper| sent[helper] = level);
        self.dear.iter().zip(dear).for_each(|(&helper, amount)| sent[helper] = amount);
        self.small_helper.into_iter().for_each(|helper| sent[helper] = short.max(0.0));
        sent
    }

    fn cost(&self, objective: Objective, sent: &[f64]) -> f64 {
        combine(objective, sent.iter().zip(&self.link_cost).map(|(sent, cost)| sent * cost))
    }

    fn cheapest(&self, objective: Objective, choices: Vec<Vec<f64>>) -> Vec<f64> {
        let priced =
            choices.into_iter().map(|sent| (self.cost(objective, &sent), self.cost(Objective::Average, &sent), sent));
        priced.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))).expect("whole chunks are a choice").2
    }

    /// At each level, the rest grows one symbol at a time, wherever that costs least.
    fn in_whole_symbols(&self, objective: Objective, sizes: Sizes) -> Vec<f64> {
        let (need, small_need) = self.needs(sizes);
        let mut choices = Vec::new();
        for level in (need as usize).div_ceil(self.dear.len() + 1)..=need as usize {
            let (level, mut dear, mut rest) = (level as f64, vec![0.0; self.dear.len()], 0.0);
            loop {
                if rest + level >= need {
                    choices.push(self.amounts(level, dear.iter().copied(), small_need - rest));
                }
                let weight = |at: usize| if objective == Objective::WorstCase { dear[at] + 1.0 } else { 1.0 };
                let price = |at: usize| self.link_cost[self.dear[at]] * weight(at);
                let next =
                    (0..dear.len()).filter(|&at| dear[at] < level).min_by(|&a, &b| price(a).total_cmp(&price(b)));
                let Some(next) = next.filter(|_| rest + level < need || rest < small_need) else { break };
                dear[next] += 1.0;
                rest += 1.0;
            }
        }
        self.cheapest(objective, choices)
    }

    /// The sum is linear between the lines on which the rest is a multiple of the level or just meets a need, so its
    /// least value is where two of them cross.
    fn least_sum(&self, sizes: Sizes) -> Vec<f64> {
        let (need, small_need) = self.needs(sizes);
        let mut corners = vec![(need - small_need, small_need)];
        for multiple in (0..=self.dear.len()).map(|count| count as f64) {
            corners.push((need / (multiple + 1.0), need * multiple / (multiple + 1.0)));
            corners.extend((multiple > 0.0).then_some((small_need / multiple, small_need)));
        }
        let slack = ROUNDING * ROUNDING.sqrt() * need;
        corners.retain(|&(level, rest)| level + rest + slack >= need && rest <= level * self.dear.len() as f64 + slack);
        let amounts = |(level, rest): (f64, f64)| {
            self.amounts(
                level,
                (0..).map(|before| (rest - level * f64::from(before)).clamp(0.0, level)),
                small_need - rest,
            )
        };
        self.cheapest(Objective::Average, corners.into_iter().map(amounts).collect())
    }

    /// Lemmas 4 and 5: each of the dearest helpers sends as much as the largest term allows.
    fn least_largest(&self, sizes: Sizes) -> Vec<f64> {
        let (need, small_need) = self.needs(sizes);
        let reach = |helper: &usize| self.link_cost[*helper].recip();
        let (dear, level) = (self.dear.iter().map(reach).sum::<f64>(), self.cheap.last().map_or(0.0, reach));
        let with_small = self.small_helper.map_or(0.0, |helper| small_need / (dear + reach(&helper)));
        let largest = with_small.max(need / (dear + level));
        self.amounts(largest * level, self.dear.iter().map(|at| largest * reach(at)), small_need - largest * dear)
    }
}

impl Links {
    pub fn new(brief: &Brief, nodes: &[usize]) -> Self {
        let (parity, small) = (brief.policy.tolerate, nodes.len() - 1);
        let newcomer = |lost: usize| {
            let helpers = brief.links_into(nodes, lost).into_iter().map(|(helper, _)| helper);
            let mut cheap: Vec<usize> = helpers.filter(|&helper| helper != small).collect();
            Newcomer {
                link_cost: nodes.iter().map(|&helper| brief.pool.link_cost(helper, nodes[lost])).collect(),
                dear: cheap.split_off(cheap.len() + 1 - parity),
                cheap,
                small_helper: (lost != small).then_some(small),
            }
        };
        Self { parity, objective: brief.policy.objective(), newcomers: (0..nodes.len()).map(newcomer).collect() }
    }

    pub fn width(&self) -> usize {
        self.newcomers.len()
    }

    /// What the smallest decoding set holds.
    pub fn data_in(&self, sizes: Sizes) -> f64 {
        sizes.small + (self.width() - self.parity - 1) as f64 * sizes.large
    }

    /// The objective over all repairs in `sent[lost][helper]`.
    pub fn cost(&self, sent: &[Vec<f64>]) -> f64 {
        combine(
            self.objective,
            self.newcomers.iter().zip(sent).map(|(newcomer, row)| newcomer.cost(self.objective, row)),
        )
    }

    pub fn in_whole_symbols(&self, small: usize, large: usize) -> Vec<Vec<f64>> {
        let sizes = Sizes { small: small as f64, large: large as f64 };
        self.newcomers.iter().map(|newcomer| newcomer.in_whole_symbols(self.objective, sizes)).collect()
    }

    pub fn least(&self, sizes: Sizes) -> Vec<Vec<f64>> {
        let least = |newcomer: &Newcomer| match self.objective {
            Objective::Average => newcomer.least_sum(sizes),
            Objective::WorstCase => newcomer.least_largest(sizes),
        };
        self.newcomers.iter().map(least).collect()
    }

    /// The moderate node's best share of a byte, and the cost there (Theorems 9 and 11). The cost is convex in it.
    pub fn least_cost(&self) -> (f64, f64) {
        let needed = (self.width() - self.parity) as f64;
        let cost = |small: f64| self.cost(&self.least(Sizes { small, large: (1.0 - small) / (needed - 1.0) }));
        let (mut low, mut high) = (0.0, needed.recip());
        while high - low > ROUNDING * 1e-3 {
            let third = (high - low) / 3.0;
            if cost(low + third) < cost(high - third) { high -= third } else { low += third }
        }
        (low, cost(low))
    }
}
