//! The values that describe a file, both in the metadata and at the library's front.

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
    #[doc(hidden)]
    pub const MOST_SERIAL: u64 = (1 << 40) - 1;
    #[doc(hidden)]
    pub const MOST_SNAPSHOT: u32 = (1 << 23) - 1;

    /// Whether it lies among the snapshots, and so cannot change.
    pub fn is_frozen(self) -> bool {
        self.snapshot().is_some()
    }

    /// Whether it is the root of a snapshot, or the directory that holds those.
    pub fn is_snapshot_root(self) -> bool {
        self.is_frozen() && self.plain() == Self::ROOT
    }

    #[doc(hidden)]
    pub const fn in_snapshot(self, number: u32) -> Self {
        Self(1 << 63 | (number as u64) << 40 | self.0)
    }

    #[doc(hidden)]
    pub fn snapshot(self) -> Option<u32> {
        (self.0 >> 63 == 1).then_some((self.0 >> 40) as u32 & Self::MOST_SNAPSHOT)
    }

    /// The file that it is a state of.
    #[doc(hidden)]
    pub fn plain(self) -> Self {
        if self.is_frozen() { Self(self.0 & Self::MOST_SERIAL) } else { self }
    }

    /// This file, in the same state of the tree as `other`.
    #[doc(hidden)]
    pub fn beside(self, other: Self) -> Self {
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
    #[doc(hidden)]
    pub fn seconds(self) -> u64 {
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

/// What `df` shows, in bytes of user data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    /// Data and preallocated space, without holes or redundancy.
    pub bytes: Option<u64>,
    /// Files of every kind, each counted once however many names it has.
    pub files: Option<u64>,
}

impl Usage {
    #[doc(hidden)]
    pub fn new(used_bytes: u64, free_bytes: u64, files: u64) -> Self {
        Self { total_bytes: used_bytes + free_bytes, free_bytes, files, free_files: None }
    }
}
