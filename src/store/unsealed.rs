//! Stripes that are still in memory: filling them, and sealing them onto the nodes.
//!
//! Extents point into such a stripe as into any other. A commit that comes first puts its data in
//! the journal.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use tokio::time::Instant;

use super::{Extent, Lot, Purpose, State, Store};
use crate::buffer::Buffer;
use crate::code::Positions;
use crate::environment::joined;
use crate::error::{Error, chain};
use crate::file::Inode;
use crate::meta::{IndexError, Piece, StripeKey};
use crate::stripe::{Layout, PutOutcome, Stripe, StripeId, StripeRecord};

/// Writers wait while this many chunks' worth of data is on its way to the nodes.
const MOST_SEALING_CHUNKS: usize = 32;

/// The end of one attempt to seal a stripe.
pub(super) type Sealed = Shared<BoxFuture<'static, Result<(StripeRecord, Arc<Layout>), Error>>>;

pub(super) struct Unsealed {
    policy: String,
    len: usize,
    body: Body,
}

enum Body {
    Open {
        buffer: Buffer,
        lot: Lot,
        touched: Instant,
    },
    Sealing {
        data: Bytes,
        sealed: Sealed,
    },
    /// The nodes did not take it. It is tried again.
    Stuck {
        data: Bytes,
    },
}

impl Unsealed {
    pub(super) fn recovered(policy: String, data: Vec<u8>) -> Self {
        Self { policy, len: data.len(), body: Body::Stuck { data: data.into() } }
    }

    pub(super) fn read(&self, range: Range<usize>) -> Option<Bytes> {
        (range.end <= self.len).then(|| match &self.body {
            Body::Open { buffer, .. } => Bytes::copy_from_slice(&buffer[range]),
            Body::Sealing { data, .. } | Body::Stuck { data } => data.slice(range),
        })
    }

    /// The data from `offset` on, if there is any.
    pub(super) fn piece(&self, stripe: StripeId, offset: usize) -> Option<Piece> {
        let bytes = self.read(offset..self.len).filter(|bytes| !bytes.is_empty())?;
        Some(Piece { stripe, policy: self.policy.clone(), offset: offset as u32, bytes })
    }

    pub(super) fn sealing(&self) -> Option<Sealed> {
        match &self.body {
            Body::Sealing { sealed, .. } => Some(sealed.clone()),
            _ => None,
        }
    }
}

impl State {
    /// The policy of a stripe that is still in memory.
    pub(crate) fn unsealed_policy(&self, id: StripeId) -> Option<&str> {
        self.unsealed.get(&id).map(|stripe| &stripe.policy[..])
    }
}

impl Store {
    /// Copies `data` into the policy's open stripes, and returns the extents to map. Map them, and
    /// call [`Self::seal_full`], before letting go of the lock.
    ///
    /// `None` means that nothing was copied, and that [`Self::make_way`] must run first.
    pub(crate) fn append(
        &self,
        state: &mut State,
        policy: &str,
        (inode, mut start): (Inode, u64),
        mut data: &[u8],
    ) -> Result<Option<Vec<Extent>>, Error> {
        let mut stripes: Vec<StripeId> = state.filling.get(policy).copied().into_iter().collect();
        let space = |id: &StripeId| match &state.unsealed[id] {
            Unsealed { len, body: Body::Open { lot, .. }, .. } => lot.data_bytes - len,
            _ => 0,
        };
        let lacking_bytes = data.len().saturating_sub(stripes.iter().map(space).sum());
        if lacking_bytes > 0 {
            let Some(opened) = self.open_stripes(state, policy, lacking_bytes)? else { return Ok(None) };
            stripes.extend(opened);
        }
        let mut extents = Vec::with_capacity(stripes.len());
        for &id in &stripes {
            let Some(Unsealed { len, body: Body::Open { buffer, lot, touched }, .. }) = state.unsealed.get_mut(&id)
            else {
                continue;
            };
            let part = data.split_off(..data.len().min(lot.data_bytes - *len)).unwrap_or_default();
            buffer[*len..][..part.len()].copy_from_slice(part);
            extents.push(Extent { inode, start, len: part.len() as u32, stripe: id, offset: *len as u32 });
            (*len, start, *touched) = (*len + part.len(), start + part.len() as u64, Instant::now());
        }
        if let Some(last) = stripes.last().filter(|&last| state.filling.get(policy) != Some(last)) {
            state.filling.insert(policy.to_owned(), *last);
        }
        Ok(Some(extents))
    }

