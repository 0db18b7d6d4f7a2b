//! Carrying a request out on an open volume, in the daemon or in the command.

mod disks;
mod machines;
mod placement;

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, bail};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::fs::Quota;
use mendfs_core::report::{Mended, Progress, Rebalance, Snapshot, Status, Traffic, Whereabouts};
use serde::Serialize;

use super::Request;
use crate::cluster::Roles;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Sent as the bare value, since the asker knows which kind it asked for.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Answer {
    Nothing(()),
    Path(OsString),
    Status(Status),
    Mended(Mended),
    Traffic(Traffic),
    Whereabouts(Whereabouts),
    Rebalance(Rebalance),
    Quotas(Vec<Quota>),
    Snapshots(Vec<Snapshot>),
    Name(String),
    /// `None` and not an empty list, which is what a command of an earlier release expects.
    Nodes(Option<Vec<String>>),
    Roles(Option<Roles>),
    Other(serde_json::Value),
    /// Travels beside its frame.
    #[serde(skip)]
    Descriptor(OwnedFd),
}

impl Request {
    /// Whether an unmounted pool can be left exactly as it is.
    pub fn is_read_only(&self) -> bool {
        match self {
            Self::Disks(request) => request.is_read_only(),
            Self::Machines(request) => request.is_read_only(),
            Self::Placement(request) => request.is_read_only(),
            Self::Apply { dry_run, .. } => *dry_run,
            Self::Traffic { reset } => !reset,
            _ => matches!(self, Self::Status | Self::Roles | Self::Quotas { .. } | Self::Snapshots),
        }
    }

    /// Whether the outcome must cover what programs have written and the kernel still holds.
    pub fn needs_dirty_pages(&self) -> bool {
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

    /// Carries the request out, telling `report` how far it is now and then.
    pub async fn run(&self, volume: &Volume, mut report: impl FnMut(Progress)) -> Result<Answer> {
        let mut work = pin!(self.dispatch(volume));
        loop {
            match tokio::time::timeout(PROGRESS_INTERVAL, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => volume.progress().into_iter().for_each(&mut report),
            }
        }
    }

    async fn dispatch(&self, volume: &Volume) -> Result<Answer> {
        Ok(match self {
            Self::Status => Answer::Status(volume.status().await?),
            Self::Sync => Answer::Nothing(volume.sync().await?),
            Self::Repair => Answer::Mended(volume.repair().await?),
            Self::Scrub => Answer::Mended(volume.scrub().await?),
            Self::Traffic { reset } => Answer::Traffic(volume.traffic(*reset).await?),
            Self::Locate { file } => Answer::Whereabouts(volume.locate(*file).await?),
            Self::SetPolicy { file, policy } => Answer::Nothing(volume.set_policy(*file, policy).await?),
            Self::Hot { policy, files } => Answer::Nothing(volume.hot(policy, files).await?),
            Self::Apply { pool_file, dry_run } => {
                Answer::Rebalance(volume.apply(PoolFile::load(Path::new(pool_file))?, *dry_run).await?)
            }
            Self::ReplaceNode { name } => Answer::Mended(volume.replace_node(name).await?),
            Self::DrainNode { name } => Answer::Nothing(volume.drain_node(name).await?),
            Self::Disks(request) => Answer::Other(request.dispatch(volume).await?),
            Self::Machines(request) => Answer::Other(request.dispatch(volume).await?),
            Self::Placement(request) => Answer::Other(request.dispatch(volume).await?),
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
