//! Merging a run into the one below it, a bounded piece at a time.
//!
//! A step takes rows from the first part of the upper run, and rewrites at most one full part of the lower run and
//! its short neighbours. So it needs room for about three parts, however large the runs are.

use std::sync::Arc;

use bytes::Bytes;

use super::{Checkpoint, Run, RunWriter, first_reaching};
use crate::error::IndexError;
use crate::part::Part;
use crate::rows::{overlay, successor};

/// A run is merged once it weighs one part in this many of the next. Lookups go through about log₃ of the size runs.
const GROWTH: u64 = 3;
/// Runs of less than one part in this many of a full part all weigh the same.
const LIGHTEST_DIVISOR: u64 = 16;

impl Checkpoint {
    /// The run that should be merged next. When `eager`, so is any but the oldest, since it may hide older rows.
    pub fn due_run(&self, part_bytes: usize, eager: bool) -> Option<usize> {
        let records = || self.parts().map(|part| part.record());
        let rows: u64 = records().map(|record| u64::from(record.rows - record.deletions)).sum();
        let row_bytes = records().map(|record| u64::from(record.bytes)).sum::<u64>() / rows.max(1);
        let deletions = |run: &Run| run.iter().map(|part| u64::from(part.record().deletions)).sum::<u64>();
        // A deletion also weighs what merging it would free.
        let weight = |run: &Run| {
            let bytes: u64 = run.iter().map(|part| u64::from(part.record().bytes)).sum();
            (bytes + deletions(run) * row_bytes).max(part_bytes as u64 / LIGHTEST_DIVISOR)
        };
        let is_due = |pair: &[Run]| eager || GROWTH * weight(&pair[0]) >= weight(&pair[1]);
        // A run becomes the oldest when all below it has been deleted, and its other deletions then hide nothing.
        let oldest = self.runs().iter().enumerate().next_back().filter(|(_, run)| deletions(run) > 0);
        self.runs().windows(2).position(is_due).or(oldest.map(|(at, _)| at))
    }

    /// The checkpoint after one step of merging the run at `upper` into the next.
    pub fn merged(&self, upper: usize, writer: &RunWriter) -> Result<Self, IndexError> {
        let mut runs: Vec<Vec<Arc<Part>>> = self.runs().iter().map(|run| run.to_vec()).collect();
        runs.resize(runs.len().max(upper + 2), Vec::new());
        let is_oldest = upper + 2 == runs.len();
        let (part, lower) = (runs[upper].remove(0), &mut runs[upper + 1]);
        let (record, is_short) =
            (part.record(), |part: &Arc<Part>| (part.record().bytes as usize) < writer.part_bytes / 2);

        let mut start = first_reaching(lower, &record.first);
        let is_clear = lower.get(start).is_none_or(|next| next.record().first > record.last);
        if is_clear && !is_short(&part) && !(is_oldest && record.deletions > 0) {
            lower.insert(start, part.clone());
            return Ok(Self::new(runs));
        }
        let overlaps = lower.get(start).is_some_and(|next| next.record().first <= record.first);
        let mut end = start + usize::from(overlaps);
        end += usize::from(lower.get(end).is_some_and(is_short));
        start -= usize::from(start > 0 && is_short(&lower[start - 1]));
        let bound = lower.get(end).map(|next| next.record().first.clone());

        let is_inside = |key: &Bytes| bound.as_ref().is_none_or(|bound| key < bound);
        let taken = part
            .clone()
            .rows_from(&Bytes::new())
            .take_while(|row| row.as_ref().map_or(true, |(key, _)| is_inside(key)));
        let old = lower[start..end].iter().flat_map(|part| part.clone().rows_from(&Bytes::new()));
        let rows = overlay(taken, old).filter(|row| !(is_oldest && matches!(row, Ok((_, None)))));
        // Parts of about one length all have room to grow.
        let most_bytes: usize = lower[start..end].iter().chain([&part]).map(|part| part.record().bytes as usize).sum();
        let part_bytes = most_bytes.div_ceil(most_bytes.div_ceil(writer.part_bytes * 3 / 2));
        let rewritten = RunWriter { part_bytes, ..*writer }.parts(rows)?;
        lower.splice(start..end, rewritten);

        let rest = bound.unwrap_or_else(|| successor(&record.last));
        if let Some((first, _)) = part.clone().rows_from(&rest).next().transpose()? {
            runs[upper].insert(0, part.trimmed(first));
        }
        Ok(Self::new(runs))
    }
}
