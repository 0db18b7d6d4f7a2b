//! The extent map: from a file's bytes to stripes, and back.
//!
//! A file's extents never overlap. Each has a row in the reverse map, and counts towards its file's `data_bytes` and
//! that file's quotas. The live bytes of a stripe, and of the pool, count each byte once however many extents have it.
//! What a file loses and a snapshot still has becomes a *past* extent, and stays live.

use std::ops::Range;

use mendfs_base::file::Inode;
use mendfs_stripe::StripeId;

use super::subjects::{Extents, ExtentsMut};
use crate::error::IndexError;
use crate::keys::Key;
use crate::records::{
    Era, ExtentKey, ExtentRecord, InodeRecord, LiveKey, PastExtentKey, PastUserKey, STAGING, UserKey,
};

type Found = Result<Extent, IndexError>;

/// The eras in which an extent was written, and in which its file lost it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Life {
    pub(super) born: Era,
    pub(super) died: Option<Era>,
}

impl Life {
    /// Whether the snapshot that began `era` has it.
    pub(super) fn spans(self, era: Era) -> bool {
        self.born < era && self.died.is_none_or(|died| era <= died)
    }

    /// Whether only snapshots have it.
    pub fn is_past(self) -> bool {
        self.died.is_some()
    }
}

/// A run of a file's bytes that lies in one piece in one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub inode: Inode,
    /// Where it starts in the file.
    pub start: u64,
    pub len: u32,
    pub stripe: StripeId,
    /// Where it starts in the stripe's data.
    pub offset: u32,
    pub life: Life,
}

impl Extent {
    pub(super) fn stored(inode: Inode, died: Option<Era>, end: u64, record: ExtentRecord) -> Self {
        let ExtentRecord { len, stripe, offset, born } = record;
        Self { inode, start: end.saturating_sub(len.into()), len, stripe, offset, life: Life { born, died } }
    }

    pub fn end(self) -> u64 {
        self.start + u64::from(self.len)
    }

    pub fn in_file(self) -> Range<u64> {
        self.start..self.end()
    }

    pub fn in_stripe(self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }

    /// The part that lies in `range` of the file, which may be empty.
    pub fn within(self, range: Range<u64>) -> Self {
        let start = range.start.clamp(self.start, self.end());
        let len = (range.end.clamp(start, self.end()) - start) as u32;
        Self { start, len, offset: self.offset + (start - self.start) as u32, ..self }
    }

    /// The part that lies in `range` of its stripe, which may be empty.
    pub fn within_stripe(self, range: Range<usize>) -> Self {
        let in_file = |at: usize| self.start + at.saturating_sub(self.offset as usize) as u64;
        self.within(in_file(range.start)..in_file(range.end))
    }

    /// Whether both would put any one byte of the file at the same place.
    pub(super) fn lines_up_with(self, other: Self) -> bool {
        let shift = |extent: Self| extent.start.wrapping_sub(extent.offset.into());
        (self.stripe, shift(self)) == (other.stripe, shift(other))
    }
}

impl<'t> Extents<'t> {
    /// The whole extents that overlap `range`, in order.
    pub fn overlapping(self, inode: Inode, range: Range<u64>) -> impl Iterator<Item = Found> + use<'t> {
        let (past, now) = match self.txn.era_of(inode).transpose() {
            Some(era) => (Some(self.in_era(era, inode, range)), None),
            None => (None, Some(self.present(inode, range))),
        };
        past.into_iter().flatten().chain(now.into_iter().flatten())
    }

    pub(super) fn present(self, inode: Inode, range: Range<u64>) -> impl Iterator<Item = Found> + use<'t> {
        let rows = self.txn.onward(&ExtentKey { inode, end: range.start.saturating_add(1) });
        up_to(rows.map(|row| row.map(|(key, record)| Extent::stored(key.inode, None, key.end, record))), range)
    }

    /// The file's own, or those that it lost in one era.
    pub(super) fn that_died(
        self,
        died: Option<Era>,
        inode: Inode,
        range: Range<u64>,
    ) -> Box<dyn Iterator<Item = Found> + 't> {
        let Some(died) = died else { return Box::new(self.present(inode, range)) };
        let rows = self.txn.onward(&PastExtentKey { inode, died, end: range.start.saturating_add(1) });
        let own = rows.take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.died == died));
        Box::new(up_to(
            own.map(|row| row.map(|(key, record)| Extent::stored(key.inode, Some(key.died), key.end, record))),
            range,
        ))
    }

    /// The parts of extents that lie in `range`, up to `limit` of them.
    pub fn parts(self, inode: Inode, range: Range<u64>, limit: usize) -> Result<Vec<Extent>, IndexError> {
        self.overlapping(inode, range.clone()).take(limit).map(|extent| Ok(extent?.within(range.clone()))).collect()
    }

    /// Where the data at the start of `range` meets a hole, the end of the range, or the end of its `limit`th extent.
    pub fn data_end(self, inode: Inode, range: Range<u64>, limit: usize) -> Result<u64, IndexError> {
        let mut end = range.start;
        for extent in self.overlapping(inode, range.clone()).take(limit) {
            let part = extent?.within(range.clone());
            if part.start > end {
                break;
            }
            end = part.end();
        }
        Ok(end)
    }

    /// Where a step over `range` must end so as to meet at most `limit` extents, and as many preallocated ranges.
    pub fn step_end(
        self,
        inode: Inode,
        record: &InodeRecord,
        range: Range<u64>,
        limit: usize,
    ) -> Result<u64, IndexError> {
        let data = range.start..range.end.min(record.size);
        let end = self.overlapping(inode, data).nth(limit).transpose()?.map_or(range.end, |extent| extent.start);
        if record.preallocated_bytes == 0 {
            return Ok(end);
        }
        Ok(self
            .txn
            .preallocations()
            .overlapping(inode, range.start..end)
            .nth(limit)
            .transpose()?
            .map_or(end, |(kept, _)| kept.start))
    }

    /// The parts of an extent that are still in the same place.
    pub fn unchanged_parts(self, extent: Extent) -> Result<Vec<Extent>, IndexError> {
        let found = self.that_died(extent.life.died, extent.inode, extent.in_file());
        let mut parts =
            found.map(|found| Ok(found?.within(extent.in_file()))).collect::<Result<Vec<_>, IndexError>>()?;
        parts.retain(|part| part.lines_up_with(extent));
        Ok(parts)
    }

    pub(super) fn newborn(self, extent: Extent) -> Extent {
        // Staged data is born after every snapshot, so that none keeps it.
        let born = if extent.inode == STAGING { Era::MAX } else { self.txn.eras.latest };
        Extent { life: Life { born, died: None }, ..extent }
    }
}

