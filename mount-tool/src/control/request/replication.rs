//! Carrying out the requests about the differences between snapshots, and about a second site.

use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use mendfs_core::Volume;
use mendfs_core::report::{Change, ChangeKind};
use serde::{Deserialize, Serialize};
use serde_json::to_value;

use super::Answer;
use crate::control::ReplicationRequest;
use crate::control::streams::Streaming;
use crate::output::text;

/// One line of `snapshot diff`.
#[derive(Serialize, Deserialize)]
pub struct ShownChange {
    pub change: ChangeKind,
    pub path: String,
    pub from: Option<String>,
}

impl ShownChange {
    fn of(Change { change, path, from, .. }: Change) -> Self {
        // JSON cannot hold a path that is not UTF-8, so that gets the same escapes as on a terminal.
        let shown = |path| String::from_utf8(path).unwrap_or_else(|error| text(error.as_bytes()));
        Self { change, path: shown(path), from: from.map(shown) }
    }
}

impl ReplicationRequest {
    pub(super) fn is_read_only(&self) -> bool {
        matches!(self, Self::Diff { .. } | Self::Site | Self::Send(_))
    }

    pub(super) fn needs_dirty_pages(&self) -> bool {
        self.rewrites_the_tree() || matches!(self, Self::Diff { new: None, .. } | Self::TakeFor { .. })
    }

    pub(super) fn rewrites_the_tree(&self) -> bool {
        matches!(self, Self::RestorePath { .. } | Self::Apply { .. })
    }

    pub(super) async fn dispatch(&self, volume: &Volume) -> Result<Answer> {
        let replication = volume.replication();
        Ok(Answer::Other(match self {
            Self::Diff { old, new } => {
                let changes = volume.diff(old, new.as_deref()).await?;
                return Ok(Answer::Changes(changes.into_iter().map(ShownChange::of).collect()));
            }
            Self::RestorePath { name, path } => {
                let kept = volume.restore_path(name, path.as_bytes()).await?;
                volume.note_event("snapshot", format!("A path was restored from snapshot {name:?}."));
                kept.into()
            }
            Self::Site => to_value(replication.site()?)?,
            Self::Send(options) => return Ok(Answer::Stream(Streaming::Out(replication.send(options)?.into()))),
            Self::Stage(options) => return Ok(Answer::Stream(Streaming::In(volume.clone(), *options))),
            Self::Apply { id, options } => {
                let received = replication.apply(*id, *options).await?;
                // One event for each run of a schedule would soon push all others out.
                if let Some(kept) = &received.overwritten {
                    let message =
                        format!("Snapshot {:?} was received over changes, which {kept:?} keeps.", received.snapshot);
                    volume.note_event("snapshot", message);
                }
                to_value(received)?
            }
            Self::Tidy { rule } => to_value(replication.tidy(*rule).await?)?,
            Self::Abort => to_value(replication.abort().await?)?,
            Self::TakeFor { target, pool, needed } => to_value(replication.take_for(target, *pool, needed).await?)?,
            Self::Note { target, news } => to_value(replication.note(target, news).await?)?,
        }))
    }
}
