//! The steps that make a new stripe durable, whether it is sealed or holds moved data: draft, write, record.
//!
//! The chunks are on their nodes before a record names them, and become garbage if none comes to.

mod lease;

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_cipher::Encryption;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_membership::Members;
use mendfs_meta::IndexError;
use mendfs_node::environment::World;
use mendfs_stripe::{Layout, Packed, PutOutcome, Stripe, StripeId, StripeRecord, pack};

pub use self::lease::StripeLease;
use super::garbage::{Garbage, Unrecorded};
use super::intents::Folders;
use super::metadata::Change;
use super::signals::RecheckSignal;
use super::space::StripeReservation;

pub struct StripeWriter {
    world: World,
    members: Arc<Members>,
    recheck: Arc<RecheckSignal>,
    garbage: Arc<Garbage>,
}

/// A stripe whose chunks have been offered to their nodes. The caller decides whether enough of them were taken.
pub struct WrittenStripe<'a> {
    writer: &'a StripeWriter,
    stripe: &'a Stripe,
    unrecorded: Unrecorded<'a>,
    /// How often members had come online before the write.
    admissions: u64,
    pub put: PutOutcome,
}

impl StripeWriter {
    pub(crate) fn new(world: World, members: Arc<Members>, recheck: Arc<RecheckSignal>, garbage: Arc<Garbage>) -> Self {
        Self { world, members, recheck, garbage }
    }

    /// Compresses and encrypts `data_bytes` of `data`. Returns the stripe that would hold them, and what to write to
    /// it.
    #[boxed]
    pub async fn draft(&self, id: StripeId, layout: &Arc<Layout>, data: Bytes, data_bytes: usize) -> (Stripe, Bytes) {
        let Packed { bytes, symbol_bytes, salt } = packed(id, layout, self.members.cipher(), data, data_bytes).await;
        let mut stripe = self.members.roster().draft(id, layout, data_bytes, self.world.entropy.next());
        (stripe.record.symbol_bytes, stripe.record.salt) = (symbol_bytes as u32, salt);
        (stripe, bytes)
    }

    pub async fn write<'a>(&'a self, stripe: &'a Stripe, bytes: Bytes) -> WrittenStripe<'a> {
        let (admissions, all) = (self.members.admissions(), Positions::all(stripe.links.len()));
        let unrecorded = self.garbage.expect(stripe, all);
        WrittenStripe { writer: self, stripe, unrecorded, admissions, put: stripe.write(bytes, all).await }
    }

    /// `admissions` is how often members had come online before the write.
    fn note_recorded(&self, stripe: &Stripe, bad: Positions, admissions: u64) {
        // A node that was emptied and taken back meanwhile may have lost the chunk that it took.
        if admissions != self.members.admissions() {
            stripe.links.iter().for_each(|link| self.garbage.intents().doubt(link.id(), Folders::of(stripe.id)));
        }
        self.recheck.note_faults_if(!(bad & stripe.online()).is_empty());
    }
}

/// Compresses and encrypts `data_bytes` of `data` for a stripe.
pub async fn packed(id: StripeId, layout: &Arc<Layout>, cipher: Encryption, data: Bytes, data_bytes: usize) -> Packed {
    let (layout, work_bytes) = (layout.clone(), if layout.packing.is_plain() { 0 } else { data_bytes });
    offload(work_bytes, move || pack(&layout, &cipher, id, data, data_bytes)).await
}

impl WrittenStripe<'_> {
    /// Deletes the chunks, and returns the error that names the nodes which refused theirs.
    pub async fn give_up(self) -> Error {
        let Self { writer, stripe, unrecorded, put, .. } = self;
        // A write that failed on its way may have been stored all the same.
        writer.garbage.delete_unrecorded(stripe, Positions::all(stripe.links.len()) - put.full).await;
        unrecorded.dismiss();
        writer.members.roster().refusal(stripe, &put)
    }

    /// Publishes the record, together with the extents that `point` turns to the stripe. Chunks that were not stored
    /// are marked for repair.
    pub fn record<T>(
        self,
        change: &mut Change,
        reservation: StripeReservation,
        point: impl FnOnce(&mut Change) -> Result<T, IndexError>,
    ) -> Result<(StripeRecord, T), IndexError> {
        let Self { writer, stripe, unrecorded, admissions, put } = self;
        let record = StripeRecord { bad: Positions::all(stripe.links.len()) - put.stored, ..stripe.record.clone() };
        change.stripes_mut().put_record(stripe.id, &record, &stripe.layout)?;
        let pointed = point(change)?;
        change.stripes_mut().note_sealed(stripe.id, reservation.data_bytes())?;
        change.publish();
        // Under the transaction, so that the stripe is never counted twice, or not at all.
        drop(reservation);
        unrecorded.dismiss();
        writer.note_recorded(stripe, record.bad, admissions);
        Ok((record, pointed))
    }
}
