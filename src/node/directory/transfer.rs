//! Moving the bytes of one file. Chunks go round the page cache where alignment allows: that saves
//! a copy, and the filesystem above is cached already. They are never read ahead, because a repair
//! must read only the ranges that it needs.

use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;
use mendfs_base::buffer::{Buffer, PAGE_BYTES};

use crate::disk::{Disk, Transfer};

/// Writes `parts` from the start of an empty file.
pub(super) fn write<D: Disk>(disk: &D, file: &D::Handle, parts: &[Bytes], is_chunk: bool) -> io::Result<()> {
    let is_aligned = |part: &&Bytes| (part.as_ptr().addr() | part.len()).is_multiple_of(PAGE_BYTES);
    let (aligned, rest) = parts.split_at(parts.iter().take_while(is_aligned).count());
    if !is_chunk || aligned.is_empty() {
        return disk.write_at(file, 0, parts);
    }
    let (offset, rest) = match directly(disk, file, || disk.write_at(file, 0, aligned))? {
        Some(()) if rest.is_empty() => return Ok(()),
        Some(()) => (aligned.iter().map(|part| part.len() as u64).sum(), rest),
        None => (0, parts),
    };
    disk.set_transfer(file, Transfer::Cached)?;
    disk.write_at(file, offset, rest)
}

pub(super) fn are_whole_pages(ranges: &[Range<u64>]) -> bool {
    ranges.iter().all(|range| (range.start | range.end).is_multiple_of(PAGE_BYTES as u64))
}

/// Reads ranges that lie within the file.
pub(super) fn read<D: Disk>(
    disk: &D,
    file: &D::Handle,
    ranges: &[Range<u64>],
    is_chunk: bool,
) -> io::Result<Vec<Bytes>> {
    let read_all = || read_again(disk, file, ranges);
    if is_chunk {
        if are_whole_pages(ranges)
            && let Some(pieces) = directly(disk, file, read_all)?
        {
            return Ok(pieces);
        }
        disk.set_transfer(file, Transfer::Cached)?;
    }
    read_all()
}

/// Reads more ranges in the way that [`read`] has chosen for the file.
pub(super) fn read_again<D: Disk>(disk: &D, file: &D::Handle, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
    ranges.iter().map(|range| read_range(disk, file, range)).collect()
}

fn read_range<D: Disk>(disk: &D, file: &D::Handle, range: &Range<u64>) -> io::Result<Bytes> {
    let mut buffer = Buffer::for_overwrite((range.end - range.start) as usize);
    let len = disk.read_at(file, range.start, &mut buffer)?;
    buffer.truncate(len);
    Ok(buffer.freeze())
}

/// Runs `transfer` with direct I/O; `None` if the filesystem does not take it.
fn directly<D: Disk, T>(disk: &D, file: &D::Handle, transfer: impl FnOnce() -> io::Result<T>) -> io::Result<Option<T>> {
    match disk.set_transfer(file, Transfer::Direct).and_then(|()| transfer()) {
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(None),
        other => other.map(Some),
    }
}
