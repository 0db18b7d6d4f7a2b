//! What a stream says. This is a released format: append variants, and change none.
//!
//! After the header come the quotas, and then the files by number. Within a file the records are in the order of the
//! variants. So every record has a [`Place`], and a broken stream resumes from one.

use bytes::Bytes;
use mendfs_base::file::{FileKind, Inode, Limits, Timestamp};
use mendfs_base::format;
use mendfs_error::StreamError;
use mendfs_meta::edits::FileState;
use mendfs_meta::{Entry, QuotaId, SnapshotId};
use serde::{Deserialize, Serialize};

const MOST_NAME_BYTES: usize = 255;
const MOST_TARGET_BYTES: usize = 4095;
const MOST_XATTR_BYTES: usize = 64 << 10;
const MOST_FILE_BYTES: u64 = i64::MAX as u64;
/// What a `timespec` holds.
const MOST_NANOSECONDS: u128 = (i64::MAX as u128 + 1) * 1_000_000_000;
/// A stream may use up half of the numbers, so the pool can always go on.
const MOST_SERIAL: u64 = Inode::MOST_SERIAL / 2;
/// A listing's first two cookies are those of `.` and `..`.
const FIRST_COOKIE: u64 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub id: SnapshotId,
    pub name: String,
    pub created: Timestamp,
    pub is_scheduled: bool,
    pub is_for_replication: bool,
    /// No number of a file, a cookie, a quota or a choice of policy is higher.
    pub last_serial: u64,
    /// The id and the name of the snapshot since which it holds the changes.
    pub base: Option<(SnapshotId, String)>,
}

/// Where a resumed stream begins: with this file, but without its content before the offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Start {
    pub inode: u64,
    pub offset: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Begin(Header, Start),
    /// With no directory, it has been removed.
    Quota {
        quota: QuotaId,
        dir: Option<Inode>,
        outer: Option<QuotaId>,
        limits: Limits,
    },
    /// The children of `dir`, from `cookie` on, have yet to join `quota`.
    Joining {
        quota: QuotaId,
        dir: Inode,
        cookie: u64,
    },
    /// The children of `dir` have yet to follow its policy. With an owner, only that user's do.
    Spreading {
        dir: Inode,
        owner: Option<u32>,
    },
    /// The records that name no file are about this one. A file is deleted by taking its last name.
    File {
        inode: Inode,
        is_new: bool,
        state: FileState,
        target: Bytes,
    },
    Xattr {
        name: Bytes,
        value: Option<Bytes>,
    },
    /// What a name means now, and whether it meant something before.
    Entry {
        dir: Inode,
        name: Bytes,
        replaces: bool,
        entry: Option<Entry>,
    },
    Content {
        start: u64,
        end: u64,
        source: Source,
    },
    /// A file has only the preallocated ranges that follow its record.
    Preallocated {
        start: u64,
        end: u64,
    },
    End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    Hole,
    /// The next bytes of the piece's data.
    Data,
    /// Data that is shared with a file of the base.
    Base {
        inode: Inode,
        start: u64,
    },
    /// Data that is shared with an earlier file, or an earlier part of this one.
    Earlier {
        inode: Inode,
        start: u64,
    },
}

/// Orders the records of a stream. It is stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    inode: u64,
    section: u8,
    /// A number, the length of a name, or where a range ends.
    number: u64,
    name: Bytes,
}

const CONTENT_SECTION: u8 = 7;

impl Place {
    pub fn is_end(&self) -> bool {
        self.inode == Inode::MOST_SERIAL
    }

    /// Where the content up to here ends, if this lies in the content of `file`.
    pub fn content_end(&self, file: Inode) -> Option<u64> {
        ((self.inode, self.section) == (file.0, CONTENT_SECTION)).then_some(self.number)
    }

    /// Where a stream must begin so as to have all that follows.
    pub fn start(&self) -> Start {
        let offset = self.content_end(Inode(self.inode));
        Start { inode: self.inode, offset: offset.unwrap_or(if self.section > CONTENT_SECTION { u64::MAX } else { 0 }) }
    }
}

impl Header {
    fn fingerprint(&self) -> String {
        blake3::hash(&format::encode(&(self.id, self.base.as_ref().map(|(id, _)| id)))).to_hex()[..8].into()
    }

    /// What a person carries from `receive` to `send`.
    pub fn token(&self, start: Start) -> String {
        format!("{}-{:x}-{:x}", self.fingerprint(), start.inode, start.offset)
    }

    pub fn start_of(&self, token: &str) -> Option<Start> {
        let (inode, offset) = token.strip_prefix(&self.fingerprint())?.strip_prefix('-')?.split_once('-')?;
        let inode = u64::from_str_radix(inode, 16).ok().filter(|&inode| inode <= Inode::MOST_SERIAL)?;
        Some(Start { inode, offset: u64::from_str_radix(offset, 16).ok()? })
    }

