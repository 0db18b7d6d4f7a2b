//! What goes wrong, and when.

use std::time::Duration;

use fastrand::Rng;

use crate::model::Model;
use crate::nodes::Nodes;
use crate::years;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Fault {
    pub at_years: f64,
    pub nodes: Nodes,
    /// How long the nodes are away. `None` is a failure, which destroys what they hold.
    pub away_years: Option<f64>,
}

/// Absences that end by themselves, with the data intact.
#[derive(Clone, Copy, Debug)]
pub struct Outages {
    /// For each node, in a year.
    pub node_rate: f64,
    /// For each rack, in a year.
    pub rack_rate: f64,
    /// Their lengths are exponentially distributed, with this mean.
    pub mean_time: Duration,
}

/// Independent Poisson processes. What they draw never depends on the pool's state, so that runs which differ in how
/// they repair meet the same faults.
pub(super) struct FaultSource {
    /// Each with the sum of the rates up to its own, its nodes, and the mean length of an outage.
    causes: Vec<(f64, Nodes, Option<f64>)>,
    random: Rng,
}

impl FaultSource {
    pub fn new(model: &Model, outages: Outages, seed: u64) -> Self {
        let (scenario, away) = (&model.scenario, Some(years(outages.mean_time)));
        let (mut causes, mut total) = (Vec::new(), 0.0);
        let mut add = |rate: f64, nodes: Nodes, away: Option<f64>| {
            total += rate;
            causes.extend((rate > 0.0).then_some((total, nodes, away)));
        };
        for node in model.used.iter() {
            add(scenario.failure_rate_of(model.pool, node), Nodes::only(node), None);
            add(outages.node_rate, Nodes::only(node), away);
        }
        for rack in model.racks() {
            add(scenario.rack_failure_rate, rack, None);
            add(outages.rack_rate, rack, away);
        }
        Self { causes, random: Rng::with_seed(seed) }
    }

    pub fn rate(&self) -> f64 {
        self.causes.last().map_or(0.0, |cause| cause.0)
    }

    /// The faults of one trial, in order.
    pub fn draw(&mut self, span_years: f64) -> impl Iterator<Item = Fault> {
        let (rate, mut at_years) = (self.rate(), 0.0);
        std::iter::from_fn(move || {
            at_years += self.exponential() / rate;
            let point = self.random.f64() * rate;
            let &(_, nodes, away) = self.causes.get(self.causes.partition_point(|cause| cause.0 < point))?;
            let away_years = away.map(|mean| mean * self.exponential());
            (at_years < span_years).then_some(Fault { at_years, nodes, away_years })
        })
    }

    fn exponential(&mut self) -> f64 {
        -(1.0 - self.random.f64()).ln()
    }
}