impl ExtentsMut<'_, '_> {
    /// Lays an extent of new data over whatever its file had there, lengthening the file. The caller stores `record`.
    pub fn write(&mut self, record: &mut InodeRecord, extent: Extent) -> Result<(), IndexError> {
        self.lay(record, extent, 0)
    }

    /// The same for data that another extent has, and keeps.
    pub fn write_shared(&mut self, record: &mut InodeRecord, extent: Extent) -> Result<(), IndexError> {
        self.lay(record, extent, extent.len)
    }

    fn lay(&mut self, record: &mut InodeRecord, extent: Extent, shared_bytes: u32) -> Result<(), IndexError> {
        let replaced_bytes = self.unmap(extent.inode, extent.start..extent.end().min(record.size))?;
        self.map(self.txn.extents().newborn(extent), shared_bytes)?;
        record.size = record.size.max(extent.end());
        self.count_data(record, i64::from(extent.len) - replaced_bytes as i64)?;
        self.txn.preallocations_mut().remove(extent.inode, record, extent.in_file())
    }

    /// Makes `range` of a file a hole. The caller stores `record`.
    pub fn clear(&mut self, inode: Inode, record: &mut InodeRecord, range: Range<u64>) -> Result<(), IndexError> {
        let freed_bytes = self.unmap(inode, range)?;
        self.count_data(record, -(freed_bytes as i64))
    }

    /// Points a part of an extent at a copy of its data, whose first `shared_bytes` other extents have already.
    pub fn repoint(
        &mut self,
        part: Extent,
        stripe: StripeId,
        offset: u32,
        shared_bytes: u32,
    ) -> Result<(), IndexError> {
        for gone in self.cut_out(part.life.died, part.inode, part.in_file())? {
            self.release(gone)?;
        }
        self.map(Extent { stripe, offset, ..part }, shared_bytes)
    }

    /// The same for the file alone. Its snapshots keep the data where it is.
    pub fn repoint_present(
        &mut self,
        part: Extent,
        stripe: StripeId,
        offset: u32,
        shared_bytes: u32,
    ) -> Result<(), IndexError> {
        self.unmap(part.inode, part.in_file())?;
        // Restoring a snapshot finds the files that have changed by their records.
        let record = self.txn.files().known(part.inode)?;
        self.txn.files_mut().put(part.inode, &record);
        self.map(self.txn.extents().newborn(Extent { stripe, offset, ..part }), shared_bytes)
    }

    fn count_data(&mut self, record: &mut InodeRecord, step: i64) -> Result<(), IndexError> {
        record.data_bytes = record.data_bytes.saturating_add_signed(step);
        self.txn.quotas_mut().charge(record.quota, step, 0)
    }

    /// Gives a part of a past extent back to its file, which has a hole there. No snapshot may be later than its death.
    pub(super) fn revive(&mut self, part: Extent) -> Result<(), IndexError> {
        for gone in self.cut_out(part.life.died, part.inode, part.in_file())? {
            self.put_joined(Extent { life: Life { died: None, ..gone.life }, ..gone })?;
        }
        Ok(())
    }

