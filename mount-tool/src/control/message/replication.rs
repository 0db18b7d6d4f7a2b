//! Requests about the differences between snapshots, and about a second site.

use std::ffi::OsString;

use mendfs_core::replication::{ReceiveOptions, Retention, SendOptions, SnapshotId, TargetNews};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReplicationRequest {
    Diff {
        old: String,
        new: Option<String>,
    },
    RestorePath {
        name: String,
        path: OsString,
    },
    /// The pool's snapshots by their ids, and any stream that it has a part of.
    Site,
    /// The stream follows the answer.
    Send(SendOptions),
    /// The stream follows the answer, and is answered with the id to apply it by.
    Stage(ReceiveOptions),
    Apply {
        id: SnapshotId,
        options: ReceiveOptions,
    },
    /// With the source's rule, the snapshots that were received are thinned too.
    Tidy {
        rule: Option<Retention>,
    },
    Abort,
    TakeFor {
        target: String,
        pool: [u8; 16],
        needed: Vec<SnapshotId>,
    },
    Note {
        target: String,
        news: TargetNews,
    },
}
