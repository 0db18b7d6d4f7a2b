//! Commits: cutting the changes so far, making them durable in the log, and then passing them to the index.
//!
//! Callers that arrive while one commit is being written share the next. A commit runs in a task
//! of its own, so a caller that gives up never leaves it half done.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use tokio::sync::oneshot;

use super::log::Log;
use super::unsealed::Sealed;
use super::{State, Store, stripes};
use crate::environment::{joined, offload};
use crate::error::{Error, chain};
use crate::membership::{JournalPlace, View};
use crate::meta::{Changes, Counter, Frame, IndexError, Journal, JournalId, LiveKey, Piece, Refusals, Segment};
use crate::node::{Folder, Link, NodeError, NodeId, ObjectName};

/// Waiting for a stripe to be sealed beats writing this many chunks' worth of it to every holder as well.
const AWAITED_CHUNK_DIVISOR: usize = 4;
/// A new journal gets its rows in frames of about this length.
const OPENING_FRAME_BYTES: usize = 1 << 20;

struct Cut {
    number: u64,
    frame: Frame,
}

impl State {
    pub(crate) fn awaits_commit(&self) -> bool {
        !self.tables.is_committed() || self.garbage.awaits_commit()
    }

    /// Keeps a change from being committed that points into a stripe which a replay would not have.
    fn check_references(&self) -> Result<(), IndexError> {
        for LiveKey { stripe } in self.tables.fresh_keys() {
            if !self.unsealed.contains_key(&stripe) && !self.lost.contains(&stripe) && self.record(stripe)?.is_none() {
                return self.tables.condemn::<LiveKey>();
            }
        }
        Ok(())
    }
}

impl Store {
    /// Returns once every change so far is durable.
    pub(crate) async fn commit(self: &Arc<Self>) -> Result<(), Error> {
        let needed = self.lock().cuts + 1;
        let (store, (reply, outcome)) = (self.clone(), oneshot::channel());
        self.runtime.spawn(async move {
            let mut log = store.log.lock().await;
            let written = if log.holds_cut(needed) { Ok(None) } else { store.write_commit(&mut log).await };
            let changes = written.clone().ok().flatten();
            let _caller_left = reply.send(written.map(drop));
            store.pass_to_index(changes).await;
        });
        outcome.await.unwrap_or(Err(Error::Closed))
    }

    /// Commits into a new journal, on the best holders.
    pub(crate) async fn move_journal(self: &Arc<Self>) -> Result<(), Error> {
        self.distrust_journal(&mut *self.log.lock().await, false);
        self.commit().await
    }

    pub(super) fn distrust_journal(&self, log: &mut Log, lost_a_copy: bool) {
        log.distrust(lost_a_copy);
        self.lock().log = log.summary();
    }