    /// Opens stripes enough for `data_bytes`, or none.
    fn open_stripes(&self, state: &mut State, policy: &str, data_bytes: usize) -> Result<Option<Vec<StripeId>>, Error> {
        if self.is_backed_up(state) {
            return Ok(None);
        }
        let Some(lots) = self.try_book(state, policy, Purpose::Write, data_bytes)? else { return Ok(None) };
        let ids: Result<Vec<_>, _> = lots.iter().map(|_| state.new_stripe_id()).collect();
        let ids = ids.inspect_err(|_| lots.iter().for_each(|lot| state.unbook(lot)))?;
        for (&id, lot) in ids.iter().zip(lots) {
            let body = Body::Open { buffer: Buffer::for_overwrite(lot.data_bytes), lot, touched: Instant::now() };
            state.unsealed.insert(id, Unsealed { policy: policy.to_owned(), len: 0, body });
        }
        Ok(Some(ids))
    }

    fn is_backed_up(&self, state: &State) -> bool {
        let closed = state.unsealed.values().filter(|stripe| !matches!(stripe.body, Body::Open { .. }));
        closed.map(|stripe| stripe.len).sum::<usize>() >= MOST_SEALING_CHUNKS * self.tuning.chunk_bytes
    }

    /// Waits for what kept [`Self::append`] from taking data.
    pub(crate) async fn make_way(self: &Arc<Self>, policy: &str) -> Result<(), Error> {
        let oldest = {
            let mut state = self.lock();
            if self.is_backed_up(&state) && state.unsealed.values().all(|stripe| stripe.sealing().is_none()) {
                self.seal_where(&mut state, |stripe| matches!(stripe.body, Body::Stuck { .. }))?;
            }
            state.unsealed.values().find_map(Unsealed::sealing).filter(|_| self.is_backed_up(&state))
        };
        match oldest {
            Some(sealed) => sealed.await.map(drop),
            None => self.dealer(policy, Purpose::Write).await.map(drop),
        }
    }

    pub(crate) fn seal_full(self: &Arc<Self>, state: &mut State) -> Result<(), IndexError> {
        self.seal_where(state, |stripe| matches!(&stripe.body, Body::Open { lot, .. } if stripe.len == lot.data_bytes))
    }

    /// Starts to seal the open stripes if the log has no room for them. Their own room is booked.
    pub(super) fn seal_unloggable(self: &Arc<Self>, state: &mut State) -> Result<(), IndexError> {
        let is_open = |stripe: &Unsealed| matches!(stripe.body, Body::Open { .. });
        let open_bytes = state.unsealed.values().filter(|stripe| is_open(stripe)).map(|stripe| stripe.len as u64).sum();
        if self.log_has_room_for(state, open_bytes) { Ok(()) } else { self.seal_where(state, is_open) }
    }

    /// Starts to seal the stripes that are stuck, or have not grown for `idle`.
    pub(crate) fn seal_idle(self: &Arc<Self>, idle: Duration) -> Result<(), IndexError> {
        self.seal_where(&mut self.lock(), |stripe| match &stripe.body {
            Body::Open { touched, .. } => touched.elapsed() >= idle,
            _ => true,
        })
    }

