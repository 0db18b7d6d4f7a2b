//! What a client and the owner say to each other. Each head is a [`Request`] or an [`Answer`], in postcard.
//!
//! Any change here needs a new [`VERSION`].

#![allow(missing_docs)]

mod change;
mod stripes;

use std::ops::Range;

use bytes::Bytes;
use mendfs_base::file::{Inode, Timestamp, Usage};
use mendfs_cipher::Lock;
use mendfs_codes::Positions;
use mendfs_fs::{Attributes, FsError, Seek};
use mendfs_node::{NodeId, PoolId};
use mendfs_stripe::{ChunkId, StripeId};
use serde::{Deserialize, Serialize};

pub use self::change::{Change, Fallocate, NOW, Name};
pub use self::stripes::{ExtentMap, NodeState, Piece, PlacedStripe};
use crate::locks::FileLock;

pub const VERSION: u32 = 1;

/// How many calls that change something a client has under way at most.
pub const SLOTS: u16 = 24;
/// What one call reads through the owner, and what one writes. Such a write is committed whole or not at all.
pub const MOST_READ_BYTES: usize = 8 << 20;
pub const MOST_WRITE_BYTES: usize = 1 << 20;
/// The entries in one page of a listing, the extents in one map or leased stripe, and the items of any other list.
pub const MOST_ITEMS: usize = 1024;
pub const MOST_CLIENTS: usize = 128;
/// On one file.
pub const MOST_LOCKS: usize = 16_384;
/// The stripes that one client has leased at a time.
pub const MOST_LEASES: usize = 256;
pub const MOST_TEXT_BYTES: usize = 4096;

/// Names one session. A client that has lost its lease draws another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClientId(pub u64);

/// The owner counts, for each client, its recalls and the answers that may be cached. That orders the two.
pub type Tick = u64;

/// The answer to anyone who has the secret. All else takes the pool's key too, if it has one.
#[derive(Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub magic: [u8; 8],
    pub version: u32,
    pub pool: PoolId,
    /// With whether it is from a view of format 2.
    pub lock: Option<(Lock, bool)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    pub client: ClientId,
    /// The random number of the owner that the client means.
    pub term: u64,
    /// The last recall that it has carried out.
    pub acknowledged: Tick,
    /// The files that it no longer holds, unless they have been shown to it since that tick.
    pub released: Vec<(Inode, Tick)>,
    pub call: Call,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    /// Begins a session, or with `resumes` goes on with one.
    Join {
        machine: String,
        resumes: bool,
    },
    /// To a new owner: files that are open, and locks that are held. Answered with the files whose locks are refused.
    Reclaim {
        files: Vec<Inode>,
        locks: Vec<(Inode, FileLock)>,
    },
    /// All has been reclaimed and replayed.
    Recovered,
    /// Renews the lease, and waits a while for recalls.
    Poll(Figures),
    Leave,
    Ask(Query),
    /// Takes effect once. The calls of one slot follow each other, and their numbers rise.
    Do {
        slot: u16,
        number: u64,
        action: Action,
    },
    /// For the program that runs the owner.
    Command(Bytes),
}

/// What a client has done by itself, counted at its links to the nodes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Figures {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// The nodes that it reaches only through the owner.
    pub relayed: Vec<NodeId>,
}

/// These may be repeated at will.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    /// Only carries what the request says beside its call.
    Nothing,
    File(Inode),
    Lookup(Name),
    /// The entries with cookies above `after`.
    List {
        dir: Inode,
        after: u64,
    },
    Target(Inode),
    XattrNames(Inode),
    Xattr(Inode, Bytes),
    Map {
        inode: Inode,
        offset: u64,
    },
    Read {
        inode: Inode,
        offset: u64,
        len: u32,
    },
    Seek(Inode, u64, Seek),
    Usage(Inode),
    TestLock(Inode, FileLock),
    /// Commits all changes so far.
    Sync,
    /// These chunks were missing, and those damaged.
    Faults {
        stripe: StripeId,
        generations: Vec<u64>,
        missing: Positions,
        damaged: Positions,
    },
    ReadChunk(NodeId, ChunkId, Vec<Range<u64>>),
    /// Of a leased stripe. The chunk is the body.
    PutChunk(ChunkId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    /// With its stamp, it is one that a former owner has answered.
    Change(Change, Option<Stamp>),
    /// Asks for a stripe for data of this file, which has or is about to have this many bytes.
    Lease(Inode, u64),
    /// With whether chunks may have been written.
    EndLease(StripeId, bool),
    /// A conflict has the owner say when the file's locks have changed.
    Lock(Inode, FileLock),
}

