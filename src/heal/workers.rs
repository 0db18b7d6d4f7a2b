//! The tasks that run for as long as a volume is open.

use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::{Healer, Zeal};
use crate::error::{Error, chain};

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
/// Without changes for this long, the pool is idle.
const IDLE_AFTER: Duration = Duration::from_secs(3);
const LONGEST_CHECKPOINT_PAUSE: Duration = Duration::from_secs(8);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

impl Healer {
    /// Starts the workers that every volume needs, and with `background` those that mend and tidy.
    pub(crate) fn start(self: &Arc<Self>, background: bool) -> JoinSet<()> {
        let mut workers = JoinSet::new();
        workers.spawn(self.clone().watch());
        workers.spawn(self.clone().flush());
        workers.spawn(self.clone().tend_checkpoint());
        if background {
            let this = || self.clone();
            workers.spawn(
                this().repeat("keep the members", CLOSE_WATCH_PERIOD, |healer| async move { healer.keep(false).await }),
            );
            workers.spawn(this().repair_when_wanted());
            workers.spawn(this().repeat("drain", TICK, |healer| async move { healer.drain().await }));
            workers.spawn(this().repeat("re-encode", TICK, |healer| async move {
                healer.recode().await.and(healer.rebalance().await)
            }));
            workers.spawn(this().repeat("compact", TICK, Self::tidy));
            workers.spawn(this().repeat("scrub", TICK, |healer| async move { healer.scrub_if_due().await }));
        }
        workers
    }

    /// Runs a job again and again. After a failure it waits ever longer, unless the nodes change.
    async fn repeat<F: Future<Output = Result<(), Error>>>(
        self: Arc<Self>,
        name: &str,
        period: Duration,
        job: impl Fn(Arc<Self>) -> F,
    ) {
        let mut pause = TICK;
        loop {
            sleep(if self.has_fresh_absence() { period } else { period.max(WATCH_PERIOD) }).await;
            let view = self.situation();
            match job(self.clone()).await {
                Ok(()) => pause = TICK,
                Err(Error::ReadOnly) => {}
                Err(error) => {
                    tracing::warn!("cannot {name}: {}", chain(&error));
                    let resume = Instant::now() + pause;
                    pause = (2 * pause).min(LONGEST_PAUSE);
                    while Instant::now() < resume && view == self.situation() {
                        sleep(TICK).await;
                    }
                }
            }
        }
    }

    /// Changes when a node comes or goes, or the members change.
    fn situation(&self) -> Vec<(crate::membership::Role, bool)> {
        self.store.roster().members().map(|(member, link)| (member.role, link.is_online())).collect()
    }

    fn has_fresh_absence(&self) -> bool {
        let roster = self.store.roster();
        let mut absences =
            roster.members().filter(|(member, _)| !member.has_left()).filter_map(|(_, link)| link.absence());
        absences.any(|(since, _)| since.elapsed() < CLOSE_WATCH_FOR)
    }

    async fn watch(self: Arc<Self>) {
        loop {
            self.watch_once().await;
        }
    }

    pub(crate) async fn watch_once(&self) {
        sleep(if self.has_fresh_absence() { CLOSE_WATCH_PERIOD } else { WATCH_PERIOD }).await;
        self.store.members.look(CLOSE_WATCH_PERIOD, false).await;
        self.announce();
    }

    async fn repair_when_wanted(self: Arc<Self>) {
        loop {
            self.repair_wanted.notified().await;
            if let Err(error) = self.repair_in_background().await {
                tracing::warn!("cannot repair: {}", chain(&error));
                sleep(TICK).await;
            }
        }
    }

    async fn tend_checkpoint(self: Arc<Self>) {
        let mut pause = TICK;
        loop {
            self.store.begin_if_possible().await;
            match self.store.tend_checkpoint().await {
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
            let _tick = timeout(TICK, self.store.checkpoint_wanted.notified()).await;
        }
    }

    async fn flush(self: Arc<Self>) {
        let (mut clean_at, mut is_failing) = (Instant::now(), false);
        loop {
            let is_wanted = timeout(TICK, self.store.commit_wanted.notified()).await.is_ok();
            self.store.forget_quiet_readers();
            let outcome = self.flush_once(is_wanted, &mut clean_at).await;
            if let (Err(error), false) = (&outcome, is_failing) {
                tracing::error!("cannot commit: {}", chain(error));
            }
            is_failing = outcome.is_err();
            if is_wanted {
                sleep(LEAST_COMMIT_PERIOD).await;
            }
        }
    }

    async fn flush_once(&self, is_wanted: bool, clean_at: &mut Instant) -> Result<(), Error> {
        let store = &self.store;
        if store.check_writable().is_ok() {
            store.reap_orphans().await?;
            store.seal_idle(SEAL_AFTER)?;
            store.check_journal_room();
        }
        let (now, is_dirty) = (Instant::now(), store.lock().awaits_commit());
        if is_dirty && (is_wanted || now - *clean_at >= COMMIT_AFTER) {
            store.commit().await?;
            *clean_at = now;
        } else if !is_dirty {
            *clean_at = now;
        }
        Ok(())
    }

    async fn tidy(self: Arc<Self>) -> Result<(), Error> {
        if self.store.check_writable().is_err() || !self.store.roster().absent().is_empty() {
            return Ok(());
        }
        let is_idle = self.store.lock().changed.is_none_or(|changed| changed.elapsed() >= IDLE_AFTER);
        self.compact(if is_idle { Zeal::Idle } else { Zeal::Busy }).await.map(drop)
    }
}
