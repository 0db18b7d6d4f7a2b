//! What `apply` says. Field names are the JSON that commands print.

use serde::{Deserialize, Serialize};

/// What taking up a pool file moves, or draining a node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rebalance {
    /// Nodes that join.
    pub added: Vec<String>,
    /// Nodes that leave.
    pub removed: Vec<String>,
    /// The sum of the next two.
    pub move_bytes: u64,
    /// Chunk bytes to copy from one node to another.
    #[serde(default)]
    pub copy_bytes: u64,
    /// User data to re-encode.
    #[serde(default)]
    pub reencode_bytes: u64,
    /// The part of that which functional repairs have mixed, and which becomes plain again.
    #[serde(default)]
    pub mixed_bytes: u64,
    /// The policies that survive fewer losses than their stored data did, while there are snapshots. Those follow.
    #[serde(default)]
    pub weakened_in_snapshots: Vec<String>,
    /// Storage cost of a byte of user data, as it is stored.
    pub cost_before: f64,
    /// Storage cost of a byte of user data, once moved.
    pub cost_after: f64,
    /// What the data takes on all nodes together, once moved.
    #[serde(default)]
    pub stored_bytes_after: u64,
    /// If some data would be re-encoded, the same figures for copying alone.
    #[serde(default)]
    pub keep_shape: Option<KeptShape>,
    /// The nodes that are away, if some of the moves are left until they are back or replaced.
    #[serde(default)]
    pub waits_for: Vec<String>,
}

/// What `apply --keep-shape` would move, and leave.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeptShape {
    /// Chunk bytes to copy from one node to another.
    pub move_bytes: u64,
    /// What the data takes on all nodes together, once moved.
    pub stored_bytes_after: u64,
    /// Storage cost of a byte of user data, once moved.
    pub cost_after: f64,
}
