//! Plays years of failures against the planner's placement.

mod estimate;
mod faults;
mod links;
mod trial;

use std::collections::BTreeMap;
use std::time::Duration;

use mendfs_planner::config::{MAX_FAILURE_RATE, PoolFile};
use mendfs_planner::plan::Planned;
use serde::Serialize;

use self::estimate::{Mean, share};
pub(crate) use self::faults::Fault;
use self::faults::FaultSource;
pub use self::faults::Outages;
pub use self::links::Link;
use self::trial::{Player, Totals};
use crate::error::within;
use crate::model::Model;
use crate::{Assumptions, Scenario, Trace, WhatIfError};

pub(crate) const MOST_YEARS: f64 = 1000.0;
const USUAL_YEARS: f64 = 10.0;
const MOST_TRIALS: u64 = 10_000_000;
const MOST_EVENTS: u64 = 100_000_000;
const MOST_WAITS: usize = 16;
/// Trials are cut into this many batches, whose means give the intervals of the links.
const BATCHES: u64 = 20;

/// What to play.
pub struct Trials {
    /// By default ten, or the whole years that a trace covers.
    pub years: Option<f64>,
    pub count: u64,
    pub seed: u64,
    pub outages: Outages,
    /// Played once, in place of random faults.
    pub trace: Option<Trace>,
    /// Values of `repair_after` that each meet the same faults. If there are none, the scenario's is taken.
    pub waits: Vec<Duration>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Simulation {
    pub policy: String,
    pub code: &'static str,
    pub years: f64,
    pub trials: u64,
    pub seed: u64,
    /// The failures and outages of a trace that were played, if there was one.
    pub trace_events: Option<usize>,
    /// Under the first value of `repair_after`, as are the links.
    #[serde(flatten)]
    pub outcome: Outcome,
    pub links: Vec<Link>,
    /// Under each value of `repair_after`.
    pub trade: Vec<Outcome>,
    pub assumptions: Assumptions,
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub repair_after_seconds: f64,
    pub trials_with_loss: u64,
    /// The chance of a loss within the years played. If no trial lost data, its upper bound.
    pub loss_probability: f64,
    pub loss_is_bound: bool,
    /// The same by formula, which knows nothing of outages or batches. `None` for a trace.
    pub formula_loss_probability: Option<f64>,
    /// `None` if no trial lost data.
    pub lost_bytes_per_year: Option<f64>,
    /// Chunks rebuilt, and what the helpers sent for them: by the code's count, and on the wire.
    pub rebuilt_bytes_per_year: f64,
    pub repair_bytes_per_year: f64,
    pub wire_bytes_per_year: f64,
    /// Of the bytes sent, those for nodes that were only away.
    pub needless_bytes_per_year: f64,
    /// The share of the bytes sent for which a decode stood in for the code's own scheme, which sends no more.
    pub bounded_share: f64,
    /// Nodes whose repair began, and the share of them that were rebuilt together with another.
    pub repairs_per_year: f64,
    pub batched_share: f64,
    /// The share of the time in which some chunk was missing.
    pub degraded_share: f64,
    /// The same for data that could not be read until nodes came back. `None` if that never happened.
    pub unavailable_share: Option<f64>,
    /// With 95% confidence, by the name of the field. After one trial there is only that of `loss_probability`.
    pub intervals: BTreeMap<&'static str, [f64; 2]>,
}

/// `progress` hears how many trials are done, and how many there are.
pub fn simulate(
    pool: &PoolFile,
    policy: &str,
    scenario: Scenario,
    trials: &Trials,
    mut progress: impl FnMut(u64, u64),
) -> Result<Simulation, WhatIfError> {
    let years = trials.years.unwrap_or_else(|| trials.trace.as_ref().map_or(USUAL_YEARS, Trace::whole_years));
    let count = if trials.trace.is_some() { 1 } else { trials.count };
    scenario.check()?;
    within("the years", years, 0.001, MOST_YEARS)?;
    within("the trials", trials.count as f64, 1.0, MOST_TRIALS as f64)?;
    within("the number of values for repair_after", trials.waits.len().max(1) as f64, 1.0, MOST_WAITS as f64)?;
    within("an outage rate", trials.outages.node_rate, 0.0, MAX_FAILURE_RATE)?;
    within("a rack's outage rate", trials.outages.rack_rate, 0.0, MAX_FAILURE_RATE)?;

    let planned = Planned::new(pool, policy)?;
    let model = Model::planned(pool, &planned, scenario);
    let mut scenarios: Vec<Scenario> =
        trials.waits.iter().map(|&wait| Scenario { repair_after: Some(wait), ..scenario }).collect();
    scenarios.extend(trials.waits.is_empty().then_some(scenario));
    let all_trials = count * scenarios.len() as u64;
    let events = FaultSource::new(&model, trials.outages, 0).rate() * years * all_trials as f64;
    if trials.trace.is_none() && events > MOST_EVENTS as f64 {
        return Err(WhatIfError::TooManyEvents { events, most: MOST_EVENTS });
    }

    let (mut trade, mut links, mut done) = (Vec::new(), None, 0);
    for scenario in &scenarios {
        let mut source = FaultSource::new(&model, trials.outages, trials.seed);
        let (mut player, mut sums) = (Player::new(&model, planned.plan.tolerates, scenario), Sums::default());
        let batches = BATCHES.min(count);
        for batch in 0..batches {
            for _ in batch * count / batches..(batch + 1) * count / batches {
                progress(done, all_trials);
                let totals = match &trials.trace {
                    Some(trace) => player.play(trace.faults_within(years), years),
                    None => player.play(source.draw(years), years),
                };
                sums.add(&totals, years);
                done += 1;
            }
            if links.is_none() {
                player.links.end_batch(&model, years * count as f64 / batches as f64);
            }
        }
        links.get_or_insert_with(|| player.links.links(&model));
        let by_formula = || -(-years * model.loss_rates(&model.hazards(scenario)).0).exp_m1();
        trade.push(sums.outcome(count, scenario.wait(pool), trials.trace.is_none().then(by_formula)));
    }
    Ok(Simulation {
        policy: policy.into(),
        code: planned.plan.code,
        years,
        trials: count,
        seed: trials.seed,
        trace_events: trials.trace.as_ref().map(|trace| trace.faults_within(years).count()),
        outcome: trade[0].clone(),
        links: links.unwrap_or_default(),
        trade,
        assumptions: model.assumptions(&scenarios[0]),
    })
}

/// Over trials, each for a year.
#[derive(Default)]
struct Sums {
    trials_with_loss: u64,
    lost: Mean,
    rebuilt: Mean,
    sent: Mean,
    wire: Mean,
    needless: Mean,
    bounded: Mean,
    repairs: Mean,
    shared_repairs: Mean,
    degraded: Mean,
    unavailable: Mean,
}

impl Sums {
    fn add(&mut self, totals: &Totals, years: f64) {
        self.trials_with_loss += u64::from(totals.losses > 0);
        for (mean, total) in [
            (&mut self.lost, totals.lost_bytes),
            (&mut self.rebuilt, totals.rebuilt_bytes),
            (&mut self.sent, totals.sent_bytes),
            (&mut self.wire, totals.wire_bytes),
            (&mut self.needless, totals.needless_bytes),
            (&mut self.bounded, totals.bounded_bytes),
            (&mut self.repairs, totals.repairs as f64),
            (&mut self.shared_repairs, totals.shared_repairs as f64),
            (&mut self.degraded, totals.degraded_years),
            (&mut self.unavailable, totals.unavailable_years),
        ] {
            mean.add(total / years);
        }
    }

