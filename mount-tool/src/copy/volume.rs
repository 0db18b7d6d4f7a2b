//! The files of a pool that this process has open.
//!
//! Whoever can open the nodes can read and replace any file. Yet an ordinary user gives no file away, and makes no
//! device or privileged attribute, so that a copy comes out as it would through a mount.

use std::io;
use std::ops::Range;
use std::pin::{Pin, pin};

use bytes::Bytes;
use mendfs_core::fs::{
    ACCESS_LIST_XATTR, AttrChange, DEFAULT_LIST_XATTR, FileFlags, FileKind, Filesystem, FsError, Inode, NewFile,
    RenameMode, Seek, Timestamp, XattrMode,
};
use mendfs_fuse::runtime::RUNTIME;
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};

use super::handle::{FileId, Handle, Metadata, Names, New, Xattr};

const NAMES_A_STEP: usize = 1024;

/// Holds one reference to its inode.
pub struct VolumeFile {
    fs: Filesystem,
    inode: Inode,
}

fn io_error(error: FsError) -> io::Error {
    io::Error::new(io::Error::from_raw_os_error(error.errno()).kind(), error)
}

/// Takes a trait object, so that the runtime's code is not compiled again for each call.
fn wait<T>(work: Pin<&mut dyn Future<Output = Result<T, FsError>>>) -> io::Result<T> {
    RUNTIME.block_on(work).map_err(io_error)
}

fn permit(is_for_anyone: bool) -> io::Result<()> {
    if is_for_anyone || geteuid().is_root() { Ok(()) } else { Err(Errno::PERM.into()) }
}

fn new_file(new: New) -> io::Result<NewFile> {
    permit(!matches!(new.kind, FileKind::CharDevice | FileKind::BlockDevice))?;
    let (uid, gid, device) = (geteuid().as_raw(), getegid().as_raw(), new.device.try_into().or(Err(Errno::INVAL))?);
    let mode = if new.kind == FileKind::Symlink { 0o777 } else { new.mode };
    Ok(NewFile { kind: new.kind, mode, uid, gid, device, target: new.link_target })
}

impl VolumeFile {
    pub(super) fn new(fs: &Filesystem, inode: Inode) -> Self {
        fs.remember(inode);
        Self { fs: fs.clone(), inode }
    }

    /// Takes over the reference that the library has counted for `inode`.
    fn counted(&self, inode: Inode) -> Self {
        Self { fs: self.fs.clone(), inode }
    }

    fn change(&self, describe: &dyn Fn(&mut AttrChange)) -> io::Result<()> {
        let mut change = AttrChange::default();
        describe(&mut change);
        wait(pin!(self.fs.set_attributes(self.inode, change))).map(drop)
    }
}

impl Drop for VolumeFile {
    fn drop(&mut self) {
        let _context = RUNTIME.enter();
        self.fs.forget(self.inode, 1);
    }
}

impl Handle for VolumeFile {
    fn metadata(&self) -> io::Result<Metadata> {
        let found = self.fs.attributes(self.inode).map_err(io_error)?;
        Ok(Metadata {
            id: FileId { device: None, inode: self.inode.0 },
            kind: found.kind,
            mode: found.mode,
            uid: found.uid,
            gid: found.gid,
            links: found.links.into(),
            device: found.device.into(),
            size: found.size,
            accessed: found.accessed,
            modified: found.modified,
            changed: found.changed,
        })
    }

    fn link_target(&self) -> io::Result<Vec<u8>> {
        self.fs.read_link(self.inode).map_err(io_error)
    }

    fn xattrs(&self) -> io::Result<Vec<Xattr>> {
        let names = self.fs.xattr_names(self.inode).map_err(io_error)?.into_iter();
        names.map(|name| self.fs.xattr(self.inode, &name).map(|value| (name, value)).map_err(io_error)).collect()
    }

    fn child(&self, name: &[u8]) -> io::Result<Self> {
        if name == b"." {
            return Ok(Self::new(&self.fs, self.inode));
        }
        Ok(self.counted(self.fs.lookup(self.inode, name).map_err(io_error)?.inode))
    }

