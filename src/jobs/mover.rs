//! Moving data into new stripes: the one operation under compaction, re-encoding, draining and rebalancing.
//!
//! A new stripe is written whole and in private. Only then do the extents that have not changed
//! meanwhile turn to it, so moving is safe beside any other work.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::budget::Allowance;
use mendfs_error::Error;
use mendfs_membership::{Members, SURVEY_DEADLINE};
use mendfs_meta::{Extent, Transaction, UserWalk};
use mendfs_node::environment::World;
use mendfs_planner::config::DEFAULT_POLICY;
use mendfs_store::{
    Allocator, Cleaner, CommitLog, Components, Garbage, Gate, MetadataStore, OpenStripes, Purpose, Reader, RowRoom,
    Space, StripeReservation, StripeWriter, WriteIntents, policy_of,
};
use mendfs_stripe::{Dispatcher, StripeId, StripeRecord};

use crate::bounded_tasks::BoundedTasks;
use crate::coverage::Coverage;
use crate::relocation::relocate;
use crate::stripe_locks::StripeLocks;
use crate::walk::users_in_steps;
use mendfs_node::Throttle;

/// Bounds the rows that one stripe changes at once.
pub const MOST_EXTENTS: usize = 8192;
/// Why stripes are re-encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// A node is lost, and its chunks cannot be rebuilt on the others.
    Loss,
    /// A drain, or an edited pool file.
    Placement,
}

/// What all moves share.
pub struct Mover {
    pub(crate) world: World,
    pub(crate) members: Arc<Members>,

    pub(crate) metadata: Arc<MetadataStore>,
    pub(crate) space: Arc<Space>,
    pub(crate) stripe_writer: Arc<StripeWriter>,
    pub(crate) open: Arc<OpenStripes>,
    pub(crate) reader: Arc<Reader>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) cleaner: Arc<Cleaner>,
    pub(crate) log: Arc<CommitLog>,
    pub(crate) garbage: Arc<Garbage>,
    pub(crate) intents: Arc<WriteIntents>,
    /// Repair uses these two as well.
    pub locks: Arc<StripeLocks>,
    pub dispatcher: Arc<Dispatcher>,
    /// For the data on its way, of all jobs together.
    pub(crate) memory: Allowance,
}

impl Mover {
    pub fn new(store: &Components) -> Self {
        let Components {
            world,
            members,
            metadata,
            space,
            stripe_writer,
            open,
            reader,
            gate,
            cleaner,
            log,
            garbage,
            intents,
            ..
        } = store.clone();
        let (locks, dispatcher) = Default::default();
        let memory = Allowance::new(world.budget.moving_bytes());
        Self {
            world,
            members,
            metadata,
            space,
            stripe_writer,
            open,
            reader,
            gate,
            cleaner,
            log,
            garbage,
            intents,
            locks,
            dispatcher,
            memory,
        }
    }

    /// Begins a batch of moves.
    pub fn begin(self: &Arc<Self>, purpose: Purpose) -> Moves {
        let running = BoundedTasks::new(self.world.budget.moving_bytes() as u64);
        Moves {
            mover: self.clone(),
            purpose,
            queues: BTreeMap::new(),
            running,
            targets: BTreeMap::new(),
            reason: None,
            throttle: Arc::default(),
            unreadable: None,
        }
    }

    /// Runs a move, and again if a node failed under it: the next plan goes round that node.
    pub async fn persist<F: Future<Output = Result<(), Error>>>(&self, job: impl Fn() -> F) -> Result<(), Error> {
        let mut retries = 0..2;
        loop {
            match job().await {
                Err(Error::Incomplete(_)) if retries.next().is_some() => {
                    self.members.check_nodes(SURVEY_DEADLINE, true).await
                }
                outcome => return outcome,
            }
        }
    }
}

/// The extents on their way to one policy. A hot policy has a lane for each file of a group.
struct Queue {
    lanes: Vec<(VecDeque<Extent>, usize)>,
    reservation: Option<StripeReservation>,
    /// The shared data that has been queued, by lane and stripe, so that it moves once.
    shared: BTreeMap<(usize, StripeId), Coverage>,
}

