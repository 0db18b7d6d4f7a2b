//! Writing stripes to their nodes, several at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use mendfs_base::tasks::joined;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_meta::IndexError;
use mendfs_stripe::{Layout, StripeId, StripeRecord};

use super::{Body, OpenStripes, Sealed, Unsealed};
use crate::cleaner::CHECK_PATIENCE;
use crate::metadata::Change;
use crate::space::{Purpose, StripeReservation};

/// Bounds the attempts at a stripe while nodes keep turning out to be full.
const MOST_ROUNDS: usize = 6;

impl OpenStripes {
    /// Waits for what kept [`Self::append`] from taking data.
    pub fn make_way<'a>(self: &'a Arc<Self>, policy: &'a str, purpose: Purpose) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let outlook = || {
                let stripes = self.stripes.lock();
                let own = || stripes.values().filter(|stripe| stripe.policy == policy);
                self.is_backed_up(&stripes, policy).then(|| own().find_map(Unsealed::sealing))
            };
            if matches!(outlook(), Some(None)) {
                self.seal_where(&mut self.metadata.begin(), |stripe| matches!(stripe.body, Body::Stuck { .. }))?;
            }
            match outlook().flatten() {
                Some(sealed) => sealed.await.map(drop),
                None => self.space.allocator(policy, purpose).await.map(drop),
            }
        })
    }

    /// Publishes `change`, and starts to seal the stripes that are full.
    pub fn seal_full(self: &Arc<Self>, change: &mut Change) -> Result<(), IndexError> {
        self.seal_where(change, |stripe| stripe.room() == Some(0))
    }

    /// Starts to seal the stripes that are stuck, or have not grown for `idle`.
    pub fn seal_idle(self: &Arc<Self>, idle: Duration) -> Result<(), IndexError> {
        self.seal_where(&mut self.metadata.begin(), |stripe| match &stripe.body {
            Body::Open { touched, .. } => touched.elapsed() >= idle,
            _ => true,
        })
    }

    /// Starts to seal the open stripes if the log has no room for them, and any that is long enough to be worth its
    /// requests. Their own room is reserved.
    pub(crate) fn seal_unloggable(self: &Arc<Self>, change: &mut Change) -> Result<(), IndexError> {
        self.seal_where(change, |stripe| match &stripe.body {
            Body::Open { reservation, .. } => {
                stripe.len > reservation.layout().full_bytes(self.world.tuning.chunk_bytes)
            }
            _ => false,
        })?;
        let is_open = |stripe: &Unsealed| stripe.room().is_some();
        let bytes = self.stripes.lock().values().filter(|stripe| is_open(stripe)).map(|stripe| stripe.len as u64).sum();
        if self.space.log_has_room_for(change.stats(), bytes) { Ok(()) } else { self.seal_where(change, is_open) }
    }

    /// Returns once all data written so far is on the nodes.
    pub fn seal_all(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            if !self.members.is_writable() {
                return Ok(());
            }
            let Some(newest) = self.stripes.lock().keys().next_back().copied() else { return Ok(()) };
            let mut outcome = Ok(());
            for round in 0..MOST_ROUNDS {
                let refusals = self.refusals.load(Relaxed);
                let attempts: Vec<Sealed> = {
                    let mut change = self.metadata.begin();
                    self.seal_where(&mut change, |_| true)?;
                    self.stripes.lock().range(..=newest).filter_map(|(_, stripe)| stripe.sealing()).collect()
                };
                outcome = join_all(attempts).await.into_iter().try_for_each(|sealed| sealed.map(drop));
                // An attempt that was already under way may fail for a reason that has passed. And that one node is
                // full does not mean that the pool is: the next reservation goes round it.
                let may_pass = round == 0 || refusals != self.refusals.load(Relaxed);
                if outcome.is_ok() || !may_pass {
                    break;
                }
                // What has been deleted since the last survey, as by a mount after a crash, does not count as room yet.
                if matches!(outcome, Err(Error::NoSpace)) {
                    self.members.check_nodes(CHECK_PATIENCE, false).await;
                }
            }
            outcome
        })
    }

    fn seal_where(self: &Arc<Self>, change: &mut Change, test: impl Fn(&Unsealed) -> bool) -> Result<(), IndexError> {
        // A stripe is dead only when readers know it too.
        change.publish();
        let is_due = |stripe: &Unsealed| !matches!(stripe.body, Body::Sealing { .. }) && test(stripe);
        let due: Vec<StripeId> =
            self.stripes.lock().iter().filter(|(_, stripe)| is_due(stripe)).map(|(&id, _)| id).collect();
        for id in due {
            if change.stripes().live(id)? > 0 {
                self.start_sealing(id);
            } else {
                change.stripes_mut().abandon(id);
                change.publish();
                self.stripes.lock().remove(&id);
            }
        }
        Ok(())
    }

    fn start_sealing(self: &Arc<Self>, id: StripeId) {
        let mut stripes = self.stripes.lock();
        let Some(Unsealed { policy, len, body }) = stripes.remove(&id) else { return };
        let (data, reservation) = match body {
            Body::Open { mut buffer, reservation, .. } => {
                let padded_bytes = reservation.layout().padded_bytes(len).min(buffer.len());
                buffer[len..padded_bytes].fill(0);
                buffer.truncate(padded_bytes);
                (buffer.freeze(), Some(reservation))
            }
            Body::Sealing { data, .. } | Body::Stuck { data } => (data, None),
        };
        let task = self.world.runtime.spawn(self.clone().seal(id, policy.clone(), data.clone(), len, reservation));
        stripes
            .insert(id, Unsealed { policy, len, body: Body::Sealing { data, sealed: joined(task).boxed().shared() } });
    }

    async fn seal(
        self: Arc<Self>,
        id: StripeId,
        policy: String,
        data: Bytes,
        len: usize,
        reserved: Option<StripeReservation>,
    ) -> Result<(StripeRecord, Arc<Layout>), Error> {
        let outcome = match self.reservation_to_seal(&policy, reserved, len).await {
            Ok(reservation) => self.store_stripe(id, data.clone(), len, reservation).await,
            Err(error) => Err(error),
        };
        if let Err(error) = &outcome {
            tracing::debug!("cannot seal stripe {}: {}", id.0, chain(error));
            let _no_cut_is_under_way = self.metadata.begin();
            self.stripes.lock().entry(id).and_modify(|stripe| stripe.body = Body::Stuck { data });
        }
        outcome
    }

    /// What was reserved, unless its nodes have changed since.
    async fn reservation_to_seal(
        &self,
        policy: &str,
        reserved: Option<StripeReservation>,
        len: usize,
    ) -> Result<StripeReservation, Error> {
        if let Some(reservation) =
            reserved.filter(|reservation| self.members.roster().all_in_service(&reservation.layout().nodes))
        {
            return Ok(reservation);
        }
        self.members.check_writable()?;
        let mut reservation = self.space.reserve_stripe(policy, Purpose::Write).await;
        // The data has been accepted, so the reserve is there for it, and in the end what others have preallocated.
        for purpose in [Purpose::Promised, Purpose::Reclaim] {
            // In a narrower stripe it would take more of each node than is reserved.
            let is_short =
                reservation.as_ref().map_or_else(|error| matches!(error, Error::NoSpace), |own| own.data_bytes() < len);
            if is_short
                && let Ok(other) = self.space.reserve_stripe(policy, purpose).await
                && !reservation.as_ref().is_ok_and(|own| own.data_bytes() >= other.data_bytes())
            {
                reservation = Ok(other);
            }
        }
        reservation
    }

    async fn store_stripe(
        &self,
        id: StripeId,
        data: Bytes,
        len: usize,
        reservation: StripeReservation,
    ) -> Result<(StripeRecord, Arc<Layout>), Error> {
        let layout = reservation.layout().clone();
        let (stripe, bytes) = self.stripe_writer.draft(id, &layout, data, len).await;
        let written = self.stripe_writer.write(&stripe, bytes).await;
        if !written.put.full.is_empty() || !layout.code.decodable(written.put.stored) {
            self.refusals.fetch_add(u64::from(!written.put.full.is_empty()), Relaxed);
            return Err(written.give_up().await);
        }
        let mut change = self.metadata.begin();
        // Extents have pointed to it since it was open.
        let (record, ()) = written.record(&mut change, reservation, |_| Ok(()))?;
        self.stripes.lock().remove(&id);
        Ok((record, layout))
    }
}
