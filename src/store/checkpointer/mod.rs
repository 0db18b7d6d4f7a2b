//! Taking the log into the checkpoint, and merging the checkpoint's runs, beside the commits.
//!
//! Every step makes new parts, stores them on the nodes, publishes a view that lists them, and only then deletes what
//! they replace. The index always has the checkpoint that the roster's view lists.

mod audit;
mod shards;
mod surplus;

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use mendfs_base::tasks::{joined, offload};
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_membership::Members;
use mendfs_meta::{Checkpoint, Index, IndexError, IndexFolder, PartId, RunWriter, Segment};
use mendfs_node::environment::World;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;

pub use self::surplus::racks_to_spare;
use super::commit_log::CommitLog;
use super::metadata::MetadataStore;
use super::row_room::RowRoom;
use super::signals::RecheckSignal;
use super::space::{Purpose, STEP_PARTS, Space};
use super::tree_writer::unless_short_of_room;

/// Commits are in the checkpoint, and so on more nodes than the log's, after about this long.
const FLUSH_AFTER: Duration = Duration::from_secs(30);
/// After a flush has failed, changes do not wait for another for this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A step merges until it has made this many parts' worth, which with the last merge fits in [`STEP_PARTS`].
const MERGED_PARTS: u64 = 1;
/// Each step ends with a view and a listing on every member. So where there is room, it merges one more part for every
/// so many of them.
const MEMBERS_A_MERGED_PART: u64 = 24;
/// With more runs than this, whoever flushes also merges.
const MOST_RUNS: usize = 10;
/// While flushes fail, the logged rows may take this many times their usual memory.
const MOST_UNFLUSHED: u64 = 8;
const CHECK_PATIENCE: Duration = Duration::from_millis(500);

pub struct Checkpointer {
    world: World,
    members: Arc<Members>,
    recheck: Arc<RecheckSignal>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    log: Arc<CommitLog>,
    index: Index,
    folder: Arc<IndexFolder>,
    /// While rows are frozen: the segment that follows them, and an end that it has reached.
    frozen: Arc<Mutex<Option<(Segment, u64)>>>,
    times: parking_lot::Mutex<Times>,
    gaps: shards::Gaps,
}

#[derive(Default)]
struct Times {
    /// When the log was first seen to hold rows.
    logged: Option<Instant>,
    /// When a flush failed, if none has succeeded since.
    failed: Option<Instant>,
}

/// One step, which merges at most a bounded amount.
#[derive(Clone, Copy)]
enum Work {
    /// Makes a run of the frozen rows.
    Flush { merges: bool },
    /// With `eager`, runs that are not yet due are merged too.
    Merge { eager: bool },
}

/// The right to change the checkpoint.
pub(super) struct Turn(OwnedMutexGuard<Option<(Segment, u64)>>);

impl Checkpointer {
    pub(super) fn new(
        (world, members, recheck): (World, Arc<Members>, Arc<RecheckSignal>),
        metadata: Arc<MetadataStore>,
        space: Arc<Space>,
        log: Arc<CommitLog>,
        folder: Arc<IndexFolder>,
    ) -> Self {
        let source = members.clone();
        folder.refetch_with(Box::new(move |part| source.fetch_part_blocking(part)));
        let (index, (frozen, times, gaps)) = (metadata.catalog().index().clone(), Default::default());
        Self { world, members, recheck, metadata, space, log, index, folder, frozen, times, gaps }
    }

    pub(super) async fn turn(&self) -> Turn {
        Turn(self.frozen.clone().lock_owned().await)
    }