impl Queue {
    /// The parts of an extent that have not been queued through another, which now count as queued.
    fn claim(&mut self, lane: usize, extent: Extent) -> Vec<Extent> {
        let pieces =
            self.shared.entry((lane, extent.stripe)).or_default().insert(extent.offset..extent.offset + extent.len);
        let new = pieces.into_iter().filter(|(_, is_queued)| !is_queued);
        new.map(|(piece, _)| extent.within_stripe(piece.start as usize..piece.end as usize)).collect()
    }
}

/// Moves extents, each to the policy given with it.
pub struct Moves {
    mover: Arc<Mover>,
    purpose: Purpose,
    queues: BTreeMap<String, Queue>,
    running: BoundedTasks<Result<Option<Error>, Error>>,
    /// Placements to use in place of the current ones.
    pub targets: BTreeMap<String, Arc<Allocator>>,
    /// `None` keeps the moves out of the ledger.
    pub reason: Option<Reason>,
    /// For the chunks that they write.
    pub throttle: Arc<Throttle>,
    /// Why some extent had to stay where it was.
    unreadable: Option<Error>,
}

impl Moves {
    /// Queues an extent for one lane of a policy. Call [`Self::pump`] soon after.
    pub fn push(&mut self, seen: &Transaction, policy: &str, lane: usize, extent: Extent) -> Result<(), Error> {
        let empty = || Queue {
            lanes: vec![Default::default(); lanes_of(&self.mover, policy)],
            reservation: None,
            shared: BTreeMap::new(),
        };
        let queue = self.queues.entry(policy.to_owned()).or_insert_with(empty);
        let parts = if seen.users().shared_bytes(extent)? > 0 { queue.claim(lane, extent) } else { vec![extent] };
        if let Some((extents, bytes)) = queue.lanes.get_mut(lane) {
            *bytes += parts.iter().map(|part| part.len as usize).sum::<usize>();
            extents.extend(parts);
        }
        Ok(())
    }

    /// Queues an extent for the policy that it has, and if it is hot, for the lane that it has.
    pub fn push_as_is(&mut self, seen: &Transaction, extent: Extent, record: &StripeRecord) -> Result<(), Error> {
        let (layout, config) = (seen.stripes().layout_of(record), self.mover.members.roster().config.clone());
        let lanes = lanes_of(&self.mover, &layout.policy);
        if config.policies.contains_key(&layout.policy) && lanes == layout.lanes() {
            return self.push(seen, &layout.policy, record.lane_of(extent.offset, lanes), extent);
        }
        let file = seen.files().get(extent.inode)?.filter(|_| !extent.life.is_past());
        self.push(seen, file.as_ref().map_or(DEFAULT_POLICY, |file| policy_of(file, &config)), 0, extent)
    }

    /// Moves everything out of a stripe.
    #[boxed]
    pub async fn empty(&mut self, stripe: StripeId) -> Result<(), Error> {
        let mover = self.mover.clone();
        for users in users_in_steps(&mover.metadata, UserWalk::new(stripe)) {
            {
                let (users, seen) = (users?, mover.metadata.read());
                let Some(record) = seen.stripes().record(stripe)? else { break };
                users.into_iter().try_for_each(|extent| self.push_as_is(&seen, extent, &record))?;
            }
            tokio::task::coop::consume_budget().await;
        }
        self.pump().await
    }

    /// Starts to write every stripe that the queues can fill.
    #[boxed]
    pub async fn pump(&mut self) -> Result<(), Error> {
        self.start(false).await
    }

    /// Returns when everything has moved. Extents that cannot be read stay, and give the error.
    #[boxed]
    pub async fn finish(&mut self) -> Result<(), Error> {
        self.start(true).await?;
        self.finish_running().await?;
        self.unreadable.take().map_or(Ok(()), Err)
    }

