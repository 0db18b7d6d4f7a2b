//! Finding out whether a standby could take the pool, before it has to.

use std::convert::Infallible;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use mendfs_core::Lookout;
use mendfs_core::config::{NodeConfig, PoolFile};
use mendfs_fuse::{mounts, owner};
use tokio::time::timeout;

use super::LastWarning;
use crate::cluster::{Candidate, Intent, Observation, Readiness};
use crate::output::one_line;

const POLL_INTERVAL: Duration = Duration::from_secs(5);
/// Requests to a bucket cost money.
const BUCKET_POLL_INTERVAL: Duration = Duration::from_secs(60);
pub(super) const TOO_FEW_NODES: &str = "it cannot reach enough nodes";

/// Keeps the index warm, and tells etcd whether this machine is ready.
pub(super) async fn keep_ready(
    pool: &PoolFile,
    point: Option<&Path>,
    first: &Lookout,
    candidate: &Candidate,
) -> Infallible {
    let period = if pool.nodes.iter().any(NodeConfig::is_bucket) { BUCKET_POLL_INTERVAL } else { POLL_INTERVAL };
    let (mut observation, mut warning) = (candidate.observation(), LastWarning::default());
    let (mut renewed, mut credentials, mut rehearsed) = (None, credential_stamps(pool), 0);
    loop {
        let asked = observation.borrow().rehearsal().filter(|&asked| asked != rehearsed);
        // A lookout keeps its key and its connections, whereas a takeover reads the files anew.
        if std::mem::replace(&mut credentials, credential_stamps(pool)) != credentials || asked.is_some() {
            renewed = Some(Lookout::new(pool.clone()));
        }
        let checked = check(renewed.as_ref().unwrap_or(first), point, asked.is_some()).await;
        let why_not_ready = checked.err().map(|error| one_line(&error));
        warning.set(why_not_ready.as_ref().map(|why| format!("this standby is not ready: {why}")));
        rehearsed = asked.unwrap_or(rehearsed);
        candidate.set_intent(Intent::Waiting(Readiness { why_not_ready, rehearsed }));
        let is_asked = |seen: &Observation| seen.rehearsal().is_some_and(|asked| asked != rehearsed);
        timeout(period, observation.wait_for(is_asked)).await.ok();
    }
}

/// A rehearsal also opens the pool, as far as that can be done beside its owner.
async fn check(lookout: &Lookout, point: Option<&Path>, rehearses: bool) -> Result<()> {
    owner::as_invoker(|| mendfs_fuse::check_device().and_then(|()| point.map_or(Ok(()), check_mount_point)))?;
    ensure!(lookout.warm_index().await?, TOO_FEW_NODES);
    if rehearses {
        lookout.status().await?;
    }
    Ok(())
}

/// A dead mount does no harm, since a takeover clears it.
fn check_mount_point(point: &Path) -> Result<()> {
    match mounts::at(point)?.filter(|mounted| mounted.is_mendfs) {
        Some(mounted) => ensure!(mounted.is_dead(), "a pool is already mounted on {}", point.display()),
        None => ensure!(point.is_dir(), "its mount point {} is not a directory", point.display()),
    }
    Ok(())
}

/// Differs after any change to the key file or a secret file.
fn credential_stamps(pool: &PoolFile) -> Vec<Option<(u64, i64, i64)>> {
    let secrets = pool.nodes.iter().filter_map(|node| Some(&node.server.as_ref()?.secret_file));
    let stamp = |file: std::fs::Metadata| (file.ino(), file.ctime(), file.ctime_nsec());
    secrets.chain(&pool.key_file).map(|path| std::fs::metadata(path).ok().map(stamp)).collect()
}
