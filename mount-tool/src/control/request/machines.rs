//! Carrying out the requests about the pool's machines and what they are doing.

use anyhow::{Result, bail};
use mendfs_core::Volume;
use serde_json::Value;

use crate::control::message::MachineRequest;

impl MachineRequest {
    pub(super) fn is_read_only(&self) -> bool {
        matches!(self, Self::Owner | Self::Activity)
    }

    pub(super) async fn dispatch(&self, volume: &Volume) -> Result<Value> {
        match self {
            Self::Owner => bail!("the pool is not mounted"),
            Self::Activity => Ok(serde_json::to_value(volume.activity())?),
            Self::Evict { name } => match volume.owner().map_or(0, |owner| owner.evict(name)) {
                0 => bail!("no mount called {name:?} has joined the owner; `mendfs client list` shows those that have"),
                evicted => {
                    volume.note_event("evicted", format!("The mount {name:?} was evicted."));
                    Ok(evicted.into())
                }
            },
        }
    }
}
