//! A pool's machines and clients, for `status`.

use std::collections::BTreeMap;

use mendfs_core::clients::ClientStatus;
use mendfs_core::config::PoolFile;
use mendfs_core::report::{ServerStatus, Version};
use serde::{Deserialize, Serialize};

use crate::cluster::{Roles, machine_name};
use crate::output::views::word;
use crate::output::{Table, size};

/// The process that has the pool mounted.
#[derive(Serialize, Deserialize)]
pub struct Owner {
    pub machine: String,
    pub version: Version,
}

impl Owner {
    pub fn this(pool: &PoolFile) -> Self {
        Self { machine: machine_name(pool), version: Version::this() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Role {
    Owner,
    Standby,
    Server,
}

/// The processes of one machine that have one role and one version.
#[derive(Serialize)]
pub struct Machine {
    machine: String,
    role: Role,
    version: Version,
    /// Those that it serves.
    nodes: Vec<String>,
}

/// The owner, the standbys and then the servers.
pub fn list(owner: Option<Owner>, roles: Option<&Roles>, servers: BTreeMap<String, ServerStatus>) -> Vec<Machine> {
    let mut groups = BTreeMap::<_, Vec<String>>::new();
    groups.extend(owner.iter().map(|owner| ((Role::Owner, owner.machine.clone(), owner.version.clone()), Vec::new())));
    if let Some(roles) = roles {
        let elected = roles.owner.iter().filter(|_| owner.is_none()).map(|machine| (Role::Owner, machine));
        for (role, machine) in elected.chain(roles.standbys.iter().map(|machine| (Role::Standby, machine))) {
            groups
                .entry((role, machine.clone(), roles.versions.get(machine).cloned().unwrap_or_default()))
                .or_default();
        }
    }
    for (node, ServerStatus { machine, version, .. }) in servers {
        groups.entry((Role::Server, machine, version)).or_default().push(node);
    }
    groups.into_iter().map(|((role, machine, version), nodes)| Machine { machine, role, version, nodes }).collect()
}

pub fn table(machines: &[Machine]) -> String {
    let mut table = Table::new(&["MACHINE", "ROLE", "VERSION", "NODES"]);
    for Machine { machine, role, version, nodes } in machines {
        table.row([machine.clone(), word(role), version.to_string(), nodes.join(", ")]);
    }
    table.to_string()
}

pub fn client_table(clients: &[ClientStatus]) -> String {
    let mut table =
        Table::new(&["CLIENT", "ID", "STATE", ">LOCKS", ">READ", ">WRITTEN", ">THROUGH OWNER", "RELAYED NODES"]);
    for it in clients {
        let [read, written, through_owner] = [it.read_bytes, it.written_bytes, it.through_owner_bytes].map(size);
        let (machine, id, state, relayed) =
            (it.machine.clone(), it.id.clone(), it.state.clone(), it.relayed_nodes.join(", "));
        table.row([machine, id, state, it.locks.to_string(), read, written, through_owner, relayed]);
    }
    table.to_string()
}