    fn outcome(&self, trials: u64, wait: Duration, formula_loss_probability: Option<f64>) -> Outcome {
        let (loss_probability, interval) = share(self.trials_with_loss, trials);
        let mut intervals = BTreeMap::from([("loss_probability", interval)]);
        let mut figure = |name: &'static str, mean: Mean| {
            let (mean, interval) = mean.over(trials);
            intervals.extend(interval.filter(|_| mean > 0.0).map(|interval| (name, interval)));
            mean
        };
        let if_seen = |mean: f64| (mean > 0.0).then_some(mean);
        let ratio = |part: Mean, all: Mean| if_seen(all.over(trials).0).map_or(0.0, |all| part.over(trials).0 / all);
        Outcome {
            repair_after_seconds: wait.as_secs_f64(),
            trials_with_loss: self.trials_with_loss,
            loss_probability,
            loss_is_bound: self.trials_with_loss == 0,
            formula_loss_probability,
            lost_bytes_per_year: if_seen(figure("lost_bytes_per_year", self.lost)),
            rebuilt_bytes_per_year: figure("rebuilt_bytes_per_year", self.rebuilt),
            repair_bytes_per_year: figure("repair_bytes_per_year", self.sent),
            wire_bytes_per_year: figure("wire_bytes_per_year", self.wire),
            needless_bytes_per_year: figure("needless_bytes_per_year", self.needless),
            bounded_share: ratio(self.bounded, self.sent),
            repairs_per_year: figure("repairs_per_year", self.repairs),
            batched_share: ratio(self.shared_repairs, self.repairs),
            degraded_share: figure("degraded_share", self.degraded),
            unavailable_share: if_seen(figure("unavailable_share", self.unavailable)),
            intervals,
        }
    }
}
