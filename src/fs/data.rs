//! The bytes of regular files: reading, resizing and seeking.

use std::ops::Range;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_meta::{InodeRecord, Transaction};
use mendfs_node::in_place;

use super::{Filesystem, FsError, Inode, Seek, flags, regular};

/// The largest offset that Linux can pass.
const MOST_FILE_BYTES: u64 = i64::MAX as u64;
/// A write of up to this length is committed whole or not at all.
pub(super) const ATOMIC_WRITE_BYTES: usize = 1 << 20;

/// Bounds the rows that one transaction reads or changes.
pub(super) const EXTENTS_A_STEP: usize = 4096;

pub(super) const PAGE_BYTES: u64 = 4096;

pub(super) fn span(offset: u64, len: u64) -> Result<Range<u64>, FsError> {
    Ok(offset..offset.checked_add(len).filter(|&end| end <= MOST_FILE_BYTES).ok_or(FsError::TooLarge)?)
}

/// How much of `range` neither has data nor is preallocated.
pub(super) fn untaken_bytes(
    txn: &Transaction,
    inode: Inode,
    record: &InodeRecord,
    range: Range<u64>,
) -> Result<u64, FsError> {
    let data = txn.extents().parts(inode, range.start..range.end.min(record.size), usize::MAX)?;
    let data_bytes: u64 = data.iter().map(|part| u64::from(part.len)).sum();
    Ok(range.end - range.start - data_bytes - txn.preallocations().bytes_within(inode, record, range)?)
}

pub(super) fn resize(txn: &mut Transaction, inode: Inode, record: &mut InodeRecord, size: u64) -> Result<(), FsError> {
    regular(txn, inode)?;
    txn.extents_mut().clear(inode, record, span(0, size)?.end..record.size)?;
    if size <= record.size {
        txn.preallocations_mut().remove(inode, record, size..u64::MAX)?;
    }
    record.size = size;
    Ok(())
}

impl Filesystem {
    /// Up to `len` bytes; fewer only at the end of the file.
    #[cfg_attr(not(doc), boxed)]
    pub async fn read(&self, inode: Inode, offset: u64, len: usize) -> Result<Bytes, FsError> {
        Ok(self.inner.reader.read_file(inode, offset, len).await?)
    }

    /// As [`Self::read`], in a few pieces, which spares joining them.
    #[cfg_attr(not(doc), boxed)]
    pub async fn read_pieces(&self, inode: Inode, offset: u64, len: usize) -> Result<Vec<Bytes>, FsError> {
        Ok(self.inner.reader.read_pieces(inode, offset, len).await?)
    }

    /// As [`Self::read`], and quicker for a short read: the calling thread, which must not be a runtime's, reads the
    /// node itself. It does not go round a node that hangs.
    pub fn read_blocking(&self, inode: Inode, offset: u64, len: usize) -> Result<Bytes, FsError> {
        self.inner.world.runtime.block_on(in_place(true, self.read(inode, offset, len)))
    }

    /// Truncates a file of very many extents in steps, until few are left beyond `size`.
    pub(super) async fn shrink_towards(&self, inode: Inode, size: u64) -> Result<(), FsError> {
        loop {
            let step = self.change(|txn, now| {
                let mut record = regular(txn, inode)?;
                flags::check_unprotected(&record)?;
                let are_few =
                    |from: u64| txn.extents().overlapping(inode, from..record.size).nth(EXTENTS_A_STEP).is_none();
                if are_few(size) {
                    return Ok(false);
                }
                // Halving ends with a tail that has few extents and is not empty.
                let (mut crowded, mut few) = (size, record.size);
                while few - crowded > 1
                    && txn.extents().overlapping(inode, few..record.size).nth(EXTENTS_A_STEP / 4).is_none()
                {
                    let middle = crowded.midpoint(few);
                    *(if are_few(middle) { &mut few } else { &mut crowded }) = middle;
                }
                resize(txn, inode, &mut record, few)?;
                record.touch(now);
                txn.files_mut().put(inode, &record);
                Ok(true)
            });
            if !step.await? {
                return Ok(());
            }
        }
    }

    /// The first data, or the first hole, at or after `offset`. The end of the file counts as a hole.
    pub fn seek(&self, inode: Inode, mut offset: u64, wanted: Seek) -> Result<u64, FsError> {
        if offset >= regular(&self.inner.metadata.read(), inode)?.size {
            return Err(FsError::PastEnd);
        }
        if wanted == Seek::Data {
            return self
                .inner
                .metadata
                .read()
                .extents()
                .parts(inode, offset..u64::MAX, 1)?
                .first()
                .map(|part| part.start)
                .ok_or(FsError::PastEnd);
        }
        loop {
            let before = offset;
            offset = self.inner.metadata.read().extents().data_end(inode, offset..u64::MAX, EXTENTS_A_STEP)?;
            if offset == before {
                return Ok(offset);
            }
        }
    }
}
