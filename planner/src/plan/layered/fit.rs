//! The search for good profiles, where the ideal ones take too many sub-chunks or overload a helper that many share.
//!
//! One profile after another is taken out, and replaced by the best that can be found given what all the others send.
//! The result is not proved best; the plan shows how far it is from the bound.

use super::arrange::{FORBIDDEN, Offer, Prices};
use super::{PricedSet, Profile};
use crate::plan::design::{ROUNDING, combine};
use mendfs_codes::{Objective, Positions};

/// The sum of the terms to a high power stands in for the largest term, and unlike it rewards every improvement.
/// Each pass has its own, and the low ones find the rough shape.
const WORST_CASE_POWERS: [i32; 6] = [3, 6, 12, 24, 24, 48];
const AVERAGE_POWERS: [i32; 2] = [1, 1];

/// Amounts as `[lost][helper]`, by the nodes of the pool.
type Costs = Vec<Vec<f64>>;

pub(super) struct Fitter<'a> {
    priced_sets: &'a [PricedSet],
    objective: Objective,
    most_sub_chunks: usize,
    /// For each node, the most that its repair may cost.
    ceilings: Vec<f64>,
}

/// What all other profiles cost, and how more would be priced.
struct Pricing<'a> {
    fitter: &'a Fitter<'a>,
    costs: Costs,
    /// For each node, the cost that counts as 1.
    units: Vec<f64>,
    power: i32,
}

impl<'a> Fitter<'a> {
    pub fn new(priced_sets: &'a [PricedSet], most_sub_chunks: usize) -> Self {
        let nodes = priced_sets.iter().flat_map(|priced| &priced.nodes).max().map_or(0, |last| last + 1);
        Self {
            priced_sets,
            objective: priced_sets[0].ideal.objective,
            most_sub_chunks,
            ceilings: vec![f64::INFINITY; nodes],
        }
    }

    pub fn no_dearer_than(self, profiles: &[Vec<Profile>]) -> Self {
        let ceilings =
            self.repair_costs(&self.costs(profiles)).iter().map(|cost| cost * (1.0 + ROUNDING / 10.0)).collect();
        Self { ceilings, ..self }
    }

    pub fn fit(&self, profiles: &mut [Vec<Profile>]) {
        let mut ideal = self.costs(&[]);
        self.priced_sets.iter().for_each(|priced| add(&mut ideal, priced, 1.0, &priced.ideal.sent()));
        let ideal = self.repair_costs(&ideal);
        let powers: &[i32] = if self.objective == Objective::Average { &AVERAGE_POWERS } else { &WORST_CASE_POWERS };
        for &power in powers {
            let costs = self.costs(profiles);
            let mut pricing = Pricing { fitter: self, units: self.units(&costs, &ideal), costs, power };
            for (priced, profiles) in self.priced_sets.iter().zip(&mut *profiles) {
                profiles.iter_mut().for_each(|profile| pricing.refit(priced, profile));
            }
        }
    }

    /// The sum counts every byte alike. The largest term of each node counts against that node's ideal.
    fn units(&self, costs: &Costs, ideal: &[f64]) -> Vec<f64> {
        let now = self.repair_costs(costs);
        if self.objective == Objective::Average {
            return vec![now.iter().sum(); ideal.len()];
        }
        let worst = now.iter().zip(ideal).map(|(now, ideal)| now / ideal).fold(1.0, f64::max);
        ideal.iter().map(|ideal| ideal * worst).collect()
    }

    fn costs(&self, profiles: &[Vec<Profile>]) -> Costs {
        let mut costs = vec![vec![0.0; self.ceilings.len()]; self.ceilings.len()];
        for (priced, profiles) in self.priced_sets.iter().zip(profiles) {
            profiles
                .iter()
                .for_each(|profile| add(&mut costs, priced, profile.share, &profile.sent(priced.ideal.data)));
        }
        costs
    }

    fn repair_costs(&self, costs: &Costs) -> Vec<f64> {
        costs.iter().map(|terms| combine(self.objective, terms.iter().copied())).collect()
    }
}

fn add(costs: &mut Costs, priced: &PricedSet, share: f64, sent: &[Vec<f64>]) {
    for ((&lost, sent), link_costs) in priced.nodes.iter().zip(sent).zip(&priced.ideal.link_cost) {
        for ((&helper, sent), link_cost) in priced.nodes.iter().zip(sent).zip(link_costs) {
            costs[lost][helper] += priced.weight * share * sent * link_cost;
        }
    }
}

impl Pricing<'_> {
    fn refit(&mut self, priced: &PricedSet, profile: &mut Profile) {
        let (data, share) = (priced.ideal.data, profile.share);
        add(&mut self.costs, priced, -share, &profile.sent(data));
        let prices = self.prices(priced, share);
        let seating = prices.cheapest_seating(&profile.seating, self.fitter.most_sub_chunks);
        let found = Profile { share, helpers: prices.helpers(&seating), seating };
        let (before, after) = (self.price_of(priced, profile), self.price_of(priced, &found));
        if after < before.min(FORBIDDEN) * (1.0 - ROUNDING) {
            *profile = found;
        }
        add(&mut self.costs, priced, share, &profile.sent(data));
    }

    fn price_of(&self, priced: &PricedSet, profile: &Profile) -> f64 {
        let repair = |(lost, sent): (usize, &Vec<f64>)| {
            let parts = sent.iter().enumerate().filter(|(_, sent)| **sent > 0.0);
            let price: f64 = parts.map(|(helper, sent)| self.price(priced, lost, helper, profile.share * sent)).sum();
            if price > self.allowance(priced.nodes[lost]) { FORBIDDEN } else { price }
        };
        profile.sent(priced.ideal.data).iter().enumerate().map(repair).sum()
    }

    /// What it adds to the objective if one position sends another so much more of the set's bytes.
    fn price(&self, priced: &PricedSet, lost: usize, helper: usize, amount: f64) -> f64 {
        let node = priced.nodes[lost];
        let before = self.costs[node][priced.nodes[helper]].max(0.0);
        let after = before + priced.weight * amount * priced.ideal.link_cost[lost][helper];
        let term = |cost: f64| (cost / self.units[node]).powi(self.power);
        if after > self.fitter.ceilings[node] { FORBIDDEN } else { (term(after) - term(before)).min(FORBIDDEN / 1e3) }
    }

    /// The price that takes the sum of a node's terms to its ceiling.
    fn allowance(&self, node: usize) -> f64 {
        match self.fitter.objective {
            Objective::Average => {
                (self.fitter.ceilings[node] - self.costs[node].iter().sum::<f64>()) / self.units[node]
            }
            Objective::WorstCase => f64::INFINITY,
        }
    }

    fn prices(&self, priced: &PricedSet, share: f64) -> Prices {
        let (width, data, parity) = (priced.nodes.len(), priced.ideal.data, priced.ideal.parity);
        let offers = |lost: usize| {
            let others = Positions::all(width) - Positions::only(lost);
            let at = |parts: usize| -> Vec<(usize, f64)> {
                others.iter().map(|at| (at, self.price(priced, lost, at, share / (parts * data) as f64))).collect()
            };
            let (whole, allowance) = (at(1), self.allowance(priced.nodes[lost]));
            let offer = |parts| Offer::new(at(parts), &whole, data + parts - 1, allowance);
            (1..=super::profile::most_seats(width, parity)).map(offer).collect()
        };
        Prices { parity, offers: (0..width).map(offers).collect() }
    }
}
