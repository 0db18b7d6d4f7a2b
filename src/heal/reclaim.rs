//! Finding space in a pool that looks full, by ever dearer means.

use std::time::Duration;

use tokio::sync::MutexGuard;
use tokio::time::Instant;

use super::{Healer, Zeal};
use crate::error::{Error, chain};

/// After a search that found nothing, writes fail at once for this long, unless data is deleted.
const RESIGNED_FOR: Duration = Duration::from_secs(2);
const MOST_ROUNDS: usize = 6;

/// When a search last failed, and how much live data there was.
#[derive(Default)]
pub(super) struct Futility(Option<(Instant, u64)>);

/// One writer's search. Others wait behind it, and then try the space that it found.
pub(crate) struct Search<'a> {
    healer: &'a Healer,
    futility: MutexGuard<'a, Futility>,
    round: usize,
}

impl Healer {
    pub(crate) async fn search_for_space(&self) -> Search<'_> {
        Search { healer: self, futility: self.reclaiming.lock().await, round: 0 }
    }
}

impl Search<'_> {
    /// Tries the next means of making room for `policy`. Fails when there is none left.
    pub(crate) async fn widen(&mut self, policy: &str) -> Result<(), Error> {
        let store = &self.healer.store;
        let (live_bytes, has_orphans) = {
            let state = store.lock();
            (state.live_bytes, state.holds.has_loose_orphans)
        };
        if !has_orphans && self.futility.0.is_some_and(|(at, live)| at.elapsed() < RESIGNED_FOR && live <= live_bytes) {
            return Err(Error::NoSpace);
        }
        self.round += 1;
        let found = match self.round {
            1 => self.settle().await.map(|()| true),
            2..=MOST_ROUNDS => match self.healer.compact(Zeal::Desperate).await {
                Ok(false) => self.healer.spread_out(policy).await,
                outcome => outcome,
            },
            _ => Ok(false),
        };
        if found.inspect_err(|error| tracing::debug!("cannot free space: {}", chain(error))).unwrap_or(false) {
            store.check_journal_room();
            return Ok(());
        }
        self.futility.0 = Some((Instant::now(), store.lock().live_bytes));
        Err(Error::NoSpace)
    }

    /// Lets everything that is already dead give its space back.
    async fn settle(&self) -> Result<(), Error> {
        let store = &self.healer.store;
        store.reap_orphans().await?;
        store.seal_all().await.ok();
        store.commit_tidily(true).await?;
        store.settle_space().await
    }
}
