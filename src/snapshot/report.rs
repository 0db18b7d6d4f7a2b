//! What the list of snapshots says. Field names are the JSON that commands print.

use serde::{Deserialize, Serialize};

/// A state of the whole tree that is kept.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name under `/.snapshots`.
    pub name: String,
    /// When it was taken, in the form of RFC 3339.
    pub created: String,
    /// User data that nothing else has, and that deleting it would free.
    pub own_bytes: u64,
    /// Whether the schedule took it, and will delete it.
    pub is_scheduled: bool,
}

/// One difference between two states of the tree.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Change {
    /// From the pool's root: in the old state if the name was removed, and otherwise in the new.
    pub path: Vec<u8>,
    /// What happened to it.
    pub change: ChangeKind,
    /// Its path in the old state, if it was renamed.
    pub from: Option<Vec<u8>>,
}

/// What happened to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum ChangeKind {
    Removed,
    Added,
    Renamed,
    Modified,
}
