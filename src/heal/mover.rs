//! Moving data into new stripes: the one operation under compaction, re-encoding, draining and rebalancing.
//!
//! A new stripe is written whole and in private. Only then do the extents that have not changed
//! meanwhile turn to it, so moving is safe beside any other work.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::flights::Flights;
use super::ledger::Entry;
use crate::buffer::Buffer;
use crate::code::Positions;
use crate::config::DEFAULT_POLICY;
use crate::error::Error;
use crate::membership::SURVEY_DEADLINE;
use crate::meta::{Extent, Transaction};
use crate::store::{Booking, Dealer, Purpose, Store, policy_of};
use crate::stripe::{Layout, StripeId, StripeRecord};

/// The data of the stripes that one mover has under way, in chunks.
const CHUNKS_IN_FLIGHT: u64 = 16;
/// Bounds the rows that one stripe changes at once.
pub(super) const MOST_EXTENTS: usize = 8192;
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
        let flights = Flights::new(CHUNKS_IN_FLIGHT * store.world.tuning.chunk_bytes as u64);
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
    pub(super) fn push_as_is(
        &mut self,
        seen: &Transaction,
        extent: Extent,
        record: &StripeRecord,
    ) -> Result<(), Error> {
        let (layout, config) = (seen.layout_of(record), self.store.roster().config.clone());
        let lanes = lanes_of(&self.store, &layout.policy);
        if config.policies.contains_key(&layout.policy) && lanes == layout.lanes() {
            self.push(
                &layout.policy,
                if lanes > 1 { (extent.offset / record.symbol_bytes) as usize } else { 0 },
                extent,
            );
        } else {
            let file = seen.known_file(extent.inode)?;
            self.push(policy_of(&file, &config), 0, extent);
        }
        Ok(())
    }

    /// Moves everything out of a stripe.
    pub(super) async fn empty(&mut self, stripe: StripeId) -> Result<(), Error> {
        {
            let store = self.store.clone();
            let seen = store.read();
            let Some(record) = seen.record(stripe)? else { return Ok(()) };
            for extent in seen.users(stripe)? {
                self.push_as_is(&seen, extent, &record)?;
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
                let (weight, lane_bytes) = (booking.data_bytes() as u64, booking.data_bytes() / queue.lanes.len());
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
                self.flights.launch(weight, relocate(self.store.clone(), booking, lanes, self.is_repair));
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
        store.gate.admit().await?;
        let mut booking = match &target {
            Some(target) => store.space.book_from(target, self.purpose).ok_or(Error::NoSpace),
            None => store.space.book(policy, self.purpose).await,
        };
        if matches!(booking, Err(Error::NoSpace)) {
            // The stripes that were emptied so far give their space back only now.
            self.land_all().await?;
            store.settle_space().await?;
            booking = match target.and_then(|target| store.space.book_from(&target, self.purpose)) {
                Some(booking) => Ok(booking),
                None => store.space.book(policy, self.purpose).await,
            };
        }
        booking
    }
}

/// Runs a move, and again if a node failed under it: the next plan goes round that node.
pub(super) async fn persist<F: Future<Output = Result<(), Error>>>(
    store: &Store,
    job: impl Fn() -> F,
) -> Result<(), Error> {
    let mut retries = 0..2;
    loop {
        match job().await {
            Err(Error::Incomplete(_)) if retries.next().is_some() => store.members.look(SURVEY_DEADLINE, true).await,
            outcome => return outcome,
        }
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
async fn relocate(
    store: Arc<Store>,
    booking: Booking,
    lanes: Vec<Vec<Extent>>,
    is_repair: bool,
) -> Result<Option<Error>, Error> {
    let (layout, tap) = (booking.layout(), Mutex::default());
    let mut fetched = store.reader.read_extents(&lanes.concat(), Some(&tap)).await.into_iter();
    let (mut readable, mut unreadable) = (vec![Vec::new(); lanes.len()], None);
    for (lane, extents) in lanes.iter().enumerate() {
        for (&extent, outcome) in extents.iter().zip(&mut fetched) {
            match outcome {
                Ok(pieces) => readable[lane].push((extent, pieces)),
                Err(error) if !store.read().unchanged_parts(extent)?.is_empty() => unreadable = Some(error),
                Err(_) => {}
            }
        }
    }
    let Some(Packed { data, data_bytes, offsets }) = pack(layout, readable) else { return Ok(unreadable) };

    let (admissions, id) = (store.members.admissions(), store.books.change(|change| change.new_stripe_id())?);
    let stripe = store.roster().draft(id, layout, data_bytes, store.world.entropy.next());
    let all = Positions::all(layout.nodes.len());
    let unrecorded = store.garbage.expect(&stripe, all);
    let put = stripe.write(data, all).await;
    store.gate.admit().await?;
    if put.stored & stripe.online() != all {
        return Err(store.roster().refusal(&stripe, &put));
    }
    let mut change = store.books.begin();
    change.put_record(id, &stripe.record, layout)?;
    for (old, offset) in offsets {
        for part in change.unchanged_parts(old)? {
            change.repoint(part, id, offset + (part.start - old.start) as u32)?;
        }
    }
    change.note_sealed(id, booking.data_bytes())?;
    if is_repair {
        let (roster, mut entry) = (store.roster(), Entry { helpers: tap.into_inner(), ..Entry::default() });
        entry.count_stored(&roster, &stripe, all);
        change.add_to_ledger(&entry.account(&roster, &layout.policy, "re-encode", true))?;
    }
    change.publish();
    unrecorded.recorded();
    drop(booking);
    store.doubts.want_stock_if(admissions != store.members.admissions());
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
