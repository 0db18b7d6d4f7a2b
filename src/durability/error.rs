//! Why a question has no answer.

use std::io;
use std::path::PathBuf;

use mendfs_planner::plan::PlanError;

/// Each prints as one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WhatIfError {
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error("there is no node called {name:?}; {advice}")]
    UnknownNode { name: String, advice: String },
    #[error("{what} must be from {least} to {most}, and not {found}")]
    OutOfRange { what: &'static str, least: f64, most: f64, found: f64 },
    #[error(
        "that is about {events:.1e} failures and outages, and the limit is {most}; lower the trials, years or rates"
    )]
    TooManyEvents { events: f64, most: u64 },
    #[error("that is {shapes} shapes, and the limit is {most}; narrow the ranges, or name one code")]
    TooManyShapes { shapes: usize, most: usize },
    #[error("no shape in those ranges has a plan; a stripe needs more nodes than it tolerates losses")]
    NoShape,
    #[error("a sweep has no code called {name:?}; {advice}")]
    UnknownCode { name: String, advice: String },
    #[error(
        "no policy on these nodes has a chance of loss below {goal:.1e} a year; the safest that was tried has \
         {least:.1e}; add nodes or racks, or shorten the repairs"
    )]
    OutOfReach { goal: f64, least: f64 },
    #[error("cannot read {}", path.display())]
    UnreadableTrace {
        path: PathBuf,
        #[source]
        cause: io::Error,
    },
    #[error("{}{}: {problem}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
    InvalidTrace { path: PathBuf, line: Option<u64>, problem: String },
}

pub(crate) fn within(what: &'static str, found: f64, least: f64, most: f64) -> Result<(), WhatIfError> {
    if (least..=most).contains(&found) { Ok(()) } else { Err(WhatIfError::OutOfRange { what, least, most, found }) }
}
