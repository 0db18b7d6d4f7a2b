//! Carrying out the requests about the pool's disks and its background jobs.

use anyhow::Result;
use mendfs_core::Volume;
use serde_json::Value;

use crate::control::message::DiskRequest;

impl DiskRequest {
    pub(super) fn is_read_only(&self) -> bool {
        match *self {}
    }

    pub(super) async fn dispatch(&self, _volume: &Volume) -> Result<Value> {
        match *self {}
    }
}
