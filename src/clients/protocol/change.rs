//! The changes that a client asks for.

use bytes::Bytes;
use mendfs_base::file::{FileFlags, FileKind, Inode, Timestamp};
use mendfs_fs::{AttrChange, RenameMode, XattrMode};
use mendfs_stripe::{StripeId, StripeRecord};
use serde::{Deserialize, Serialize};

use super::{MOST_ITEMS, Piece};

/// As a time to set, this stands for the present by the owner's clock.
pub const NOW: Timestamp = Timestamp(i128::MAX);

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    pub dir: Inode,
    pub name: Bytes,
}

impl Name {
    pub fn new(dir: Inode, name: &[u8]) -> Self {
        Self { dir, name: Bytes::copy_from_slice(name) }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Fallocate {
    Allocate { keeps_size: bool },
    Zero { keeps_size: bool },
    Punch,
}

/// What is written is the request's body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    /// An empty name makes a regular file that has none.
    Create {
        at: Name,
        kind: FileKind,
        mode: u16,
        umask: u16,
        owner: (u32, u32),
        device: u32,
        target: Bytes,
    },
    Link(Inode, Name),
    Unlink(Name),
    RemoveDir(Name),
    /// A whiteout is given by its user and group.
    Rename {
        from: Name,
        to: Name,
        mode: RenameMode,
        whiteout: Option<(u32, u32)>,
    },
    SetAttributes(Inode, AttrChange),
    SetFlags(Inode, FileFlags),
    SetXattr(Inode, Bytes, Bytes, XattrMode),
    RemoveXattr(Inode, Bytes),
    Fallocate(Inode, u64, u64, Fallocate),
    /// Each end is a file and an offset.
    Copy {
        from: (Inode, u64),
        to: (Inode, u64),
        len: u64,
    },
    Write(Inode, u64),
    Append(Inode),
    /// Of data that was accepted under a lease, and is not stored in that stripe after all.
    WriteAccepted(Inode, u64),
    /// The chunks of a leased stripe have been written. Its pieces are laid over the file in their order.
    Record(Inode, StripeId, StripeRecord, Vec<Piece>),
}

impl Change {
    /// The files and directories that it names.
    pub fn subjects(&self) -> Vec<Inode> {
        match self {
            Self::Create { at, .. } | Self::Unlink(at) | Self::RemoveDir(at) => vec![at.dir],
            Self::Link(inode, at) => vec![*inode, at.dir],
            Self::Rename { from, to, .. } => vec![from.dir, to.dir],
            Self::Copy { from, to, .. } => vec![from.0, to.0],
            Self::SetAttributes(inode, _)
            | Self::SetFlags(inode, _)
            | Self::SetXattr(inode, ..)
            | Self::RemoveXattr(inode, _)
            | Self::Fallocate(inode, ..)
            | Self::Write(inode, _)
            | Self::Append(inode)
            | Self::WriteAccepted(inode, _)
            | Self::Record(inode, ..) => vec![*inode],
        }
    }

    /// Whether it stores what a lease has buffered. Other changes may wait for such a one, so it waits for none.
    pub fn is_flush(&self) -> bool {
        matches!(self, Self::WriteAccepted(..) | Self::Record(..))
    }

    /// Whether it takes any number of transactions. Making it twice is the same as once.
    pub fn has_steps(&self) -> bool {
        matches!(self, Self::Fallocate(..) | Self::Copy { .. })
    }

    pub(super) fn is_within_limits(&self) -> bool {
        let Self::Record(_, _, record, pieces) = self else { return true };
        // The bytes of a stripe that are live are counted once, so no two pieces may share any.
        let mut next = 0;
        let follows = |piece: &Piece| {
            let end = u64::from(piece.offset) + u64::from(piece.len);
            let fits = piece.len > 0 && piece.start <= i64::MAX as u64 - u64::from(piece.len);
            fits && std::mem::replace(&mut next, end) <= piece.offset.into() && end <= record.data_bytes.into()
        };
        (1..=MOST_ITEMS).contains(&pieces.len()) && pieces.iter().all(follows)
    }
}
