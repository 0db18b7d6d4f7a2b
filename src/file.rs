//! The values that go in and out of a [`Filesystem`](crate::fs::Filesystem).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// A file's number. It survives remounts and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Inode(pub u64);

impl Inode {
    /// The root directory.
    pub const ROOT: Self = Self(1);
    /// The directory that holds the snapshots.
    pub const SNAPSHOTS: Self = Self::ROOT.in_snapshot(0);

    /// A file in a snapshot has its own number in these low bits, the snapshot's above them, and the top bit set.
    pub(crate) const MOST_SERIAL: u64 = (1 << 40) - 1;
    pub(crate) const MOST_SNAPSHOT: u32 = (1 << 23) - 1;

    /// Whether it lies among the snapshots, and so cannot change.
    pub fn is_frozen(self) -> bool {
        self.snapshot().is_some()
    }

    /// Whether it is the root of a snapshot, or the directory that holds those.
    pub fn is_snapshot_root(self) -> bool {
        self.is_frozen() && self.plain() == Self::ROOT
    }

    pub(crate) const fn in_snapshot(self, number: u32) -> Self {
        Self(1 << 63 | (number as u64) << 40 | self.0)
    }

    pub(crate) fn snapshot(self) -> Option<u32> {
        (self.0 >> 63 == 1).then_some((self.0 >> 40) as u32 & Self::MOST_SNAPSHOT)
    }

    /// The file that it is a state of.
    pub(crate) fn plain(self) -> Self {
        if self.is_frozen() { Self(self.0 & Self::MOST_SERIAL) } else { self }
    }

    /// This file, in the same state of the tree as `other`.
    pub(crate) fn beside(self, other: Self) -> Self {
        other.snapshot().map_or(self, |number| self.in_snapshot(number))
    }
}

/// What a file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum FileKind {
    Regular,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// A moment, in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub i128);

const NANOS_A_SECOND: u128 = 1_000_000_000;

impl Timestamp {
    /// Whole seconds since 1970; 0 for an earlier moment.
    pub(crate) fn seconds(self) -> u64 {
        (self.0 / NANOS_A_SECOND as i128).try_into().unwrap_or(0)
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let nanos = time.0.unsigned_abs();
        let span = Duration::new((nanos / NANOS_A_SECOND) as u64, (nanos % NANOS_A_SECOND) as u32);
        let moved = if time.0 < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) };
        moved.unwrap_or(UNIX_EPOCH)
    }
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// The holes that room is kept for, which may lie past the end.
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

/// What `chattr` sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "u8", into = "u8")]
#[non_exhaustive]
pub struct FileFlags {
    /// Nothing of the file may change but its flags.
    pub immutable: bool,
    /// A file may only grow, and a directory only gain names.
    pub append_only: bool,
    /// Asks backup programs to leave the file out.
    pub no_dump: bool,
}

impl From<u8> for FileFlags {
    fn from(bits: u8) -> Self {
        Self { immutable: bits & 1 != 0, append_only: bits & 2 != 0, no_dump: bits & 4 != 0 }
    }
}

impl From<FileFlags> for u8 {
    fn from(flags: FileFlags) -> Self {
        u8::from(flags.immutable) | u8::from(flags.append_only) << 1 | u8::from(flags.no_dump) << 2
    }
}

/// A file to create.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct NewFile<'a> {
    pub kind: FileKind,
    /// Permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    /// Ignored in a set-group-id directory.
    pub gid: u32,
    pub device: u32,
    /// A symlink's target; empty otherwise.
    pub target: &'a [u8],
}

/// Attributes to set; `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// What setting an extended attribute expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum XattrMode {
    Either,
    Create,
    Replace,
}

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Seek {
    Data,
    Hole,
}

/// What `df` shows, in bytes of user data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
#[non_exhaustive]
pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
    /// How many more files a quota allows.
    pub free_files: Option<u64>,
}

/// The most that a tree may hold; `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    /// Data and kept room, without holes or redundancy.
    pub bytes: Option<u64>,
    /// Files of every kind, each counted once however many names it has.
    pub files: Option<u64>,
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
