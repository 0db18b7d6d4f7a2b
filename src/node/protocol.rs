//! What a mount and a served node say to each other. Each head is one of these values, in postcard.
//!
//! Any change here needs a new version of the protocol.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use mendfs_base::format;
use mendfs_base::text::chain;
use mendfs_net::{Message, NetError, Wire};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::backend::{Folder, Identity, Medium, NodeError, ObjectName};
use super::relay::RelayCall;

/// The most that one call reads or appends.
pub const PIECE_BYTES: u64 = 8 << 20;

/// Names one process's use of one node.
pub type Token = u128;

/// Each is answered with a `Result` of what the back end's method of that name returns, unless it says otherwise.
#[derive(Debug, Serialize, Deserialize)]
pub enum Call {
    /// Answered with the survey, whether `token` holds the lock, and from version 3 on the server's report on itself.
    /// Earlier versions ignore what follows an answer.
    Survey {
        token: Token,
        reads_marker: bool,
    },
    Claim {
        token: Token,
        identity: Identity,
        medium: Medium,
    },
    Lock {
        token: Token,
        home: Identity,
    },
    Unlock {
        token: Token,
    },
    /// Answered with a new epoch.
    Own {
        token: Token,
        home: Identity,
    },
    /// Answered with the length of each piece of the body.
    Read {
        home: Identity,
        name: ObjectName,
        ranges: Vec<Range<u64>>,
    },
    List {
        home: Identity,
        folder: Folder,
    },
    ChunkFolders {
        home: Identity,
    },
    Change {
        epoch: u64,
        home: Identity,
        change: Change,
    },
    /// Answered with the report, as bytes.
    Work(Bytes),
    /// From version 2 on.
    LongestPause,
    /// From version 3 on.
    Relay(RelayCall),
}

/// What is written is the request's body.
#[derive(Debug, Serialize, Deserialize)]
pub enum Change {
    Put(ObjectName),
    Append(ObjectName, u64),
    Remove(Vec<ObjectName>),
    Disown,
}

/// A [`NodeError`] as it crosses the wire.
#[derive(Debug, Serialize, Deserialize)]
pub enum Refusal {
    NoSuchObject(String),
    Gone,
    Occupied,
    OtherMedium,
    LogLength { expected: u64, found: u64 },
    TooLarge(String),
    InUse,
    UnknownVersion(u32),
    Full,
    Fenced,
    Other(String),
}

impl From<NodeError> for Refusal {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::NoSuchObject(name) => Self::NoSuchObject(name),
            NodeError::Gone => Self::Gone,
            NodeError::Occupied => Self::Occupied,
            NodeError::OtherMedium => Self::OtherMedium,
            NodeError::LogLength { expected, found } => Self::LogLength { expected, found },
            NodeError::TooLarge(name) => Self::TooLarge(name),
            NodeError::InUse => Self::InUse,
            NodeError::UnknownVersion(version) => Self::UnknownVersion(version),
            NodeError::Full(_) => Self::Full,
            NodeError::Fenced => Self::Fenced,
            NodeError::Server(said) => Self::Other(said),
            error => Self::Other(chain(&error)),
        }
    }
}

impl From<Refusal> for NodeError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoSuchObject(name) => Self::NoSuchObject(name),
            Refusal::Gone => Self::Gone,
            Refusal::Occupied => Self::Occupied,
            Refusal::OtherMedium => Self::OtherMedium,
            Refusal::LogLength { expected, found } => Self::LogLength { expected, found },
            Refusal::TooLarge(name) => Self::TooLarge(name),
            Refusal::InUse => Self::InUse,
            Refusal::UnknownVersion(version) => Self::UnknownVersion(version),
            Refusal::Full => Self::Full(std::io::ErrorKind::StorageFull.into()),
            Refusal::Fenced => Self::Fenced,
            Refusal::Other(said) => Self::Server(said),
        }
    }
}

/// The last part of an answer, which an earlier version leaves out.
pub(super) struct Trailing<T>(pub Option<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Trailing<T> {
    fn deserialize<D: serde::Deserializer<'de>>(rest: D) -> Result<Self, D::Error> {
        Ok(Self(T::deserialize(rest).ok()))
    }
}

pub fn answer(outcome: Result<impl Serialize, NodeError>, body: Vec<Bytes>) -> Message {
    Message::new(format::encode(&outcome.map_err(Refusal::from)), body)
}

/// Makes a call, and returns its value and its body.
pub(super) async fn ask<T: DeserializeOwned>(
    wire: &dyn Wire,
    address: &str,
    call: &Call,
    body: Vec<Bytes>,
) -> Result<(T, Bytes), NodeError> {
    let (head, failed) =
        (Bytes::from(format::encode(call)), |source| NodeError::Network { address: address.into(), source });
    let answer = match (wire.call(Message::new(head.clone(), body)).await, call) {
        // A connection is found broken only by using it. These change nothing, so they can be made again.
        (Err(NetError::Broken(_)), Call::Survey { .. } | Call::Read { .. } | Call::List { .. }) => {
            wire.call(Message::new(head, Vec::new())).await
        }
        (answer, _) => answer,
    };
    let answer = answer.map_err(failed)?;
    let outcome: Result<T, Refusal> = postcard::from_bytes(&answer.head).map_err(|_| failed(NetError::Garbled))?;
    Ok((outcome?, answer.into_body()))
}

/// Tells this machine from others, until it is restarted.
pub fn this_machine() -> u64 {
    static MACHINE: LazyLock<u64> = LazyLock::new(|| {
        let boot = blake3::hash(&std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default());
        u64::from_le_bytes(std::array::from_fn(|at| boot.as_bytes()[at]))
    });
    *MACHINE
}
