//! The bytes of regular files.

use std::ops::Range;

use bytes::Bytes;

use super::{Filesystem, FsError, Inode, Seek, flags, quotas, regular};
use crate::error::Error;
use crate::meta::{InodeRecord, Transaction};
use crate::node::in_place;
use crate::store::{SMALL_FILE_BYTES, policy_of};

/// The largest offset that Linux can pass.
const MOST_FILE_BYTES: u64 = i64::MAX as u64;
/// A write of up to this length is committed whole or not at all.
pub(super) const ATOMIC_WRITE_BYTES: usize = 1 << 20;
/// A shorter write need not wait behind the long ones.
const LINED_UP_BYTES: usize = 64 << 10;
/// Bounds the rows that one transaction reads or changes.
pub(super) const EXTENTS_A_STEP: usize = 4096;

pub(super) const PAGE_BYTES: u64 = 4096;

/// Why a write was not taken yet.
enum HeldUp {
    /// Its policy has no open stripe with room, and whether waiting can help.
    Stripes(String, Result<(), Error>),
    /// This many of its bytes may not fit beside the room that is kept.
    KeptRoom(String, u64),
    /// It covers data of an append-only file.
    Overlap,
    /// A snapshot is being restored.
    Restoring,
}

pub(super) fn span(offset: u64, len: u64) -> Result<Range<u64>, FsError> {
    Ok(offset..offset.checked_add(len).filter(|&end| end <= MOST_FILE_BYTES).ok_or(FsError::TooLarge)?)
}

/// How much of `range` neither has data nor is kept.
pub(super) fn untaken_bytes(
    txn: &Transaction,
    inode: Inode,
    record: &InodeRecord,
    range: Range<u64>,
) -> Result<u64, FsError> {
    let data = txn.parts(inode, range.start..range.end.min(record.size), usize::MAX)?;
    let data_bytes: u64 = data.iter().map(|part| u64::from(part.len)).sum();
    Ok(range.end - range.start - data_bytes - txn.kept_within(inode, record, range)?)
}

pub(super) fn resize(txn: &mut Transaction, inode: Inode, record: &mut InodeRecord, size: u64) -> Result<(), FsError> {
    regular(txn, inode)?;
    txn.clear(inode, record, span(0, size)?.end..record.size)?;
    if size <= record.size {
        txn.stop_keeping(inode, record, size..u64::MAX)?;
    }
    record.size = size;
    Ok(())
}

impl Filesystem {
    /// Up to `len` bytes; fewer only at the end of the file.
    pub async fn read(&self, inode: Inode, offset: u64, len: usize) -> Result<Bytes, FsError> {
        Ok(self.store.reader.read_file(inode, offset, len).await?)
    }

    /// As [`Self::read`], in a few pieces, which spares joining them.
    pub async fn read_pieces(&self, inode: Inode, offset: u64, len: usize) -> Result<Vec<Bytes>, FsError> {
        Ok(self.store.reader.read_pieces(inode, offset, len).await?)
    }

    /// As [`Self::read`], and quicker for a short read: the calling thread, which must not be a runtime's, reads the
    /// node itself. It does not go round a node that hangs.
    pub fn read_blocking(&self, inode: Inode, offset: u64, len: usize) -> Result<Bytes, FsError> {
        // A small file's neighbours are fetched with it.
        let at_hand = (offset >= SMALL_FILE_BYTES).then(|| self.read_at_hand(inode, offset, len)).flatten();
        at_hand.map_or_else(|| self.store.world.runtime.block_on(in_place(true, self.read(inode, offset, len))), Ok)
    }

    pub(crate) fn read_at_hand(&self, inode: Inode, offset: u64, len: usize) -> Option<Bytes> {
        self.store.reader.read_at_hand(inode, offset, len)
    }

