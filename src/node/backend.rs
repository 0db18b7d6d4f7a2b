//! What mendfs needs of a place that stores bytes.
//!
//! A place holds a marker that names its occupant, and a home folder named after that identity.
//! Every object lives in the home folder, and only `claim` creates it. So whatever is swapped in
//! under a node's path, nothing is written there unless it is that node.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_net::{Message, NetError, SecretError};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::relay::Relay;
use super::server::ServerReport;

/// The random number that names a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PoolId(pub u128);

/// A member of a pool. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u32);

/// What a marker says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub pool: PoolId,
    pub node: NodeId,
}

/// Who is at a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Occupant {
    /// A marker and its home folder.
    Marked(Identity),
    /// Only part of a node: a home folder with no sound marker, or a marker with no home folder.
    Remains(Identity),
    /// Nothing: the directory is missing or empty, `lost+found` aside.
    Vacant,
    /// Files that are not mendfs's.
    Foreign,
}

impl Occupant {
    pub(super) fn as_if_marked(self) -> Self {
        if let Self::Remains(identity) = self { Self::Marked(identity) } else { self }
    }
}

/// The filesystem or store under a place, or under its nearest ancestor when it is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Medium {
    /// Equal for places that share a disk, and stable over reboots where the system allows.
    pub id: u64,
    /// Whether the place is itself a mount point.
    pub is_mount_point: bool,
    /// How many folders lie above the filesystem's mount point. Some filesystems take their id from the device number,
    /// which a dead disk hands on, and then only this tells a bare mount point. Format 1 did not record it.
    pub mount_depth: Option<u16>,
}

