//! What `status` and `events` say. Field names are the JSON that commands print.

use std::collections::BTreeMap;

use mendfs_durability::Durability;
use mendfs_jobs::report::Progress;
use mendfs_planner::config::NodeConfig;
use serde::{Deserialize, Serialize};

/// The state of a whole pool.
// It is stored: append variants, and never reorder them.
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
    /// What needs an operator, even if the pool is healthy. Each stays until its cause is gone or it is acknowledged.
    #[serde(default)]
    pub warnings: Vec<Warning>,
    /// The warnings that have been acknowledged, and whose cause is still there.
    #[serde(default)]
    pub acknowledged: Vec<Warning>,
    /// Whether moving, compaction and scrub are paused.
    #[serde(default)]
    pub is_paused: bool,
    /// The room that healing lacks, or 0. Nodes that are away count as lost, unless they are held or rebooting.
    #[serde(default)]
    pub lacking_bytes: u64,
    /// When a scrub last ended, in the form of RFC 3339.
    #[serde(default)]
    pub last_scrub: Option<String>,
    /// How many snapshots there are.
    #[serde(default)]
    pub snapshots: u64,
    /// User data that only snapshots have, which deleting all of them would free; `None` until it has been counted.
    #[serde(default)]
    pub snapshot_bytes: Option<u64>,
    /// The pools that this one is replicated to.
    #[serde(default)]
    pub replication: Vec<TargetStatus>,
    /// The data that has arrived of a stream which is still being received, or was broken off; `None` if there is none.
    #[serde(default)]
    pub receiving_bytes: Option<u64>,
    /// Where the disks' space goes; `None` while a node is away, or if one has no known limit.
    #[serde(default)]
    pub space: Option<SpaceUse>,
    /// The chance, by formula, that within a year some stored stripe loses more than its code can take, if the chunks
    /// that are missing stay missing. `None` if there are no stripes. It is as of the last check of the nodes.
    #[serde(default)]
    pub loss_per_year: Option<f64>,
    /// The same once the missing chunks are back; `None` if none is missing.
    #[serde(default)]
    pub loss_per_year_when_whole: Option<f64>,
    /// What `loss_per_year` rests on.
    #[serde(default)]
    pub durability: Option<Durability>,
}

/// How far behind a second site is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TargetStatus {
    /// A pool file's absolute path, or a URL.
    pub target: String,
    /// The newest snapshot that has arrived there; `None` if none has.
    pub snapshot: Option<String>,
    /// The age of that snapshot, or else the time since replication was first tried.
    pub lag_seconds: u64,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}

/// Something that an operator would want to know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warning {
    /// Such as `dead-node` or `nearly-full`. No two warnings have the same kind and node.
    pub kind: String,
    /// The node that it is about, if it is about one.
    pub node: Option<String>,
    /// Its cause, and what can be done.
    pub message: String,
    /// The command that helps. A word in capitals is to be filled in.
    pub command: String,
    /// When it was raised, in the form of RFC 3339; `None` while it may still be passing.
    pub since: Option<String>,
}

/// Something that happened to a pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// In the form of RFC 3339.
    pub time: String,
    /// Such as `node-away`, or the kind of a warning that was raised.
    pub kind: String,
    /// The node that it is about, if it is about one.
    pub node: Option<String>,
    /// A sentence or two.
    pub message: String,
}

/// The space of the nodes that hold data. The other fields add up to `total_bytes`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SpaceUse {
    /// The disks' sizes, or the nodes' `capacity` where that is less. A disk that nodes share counts once.
    pub total_bytes: u64,
    /// What the pool holds, with its redundancy and metadata.
    pub used_bytes: u64,
    /// What other files on those disks take.
    pub other_bytes: u64,
    /// What is free for new data under the default policy.
    pub data_bytes: u64,
    /// What the redundancy of that data would take.
    pub redundancy_bytes: u64,
    /// What the nodes keep back for the journal, for repairs and for emptying a full pool.
    pub reserved_bytes: u64,
    /// What is preallocated, lies on nodes that the default policy does not use, or has no match on enough other nodes.
    pub unusable_bytes: u64,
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
    /// Its directory or URL; `None` if it has left the pool file.
    #[serde(default)]
    pub place: Option<String>,
    /// Whether it was given up because it stayed away, as a node that was drained never is.
    #[serde(default)]
    pub is_given_up: bool,
    /// How much longer it is held, if it is.
    #[serde(default)]
    pub held_seconds: Option<u64>,
}

impl NodeStatus {
    /// A node that is in the pool file and not in the pool.
    pub(crate) fn unapplied(node: &NodeConfig) -> Self {
        Self {
            state: NodeState::New,
            used_bytes: 0,
            capacity_bytes: node.capacity,
            missing_chunks: 0,
            damage_found: 0,
            read_bytes: 0,
            written_bytes: 0,
            scrubbed_bytes: 0,
            problem: None,
            place: Some(node.place.to_string()),
            is_given_up: false,
            held_seconds: None,
        }
    }
}