    /// Writes `data` at `offset`. With `touch`, that sets the times of modification and change.
    pub async fn write(&self, inode: Inode, offset: u64, data: &[u8], touch: bool) -> Result<(), FsError> {
        span(offset, data.len() as u64)?;
        for (offset, data) in (offset..).step_by(ATOMIC_WRITE_BYTES).zip(data.chunks(ATOMIC_WRITE_BYTES)) {
            match self.write_whole(inode, offset, data, touch).await {
                Err(FsError::OverQuota) if self.collect_deleted().await? => {
                    self.write_whole(inode, offset, data, touch).await?;
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    async fn write_whole(&self, inode: Inode, offset: u64, data: &[u8], touch: bool) -> Result<(), FsError> {
        let (mut search, mut may_overlap, mut waits_since) = (None, false, None);
        let mut place = if data.len() >= LINED_UP_BYTES { Some(self.store.open.line_up().await) } else { None };
        loop {
            self.store.gate.admit().await?;
            let held_up = self.try_write(inode, offset, data, touch, may_overlap)?;
            // Any other wait is this write's own, and must hold up nobody behind it.
            place.take_if(|_| !matches!(held_up, Some(HeldUp::Stripes(_, Ok(())))));
            let (way, policy) = match held_up {
                None => return Ok(()),
                Some(HeldUp::Overlap) => {
                    self.check_unchanged(inode, offset, data).await?;
                    may_overlap = true;
                    continue;
                }
                Some(HeldUp::Restoring) => {
                    self.store.finish_restoring().await?;
                    continue;
                }
                Some(HeldUp::KeptRoom(policy, bytes)) => {
                    let fits = self.headroom.reckon(&self.store, &policy, bytes).await?;
                    (if fits { Ok(()) } else { Err(Error::NoSpace) }, policy)
                }
                Some(HeldUp::Stripes(policy, Ok(()))) => (self.store.open.make_way(&policy).await, policy),
                Some(HeldUp::Stripes(policy, failed)) => (failed, policy),
            };
            place.take_if(|_| way.is_err());
            match (way, &mut search) {
                (Err(Error::NoSpace), None) => search = Some(self.reclaimer.search_for_space().await),
                (Err(Error::NoSpace), Some(search)) => search.widen(&policy).await?,
                (Err(error), _) if self.store.members.outwait(&error, &mut waits_since).await => {}
                (way, _) => way?,
            }
        }
    }

    /// `None` if it wrote.
    fn try_write(
        &self,
        inode: Inode,
        offset: u64,
        data: &[u8],
        touch: bool,
        may_overlap: bool,
    ) -> Result<Option<HeldUp>, FsError> {
        let mut txn = self.store.books.begin();
        if txn.restoring().is_some() {
            return Ok(Some(HeldUp::Restoring));
        }
        let mut record = regular(&txn, inode)?;
        let (len, range) = (data.len() as u64, offset..offset + data.len() as u64);
        flags::check_extensible(&record)?;
        if record.flags.append_only && offset < record.size && !may_overlap {
            return Ok(Some(HeldUp::Overlap));
        }
        if record.quota.is_some() {
            quotas::check_growth(&txn, &record, untaken_bytes(&txn, inode, &record, range.clone())?)?;
        }
        let policy = policy_of(&record, &self.store.roster().config);
        let unkept_bytes = match txn.kept_within(inode, &record, range)? {
            0 => len,
            // A first write takes in the rest of the pages at its ends, which may have been written before.
            kept_bytes => len.saturating_sub(kept_bytes + 2 * PAGE_BYTES),
        };
        if !self.headroom.draw(&txn, policy, unkept_bytes)? {
            return Ok(Some(HeldUp::KeptRoom(policy.to_owned(), unkept_bytes)));
        }
        let extents = match self.store.open.append(&mut txn, policy, (inode, offset), data) {
            Ok(Some(extents)) => extents,
            held_up => return Ok(Some(HeldUp::Stripes(policy.to_owned(), held_up.map(drop)))),
        };
        extents.into_iter().try_for_each(|extent| txn.write(&mut record, extent))?;
        if touch {
            record.touch(self.now());
        }
        txn.put_file(inode, &record);
        self.store.activity.note_changed();
        self.store.activity.note_served();
        self.store.open.seal_full(&mut txn)?;
        Ok(None)
    }

    /// Refuses a write that would alter data. An append comes with the rest of its page, and pages in any order.
    async fn check_unchanged(&self, inode: Inode, offset: u64, data: &[u8]) -> Result<(), FsError> {
        let parts = self.store.read().parts(inode, offset..offset + data.len() as u64, usize::MAX)?;
        let stored = self.read(inode, offset, data.len()).await?;
        let mut ranges = parts.iter().map(|part| (part.start - offset) as usize..(part.end() - offset) as usize);
        if ranges.all(|range| stored.get(range.clone()) == data.get(range)) { Ok(()) } else { Err(FsError::Protected) }
    }

    /// Truncates a file of very many extents in steps, until few are left beyond `size`.
    pub(super) async fn shrink_towards(&self, inode: Inode, size: u64) -> Result<(), FsError> {
        loop {
            let step = self.change(|txn, now| {
                let mut record = regular(txn, inode)?;
                flags::check_unprotected(&record)?;
                let are_few = |from: u64| txn.extents(inode, from..record.size).nth(EXTENTS_A_STEP).is_none();
                if are_few(size) {
                    return Ok(false);
                }
                // Halving ends with a tail that has few extents and is not empty.
                let (mut crowded, mut few) = (size, record.size);
                while few - crowded > 1 && txn.extents(inode, few..record.size).nth(EXTENTS_A_STEP / 4).is_none() {
                    let middle = crowded.midpoint(few);
                    *(if are_few(middle) { &mut few } else { &mut crowded }) = middle;
                }
                resize(txn, inode, &mut record, few)?;
                record.touch(now);
                txn.put_file(inode, &record);
                Ok(true)
            });
            if !step.await? {
                return Ok(());
            }
        }
    }

    /// The first data, or the first hole, at or after `offset`. The end of the file counts as a hole.
    pub fn seek(&self, inode: Inode, mut offset: u64, wanted: Seek) -> Result<u64, FsError> {
        if offset >= regular(&self.store.read(), inode)?.size {
            return Err(FsError::PastEnd);
        }
        if wanted == Seek::Data {
            return self
                .store
                .read()
                .parts(inode, offset..u64::MAX, 1)?
                .first()
                .map(|part| part.start)
                .ok_or(FsError::PastEnd);
        }
        loop {
            let parts = self.store.read().parts(inode, offset..u64::MAX, EXTENTS_A_STEP)?;
            let before = offset;
            offset = parts.iter().fold(offset, |end, part| if part.start == end { part.end() } else { end });
            if offset == before {
                return Ok(offset);
            }
        }
    }
}
