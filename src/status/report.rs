//! What `status` says. Field names are the JSON that commands print.

use std::collections::BTreeMap;

use mendfs_jobs::report::Progress;
use serde::{Deserialize, Serialize};

/// The state of a whole pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    /// Every node is there and every chunk is in place.
    Healthy,
    /// Something is missing, and all data can be read.
    Degraded,
    /// Missing chunks are being rebuilt.
    Repairing,
    /// Some data cannot be read with the nodes that are there.
    DataLoss,
}

/// The state of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NodeState {
    /// There, with all its chunks.
    Online,
    /// There, and some of its chunks are missing or damaged.
    Incomplete,
    /// Waiting to replace a lost node.
    Spare,
    /// Its place is empty.
    Missing,
    /// Its place fails or does not answer.
    Unreachable,
    /// Its place holds other files, another pool's node or a clone, which are left alone.
    Foreign,
    /// It belongs to another history of this pool, and is left alone.
    Forked,
    /// Its data is moving to other nodes.
    Draining,
    /// It holds nothing that the pool needs, and can leave the pool file.
    Retired,
    /// In the pool file, and not yet taken up by `apply`.
    New,
}

/// A pool as it is now.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The pool's state.
    pub state: Health,
    /// Further node losses that all stored data survives.
    pub can_lose: usize,
    /// Further losses of whole racks that all stored data survives.
    pub can_lose_racks: usize,
    /// Whether changes are refused.
    pub read_only: bool,
    /// Every node of the pool file.
    pub nodes: BTreeMap<String, NodeStatus>,
    /// Stripes stored.
    pub stripes: u64,
    /// Stripes with a chunk missing or damaged.
    pub degraded_stripes: u64,
    /// Stripes that cannot be decoded.
    pub lost_stripes: u64,
    /// User data stored.
    pub data_bytes: u64,
    /// User data in stripes that functional repairs have mixed, so that reads must decode. `apply` makes it plain
    /// again.
    #[serde(default)]
    pub mixed_bytes: u64,
    /// What is stored under policies that compress, over what it takes before redundancy; `None` if nothing is.
    #[serde(default)]
    pub compression_ratio: Option<f64>,
    /// Whether all that is on the nodes is encrypted.
    #[serde(default)]
    pub is_encrypted: bool,
    /// User data that still fits under the default policy.
    pub free_bytes: u64,
    /// The long job in hand.
    pub progress: Option<Progress>,
    /// What to do about a pool that is not healthy, a sentence each.
    pub advice: Vec<String>,
}

/// One node as it is now.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The node's state.
    pub state: NodeState,
    /// Chunks and metadata held.
    pub used_bytes: u64,
    /// What it may hold; `None` when there is no known limit.
    pub capacity_bytes: Option<u64>,
    /// Chunks that it should hold and does not.
    pub missing_chunks: u64,
    /// Times that it returned damaged data since the ledger was last reset.
    pub damage_found: u64,
    /// Bytes read from it, for any purpose, since the pool was opened.
    pub read_bytes: u64,
    /// Bytes written to it, for any purpose, since the pool was opened.
    pub written_bytes: u64,
    /// Bytes that scrubs have read from it since the pool was opened.
    pub scrubbed_bytes: u64,
    /// Why it is not online.
    pub problem: Option<String>,
}

impl NodeStatus {
    /// A node that is in the pool file and not in the pool.
    pub(crate) fn unapplied(capacity_bytes: Option<u64>) -> Self {
        Self {
            state: NodeState::New,
            used_bytes: 0,
            capacity_bytes,
            missing_chunks: 0,
            damage_found: 0,
            read_bytes: 0,
            written_bytes: 0,
            scrubbed_bytes: 0,
            problem: None,
        }
    }
}
