//! The holes that `fallocate` keeps room for.
//!
//! A file's kept ranges overlap neither each other nor its extents. Its `kept_bytes` and the policies' totals are
//! their sums.

use std::ops::Range;

use mendfs_base::file::Inode;

use super::Transaction;
use crate::error::IndexError;
use crate::records::{InodeRecord, KeptKey, KeptRecord, KeptTotalKey};

impl Transaction<'_> {
    /// The kept bytes under each policy that has any.
    pub fn kept_totals(&self) -> Result<Vec<(String, u64)>, IndexError> {
        let named = |(key, bytes): (KeptTotalKey, u64)| (String::from_utf8_lossy(&key.policy).into_owned(), bytes);
        self.all(None).map(|row| row.map(named)).collect()
    }

    /// The whole kept ranges that overlap `range`, in order, each with its policy.
    pub fn kept(
        &self,
        inode: Inode,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<(Range<u64>, String), IndexError>> + use<'_> {
        let rows = self.onward(&KeptKey { inode, end: range.start.saturating_add(1) });
        rows.map(|row| row.map(|(key, record)| (record.start..key.end, record.policy)))
            .take_while(move |row| row.as_ref().map_or(true, |(kept, _)| kept.start < range.end && !range.is_empty()))
    }

    /// How much of `range` room is kept for.
    pub fn kept_within(&self, inode: Inode, record: &InodeRecord, range: Range<u64>) -> Result<u64, IndexError> {
        if record.kept_bytes == 0 {
            return Ok(0);
        }
        self.kept(inode, range.clone()).map(|row| row.map(|(kept, _)| overlap(&kept, &range))).sum()
    }

    /// Keeps room for every hole in `range`.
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
            self.count_kept(record, policy, (end - start) as i64)?;
            let before = KeptKey { inode, end: start };
            if let Some(neighbour) = self.get(&before)?.filter(|neighbour| neighbour.policy == policy) {
                self.delete(&before);
                start = neighbour.start;
            }
            self.put_kept(inode, start..end, policy);
        }
        Ok(())
    }

    /// Keeps the room for one of a file's kept ranges under another policy. Its record stays as it is.
    pub fn move_kept(&mut self, inode: Inode, range: Range<u64>, policy: &str) -> Result<(), IndexError> {
        self.keep(inode, &mut self.known_file(inode)?, range, policy)
    }

    /// Gives up the room that is kept for `range`.
    pub fn stop_keeping(
        &mut self,
        inode: Inode,
        record: &mut InodeRecord,
        range: Range<u64>,
    ) -> Result<(), IndexError> {
        if record.kept_bytes == 0 {
            return Ok(());
        }
        for (kept, policy) in self.kept(inode, range.clone()).collect::<Result<Vec<_>, _>>()? {
            self.delete(&KeptKey { inode, end: kept.end });
            for rest in [kept.start..range.start, range.end..kept.end].into_iter().filter(|rest| !rest.is_empty()) {
                self.put_kept(inode, rest, &policy);
            }
            self.count_kept(record, &policy, -(overlap(&kept, &range) as i64))?;
        }
        Ok(())
    }

    fn put_kept(&mut self, inode: Inode, range: Range<u64>, policy: &str) {
        self.put(&KeptKey { inode, end: range.end }, &KeptRecord { start: range.start, policy: policy.into() });
    }

    fn count_kept(&mut self, record: &mut InodeRecord, policy: &str, step: i64) -> Result<(), IndexError> {
        record.kept_bytes = record.kept_bytes.saturating_add_signed(step);
        let key = KeptTotalKey { policy: policy.into() };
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
