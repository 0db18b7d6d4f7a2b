//! The holes that `fallocate` has preallocated.
//!
//! A file's preallocated ranges overlap neither each other nor its extents. Its `preallocated_bytes` and the policies'
//! totals are their sums.

use std::ops::Range;

use mendfs_base::file::Inode;

use super::subjects::{Preallocations, PreallocationsMut};
use crate::error::IndexError;
use crate::records::{InodeRecord, PreallocatedTotalKey, PreallocationKey, PreallocationRecord};

impl<'t> Preallocations<'t> {
    /// The preallocated bytes under each policy that has any.
    pub fn totals(self) -> Result<Vec<(String, u64)>, IndexError> {
        if let Some(shown) = self.txn.shown_snapshot()? {
            return Ok(shown.preallocated_totals);
        }
        let named =
            |(key, bytes): (PreallocatedTotalKey, u64)| (String::from_utf8_lossy(&key.policy).into_owned(), bytes);
        self.txn.all(None).map(|row| row.map(named)).collect()
    }

    /// The whole preallocated ranges that overlap `range`, in order, each with its policy.
    pub fn overlapping(
        self,
        inode: Inode,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<(Range<u64>, String), IndexError>> + use<'t> {
        let rows = self.txn.onward(&PreallocationKey { inode, end: range.start.saturating_add(1) });
        rows.map(|row| row.map(|(key, record)| (record.start..key.end, record.policy)))
            .take_while(move |row| row.as_ref().map_or(true, |(whole, _)| whole.start < range.end && !range.is_empty()))
    }

    /// How much of `range` is preallocated.
    pub fn bytes_within(self, inode: Inode, record: &InodeRecord, range: Range<u64>) -> Result<u64, IndexError> {
        if record.preallocated_bytes == 0 {
            return Ok(0);
        }
        self.overlapping(inode, range.clone()).map(|row| row.map(|(whole, _)| overlap(&whole, &range))).sum()
    }
}

impl PreallocationsMut<'_, '_> {
    /// Preallocates every hole in `range`.
    pub fn add(
        &mut self,
        inode: Inode,
        record: &mut InodeRecord,
        range: Range<u64>,
        policy: &str,
    ) -> Result<(), IndexError> {
        self.remove(inode, record, range.clone())?;
        let data = self.txn.extents().parts(inode, range.clone(), usize::MAX)?;
        let starts = [range.start].into_iter().chain(data.iter().map(|part| part.end()));
        let ends = data.iter().map(|part| part.start).chain([range.end]);
        for (mut start, end) in starts.zip(ends).filter(|(start, end)| start < end) {
            self.add_to_totals(record, policy, (end - start) as i64)?;
            let before = PreallocationKey { inode, end: start };
            if let Some(neighbour) = self.txn.get(&before)?.filter(|neighbour| neighbour.policy == policy) {
                self.txn.delete(&before);
                start = neighbour.start;
            }
            self.put_range(inode, start..end, policy);
        }
        Ok(())
    }

    /// Puts one of a file's preallocated ranges under another policy. Its record stays as it is.
    pub fn change_policy(&mut self, inode: Inode, range: Range<u64>, policy: &str) -> Result<(), IndexError> {
        self.add(inode, &mut self.txn.files().known(inode)?, range, policy)
    }

    /// Gives up the preallocation of `range`.
    pub fn remove(&mut self, inode: Inode, record: &mut InodeRecord, range: Range<u64>) -> Result<(), IndexError> {
        if record.preallocated_bytes == 0 {
            return Ok(());
        }
        for (whole, policy) in
            self.txn.preallocations().overlapping(inode, range.clone()).collect::<Result<Vec<_>, _>>()?
        {
            self.txn.delete(&PreallocationKey { inode, end: whole.end });
            for rest in [whole.start..range.start, range.end..whole.end].into_iter().filter(|rest| !rest.is_empty()) {
                self.put_range(inode, rest, &policy);
            }
            self.add_to_totals(record, &policy, -(overlap(&whole, &range) as i64))?;
        }
        Ok(())
    }

    fn put_range(&mut self, inode: Inode, range: Range<u64>, policy: &str) {
        self.txn.put(
            &PreallocationKey { inode, end: range.end },
            &PreallocationRecord { start: range.start, policy: policy.into() },
        );
    }

    fn add_to_totals(&mut self, record: &mut InodeRecord, policy: &str, step: i64) -> Result<(), IndexError> {
        record.preallocated_bytes = record.preallocated_bytes.saturating_add_signed(step);
        let key = PreallocatedTotalKey { policy: policy.into() };
        match self.txn.get(&key)?.unwrap_or(0).saturating_add_signed(step) {
            0 => self.txn.delete(&key),
            total => self.txn.put(&key, &total),
        }
        self.txn.quotas_mut().charge(record.quota, step, 0)
    }
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> u64 {
    one.end.min(other.end).saturating_sub(one.start.max(other.start))
}