    /// Publishes a view as `edit` changes it.
    pub(crate) async fn change_view(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut View) + Send + 'static,
    ) -> Result<(), Error> {
        let store = self.clone();
        joined(self.runtime.spawn(async move {
            let mut log = store.log.lock().await;
            store.check_writable()?;
            let reached = log.summary();
            let published = store.members.publish(&store.entropy, |view| {
                if view.journal.id == reached.last_segment.journal {
                    view.journal.least_end = reached.end;
                }
                edit(view);
            });
            // Nothing may be committed under a view that the nodes may not have.
            published.await.inspect_err(|_| store.distrust_journal(&mut log, false))
        }))
        .await
    }

    /// Freezes the logged rows, and begins a segment that needs nothing else of the log. Returns where it begins, and
    /// where its first frame ends. The caller must see this through.
    pub(super) async fn roll(self: &Arc<Self>) -> Result<(Segment, u64), Error> {
        let (mut log, mut failure) = (self.log.lock().await, Error::NoSpace);
        for _ in 0..self.roster().view.members.len() + 2 {
            self.check_writable()?;
            if self.needs_new_journal(&log) {
                let changes = self.write_commit(&mut log).await?;
                self.pass_to_index(changes).await;
                if self.needs_new_journal(&log) {
                    continue;
                }
            }
            let Cut { number, frame } = self.cut(None).await?;
            log.begin_segment();
            match log.append(number, frame.clone()).await {
                Ok(()) => {
                    log.end_opening();
                    self.index.freeze();
                    self.note_durable(&log);
                    self.pass_to_index(Some(frame.changes)).await;
                    return Ok((log.summary().last_segment, log.summary().end));
                }
                Err(refusals) => failure = self.note_refusals(&log, refusals),
            }
        }
        Err(failure)
    }

    fn needs_new_journal(&self, log: &Log) -> bool {
        !log.summary().is_sound || self.journal_must_move()
    }

    /// Returns the changes that are now durable, if there were any.
    pub(super) async fn write_commit(self: &Arc<Self>, log: &mut Log) -> Result<Option<Arc<Changes>>, Error> {
        if !self.is_writable() {
            return self.cut_for_index_alone();
        }
        let (mut full, mut failure) = (BTreeSet::new(), Error::NoSpace);
        for _ in 0..self.roster().view.members.len() + 2 {
            let is_new = self.needs_new_journal(log);
            if !self.lock().awaits_commit() && (!is_new || self.check_writable().is_err()) {
                return Ok(None);
            }
            self.check_writable()?;
            let cut = self.cut((!is_new).then_some(log)).await?;
            let changes = cut.frame.changes.clone();
            let written = if is_new {
                self.replace_journal(log, cut, &full).await?
            } else {
                log.append(cut.number, cut.frame).await
            };
            let Err(refusals) = written else {
                self.note_durable(log);
                return Ok(Some(changes));
            };
            // A holder that is full of the old journal may have room for a short new one.
            let is_full = |(_, error): &&(NodeId, Arc<NodeError>)| is_new && matches!(**error, NodeError::Full(_));
            full.extend(refusals.iter().filter(is_full).map(|(node, _)| *node));
            failure = self.note_refusals(log, refusals);
        }
        Err(failure)
    }

    fn note_refusals(&self, log: &Log, refusals: Refusals) -> Error {
        let mut failure = Error::NoSpace;
        for (node, source) in refusals {
            let name = self.roster().member(node).name.clone();
            tracing::warn!("node {name:?} did not take the journal: {}", chain(&source));
            failure = if matches!(*source, NodeError::Full(_)) { Error::NoSpace } else { Error::Node { name, source } };
        }
        // A node that has lost its journal may have lost chunks too.
        let mut state = self.lock();
        (state.log, state.stock_due) = (log.summary(), true);
        failure
    }

    /// A read-only store notes only what it finds bad, and tells nobody but its index.
    fn cut_for_index_alone(&self) -> Result<Option<Arc<Changes>>, Error> {
        let mut state = self.lock();
        if state.tables.is_committed() {
            return Ok(None);
        }
        self.opened.has_noted_faults.store(true, SeqCst);
        state.tables.cut()?;
        Ok(Some(state.tables.cut_changes(Changes::new())))
    }

    /// The changes so far, and the unsealed data that they may point to, less what `log` holds of it.
    async fn cut(self: &Arc<Self>, log: Option<&Log>) -> Result<Cut, Error> {
        let (number, unsealed) = {
            let mut state = self.lock();
            self.seal_unloggable(&mut state)?;
            state.check_references()?;
            state.tables.cut()?;
            state.garbage.cut();
            state.cuts += 1;
            // The record of a stripe that died while it was being sealed would outlive a crash, with nothing to free it.
            let is_dead = |id| state.live(id).is_ok_and(|live| live == 0);
            let unsealed = state.unsealed.iter().filter(|&(&id, stripe)| stripe.sealing().is_none() || !is_dead(id));
            let unsealed = unsealed.filter_map(|(&id, stripe)| {
                let piece = stripe.piece(id, log.map_or(0, |log| log.held(id)))?;
                let is_long = piece.bytes.len() >= self.tuning.chunk_bytes / AWAITED_CHUNK_DIVISOR;
                Some((piece, stripe.sealing().filter(|_| is_long)))
            });
            (state.cuts, unsealed.collect::<Vec<(Piece, Option<Sealed>)>>())
        };
        let (mut late, mut pieces) = (Changes::new(), Vec::new());
        for (piece, sealing) in unsealed {
            let sealed = match sealing {
                Some(sealing) => sealing.await.ok(),
                None => None,
            };
            match sealed {
                Some((record, layout)) => late.extend(stripes::rows(piece.stripe, &record, &layout)),
                None => pieces.push(piece),
            }
        }
        Ok(Cut { number, frame: Frame { changes: self.lock().tables.cut_changes(late), pieces } })
    }

    /// Starts a new journal with the rows that no part holds and then `last`, points the view at it, and deletes the
    /// old one.
    async fn replace_journal(
        &self,
        log: &mut Log,
        last: Cut,
        full: &BTreeSet<NodeId>,
    ) -> Result<Result<(), Refusals>, Error> {
        let (roster, tolerance) = (self.roster(), self.tolerance());
        let old_holders = &roster.view.journal.holders;
        let is_for_loss = log.has_lost_a_copy() || old_holders.iter().any(|&node| !roster.link(node).is_online());
        let (holders, id) = (self.choose_holders(tolerance, full)?, JournalId(self.entropy.next()));
        let links = holders.iter().map(|&node| roster.link(node).clone()).collect();
        let mut next = Log::new(Journal::new(Segment { journal: id, start: 0 }, 0, links));
        let opening = self.index.unflushed(OPENING_FRAME_BYTES)?;
        let opening = opening.map(|rows| Cut { number: 0, frame: Frame { changes: rows.into(), pieces: Vec::new() } });
        for Cut { number, frame } in opening.chain([last]) {
            if let Err(refusals) = next.append(number, frame).await {
                next.discard().await;
                return Ok(Err(refusals));
            }
        }
        next.end_opening();
        let (end, copies) = (next.summary().end, holders.len() as i64);
        let place = JournalPlace { id, holders, opening_end: end, least_end: end, start: 0 };
        // The parts that a long replay made become the pool's together with the first journal that lacks their rows.
        let spilled = self.lock().has_spilled.then(|| self.index.checkpoint()).transpose()?;
        let published = self.members.publish(&self.entropy, |view| {
            (view.journal, view.tolerance) = (place, tolerance);
            spilled.inspect(|checkpoint| view.checkpoint = checkpoint.manifest());
        });
        let published = published.await;
        if self.roster().view.journal.id == id {
            next.succeed(log, published.is_ok());
            self.lock().has_spilled = false;
        } else {
            log.distrust(false);
        }
        self.lock().log = log.summary();
        published?;
        if is_for_loss {
            self.lock().tables.count(Counter::MetadataBytes, end as i64 * copies)?;
        }
        let former = old_holders.iter().map(|&node| roster.link(node)).filter(|link| link.is_online());
        join_all(former.map(|link| remove_other_journals(link, id))).await;
        Ok(Ok(()))
    }

    fn note_durable(self: &Arc<Self>, log: &Log) {
        let mut state = self.lock();
        state.log = log.summary();
        if state.garbage.settle() {
            self.runtime.spawn(self.clone().collect_garbage());
        }
    }

    pub(super) async fn pass_to_index(&self, changes: Option<Arc<Changes>>) {
        let (index, Some(changes)) = (self.index.clone(), changes) else { return };
        let applied = offload(changes.len() << 8, move || index.apply(&changes)).await;
        if let Err(error) = &applied {
            tracing::error!("{}", chain(error));
        }
        self.lock().tables.settle(applied);
        if self.log_fullness() > 0 {
            self.checkpoint_wanted.notify_one();
        }
    }
}

/// Deletes every journal on a node but `current`. What stays is found again when the node's stock is next taken.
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
