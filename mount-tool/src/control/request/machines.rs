//! Carrying out the requests about the pool's machines and what they are doing.

use anyhow::Result;
use mendfs_core::Volume;
use serde_json::Value;

use crate::control::message::MachineRequest;

impl MachineRequest {
    pub(super) fn is_read_only(&self) -> bool {
        match *self {}
    }

    pub(super) async fn dispatch(&self, _volume: &Volume) -> Result<Value> {
        match *self {}
    }
}
