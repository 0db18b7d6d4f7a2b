//! What the one holder of the log can do: write a commit, begin a segment, or replace the journal.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use mendfs_base::tasks::offload;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_membership::JournalPlace;
use mendfs_meta::{Changes, Frame, Journal, JournalId, Refusals, Segment, stripe_rows};
use mendfs_node::{Folder, Link, NodeError, NodeId, ObjectName};
use tokio::sync::MutexGuard;

use super::CommitLog;
use super::writer::{LogSummary, Writer};
use crate::intents::Folders;

/// A new journal gets its rows in frames of about this length.
const OPENING_FRAME_BYTES: usize = 1 << 20;

struct Cut {
    number: u64,
    frame: Frame,
}

pub(crate) struct Held<'a> {
    log: &'a CommitLog,
    writer: MutexGuard<'a, Writer>,
}

impl<'a> Held<'a> {
    pub(super) fn new(log: &'a CommitLog, writer: MutexGuard<'a, Writer>) -> Self {
        Self { log, writer }
    }

    pub(crate) fn summary(&self) -> LogSummary {
        self.writer.summary()
    }

    /// Makes the next commit write a new journal.
    pub(crate) fn distrust(&mut self, lost_a_copy: bool) {
        self.writer.distrust(lost_a_copy);
        self.announce();
    }

    /// The same for a journal that is whole, and so leaves the pool healthy meanwhile.
    pub(super) fn ask_to_move(&mut self) {
        self.writer.ask_to_move();
    }

    pub(crate) async fn commit(&mut self) -> Result<(), Error> {
        let changes = self.write().await?;
        self.pass_to_index(changes).await;
        Ok(())
    }

    /// Freezes the logged rows, and begins a segment that needs nothing else of the log. Returns where it begins, and
    /// where its first frame ends. The caller must see this through.
    pub(crate) async fn roll(mut self) -> Result<(Segment, u64), Error> {
        let mut failure = Error::NoSpace;
        for _ in 0..self.most_attempts() {
            self.log.members.check_writable()?;
            if self.needs_new_journal() {
                self.commit().await?;
                if self.needs_new_journal() {
                    continue;
                }
            }
            let Cut { number, frame } = self.cut(true).await?;
            self.writer.begin_segment();
            match self.writer.append(number, frame.clone()).await {
                Ok(()) => {
                    self.writer.end_opening();
                    self.log.metadata.catalog().index().freeze();
                    self.note_durable();
                    self.pass_to_index(Some(frame.changes)).await;
                    return Ok((self.summary().last_segment, self.summary().end));
                }
                Err(refusals) => failure = self.note_refusals(refusals),
            }
        }
        Err(failure)
    }

    pub(crate) fn needs_new_journal(&self) -> bool {
        !self.summary().is_sound || self.writer.lacks_rows() || self.writer.is_to_move() || self.log.must_move()
    }

    pub(super) fn has_cut(&self, number: u64) -> bool {
        self.writer.holds_cut(number)
    }

    /// Returns the changes that are now durable, if there were any.
    pub(super) async fn write(&mut self) -> Result<Option<Arc<Changes>>, Error> {
        let members = &self.log.members;
        if !members.is_writable() {
            return self.cut_for_index_alone();
        }
        let (mut full, mut failure) = (BTreeSet::new(), Error::NoSpace);
        for _ in 0..self.most_attempts() {
            let is_new = self.needs_new_journal();
            if !self.log.awaits_commit() && (!is_new || members.check_writable().is_err()) {
                return Ok(None);
            }
            members.check_writable()?;
            let cut = self.cut(is_new).await?;
            let changes = cut.frame.changes.clone();
            let written = if is_new {
                self.replace_journal(cut, &full).await?
            } else {
                self.writer.append(cut.number, cut.frame).await
            };
            let Err(refusals) = written else {
                self.note_durable();
                return Ok(Some(changes));
            };
            // A holder that is full of the old journal may have room for a short new one.
            let is_full = |(_, error): &&(NodeId, Arc<NodeError>)| is_new && matches!(**error, NodeError::Full(_));
            full.extend(refusals.iter().filter(is_full).map(|(node, _)| *node));
            failure = self.note_refusals(refusals);
        }
        Err(failure)
    }

    pub(super) async fn pass_to_index(&self, changes: Option<Arc<Changes>>) {
        let (metadata, Some(changes)) = (self.log.metadata.clone(), changes) else { return };
        if let Err(error) = offload(changes.len() << 8, move || metadata.catalog().apply_committed(&changes)).await {
            tracing::error!("{}", chain(&error));
        }
        if self.log.fullness() > 0 {
            self.log.is_long.notify_one();
        }
    }

    /// Each failure rules out a holder.
    fn most_attempts(&self) -> usize {
        self.log.members.roster().view.members.len() + 2
    }

    fn announce(&self) {
        *self.log.summary.lock() = self.summary();
        self.log.space.note_log_end(self.summary().end);
    }

    fn note_durable(&self) {
        self.announce();
        if self.log.garbage.mark_committed() {
            self.log.world.runtime.spawn(self.log.garbage.clone().collect());
        }
    }

