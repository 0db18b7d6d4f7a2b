//! What a repair or a scrub says. Field names are the JSON that commands print.

use std::collections::BTreeMap;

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
}