/// What it takes to make a change again with the same outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Its place among all changes of this term; 0 if a former owner has committed it.
    pub sequence: u64,
    /// The last serial number before it.
    pub serial: u64,
    pub time: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub reply: Result<Reply, Refusal>,
    /// All that have not been acknowledged, in order.
    pub recalls: Vec<(Tick, Recall)>,
    /// The facts were read after this, and any change to them brings a later recall.
    pub as_of: Tick,
    pub facts: Vec<Fact>,
    /// The changes up to this sequence number are durable.
    pub committed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Joined {
        term: u64,
        session: Session,
        is_read_only: bool,
        nodes: Vec<NodeState>,
    },
    Polled {
        is_renewed: bool,
        is_read_only: bool,
        nodes: Option<Vec<NodeState>>,
    },
    /// With the bytes that were copied, if any. There is no stamp if nothing is left to commit.
    Changed(Option<Stamp>, u64),
    Leased(Option<PlacedStripe>),
    /// The lock that is in the way, if any. One of another machine has no pid.
    Conflict(Option<FileLock>),
    Files(Vec<Inode>),
    Number(u64),
    Usage(Usage),
    /// The lengths of the body's pieces.
    Pieces(Vec<usize>),
    Bytes(Bytes),
}

/// What the owner knows of a client that joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Session {
    Active,
    /// It was a former owner's client, and is to reclaim and replay.
    Recovering,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    Errno(i32),
    /// The owner is another, or is closing. The client is to join anew, and to repeat the call.
    OtherTerm,
    /// The session has ended, with its locks and leases.
    Expired,
    /// The same by an operator's order, after which the client stays away.
    Evicted,
    /// A later call has been made in that slot.
    Superseded,
    /// The stripe is not, or no longer, one that may be recorded.
    NoLease,
    Crowded,
    Garbled,
}

impl<E: Into<FsError>> From<E> for Refusal {
    fn from(error: E) -> Self {
        let error: FsError = error.into();
        match error {
            FsError::Volume(mendfs_error::Error::Closed) => return Self::OtherTerm,
            _ if error.errno() == rustix::io::Errno::IO.raw_os_error() => {
                tracing::warn!("answering EIO: {}", mendfs_base::text::chain(&error));
            }
            _ => {}
        }
        Self::Errno(error.errno())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Recall {
    /// All that is cached of a file. No more is recalled until it is shown again.
    File(Inode),
    /// All but the names in it.
    Contents(Inode),
    Name(Name),
    Snapshots,
    Everything,
    /// Not a change: the locks of a file have.
    Unlocked(Inode),
    /// Not a change: the leased stripes of this file are wanted back, or else all, and all files that are not in use.
    Flush(Option<Inode>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fact {
    /// The client holds the file from now on, until it releases it.
    File(FileState),
    Name(Name, Option<Inode>),
    Page(Inode, Page),
    Target(Inode, Bytes),
    XattrNames(Inode, Vec<Bytes>),
    Xattr(Inode, Bytes, Option<Bytes>),
    Map(Inode, ExtentMap),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FileState {
    pub attributes: Attributes,
    /// A directory's.
    pub parent: Option<Inode>,
    pub has_xattrs: bool,
    /// Whether it is among the last files that have been appended to.
    pub is_appended: bool,
}

/// Some entries of a directory, in the order of their cookies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub after: u64,
    pub entries: Vec<(u64, Bytes, Inode)>,
    pub is_last: bool,
    /// A cookie that no entry so far is beyond.
    pub end: u64,
}

impl Request {
    /// `None` unless it is a request, and within the limits.
    pub fn decode(head: &[u8]) -> Option<Self> {
        postcard::from_bytes(head).ok().filter(Self::is_within_limits)
    }

    fn is_within_limits(&self) -> bool {
        let call_fits = match &self.call {
            Call::Join { machine, .. } => machine.len() <= MOST_TEXT_BYTES,
            Call::Reclaim { files, locks } => {
                files.len().max(locks.len()) <= MOST_ITEMS && locks.iter().all(|(_, lock)| lock.first <= lock.last)
            }
            Call::Poll(figures) => figures.relayed.len() <= MOST_ITEMS,
            Call::Ask(Query::Read { len, .. }) => *len as usize <= MOST_READ_BYTES,
            Call::Ask(Query::ReadChunk(.., ranges)) => ranges.len() <= MOST_ITEMS * MOST_ITEMS,
            Call::Do { slot, .. } if *slot >= SLOTS => false,
            Call::Do { action: Action::Lock(_, lock), .. } => lock.first <= lock.last,
            Call::Do { action: Action::Change(change, stamp), .. } => {
                change.is_within_limits() && stamp.is_none_or(|stamp| stamp.serial < Inode::MOST_SERIAL)
            }
            _ => true,
        };
        call_fits && self.released.len() <= MOST_ITEMS
    }
}
