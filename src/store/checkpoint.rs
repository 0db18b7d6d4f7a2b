//! Taking the log into the checkpoint, and merging the checkpoint's runs, beside the commits.
//!
//! Every step makes new parts, stores them on the nodes, publishes a view that lists them, and only then deletes what
//! they replace. The index always has the checkpoint that the roster's view lists.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;

use super::Store;
use crate::environment::{joined, offload};
use crate::error::{Error, chain};
use crate::meta::{Checkpoint, Counter, IndexError, PartId, Press, Segment};

/// Commits are in the checkpoint, and so on more nodes than the log's, after about this long.
const FLUSH_AFTER: Duration = Duration::from_secs(30);
/// After a flush has failed, changes do not wait for another for this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A step merges until it has made this many parts' worth, which with the last merge fits in [`STEP_PARTS`].
const MERGED_PARTS: u64 = 1;
/// The room, in parts, that is kept for one step.
pub(super) const STEP_PARTS: u64 = 4;
/// With more runs than this, whoever flushes also merges.
const MOST_RUNS: usize = 10;
/// Parts grow with the checkpoint so that there are about this many, up to this many chunks each.
const USUAL_PARTS: u64 = 256;
const MOST_PART_CHUNKS: u64 = 16;

/// Lets one step run at a time.
#[derive(Default)]
pub(super) struct Checkpointer {
    /// While rows are frozen: the segment that follows them, and an end that it has reached.
    frozen: Arc<Mutex<Option<(Segment, u64)>>>,
    times: parking_lot::Mutex<Times>,
}

#[derive(Default)]
struct Times {
    /// When the log was first seen to hold rows.
    logged: Option<Instant>,
    /// When a flush failed, if none has succeeded since.
    failed: Option<Instant>,
}

/// The right to change the checkpoint.
pub(super) struct Turn(OwnedMutexGuard<Option<(Segment, u64)>>);

impl Checkpointer {
    pub(super) async fn turn(&self) -> Turn {
        Turn(self.frozen.clone().lock_owned().await)
    }

    pub(super) fn is_failing(&self) -> bool {
        self.times.lock().failed.is_some()
    }

    pub(super) fn has_just_failed(&self) -> bool {
        self.times.lock().failed.is_some_and(|at| at.elapsed() < RETRY_AFTER)
    }

    fn is_overdue(&self, has_rows: bool) -> bool {
        let logged = &mut self.times.lock().logged;
        *logged = has_rows.then(|| logged.unwrap_or_else(Instant::now));
        logged.is_some_and(|since| since.elapsed() >= FLUSH_AFTER)
    }

    fn note_flush(&self, succeeded: bool) {
        let mut times = self.times.lock();
        *times = Times { logged: times.logged.filter(|_| !succeeded), failed: (!succeeded).then(Instant::now) };
    }
}

