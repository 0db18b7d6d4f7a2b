//! Requests about the pool's machines and what they are doing.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MachineRequest {
    /// The owner's name and version.
    Owner,
    /// The counters behind `top`.
    Activity,
    /// The clients with this id, or on this machine.
    Evict { name: String },
}
