//! Requests on a file's bytes, and keeping them in step with the kernel's pages.

use fuser::{Errno, WriteFlags};
use mendfs_core::fs::{FsError, Inode};
use rustix::fs::FallocateFlags;

use super::call::{Call, GivesUp};
use super::convert::{Outcome, Refusal};
use super::durability::Subject;
use super::open_files::Handle;
use super::xattrs::CAPABILITY_XATTR;

/// A reply counts in 32 bits, and the caller asks again for the rest.
pub const LONGEST_COPY_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub struct Write {
    pub file: Inode,
    pub handle: Handle,
    pub offset: u64,
    pub len: usize,
    pub flags: WriteFlags,
    /// Whether it goes round the kernel's pages, as under `O_DIRECT`.
    pub is_direct: bool,
    pub is_synchronous: bool,
}

pub fn subject(handle: Handle) -> Subject {
    if handle.is_synchronous() { Subject::SynchronousFile } else { Subject::File }
}

impl Call {
    /// Stores all of the data or none. [`Self::finish_write`] must follow.
    pub async fn write(&self, write: Write, data: &[u8]) -> Outcome<()> {
        if write.flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.drop_privileges(write.file).await?;
        }
        if write.flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return self.write_back(write, data).await;
        }
        if write.handle.is_uncached() && self.files.take_capability(write.file) {
            self.drop_capability(write.file).await.inspect_err(|_| self.files.note_capability(write.file))?;
        }
        Ok(self.fs.write(write.file, write.offset, data, true).await?)
    }

    /// The kernel does this itself before any other write.
    async fn drop_capability(&self, inode: Inode) -> Result<(), FsError> {
        match self.fs.xattr(inode, CAPABILITY_XATTR) {
            Err(error) if Errno::from_i32(error.errno()) == Errno::ENODATA => Ok(()),
            _ => self.fs.remove_xattr(inode, CAPABILITY_XATTR).await,
        }
    }

    /// Stores dirty pages, whose writer has long been told of success.
    async fn write_back(&self, write: Write, data: &[u8]) -> Outcome<()> {
        // Under `writeback` the kernel keeps the times, and sends them on its own.
        let outcome = self.fs.write(write.file, write.offset, data, !self.has_writeback).await;
        if let Err(error) = &outcome {
            self.note_lost_pages(write.file, Errno::from_i32(error.errno()));
        }
        if !self.has_writeback || self.files.note_write_back(write.file, write.len, outcome.is_err()) {
            // It fails only once the connection is gone.
            self.kernel.forget_attributes(write.file).ok();
        }
        Ok(outcome?)
    }

    fn note_lost_pages(&self, inode: Inode, errno: Errno) {
        self.kernel.mark_stale(inode);
        if [Errno::ENOSPC, Errno::EDQUOT].contains(&errno)
            && let Ok(usage) = self.fs.usage_at(inode)
        {
            self.files.note_failure(inode, errno, usage.free_bytes);
        }
    }

    /// Cleans up after a refusal. Commits a synchronous direct write, which the kernel may follow with no `fsync`.
    pub async fn finish_write(&self, write: Write, written: Outcome<()>) -> Outcome<u64> {
        if written.is_err() && !write.is_direct && !write.flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.drop_refused_pages(write).await;
        }
        written?;
        let subject = if write.is_direct && write.is_synchronous { Subject::SynchronousFile } else { Subject::Pages };
        self.commit_if_required(subject).await.inspect_err(|_| self.kernel.mark_stale(write.file))?;
        Ok(write.len as u64)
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
        let outcome = match mode - FallocateFlags::KEEP_SIZE {
            FallocateFlags::PUNCH_HOLE => self.fs.punch_hole(inode, offset, len).await,
            FallocateFlags::ZERO_RANGE => self.fs.zero_range(inode, offset, len, keeps_size).await,
            rest if rest.is_empty() => self.fs.allocate(inode, offset, len, keeps_size).await,
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        if mode.intersects(FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE) {
            // The pages at the ends of the new hole stay cached.
            self.files.note_read_into_cache(inode);
        }
        let committed = async {
            outcome?;
            self.commit_if_required(subject(handle)).await
        };
        // An error tells the kernel that nothing has changed, but the first steps may have been made.
        committed.await.inspect_err(|_| self.kernel.mark_stale(inode))
    }

    /// `from` and `to` are each a file and an offset.
    pub async fn copy(&self, from: (Inode, u64), to: (Inode, u64), handle: Handle, len: u64) -> Outcome<u64> {
        self.drop_privileges(to.0).await?;
        let mut is_interrupted = false;
        let stop = async {
            self.interrupted(GivesUp::AlsoWhenStuck).await;
            is_interrupted = true;
        };
        // The kernel drops its pages of the target only for bytes that are reported as copied.
        let (copied_bytes, outcome) = self.fs.copy_until(from, to, len.min(LONGEST_COPY_BYTES), stop).await;
        if copied_bytes == 0 {
            outcome?;
            // The source is longer than the daemon knows, by dirty pages further on. The kernel then copies by itself.
            return Err(Refusal(if is_interrupted { Errno::EINTR } else { Errno::EOPNOTSUPP }));
        }
        let committed = self.commit_if_required(subject(handle)).await;
        committed.inspect_err(|_| self.kernel.mark_stale(to.0))?;
        Ok(copied_bytes)
    }
}
