//! Carrying out the requests about where data is, and moving it.

use std::path::Path;

use anyhow::Result;
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use serde_json::{Value, to_value};

use crate::control::message::PlacementRequest;
use crate::output::text;

impl PlacementRequest {
    pub(super) fn is_read_only(&self) -> bool {
        match self {
            Self::Apply { options, .. } => options.dry_run,
            Self::ForecastDrain { .. } | Self::FilesOn { .. } => true,
        }
    }

    pub(super) async fn dispatch(&self, volume: &Volume) -> Result<Value> {
        Ok(match self {
            Self::Apply { pool_file, options } => {
                to_value(volume.apply_with(PoolFile::load(Path::new(pool_file))?, *options).await?)?
            }
            Self::ForecastDrain { name } => to_value(volume.drain(name, true).await?)?,
            // Paths are bytes, which JSON cannot hold: they get the same escapes as on a terminal.
            Self::FilesOn { name } => volume.files_on(name).await?.iter().map(text).collect(),
        })
    }
}
