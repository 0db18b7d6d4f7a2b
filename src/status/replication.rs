//! How far behind each second site is, and when that is worth a warning.

use std::time::Duration;

use mendfs_base::file::Timestamp;
use mendfs_planner::config::PoolFile;
use mendfs_snapshot::Targets;
use mendfs_store::MetadataStore;

use crate::report::TargetStatus;
use crate::words::span;

/// However short the schedule, a run may take this long.
const LEAST_RUN: Duration = Duration::from_secs(15);

pub(crate) fn targets(metadata: &MetadataStore, now: Timestamp) -> Vec<TargetStatus> {
    let targets = Targets::read(&metadata.read()).unwrap_or_default().0.into_iter();
    targets
        .map(|target| TargetStatus {
            lag_seconds: now.seconds().saturating_sub(target.since.seconds()),
            target: target.name,
            snapshot: target.snapshot,
            error: target.failure,
        })
        .collect()
}

/// Only a schedule says how much lag is too much. One run may fail, or take two periods, without a warning.
pub(crate) fn lag_warning(config: &PoolFile, targets: &[TargetStatus]) -> Option<String> {
    let schedule = config.replication.as_ref()?;
    let (period, name) = (schedule.every?, schedule.to.to_string());
    let TargetStatus { snapshot, lag_seconds, error, .. } = targets.iter().find(|known| known.target == name)?;
    let allowed = match (snapshot, error) {
        (None, Some(_)) => Duration::ZERO,
        (Some(_), Some(_)) => 2 * period,
        (_, None) => period + LEAST_RUN.max(2 * period),
    };
    let lag = Duration::from_secs(*lag_seconds);
    let state = if snapshot.is_some() { format!("is {} behind", span(lag)) } else { "has no copy yet".into() };
    let cause = error.as_ref().map(|error| format!(" The last attempt failed: {}.", error.trim_end_matches('.')));
    let message = format!("The second site {name:?} {state}, and is to be replicated to every {}.", span(period));
    (lag >= allowed).then(|| message + &cause.unwrap_or_default())
}
