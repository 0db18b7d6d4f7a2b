//! What `where`, `salvage` and `recover` say. Field names are the JSON that commands print.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Where the data of a file, or of all files under a directory, is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    /// The stripes, in the order that the file first uses them. A directory has none.
    pub stripes: Vec<StripePlace>,
    /// The files that were counted. One with several names counts once.
    #[serde(default)]
    pub files: u64,
    /// Their data, without holes.
    #[serde(default)]
    pub data_bytes: u64,
    /// What it takes on each node, compressed and with its redundancy. Data that copies share counts for each.
    #[serde(default)]
    pub bytes_by_node: BTreeMap<String, u64>,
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

/// A pool file, as the nodes hold it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recovered {
    /// The file, which lacks `secret_file` and `key_file`.
    pub text: String,
    /// The keys that the applied file had, and that are never stored.
    pub left_out: Vec<String>,
    /// The nodes that were at none of the places given.
    pub missing: Vec<String>,
    /// What else there is to know, a sentence each.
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