    fn names(&self) -> io::Result<Names> {
        let (fs, dir, mut after, mut batch) = (self.fs.clone(), self.inode, 0, Vec::new().into_iter());
        Ok(Box::new(std::iter::from_fn(move || {
            if batch.len() == 0 {
                match fs.list(dir, after, u64::MAX, NAMES_A_STEP) {
                    Ok(entries) => batch = entries.into_iter(),
                    Err(error) => return Some(Err(io_error(error))),
                }
            }
            let entry = batch.next()?;
            after = entry.cookie;
            Some(Ok(entry.name))
        })))
    }

    fn for_reading(&self) -> io::Result<Self> {
        Ok(Self::new(&self.fs, self.inode))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let start = self.fs.seek(self.inode, offset, Seek::Data);
        match start.and_then(|start| Ok(start..self.fs.seek(self.inode, start, Seek::Hole)?)) {
            Err(FsError::PastEnd) => Ok(None),
            range => range.map(Some).map_err(io_error),
        }
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut pieces = wait(pin!(self.fs.read_pieces(self.inode, offset, len)))?;
        Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
    }

    fn make(&self, name: &[u8], new: New) -> io::Result<Self> {
        Ok(self.counted(wait(pin!(self.fs.create_masked(self.inode, name, new_file(new)?, 0)))?.inode))
    }

    fn make_unnamed(&self, mode: u16) -> io::Result<Option<Self>> {
        let new = new_file(New::plain(FileKind::Regular, mode))?;
        Ok(Some(self.counted(wait(pin!(self.fs.create_unnamed(self.inode, new, 0)))?.inode)))
    }

    fn link(&self, name: &[u8], file: &Self) -> io::Result<()> {
        drop(self.counted(wait(pin!(self.fs.link(file.inode, self.inode, name)))?.inode));
        Ok(())
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        wait(pin!(self.fs.rename(self.inode, from, self.inode, to, RenameMode::Replace)))
    }

    fn rename_new(&self, from: &[u8], to_dir: &Self, to: &[u8]) -> io::Result<()> {
        wait(pin!(self.fs.rename(self.inode, from, to_dir.inode, to, RenameMode::NoReplace)))
    }

    fn remove_directory(&self, name: &[u8]) -> io::Result<()> {
        wait(pin!(self.fs.remove_dir(self.inode, name)))
    }

    fn remove(&self, name: &[u8]) -> io::Result<()> {
        wait(pin!(self.fs.unlink(self.inode, name)))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        wait(pin!(self.fs.write(self.inode, offset, data, false)))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.change(&|change| change.size = Some(size))
    }

    /// A write that returned is stored, and changes are committed in order.
    fn flush(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn set_owner(&self, uid: Option<u32>, gid: u32) -> io::Result<()> {
        let is_member = gid == getegid().as_raw() || getgroups()?.iter().any(|group| group.as_raw() == gid);
        permit(is_member && uid.is_none_or(|uid| uid == geteuid().as_raw()))?;
        self.change(&|change| (change.uid, change.gid) = (uid, Some(gid)))
    }

    fn set_xattr(&self, name: &[u8], value: &[u8]) -> io::Result<()> {
        let is_access_list = [ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR].map(str::as_bytes).contains(&name);
        if name.starts_with(b"system.") && !is_access_list {
            return Err(Errno::NOTSUP.into());
        }
        permit(is_access_list || name.starts_with(b"user."))?;
        wait(pin!(self.fs.set_xattr(self.inode, name, value, XattrMode::Either)))
    }

    fn remove_xattr(&self, name: &[u8]) -> io::Result<()> {
        wait(pin!(self.fs.remove_xattr(self.inode, name)))
    }

    fn set_flags(&self, flags: FileFlags) -> io::Result<()> {
        permit(!flags.immutable && !flags.append_only)?;
        wait(pin!(self.fs.set_flags(self.inode, flags)))
    }

    fn set_mode(&self, mode: u16) -> io::Result<()> {
        self.change(&|change| change.mode = Some(mode))
    }

    fn set_times(&self, accessed: Timestamp, modified: Timestamp) -> io::Result<()> {
        self.change(&|change| (change.accessed, change.modified) = (Some(accessed), Some(modified)))
    }
}
