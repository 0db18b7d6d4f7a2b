//! The bytes of the model's files: which are written, which are holes, and which holes have room kept.

use std::ops::Range;

use mendfs_fs::Inode;
use rustix::io::Errno;

use super::{Change, File, Tree};

/// Ranges in order, of which none is empty and no two touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<Range<usize>>);

impl Ranges {
    pub fn insert(&mut self, mut new: Range<usize>) {
        if !new.is_empty() {
            let (start, end) = (new.start, new.end);
            for touching in self.0.extract_if(.., |old| old.start <= end && start <= old.end) {
                new = new.start.min(touching.start)..new.end.max(touching.end);
            }
            self.0.insert(self.0.partition_point(|old| old.start < start), new);
        }
    }

    pub(super) fn remove(&mut self, gone: Range<usize>) {
        self.0 = [self.within(0..gone.start).0, self.within(gone.end..usize::MAX).0].concat();
    }

    fn within(&self, range: Range<usize>) -> Self {
        let parts = self.0.iter().map(|own| own.start.max(range.start)..own.end.min(range.end));
        Self(parts.filter(|part| !part.is_empty()).collect())
    }

    pub fn total(&self) -> usize {
        self.0.iter().map(ExactSizeIterator::len).sum()
    }
}

impl File {
    pub(super) fn truncate(&mut self, size: usize) {
        if size <= self.data.0.len() {
            self.preallocated.remove(size..usize::MAX);
        }
        self.written.remove(size..usize::MAX);
        self.data.set_len(size);
    }

    pub(super) fn clear(&mut self, range: Range<usize>) {
        self.data.write(range.start, &vec![0; self.data.within(range.start, range.len()).len()]);
        self.written.remove(range);
    }

    fn lengthen(&mut self, size: usize) {
        self.data.set_len(self.data.0.len().max(size));
    }
}

impl Tree {
    /// Whether a file's quotas let it take all of `range`.
    fn check_growth(&self, inode: Inode, range: Range<usize>) -> Result<(), Errno> {
        let file = &self.0[&inode];
        let more = range.len() - file.written.within(range.clone()).total() - file.preallocated.within(range).total();
        self.check_room(file.counted_by, None, (more as u64, 0))
    }

    pub(super) fn write(&mut self, inode: Inode, offset: usize, bytes: &[u8]) -> Result<(), Errno> {
        let (file, range) = (&self.0[&inode], offset..offset + bytes.len());
        let alters = |part: &Range<usize>| file.data.0[part.clone()] != bytes[part.start - offset..part.end - offset];
        if file.written.within(range.clone()).0.iter().any(alters) {
            file.check_unprotected()
        } else {
            file.check_extensible()
        }?;
        self.check_growth(inode, range.clone())?;
        let file = self.edit(inode);
        file.data.write(offset, bytes);
        file.written.insert(range.clone());
        file.preallocated.remove(range);
        Ok(())
    }

    pub(super) fn allocate(&mut self, inode: Inode, range: Range<usize>, keeps_size: bool) -> Result<(), Errno> {
        self.0[&inode].check_extensible()?;
        let pages =
            range.start / 4096 * 4096..range.end.max(self.0[&inode].data.0.len().min(range.end.next_multiple_of(4096)));
        self.check_growth(inode, pages.clone())?;
        let file = self.edit(inode);
        file.lengthen(if keeps_size { 0 } else { range.end });
        file.preallocated.insert(pages);
        file.written.0.iter().for_each(|written| file.preallocated.remove(written.clone()));
        Ok(())
    }

    /// The tree after each run of data and each hole that a copy gets through. It fails only if the first is refused.
    pub fn stages_of_copy(&self, change: &Change) -> Result<Vec<Self>, Errno> {
        let &Change::Copy { from, from_offset, to, offset, ref len } = change else { return Ok(Vec::new()) };
        let source = &self.0[&from];
        let (mut at, end) = (from_offset, (from_offset + len.get()).min(source.data.0.len()));
        let (mut tree, mut stages) = (self.clone(), Vec::new());
        while at < end {
            let data = source.written.within(at..end).0.first().cloned().unwrap_or(end..end);
            let (start, run_end) = (offset + at - from_offset, if data.start > at { data.start } else { data.end });
            let outcome = if data.start > at {
                tree.edit_unprotected(to).map(|file| {
                    file.clear(start..start + run_end - at);
                    file.lengthen(start + run_end - at);
                })
            } else {
                tree.write(to, start, &source.data.0[data])
            };
            match outcome {
                Ok(()) => stages.push(tree.clone()),
                Err(errno) if stages.is_empty() => return Err(errno),
                Err(_) => break,
            }
            at = run_end;
        }
        Ok(stages)
    }
}