impl Store {
    /// Runs `work` with the turn, in a task of its own, so that a caller that gives up leaves nothing half done.
    pub(super) async fn in_turn<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>, Turn) -> F,
    ) -> T {
        joined(self.runtime.spawn(work(self.clone(), self.checkpointer.turn().await))).await
    }

    /// How many times over the log, or the memory of its rows, has reached the size at which it is flushed.
    pub(super) fn log_fullness(&self) -> u64 {
        let grown_bytes = self.lock().log.grown_bytes;
        (grown_bytes / self.pressure.log_limit()).max(self.index.logged_bytes() as u64 / self.tuning.checkpoint_bytes)
    }

    pub(super) fn part_bytes(&self) -> u64 {
        let (chunk_bytes, all_bytes) = (self.tuning.chunk_bytes as u64, self.roster().checkpoint_bytes());
        (all_bytes / USUAL_PARTS).clamp(chunk_bytes, MOST_PART_CHUNKS * chunk_bytes)
    }

    /// One round of the work that keeps the log short, the runs few and the shards in place. Returns whether there
    /// may be more.
    pub(crate) async fn tend_checkpoint(self: &Arc<Self>) -> Result<bool, Error> {
        if self.check_writable().is_err() {
            return Ok(false);
        }
        if self.checkpointer.is_overdue(self.index.has_unflushed()) || self.checkpointer.is_failing() {
            self.flush_log(0).await?;
        } else if self.log_fullness() > 0 {
            self.flush_log(1).await?;
        }
        Ok(self.merge_once(self.pressure.is_cramped()).await? || self.replace_some_shards().await?)
    }

    /// Commits, and takes the log into the checkpoint if there is room. With `thrifty`, also frees all that is deleted.
    pub(crate) async fn commit_tidily(self: &Arc<Self>, thrifty: bool) -> Result<(), Error> {
        self.commit().await?;
        let tidied = async {
            self.flush_log(0).await?;
            while thrifty && self.merge_once(true).await? {}
            Ok(())
        };
        match tidied.await {
            Err(Error::NoSpace) => Ok(()),
            outcome => outcome,
        }
    }

    /// Takes every commit so far into the checkpoint, unless by its turn the log is less full than `least_fullness`.
    pub(super) async fn flush_log(self: &Arc<Self>, least_fullness: u64) -> Result<(), Error> {
        if !self.is_writable() {
            return Ok(());
        }
        self.in_turn(move |store, mut turn| async move {
            let mut flushed = store.flush_all(&mut turn, least_fullness).await;
            // Merging away what was deleted may make the room.
            while matches!(flushed, Err(Error::NoSpace)) && store.step(&mut turn, false, true).await.unwrap_or(false) {
                flushed = store.flush_all(&mut turn, least_fullness).await;
            }
            store.checkpointer.note_flush(flushed.is_ok());
            flushed?;
            let is_cramped = store.pressure.is_cramped();
            while (is_cramped || store.roster().view.checkpoint.len() > MOST_RUNS)
                && store.step(&mut turn, false, is_cramped).await?
            {}
            Ok(())
        })
        .await
    }

    async fn flush_all(self: &Arc<Self>, turn: &mut Turn, least_fullness: u64) -> Result<(), Error> {
        if turn.0.is_some() {
            self.step(turn, true, false).await?;
        }
        // A commit answers before its rows reach the index.
        drop(self.log.lock().await);
        let fullness = self.log_fullness();
        if fullness >= least_fullness && (fullness > 0 || self.index.has_unflushed()) {
            *turn.0 = Some(self.roll().await?);
            self.step(turn, true, false).await?;
        }
        Ok(())
    }

    /// Returns whether anything was due.
    async fn merge_once(self: &Arc<Self>, eager: bool) -> Result<bool, Error> {
        if !self.is_writable() || self.index.checkpoint()?.due_run(self.part_bytes() as usize, eager).is_none() {
            return Ok(false);
        }
        self.in_turn(move |store, mut turn| async move { store.step(&mut turn, false, eager).await }).await
    }

    /// Makes a run of the frozen rows if it `flushes`, and merges a bounded amount. Returns whether it did anything.
    async fn step(self: &Arc<Self>, turn: &mut Turn, flushes: bool, eager: bool) -> Result<bool, Error> {
        self.check_writable()?;
        let (store, part_bytes) = (self.clone(), self.part_bytes());
        let made = offload(usize::MAX, move || {
            let press =
                Press { folder: &store.folder, part_bytes: part_bytes as usize, new_id: &|| store.entropy.next() };
            let mut next = if flushes { store.index.flushed(&press)? } else { store.index.checkpoint()? };
            let mut has_changed = flushes;
            while next.unplaced_bytes() < MERGED_PARTS * part_bytes
                && let Some(run) = next.due_run(press.part_bytes, eager)
            {
                (next, has_changed) = (next.merged(run, &press)?, true);
            }
            Ok::<_, IndexError>(has_changed.then_some(next))
        });
        let adopted = async {
            let Some(next) = made.await? else { return Ok(false) };
            let next = self.place_new_parts(next).await?;
            self.adopt(turn, next, flushes).await.map(|()| true)
        };
        let adopted = adopted.await;
        if !matches!(adopted, Ok(false)) {
            self.clean_up(turn).await;
        }
        adopted
    }

    /// Stores again some of the parts whose shards are not where they should be. Returns whether there were any.
    pub(crate) async fn replace_some_shards(self: &Arc<Self>) -> Result<bool, Error> {
        if self.check_writable().is_err() || self.misplaced_parts().is_empty() {
            return Ok(false);
        }
        self.in_turn(|store, mut turn| async move {
            let misplaced = store.misplaced_parts();
            let replaced = store.replace_shards(&mut turn, &misplaced).await;
            store.clean_up(&turn).await;
            let left = store.misplaced_parts();
            // A node that has room and takes no shard must not keep this going for ever.
            replaced.map(|()| misplaced.iter().any(|(part, _)| left.iter().all(|(other, _)| other != part)))
        })
        .await
    }

    async fn replace_shards(self: &Arc<Self>, turn: &mut Turn, misplaced: &[(PartId, bool)]) -> Result<(), Error> {
        let (before, mut written_bytes, mut mending_bytes) = (self.index.checkpoint()?, 0, 0);
        let mut next = before.clone();
        for part in before.parts() {
            let Some(&(_, is_for_loss)) = misplaced.iter().find(|(id, _)| *id == part.record().id) else { continue };
            if written_bytes >= (STEP_PARTS - 1) * self.part_bytes() {
                break;
            }
            let (placed, shard_bytes) = self.place(part).await?;
            next = next.replacing(&placed);
            written_bytes += u64::from(part.record().bytes);
            mending_bytes += if is_for_loss { shard_bytes } else { 0 };
        }
        self.adopt(turn, next, false).await?;
        if mending_bytes > 0 {
            self.lock().tables.count(Counter::MetadataBytes, mending_bytes as i64)?;
        }
        Ok(())
    }

    /// Publishes a checkpoint whose parts are on the nodes.
    async fn adopt(&self, turn: &mut Turn, next: Checkpoint, holds_frozen: bool) -> Result<(), Error> {
        let (manifest, follows, mut edited) = (next.manifest(), turn.0.filter(|_| holds_frozen), None);
        let published = self.members.publish(&self.entropy, |view| {
            view.checkpoint.clone_from(&manifest);
            // A journal that was begun meanwhile holds the frozen rows too, which does no harm.
            if let Some((segment, end)) = follows.filter(|(segment, _)| segment.journal == view.journal.id) {
                (view.journal.start, view.journal.least_end) = (segment.start, end.max(view.journal.least_end));
            }
            edited = Some(view.journal.first_segment());
        });
        let published = published.await;
        let view = &self.roster().view;
        let has_log = |first: Segment| first.journal != view.journal.id || first.start == view.journal.start;
        if view.checkpoint == manifest && edited.is_some_and(has_log) {
            self.index.install(next, holds_frozen);
            turn.0.take_if(|_| holds_frozen);
        }
        if let Err(error) = &published {
            tracing::debug!("cannot publish a checkpoint: {}", chain(error));
            self.distrust_journal(&mut *self.log.lock().await, false);
        }
        published
    }

    /// Deletes the parts and segments that are no longer needed, here and on the nodes.
    async fn clean_up(self: &Arc<Self>, turn: &Turn) {
        let store = self.clone();
        offload(usize::MAX, move || store.prune_index_folder()).await;
        self.sweep_metadata(turn).await;
        self.check_journal_room();
    }

    pub(super) fn prune_index_folder(&self) {
        if let Ok(checkpoint) = self.index.checkpoint() {
            self.folder.keep_only(checkpoint.parts().map(|part| part.record().id));
        }
    }
}
