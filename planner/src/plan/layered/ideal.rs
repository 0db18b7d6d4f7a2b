//! The cheapest repairs of a minimum-storage code: Theorems 3 to 6 of Li, Mow, Han and Wu.
//!
//! Whichever `parity` helpers are picked, they must together send a whole chunk. A *layer* meets that with the
//! cheapest `data + parts - 1` helpers, each sending one part in `parts`. One layer gives the least sum. The least
//! largest term takes a mix, in which a dear helper joins only for a share of the stripes.

use std::cmp::Ordering;

use num_rational::BigRational;

use crate::config::Exact;
use crate::plan::brief::Brief;
use crate::plan::design::ROUNDING;
use mendfs_codes::{Objective, Positions};

pub(in crate::plan) struct Ideal {
    pub(super) data: usize,
    pub(super) parity: usize,
    pub(super) objective: Objective,
    /// As `link_cost[lost][helper]`.
    pub(super) link_cost: Vec<Vec<f64>>,
    /// For each position, most helpers first. The shares add up to 1.
    pub(super) layers: Vec<Vec<Layer>>,
}

#[derive(Clone, Copy)]
pub(super) struct Layer {
    pub share: f64,
    pub parts: usize,
    pub helpers: Positions,
}

impl Ideal {
    pub fn new(brief: &Brief, nodes: &[usize], parity: usize) -> Self {
        let (data, objective) = (nodes.len() - parity, brief.policy.objective());
        let layers_of = |lost: usize| {
            if parity == 0 {
                return vec![Layer { share: 1.0, parts: 1, helpers: Positions::NONE }];
            }
            let (helpers, costs): (Vec<usize>, Vec<&Exact>) = brief.links_into(nodes, lost).into_iter().unzip();
            let shares = match objective {
                Objective::Average => vec![(1.0, parts_for_least_sum(&costs, data))],
                Objective::WorstCase => shares_for_least_largest(&costs[data - 1..]),
            };
            let layer =
                |(share, parts)| Layer { share, parts, helpers: helpers[..data + parts - 1].iter().copied().collect() };
            shares.into_iter().map(layer).collect()
        };
        let costs_into = |&lost: &usize| nodes.iter().map(|&helper| brief.pool.link_cost(helper, lost)).collect();
        let link_cost = nodes.iter().map(costs_into).collect();
        Self { data, parity, objective, link_cost, layers: (0..nodes.len()).map(layers_of).collect() }
    }

    /// All other positions send equal shares.
    pub(super) fn on_equal_links(width: usize, parity: usize, objective: Objective) -> Self {
        let helpers = |lost| if parity == 0 { Positions::NONE } else { Positions::all(width) - Positions::only(lost) };
        let layers = (0..width).map(|lost| vec![Layer { share: 1.0, parts: parity.max(1), helpers: helpers(lost) }]);
        Self {
            data: width - parity,
            parity,
            objective,
            link_cost: vec![vec![1.0; width]; width],
            layers: layers.collect(),
        }
    }

    /// As `sent[lost][helper]`, for one byte of user data.
    pub fn sent(&self) -> Vec<Vec<f64>> {
        let row = |layers: &Vec<Layer>| {
            let mut row = vec![0.0; self.layers.len()];
            for layer in layers {
                layer.helpers.iter().for_each(|helper| row[helper] += layer.share / (layer.parts * self.data) as f64);
            }
            row
        };
        self.layers.iter().map(row).collect()
    }

    /// Each position's layer at `point`, when the layers are laid end to end from 0 to 1.
    pub(super) fn layers_at(&self, point: f64) -> Vec<Layer> {
        let at = |layers: &Vec<Layer>| layers[Self::ends(layers).filter(|&end| end <= point).count()];
        self.layers.iter().map(at).collect()
    }

    /// Where one layer gives way to the next.
    pub(super) fn ends(layers: &[Layer]) -> impl Iterator<Item = f64> {
        layers[..layers.len() - 1].iter().scan(0.0, |end, layer| {
            *end += layer.share;
            Some(end.min(1.0))
        })
    }
}

/// One more helper lowers the sum if it is cheaper than the repair so far. On a tie it joins, since fewer bytes then
/// move; between copies they would not.
fn parts_for_least_sum(rising_costs: &[&Exact], data: usize) -> usize {
    let joins = |parts: usize| {
        let (so_far, next) = (&rising_costs[..data + parts - 1], rising_costs[data + parts - 1]);
        let ratio = next.rounded() * parts as f64 / so_far.iter().map(|cost| cost.rounded()).sum::<f64>();
        if (ratio - 1.0).abs() > ROUNDING {
            return ratio < 1.0;
        }
        let sum: BigRational = so_far.iter().map(|cost| cost.value()).sum();
        (next.value() * BigRational::from_integer(parts.into())).cmp(&sum) != Ordering::Greater
    };
    let most = if data == 1 { 1 } else { rising_costs.len() + 1 - data };
    (1..most).find(|&parts| !joins(parts)).unwrap_or(most)
}

/// The `parity` dearest helpers send in inverse proportion to their costs, and all cheaper ones as much as the
/// cheapest of those. Each step up from one amount to the next is a layer.
fn shares_for_least_largest(dearest_rising: &[&Exact]) -> Vec<(f64, usize)> {
    let total: f64 = dearest_rising.iter().map(|cost| cost.rounded().recip()).sum();
    let amount = |parts: usize| dearest_rising.get(parts - 1).map_or(0.0, |cost| cost.rounded().recip() / total);
    let layer = |parts: usize| ((amount(parts) - amount(parts + 1)) * parts as f64, parts);
    (1..=dearest_rising.len()).rev().map(layer).filter(|&(share, _)| share > 0.0).collect()
}
