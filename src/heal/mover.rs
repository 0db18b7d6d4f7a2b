//! Moving data into new stripes: the one operation under compaction, re-encoding, draining and rebalancing.
//!
//! A new stripe is written whole and in private. Only then do the extents that have not changed
//! meanwhile turn to it, so moving is safe beside any other work.

use std::collections::{BTreeMap, VecDeque};
use std::future::Future;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::ledger::{self, Entry};
use crate::buffer::Buffer;
use crate::code::Positions;
use crate::config::DEFAULT_POLICY;
use crate::error::Error;
use crate::meta::InodeKey;
use crate::store::{Dealer, Extent, Lot, Purpose, State, Store, policy_of};
use crate::stripe::{Layout, Stripe, StripeId, StripeRecord};

/// The data of the stripes that one mover has under way, in chunks.
const CHUNKS_IN_FLIGHT: u64 = 16;
/// Bounds the rows that one stripe changes at once.
pub(super) const MOST_EXTENTS: usize = 8192;
/// Bounds the tasks when each is small.
const MOST_FLIGHTS: usize = 32;

/// Tasks under way, limited by their weight. Dropping this ends them.
pub(super) struct Flights<T> {
    tasks: JoinSet<(u64, T)>,
    weight: u64,
    most_weight: u64,
}

impl<T: Send + 'static> Flights<T> {
    pub(super) fn new(most_weight: u64) -> Self {
        Self { tasks: JoinSet::new(), weight: 0, most_weight }
    }

    pub(super) fn launch(&mut self, weight: u64, task: impl Future<Output = T> + Send + 'static) {
        self.weight += weight;
        self.tasks.spawn(async move { (weight, task.await) });
    }

    /// The weight and result of the next task to end; `None` if there is none.
    pub(super) async fn next(&mut self) -> Option<(u64, T)> {
        let (weight, result) = crate::environment::outcome(self.tasks.join_next().await?).await;
        self.weight -= weight;
        Some((weight, result))
    }

    /// As [`Self::next`], until there is room for a task of this weight.
    pub(super) async fn make_room(&mut self, weight: u64) -> Option<(u64, T)> {
        if self.weight + weight > self.most_weight || self.tasks.len() >= MOST_FLIGHTS {
            self.next().await
        } else {
            None
        }
    }
}

/// Chunks being written that no record names. They become garbage unless one comes to.
///
/// Dropping it takes the store's lock.
pub(super) struct Unrecorded<'a> {
    store: &'a Store,
    chunks: Option<(&'a Stripe, Positions)>,
}

impl<'a> Unrecorded<'a> {
    pub(super) fn new(store: &'a Store, stripe: &'a Stripe, positions: Positions) -> Self {
        store.lock().busy.insert(stripe.id);
        Self { store, chunks: Some((stripe, positions)) }
    }

    pub(super) fn recorded(mut self, state: &mut State) {
        self.chunks.take().map(|(stripe, _)| state.busy.remove(&stripe.id));
    }
}

impl Drop for Unrecorded<'_> {
    fn drop(&mut self) {
        if let Some((stripe, positions)) = self.chunks {
            let mut state = self.store.lock();
            state.busy.remove(&stripe.id);
            state.discard(stripe.id, &stripe.record, &stripe.layout, positions);
        }
    }
}

/// A lot, booked until this is dropped. Dropping it takes the store's lock.
struct Booking {
    store: Arc<Store>,
    lot: Lot,
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.store.lock().unbook(&self.lot);
    }
}

/// The extents on their way to one policy. A hot policy has a lane for each file of a group.
struct Queue {
    lanes: Vec<(VecDeque<Extent>, usize)>,
    booking: Option<Booking>,
}

/// Moves extents, each to the policy given with it.
pub(super) struct Movers {
    store: Arc<Store>,
    purpose: Purpose,
    queues: BTreeMap<String, Queue>,
    flights: Flights<Result<Option<Error>, Error>>,
    /// Placements to use in place of the current ones.
    pub targets: BTreeMap<String, Arc<Dealer>>,
    /// Whether the moves mend a loss, and so belong in the ledger.
    pub is_repair: bool,
    /// Why some extent had to stay where it was.
    unreadable: Option<Error>,
}

