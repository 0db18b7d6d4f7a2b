//! The ranges of a file that differ between two states. Stripes never change, so bytes in one place are the same.

use std::ops::Range;

use super::{Comparison, ROWS_A_STEP, Side, Step, Versions};
use crate::error::IndexError;
use crate::transaction::Extent;

/// What a range of a file is in each state. `None` is a hole.
#[derive(Clone, Debug)]
pub struct ChangedRange {
    pub range: Range<u64>,
    pub old: Option<Extent>,
    pub new: Option<Extent>,
}

impl Comparison<'_> {
    /// The ranges that differ, from `start` up to the new size.
    pub fn content(self, file: &Versions, start: u64) -> Result<Step<ChangedRange, u64>, IndexError> {
        let (size, mut found) = (file.new.as_ref().map_or(0, |record| record.size), Vec::new());
        let parts = |side: Side, data_bytes: Option<u64>| match data_bytes {
            Some(1..) => self.txn.extents().parts(side.tree.place(file.inode), start..size, ROWS_A_STEP),
            _ => Ok(Vec::new()),
        };
        let old = parts(self.old, file.of_one_file().map(|(old, _)| old.data_bytes))?;
        let new = parts(self.new, file.new.as_ref().map(|new| new.data_bytes))?;
        let reach = |parts: &[Extent]| parts.get(ROWS_A_STEP - 1).map_or(size, |last| last.end());
        let (end, mut at) = (reach(&old).min(reach(&new)), start);
        let (mut old, mut new) = (&old[..], &new[..]);
        while at < end {
            let ((old_part, old_end), (new_part, new_end)) = (run_at(&mut old, at), run_at(&mut new, at));
            let range = at..end.min(old_end).min(new_end);
            let (old, new) =
                (old_part.map(|part| part.within(range.clone())), new_part.map(|part| part.within(range.clone())));
            at = range.end;
            if old.zip(new).map_or(old.or(new).is_some(), |(old, new)| !old.lines_up_with(new)) {
                found.push(ChangedRange { range, old, new });
            }
        }
        Ok(Step { found, next: (end < size).then_some(end) })
    }
}

/// The extent or the hole at `offset`, and where that ends. Drops the extents before it.
fn run_at(parts: &mut &[Extent], offset: u64) -> (Option<Extent>, u64) {
    *parts = &parts[parts.partition_point(|part| part.end() <= offset)..];
    match parts.first() {
        Some(&part) if part.start <= offset => (Some(part), part.end()),
        later => (None, later.map_or(u64::MAX, |part| part.start)),
    }
}
