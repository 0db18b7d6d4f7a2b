//! Carrying a request out on an open volume, in the daemon or in the command.

mod disks;
mod machines;
mod placement;
mod replication;

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use mendfs_core::config::PoolFile;
use mendfs_core::fs::{FsError, Quota};
use mendfs_core::report::{Mended, Progress, Rebalance, Snapshot, Status, Traffic, Whereabouts};
use mendfs_core::{Error, Volume};
use serde::Serialize;

pub use self::replication::ShownChange;
use super::Request;
use super::streams::Streaming;
use crate::cluster::Roles;
use crate::monitor;
use crate::output::{one_line, size};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Sent as the bare value, since the asker knows which kind it asked for.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Answer {
    Nothing(()),
    Path(OsString),
    Status(Box<Status>),
    Mended(Mended),
    Traffic(Traffic),
    Whereabouts(Whereabouts),
    Rebalance(Rebalance),
    Quotas(Vec<Quota>),
    Snapshots(Vec<Snapshot>),
    Changes(Vec<ShownChange>),
    Name(String),
    /// `None` and not an empty list, which is what a command of an earlier release expects.
    Nodes(Option<Vec<String>>),
    Roles(Option<Roles>),
    Other(serde_json::Value),
    /// Travels beside its frame.
    #[serde(skip)]
    Descriptor(OwnedFd),
    /// Takes the connection over after its frame.
    #[serde(skip)]
    Stream(Streaming),
}

impl Request {
    /// Whether an unmounted pool can be left exactly as it is.
    pub fn is_read_only(&self) -> bool {
        match self {
            Self::Disks(request) => request.is_read_only(),
            Self::Machines(request) => request.is_read_only(),
            Self::Placement(request) => request.is_read_only(),
            Self::Replication(request) => request.is_read_only(),
            Self::Apply { dry_run, .. } => *dry_run,
            Self::Traffic { reset } => !reset,
            _ => matches!(self, Self::Status | Self::Events | Self::Roles | Self::Quotas { .. } | Self::Snapshots),
        }
    }

    /// Whether the outcome must cover what programs have written and the kernel still holds.
    pub fn needs_dirty_pages(&self) -> bool {
        if let Self::Replication(request) = self {
            return request.needs_dirty_pages();
        }
        matches!(
            self,
            Self::Sync
                | Self::Locate { .. }
                | Self::SetPolicy { .. }
                | Self::Hot { .. }
                | Self::SetQuota { .. }
                | Self::TakeSnapshot { .. }
                | Self::RestoreSnapshot { .. }
                | Self::Quotas { .. }
        )
    }

    /// Whether it may replace files behind the kernel's back, and then says which.
    pub fn rewrites_the_tree(&self) -> bool {
        matches!(self, Self::Replication(request) if request.rewrites_the_tree())
    }

    /// Carries the request out, telling `report` how far it is now and then.
    pub async fn run(&self, volume: &Volume, mut report: impl FnMut(Progress)) -> Result<Answer> {
        let mut work = pin!(self.carry_out(volume));
        loop {
            match tokio::time::timeout(PROGRESS_INTERVAL, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => volume.progress().into_iter().for_each(&mut report),
            }
        }
    }

    async fn carry_out(&self, volume: &Volume) -> Result<Answer> {
        let outcome = self.dispatch(volume).await;
        if let Some((kind, message)) = self.event().filter(|_| outcome.is_ok()) {
            volume.note_event(kind, message);
        }
        if !(self.is_read_only() || matches!(self, Self::Sync | Self::Locate { .. }))
            && let Err(error) = volume.store_records().await
        {
            tracing::warn!("cannot store the latest warnings and events: {}", one_line(&error.into()));
        }
        outcome.map_err(|error| explained(error, volume))
    }

    /// What `events` is to show of it. No event names a file.
    fn event(&self) -> Option<(&'static str, String)> {
        Some(match self {
            Self::TakeSnapshot { name } => ("snapshot", format!("Snapshot {name:?} was taken.")),
            Self::DeleteSnapshot { name } => ("snapshot", format!("Snapshot {name:?} was deleted.")),
            Self::RestoreSnapshot { name } => ("snapshot", format!("Snapshot {name:?} was restored.")),
            Self::ChangeKey { .. } => ("key-changed", "The pool's key was changed.".into()),
            _ => return None,
        })
    }

