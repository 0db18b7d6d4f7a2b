//! Open directories. Each remembers where its listing ends, so that it ends however fast names are added.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::{FileHandle, ReplyDirectoryPlus};
use mendfs_core::fs::{Filesystem, FsError, Inode};
use parking_lot::Mutex;

use super::Shared;
use super::convert::Shown;

/// What an entry with a one-letter name takes in a reply.
pub const SMALLEST_ENTRY_BYTES: usize = 160;
pub const SELF_COOKIE: u64 = 1;
pub const PARENT_COOKIE: u64 = 2;

#[derive(Default)]
pub struct Listings {
    next_handle: AtomicU64,
    ends: Mutex<HashMap<u64, u64>>,
}

impl Listings {
    pub fn open(&self, fs: &Filesystem, directory: Inode) -> Result<FileHandle, FsError> {
        let end = fs.listing_end(directory)?;
        let handle = self.next_handle.fetch_add(1, Ordering::Relaxed);
        self.ends.lock().insert(handle, end);
        Ok(FileHandle(handle))
    }

    pub fn close(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle.0);
    }

    /// Adds as many of the entries after `cookie` as fit.
    pub fn fill(
        &self,
        shared: &Shared,
        directory: Inode,
        handle: FileHandle,
        cookie: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<(), FsError> {
        let (fs, since) = (&shared.fs, shared.files.now());
        let show = |inode| fs.attributes(inode).map(|file| shared.show(&file, since));
        if cookie == 0 {
            let end = fs.listing_end(directory)?;
            self.ends.lock().insert(handle.0, end);
        }
        let end = self.ends.lock().get(&handle.0).copied().unwrap_or(u64::MAX);
        if cookie < SELF_COOKIE && !add(reply, SELF_COOKIE, b".", &show(directory)?) {
            return Ok(());
        }
        if cookie < PARENT_COOKIE && !add(reply, PARENT_COOKIE, b"..", &show(fs.parent(directory)?)?) {
            return Ok(());
        }
        let most = reply.remaining_capacity().div_ceil(SMALLEST_ENTRY_BYTES);
        for entry in fs.list(directory, cookie.max(PARENT_COOKIE), end, most)? {
            if !add(reply, entry.cookie, &entry.name, &shared.show(&entry.attributes, since)) {
                break;
            }
            fs.remember(entry.attributes.inode);
        }
        Ok(())
    }
}

/// Whether the entry fitted.
pub fn add(reply: &mut ReplyDirectoryPlus, cookie: u64, name: &[u8], file: &Shown) -> bool {
    let name = OsStr::from_bytes(name);
    !reply.add_with_ttls(
        file.attr.ino,
        cookie,
        name,
        &file.valid_for,
        &file.name_valid_for,
        &file.attr,
        file.generation,
    )
}
