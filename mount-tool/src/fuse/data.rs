//! Requests on a file's bytes, and keeping them in step with the kernel's pages.

use std::ops::Range;

use fuser::{Errno, WriteFlags};
use mendfs_core::fs::{FsError, Inode, Seek};
use rustix::fs::FallocateFlags;

use super::Shared;
use super::call::{Call, Ends};
use super::convert::{Outcome, Refusal};
use super::durability::Subject;
use super::kernel_cache::END;
use super::open_files::Handle;

/// A reply counts in 32 bits, and the caller asks again for the rest.
const LONGEST_COPY_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub struct Write {
    pub file: Inode,
    pub offset: u64,
    pub len: usize,
    pub flags: WriteFlags,
    /// Whether it goes round the kernel's pages, as under `O_DIRECT`. Any other write holds their locks.
    pub is_direct: bool,
    pub is_synchronous: bool,
}

pub fn subject(handle: Handle) -> Subject {
    if handle.is_synchronous() { Subject::SynchronousFile } else { Subject::File }
}

fn unless_past_end(found: Result<u64, FsError>, otherwise: u64) -> Result<u64, FsError> {
    if matches!(found, Err(FsError::PastEnd)) { Ok(otherwise) } else { found }
}

impl Shared {
    /// The first range at or after `offset` where the daemon has no data.
    pub(super) fn next_hole(&self, inode: Inode, offset: u64) -> Result<Range<u64>, FsError> {
        let start = unless_past_end(self.fs.seek(inode, offset, Seek::Hole), offset)?;
        Ok(start..unless_past_end(self.fs.seek(inode, start, Seek::Data), END)?.max(start + 1))
    }
}

impl Call {
    /// Stores the data. [`Self::finish_write`] must follow.
    pub async fn write(&self, write: Write, data: &[u8]) -> Outcome<()> {
        if write.flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.drop_privileges(write.file).await?;
        }
        // The kernel keeps the times of cached writes, and sends them on its own.
        let is_cached = write.flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let outcome = self.fs.write(write.file, write.offset, data, !is_cached).await;
        if is_cached {
            if let Err(error) = &outcome {
                self.note_lost_pages(write, error);
            }
            if self.files.note_write_back(write.file, write.len, outcome.is_err()) {
                // It runs out soon in any case.
                self.kernel.forget_attributes(write.file).ok();
            }
        }
        Ok(outcome?)
    }

    fn note_lost_pages(&self, write: Write, error: &FsError) {
        let errno = Errno::from_i32(error.errno());
        if [Errno::ENOSPC, Errno::EDQUOT].contains(&errno)
            && let Ok(usage) = self.fs.usage_at(write.file)
        {
            self.files.note_failure(write.file, errno, usage.free_bytes);
        } else if errno == Errno::EPERM {
            // Readers of a protected file must not go on seeing what was refused.
            self.kernel.evict_later(write.file, write.offset..write.offset + write.len as u64);
        }
    }

    /// Does what the kernel leaves undone when a direct write is asynchronous: syncing, and dropping the pages that
    /// were read meanwhile.
    pub async fn finish_write(&self, write: Write) -> Outcome<u64> {
        if write.is_direct && self.files.is_read_into_cache(write.file) {
            self.kernel.evict(write.file, write.offset..write.offset + write.len as u64).await?;
        }
        self.settle(if write.is_direct && write.is_synchronous { Subject::SynchronousFile } else { Subject::Pages })
            .await?;
        Ok(write.len as u64)
    }

    /// The kernel asks without writing its dirty pages back. So a hole is one only once its pages have been fetched.
    pub async fn seek(&self, inode: Inode, offset: u64, wanted: Seek) -> Outcome<u64> {
        let mut from = offset;
        while self.files.has_writer(inode) {
            let hole = self.next_hole(inode, from)?;
            if wanted == Seek::Data && hole.start > offset {
                return Ok(offset);
            }
            self.wait(Ends::AlsoWhenStuck, self.kernel.evict(inode, hole.clone())).await?;
            from = self.next_hole(inode, hole.start)?.start;
            if wanted == Seek::Data || from < hole.end {
                break;
            }
        }
        Ok(self.fs.seek(inode, offset, wanted)?)
    }

    pub async fn fallocate(
        &self,
        inode: Inode,
        handle: Handle,
        offset: u64,
        len: u64,
        mode: FallocateFlags,
    ) -> Outcome<()> {
        let keeps_size = mode.contains(FallocateFlags::KEEP_SIZE);
        self.drop_privileges(inode).await?;
        match mode - FallocateFlags::KEEP_SIZE {
            FallocateFlags::PUNCH_HOLE => self.fs.punch_hole(inode, offset, len).await?,
            FallocateFlags::ZERO_RANGE => self.fs.zero_range(inode, offset, len, keeps_size).await?,
            rest if rest.is_empty() => self.fs.allocate(inode, offset, len, keeps_size).await?,
            _ => return Err(Errno::EOPNOTSUPP.into()),
        }
        self.settle(subject(handle)).await
    }

    /// `from` and `to` are each a file and an offset.
    pub async fn copy(&self, from: (Inode, u64), to: (Inode, u64), handle: Handle, len: u64) -> Outcome<u64> {
        self.drop_privileges(to.0).await?;
        let mut is_interrupted = false;
        let stop = async {
            self.interrupted(Ends::AlsoWhenStuck).await;
            is_interrupted = true;
        };
        // The kernel drops its pages of the target only for bytes that are reported as copied.
        let (copied_bytes, outcome) = self.fs.copy_until(from, to, len.min(LONGEST_COPY_BYTES), stop).await;
        if copied_bytes == 0 {
            outcome?;
            // The source is longer than the daemon knows, by dirty pages further on. The kernel then copies by itself.
            return Err(Refusal(if is_interrupted { Errno::EINTR } else { Errno::EOPNOTSUPP }));
        }
        let settled = self.settle(subject(handle)).await;
        settled.inspect_err(|_| self.kernel.evict_later(to.0, to.1..to.1 + copied_bytes))?;
        Ok(copied_bytes)
    }
}