impl Medium {
    /// Whether this is the medium that was `recorded`.
    pub fn is(self, recorded: Self) -> bool {
        self == Self { mount_depth: recorded.mount_depth.or(self.mount_depth), ..recorded }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// `None` where there is no fixed number of them.
    pub free_inodes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Survey {
    pub occupant: Occupant,
    pub medium: Medium,
    /// `None` where the store does not say.
    pub space: Option<Space>,
    /// Whether a copy has been put in the place of the node that was owned, or another process has taken it.
    pub has_changed_hands: bool,
    /// 0 for this machine. Machines that were made from one image give their disks the same ids.
    pub machine: u64,
}

impl Survey {
    /// Equal for places that share a disk.
    pub fn disk(&self) -> (u64, u64) {
        (self.machine, self.medium.id)
    }

    /// Whether `identity` may be marked here by someone who expects `medium`.
    pub(super) fn check_claim(&self, identity: Identity, medium: Medium) -> Result<(), NodeError> {
        match self.occupant {
            Occupant::Foreign => Err(NodeError::Occupied),
            Occupant::Marked(found) | Occupant::Remains(found) if found != identity => Err(NodeError::Occupied),
            _ if !self.medium.is(medium) => Err(NodeError::OtherMedium),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Folder {
    /// Views, journals and shards of the checkpoint.
    Meta,
    /// One of [`CHUNK_FOLDERS`] folders of chunks.
    Chunks(u8),
}

pub const CHUNK_FOLDERS: u8 = 64;

/// An object in a node's home folder. `file` holds only lower-case letters, digits and dashes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectName {
    pub folder: Folder,
    pub file: String,
}

impl ObjectName {
    /// What the name of every log starts with.
    pub const LOG_PREFIX: &str = "journal-";

    pub(super) fn is_log(&self) -> bool {
        self.folder == Folder::Meta && self.file.starts_with(Self::LOG_PREFIX)
    }

    pub(super) fn missing(&self) -> NodeError {
        NodeError::NoSuchObject(self.file.clone())
    }
}

/// The most that one read returns, so that the length of a damaged file cannot exhaust memory.
pub(super) const MOST_READ_BYTES: u64 = 256 << 20;

/// Cuts `ranges` to an object of `len` bytes.
pub(super) fn clamp_ranges(name: &ObjectName, ranges: &[Range<u64>], len: u64) -> Result<Vec<Range<u64>>, NodeError> {
    let clamp = |range: &Range<u64>| range.start.min(len)..range.end.max(range.start).min(len);
    let ranges: Vec<_> = ranges.iter().map(clamp).collect();
    let total_bytes = ranges.iter().map(|range| range.end - range.start).fold(0, u64::saturating_add);
    if total_bytes > MOST_READ_BYTES { Err(NodeError::TooLarge(name.file.clone())) } else { Ok(ranges) }
}

/// Why a node could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The node is there, and the object is not.
    #[error("{0} is missing")]
    NoSuchObject(String),
    /// The node's home folder or marker is no longer at its place.
    #[error("the node is no longer at its place")]
    Gone,
    /// The place holds something else, so it was left alone.
    #[error("it holds other files")]
    Occupied,
    /// The place is not on the filesystem that was expected, so it was left alone.
    #[error("it is on another filesystem than before; is its disk mounted?")]
    OtherMedium,
    /// A log is not as its writer left it, so nothing was added.
    #[error("a log is {found} bytes long instead of {expected}")]
    LogLength {
        /// What had been written.
        expected: u64,
        /// What is there.
        found: u64,
    },
    /// An object is far longer than any that mendfs writes.
    #[error("{0} is too large to read")]
    TooLarge(String),
    /// Another process has the node open.
    #[error("another mendfs process is using it")]
    InUse,
    /// The node was opened to be read, and for nothing else.
    #[error("it is only being read")]
    ReadOnlyBackend,
    /// The marker was written by a later mendfs.
    #[error("its marker has format version {0}, which this mendfs does not know")]
    UnknownVersion(u32),
    /// The disk or the quota is full.
    #[error("no space is left")]
    Full(#[source] std::io::Error),
    /// The node did not answer.
    #[error("no answer in {}", humantime::format_duration(*.0))]
    TimedOut(Duration),
    /// An object store is to be used, and the environment has no keys for it.
    #[error("{0} is not set; a node in a bucket takes its keys from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")]
    NoCredentials(&'static str),
    /// An object store refused the keys.
    #[error("the keys have no permission to {action} {url:?}")]
    Denied {
        /// What was tried.
        action: &'static str,
        /// On what.
        url: String,
        /// What the store said.
        source: Box<dyn std::error::Error + Send + Sync>,
    },
    /// A request to an object store failed.
    #[error("cannot {action} {url:?}")]
    Store {
        /// What was tried.
        action: &'static str,
        /// On what.
        url: String,
        /// What the store or the network said.
        source: Box<dyn std::error::Error + Send + Sync>,
    },
    /// An AWS profile does not give the keys of a bucket.
    #[error("cannot take keys from the AWS profile {profile:?}")]
    Profile {
        /// Its name.
        profile: String,
        /// What is wrong with it.
        source: Box<dyn std::error::Error + Send + Sync>,
    },
    /// The secret for a served node cannot be used.
    #[error(transparent)]
    Secret(#[from] SecretError),
    /// A call to a served node got no answer.
    #[error("cannot reach mendfs://{address}")]
    Network {
        /// Its host and port.
        address: String,
        /// What became of the call.
        source: NetError,
    },
    /// A served node refuses this mount's changes: the connection broke, the server restarted, or another mount took
    /// it.
    #[error("this mount has lost its hold on it, as after a broken connection or a restart of its server")]
    Fenced,
    /// A served node failed, and said this.
    #[error("its server says: {0}")]
    Server(String),
    /// A system call failed.
    #[error("cannot {action} {path:?}")]
    Io {
        /// What was tried.
        action: &'static str,
        /// On what.
        path: PathBuf,
        /// What the system said.
        source: std::io::Error,
    },
}

impl NodeError {
    pub fn is_silence(&self) -> bool {
        matches!(self, Self::TimedOut(_) | Self::Network { source: NetError::Silent(_), .. })
    }

    /// Whether the fault lies on the way to the node, and so says nothing about what the node holds.
    pub fn is_on_the_way(&self) -> bool {
        matches!(self, Self::Network { .. } | Self::Store { .. } | Self::Denied { .. } | Self::TimedOut(_))
    }
}

/// A node that can compute, and can talk to others of its kind.
#[async_trait]
pub trait Worker: Send + Sync {
    fn address(&self) -> &str;

    /// The version of the protocol that is spoken with it.
    fn version(&self) -> u32;

    /// What a change to the node must carry, once it has been taken for writing.
    fn epoch(&self) -> Option<u64>;

    /// Passes on an order whose meaning is for a higher layer, and returns the report.
    async fn work(&self, order: Bytes) -> Result<Message, NodeError>;
}

/// A place that stores objects. When a change returns `Ok`, it survives a power cut and was
/// still inside the node's home folder after it became durable.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Returns once the name of the node's host has been looked up, which may take longer than a survey may.
    async fn prepare(&self) {}

    /// Looks at the place, and changes nothing. A place that cannot be seen is an error, never vacant.
    async fn survey(&self) -> Result<Survey, NodeError>;

    /// Makes the next call read the marker and the owner again. Rot changes nothing else that a back end could notice.
    fn forget_marker(&self);

    /// Marks a place that is vacant, or holds only this identity or its remains, and that is on `medium`.
    async fn claim(&self, identity: Identity, medium: Medium) -> Result<(), NodeError>;

    /// Keeps other processes from locking the node now at this place, until this back end is dropped
    /// or is asked to lock another.
    async fn lock(&self, home: Identity) -> Result<(), NodeError>;

    /// Takes a locked node for writing, against processes on other machines too. From then on, a change to its
    /// metadata succeeds only if nobody has taken it since. A back end whose lock already does that needs no more.
    async fn own(&self, _home: Identity) -> Result<(), NodeError> {
        Ok(())
    }

    /// Lets the next process take the node at once.
    async fn disown(&self, _home: Identity) -> Result<(), NodeError> {
        Ok(())
    }

    /// Gives up a lock that would outlast this back end.
    async fn unlock(&self) {}

    /// When bulk bytes last moved, where that can be seen. A slow node is not a silent one.
    fn progress(&self) -> Option<Instant> {
        None
    }

    /// The longest that a listing or a deletion under way has gone without getting to another object.
    async fn longest_pause(&self) -> Option<Duration> {
        None
    }

    /// Whether the node stays this process's while no survey is made.
    fn may_go_unwatched(&self) -> bool {
        false
    }

    /// `None` unless the node is served, and has answered a survey.
    fn server(&self) -> Option<ServerReport> {
        None
    }

    /// `None` unless the node is served. Touches nothing.
    fn relay(&self) -> Option<Relay> {
        None
    }

    fn worker(&self) -> Option<&dyn Worker> {
        None
    }

    /// Reads the ranges and nothing between them. A range past the object's end comes back short.
    async fn read(&self, home: Identity, name: &ObjectName, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, NodeError>;

    /// The same for one range, on the calling thread. `None` unless the object is open already and can be read.
    fn read_if_open(&self, _home: Identity, _name: &ObjectName, _range: &Range<u64>) -> Option<Bytes> {
        None
    }

    /// Stores `parts`, joined, as one object. A crash leaves the old object or the new one.
    async fn put(&self, home: Identity, name: &ObjectName, parts: Vec<Bytes>) -> Result<(), NodeError>;

    /// Adds to a log that is `offset` bytes long; 0 creates it. A log of any other length is left as it is.
    ///
    /// A crash may leave any part of `bytes`, and more zeros. A read past the end of a log may give such bytes too.
    async fn append(&self, home: Identity, name: &ObjectName, offset: u64, bytes: Bytes) -> Result<(), NodeError>;

    /// The objects of a folder with their lengths, in any order.
    async fn list(&self, home: Identity, folder: Folder) -> Result<Vec<(String, u64)>, NodeError>;

    /// The folders of chunks that may hold some. It spares a small pool most of its listings.
    async fn chunk_folders(&self, home: Identity) -> Result<Vec<u8>, NodeError>;

    /// Deletes objects; missing ones are no error.
    async fn remove(&self, home: Identity, names: &[ObjectName]) -> Result<(), NodeError>;
}