    /// Runs `work` with the turn, in a task of its own, so that a caller that gives up leaves nothing half done.
    pub(super) async fn in_turn<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>, Turn) -> F,
    ) -> T {
        joined(self.world.runtime.spawn(work(self.clone(), self.turn().await))).await
    }

    /// Gives up the index. Every later read fails.
    pub(super) fn close(&self, _last: Turn) {
        self.index.close();
        self.folder.unlock();
    }

    fn is_cramped(&self) -> bool {
        self.metadata.row_room() > RowRoom::Plenty
    }

    /// Works out whether the metadata may grow. Returns whether the journal could move to nodes that have more room.
    pub fn check_room(&self) -> bool {
        self.space.note_sizes();
        self.space.lay_out_preallocations();
        let (room, could_move) = self.log.row_room();
        self.metadata.set_row_room(if self.is_failing() && self.log.fullness() > 1 {
            RowRoom::Exhausted
        } else {
            room
        });
        self.space.revise_log_limit();
        could_move
    }

    /// Whether the log grows faster than it is flushed.
    pub(super) fn is_behind(&self) -> bool {
        self.log.fullness() > u64::from(!self.index.has_frozen())
    }

    /// A flush that fails stops no change, since deleting may be what it takes. Only growth stops.
    pub(super) async fn catch_up(self: &Arc<Self>) -> Result<(), Error> {
        if self.index.logged_bytes() as u64 > MOST_UNFLUSHED * self.world.tuning.checkpoint_bytes.max(1 << 20) {
            return self.flush_log(1).await;
        }
        let has_just_failed = self.times.lock().failed.is_some_and(|at| at.elapsed() < RETRY_AFTER);
        if !has_just_failed && self.flush_log(2).await.is_err() {
            self.check_room();
        }
        Ok(())
    }

    fn is_failing(&self) -> bool {
        self.times.lock().failed.is_some()
    }

    fn is_overdue(&self) -> bool {
        let (has_rows, logged) = (self.index.has_unflushed(), &mut self.times.lock().logged);
        *logged = has_rows.then(|| logged.unwrap_or_else(Instant::now));
        logged.is_some_and(|since| since.elapsed() >= FLUSH_AFTER)
    }

    fn note_flush(&self, succeeded: bool) {
        let mut times = self.times.lock();
        *times = Times { logged: times.logged.filter(|_| !succeeded), failed: (!succeeded).then(Instant::now) };
    }

    /// One round of the work that keeps the log short, the runs few and the shards in place. Returns whether there
    /// may be more.
    pub fn tend(self: &Arc<Self>) -> BoxFuture<'_, Result<bool, Error>> {
        Box::pin(async move {
            if self.members.check_writable().is_err() {
                return Ok(false);
            }
            if self.is_overdue() || self.is_failing() {
                self.flush_log(0).await?;
            } else if self.log.fullness() > 0 {
                self.flush_log(1).await?;
            }
            Ok(self.merge_once(self.is_cramped()).await? || self.replace_some_shards().await?)
        })
    }

    /// Commits, if need be in the room of surplus shards.
    pub fn commit(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            match self.log.commit().await {
                Err(Error::NoSpace) if Box::pin(self.make_working_room()).await => self.log.commit().await,
                outcome => outcome,
            }
        })
    }

    /// Commits, and takes the log into the checkpoint if there is room. With `thrifty`, also frees all that is deleted.
    pub fn commit_tidily(self: &Arc<Self>, thrifty: bool) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            self.commit().await?;
            let tidied = async {
                self.flush_log(0).await?;
                while thrifty && self.merge_once(true).await? {}
                Ok(())
            };
            unless_short_of_room(tidied.await)
        })
    }

    /// Takes every commit so far into the checkpoint, unless by its turn the log is less full than `least_fullness`.
    pub(super) async fn flush_log(self: &Arc<Self>, least_fullness: u64) -> Result<(), Error> {
        if !self.members.is_writable() {
            return Ok(());
        }
        self.in_turn(move |this, mut turn| async move {
            let mut flushed = this.flush_all(&mut turn, least_fullness).await;
            // Merging away what was deleted may make the room. A log that has outgrown its own must not fill the disks.
            while matches!(flushed, Err(Error::NoSpace))
                && (this.step(&mut turn, Work::Merge { eager: true }).await.unwrap_or(false)
                    || this.log.fullness() > 1 && this.give_up_surplus(&turn).await)
            {
                flushed = this.flush_all(&mut turn, least_fullness).await;
            }
            this.note_flush(flushed.is_ok());
            flushed?;
            let is_cramped = this.is_cramped();
            while (is_cramped || this.members.roster().view.checkpoint.len() > MOST_RUNS)
                && this.step(&mut turn, Work::Merge { eager: is_cramped }).await?
            {}
            Ok(())
        })
        .await
    }

    async fn flush_all(self: &Arc<Self>, turn: &mut Turn, least_fullness: u64) -> Result<(), Error> {
        if turn.0.is_some() {
            self.flush_frozen(turn).await?;
        }
        // A commit answers before its rows reach the index.
        drop(self.log.hold().await);
        let fullness = self.log.fullness();
        if fullness >= least_fullness && (fullness > 0 || self.index.has_unflushed()) {
            *turn.0 = Some(self.log.hold().await.roll().await?);
            self.flush_frozen(turn).await?;
        }
        Ok(())
    }

    /// A flush alone takes less room than one that merges too, and shortens the log.
    async fn flush_frozen(self: &Arc<Self>, turn: &mut Turn) -> Result<(), Error> {
        match self.step(turn, Work::Flush { merges: true }).await {
            Err(Error::NoSpace) if turn.0.is_some() => self.step(turn, Work::Flush { merges: false }).await.map(drop),
            outcome => outcome.map(drop),
        }
    }

    /// Returns whether anything was due.
    async fn merge_once(self: &Arc<Self>, eager: bool) -> Result<bool, Error> {
        if !self.members.is_writable()
            || self.index.checkpoint()?.due_run(self.space.part_bytes() as usize, eager).is_none()
        {
            return Ok(false);
        }
        self.in_turn(move |this, mut turn| async move { this.step(&mut turn, Work::Merge { eager }).await }).await
    }

    /// Returns whether there was anything to do.
    async fn step(self: &Arc<Self>, turn: &mut Turn, work: Work) -> Result<bool, Error> {
        let (flushes, merges, eager) = match work {
            Work::Flush { merges } => (true, merges, false),
            Work::Merge { eager } => (false, true, eager),
        };
        self.members.check_writable()?;
        let (this, part_bytes) = (self.clone(), self.space.part_bytes());
        let merged_bytes = self.merged_parts(part_bytes) * part_bytes;
        let made = offload(usize::MAX, move || {
            let writer = RunWriter {
                folder: &this.folder,
                part_bytes: part_bytes as usize,
                new_id: &|| this.world.entropy.next(),
            };
            let mut next = if flushes { this.index.flushed(&writer)? } else { this.index.checkpoint()? };
            let mut has_changed = flushes;
            while merges
                && next.unplaced_bytes() < merged_bytes
                && let Some(run) = next.due_run(writer.part_bytes, eager)
            {
                (next, has_changed) = (next.merged(run, &writer)?, true);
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

    fn merged_parts(&self, part_bytes: u64) -> u64 {
        let members = self.members.roster().present();
        let parts = MERGED_PARTS + members.len() as u64 / MEMBERS_A_MERGED_PART;
        let has_room = || {
            let rooms = self.space.unpromised_rooms(Purpose::Move);
            members.iter().all(|&node| rooms.lacking(node, (parts + STEP_PARTS) * part_bytes) == 0)
        };
        if parts > MERGED_PARTS && has_room() { parts } else { MERGED_PARTS }
    }

    /// Puts all shards where they should be.
    pub fn mend(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            while self.replace_some_shards().await? {}
            Ok(())
        })
    }

    /// Stores the parts that a long replay made. The next journal makes them the pool's.
    pub(super) async fn place_spilled(&self, _checkpoint_stays: &Turn) -> Result<(), Error> {
        // Until a view has been published nothing is deleted, so these must leave the room for one.
        let (checkpoint, rooms) = (self.index.checkpoint()?, self.space.rooms_now(Purpose::Metadata));
        if checkpoint.unplaced_bytes() > 0 && self.lacking_within(&rooms, checkpoint.unplaced_bytes(), &[])? > 0 {
            return Err(Error::NoSpace);
        }
        self.index.install(self.place_new_parts(checkpoint).await?, false);
        Ok(())
    }

    /// Stores again some of the parts whose shards are not where they should be. Returns whether there were any.
    async fn replace_some_shards(self: &Arc<Self>) -> Result<bool, Error> {
        if self.members.check_writable().is_err() || self.misplaced_parts().is_empty() {
            return Ok(false);
        }
        self.in_turn(|this, mut turn| async move {
            let misplaced = this.misplaced_parts();
            let replaced = this.replace_shards(&mut turn, &misplaced).await;
            this.clean_up(&turn).await;
            let left = this.misplaced_parts();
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
            if written_bytes >= (STEP_PARTS - 1) * self.space.part_bytes() {
                break;
            }
            let (placed, shard_bytes) = self.place(part).await?;
            next = next.replacing(&placed);
            written_bytes += u64::from(part.record().bytes);
            mending_bytes += if is_for_loss { shard_bytes } else { 0 };
        }
        self.adopt(turn, next, false).await?;
        if mending_bytes > 0 {
            self.metadata.change(|change| change.ledger_mut().count_mended_metadata(mending_bytes))?;
        }
        Ok(())
    }

    /// Publishes a checkpoint whose parts are on the nodes.
    async fn adopt(&self, turn: &mut Turn, next: Checkpoint, holds_frozen: bool) -> Result<(), Error> {
        let (manifest, follows, mut edited) =
            (next.manifest(&self.members.cipher()), turn.0.filter(|_| holds_frozen), None);
        let published = self.members.publish(|view| {
            view.checkpoint.clone_from(&manifest);
            // A journal that was begun meanwhile holds the frozen rows too, which does no harm.
            if let Some((segment, end)) = follows.filter(|(segment, _)| segment.journal == view.journal.id) {
                (view.journal.start, view.journal.least_end) = (segment.start, end.max(view.journal.least_end));
            }
            edited = Some(view.journal.first_segment());
        });
        let published = published.await;
        let view = &self.members.roster().view;
        let has_log = |first: Segment| first.journal != view.journal.id || first.start == view.journal.start;
        if view.checkpoint == manifest && edited.is_some_and(has_log) {
            self.index.install(next, holds_frozen);
            turn.0.take_if(|_| holds_frozen);
        }
        self.distrust_log_unless(published).await
    }

    /// Nothing may be committed under a view that the nodes may not have.
    async fn distrust_log_unless(&self, published: Result<(), Error>) -> Result<(), Error> {
        if let Err(error) = &published {
            tracing::debug!("cannot publish a checkpoint: {}", chain(error));
            self.log.hold().await.distrust(false);
        }
        published
    }

    /// Deletes the parts and segments that are no longer needed, here and on the nodes.
    async fn clean_up(self: &Arc<Self>, turn: &Turn) {
        let this = self.clone();
        offload(usize::MAX, move || this.prune_index_folder()).await;
        self.sweep(turn).await;
        self.check_room();
    }

    pub(super) fn prune_index_folder(&self) {
        if let Ok(checkpoint) = self.index.checkpoint() {
            self.folder.keep_only(checkpoint.parts().map(|part| part.record().id));
        }
    }
}
