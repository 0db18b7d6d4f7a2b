//! The tasks that run for as long as a volume is open.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_membership::{Members, Role};
use mendfs_store::Store;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::jobs::Jobs;

const WATCH_PERIOD: Duration = Duration::from_millis(500);
/// A node that has just gone is looked at more often, to see soon what became of it.
const CLOSE_WATCH_PERIOD: Duration = Duration::from_millis(150);
const CLOSE_WATCH_FOR: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

type PeriodicJob = fn(&Jobs) -> BoxFuture<'_, Result<(), Error>>;

const PERIODIC_JOBS: [(&str, Duration, PeriodicJob); 8] = [
    ("check the members", CLOSE_WATCH_PERIOD, |jobs| jobs.replacer.check_members(false).boxed()),
    ("drain", TICK, |jobs| jobs.repairer.empty_leavers().boxed()),
    ("re-encode", TICK, |jobs| {
        async { jobs.recoder.recode().await.and(unless_paused(jobs, jobs.rebalancer.rebalance_in_background()).await) }
            .boxed()
    }),
    ("move old data", TICK, |jobs| unless_paused(jobs, jobs.ager.tend()).boxed()),
    ("compact", TICK, |jobs| unless_paused(jobs, jobs.compactor.tidy()).boxed()),
    ("keep the snapshots", TICK, |jobs| jobs.snapshotter.tend().boxed()),
    ("free what a receive has left", TICK, |jobs| jobs.receiver.tidy().boxed()),
    ("scrub", TICK, |jobs| {
        let round = async { jobs.reporter.schedule_default_scrub().and(jobs.scrubber.scrub_if_due().await) };
        unless_paused(jobs, round).boxed()
    }),
];

async fn unless_paused(jobs: &Jobs, round: impl Future<Output = Result<(), Error>>) -> Result<(), Error> {
    if jobs.scheduler.is_paused() { Ok(()) } else { round.await }
}

/// Starts the workers that every volume needs, and with `background` those that mend and tidy.
pub(crate) fn start(store: &Store, jobs: &Arc<Jobs>, background: bool) -> JoinSet<()> {
    let mut workers = JoinSet::new();
    workers.spawn(watch(jobs.clone()));
    store.start_workers(&mut workers);
    if background {
        workers.spawn(repair_when_wanted(jobs.clone()));
        workers.spawn(keep_records(jobs.clone()));
        for (name, period, job) in PERIODIC_JOBS {
            workers.spawn(repeat(jobs.clone(), name, period, job));
        }
    }
    workers
}

/// Runs a job again and again. After a failure it waits ever longer, unless the nodes change.
async fn repeat(jobs: Arc<Jobs>, name: &str, period: Duration, job: PeriodicJob) {
    let members = &jobs.members;
    let mut pause = TICK;
    loop {
        sleep(if has_fresh_absence(members) { period } else { period.max(WATCH_PERIOD) }).await;
        let view = situation(members);
        match job(&jobs).await {
            Ok(()) => pause = TICK,
            Err(Error::ReadOnly | Error::Paused) => {}
            Err(error) => {
                tracing::warn!("cannot {name}: {}", chain(&error));
                let resume = Instant::now() + pause;
                pause = (2 * pause).min(LONGEST_PAUSE);
                while Instant::now() < resume && view == situation(members) {
                    sleep(TICK).await;
                }
            }
        }
    }
}

/// Changes when a node comes or goes, or the members change.
fn situation(members: &Members) -> Vec<(Role, bool)> {
    members.roster().members().map(|(member, link)| (member.role, link.is_online())).collect()
}

fn has_fresh_absence(members: &Members) -> bool {
    let roster = members.roster();
    let mut absences = roster.members().filter(|(member, _)| !member.has_left()).filter_map(|(_, link)| link.absence());
    absences.any(|(since, _)| since.elapsed() < CLOSE_WATCH_FOR)
}

/// Checks the nodes for ever.
pub(crate) async fn watch(jobs: Arc<Jobs>) {
    loop {
        sleep(if has_fresh_absence(&jobs.members) { CLOSE_WATCH_PERIOD } else { WATCH_PERIOD }).await;
        jobs.members.check_nodes(CLOSE_WATCH_PERIOD, false).await;
        jobs.reporter.announce();
    }
}

/// Unlike a periodic job, this never backs off: a pool that cannot store its warnings must still raise them.
async fn keep_records(jobs: Arc<Jobs>) {
    let mut is_failing = false;
    loop {
        sleep(TICK).await;
        let outcome = jobs.reporter.tend().await;
        if let (Err(error), false) = (&outcome, is_failing) {
            tracing::warn!("cannot store the latest warnings and events: {}", chain(error));
        }
        is_failing = outcome.is_err();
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
