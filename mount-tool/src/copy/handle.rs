//! What a copy needs from the files on either side.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use mendfs_core::fs::{FileFlags, FileKind, FsError, Timestamp};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

/// The same for all names of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileId {
    /// `None` in a pool that this process has open, or that another machine has mounted.
    pub device: Option<u64>,
    pub inode: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Metadata {
    pub id: FileId,
    pub kind: FileKind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u64,
    /// The device that a special file stands for.
    pub device: u64,
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

/// A file to make, which belongs to the user who runs the command.
#[derive(Clone, Copy)]
pub struct New<'a> {
    pub kind: FileKind,
    pub mode: u16,
    pub device: u64,
    pub link_target: &'a [u8],
}

impl New<'_> {
    pub fn plain(kind: FileKind, mode: u16) -> Self {
        Self { kind, mode, device: 0, link_target: &[] }
    }
}

pub type Names = Box<dyn Iterator<Item = io::Result<Vec<u8>>>>;
/// A name and its value.
pub type Xattr = (Vec<u8>, Vec<u8>);

/// A file of any kind that is held open. No method follows a symbolic link.
pub trait Handle: Sized + Send + Sync {
    fn metadata(&self) -> io::Result<Metadata>;
    fn link_target(&self) -> io::Result<Vec<u8>>;
    fn xattrs(&self) -> io::Result<Vec<Xattr>>;

    /// An entry of this directory, or the directory itself for `.`.
    fn child(&self, name: &[u8]) -> io::Result<Self>;
    /// Without `.` and `..`.
    fn names(&self) -> io::Result<Names>;

    /// The handle that [`Self::next_data`] and [`Self::read`] need.
    fn for_reading(&self) -> io::Result<Self>;
    /// The first range at or after `offset` that is not a hole.
    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>>;
    /// Empty at the end of the file.
    fn read(&self, offset: u64, len: usize) -> io::Result<Bytes>;
    /// Makes the next reads go past the kernel's cache, where there is one.
    fn drop_cached_pages(&self) -> io::Result<()> {
        Ok(())
    }

    fn make(&self, name: &[u8], new: New) -> io::Result<Self>;
    /// A regular file that is deleted, also by a crash, unless it gets a name. `None` if the filesystem has none such.
    fn make_unnamed(&self, mode: u16) -> io::Result<Option<Self>>;
    fn link(&self, name: &[u8], file: &Self) -> io::Result<()>;
    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()>;
    /// Fails if the new name is taken.
    fn rename_new(&self, from: &[u8], to_dir: &Self, to: &[u8]) -> io::Result<()>;
    fn remove(&self, name: &[u8]) -> io::Result<()>;
    fn remove_directory(&self, name: &[u8]) -> io::Result<()>;

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    fn set_size(&self, size: u64) -> io::Result<()>;
    /// Reports any write that has failed late. If the file `will_replace` another, no crash then loses both.
    fn flush(&self, will_replace: bool) -> io::Result<()>;

    fn set_owner(&self, uid: Option<u32>, gid: u32) -> io::Result<()>;
    fn set_xattr(&self, name: &[u8], value: &[u8]) -> io::Result<()>;
    fn remove_xattr(&self, name: &[u8]) -> io::Result<()>;
    fn set_flags(&self, flags: FileFlags) -> io::Result<()>;
    fn set_mode(&self, mode: u16) -> io::Result<()>;
    fn set_times(&self, accessed: Timestamp, modified: Timestamp) -> io::Result<()>;
}

/// The number of an error from either kind of handle.
pub fn errno(error: &io::Error) -> Option<Errno> {
    let of_pool = || Some(error.get_ref()?.downcast_ref::<FsError>()?.errno());
    error.raw_os_error().or_else(of_pool).map(Errno::from_raw_os_error)
}

/// `None` for a name that does not exist.
pub fn if_present<T>(found: io::Result<T>) -> io::Result<Option<T>> {
    match found {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}
