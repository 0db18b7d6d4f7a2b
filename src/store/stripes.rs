//! The records of sealed stripes. Every change goes through here, so that the census and the layouts follow.

use std::sync::Arc;

use super::{Lot, State, Store};
use crate::code::Positions;
use crate::format;
use crate::membership::Roster;
use crate::meta::{self, Changes, Counter, DamageKey, IndexError, LayoutKey, LiveKey, StripeKey};
use crate::stripe::{Layout, Stripe, StripeId, StripeRecord};

/// More candidates for compaction than this are found at the next mount.
const MOST_WORN_STRIPES: usize = 1 << 16;

impl State {
    pub(crate) fn new_stripe_id(&mut self) -> Result<StripeId, IndexError> {
        self.tables.count(Counter::LastStripe, 1).map(StripeId)
    }

    pub(crate) fn record(&self, id: StripeId) -> Result<Option<StripeRecord>, IndexError> {
        self.tables.get(&StripeKey::of(id))
    }

    pub(crate) fn layout_of(&self, record: &StripeRecord) -> &Arc<Layout> {
        self.census.layout(record.layout).expect("every stripe's layout is counted")
    }

    /// A handle for I/O on a stripe.
    pub(crate) fn stripe(&self, roster: &Roster, id: StripeId, record: StripeRecord) -> Stripe {
        let layout = self.layout_of(&record).clone();
        let links = roster.holder_links(&layout.nodes);
        let former = roster.former_links(&layout.nodes);
        Stripe::new(id, record, layout, links).with_former_holders(former)
    }

    /// Stores a new or changed record. Chunks that only the old one named become garbage.
    pub(crate) fn put_record(
        &mut self,
        id: StripeId,
        record: &StripeRecord,
        layout: &Arc<Layout>,
    ) -> Result<(), IndexError> {
        let old = self.record(id)?;
        if self.census.add(layout, record) {
            self.tables.put_long(|part| LayoutKey { layout: layout.id, part }, &format::encode(&layout.record()))?;
        }
        self.tables.put(&StripeKey::of(id), record);
        let Some(old) = old else { return Ok(()) };
        let replaced = (0..old.generations.len()).filter(|&at| old.generations[at] != record.generations[at]).collect();
        self.uncount(id, &old, replaced)
    }

    /// Deletes a sealed stripe that no extent points to.
    pub(super) fn free_if_dead(&mut self, id: StripeId) -> Result<(), IndexError> {
        if self.live(id)? == 0
            && let Some(record) = self.record(id)?
        {
            self.tables.delete(&StripeKey::of(id));
            self.worn.remove(&id);
            self.uncount(id, &record, Positions::all(record.generations.len()))?;
        }
        Ok(())
    }

    fn uncount(&mut self, id: StripeId, record: &StripeRecord, discarded: Positions) -> Result<(), IndexError> {
        let layout = self.layout_of(record).clone();
        self.discard(id, record, &layout, discarded);
        if self.census.remove(record) {
            self.tables.delete_long(|part| LayoutKey { layout: layout.id, part })?;
        }
        Ok(())
    }

    pub(crate) fn live(&self, id: StripeId) -> Result<u32, IndexError> {
        Ok(self.tables.get(&LiveKey { stripe: id })?.unwrap_or(0))
    }

    /// Frees a new stripe that is dead already, and notes one that is short or worn.
    pub(crate) fn note_sealed(&mut self, id: StripeId, lot: &Lot) -> Result<(), IndexError> {
        if (self.live(id)? as usize) < lot.data_bytes {
            self.note_worn(id);
        }
        self.free_if_dead(id)
    }

    pub(crate) fn note_worn(&mut self, id: StripeId) {
        self.has_new_wear = true;
        if self.worn.len() < MOST_WORN_STRIPES {
            self.worn.insert(id);
        }
    }

    /// Marks chunks of `seen` as bad, unless they have been replaced since. Returns those that are newly marked.
    pub(crate) fn mark_bad(
        &mut self,
        id: StripeId,
        seen: &StripeRecord,
        found: Positions,
    ) -> Result<Positions, IndexError> {
        let Some(mut record) = self.record(id)? else { return Ok(Positions::NONE) };
        let news = found - seen.bad - record.bad;
        let news: Positions = news.iter().filter(|&at| record.generations[at] == seen.generations[at]).collect();
        if !news.is_empty() {
            record.bad = record.bad | news;
            self.put_record(id, &record, &self.layout_of(&record).clone())?;
            self.faults_found += 1;
        }
        Ok(news)
    }

    pub(crate) fn count_damage(&mut self, node_name: &str) -> Result<(), IndexError> {
        let key = DamageKey { node: node_name.into() };
        let times = self.tables.get(&key)?.unwrap_or(0);
        self.tables.put(&key, &(times + 1));
        Ok(())
    }
}

impl Store {
    /// Records the chunks that I/O through `stripe` found missing or damaged.
    pub(crate) fn note_faults(&self, stripe: &Stripe) -> Result<(), IndexError> {
        if stripe.faults().is_empty() {
            return Ok(());
        }
        let (meter, roster, mut state) = (stripe.meter(), self.roster(), self.lock());
        let news = state.mark_bad(stripe.id, &stripe.record, (meter.missing | meter.damaged) - meter.unknown)?;
        // One missing chunk is seldom the only one.
        state.stock_due |= !(news & meter.missing).is_empty();
        for position in (news & meter.damaged).iter() {
            let name = &roster.member(stripe.links[position].id()).name;
            tracing::warn!("node {name:?} holds a damaged chunk of stripe {}", stripe.id.0);
            state.count_damage(name)?;
        }
        Ok(())
    }

    /// A stripe that is yet to be written.
    pub(crate) fn draft(&self, id: StripeId, layout: &Arc<Layout>, data_bytes: usize) -> Stripe {
        let record = StripeRecord {
            layout: layout.id,
            symbol_bytes: layout.symbol_bytes(data_bytes) as u32,
            data_bytes: data_bytes as u32,
            generations: vec![self.entropy.next(); layout.nodes.len()],
            bad: Positions::NONE,
        };
        Stripe::new(id, record, layout.clone(), self.roster().holder_links(&layout.nodes))
    }
}

/// All the rows that a stripe's record needs.
pub(super) fn rows(id: StripeId, record: &StripeRecord, layout: &Layout) -> Changes {
    let mut rows = meta::parts(|part| LayoutKey { layout: layout.id, part }, &format::encode(&layout.record()));
    rows.extend([meta::row(&StripeKey::of(id), record)]);
    rows
}
