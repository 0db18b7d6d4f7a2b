//! The system calls under a directory node, as a trait, so that the code that orders syncs and
//! renames is the same on a real disk and on a simulated one.
//!
//! Only [`Disk::open_path`] follows symbolic links. Everything else takes an open folder and one name.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use bytes::Bytes;

use super::backend::{Medium, Space};

/// Tells apart files that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub id: FileId,
    pub kind: Kind,
    pub len: u64,
    /// Differs after any change to the file.
    pub changed_nanos: i128,
}

/// What to open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Folder,
    Read,
    /// For reading and writing.
    Update,
    /// The same; a missing file is created, private to this user.
    Create,
}

/// How the reads and writes of an open file reach the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// Round the page cache. Memory, offsets and lengths must be page-aligned.
    Direct,
    /// Through the page cache, with no read-ahead.
    Cached,
}

/// A filesystem with POSIX durability: data is safe once its file is synced, and a name once its folder is.
pub trait Disk: Send + Sync + 'static {
    /// An open file or folder.
    type Handle: Send + Sync + 'static;

    /// The unit in which room is laid out for a log.
    const LOG_GRAIN_BYTES: u64;

    /// Runs blocking calls. Once started, `work` goes on even if the future is dropped.
    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = io::Result<T>> + Send;

    /// Opens a folder by its path.
    fn open_path(&self, path: &Path) -> io::Result<Self::Handle>;
    fn open(&self, folder: &Self::Handle, name: &OsStr, how: Open) -> io::Result<Self::Handle>;
    fn stat(&self, handle: &Self::Handle) -> io::Result<Stat>;
    fn stat_at(&self, folder: &Self::Handle, name: &OsStr) -> io::Result<Stat>;
    /// The stat of a file, or of a name in a folder, without its time of change. Asking for that makes the next write
    /// store a new one, which the next sync may have to wait for.
    fn glance(&self, handle: &Self::Handle, name: Option<&OsStr>) -> io::Result<Stat> {
        name.map_or_else(|| self.stat(handle), |name| self.stat_at(handle, name))
    }
    fn medium(&self, folder: &Self::Handle) -> io::Result<(Medium, Option<Space>)>;
    /// Where other machines may reach the folder too: a number shared by just the processes that see its locks.
    fn client(&self, folder: &Self::Handle) -> io::Result<Option<u64>>;

    /// Up to `limit` names of a folder, without `.` and `..`.
    fn names(&self, folder: &Self::Handle, limit: usize) -> io::Result<Vec<OsString>>;
    /// All names of a folder that may be huge. Where that takes time, `note` is called as they come.
    fn all_names(&self, folder: &Self::Handle, _note: impl Fn()) -> io::Result<Vec<OsString>> {
        self.names(folder, usize::MAX)
    }
    /// Makes a folder that is private to this user.
    fn make_folder(&self, parent: &Self::Handle, name: &OsStr) -> io::Result<()>;
    fn rename(&self, from: &Self::Handle, name: &OsStr, to: &Self::Handle, new_name: &OsStr) -> io::Result<()>;
    fn unlink(&self, folder: &Self::Handle, name: &OsStr) -> io::Result<()>;
    fn sync_folder(&self, folder: &Self::Handle) -> io::Result<()>;
    /// Locks a folder until the handle is dropped, or fails with `WouldBlock`.
    fn try_lock(&self, folder: &Self::Handle) -> io::Result<()>;

    /// A filesystem that has no direct I/O gives `InvalidInput`, here or at the first transfer.
    fn set_transfer(&self, file: &Self::Handle, transfer: Transfer) -> io::Result<()>;
    /// Fills `into`, or as much of it as the file has, and says how much that is.
    fn read_at(&self, file: &Self::Handle, offset: u64, into: &mut [u8]) -> io::Result<usize>;
    /// Writes all of `parts`, joined.
    fn write_at(&self, file: &Self::Handle, offset: u64, parts: &[Bytes]) -> io::Result<()>;
    fn sync_data(&self, file: &Self::Handle) -> io::Result<()>;
}

/// Turns "no such file" into `None`.
pub(super) fn found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