    /// Returns once all data written so far is on the nodes.
    pub(crate) async fn seal_all(self: &Arc<Self>) -> Result<(), Error> {
        if !self.is_writable() {
            return Ok(());
        }
        let newest = self.lock().unsealed.keys().next_back().copied();
        let mut outcome = Ok(());
        // An attempt that was already under way may fail for a reason that has passed.
        for _ in 0..2 {
            let attempts: Vec<Sealed> = {
                let mut state = self.lock();
                self.seal_where(&mut state, |_| true)?;
                state
                    .unsealed
                    .iter()
                    .filter(|(id, _)| Some(**id) <= newest)
                    .filter_map(|(_, stripe)| stripe.sealing())
                    .collect()
            };
            outcome = join_all(attempts).await.into_iter().try_for_each(|sealed| sealed.map(drop));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn seal_where(self: &Arc<Self>, state: &mut State, test: impl Fn(&Unsealed) -> bool) -> Result<(), IndexError> {
        let due =
            state.unsealed.iter().filter(|(_, stripe)| !matches!(stripe.body, Body::Sealing { .. }) && test(stripe));
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            let is_dead = state.live(id)? == 0;
            let Some(Unsealed { policy, len, body }) = state.unsealed.remove(&id) else { continue };
            state.filling.retain(|_, filling| *filling != id);
            let (data, lot) = match body {
                Body::Open { mut buffer, lot, .. } => {
                    let padded_bytes = lot.layout.padded_bytes(len).min(buffer.len());
                    buffer[len..padded_bytes].fill(0);
                    buffer.truncate(padded_bytes);
                    (buffer.freeze(), Some(lot))
                }
                Body::Sealing { data, .. } | Body::Stuck { data } => (data, None),
            };
            if is_dead {
                lot.inspect(|lot| state.unbook(lot));
                // This row tells a replay to drop what the journal holds of the stripe.
                state.tables.delete(&StripeKey::of(id));
                continue;
            }
            let task = self.runtime.spawn(self.clone().seal(id, policy.clone(), data.clone(), len, lot));
            let body = Body::Sealing { data, sealed: joined(task).boxed().shared() };
            state.unsealed.insert(id, Unsealed { policy, len, body });
        }
        Ok(())
    }

    async fn seal(
        self: Arc<Self>,
        id: StripeId,
        policy: String,
        data: Bytes,
        len: usize,
        booked: Option<Lot>,
    ) -> Result<(StripeRecord, Arc<Layout>), Error> {
        let outcome = match self.lot_to_seal(&policy, booked).await {
            Ok(lot) => self.store_stripe(id, data.clone(), len, lot).await,
            Err(error) => Err(error),
        };
        if let Err(error) = &outcome {
            tracing::debug!("cannot seal stripe {}: {}", id.0, chain(error));
            self.lock().unsealed.entry(id).and_modify(|stripe| stripe.body = Body::Stuck { data });
        }
        outcome
    }

    /// The lot that was booked, unless its nodes have changed since.
    async fn lot_to_seal(&self, policy: &str, booked: Option<Lot>) -> Result<Lot, Error> {
        if let Some(lot) = booked {
            if self.roster().all_in_service(&lot.layout.nodes) {
                return Ok(lot);
            }
            self.lock().unbook(&lot);
        }
        self.check_writable()?;
        match self.book(policy, Purpose::Write).await {
            // The data has been accepted, so the reserve is there for it.
            Err(Error::NoSpace) => self.book(policy, Purpose::Reclaim).await.map_err(|_| Error::NoSpace),
            outcome => outcome,
        }
    }

    async fn store_stripe(
        &self,
        id: StripeId,
        data: Bytes,
        len: usize,
        lot: Lot,
    ) -> Result<(StripeRecord, Arc<Layout>), Error> {
        let admissions = self.members.admissions.load(SeqCst);
        let (stripe, all) = (self.draft(id, &lot.layout, len), Positions::all(lot.layout.nodes.len()));
        let put = stripe.write(data, all).await;
        let record = StripeRecord { bad: all - put.stored, ..stripe.record.clone() };
        let mut state = self.lock();
        state.unbook(&lot);
        if !put.full.is_empty() || !lot.layout.code.decodable(put.stored) {
            state.discard(id, &record, &lot.layout, put.stored);
            return Err(self.refusal(&stripe, &put));
        }
        state.unsealed.remove(&id);
        // A node that was emptied and taken back meanwhile may have lost the chunk that it took.
        state.stock_due |= admissions != self.members.admissions.load(SeqCst);
        state.faults_found += u64::from(!(record.bad & stripe.online()).is_empty());
        state.put_record(id, &record, &lot.layout)?;
        state.note_sealed(id, &lot)?;
        Ok((record, lot.layout))
    }

    /// The error of a write that stored only some chunks.
    pub(crate) fn refusal(&self, stripe: &Stripe, put: &PutOutcome) -> Error {
        if !put.full.is_empty() {
            return Error::NoSpace;
        }
        let (roster, failed) = (self.roster(), Positions::all(stripe.links.len()) - (put.stored & stripe.online()));
        Error::Incomplete(
            failed.iter().map(|position| roster.member(stripe.links[position].id()).name.clone()).collect(),
        )
    }
}