    async fn dispatch(&self, volume: &Volume) -> Result<Answer> {
        Ok(match self {
            Self::Status => {
                monitor::look_at_pool_file(volume).await;
                Answer::Status(volume.status().await?.into())
            }
            Self::Events => Answer::Other(serde_json::to_value(volume.events())?),
            Self::Acknowledge { kind, node } => {
                monitor::look_at_pool_file(volume).await;
                Answer::Other(serde_json::to_value(volume.acknowledge(kind.as_deref(), node.as_deref()).await?)?)
            }
            Self::TestAlert => Answer::Other(serde_json::to_value(monitor::try_on_change(volume).await?)?),
            Self::Sync => Answer::Nothing(volume.sync().await?),
            Self::Repair => Answer::Mended(volume.repair().await?),
            Self::Scrub => Answer::Mended(volume.scrub().await?),
            Self::Traffic { reset } => Answer::Traffic(volume.traffic(*reset).await?),
            Self::Locate { file } => Answer::Whereabouts(volume.locate(*file).await?),
            Self::SetPolicy { file, policy } => Answer::Nothing(volume.set_policy(*file, policy).await?),
            Self::Hot { policy, files } => Answer::Nothing(volume.hot(policy, files).await?),
            Self::Apply { pool_file, dry_run } => {
                let mut options = mendfs_core::ApplyOptions::default();
                options.dry_run = *dry_run;
                Answer::Rebalance(volume.apply_with(PoolFile::load(Path::new(pool_file))?, options).await?)
            }
            Self::ReplaceNode { name } => Answer::Mended(volume.replace_node(name).await?),
            Self::DrainNode { name } => Answer::Nothing(volume.drain(name, false).await.map(drop)?),
            Self::Disks(request) => Answer::Other(request.dispatch(volume).await?),
            Self::Machines(request) => Answer::Other(request.dispatch(volume).await?),
            Self::Placement(request) => Answer::Other(request.dispatch(volume).await?),
            Self::Replication(request) => request.dispatch(volume).await?,
            Self::SetQuota { dir, limits } => Answer::Nothing(volume.fs().set_quota(*dir, *limits).await?),
            Self::RemoveQuota { dir } => Answer::Nothing(volume.fs().remove_quota(*dir).await?),
            Self::Quotas { over: Some(file) } => Answer::Quotas(volume.fs().quotas_over(*file).await?),
            Self::Quotas { over: None } => Answer::Quotas(volume.fs().quotas().await?),
            Self::TakeSnapshot { name } => Answer::Nothing(volume.fs().take_snapshot(name).await?),
            Self::DeleteSnapshot { name } => Answer::Nothing(volume.fs().delete_snapshot(name).await?),
            Self::RestoreSnapshot { name } => Answer::Name(volume.fs().restore_snapshot(name).await?),
            Self::ChangeKey { passphrase } => {
                Answer::Nodes(Some(volume.replace_key(passphrase.clone()).await?).filter(|names| !names.is_empty()))
            }
            Self::Snapshots => Answer::Snapshots(volume.fs().snapshots().await?),
            Self::MountPoint | Self::OpenRoot | Self::Roles | Self::Remount { .. } | Self::Unmount => {
                bail!("the pool is not mounted")
            }
        })
    }
}

/// Adds the figures and the next step to a refusal that has neither.
pub(super) fn explained(error: anyhow::Error, volume: &Volume) -> anyhow::Error {
    let of_files =
        error.downcast_ref().and_then(|error| if let FsError::Volume(error) = error { Some(error) } else { None });
    match error.downcast_ref().or(of_files) {
        Some(Error::NoSpace) => {
            let status = volume.summary();
            let (stored, free) = (size(status.data_bytes), size(status.free_bytes));
            anyhow!(
                "{} for this: it holds {stored}, and has {free} free; delete files or snapshots, or add a node",
                one_line(&error)
            )
        }
        Some(Error::ReadOnly) => {
            let advice = volume.summary().advice;
            let why = if advice.is_empty() { "Mount it without `-o ro`.".into() } else { advice.join(" ") };
            anyhow!("{}. {why}", one_line(&error))
        }
        _ => error,
    }
}
