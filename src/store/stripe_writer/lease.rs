//! A stripe that another machine fills and writes. Its id and its room are taken, and it has no record yet.

use std::sync::Arc;

use mendfs_codes::Positions;
use mendfs_membership::Role;
use mendfs_meta::IndexError;
use mendfs_stripe::{Stripe, StripeRecord};

use super::StripeWriter;
use crate::intents::Intent;
use crate::metadata::Change;
use crate::space::StripeReservation;

/// Dropping it frees the room, and makes garbage of any chunks that have been written.
pub struct StripeLease {
    writer: Arc<StripeWriter>,
    /// As it would be if it were full.
    pub stripe: Stripe,
    reservation: StripeReservation,
    admissions: u64,
    unrecorded: Positions,
    _intent: Intent,
}

impl StripeWriter {
    /// Publishes, so that the id is not given again.
    pub fn lease(self: &Arc<Self>, change: &mut Change, room: StripeReservation) -> Result<StripeLease, IndexError> {
        let id = change.stripes_mut().new_id()?;
        change.publish();
        let mut stripe = self.members.roster().draft(id, room.layout(), room.data_bytes(), self.world.entropy.next());
        stripe.record.symbol_bytes = room.symbol_bytes() as u32;
        Ok(StripeLease {
            writer: self.clone(),
            admissions: self.members.admissions(),
            unrecorded: Positions::all(stripe.links.len()),
            _intent: self.garbage.begin_writing(id),
            stripe,
            reservation: room,
        })
    }
}

impl StripeLease {
    /// Whether `record` describes this stripe within its room, and its chunks are enough and on nodes that stay.
    pub fn admits(&self, record: &StripeRecord) -> bool {
        let (Stripe { layout, record: full, links, .. }, roster) = (&self.stripe, self.writer.members.roster());
        let (all, is_encrypted) = (Positions::all(links.len()), layout.packing.is_encrypted);
        (record.layout, &record.generations) == (full.layout, &full.generations)
            && record.data_bytes <= full.data_bytes
            && record.symbol_bytes <= full.symbol_bytes
            && record.salt.map_or(!is_encrypted, |_| !layout.packing.is_plain())
            && layout.holds(record)
            && (record.bad - all).is_empty()
            && layout.code.decodable(all - record.bad)
            && layout.nodes.iter().all(|&node| roster.member(node).role == Role::Active)
    }

    /// To be called once its record has been published, with the chunks that this calls bad.
    pub fn recorded(mut self, bad: Positions) {
        self.unrecorded = Positions::NONE;
        self.writer.note_recorded(&self.stripe, bad, self.admissions);
    }

    /// Ends a lease under which no chunk was written.
    pub fn unused(mut self) {
        self.unrecorded = Positions::NONE;
    }

    /// The data that it takes.
    pub fn data_bytes(&self) -> usize {
        self.reservation.data_bytes()
    }
}

impl Drop for StripeLease {
    fn drop(&mut self) {
        self.writer.garbage.end_writing(&self.stripe, self.unrecorded);
    }
}
