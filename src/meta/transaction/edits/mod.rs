//! The edits by which a rewrite turns the tree into another.
//!
//! They may come from outside, so each is checked against the tree before it is made. None states a total: link counts,
//! parents and the sums of quotas follow from the edits themselves. What no single edit can show, such as a loop of
//! directories, is checked at the end by [`Audit`].

mod audit;
mod files;
mod quotas;

use bytes::Bytes;
use mendfs_base::file::{FileFlags, FileKind, Inode, Limits, Timestamp};
use mendfs_stripe::StripeId;
use serde::{Deserialize, Serialize};

pub use self::audit::Audit;
use super::Transaction;
use super::subjects::{Edits, EditsMut};
use crate::error::IndexError;
use crate::records::{Counter, Entry, InodeRecord, PolicyChoice, QuotaId, RecodeKey};

/// All that a file's record says, but for what follows from its names and its content. It is stored, and sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileState {
    pub kind: FileKind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Option<Timestamp>,
    pub flags: FileFlags,
    pub policy: Option<PolicyChoice>,
    pub quota: Option<QuotaId>,
    pub own_quota: Option<QuotaId>,
}

impl FileState {
    pub fn of(record: &InodeRecord) -> Self {
        let &InodeRecord { kind, mode, uid, gid, device, size, accessed, modified, changed, born, flags, .. } = record;
        let (policy, quota, own_quota) = (record.policy.clone(), record.quota, record.own_quota);
        Self { kind, mode, uid, gid, device, size, accessed, modified, changed, born, flags, policy, quota, own_quota }
    }
}

/// It is stored: append variants, and never reorder them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edit {
    /// Takes a quota out of those around it, and makes it if it is new.
    DetachQuota {
        quota: QuotaId,
    },
    Unlink {
        dir: Inode,
        name: Bytes,
    },
    /// Makes a file with no name yet, in place of any nameless one that has its number.
    Create {
        inode: Inode,
        state: FileState,
        target: Bytes,
    },
    /// Also cuts the file to its size, and gives up its preallocated space.
    Update {
        inode: Inode,
        state: FileState,
    },
    Xattr {
        inode: Inode,
        name: Bytes,
        value: Option<Bytes>,
    },
    Hole {
        inode: Inode,
        start: u64,
        end: u64,
    },
    /// Shares the data of another file, which may be the staging file or lie in a snapshot.
    Share {
        inode: Inode,
        start: u64,
        end: u64,
        from: Inode,
        from_start: u64,
    },
    Preallocate {
        inode: Inode,
        start: u64,
        end: u64,
    },
    Link {
        dir: Inode,
        name: Bytes,
        entry: Entry,
    },
    AttachQuota {
        quota: QuotaId,
        outer: Option<QuotaId>,
    },
    /// With no directory, the quota is removed.
    SettleQuota {
        quota: QuotaId,
        dir: Option<Inode>,
        limits: Limits,
    },
    /// The children of `dir`, from `cookie` on, have yet to join `quota`.
    Joining {
        quota: QuotaId,
        dir: Inode,
        cookie: u64,
    },
    /// The children of `dir` have yet to follow its policy.
    Spreading {
        dir: Inode,
        owner: Option<u32>,
    },
}

impl Edit {
    pub(super) const PASSES: u8 = 5;

