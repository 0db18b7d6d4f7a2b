//! What `apply` says. Field names are the JSON that commands print.

use serde::{Deserialize, Serialize};

/// What taking up a pool file moves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rebalance {
    /// Nodes that join.
    pub added: Vec<String>,
    /// Nodes that leave.
    pub removed: Vec<String>,
    /// User data to re-encode.
    pub move_bytes: u64,
    /// The part of it that functional repairs have mixed, and that becomes plain again.
    #[serde(default)]
    pub mixed_bytes: u64,
    /// The policies that survive fewer losses than their stored data did, while there are snapshots. Those follow.
    #[serde(default)]
    pub weakened_in_snapshots: Vec<String>,
    /// Storage cost of a byte of user data, as it is stored.
    pub cost_before: f64,
    /// Storage cost of a byte of user data, once moved.
    pub cost_after: f64,
}
