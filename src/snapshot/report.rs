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