    /// Every name that goes is gone before a file is made, and every file is there before it gets a name. So no order
    /// of renames needs a temporary one.
    pub(super) fn pass(&self) -> u8 {
        match self {
            Self::DetachQuota { .. } | Self::Unlink { .. } => 0,
            Self::Create { .. } | Self::Update { .. } | Self::Xattr { .. } => 1,
            Self::Hole { .. } | Self::Share { .. } | Self::Preallocate { .. } => 1,
            Self::Link { .. } | Self::AttachQuota { .. } => 2,
            Self::SettleQuota { .. } => 3,
            Self::Joining { .. } | Self::Spreading { .. } => 4,
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum EditError {
    /// The edit does not fit the tree.
    #[error("{0}")]
    Unsound(&'static str),
    #[error(transparent)]
    Index(#[from] IndexError),
}

fn ensure(is_sound: bool, problem: &'static str) -> Result<(), EditError> {
    if is_sound { Ok(()) } else { Err(EditError::Unsound(problem)) }
}

/// What the pool file says about a file's data.
pub trait Placing {
    fn policy<'a>(&'a self, file: &'a InodeRecord) -> &'a str;
    /// Whether the file's data may stay in this stripe.
    fn suits(&self, seen: &Transaction, file: &InodeRecord, stripe: StripeId) -> Result<bool, IndexError>;
}

impl Edits<'_> {
    /// A file that is not waiting to be deleted. It may be between two names.
    fn file(self, inode: Inode) -> Result<InodeRecord, EditError> {
        let record = self.txn.files().get(inode)?.ok_or(EditError::Unsound("it changes a file that is not there"))?;
        ensure(record.links > 0 || !self.txn.orphans().contains(inode)?, "it changes a deleted file")?;
        Ok(record)
    }

    fn of_kind(self, kind: FileKind, inode: Inode) -> Result<InodeRecord, EditError> {
        let record = self.file(inode)?;
        ensure(record.kind == kind, "it takes a file for another kind")?;
        Ok(record)
    }

    fn has_entries(self, dir: Inode) -> Result<bool, IndexError> {
        Ok(self.txn.directories().listing(dir, 0).next().transpose()?.is_some())
    }
}

fn has_name(inode: Inode, record: &InodeRecord) -> bool {
    record.links > 0 && (record.kind != FileKind::Directory || record.parent.is_some() || inode == Inode::ROOT)
}

impl EditsMut<'_, '_> {
    /// Keeps the numbers up to `last` from being given to anything else.
    pub fn reserve_serials(&mut self, last: u64) -> Result<(), IndexError> {
        let last = last.max(self.txn.files().last_serial()?);
        self.txn.set_counter(Counter::LastSerial, last);
        Ok(())
    }

    /// Makes a bounded part of an edit, and leaves the rest in it. Returns whether that was all.
    pub fn make_some(&mut self, edit: &mut Edit, placing: &dyn Placing) -> Result<bool, EditError> {
        match edit {
            Edit::Create { inode, state, target } => return self.create(*inode, state, target),
            Edit::Update { inode, state } => return self.update(*inode, state, placing),
            Edit::Hole { inode, start, end } => return self.punch(*inode, start, *end),
            Edit::Share { inode, start, end, from, from_start } => {
                return self.share((*inode, start), *end, (*from, from_start), placing);
            }
            Edit::Preallocate { inode, start, end } => self.preallocate(*inode, *start..*end, placing)?,
            Edit::Xattr { inode, name, value } => self.set_xattr(*inode, name, value.as_deref())?,
            Edit::Unlink { dir, name } => self.unlink(*dir, name).map(drop)?,
            Edit::Link { dir, name, entry } => self.link(*dir, name, *entry)?,
            Edit::DetachQuota { quota } => self.detach_quota(*quota)?,
            Edit::AttachQuota { quota, outer } => self.attach_quota(*quota, *outer)?,
            Edit::SettleQuota { quota, dir, limits } => self.settle_quota(*quota, *dir, *limits)?,
            Edit::Joining { quota, dir, cookie } => self.note_joining(*quota, *dir, *cookie)?,
            Edit::Spreading { dir, owner } => {
                self.txn.edits().of_kind(FileKind::Directory, *dir)?;
                self.txn.put(&RecodeKey { inode: *dir }, owner);
            }
        }
        Ok(true)
    }

    /// Returns the file's record as it is then.
    pub fn unlink(&mut self, dir: Inode, name: &[u8]) -> Result<InodeRecord, EditError> {
        let entry = self.txn.directories().entry(dir, name)?;
        let entry = entry.ok_or(EditError::Unsound("it removes a name that is not there"))?;
        let mut record = self.txn.files().known(entry.inode)?;
        self.txn.directories_mut().remove(dir, name, entry);
        if record.kind == FileKind::Directory {
            record.parent = None;
            self.count_subdirectory(dir, -1)?;
        } else {
            record.links = record.links.saturating_sub(1);
        }
        self.txn.files_mut().put(entry.inode, &record);
        Ok(record)
    }

    fn link(&mut self, dir: Inode, name: &[u8], entry: Entry) -> Result<(), EditError> {
        self.txn.edits().of_kind(FileKind::Directory, dir)?;
        let (mut record, directories) = (self.txn.edits().file(entry.inode)?, self.txn.directories());
        let is_free = directories.entry(dir, name)?.is_none() && directories.listed(dir, entry.cookie)?.is_none();
        ensure(is_free, "it adds a name that is taken")?;
        if record.kind == FileKind::Directory {
            ensure(!has_name(entry.inode, &record) && entry.inode != dir, "it gives a directory a second name")?;
            record.parent = Some(dir);
            self.count_subdirectory(dir, 1)?;
        } else {
            record.links = record.links.checked_add(1).ok_or(EditError::Unsound("a file has too many names"))?;
        }
        self.txn.directories_mut().insert(dir, name, entry);
        self.txn.files_mut().put(entry.inode, &record);
        Ok(())
    }

    fn count_subdirectory(&mut self, dir: Inode, step: i32) -> Result<(), IndexError> {
        let record = self.txn.files().known(dir)?;
        self.txn.files_mut().put(dir, &InodeRecord { links: record.links.saturating_add_signed(step), ..record });
        Ok(())
    }
}
