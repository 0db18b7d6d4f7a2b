//! Getting a pool that has a coordinator: at once, or as a standby when its owner is gone.

mod readiness;

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use mendfs_core::config::PoolFile;
use mendfs_core::{Error, Lookout, OpenOptions, Volume};
use tokio::time::{Instant, sleep};

use self::readiness::{TOO_FEW_NODES, keep_ready};
use crate::cluster::{Candidate, Intent, Observation, Readiness, check_coordinator};
use crate::monitor::Metrics;
use crate::output::one_line;

/// Servers release the lock of a silent owner within this time, so nodes that stay locked for longer have a live one.
const QUICK_RETRIES_FOR: Duration = Duration::from_secs(10);
/// Waiting inside one attempt spares the next, which would wait anew for any node that died with the owner.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const QUICK_RETRY_PAUSE: Duration = Duration::from_millis(100);
const EDIT_POLL_INTERVAL: Duration = Duration::from_millis(500);
const UNMOUNTED_OWNER_TIMEOUT: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_secs(2);

/// Wins the election, or fails. It waits for the lease of an owner that may just have died, and for one that may yet
/// fail to mount.
pub async fn ask_for(pool: &PoolFile) -> Result<Candidate> {
    let candidate = Candidate::enter(pool, Lookout::new(pool.clone()).pool_id().await?, Intent::Asking)?;
    let (began, mut observation) = (Instant::now(), candidate.observation());
    let has_waited = |seen: &Observation| {
        let time_limit = if matches!(seen.other_owner(), Some((_, false))) { UNMOUNTED_OWNER_TIMEOUT } else { PAUSE };
        seen.is_known() && began.elapsed() >= seen.lease_lifetime() + time_limit
    };
    let is_decided = |seen: &Observation| seen.is_elected() || seen.problem().is_some() || has_waited(seen);
    let seen = observation.wait_for(is_decided).await?.clone();
    if seen.is_elected() {
        return Ok(candidate);
    }
    candidate.resign().await;
    match seen.problem() {
        Some(problem) => bail!("{problem}; to mount without it, take `coordinator` out of the pool file"),
        None => {
            let owner = seen.other_owner().unwrap_or_default().0;
            bail!("machine {owner:?} has the pool; `mendfs mount --standby` waits for it")
        }
    }
}

/// Logs a warning once, and again only when it changes.
#[derive(Default)]
struct LastWarning(Option<String>);

impl LastWarning {
    fn warn(&mut self, about: &str, error: Error) {
        self.set(Some(format!("{about}: {}", one_line(&error.into()))));
    }

    fn set(&mut self, message: Option<String>) {
        if std::mem::replace(&mut self.0, message) != self.0 {
            self.0.iter().for_each(|message| tracing::warn!("{message}"));
        }
    }
}

/// Joins the queue as soon as a node says which pool this is.
pub async fn register(pool: &PoolFile, lookout: &Lookout, metrics: &Metrics) -> Result<Candidate> {
    let mut warning = LastWarning::default();
    let (pool_id, is_ready) = loop {
        match lookout.warm_index().await {
            // Found out now, and not on the day that it is needed.
            Err(error @ (Error::Key(_) | Error::Index(_) | Error::Format { .. })) => return Err(error.into()),
            warmed => match lookout.pool_id().await {
                Ok(pool_id) => break (pool_id, warmed.unwrap_or(false)),
                Err(error) => warning.warn("waiting for the nodes", error),
            },
        }
        sleep(PAUSE).await;
    };
    let readiness = Readiness::unless((!is_ready).then(|| TOO_FEW_NODES.to_owned()));
    let candidate = Candidate::enter(pool, pool_id, Intent::Waiting(readiness))?;
    metrics.show_election(candidate.observation());
    tracing::info!(pool = ?pool.path, "standing by");
    Ok(candidate)
}

/// Returns once this process has been elected and has opened the pool. `point` is where it has yet to mount.
pub async fn take_over(
    pool: &PoolFile,
    point: Option<&Path>,
    options: &OpenOptions,
    lookout: &Lookout,
    candidate: &Candidate,
) -> Result<Volume> {
    let (mut observation, mut warning) = (candidate.observation(), LastWarning::default());
    loop {
        tokio::select! {
            biased;
            elected = observation.wait_for(Observation::is_elected) => drop(elected?),
            never = keep_ready(pool, point, lookout, candidate) => match never {},
        }
        tracing::info!("no owner has a lease, so this machine tries to take the pool");
        let began = Instant::now();
        while observation.borrow().is_elected() {
            let mut options = options.clone();
            options.lock_patience = if began.elapsed() < QUICK_RETRIES_FOR { LOCK_TIMEOUT } else { Duration::ZERO };
            match Volume::open(pool.clone(), options).await {
                Ok(volume) => return Ok(volume),
                Err(error) if error.is_in_use() && began.elapsed() < QUICK_RETRIES_FOR => {
                    sleep(QUICK_RETRY_PAUSE).await
                }
                Err(error) if error.is_in_use() => {
                    warning.warn("the owner has no lease, and still has the nodes", error);
                    sleep(PAUSE).await;
                }
                Err(error) => {
                    warning.warn("cannot take the pool", error);
                    candidate.set_intent(Intent::Waiting(Readiness::unless(warning.0.clone())));
                    candidate.revoke_lease().await;
                    sleep(PAUSE).await;
                }
            }
        }
    }
}

/// Returns when the pool file has another text, which makes sense and has stayed so for a moment. A takeover by the old
/// one would take a node that has been added for a lost one.
pub async fn edited(pool_file: &Path) {
    let read = || std::fs::read(pool_file).ok();
    let (first, mut before) = (read(), read());
    loop {
        sleep(EDIT_POLL_INTERVAL).await;
        let now = read();
        let is_steady = std::mem::replace(&mut before, now) == before;
        if is_steady && before != first && PoolFile::load(pool_file).is_ok_and(|new| check_coordinator(&new).is_ok()) {
            return tracing::info!("the pool file has changed, so this standby starts anew");
        }
    }
}
