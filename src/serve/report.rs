//! What `probe` says. Field names are the JSON that commands print.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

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
