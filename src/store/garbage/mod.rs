//! Chunks that no record names.
//!
//! One that is no longer needed is deleted only after a commit that was cut after it was discarded, and counts as used
//! room until then. One that is still being written is never taken for a stray.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_codes::Positions;
use mendfs_membership::Members;
use mendfs_node::{NodeBytes, NodeId};
use mendfs_stripe::{ChunkId, Layout, Stripe, StripeId, StripeRecord};
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::intents::{Folders, Intent, WriteIntents};

/// The most chunks that one call to a node deletes, so that it ends well within its deadline.
const CHUNKS_A_CALL: usize = 256;

struct DeadChunk {
    node: NodeId,
    chunk: ChunkId,
    bytes: u64,
    _intent: Intent,
}

#[derive(Default)]
struct Queues {
    fresh: Vec<DeadChunk>,
    fresh_bytes: u64,
    committing: Vec<DeadChunk>,
    /// What all dead chunks take up, those being deleted included.
    bytes: NodeBytes,
    /// Stripes with chunks being written, and by how many.
    unrecorded: BTreeMap<StripeId, usize>,
}

pub struct Garbage {
    members: Arc<Members>,
    intents: Arc<WriteIntents>,
    queues: Mutex<Queues>,
    committed: UnboundedSender<Vec<DeadChunk>>,
    /// Held while deleting, so that whoever comes next returns only after that.
    deletable: tokio::sync::Mutex<UnboundedReceiver<Vec<DeadChunk>>>,
}

impl Garbage {
    pub(super) fn new(members: Arc<Members>, intents: Arc<WriteIntents>) -> Self {
        let (committed, deletable) = unbounded_channel();
        Self { members, intents, queues: Mutex::default(), committed, deletable: deletable.into() }
    }

    pub(crate) fn intents(&self) -> &Arc<WriteIntents> {
        &self.intents
    }

    pub fn discard(&self, stripe: StripeId, record: &StripeRecord, layout: &Layout, positions: Positions) {
        for position in positions.iter() {
            let chunk = ChunkId { stripe, position: position as u8, generation: record.generations[position] };
            let bytes = layout.geometry(position, record.symbol_bytes as usize).file_bytes();
            self.discard_chunk(layout.nodes[position], chunk, bytes);
        }
    }

    pub fn discard_chunk(&self, node: NodeId, chunk: ChunkId, bytes: u64) {
        // The length of a stray comes from its node, and is added up.
        let (bytes, _intent) = (bytes.min(u32::MAX.into()), self.intents.begin(Folders::of(chunk.stripe)));
        let mut queues = self.queues.lock();
        queues.bytes.add(node, bytes);
        queues.fresh_bytes += bytes;
        queues.fresh.push(DeadChunk { node, chunk, bytes, _intent });
    }

    /// Deletes chunks that no record has ever named. They must not wait for a commit, which may need their room.
    pub(crate) async fn delete_unrecorded(self: &Arc<Self>, stripe: &Stripe, positions: Positions) {
        let dead_chunk = |position: usize| {
            let (node, bytes) = (stripe.layout.nodes[position], stripe.geometry(position).file_bytes());
            self.queues.lock().bytes.add(node, bytes);
            DeadChunk {
                node,
                chunk: stripe.chunk(position),
                bytes,
                _intent: self.intents.begin(Folders::of(stripe.id)),
            }
        };
        if self.committed.send(positions.iter().map(dead_chunk).collect()).is_ok() {
            self.clone().collect().await;
        }
    }

    /// Takes note of chunks that are about to be written.
    pub fn expect<'a>(&'a self, stripe: &'a Stripe, positions: Positions) -> Unrecorded<'a> {
        Unrecorded { garbage: self, stripe, positions, _intent: self.begin_writing(stripe.id) }
    }

    /// Until [`Self::end_writing`], no chunk of the stripe is taken for a stray.
    pub(crate) fn begin_writing(&self, stripe: StripeId) -> Intent {
        *self.queues.lock().unrecorded.entry(stripe).or_default() += 1;
        self.intents.begin(Folders::of(stripe))
    }

    /// The chunks at `unrecorded` become garbage.
    pub(crate) fn end_writing(&self, stripe: &Stripe, unrecorded: Positions) {
        self.discard(stripe.id, &stripe.record, &stripe.layout, unrecorded);
        let writing = &mut self.queues.lock().unrecorded;
        if let Some(writers @ 2..) = writing.remove(&stripe.id) {
            writing.insert(stripe.id, writers - 1);
        }
    }

    pub fn expects(&self, stripe: StripeId) -> bool {
        self.queues.lock().unrecorded.contains_key(&stripe)
    }

    /// Deletes all committed garbage. What a node keeps is found again at its next inventory.
    #[boxed]
    pub async fn collect(self: Arc<Self>) {
        let mut deletable = self.deletable.lock().await;
        let (roster, mut by_holder) = (self.members.roster(), BTreeMap::<NodeId, Vec<DeadChunk>>::new());
        for dead_chunk in std::iter::from_fn(|| deletable.try_recv().ok()).flatten() {
            by_holder.entry(roster.holder(dead_chunk.node)).or_default().push(dead_chunk);
        }
        let (garbage, roster) = (&self, &roster);
        let sweeps = by_holder.iter().map(|(&holder, dead_chunks)| async move {
            for batch in dead_chunks.chunks(CHUNKS_A_CALL) {
                let (link, names) =
                    (roster.link(holder), batch.iter().map(|dead_chunk| dead_chunk.chunk.name()).collect());
                if link.remove(names).await.is_err() {
                    garbage
                        .intents
                        .doubt(holder, batch.iter().map(|dead_chunk| dead_chunk.chunk.stripe.folder()).collect());
                }
                let mut queues = garbage.queues.lock();
                batch.iter().for_each(|dead_chunk| queues.bytes.subtract(dead_chunk.node, dead_chunk.bytes));
            }
        });
        join_all(sweeps.collect::<Vec<_>>()).await;
    }

    pub fn bytes(&self) -> NodeBytes {
        self.queues.lock().bytes.clone()
    }

    /// What has been discarded since the last cut.
    pub(super) fn fresh_bytes(&self) -> u64 {
        self.queues.lock().fresh_bytes
    }

    pub fn awaits_commit(&self) -> bool {
        let queues = self.queues.lock();
        !queues.fresh.is_empty() || !queues.committing.is_empty()
    }

    pub fn cut(&self) {
        let Queues { fresh, fresh_bytes, committing, .. } = &mut *self.queues.lock();
        committing.append(fresh);
        *fresh_bytes = 0;
    }

    /// Takes note that the last cut is durable. Returns whether that leaves something to delete.
    pub fn mark_committed(&self) -> bool {
        let dead_chunks = std::mem::take(&mut self.queues.lock().committing);
        !dead_chunks.is_empty() && self.committed.send(dead_chunks).is_ok()
    }
}

/// Chunks being written that no record names. They become garbage unless one comes to.
pub struct Unrecorded<'a> {
    garbage: &'a Garbage,
    stripe: &'a Stripe,
    positions: Positions,
    _intent: Intent,
}

impl<'a> Unrecorded<'a> {
    pub fn chunks(&self) -> (&'a Stripe, Positions) {
        (self.stripe, self.positions)
    }

    /// To be called once their record has been published, or they have been deleted.
    pub fn dismiss(mut self) {
        self.positions = Positions::NONE;
    }
}

impl Drop for Unrecorded<'_> {
    fn drop(&mut self) {
        self.garbage.end_writing(self.stripe, self.positions);
    }
}