impl Movers {
    pub(super) fn new(store: &Arc<Store>, purpose: Purpose) -> Self {
        let flights = Flights::new(CHUNKS_IN_FLIGHT * store.tuning.chunk_bytes as u64);
        Self {
            store: store.clone(),
            purpose,
            queues: BTreeMap::new(),
            flights,
            targets: BTreeMap::new(),
            is_repair: false,
            unreadable: None,
        }
    }

    /// Queues an extent for one lane of a policy. Call [`Self::pump`] soon after.
    pub(super) fn push(&mut self, policy: &str, lane: usize, extent: Extent) {
        if !self.queues.contains_key(policy) {
            let lanes = vec![Default::default(); lanes_of(&self.store, policy)];
            self.queues.insert(policy.to_owned(), Queue { lanes, booking: None });
        }
        if let Some((extents, bytes)) = self.queues.get_mut(policy).and_then(|queue| queue.lanes.get_mut(lane)) {
            extents.push_back(extent);
            *bytes += extent.len as usize;
        }
    }

    /// Queues an extent for the policy that it has, and if it is hot, for the lane that it has.
    pub(super) fn push_as_is(&mut self, state: &State, extent: Extent, record: &StripeRecord) -> Result<(), Error> {
        let (layout, config) = (state.layout_of(record), self.store.roster().config.clone());
        let lanes = lanes_of(&self.store, &layout.policy);
        if config.policies.contains_key(&layout.policy) && lanes == layout.lanes() {
            self.push(
                &layout.policy,
                if lanes > 1 { (extent.offset / record.symbol_bytes) as usize } else { 0 },
                extent,
            );
        } else {
            let file = state.tables.require(&InodeKey { inode: extent.inode })?;
            self.push(policy_of(&file, &config), 0, extent);
        }
        Ok(())
    }

    /// Moves everything out of a stripe.
    pub(super) async fn empty(&mut self, stripe: StripeId) -> Result<(), Error> {
        {
            let store = self.store.clone();
            let state = store.lock();
            let Some(record) = state.record(stripe)? else { return Ok(()) };
            for extent in state.users(stripe)? {
                self.push_as_is(&state, extent, &record)?;
            }
        }
        self.pump().await
    }

    /// Starts to write every stripe that the queues can fill.
    pub(super) async fn pump(&mut self) -> Result<(), Error> {
        self.launch(false).await
    }

    /// Returns when everything has moved. Extents that cannot be read stay, and give the error.
    pub(super) async fn finish(&mut self) -> Result<(), Error> {
        self.launch(true).await?;
        self.land_all().await?;
        self.unreadable.take().map_or(Ok(()), Err)
    }

    async fn launch(&mut self, even_short: bool) -> Result<(), Error> {
        for policy in self.queues.keys().cloned().collect::<Vec<_>>() {
            let Some(mut queue) = self.queues.remove(&policy) else { continue };
            while queue.lanes.iter().any(|(extents, _)| !extents.is_empty()) {
                let booking = match queue.booking.take() {
                    Some(booking) => booking,
                    None => self.book(&policy).await?,
                };
                let (weight, lane_bytes) = (booking.lot.data_bytes as u64, booking.lot.data_bytes / queue.lanes.len());
                if !even_short
                    && queue.lanes.iter().all(|(extents, bytes)| *bytes < lane_bytes && extents.len() < MOST_EXTENTS)
                {
                    queue.booking = Some(booking);
                    break;
                }
                let lanes = queue.lanes.iter_mut().map(|lane| take_front(lane, lane_bytes)).collect();
                while let Some((_, landed)) = self.flights.make_room(weight).await {
                    self.unreadable = landed?.or(self.unreadable.take());
                }
                self.flights.launch(weight, relocate(booking, lanes, self.is_repair));
            }
            self.queues.insert(policy, queue);
        }
        Ok(())
    }

    async fn land_all(&mut self) -> Result<(), Error> {
        while let Some((_, landed)) = self.flights.next().await {
            self.unreadable = landed?.or(self.unreadable.take());
        }
        Ok(())
    }

    async fn book(&mut self, policy: &str) -> Result<Booking, Error> {
        let (store, target) = (self.store.clone(), self.targets.get(policy).cloned());
        store.admit().await?;
        let mut lot = match &target {
            Some(target) => store.book_from(target, self.purpose).ok_or(Error::NoSpace),
            None => store.book(policy, self.purpose).await,
        };
        if matches!(lot, Err(Error::NoSpace)) {
            // The stripes that were emptied so far give their space back only now.
            self.land_all().await?;
            store.settle_space().await?;
            lot = match target.and_then(|target| store.book_from(&target, self.purpose)) {
                Some(lot) => Ok(lot),
                None => store.book(policy, self.purpose).await,
            };
        }
        Ok(Booking { lot: lot?, store })
    }
}

