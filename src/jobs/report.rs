//! What the jobs say of their progress and their traffic. Field names are the JSON that commands print.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Bytes by node name.
pub type NodeBytes = BTreeMap<String, u64>;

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

impl Progress {
    #[doc(hidden)]
    pub fn new(job: &str, done_bytes: u64, total_bytes: u64) -> Self {
        Self { job: job.into(), done_bytes, total_bytes }
    }
}

/// Repair traffic, counted where the I/O happens.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    /// Chunk bytes written to newcomers.
    pub rebuilt_bytes: u64,
    /// The same bytes, by the node that had lost them.
    pub rebuilt_by_node: NodeBytes,
    /// Chunk bytes that were copied from one node to another.
    #[serde(default)]
    pub moved_bytes: u64,
    /// Chunk bytes that were written by coding data anew.
    #[serde(default)]
    pub reencoded_bytes: u64,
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
    /// All rebuilding together. Of copying and re-encoding it has only the bytes that they wrote.
    #[serde(flatten)]
    pub total: Flow,
    /// Journal and checkpoint copies made because of a loss.
    pub metadata_bytes: u64,
    /// The traffic that losses caused, by policy and scheme.
    pub schemes: Vec<SchemeTraffic>,
    /// The same for drains and for `apply`. The schemes are `copy`, `copy-relayed` and `re-encode`.
    #[serde(default)]
    pub moves: Vec<SchemeTraffic>,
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
