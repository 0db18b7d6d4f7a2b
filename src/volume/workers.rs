//! The tasks that run for as long as a volume is open.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_store::Store;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::jobs::Jobs;

const WATCH_PERIOD: Duration = Duration::from_millis(500);
/// A node that has just gone is looked at more often, to see soon what became of it.
const CLOSE_WATCH_PERIOD: Duration = Duration::from_millis(150);
const CLOSE_WATCH_FOR: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_secs(1);
/// With the tick, this brings unsynced changes to the nodes within five seconds.
const COMMIT_AFTER: Duration = Duration::from_secs(3);
const LEAST_COMMIT_PERIOD: Duration = Duration::from_millis(100);
/// An open stripe that has not grown for this long is sealed as it is.
const SEAL_AFTER: Duration = Duration::from_secs(10);
const LONGEST_CHECKPOINT_PAUSE: Duration = Duration::from_secs(8);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

type PeriodicJob = fn(&Jobs) -> BoxFuture<'_, Result<(), Error>>;

const PERIODIC_JOBS: [(&str, Duration, PeriodicJob); 7] = [
    ("check the members", CLOSE_WATCH_PERIOD, |jobs| jobs.replacer.check_members(false).boxed()),
    ("drain", TICK, |jobs| jobs.repairer.empty_leavers().boxed()),
    ("re-encode", TICK, |jobs| async { jobs.recoder.recode().await.and(jobs.rebalancer.rebalance().await) }.boxed()),
    ("move old data", TICK, |jobs| jobs.ager.tend().boxed()),
    ("compact", TICK, |jobs| jobs.compactor.tidy().boxed()),
    ("keep the snapshots", TICK, |jobs| jobs.snapshotter.tend().boxed()),
    ("scrub", TICK, |jobs| jobs.scrubber.scrub_if_due().boxed()),
];

/// Starts the workers that every volume needs, and with `background` those that mend and tidy.
pub fn start(jobs: &Arc<Jobs>, background: bool) -> JoinSet<()> {
    let mut workers = JoinSet::new();
    workers.spawn(watch(jobs.clone()));
    workers.spawn(flush(jobs.store.clone()));
    workers.spawn(tend_checkpoint(jobs.store.clone()));
    if background {
        workers.spawn(repair_when_wanted(jobs.clone()));
        for (name, period, job) in PERIODIC_JOBS {
            workers.spawn(repeat(jobs.clone(), name, period, job));
        }
    }
    workers
}

/// Runs a job again and again. After a failure it waits ever longer, unless the nodes change.
async fn repeat(jobs: Arc<Jobs>, name: &str, period: Duration, job: PeriodicJob) {
    let store = &jobs.store;
    let mut pause = TICK;
    loop {
        sleep(if has_fresh_absence(store) { period } else { period.max(WATCH_PERIOD) }).await;
        let view = situation(store);
        match job(&jobs).await {
            Ok(()) => pause = TICK,
            Err(Error::ReadOnly) => {}
            Err(error) => {
                tracing::warn!("cannot {name}: {}", chain(&error));
                let resume = Instant::now() + pause;
                pause = (2 * pause).min(LONGEST_PAUSE);
                while Instant::now() < resume && view == situation(store) {
                    sleep(TICK).await;
                }
            }
        }
    }
}

/// Changes when a node comes or goes, or the members change.
fn situation(store: &Store) -> Vec<(mendfs_membership::Role, bool)> {
    store.roster().members().map(|(member, link)| (member.role, link.is_online())).collect()
}

fn has_fresh_absence(store: &Store) -> bool {
    let roster = store.roster();
    let mut absences = roster.members().filter(|(member, _)| !member.has_left()).filter_map(|(_, link)| link.absence());
    absences.any(|(since, _)| since.elapsed() < CLOSE_WATCH_FOR)
}

/// Checks the nodes for ever.
pub async fn watch(jobs: Arc<Jobs>) {
    loop {
        sleep(if has_fresh_absence(&jobs.store) { CLOSE_WATCH_PERIOD } else { WATCH_PERIOD }).await;
        jobs.store.members.check_nodes(CLOSE_WATCH_PERIOD, false).await;
        jobs.reporter.announce();
    }
}

async fn repair_when_wanted(jobs: Arc<Jobs>) {
    loop {
        jobs.scheduler.repair_wanted.notified().await;
        if let Err(error) = jobs.repairer.repair_in_background().await {
            tracing::warn!("cannot repair: {}", chain(&error));
            sleep(TICK).await;
        }
    }
}

async fn tend_checkpoint(store: Arc<Store>) {
    let mut pause = TICK;
    loop {
        store.epoch.begin_if_possible().await;
        match store.checkpointer.tend().await {
            Ok(true) => continue,
            Ok(false) => pause = TICK,
            Err(error) => {
                if pause == TICK {
                    tracing::warn!("cannot write a checkpoint: {}", chain(&error));
                }
                sleep(pause).await;
                pause = (2 * pause).min(LONGEST_CHECKPOINT_PAUSE);
            }
        }
        let _tick = timeout(TICK, store.log.is_long.notified()).await;
    }
}

async fn flush(store: Arc<Store>) {
    let (mut clean_at, mut is_failing) = (Instant::now(), false);
    loop {
        let is_wanted = timeout(TICK, store.log.wanted.notified()).await.is_ok();
        store.reader.forget_quiet_readers();
        let outcome = flush_once(&store, is_wanted, &mut clean_at).await;
        if let (Err(error), false) = (&outcome, is_failing) {
            tracing::error!("cannot commit: {}", chain(error));
        }
        is_failing = outcome.is_err();
        if is_wanted {
            sleep(LEAST_COMMIT_PERIOD).await;
        }
    }
}

async fn flush_once(store: &Store, is_wanted: bool, clean_at: &mut Instant) -> Result<(), Error> {
    if store.can_write() {
        store.reap_orphans().await?;
        store.open.seal_idle(SEAL_AFTER)?;
        store.checkpointer.check_room();
        store.space.store_sizes(store.log.awaits_commit())?;
    }
    let (now, is_dirty) = (Instant::now(), store.log.awaits_commit());
    if is_dirty && (is_wanted || now - *clean_at >= COMMIT_AFTER) {
        store.checkpointer.commit().await?;
        *clean_at = now;
    } else if !is_dirty {
        *clean_at = now;
    }
    Ok(())
}
