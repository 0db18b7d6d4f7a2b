//! The extent map: from a file's bytes to stripes, and back.
//!
//! A file's extents never overlap. Each has a row in the reverse map, and counts towards the live bytes of its stripe
//! and of the pool, its file's `data_bytes`, and that file's quotas.

use std::ops::Range;

use super::Transaction;
use crate::file::Inode;
use crate::meta::error::IndexError;
use crate::meta::records::{ExtentKey, ExtentRecord, InodeRecord, LiveKey, UserKey};
use crate::stripe::StripeId;

/// A run of a file's bytes that lies in one piece in one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub inode: Inode,
    /// Where it starts in the file.
    pub start: u64,
    pub len: u32,
    pub stripe: StripeId,
    /// Where it starts in the stripe's data.
    pub offset: u32,
}

impl Extent {
    fn stored(key: &ExtentKey, record: ExtentRecord) -> Self {
        let start = key.end.saturating_sub(record.len.into());
        Self { inode: key.inode, start, len: record.len, stripe: record.stripe, offset: record.offset }
    }

    pub(crate) fn end(self) -> u64 {
        self.start + u64::from(self.len)
    }

    pub(crate) fn in_file(self) -> Range<u64> {
        self.start..self.end()
    }

    pub(crate) fn in_stripe(self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }

    /// The part that lies in `range` of the file, which may be empty.
    pub(crate) fn within(self, range: Range<u64>) -> Self {
        let start = range.start.clamp(self.start, self.end());
        let len = (range.end.clamp(start, self.end()) - start) as u32;
        Self { start, len, offset: self.offset + (start - self.start) as u32, ..self }
    }

    /// Whether both would put any one byte of the file at the same place.
    fn lines_up_with(self, other: Self) -> bool {
        let shift = |extent: Self| extent.start.wrapping_sub(extent.offset.into());
        (self.stripe, shift(self)) == (other.stripe, shift(other))
    }
}

