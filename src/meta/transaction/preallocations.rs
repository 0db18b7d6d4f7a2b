//! The holes that `fallocate` has preallocated.
//!
//! A file's preallocated ranges overlap neither each other nor its extents. Its `preallocated_bytes` and the policies' totals are
//! their sums.

use std::ops::Range;

use mendfs_base::file::Inode;

use super::Transaction;
use crate::error::IndexError;
use crate::records::{InodeRecord, PreallocatedTotalKey, PreallocationKey, PreallocationRecord};

impl Transaction<'_> {
    /// The preallocated bytes under each policy that has any.
    pub fn preallocated_totals(&self) -> Result<Vec<(String, u64)>, IndexError> {
        let named =
            |(key, bytes): (PreallocatedTotalKey, u64)| (String::from_utf8_lossy(&key.policy).into_owned(), bytes);
        self.all(None).map(|row| row.map(named)).collect()
    }

    /// The whole preallocated ranges that overlap `range`, in order, each with its policy.
    pub fn kept(
        &self,
        inode: Inode,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<(Range<u64>, String), IndexError>> + use<'_> {
        let rows = self.onward(&PreallocationKey { inode, end: range.start.saturating_add(1) });
        rows.map(|row| row.map(|(key, record)| (record.start..key.end, record.policy)))
            .take_while(move |row| row.as_ref().map_or(true, |(whole, _)| whole.start < range.end && !range.is_empty()))
    }

    /// How much of `range` is preallocated.
    pub fn kept_within(&self, inode: Inode, record: &InodeRecord, range: Range<u64>) -> Result<u64, IndexError> {
        if record.preallocated_bytes == 0 {
            return Ok(0);
        }
        self.kept(inode, range.clone()).map(|row| row.map(|(whole, _)| overlap(&whole, &range))).sum()
    }

    /// Preallocates every hole in `range`.
    pub fn keep(
        &mut self,
        inode: Inode,
        record: &mut InodeRecord,
        range: Range<u64>,
        policy: &str,
    ) -> Result<(), IndexError> {
        self.stop_keeping(inode, record, range.clone())?;
        let data = self.parts(inode, range.clone(), usize::MAX)?;
        let starts = [range.start].into_iter().chain(data.iter().map(|part| part.end()));
        let ends = data.iter().map(|part| part.start).chain([range.end]);
        for (mut start, end) in starts.zip(ends).filter(|(start, end)| start < end) {
            self.add_to_totals(record, policy, (end - start) as i64)?;
            let before = PreallocationKey { inode, end: start };
            if let Some(neighbour) = self.get(&before)?.filter(|neighbour| neighbour.policy == policy) {
                self.delete(&before);
                start = neighbour.start;
            }
            self.put_range(inode, start..end, policy);
        }
        Ok(())
    }

    /// Puts one of a file's preallocated ranges under another policy. Its record stays as it is.
    pub fn move_kept(&mut self, inode: Inode, range: Range<u64>, policy: &str) -> Result<(), IndexError> {
        self.keep(inode, &mut self.known_file(inode)?, range, policy)
    }

    /// Gives up the preallocation of `range`.
    pub fn stop_keeping(
        &mut self,
        inode: Inode,
        record: &mut InodeRecord,
        range: Range<u64>,
    ) -> Result<(), IndexError> {
        if record.preallocated_bytes == 0 {
            return Ok(());
        }
        for (whole, policy) in self.kept(inode, range.clone()).collect::<Result<Vec<_>, _>>()? {
            self.delete(&PreallocationKey { inode, end: whole.end });
            for rest in [whole.start..range.start, range.end..whole.end].into_iter().filter(|rest| !rest.is_empty()) {
                self.put_range(inode, rest, &policy);
            }
            self.add_to_totals(record, &policy, -(overlap(&whole, &range) as i64))?;
        }
        Ok(())
    }

    fn put_range(&mut self, inode: Inode, range: Range<u64>, policy: &str) {
        self.put(
            &PreallocationKey { inode, end: range.end },
            &PreallocationRecord { start: range.start, policy: policy.into() },
        );
    }

    fn add_to_totals(&mut self, record: &mut InodeRecord, policy: &str, step: i64) -> Result<(), IndexError> {
        record.preallocated_bytes = record.preallocated_bytes.saturating_add_signed(step);
        let key = PreallocatedTotalKey { policy: policy.into() };
        match self.get(&key)?.unwrap_or(0).saturating_add_signed(step) {
            0 => self.delete(&key),
            total => self.put(&key, &total),
        }
        self.charge(record.quota, step, 0)
    }
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> u64 {
    one.end.min(other.end).saturating_sub(one.start.max(other.start))
}
