//! Opening, reading and writing files.
//!
//! An appender goes round the kernel's pages, since only the owner knows where its data lands. So does a reader of a
//! file that is being appended to: a page that was cached at the old end could show zeros under the new size.

use std::time::Instant;

use bytes::Bytes;
use fuser::{Errno, FileHandle, FopenFlags, WriteFlags};
use mendfs_core::clients::{Change, Fallocate, Known, OpenFile};
use mendfs_core::fs::{AttrChange, FileKind, Inode};
use rustix::fs::{FallocateFlags, OFlags};

use super::Shared;
use super::kernel::Purpose;
use super::tree::stale_if_gone;
use crate::caller::Caller;
use crate::convert::{Opened, Outcome, Refusal, Shown};
use crate::data::{LONGEST_COPY_BYTES, Write};
use crate::open_files::Handle;
use crate::xattrs::CAPABILITY_XATTR;

const OWNER_READS_AND_WRITES: u16 = 0o600;

impl Shared {
    pub async fn open(&self, inode: Inode, how: Handle) -> Outcome<(OpenFile, Known)> {
        let (file, known) = self.client.open(inode).await?;
        let flags = known.attributes.flags;
        if how.writes() && (self.client.is_read_only() || inode.is_frozen()) {
            Err(Errno::EROFS.into())
        } else if how.writes() && (flags.immutable || (flags.append_only && !how.appends())) {
            Err(Errno::EPERM.into())
        } else {
            Ok((file, known))
        }
    }

    /// To be called only if the kernel gets the reply.
    pub fn opened(&self, (file, known): (OpenFile, Known), how: Handle) -> Opened {
        let may_grow = known.is_being_appended || known.attributes.size == 0;
        let is_uncached = if how.writes() { how.appends() } else { may_grow };
        let (keeps_pages, mut flags) = (self.kernel.open(&known, how.may_be_mapped_for_writing()), FopenFlags::empty());
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_pages);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, is_uncached);
        Opened { handle: self.handles.add(file, if is_uncached { how.uncached() } else { how }, known.version), flags }
    }

    pub async fn create(&self, caller: Caller, creation: Change, flags: i32) -> Outcome<(OpenFile, Known)> {
        let (how, flags) = (Handle::opened_with(flags), OFlags::from_bits_retain(flags as u32));
        let Change::Create { at, .. } = creation.clone() else { return Err(Errno::EINVAL.into()) };
        loop {
            match self.change_file(creation.clone()).await {
                Err(Refusal(Errno::EEXIST)) if !flags.contains(OFlags::EXCL) => {}
                made => return Ok(self.client.open(made?.attributes.inode).await?),
            }
            // Another machine has just made it. The kernel checks no permission on a file that it takes to be new, so
            // any doubt is left to the second try that `ESTALE` has it make.
            let Some(Known { attributes: found, .. }) = self.client.lookup(at.dir, &at.name).await? else { continue };
            let is_own = caller.is(found.uid) && found.mode & OWNER_READS_AND_WRITES == OWNER_READS_AND_WRITES;
            if found.kind != FileKind::Regular || !is_own {
                return Err(Errno::ESTALE.into());
            }
            let (file, known) = self.open(found.inode, how).await?;
            if !flags.contains(OFlags::TRUNC) {
                return Ok((file, known));
            }
            let mut change = AttrChange::default();
            change.size = Some(0);
            return Ok((file, self.change_file(Change::SetAttributes(found.inode, change)).await?));
        }
    }

    pub fn created(&self, (file, known): (OpenFile, Known), flags: i32) -> (Shown, Opened) {
        (self.show_changed(known, Purpose::Entry), self.opened((file, known), Handle::opened_with(flags)))
    }

    fn note_used(&self, inode: Inode, handle: FileHandle) {
        self.handles.with(handle, |open| open.mark).inspect(|&version| self.kernel.note_used(inode, version));
    }

    /// Answers the kernel's question before it reads from its pages.
    pub async fn stat_in_use(&self, inode: Inode, handle: FileHandle) -> Outcome<Known> {
        self.note_used(inode, handle);
        let (began, known) = (Instant::now(), self.stat(inode).await?);
        self.client.check_locks(inode)?;
        // Dropping the pages makes the kernel ignore this reply and its size. So where it can, the reply drops them.
        if self.kernel.may_ignore_reply(&known, began) {
            self.kernel.drop_pages(inode, known.version).await?;
        }
        Ok(known)
    }

    pub async fn read(&self, inode: Inode, handle: FileHandle, offset: u64, len: usize) -> Outcome<Vec<Bytes>> {
        self.note_used(inode, handle);
        self.kernel.note_pages(inode);
        self.client.clone().read(inode, offset, len).await.map_err(stale_if_gone)
    }

    /// Has the kernel pass on what has been stored through mappings.
    pub async fn write_pages_back(&self, inode: Inode) -> Outcome<()> {
        if self.kernel.may_have_dirty_pages(inode) {
            self.kernel.drop_pages(inode, u64::MAX).await?;
        }
        Ok(())
    }

    async fn drop_privileges(&self, caller: Caller, inode: Inode) -> Outcome<()> {
        if let Some(change) = caller.change_before_write(&self.stat(inode).await?.attributes) {
            self.change(Change::SetAttributes(inode, change)).await?;
        }
        Ok(())
    }

    /// The handle of `write` is how the file is open now, as `fcntl` may have changed that.
    pub async fn write(&self, caller: Caller, write: Write, data: &[u8]) -> Outcome<u64> {
        let (inode, client) = (write.file, self.client.clone());
        let is_write_back = write.flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        if write.flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.drop_privileges(caller, inode).await?;
        }
        // The kernel does this itself before a write that goes through its pages.
        if write.is_direct && client.xattr(inode, CAPABILITY_XATTR).await.map_err(stale_if_gone)?.is_some() {
            self.change(Change::RemoveXattr(inode, Bytes::from_static(CAPABILITY_XATTR))).await?;
        }
        self.kernel.note_pages(inode);
        let written = match write.handle.appends() && !is_write_back {
            true => client.append(inode, data).await,
            false => client.write(inode, write.offset, data).await,
        };
        if let Err(error) = written {
            // The kernel's page has the bytes all the same.
            self.client.outdate(inode);
            return Err(stale_if_gone(error));
        }
        // The kernel may follow a direct write with no `fsync`.
        if write.is_direct && (write.is_synchronous || self.is_sync.load(std::sync::atomic::Ordering::SeqCst)) {
            self.client.clone().sync(Some(inode)).await?;
        }
        Ok(data.len() as u64)
    }

    pub async fn fallocate(&self, caller: Caller, inode: Inode, (offset, len): (u64, u64), mode: i32) -> Outcome<()> {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        let keeps_size = mode.contains(FallocateFlags::KEEP_SIZE);
        let mode = match mode - FallocateFlags::KEEP_SIZE {
            FallocateFlags::PUNCH_HOLE => Fallocate::Punch,
            FallocateFlags::ZERO_RANGE => Fallocate::Zero { keeps_size },
            rest if rest.is_empty() => Fallocate::Allocate { keeps_size },
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        self.drop_privileges(caller, inode).await?;
        self.change(Change::Fallocate(inode, offset, len, mode)).await.map(drop)
    }

    /// `from` and `to` are each a file and an offset.
    pub async fn copy(&self, caller: Caller, from: (Inode, u64), to: (Inode, u64), len: u64) -> Outcome<u64> {
        self.drop_privileges(caller, to.0).await?;
        Ok(self.change(Change::Copy { from, to, len: len.min(LONGEST_COPY_BYTES) }).await?.copied_bytes)
    }
}
