//! Opening files, and choosing whether each handle goes through the kernel's pages.
//!
//! Only a writer under `O_DIRECT` goes round them (`FOPEN_DIRECT_IO`). The kernel then sends the parts of a long write
//! in turn, and so reports exactly those that were stored. Other writers would be quicker that way, but not right: a
//! program that reads the end of the file meanwhile can get the new size with the old page, and so zeros.

use fuser::FopenFlags;
use mendfs_core::fs::{Inode, NewFile};

use super::call::{Call, GivesUp};
use super::convert::{Opened, Outcome, Shown};
use super::durability::Subject;
use super::linux;
use super::open_files::Handle;
use super::xattrs::CAPABILITY_XATTR;

impl Opened {
    fn new(handle: Handle, keeps_pages: bool) -> Self {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_pages);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, handle.is_uncached());
        Self { handle: handle.into(), flags }
    }
}

impl Call {
    fn handle(&self, flags: i32) -> Handle {
        let handle = Handle::opened_with(flags);
        let is_uncached =
            handle.is_direct() && handle.writes() && !self.has_writeback && linux::allows_asynchronous_writes();
        if is_uncached { handle.uncached() } else { handle }
    }

    /// With no name, for `O_TMPFILE`.
    pub async fn create(
        &self,
        parent: Inode,
        name: Option<&[u8]>,
        new: NewFile<'_>,
        umask: u16,
        flags: i32,
    ) -> Outcome<(Shown, Opened)> {
        let file = match name {
            Some(name) => self.change(Subject::Names, self.fs.create_masked(parent, name, new, umask)).await?,
            None => self.wait(GivesUp::AlsoWhenStuck, self.fs.create_unnamed(parent, new, umask)).await?,
        };
        let handle = self.handle(flags);
        self.files.open(file.inode, handle);
        Ok((self.show_in_use(&file, self.files.now()), Opened::new(handle, true)))
    }

    pub fn open(&self, inode: Inode, flags: i32) -> Outcome<Opened> {
        let handle = self.handle(flags);
        if handle.writes() {
            self.fs.check_writable(inode, handle.appends())?;
        }
        let is_first_mappable = self.files.open(inode, handle);
        let keeps_pages =
            self.prepare(inode, handle, is_first_mappable).inspect_err(|_| self.files.release(inode, handle))?;
        Ok(Opened::new(handle, !self.kernel.take_stale(inode) && keeps_pages))
    }

    /// Returns whether the kernel may keep the file's pages.
    fn prepare(&self, inode: Inode, handle: Handle, is_first_mappable: bool) -> Outcome<bool> {
        if handle.is_uncached() && self.fs.xattr(inode, CAPABILITY_XATTR).is_ok() {
            self.files.note_capability(inode);
        }
        if self.has_writeback && handle.writes() {
            self.kernel.forget_attributes(inode)?;
        }
        if is_first_mappable {
            // A mapping can fill a hole unseen only through a cached page. Those of earlier handles are not known.
            let file = self.fs.attributes(inode)?;
            if file.data_bytes < file.size {
                self.kernel.forget_attributes(inode)?;
                return Ok(false);
            }
        }
        Ok(true)
    }
}
