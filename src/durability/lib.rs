//! How likely a pool is to lose data, and what its repairs move: by formula, and by playing failures against it.
//!
//! Both rest on one model of the planner's stripes, or of the stored ones. `docs/durability.md` states what it assumes.
//! Nothing here touches a node.

mod advice;
mod assessment;
mod error;
mod formula;
mod model;
mod nodes;
mod overlap;
mod rule;
mod scenario;
mod schemes;
mod sets;
mod simulate;
mod stored;
mod sweep;
#[cfg(test)]
mod tests;
mod trace;

pub use advice::{Advice, advise};
pub use assessment::{Assessment, Durability, Loss, LossCost, Ranking};
pub use error::WhatIfError;
pub use scenario::{Assumptions, Rebuild, Scenario};
pub use sets::SetChoice;
pub use simulate::{Link, Outages, Outcome, Simulation, Trials, simulate};
pub use stored::StoredStripes;
pub use sweep::{Sweep, SweepRow};
pub use trace::{Trace, parse_duration};

/// A year of 365.25 days. Inside this crate, times are in years and rates are for a year.
const YEAR_SECONDS: f64 = 31_557_600.0;

fn years(time: std::time::Duration) -> f64 {
    time.as_secs_f64() / YEAR_SECONDS
}