    fn note_refusals(&self, refusals: Refusals) -> Error {
        let mut failure = Error::NoSpace;
        for (node, source) in refusals {
            let name = self.log.members.roster().member(node).name.clone();
            tracing::warn!("node {name:?} did not take the journal: {}", chain(&source));
            if matches!(*source, NodeError::NoSuchObject(_) | NodeError::LogLength { .. }) {
                self.log.garbage.intents().doubt(node, Folders::ALL);
            }
            failure = if matches!(*source, NodeError::Full(_)) { Error::NoSpace } else { Error::Node { name, source } };
        }
        self.announce();
        // A node that has lost its journal may have lost more.
        self.log.recheck.want_inventory_if(true);
        failure
    }

    /// A read-only store notes only what it finds bad, and tells nobody but its index. A journal that is to go on from
    /// there must hold that too.
    fn cut_for_index_alone(&mut self) -> Result<Option<Arc<Changes>>, Error> {
        let metadata = &self.log.metadata;
        if metadata.read().is_committed() {
            return Ok(None);
        }
        self.writer.note_unlogged_rows();
        metadata.begin().cut(|id| self.log.open.policy(id).is_some())?;
        Ok(Some(metadata.catalog().cut_changes(Changes::new())))
    }

    /// The changes so far, and the unsealed data that they may point to: all of it if it `opens` a segment.
    async fn cut(&self, opens: bool) -> Result<Cut, Error> {
        let CommitLog { metadata, open, garbage, cuts, .. } = self.log;
        let (number, unsealed) = {
            let mut change = metadata.begin();
            open.seal_unloggable(&mut change)?;
            garbage.cut();
            // Clearing alone would add a row to every flush, and so call for the next.
            let has_rows = change.backlog().0 > 0;
            garbage.intents().store(&mut change, has_rows)?;
            change.publish();
            change.cut(|id| open.policy(id).is_some())?;
            (cuts.fetch_add(1, SeqCst) + 1, open.pieces(&change, |id| if opens { 0 } else { self.writer.held(id) }))
        };
        let (mut late, mut pieces) = (Changes::new(), Vec::new());
        for (piece, sealing) in unsealed {
            let sealed = match sealing {
                Some(sealing) => sealing.await.ok(),
                None => None,
            };
            match sealed {
                Some((record, layout)) => late.extend(stripe_rows(piece.stripe, &record, &layout)),
                None => pieces.push(piece),
            }
        }
        Ok(Cut { number, frame: Frame { changes: metadata.catalog().cut_changes(late), pieces } })
    }

    /// Starts a new journal with the rows that no part holds and then `last`, points the view at it, and deletes the
    /// old one.
    async fn replace_journal(&mut self, last: Cut, full: &BTreeSet<NodeId>) -> Result<Result<(), Refusals>, Error> {
        let CommitLog { members, metadata, world, has_spilled, .. } = self.log;
        let (roster, tolerance, index) = (members.roster(), metadata.tolerance(), metadata.catalog().index());
        let old_holders = &roster.view.journal.holders;
        let is_for_loss =
            self.writer.has_lost_a_copy() || old_holders.iter().any(|&node| !roster.link(node).is_online());
        let (holders, id) = (self.log.choose_holders(tolerance, full)?, JournalId(world.entropy.next()));
        let links = holders.iter().map(|&node| roster.link(node).clone()).collect();
        let mut next = Writer::new(Journal::new(Segment { journal: id, start: 0 }, 0, links, members.cipher()));
        let opening = index.unflushed(OPENING_FRAME_BYTES)?;
        let opening = opening.map(|rows| Cut { number: 0, frame: Frame { changes: rows.into(), pieces: Vec::new() } });
        for Cut { number, frame } in opening.chain([last]) {
            if let Err(refusals) = next.append(number, frame).await {
                next.discard().await;
                return Ok(Err(refusals));
            }
        }
        next.end_opening();
        let (end, copies) = (next.summary().end, holders.len() as u64);
        let place = JournalPlace { id, holders, opening_end: end, least_end: end, start: 0 };
        // The parts that a long replay made become the pool's together with the first journal that lacks their rows.
        let spilled = self.log.has_spilled().then(|| index.checkpoint()).transpose()?;
        let published = members.publish(|view| {
            (view.journal, view.tolerance) = (place, tolerance);
            spilled.inspect(|checkpoint| view.checkpoint = checkpoint.manifest(&members.cipher()));
        });
        let published = published.await;
        if members.roster().view.journal.id == id {
            next.succeed(&mut self.writer, published.is_ok());
            has_spilled.store(false, SeqCst);
        } else {
            self.writer.distrust(false);
        }
        self.announce();
        published?;
        if is_for_loss {
            metadata.change(|change| change.ledger_mut().count_mended_metadata(end * copies))?;
        }
        let former = old_holders.iter().map(|&node| roster.link(node)).filter(|link| link.is_online());
        join_all(former.map(|link| remove_other_journals(link, id))).await;
        Ok(Ok(()))
    }
}

/// Deletes every journal on a node but `current`. What stays is found again at the node's next inventory.
async fn remove_other_journals(link: &Link, current: JournalId) {
    let Ok(objects) = link.list(Folder::Meta).await else { return };
    let others = objects.iter().filter_map(|(file, _)| Segment::parse(file)).filter(|found| found.journal != current);
    let names: Vec<ObjectName> = others.map(Segment::name).collect();
    if !names.is_empty()
        && let Err(error) = link.remove(names).await
    {
        tracing::debug!("cannot delete an old journal: {}", chain(&error));
    }
}