    pub fn check(&self) -> Result<(), StreamError> {
        let mut names = self.base.iter().map(|(_, name)| name).chain([&self.name]);
        ensure(names.all(|name| mendfs_snapshot::check_name(name).is_ok()), "it has a name that no snapshot can have")?;
        ensure(self.last_serial <= MOST_SERIAL && is_time(self.created), "its header is out of range")
    }
}

pub fn ensure(is_sound: bool, problem: &'static str) -> Result<(), StreamError> {
    if is_sound { Ok(()) } else { Err(StreamError::Unsound(problem)) }
}

fn is_time(time: Timestamp) -> bool {
    time.0.unsigned_abs() <= MOST_NANOSECONDS
}

fn is_name(name: &[u8]) -> bool {
    (1..=MOST_NAME_BYTES).contains(&name.len()) && !name.contains(&0)
}

impl Record {
    /// `file` is that of the last file record.
    pub fn place(&self, file: Inode) -> Place {
        let (inode, section, number, name) = match self {
            Self::Begin(..) => (0, 0, 0, None),
            Self::Quota { quota, .. } => (0, 1, *quota, None),
            Self::Joining { dir, .. } => (0, 2, dir.0, None),
            Self::Spreading { dir, .. } => (0, 3, dir.0, None),
            Self::File { inode, .. } => (inode.0, 4, 0, None),
            Self::Xattr { name, .. } => (file.0, 5, name.len() as u64, Some(name)),
            Self::Entry { dir, name, .. } => (dir.0, 6, name.len() as u64, Some(name)),
            Self::Content { end, .. } => (file.0, CONTENT_SECTION, *end, None),
            Self::Preallocated { end, .. } => (file.0, 8, *end, None),
            Self::End => (Inode::MOST_SERIAL, 0, 0, None),
        };
        Place { inode, section, number, name: name.cloned().unwrap_or_default() }
    }

    /// Refuses what no pool could have sent, as far as one record shows it.
    pub fn check(&self, header: &Header) -> Result<(), StreamError> {
        let are_serials = |numbers: &[Option<u64>]| {
            let is_serial = |number: &u64| (Inode::ROOT.0..=header.last_serial).contains(number);
            ensure(numbers.iter().flatten().all(is_serial), "it has a number that is out of range")
        };
        let is_range =
            |start: u64, end: u64| ensure(start < end && end <= MOST_FILE_BYTES, "it has a range that is none");
        match self {
            Self::Begin(..) => ensure(false, "it has a second header"),
            Self::Quota { quota, dir, outer, .. } => are_serials(&[Some(*quota), dir.map(|dir| dir.0), *outer]),
            Self::Joining { quota, dir, .. } => are_serials(&[Some(*quota), Some(dir.0)]),
            Self::Spreading { dir, .. } => are_serials(&[Some(dir.0)]),
            Self::File { inode, is_new, state, target } => {
                are_serials(&[
                    Some(inode.0),
                    state.quota,
                    state.own_quota,
                    state.policy.as_ref().map(|own| own.serial),
                ])?;
                ensure(!(*is_new && *inode == Inode::ROOT), "it replaces the root")?;
                check_file(state, is_new.then_some(target))
            }
            Self::Xattr { name, value } => {
                let fits = value.as_ref().is_none_or(|value| value.len() <= MOST_XATTR_BYTES);
                ensure(is_name(name) && fits, "it has an attribute that no file can have")
            }
            Self::Entry { dir, name, entry, .. } => {
                are_serials(&[Some(dir.0), entry.map(|entry| entry.inode.0), entry.map(|entry| entry.cookie)])?;
                ensure(entry.is_none_or(|entry| entry.cookie >= FIRST_COOKIE), "it has a number that is out of range")?;
                let leads_out = name.contains(&b'/') || matches!(&name[..], b"." | b"..");
                ensure(is_name(name) && !leads_out, "it has a name that no file can have")
            }
            Self::Content { start, end, source } => {
                if let Source::Base { inode, start: from } | Source::Earlier { inode, start: from } = source {
                    are_serials(&[Some(inode.0)])?;
                    is_range(*from, MOST_FILE_BYTES)?;
                }
                is_range(*start, *end)
            }
            // Preallocation takes in whole pages, but never beyond the range that was asked for or the file's end.
            Self::Preallocated { start, end } => is_range(*start, *end),
            Self::End => Ok(()),
        }
    }
}

/// `target` is given for a new file.
fn check_file(state: &FileState, target: Option<&Bytes>) -> Result<(), StreamError> {
    let has_its_size = match state.kind {
        FileKind::Regular => state.size <= MOST_FILE_BYTES,
        FileKind::Symlink => {
            target.is_none_or(|target| target.len() as u64 == state.size && target.len() <= MOST_TARGET_BYTES)
        }
        _ => state.size == 0,
    };
    let is_sound = has_its_size
        && state.mode <= 0o7777
        && [state.accessed, state.modified, state.changed].into_iter().chain(state.born).all(is_time)
        && state.policy.as_ref().is_none_or(|policy| is_name(policy.name.as_bytes()))
        && (state.own_quota.is_none() || state.kind == FileKind::Directory);
    ensure(is_sound, "it has attributes that no file can have")
}
