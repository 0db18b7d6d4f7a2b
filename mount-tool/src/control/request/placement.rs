//! Carrying out the requests about where data is, and moving it.

use anyhow::Result;
use mendfs_core::Volume;
use serde_json::Value;

use crate::control::message::PlacementRequest;

impl PlacementRequest {
    pub(super) fn is_read_only(&self) -> bool {
        match *self {}
    }

    pub(super) async fn dispatch(&self, _volume: &Volume) -> Result<Value> {
        match *self {}
    }
}
