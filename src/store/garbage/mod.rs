//! Chunks that no record names.
//!
//! One that is no longer needed is deleted only after a commit that was cut after it was discarded, and counts as used
//! room until then. One that is still being written is never taken for a stray.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::join_all;
use mendfs_codes::Positions;
use mendfs_membership::Members;
use mendfs_node::{NodeBytes, NodeId};
use mendfs_stripe::{ChunkId, Layout, Stripe, StripeId, StripeRecord};
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::signals::Doubts;

/// The most chunks that one call to a node deletes, so that it ends well within its deadline.
const CHUNKS_A_CALL: usize = 256;

struct Scrap {
    node: NodeId,
    chunk: ChunkId,
    bytes: u64,
}

#[derive(Default)]
struct Heaps {
    fresh: Vec<Scrap>,
    fresh_bytes: u64,
    committing: Vec<Scrap>,
    /// What all scraps take up, those being deleted included.
    bytes: NodeBytes,
    /// Stripes with chunks being written.
    unrecorded: BTreeSet<StripeId>,
}

pub struct Garbage {
    members: Arc<Members>,
    doubts: Arc<Doubts>,
    heaps: Mutex<Heaps>,
    committed: UnboundedSender<Vec<Scrap>>,
    /// Held while deleting, so that whoever comes next returns only after that.
    deletable: tokio::sync::Mutex<UnboundedReceiver<Vec<Scrap>>>,
}

impl Garbage {
    pub(super) fn new(members: Arc<Members>, doubts: Arc<Doubts>) -> Self {
        let (committed, deletable) = unbounded_channel();
        Self { members, doubts, heaps: Mutex::default(), committed, deletable: deletable.into() }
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
        let (bytes, mut heaps) = (bytes.min(u32::MAX.into()), self.heaps.lock());
        heaps.bytes.add(node, bytes);
        heaps.fresh_bytes += bytes;
        heaps.fresh.push(Scrap { node, chunk, bytes });
    }

    /// Deletes chunks that no record has ever named. They must not wait for a commit, which may need their room.
    pub async fn delete_unrecorded(self: &Arc<Self>, stripe: &Stripe, positions: Positions) {
        let scrap = |position: usize| {
            let (node, bytes) = (stripe.layout.nodes[position], stripe.geometry(position).file_bytes());
            self.heaps.lock().bytes.add(node, bytes);
            Scrap { node, chunk: stripe.chunk(position), bytes }
        };
        if self.committed.send(positions.iter().map(scrap).collect()).is_ok() {
            self.clone().collect().await;
        }
    }

    /// Takes note of chunks that are about to be written.
    pub fn expect<'a>(&'a self, stripe: &'a Stripe, positions: Positions) -> Unrecorded<'a> {
        self.heaps.lock().unrecorded.insert(stripe.id);
        Unrecorded { garbage: self, stripe, positions }
    }

    pub fn expects(&self, stripe: StripeId) -> bool {
        self.heaps.lock().unrecorded.contains(&stripe)
    }

    /// Deletes all committed garbage. What a node keeps is found again when its stock is next taken.
    pub async fn collect(self: Arc<Self>) {
        let mut deletable = self.deletable.lock().await;
        let (roster, mut by_holder) = (self.members.roster(), BTreeMap::<NodeId, Vec<Scrap>>::new());
        for scrap in std::iter::from_fn(|| deletable.try_recv().ok()).flatten() {
            by_holder.entry(roster.holder(scrap.node)).or_default().push(scrap);
        }
        let (garbage, roster) = (&self, &roster);
        let sweeps = by_holder.iter().map(|(&holder, scraps)| async move {
            for batch in scraps.chunks(CHUNKS_A_CALL) {
                let (link, names) = (roster.link(holder), batch.iter().map(|scrap| scrap.chunk.name()).collect());
                garbage.doubts.want_stock_if(link.is_online() && link.remove(names).await.is_err());
                let mut heaps = garbage.heaps.lock();
                batch.iter().for_each(|scrap| heaps.bytes.subtract(scrap.node, scrap.bytes));
            }
        });
        join_all(sweeps.collect::<Vec<_>>()).await;
    }

    pub fn bytes(&self) -> NodeBytes {
        self.heaps.lock().bytes.clone()
    }

    /// What has been discarded since the last cut.
    pub(super) fn fresh_bytes(&self) -> u64 {
        self.heaps.lock().fresh_bytes
    }

    pub fn awaits_commit(&self) -> bool {
        let heaps = self.heaps.lock();
        !heaps.fresh.is_empty() || !heaps.committing.is_empty()
    }

    pub fn cut(&self) {
        let Heaps { fresh, fresh_bytes, committing, .. } = &mut *self.heaps.lock();
        committing.append(fresh);
        *fresh_bytes = 0;
    }

    /// Takes note that the last cut is durable. Returns whether that leaves something to delete.
    pub fn settle(&self) -> bool {
        let scraps = std::mem::take(&mut self.heaps.lock().committing);
        !scraps.is_empty() && self.committed.send(scraps).is_ok()
    }
}

/// Chunks being written that no record names. They become garbage unless one comes to.
pub struct Unrecorded<'a> {
    garbage: &'a Garbage,
    stripe: &'a Stripe,
    positions: Positions,
}

impl<'a> Unrecorded<'a> {
    pub fn chunks(&self) -> (&'a Stripe, Positions) {
        (self.stripe, self.positions)
    }

    /// To be called once their record has been published.
    pub fn recorded(mut self) {
        self.positions = Positions::NONE;
    }
}

impl Drop for Unrecorded<'_> {
    fn drop(&mut self) {
        let Self { garbage, stripe, positions } = *self;
        garbage.discard(stripe.id, &stripe.record, &stripe.layout, positions);
        garbage.heaps.lock().unrecorded.remove(&stripe.id);
    }
}
