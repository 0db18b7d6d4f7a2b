//! What a volume says about itself. Field names are the JSON that commands print.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Bytes by node name.
pub type NodeBytes = BTreeMap<String, u64>;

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
    /// User data in stripes that functional repairs have mixed, so that reads must decode. `apply` makes it plain again.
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

/// How far a long job is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// `repair`, `scrub`, `re-encode`, `compact` or `salvage`.
    pub job: String,
    /// Work done.
    pub done_bytes: u64,
    /// Work in all.
    pub total_bytes: u64,
}

/// Repair traffic, counted where the I/O happens.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    /// Chunk bytes written to newcomers.
    pub rebuilt_bytes: u64,
    /// The same bytes, by the node that had lost them.
    pub rebuilt_by_node: NodeBytes,
    /// User data in the stripes that were repaired.
    pub data_bytes: u64,
    /// Stripes repaired.
    pub stripes: u64,
    /// Bytes read from each helper's storage.
    pub read_bytes: NodeBytes,
    /// Bytes that the code has each helper send. A broadcast counts once.
    pub sent_bytes: NodeBytes,
    /// Bytes that really left each helper. One that is not served cannot combine, and sends all that it reads.
    #[serde(default)]
    pub wire_bytes: NodeBytes,
    /// Bytes that each newcomer handed on to the others.
    #[serde(default)]
    pub passed_bytes: NodeBytes,
    /// The part of `sent_bytes` that left its rack.
    pub cross_rack_bytes: u64,
}

/// The repair ledger since its last reset.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Everything together.
    #[serde(flatten)]
    pub total: Flow,
    /// Journal and checkpoint copies made because of a loss.
    pub metadata_bytes: u64,
    /// The same traffic by policy and scheme.
    pub schemes: Vec<SchemeTraffic>,
}

/// The repairs of one policy by one scheme.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SchemeTraffic {
    /// The policy's name.
    pub policy: String,
    /// The scheme's name.
    pub scheme: String,
    /// Whether the family's own scheme was not possible, or a served newcomer had to be fed through the mount.
    pub fallback: bool,
    /// The traffic.
    #[serde(flatten)]
    pub flow: Flow,
}

/// Where a file's data is.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Whereabouts {
    /// The policy of new data.
    pub policy: String,
    /// The file's length.
    pub size: u64,
    /// Bytes that are only in the journal or in memory so far.
    pub unsealed_bytes: u64,
    /// Bytes that are coded with other files under a `service-rate` policy.
    pub grouped_bytes: u64,
    /// The stripes, in the order that the file first uses them.
    pub stripes: Vec<StripePlace>,
}

/// One stripe under a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StripePlace {
    /// The stripe's number.
    pub id: u64,
    /// The policy that it was written under.
    pub policy: String,
    /// Its code, such as `msr 4+2`.
    pub code: String,
    /// The file's bytes in it.
    pub bytes: u64,
    /// The node of each chunk.
    pub nodes: Vec<String>,
    /// The nodes whose chunk is missing or damaged.
    pub missing: Vec<String>,
}

/// What a repair or a scrub did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mended {
    /// Bytes read and verified by a scrub.
    pub verified_bytes: u64,
    /// Chunks and metadata copies that a scrub found damaged, by node.
    pub damage_found: BTreeMap<String, u64>,
    /// Chunk bytes written.
    pub rebuilt_bytes: u64,
    /// Stripes that can be read and still lack a chunk.
    pub degraded_stripes: u64,
    /// Paths, from the pool's root, of files with data that cannot be rebuilt.
    pub lost_paths: Vec<Vec<u8>>,
    /// What to do about what is left, a sentence each.
    pub advice: Vec<String>,
}

/// What a salvage copied out.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Salvaged {
    /// Files, directories and links that came out.
    pub saved_files: u64,
    /// The data in them.
    pub saved_bytes: u64,
    /// Paths, from the pool's root, that did not come out, or of a directory, not in full.
    pub lost_paths: Vec<Vec<u8>>,
    /// Whether these are all the pool's files as they last were: none is lost, and no commit is missing.
    pub is_complete: bool,
    /// What else there is to know, a sentence each.
    pub advice: Vec<String>,
}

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

/// The links between a pool's nodes, as measured. Both tables are by sender, then by receiver.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Probed {
    /// Bytes a second.
    pub rates: BTreeMap<String, BTreeMap<String, u64>>,
    /// The time that a byte takes, in units of the quickest link.
    pub link_cost: BTreeMap<String, BTreeMap<String, f64>>,
    /// Why some links are left out, a sentence each.
    pub problems: Vec<String>,
}
