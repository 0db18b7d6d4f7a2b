//! Requests about where data is, and moving it.

use std::ffi::OsString;

use mendfs_core::ApplyOptions;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PlacementRequest {
    /// A request of its own, since a daemon of an earlier release would pass over the options and move everything.
    Apply {
        pool_file: OsString,
        options: ApplyOptions,
    },
    ForecastDrain {
        name: String,
    },
    FilesOn {
        name: String,
    },
}
