//! Requests about the pool's disks and its background jobs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiskRequest {
    Hold { names: Vec<String>, length: Duration },
    Release { names: Vec<String> },
    SetPaused(bool),
    Retire { name: String, wipe: bool },
    AppliedPoolFile,
    NoteImport { files: u64, bytes: u64 },
}
