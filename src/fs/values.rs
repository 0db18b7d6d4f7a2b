//! The values that go in and out of a [`Filesystem`](crate::Filesystem), and are not stored.

use mendfs_base::file::{FileFlags, FileKind, Inode, Limits, Timestamp};
use serde::{Deserialize, Serialize};

/// What `stat` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Attributes {
    pub inode: Inode,
    pub kind: FileKind,
    /// Permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    /// The size less the holes.
    pub data_bytes: u64,
    /// The preallocated holes, which may lie past the end.
    pub kept_bytes: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    /// Unknown for a file that was made in format 1.
    pub born: Option<Timestamp>,
    pub flags: FileFlags,
    /// Changes when restoring a snapshot replaces the file under its old number.
    pub revision: u32,
}

/// Attributes to set; `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct AttrChange {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    /// The present moment when `None`.
    pub changed: Option<Timestamp>,
    /// Clears set-user-id, and set-group-id if the group may execute.
    pub drop_privileges: bool,
    /// The times only record a write or a plain `touch`, so that the file's flags do not forbid them.
    pub times_are_automatic: bool,
}

/// One name in a directory.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct DirEntry {
    /// Listing on from this cookie gives the entries after this one, however the directory changes.
    pub cookie: u64,
    pub name: Vec<u8>,
    pub attributes: Attributes,
}

/// What a rename does about an existing target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// What setting an extended attribute expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum XattrMode {
    Either,
    Create,
    Replace,
}

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Seek {
    Data,
    Hole,
}

/// A limit on all that lies under a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Quota {
    pub dir: Inode,
    /// The directory's path from the pool's root.
    pub path: Vec<u8>,
    pub limits: Limits,
    pub used_bytes: u64,
    pub used_files: u64,
    /// Whether the figures cover the whole tree. They do unless the pool turned read-only while it was being counted.
    pub is_counted: bool,
}