    /// Points a hole at a stripe.
    pub(super) fn map(&mut self, extent: Extent, shared_bytes: u32) -> Result<(), IndexError> {
        let (live, fresh_bytes) = (self.txn.stripes().live(extent.stripe)?, extent.len - shared_bytes);
        self.txn.put(&LiveKey { stripe: extent.stripe }, &(live + fresh_bytes));
        self.txn.more_live_bytes += i64::from(fresh_bytes);
        self.txn.users_mut().add_sharer(extent.stripe, extent.offset..extent.offset + shared_bytes)?;
        self.put_joined(extent)
    }

    /// Stores an extent, as one with the extent before it if they line up.
    fn put_joined(&mut self, mut extent: Extent) -> Result<(), IndexError> {
        let (inode, end) = (extent.inode, extent.start);
        let before = match extent.life.died {
            _ if extent.start == 0 || extent.offset == 0 => None,
            Some(died) => self.txn.get(&PastExtentKey { inode, died, end })?,
            None => self.txn.get(&ExtentKey { inode, end })?,
        };
        let before = before.map(|record| Extent::stored(inode, extent.life.died, end, record));
        if let Some(before) = before.filter(|before| before.lines_up_with(extent) && before.life == extent.life) {
            self.delete_rows(before);
            extent = Extent { len: before.len + extent.len, ..before };
        }
        self.put_rows(extent);
        Ok(())
    }

    /// Makes `range` of a file a hole. Returns how many bytes were there.
    pub(super) fn unmap(&mut self, inode: Inode, range: Range<u64>) -> Result<u64, IndexError> {
        let (mut freed_bytes, era) = (0, self.txn.eras.latest);
        for gone in self.cut_out(None, inode, range)? {
            freed_bytes += u64::from(gone.len);
            if gone.life.spans(era) {
                self.put_joined(Extent { life: Life { died: Some(era), ..gone.life }, ..gone })?;
            } else {
                self.release(gone)?;
            }
        }
        Ok(freed_bytes)
    }

    /// Takes a range out of the map, and returns the parts that were there. They still count as live.
    fn cut_out(&mut self, died: Option<Era>, inode: Inode, range: Range<u64>) -> Result<Vec<Extent>, IndexError> {
        let extents = self.txn.extents().that_died(died, inode, range.clone()).collect::<Result<Vec<_>, _>>()?;
        for &extent in &extents {
            self.delete_rows(extent);
            let rest = [extent.within(0..range.start), extent.within(range.end..u64::MAX)];
            rest.into_iter().filter(|part| part.len > 0).for_each(|part| self.put_rows(part));
        }
        Ok(extents.into_iter().map(|extent| extent.within(range.clone())).collect())
    }

    pub(super) fn release(&mut self, gone: Extent) -> Result<(), IndexError> {
        let stripe = gone.stripe;
        let bytes = gone.len - self.txn.users_mut().remove_sharer(stripe, gone.offset..gone.offset + gone.len)?;
        self.txn.more_live_bytes -= i64::from(bytes);
        match self.txn.stripes().live(stripe)?.saturating_sub(bytes) {
            0 => {
                self.txn.delete(&LiveKey { stripe });
                self.txn.stripes_mut().free(stripe)?;
            }
            _ if bytes == 0 => {}
            live => {
                self.txn.put(&LiveKey { stripe }, &live);
                self.txn.effects.sparse.push(stripe);
            }
        }
        Ok(())
    }

    fn put_rows(&mut self, extent: Extent) {
        let record =
            ExtentRecord { len: extent.len, stripe: extent.stripe, offset: extent.offset, born: extent.life.born };
        let [own, reverse] = keys(extent);
        self.txn.change((own.into(), Some(mendfs_base::format::encode(&record).into())));
        self.txn.change((reverse.into(), Some(bytes::Bytes::new())));
    }

    pub(super) fn delete_rows(&mut self, extent: Extent) {
        keys(extent).into_iter().for_each(|key| self.txn.change((key.into(), None)));
    }
}

/// An extent's key in the map, and in the reverse map.
fn keys(extent: Extent) -> [Vec<u8>; 2] {
    let (Extent { inode, stripe, .. }, end) = (extent, extent.end());
    match extent.life.died {
        None => [ExtentKey { inode, end }.to_bytes(), UserKey { stripe, inode, end }.to_bytes()],
        Some(died) => {
            [PastExtentKey { inode, died, end }.to_bytes(), PastUserKey { stripe, inode, died, end }.to_bytes()]
        }
    }
}

/// Ends extents that are in order with the last that overlaps `range`, which spares a look at the row after it.
fn up_to(mut extents: impl Iterator<Item = Found>, range: Range<u64>) -> impl Iterator<Item = Found> {
    let mut is_done = range.is_empty();
    std::iter::from_fn(move || {
        let extent = if is_done { None } else { extents.next() }?;
        is_done = extent.as_ref().is_ok_and(|extent| extent.end() >= range.end);
        Some(extent).filter(|extent| extent.as_ref().map_or(true, |extent| extent.start < range.end))
    })
}
