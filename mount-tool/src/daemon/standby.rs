//! Getting a pool that has a coordinator: at once, or as a standby when its owner is gone.

mod readiness;

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use mendfs_core::config::PoolFile;
use mendfs_core::{Error, Lookout, OpenOptions, Volume};
use tokio::time::{Instant, sleep};

use self::readiness::{TOO_FEW_NODES, keep_ready};
use crate::cluster::{Candidate, Outlook, Readiness, Stance, check_coordinator};
use crate::monitor::Metrics;
use crate::output::one_line;

/// Servers let go of a silent owner within this time, so nodes that stay locked for longer have a live one.
const EAGER_FOR: Duration = Duration::from_secs(10);
/// Waiting inside one attempt spares the next, which would wait anew for any node that died with the owner.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);
const EAGER_PAUSE: Duration = Duration::from_millis(100);
const EDIT_LOOK_PERIOD: Duration = Duration::from_millis(500);
const UNMOUNTED_RIVAL_PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_secs(2);

/// Wins the election, or fails. It waits for the lease of an owner that may just have died, and for one that may yet
/// fail to mount.
pub async fn ask_for(pool: &PoolFile) -> Result<Candidate> {
    let candidate = Candidate::enter(pool, Lookout::new(pool.clone()).pool_id().await?, Stance::Asking)?;
    let (began, mut outlook) = (Instant::now(), candidate.outlook());
    let has_waited = |seen: &Outlook| {
        let patience = if matches!(seen.rival(), Some((_, false))) { UNMOUNTED_RIVAL_PATIENCE } else { PAUSE };
        seen.is_known() && began.elapsed() >= seen.lease_lifetime() + patience
    };
    let is_settled = |seen: &Outlook| seen.is_elected() || seen.problem().is_some() || has_waited(seen);
    let seen = outlook.wait_for(is_settled).await?.clone();
    if seen.is_elected() {
        return Ok(candidate);
    }
    candidate.resign().await;
    match seen.problem() {
        Some(problem) => bail!("{problem}; to mount without it, take `coordinator` out of the pool file"),
        None => {
            let owner = seen.rival().unwrap_or_default().0;
            bail!("machine {owner:?} has the pool; `mendfs mount --standby` waits for it")
        }
    }
}

/// Says a thing once, until there is another to say.
#[derive(Default)]
struct Voice(Option<String>);

impl Voice {
    fn warn(&mut self, about: &str, error: Error) {
        self.say(Some(format!("{about}: {}", one_line(&error.into()))));
    }

    fn say(&mut self, message: Option<String>) {
        if std::mem::replace(&mut self.0, message) != self.0 {
            self.0.iter().for_each(|message| tracing::warn!("{message}"));
        }
    }
}

/// Joins the queue as soon as a node says which pool this is.
pub async fn enrol(pool: &PoolFile, lookout: &Lookout, metrics: &Metrics) -> Result<Candidate> {
    let mut voice = Voice::default();
    let (pool_id, is_ready) = loop {
        match lookout.warm_index().await {
            // Found out now, and not on the day that it is needed.
            Err(error @ (Error::Key(_) | Error::Index(_) | Error::Format { .. })) => return Err(error.into()),
            warmed => match lookout.pool_id().await {
                Ok(pool_id) => break (pool_id, warmed.unwrap_or(false)),
                Err(error) => voice.warn("waiting for the nodes", error),
            },
        }
        sleep(PAUSE).await;
    };
    let readiness = Readiness::unless((!is_ready).then(|| TOO_FEW_NODES.to_owned()));
    let candidate = Candidate::enter(pool, pool_id, Stance::Waiting(readiness))?;
    metrics.show_election(candidate.outlook());
    tracing::info!(pool = ?pool.path, "standing by");
    Ok(candidate)
}

/// Returns once this process has been elected and has opened the pool.
pub async fn take_over(
    pool: &PoolFile,
    point: &Path,
    options: &OpenOptions,
    lookout: &Lookout,
    candidate: &Candidate,
) -> Result<Volume> {
    let (mut outlook, mut voice) = (candidate.outlook(), Voice::default());
    loop {
        tokio::select! {
            biased;
            elected = outlook.wait_for(Outlook::is_elected) => drop(elected?),
            never = keep_ready(pool, point, lookout, candidate) => match never {},
        }
        tracing::info!("no owner has a lease, so this machine tries to take the pool");
        let began = Instant::now();
        while outlook.borrow().is_elected() {
            let mut options = options.clone();
            options.lock_patience = if began.elapsed() < EAGER_FOR { LOCK_PATIENCE } else { Duration::ZERO };
            match Volume::open(pool.clone(), options).await {
                Ok(volume) => return Ok(volume),
                Err(error) if error.is_in_use() && began.elapsed() < EAGER_FOR => sleep(EAGER_PAUSE).await,
                Err(error) if error.is_in_use() => {
                    voice.warn("the owner has no lease, and still has the nodes", error);
                    sleep(PAUSE).await;
                }
                Err(error) => {
                    voice.warn("cannot take the pool", error);
                    candidate.take_stance(Stance::Waiting(Readiness::unless(voice.0.clone())));
                    candidate.step_back().await;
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
        sleep(EDIT_LOOK_PERIOD).await;
        let now = read();
        let is_steady = std::mem::replace(&mut before, now) == before;
        if is_steady && before != first && PoolFile::load(pool_file).is_ok_and(|new| check_coordinator(&new).is_ok()) {
            return tracing::info!("the pool file has changed, so this standby starts anew");
        }
    }
}
