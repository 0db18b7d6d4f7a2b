//! Deleting the snapshots that a schedule has taken, so that they thin out with age.
//!
//! It spares those that replication needs, and any that is being sent.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::{DateTime, Datelike};
use mendfs_base::boxed;
use mendfs_base::file::Timestamp;
use mendfs_error::Error;
use mendfs_meta::{SnapshotRecord, Transaction};
use mendfs_planner::config::Retention;
use parking_lot::Mutex;

use crate::{Kept, Snapshotter, Targets};

const HOUR_SECONDS: u64 = 3600;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;
/// 1970 began on a Thursday, and a week begins on a Monday.
const FIRST_WEEKDAY: u64 = 3;

/// The number of the period in which a second since 1970 lies.
type PeriodOf = fn(u64) -> u64;

/// Snapshots that are counted together, so that those of one schedule never crowd out another's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Series {
    Scheduled,
    ForReplication,
    ReceivedScheduled,
    ReceivedForReplication,
}

impl Series {
    /// `None` for one that a person has taken.
    pub(crate) fn of(snapshot: &SnapshotRecord) -> Option<Self> {
        snapshot.is_scheduled.then_some(match (snapshot.received_id.is_some(), snapshot.is_for_replication) {
            (false, false) => Self::Scheduled,
            (false, true) => Self::ForReplication,
            (true, false) => Self::ReceivedScheduled,
            (true, true) => Self::ReceivedForReplication,
        })
    }
}

/// The numbers of the snapshots that are in use, once for each use.
#[derive(Default)]
pub(crate) struct Pins(Mutex<Vec<u32>>);

/// Keeps retention from deleting a snapshot, until it is dropped.
pub struct Pin(Arc<Pins>, u32);

impl Drop for Pin {
    fn drop(&mut self) {
        let mut numbers = self.0.0.lock();
        if let Some(at) = numbers.iter().position(|&number| number == self.1) {
            numbers.swap_remove(at);
        }
    }
}

/// Which of some snapshots to keep, given their times in the order that they were taken. Periods are in UTC, and one
/// with no snapshot does not count, so a pool that was switched off loses nothing for that.
fn survivors(times: &[Timestamp], rule: Retention) -> BTreeSet<usize> {
    fn month(seconds: u64) -> u64 {
        let date = DateTime::from_timestamp(seconds.try_into().unwrap_or(i64::MAX), 0);
        date.map_or(u64::MAX, |date| date.year() as u64 * 12 + u64::from(date.month0()))
    }
    let periods: [(usize, PeriodOf); 5] = [
        (rule.hourly, |seconds| seconds / HOUR_SECONDS),
        (rule.daily, |seconds| seconds / DAY_SECONDS),
        (rule.weekly, |seconds| (seconds / DAY_SECONDS + FIRST_WEEKDAY) / 7),
        (rule.monthly, month),
        (rule.yearly, |seconds| month(seconds) / 12),
    ];
    let newest_first = || (0..times.len()).rev();
    let mut kept: BTreeSet<usize> = newest_first().take(rule.latest).collect();
    for (count, period) in periods {
        let mut seen = BTreeSet::new();
        kept.extend(newest_first().filter(|&at| seen.insert(period(times[at].seconds()))).take(count));
    }
    kept
}

impl Snapshotter {
    pub fn pin(&self, number: u32) -> Pin {
        self.pins.0.lock().push(number);
        Pin(self.pins.clone(), number)
    }

    /// Thins the scheduled snapshots of other pools: by this pool's `snapshot_keep` if it has one, and else by
    /// `theirs`.
    #[boxed]
    pub async fn thin_received(&self, theirs: Retention) -> Result<(), Error> {
        let config = self.members.roster().config.clone();
        let rule = if config.description().sets("snapshot_keep") { config.retention() } else { theirs };
        self.thin(&[Series::ReceivedScheduled, Series::ReceivedForReplication], rule).await
    }

    pub(crate) async fn thin(&self, series: &[Series], rule: Retention) -> Result<(), Error> {
        self.gate.admit().await?;
        let are_any = self.metadata.change(|change| {
            let surplus = self.surplus(change, series, rule)?;
            surplus.iter().try_for_each(|&number| change.snapshots_mut().delete(number))?;
            Ok::<_, Error>(!surplus.is_empty())
        })?;
        if are_any { self.free_deleted().await } else { Ok(()) }
    }

    fn surplus(&self, seen: &Transaction, series: &[Series], rule: Retention) -> Result<Vec<u32>, Error> {
        let (all, targets, pins) = (self.all(seen), Targets::read(seen)?, self.pins.0.lock());
        // The next stream that arrives will hold the changes since this one.
        let last_received = all.iter().rev().find_map(|kept| kept.record.received_id);
        let is_needed =
            |kept: &Kept| Some(kept.id) == last_received || targets.holds(kept.id) || pins.contains(&kept.number);
        let mut surplus = Vec::new();
        for &series in series {
            let own: Vec<&Kept> = all.iter().filter(|kept| Series::of(&kept.record) == Some(series)).collect();
            let survivors = survivors(&own.iter().map(|kept| kept.record.created).collect::<Vec<_>>(), rule);
            let unwanted = own.into_iter().enumerate().filter(|(at, kept)| !survivors.contains(at) && !is_needed(kept));
            surplus.extend(unwanted.map(|(_, kept)| kept.number));
        }
        Ok(surplus)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a snapshot at each of these hours since 2024 began, and thins after each. Returns those that are left.
    fn left_of(hours: impl Iterator<Item = u64>, rule: Retention) -> Vec<String> {
        let mut times = Vec::new();
        for hour in hours {
            times.push(Timestamp(i128::from(1_704_067_200 + hour * HOUR_SECONDS) * 1_000_000_000));
            times = survivors(&times, rule).into_iter().map(|at| times[at]).collect();
        }
        times.into_iter().map(|time| humantime::format_rfc3339_seconds(time.into()).to_string()[..13].into()).collect()
    }

    #[test]
    fn the_last_of_each_period_outlives_the_others() {
        let rule = Retention { latest: 1, hourly: 2, daily: 3, weekly: 3, monthly: 3, yearly: 2 };
        let left = left_of(0..=(366 + 31 + 28 + 11) * 24 + 5, rule);
        let expected = ["2024-12-31T23", "2025-01-31T23", "2025-02-28T23", "2025-03-02T23", "2025-03-09T23"];
        assert_eq!(
            left,
            [&expected[..], &["2025-03-10T23", "2025-03-11T23", "2025-03-12T04", "2025-03-12T05"]].concat()
        );
    }

    #[test]
    fn neither_a_long_pause_nor_a_clock_that_goes_back_costs_the_newest() {
        let rule = Retention { latest: 1, daily: 3, ..Retention::default() };
        assert_eq!(left_of([0, 24, 9000].into_iter(), rule).len(), 3);
        assert_eq!(left_of([9000, 9024, 9048, 9072, 0].into_iter(), rule).last().unwrap(), "2024-01-01T00");
        assert_eq!(left_of(0..10, Retention::latest(2)), ["2024-01-01T08", "2024-01-01T09"]);
    }
}
