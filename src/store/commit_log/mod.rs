//! Commits: cutting the changes so far, making them durable in the log, and then passing them to the index.
//!
//! A replay of the view's checkpoint and journal gives a state that existed, and no older one than the last commit that
//! returned. Callers that arrive while one commit is being written share the next. If a caller gives up, its commit
//! goes on in a task of its own, and so is never left half done.

mod group_commit;
mod held;
mod holders;
mod writer;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use futures::future::BoxFuture;
use mendfs_base::tasks::{joined, until};
use mendfs_error::Error;
use mendfs_membership::{Members, View};
use mendfs_meta::{Journal, Segment};
use mendfs_node::environment::World;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use self::group_commit::GroupCommit;
pub(super) use self::held::Held;
pub(super) use self::writer::LogSummary;
use self::writer::Writer;
use super::garbage::Garbage;
use super::intents::{Folders, Intent};
use super::metadata::MetadataStore;
use super::open_stripes::OpenStripes;
use super::signals::RecheckSignal;
use super::space::Space;
use mendfs_base::text::chain;

const MANY_DEAD_CHUNKS: u64 = 16;

pub struct CommitLog {
    world: World,
    members: Arc<Members>,
    recheck: Arc<RecheckSignal>,
    garbage: Arc<Garbage>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    writer: tokio::sync::Mutex<Writer>,
    summary: Mutex<LogSummary>,
    group_commit: GroupCommit,
    /// How many cuts have been made. It changes under a transaction.
    cuts: AtomicU64,
    /// Whether the index has parts that no view lists.
    has_spilled: AtomicBool,
    /// Asks for a commit that nobody waits for.
    pub wanted: Notify,
    /// Says that the log should be flushed.
    pub is_long: Notify,
}

/// Where a mount takes the log up.
pub(super) struct Resumption {
    pub last_segment: Range<u64>,
    /// Whether every copy is known to end there.
    pub can_go_on: bool,
    pub has_spilled: bool,
}

impl CommitLog {
    pub(super) fn new(
        (world, members, recheck): (World, Arc<Members>, Arc<RecheckSignal>),
        (garbage, metadata, space): (Arc<Garbage>, Arc<MetadataStore>, Arc<Space>),
        open: Arc<OpenStripes>,
        Resumption { last_segment, can_go_on, has_spilled }: Resumption,
    ) -> Self {
        let roster = members.roster();
        let (place, Range { start, end }) = (&roster.view.journal, last_segment);
        let holders = place.holders.iter().map(|&node| roster.link(node).clone()).collect();
        let mut writer =
            Writer::new(Journal::new(Segment { journal: place.id, start }, end, holders, members.cipher()));
        if !can_go_on {
            writer.distrust(false);
        }
        space.note_log_end(end);
        let (summary, writer, has_spilled) = (writer.summary().into(), writer.into(), has_spilled.into());
        let (cuts, wanted, is_long) = Default::default();
        Self {
            world,
            members,
            recheck,
            garbage,
            metadata,
            space,
            open,
            writer,
            summary,
            group_commit: GroupCommit::new(),
            cuts,
            has_spilled,
            wanted,
            is_long,
        }
    }

    /// Returns once every change so far is durable.
    pub fn commit(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            let needed = self.cuts.load(SeqCst) + 1;
            let (log, (reply, outcome)) = (self.clone(), oneshot::channel());
            self.group_commit.arrive();
            let work = async move {
                let mut held = log.hold().await;
                let written =
                    if held.has_cut(needed) { Ok(None) } else { log.group_commit.gather_for(held.write()).await };
                let changes = written.clone().ok().flatten();
                let _caller_left = reply.send(written.map(drop));
                held.pass_to_index(changes).await;
            };
            until(&self.world.runtime, work, outcome).await.unwrap_or(Err(Error::Closed))
        })
    }

    /// Makes the write intents part of the next commit: if a crash would need that, or `even_to_clear` some.
    pub fn store_intents(&self, even_to_clear: bool) -> Result<(), Error> {
        Ok(self.metadata.change(|change| self.garbage.intents().store(change, even_to_clear))?)
    }

    /// To be called before chunks are written for stripes that exist already, so that a mount after a crash looks for
    /// them.
    pub fn announce_writes(self: &Arc<Self>, folders: Folders) -> BoxFuture<'_, Intent> {
        Box::pin(async move {
            let intent = self.garbage.intents().begin(folders);
            // Redundancy must not wait for this. A stray that it would have covered is found by the next scrub.
            if self.store_intents(false).is_ok()
                && let Err(error) = self.commit().await
            {
                tracing::debug!("cannot store the write intents: {}", chain(&error));
            }
            intent
        })
    }

    /// Commits into a new journal, on the best holders.
    pub fn relocate(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            self.hold().await.ask_to_move();
            self.commit().await
        })
    }

    /// Publishes a view as `edit` changes it, between two commits.
    pub async fn change_view(self: &Arc<Self>, edit: impl FnOnce(&mut View) + Send + 'static) -> Result<(), Error> {
        joined(self.world.runtime.spawn(self.clone().publish_between_commits(Box::new(edit)))).await
    }

    async fn publish_between_commits(self: Arc<Self>, edit: Box<dyn FnOnce(&mut View) + Send>) -> Result<(), Error> {
        let mut held = self.hold().await;
        self.members.check_writable()?;
        let reached = held.summary();
        let published = self.members.publish(|view| {
            if view.journal.id == reached.last_segment.journal {
                view.journal.least_end = reached.end;
            }
            edit(view);
        });
        // Nothing may be committed under a view that the nodes may not have.
        published.await.inspect_err(|_| held.distrust(false))
    }

    pub fn awaits_commit(&self) -> bool {
        !self.metadata.read().is_committed() || self.garbage.awaits_commit()
    }

    /// Whether the chunks that wait for a commit before they are deleted are many, beside the live data.
    pub(super) fn would_free_much(&self, live_bytes: u64) -> bool {
        self.garbage.fresh_bytes() > live_bytes.max(MANY_DEAD_CHUNKS * self.world.tuning.chunk_bytes as u64)
    }

    /// Waits for the commit that is under way, and keeps the next one waiting.
    pub(super) async fn hold(&self) -> Held<'_> {
        Held::new(self, self.writer.lock().await)
    }

    /// How many times over the log, or the memory of its rows, has reached the size at which it is flushed.
    pub(super) fn fullness(&self) -> u64 {
        let (grown_bytes, logged_bytes) =
            (self.summary.lock().grown_bytes, self.metadata.catalog().index().logged_bytes());
        (grown_bytes / self.space.log_limit()).max(logged_bytes as u64 / self.world.tuning.checkpoint_bytes)
    }

    pub(super) fn has_spilled(&self) -> bool {
        self.has_spilled.load(SeqCst)
    }
}
