//! Finding space in a pool that looks full, by ever dearer means.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Job, Scheduler, Turn};
use mendfs_membership::Members;
use mendfs_store::{Checkpointer, Cleaner, Components, MetadataStore, OpenStripes, Purpose, preallocated_totals};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::ager::Ager;
use crate::compactor::{CompactionThreshold, Compactor};
use crate::rebalancer::Rebalancer;

/// After a search that found nothing, writes fail at once for this long, unless something is deleted.
const RESIGNED_FOR: Duration = Duration::from_secs(2);
const MOST_ROUNDS: usize = 6;
/// For a write whose room was promised.
const MOST_PROMISED_ROUNDS: usize = 64;

/// One writer's search. Others wait behind it, and then try the space that it found.
pub struct Search<'a> {
    reclaimer: &'a Reclaimer,
    _turn: Turn<'a>,
    round: usize,
}

/// The live bytes, the preallocated bytes, the files and the snapshots.
type Contents = [u64; 4];

pub struct Reclaimer {
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    open: Arc<OpenStripes>,
    checkpointer: Arc<Checkpointer>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,

    rebalancer: Arc<Rebalancer>,
    compactor: Arc<Compactor>,
    ager: Arc<Ager>,
    /// When a search last failed for each policy, and what the pool held then.
    futility: Mutex<BTreeMap<String, (Instant, Contents)>>,
}

impl Reclaimer {
    pub fn new(
        store: &Components,
        scheduler: Arc<Scheduler>,
        rebalancer: Arc<Rebalancer>,
        compactor: Arc<Compactor>,
        ager: Arc<Ager>,
    ) -> Self {
        let Components { members, metadata, open, checkpointer, cleaner, .. } = store.clone();
        Self {
            members,
            metadata,
            open,
            checkpointer,
            cleaner,
            scheduler,
            rebalancer,
            compactor,
            ager,
            futility: Mutex::default(),
        }
    }

    fn contents(&self) -> Contents {
        let (seen, roster) = (self.metadata.read(), self.members.roster());
        let preallocated_bytes = preallocated_totals(&seen, &roster).values().sum();
        [seen.live_bytes(), preallocated_bytes, seen.files().count().unwrap_or(0), seen.snapshots().all().len() as u64]
    }

    /// Lets everything that is already dead give its space back.
    async fn free_dead_space(&self) -> Result<(), Error> {
        self.cleaner.reap_orphans().await?;
        self.open.seal_all().await.ok();
        self.cleaner.free_dead_rows().await
    }

    pub async fn search_for_space(&self) -> Search<'_> {
        Search { reclaimer: self, _turn: self.scheduler.turn(Job::Reclaim).await, round: 0 }
    }
}

impl Search<'_> {
    /// Tries the next means of making room for `policy`. Fails when there is none left.
    #[boxed]
    pub async fn widen(&mut self, policy: &str, purpose: Purpose) -> Result<(), Error> {
        let Reclaimer { metadata, checkpointer, rebalancer, compactor, ager, futility, .. } = self.reclaimer;
        let now = self.reclaimer.contents();
        let has_lost_nothing = |then: Contents| then.iter().zip(now).all(|(&then, now)| then <= now);
        let is_futile = futility
            .lock()
            .get(policy)
            .is_some_and(|&(at, then)| at.elapsed() < RESIGNED_FOR && has_lost_nothing(then));
        let is_promised = purpose == Purpose::Promised;
        if is_futile && !is_promised && !metadata.inode_refs.has_loose_orphans() {
            return Err(Error::NoSpace);
        }
        self.round += 1;
        let most_rounds = if is_promised { MOST_PROMISED_ROUNDS } else { MOST_ROUNDS };
        let found = match self.round {
            1 => self.reclaimer.free_dead_space().await.map(|()| true),
            round if round <= most_rounds => match compactor.compact(CompactionThreshold::Full).await {
                Ok(true) => Ok(true),
                _ if matches!(ager.make_room(policy).await, Ok(true)) => Ok(true),
                Ok(false) => rebalancer.spread_out(policy).await,
                failed => failed,
            },
            _ => Ok(false),
        };
        if found.inspect_err(|error| tracing::debug!("cannot free space: {}", chain(error))).unwrap_or(false) {
            checkpointer.check_room();
            return Ok(());
        }
        let now = self.reclaimer.contents();
        futility.lock().insert(policy.to_owned(), (Instant::now(), now));
        Err(Error::NoSpace)
    }
}
