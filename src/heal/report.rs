//! What a repair or a scrub says. Field names are the JSON that commands print.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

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
    /// The nodes that it gave up, each with the spare that took its place, if one did.
    #[serde(default)]
    pub given_up: BTreeMap<String, Option<String>>,
    /// User data that it re-encoded, by the code that the data has now.
    #[serde(default)]
    pub reencoded_bytes: BTreeMap<String, u64>,
    /// What became of the node, if one was replaced by command.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replacement: Option<Replacement>,
}

/// What became of a node's place when it was adopted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Replacement {
    /// The node was still there.
    Kept,
    /// It was empty, and gets the node's chunks.
    Rebuilt,
    /// The node had been drained or given up. It is a member again, and gets its share of the data.
    Rejoined,
    /// It is a spare: it was one, or a spare has the node's chunks now.
    Spare,
}

/// How much longer a node that is away is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grace {
    pub left: Duration,
    pub reason: GraceReason,
}

/// `mendfs repair` cuts each short but a hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GraceReason {
    RepairAfter,
    /// `repair_after` is `"never"`.
    Never,
    Held,
    /// Its server said that it had been told to stop.
    ShuttingDown,
    /// It went together with another served node of its host.
    HostDown,
    /// Giving it up would re-encode stripes onto fewer nodes.
    WouldNarrow,
}
