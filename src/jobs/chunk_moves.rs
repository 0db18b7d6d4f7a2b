//! Moving single chunks to other nodes. The stripe keeps its code and its data, so no extent changes.
//!
//! A copy gets a new name, and is durable before the record turns to it. Only then is the old chunk garbage.

use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_membership::Roster;
use mendfs_node::{NodeId, Throttle};
use mendfs_store::{Folders, Intent, Purpose, Unrecorded};
use mendfs_stripe::{DelegationError, Layout, LayoutId, LayoutRecord, Stripe, StripeId, StripeRecord};

use crate::bounded_tasks::BoundedTasks;
use crate::ledger::{COPY, Entry, RELAYED_COPY};
use crate::mover::Mover;

/// The chunks on their way at once. Those that pass through the mount also wait for its memory.
const CHUNKS_IN_FLIGHT: usize = 32;

pub struct ChunkMoves {
    mover: Arc<Mover>,
    purpose: Purpose,
    throttle: Arc<Throttle>,
    /// Each ends with whether its stripe has moved.
    running: BoundedTasks<Result<bool, Error>>,
    intent: Option<Arc<Intent>>,
    moved_stripes: u64,
}

/// One stripe's move.
struct Move {
    mover: Arc<Mover>,
    purpose: Purpose,
    stripe: StripeId,
    /// What the move was planned for.
    layout: LayoutId,
    nodes: Vec<NodeId>,
    _intent: Option<Arc<Intent>>,
}

impl ChunkMoves {
    pub fn new(mover: Arc<Mover>, purpose: Purpose, throttle: Arc<Throttle>) -> Self {
        let running = BoundedTasks::new((CHUNKS_IN_FLIGHT * mover.world.tuning.chunk_bytes) as u64);
        Self { mover, purpose, throttle, running, intent: None, moved_stripes: 0 }
    }

    /// To be called before stripes in these folders are moved.
    #[boxed]
    pub async fn announce(&mut self, folders: Folders) {
        if !self.intent.as_ref().map_or(Folders::NONE, |intent| intent.folders()).covers(folders) {
            self.intent = Some(self.mover.log.announce_writes(folders).await.into());
        }
    }

    /// Starts to move `bytes` of a stripe's chunks so that it lies on `nodes`. A stripe that cannot move stays.
    #[boxed]
    pub async fn start(
        &mut self,
        (stripe, layout): (StripeId, LayoutId),
        nodes: Vec<NodeId>,
        bytes: u64,
    ) -> Result<(), Error> {
        self.throttle.pass(bytes).await;
        while let Some((_, ended)) = self.running.make_room(bytes).await {
            self.moved_stripes += u64::from(ended?);
        }
        self.mover.gate.admit().await?;
        let (mover, purpose, _intent) = (self.mover.clone(), self.purpose, self.intent.clone());
        self.running.start(bytes, Move { mover, purpose, stripe, layout, nodes, _intent }.run());
        Ok(())
    }

    /// Returns how many stripes have moved.
    #[boxed]
    pub async fn finish(mut self) -> Result<u64, Error> {
        while let Some((_, ended)) = self.running.next().await {
            self.moved_stripes += u64::from(ended?);
        }
        Ok(self.moved_stripes)
    }
}

impl Move {
    async fn run(self) -> Result<bool, Error> {
        let Mover { world, members, metadata, space, garbage, locks, .. } = &*self.mover;
        let _lock = locks.lock(self.stripe).await;
        let (roster, admissions) = (members.roster(), members.admissions());
        let Some(stripe) = metadata.stripe(self.stripe)?.filter(|stripe| stripe.layout.id == self.layout) else {
            return Ok(false);
        };
        let moved: Positions = (0..self.nodes.len()).filter(|&at| stripe.links[at].id() != self.nodes[at]).collect();
        if !(moved - stripe.intact()).is_empty() || !self.are_in_service(&roster, moved) {
            return Ok(false);
        }
        let chunks = moved.iter().map(|at| (self.nodes[at], stripe.geometry(at).file_bytes())).collect();
        let Some(_room) = space.reserve_move(&stripe.layout.policy, self.purpose, chunks) else {
            return Ok(false);
        };
        let record = LayoutRecord { nodes: self.nodes.clone(), ..stripe.layout.record() };
        let in_use = metadata.read().stats().layout(record.id()).cloned();
        let layout = in_use.map_or_else(|| Layout::new(record), Ok)?;
        let mut record = StripeRecord { layout: layout.id, ..stripe.record.clone() };
        moved.iter().for_each(|position| record.generations[position] = world.entropy.next());
        let next = roster.stripe(stripe.id, record, layout);
        let (unrecorded, mut is_relayed) = (garbage.expect(&next, moved), false);
        for position in moved.iter() {
            match self.copy(&stripe, &next, position).await {
                Some(was_relayed) => is_relayed |= was_relayed,
                None => return Ok(metadata.note_faults(&stripe).map(|()| false)?),
            }
        }
        // A new node that was emptied and taken back meanwhile has lost its copy.
        if admissions != members.admissions() {
            return Ok(false);
        }
        self.record(&stripe, unrecorded, is_relayed)
    }

    fn are_in_service(&self, roster: &Roster, moved: Positions) -> bool {
        moved.iter().all(|position| roster.all_in_service(&[self.nodes[position]]))
    }

    /// Returns whether a chunk passed through the mount although both its nodes are served; `None` if it is not stored.
    async fn copy(&self, stripe: &Stripe, next: &Stripe, position: usize) -> Option<bool> {
        match stripe.copy_directly(position, next, &self.mover.dispatcher).await {
            Ok(()) => return Some(false),
            Err(DelegationError::BadHelper) => return None,
            // The new node may yet store a chunk that nobody has heard of.
            Err(DelegationError::Failed) => self.mover.intents.doubt(self.nodes[position], Folders::of(stripe.id)),
            Err(DelegationError::Unfit) => {}
        }
        let _memory = self.mover.memory.take(stripe.geometry(position).payload_bytes()).await;
        let put = stripe.copy_through_mount(position, next).await?;
        (!put.stored.is_empty()).then(|| stripe.is_served(position) && next.is_served(position))
    }

    fn record(&self, stripe: &Stripe, unrecorded: Unrecorded, is_relayed: bool) -> Result<bool, Error> {
        let ((next, moved), mut change) = (unrecorded.chunks(), self.mover.metadata.begin());
        let roster = self.mover.members.roster();
        let Some(current) = change.stripes().record(next.id)?.filter(|_| self.are_in_service(&roster, moved)) else {
            return Ok(false);
        };
        let record = StripeRecord { bad: current.bad - moved, ..next.record.clone() };
        change.stripes_mut().put_record(next.id, &record, &next.layout)?;
        let entry = Entry::of_copy(&roster, stripe, next, moved);
        let scheme = if is_relayed { RELAYED_COPY } else { COPY };
        change.ledger_mut().add(&entry.account(&roster, &next.layout.policy, scheme, is_relayed))?;
        change.publish();
        unrecorded.dismiss();
        Ok(true)
    }
}