/// How many files a policy codes across each other. As the default policy it stripes like any other.
fn lanes_of(store: &Store, policy: &str) -> usize {
    let hot_files = store.roster().config.policies.get(policy).and_then(|policy| policy.hot_files());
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

/// Writes one stripe and turns the extents to it. Returns why some could not be read, if so.
async fn relocate(booking: Booking, lanes: Vec<Vec<Extent>>, is_repair: bool) -> Result<Option<Error>, Error> {
    let (store, layout) = (&booking.store, &booking.lot.layout);
    let tap = Mutex::default();
    let mut fetched = store.read_extents(&lanes.concat(), Some(&tap)).await.into_iter();
    let (mut readable, mut unreadable) = (vec![Vec::new(); lanes.len()], None);
    for (lane, extents) in lanes.iter().enumerate() {
        for (&extent, outcome) in extents.iter().zip(&mut fetched) {
            match outcome {
                Ok(pieces) => readable[lane].push((extent, pieces)),
                Err(error) if !store.lock().unchanged_parts(extent)?.is_empty() => unreadable = Some(error),
                Err(_) => {}
            }
        }
    }
    let Some(Packed { data, data_bytes, offsets }) = pack(layout, readable) else { return Ok(unreadable) };

    let admissions = store.members.admissions.load(SeqCst);
    let id = store.lock().new_stripe_id()?;
    let (stripe, all) = (store.draft(id, layout, data_bytes), Positions::all(layout.nodes.len()));
    let unrecorded = Unrecorded::new(store, &stripe, all);
    let put = stripe.write(data, all).await;
    store.admit().await?;
    if put.stored & stripe.online() != all {
        return Err(store.refusal(&stripe, &put));
    }
    let mut state = store.lock();
    state.stock_due |= admissions != store.members.admissions.load(SeqCst);
    let put_record = state.put_record(id, &stripe.record, layout);
    unrecorded.recorded(&mut state);
    put_record?;
    for (old, offset) in offsets {
        for part in state.unchanged_parts(old)? {
            state.unmap(part.inode, part.in_file())?;
            state.map(Extent { stripe: id, offset: offset + (part.start - old.start) as u32, ..part })?;
        }
    }
    state.note_sealed(id, &booking.lot)?;
    if is_repair {
        let (roster, mut entry) = (store.roster(), Entry { helpers: tap.into_inner(), ..Entry::default() });
        entry.count_stored(&roster, &stripe, all);
        ledger::add(&mut state.tables, &roster, (&layout.policy, "re-encode", true), &entry)?;
    }
    Ok(unreadable)
}

struct Packed {
    data: Bytes,
    data_bytes: usize,
    /// Where each extent went.
    offsets: Vec<(Extent, u32)>,
}

/// Lays the extents of each lane side by side. Several lanes each start at a data symbol of their own.
fn pack(layout: &Layout, lanes: Vec<Vec<(Extent, Vec<Bytes>)>>) -> Option<Packed> {
    let lengths = lanes.iter().map(|lane| lane.iter().map(|(extent, _)| extent.len as usize).sum::<usize>());
    let longest = lengths.max().filter(|&bytes| bytes > 0)?;
    let padded_bytes = layout.padded_bytes(longest * lanes.len());
    let data_bytes = if lanes.len() == 1 { longest } else { padded_bytes };
    let (mut buffer, mut offsets) = (Buffer::for_overwrite(padded_bytes), Vec::new());
    let lane_bytes = padded_bytes / lanes.len();
    for (start, lane) in (0..).step_by(lane_bytes).zip(lanes) {
        let mut filled = start;
        for (extent, pieces) in lane {
            offsets.push((extent, filled as u32));
            for piece in pieces {
                buffer[filled..filled + piece.len()].copy_from_slice(&piece);
                filled += piece.len();
            }
        }
        buffer[filled..start + lane_bytes].fill(0);
    }
    Some(Packed { data: buffer.freeze(), data_bytes, offsets })
}
