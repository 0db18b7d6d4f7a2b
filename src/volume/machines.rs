//! The machines of a pool, and what its nodes are doing.

#[doc(hidden)]
pub mod remote;

use std::collections::BTreeMap;

use mendfs_base::text::chain;
use mendfs_clients::ClientStatus;
use mendfs_jobs::report::Progress;
pub use mendfs_node::Version;
use mendfs_node::{Link, ServerReport};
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

impl From<ServerReport> for ServerStatus {
    fn from(said: ServerReport) -> Self {
        Self { machine: said.host, version: said.version }
    }
}

/// What a pool has done since it was opened. Rates come from the difference of two.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    /// By name.
    pub nodes: BTreeMap<String, NodeActivity>,
    /// The long jobs under way, the most urgent first.
    pub jobs: Vec<Progress>,
    /// The mounts on other machines.
    #[doc(hidden)]
    #[serde(default)]
    pub clients: Vec<ClientStatus>,
}

/// The calls to one node. Health checks are not counted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeActivity {
    /// Whether it takes reads and writes.
    pub is_online: bool,
    /// Read by the pool's owner.
    pub read_bytes: u64,
    /// Written, also by other servers in a repair.
    pub written_bytes: u64,
    /// Reads that have ended.
    pub reads: u64,
    /// Writes that have ended.
    pub writes: u64,
    /// How long those reads were waited for, added up.
    pub read_wait_micros: u64,
    /// How long those writes were waited for, added up.
    pub write_wait_micros: u64,
    /// Calls that have begun and not ended.
    pub calls_under_way: u64,
    /// Calls that failed.
    pub errors: u64,
    /// Why the last of those did.
    pub last_error: Option<String>,
}

impl NodeActivity {
    fn of(link: &Link) -> Self {
        let counted = link.activity();
        Self {
            is_online: link.is_online(),
            read_bytes: counted.read_bytes,
            written_bytes: counted.written_bytes,
            reads: counted.reads.count,
            writes: counted.writes.count,
            read_wait_micros: counted.reads.waited.as_micros() as u64,
            write_wait_micros: counted.writes.waited.as_micros() as u64,
            calls_under_way: counted.calls_under_way as u64,
            errors: counted.errors,
            last_error: counted.last_error.map(|error| chain(&error)),
        }
    }
}

impl Volume {
    /// By the node's name. A server that has not answered since the pool was opened is left out. Touches nothing.
    pub fn servers(&self) -> BTreeMap<String, ServerStatus> {
        self.by_name(|link| Some(link.server()?.into()))
    }

    /// Touches no node.
    pub fn activity(&self) -> Activity {
        let clients = self.owner().map_or_else(Vec::new, |owner| owner.clients());
        Activity { nodes: self.by_name(|link| Some(NodeActivity::of(link))), jobs: self.jobs.scheduler.jobs(), clients }
    }

    fn by_name<T>(&self, of: fn(&Link) -> Option<T>) -> BTreeMap<String, T> {
        let roster = self.store().members.roster();
        let staying = roster.members().filter(|(member, _)| !member.has_left());
        staying.filter_map(|(member, link)| Some((member.name.clone(), of(link)?))).collect()
    }
}
