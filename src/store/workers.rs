//! The tasks that commit and checkpoint without being asked, for as long as a store is open.

use std::time::Duration;

use mendfs_base::text::chain;
use mendfs_error::Error;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::{Components, Store};

const TICK: Duration = Duration::from_secs(1);
/// With the tick, this brings unsynced changes to the nodes within five seconds.
const COMMIT_AFTER: Duration = Duration::from_secs(3);
const LEAST_COMMIT_PERIOD: Duration = Duration::from_millis(100);
/// An open stripe that has not grown for this long is sealed as it is.
const SEAL_AFTER: Duration = Duration::from_secs(10);
const LONGEST_CHECKPOINT_PAUSE: Duration = Duration::from_secs(8);

impl Store {
    pub fn start_workers(&self, workers: &mut JoinSet<()>) {
        workers.spawn(flush(self.components().clone()));
        workers.spawn(tend_checkpoint(self.components().clone()));
        workers.spawn(tend_placement_index(self.components().clone()));
    }
}

async fn tend_placement_index(store: Components) {
    loop {
        while store.metadata.has_placement_work() {
            store.metadata.ask_placement(|placement, catalog| placement.work(catalog.index())).await;
            // Whoever has a question gets the index between two steps.
            sleep(Duration::from_millis(1)).await;
        }
        sleep(TICK).await;
    }
}

async fn tend_checkpoint(store: Components) {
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

async fn flush(store: Components) {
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

async fn flush_once(store: &Components, is_wanted: bool, clean_at: &mut Instant) -> Result<(), Error> {
    if store.members.can_write() {
        store.cleaner.reap_orphans().await?;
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