impl Transaction<'_> {
    /// The whole extents that overlap `range`, in order.
    pub(crate) fn extents(
        &self,
        inode: Inode,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Extent, IndexError>> + use<'_> {
        let rows = self.onward(&ExtentKey { inode, end: range.start.saturating_add(1) });
        let mut extents = rows.map(|row| row.map(|(key, record)| Extent::stored(&key, record)));
        // Stopping at the range's end spares a look at the row after it.
        let mut is_done = range.is_empty();
        std::iter::from_fn(move || {
            let extent = if is_done { None } else { extents.next() }?;
            is_done = extent.as_ref().is_ok_and(|extent| extent.end() >= range.end);
            Some(extent).filter(|extent| extent.as_ref().map_or(true, |extent| extent.start < range.end))
        })
    }

    /// The parts of extents that lie in `range`, up to `limit` of them.
    pub(crate) fn parts(&self, inode: Inode, range: Range<u64>, limit: usize) -> Result<Vec<Extent>, IndexError> {
        self.extents(inode, range.clone()).take(limit).map(|extent| Ok(extent?.within(range.clone()))).collect()
    }

    /// Where a step over `range` must end so as to meet at most `limit` extents, and as many kept ranges.
    pub(crate) fn step_end(
        &self,
        inode: Inode,
        record: &InodeRecord,
        range: Range<u64>,
        limit: usize,
    ) -> Result<u64, IndexError> {
        let end = self.extents(inode, range.clone()).nth(limit).transpose()?.map_or(range.end, |extent| extent.start);
        if record.kept_bytes == 0 {
            return Ok(end);
        }
        Ok(self.kept(inode, range.start..end).nth(limit).transpose()?.map_or(end, |(kept, _)| kept.start))
    }

    /// The parts of an extent that its file still has in the same place.
    pub(crate) fn unchanged_parts(&self, extent: Extent) -> Result<Vec<Extent>, IndexError> {
        let mut parts = self.parts(extent.inode, extent.in_file(), usize::MAX)?;
        parts.retain(|part| part.lines_up_with(extent));
        Ok(parts)
    }

    /// The extents that point into a stripe, by file.
    pub(crate) fn users(&self, stripe: StripeId) -> Result<Vec<Extent>, IndexError> {
        let extent_of = |row: Result<(UserKey, ()), IndexError>| {
            let (UserKey { inode, end, .. }, ()) = row?;
            let key = ExtentKey { inode, end };
            Ok(Extent::stored(&key, self.require(&key)?))
        };
        self.under(&stripe).map(extent_of).collect()
    }

    /// Whether more than `count` extents point into a stripe.
    pub(crate) fn has_more_users(&self, stripe: StripeId, count: usize) -> bool {
        self.under::<UserKey>(&stripe).nth(count).is_some()
    }

    /// Lays an extent over whatever its file had there, lengthening the file. The caller stores `record`.
    pub(crate) fn write(&mut self, record: &mut InodeRecord, extent: Extent) -> Result<(), IndexError> {
        let replaced_bytes = self.unmap(extent.inode, extent.start..extent.end().min(record.size))?;
        self.map(extent)?;
        record.size = record.size.max(extent.end());
        self.count_data(record, i64::from(extent.len) - replaced_bytes as i64)?;
        self.stop_keeping(extent.inode, record, extent.in_file())
    }

    /// Makes `range` of a file a hole. The caller stores `record`.
    pub(crate) fn clear(
        &mut self,
        inode: Inode,
        record: &mut InodeRecord,
        range: Range<u64>,
    ) -> Result<(), IndexError> {
        let freed_bytes = self.unmap(inode, range)?;
        self.count_data(record, -(freed_bytes as i64))
    }

    /// Points a part of an extent at a copy of its data.
    pub(crate) fn repoint(&mut self, part: Extent, stripe: StripeId, offset: u32) -> Result<(), IndexError> {
        self.unmap(part.inode, part.in_file())?;
        self.map(Extent { stripe, offset, ..part })
    }

    fn count_data(&mut self, record: &mut InodeRecord, step: i64) -> Result<(), IndexError> {
        record.data_bytes = record.data_bytes.saturating_add_signed(step);
        self.charge(record.quota, step, 0)
    }

    /// Points a hole of a file at a stripe.
    fn map(&mut self, mut extent: Extent) -> Result<(), IndexError> {
        let live = self.live(extent.stripe)? + extent.len;
        self.put(&LiveKey { stripe: extent.stripe }, &live);
        self.more_live_bytes += i64::from(extent.len);
        let key = ExtentKey { inode: extent.inode, end: extent.start };
        if extent.start > 0
            && extent.offset > 0
            && let Some(before) = self.get(&key)?.map(|record| Extent::stored(&key, record))
            && before.lines_up_with(extent)
        {
            self.delete_rows(before);
            extent = Extent { len: before.len + extent.len, ..before };
        }
        self.put_rows(extent);
        Ok(())
    }

    /// Makes `range` of a file a hole. Returns how many bytes were there.
    fn unmap(&mut self, inode: Inode, range: Range<u64>) -> Result<u64, IndexError> {
        let mut freed_bytes = 0;
        for extent in self.extents(inode, range.clone()).collect::<Result<Vec<_>, _>>()? {
            self.delete_rows(extent);
            let rest = [extent.within(0..range.start), extent.within(range.end..u64::MAX)];
            rest.into_iter().filter(|part| part.len > 0).for_each(|part| self.put_rows(part));
            let gone = extent.within(range.clone()).len;
            freed_bytes += u64::from(gone);
            self.release(extent.stripe, gone)?;
        }
        Ok(freed_bytes)
    }

    fn release(&mut self, stripe: StripeId, bytes: u32) -> Result<(), IndexError> {
        self.more_live_bytes -= i64::from(bytes);
        match self.live(stripe)?.saturating_sub(bytes) {
            0 => {
                self.delete(&LiveKey { stripe });
                self.free(stripe)?;
            }
            live => {
                self.put(&LiveKey { stripe }, &live);
                self.effects.worn.push(stripe);
            }
        }
        Ok(())
    }

    fn put_rows(&mut self, extent: Extent) {
        let Extent { inode, len, stripe, offset, .. } = extent;
        self.put(&ExtentKey { inode, end: extent.end() }, &ExtentRecord { len, stripe, offset });
        self.put(&UserKey { stripe, inode, end: extent.end() }, &());
    }

    fn delete_rows(&mut self, extent: Extent) {
        self.delete(&ExtentKey { inode: extent.inode, end: extent.end() });
        self.delete(&UserKey { stripe: extent.stripe, inode: extent.inode, end: extent.end() });
    }
}