    async fn start(&mut self, even_short: bool) -> Result<(), Error> {
        for policy in self.queues.keys().cloned().collect::<Vec<_>>() {
            let Some(mut queue) = self.queues.remove(&policy) else { continue };
            while queue.lanes.iter().any(|(extents, _)| !extents.is_empty()) {
                let reservation = match queue.reservation.take() {
                    Some(reservation) => reservation,
                    None => self.reserve_stripe(&policy).await?,
                };
                let (weight, lane_bytes) =
                    (reservation.data_bytes() as u64, reservation.data_bytes() / queue.lanes.len());
                if !even_short
                    && queue.lanes.iter().all(|(extents, bytes)| *bytes < lane_bytes && extents.len() < MOST_EXTENTS)
                {
                    queue.reservation = Some(reservation);
                    break;
                }
                let lanes = queue.lanes.iter_mut().map(|lane| take_front(lane, lane_bytes)).collect();
                self.throttle.pass(reservation.on_nodes().iter().map(|(_, bytes)| bytes).sum()).await;
                while let Some((_, ended)) = self.running.make_room(weight).await {
                    self.unreadable = ended?.or(self.unreadable.take());
                }
                self.running.start(weight, relocate(self.mover.clone(), reservation, lanes, self.reason));
            }
            self.queues.insert(policy, queue);
        }
        Ok(())
    }

    async fn finish_running(&mut self) -> Result<(), Error> {
        while let Some((_, ended)) = self.running.next().await {
            self.unreadable = ended?.or(self.unreadable.take());
        }
        Ok(())
    }

    async fn reserve_stripe(&mut self, policy: &str) -> Result<StripeReservation, Error> {
        let (mover, target) = (self.mover.clone(), self.targets.get(policy).cloned());
        mover.gate.admit().await?;
        // Moves between policies add rows, for the snapshots that stay behind.
        if self.purpose == Purpose::Move && mover.metadata.row_room() > RowRoom::Low {
            return Err(Error::NoSpace);
        }
        let mut reservation = match &target {
            Some(target) => mover.space.reserve_stripe_from(target, self.purpose).ok_or(Error::NoSpace),
            None => mover.space.reserve_stripe(policy, self.purpose).await,
        };
        if matches!(reservation, Err(Error::NoSpace)) {
            // The stripes that were emptied so far give their space back only now.
            self.finish_running().await?;
            mover.cleaner.release_freed_space().await?;
            reservation = match target.map(|target| mover.space.reserve_stripe_from(&target, self.purpose)) {
                Some(Some(reservation)) => Ok(reservation),
                // Only the target is known to give back what it takes of the reserve.
                Some(None) if self.purpose == Purpose::Rebalance => {
                    mover.space.reserve_stripe(policy, Purpose::Move).await
                }
                _ => mover.space.reserve_stripe(policy, self.purpose).await,
            };
        }
        reservation
    }
}

/// How many files a policy codes across each other. As the default policy it stripes like any other.
fn lanes_of(mover: &Mover, policy: &str) -> usize {
    let hot_files = mover.members.roster().config.policies.get(policy).and_then(|policy| policy.hot_files());
    hot_files.filter(|_| policy != DEFAULT_POLICY).unwrap_or(1)
}

/// Up to `bytes` from the front of a lane, cutting the last extent if need be.
fn take_front((extents, queued_bytes): &mut (VecDeque<Extent>, usize), mut bytes: usize) -> Vec<Extent> {
    let mut taken = Vec::new();
    while let Some(extent) = extents.pop_front_if(|_| bytes > 0 && taken.len() < MOST_EXTENTS) {
        let (front, rest) =
            (extent.within(0..extent.start + bytes as u64), extent.within(extent.start + bytes as u64..u64::MAX));
        if rest.len > 0 {
            extents.push_front(rest);
        }
        (bytes, *queued_bytes) = (bytes - front.len as usize, *queued_bytes - front.len as usize);
        taken.push(front);
    }
    taken
}
