//! The machines of a pool, and what its nodes are doing.

use std::collections::BTreeMap;

pub use mendfs_node::Version;
use serde::{Deserialize, Serialize};

use super::Volume;

/// The process that serves a node, as it was last seen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServerStatus {
    /// The machine's own name, or the host in the node's URL if the server is too old to say.
    pub machine: String,
    /// Which mendfs it runs.
    pub version: Version,
}

impl Volume {
    /// By the node's name. A server that has not answered since the pool was opened is left out. Touches nothing.
    pub fn servers(&self) -> BTreeMap<String, ServerStatus> {
        let roster = self.store().members.roster();
        let staying = roster.members().filter(|(member, _)| !member.has_left());
        let reports = staying.filter_map(|(member, link)| Some((member.name.clone(), link.server()?)));
        reports.map(|(name, said)| (name, ServerStatus { machine: said.host, version: said.version })).collect()
    }
}
