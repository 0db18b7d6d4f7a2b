//! The records of sealed stripes. The stripe statistics and the stored layouts follow from them.

use std::sync::Arc;

use mendfs_base::format;
use mendfs_codes::Positions;
use mendfs_stripe::{Layout, StripeId, StripeRecord};

use super::subjects::{Stripes, StripesMut};
use super::{Freed, Published};
use crate::error::IndexError;
use crate::keys::{long_rows, row};
use crate::records::{Counter, LayoutKey, LiveKey, LostKey, StripeKey};
use crate::rows::Changes;

type Records<'a> = Box<dyn Iterator<Item = Result<(StripeId, StripeRecord), IndexError>> + 'a>;

impl<'t> Stripes<'t> {
    pub fn last_id(self) -> Result<StripeId, IndexError> {
        self.txn.counter(Counter::LastStripe).map(StripeId)
    }

    pub fn record(self, id: StripeId) -> Result<Option<StripeRecord>, IndexError> {
        self.txn.get(&StripeKey::of(id))
    }

    /// The records from a stripe on, by their folder and then their id.
    pub fn records_from(self, id: StripeId) -> Records<'t> {
        Box::new(self.txn.all(Some(&StripeKey::of(id))).map(|row| row.map(|(key, record)| (key.stripe, record))))
    }

    /// The same, to the end of one folder.
    pub fn records_in(self, folder: u8, stripe: StripeId) -> Records<'t> {
        Box::new(
            self.txn.onward(&StripeKey { folder, stripe }).map(|row| row.map(|(key, record)| (key.stripe, record))),
        )
    }

    pub fn layout_of(self, record: &StripeRecord) -> &'t Arc<Layout> {
        let own = || self.txn.counted.iter().map(|(layout, ..)| layout).find(|layout| layout.id == record.layout);
        self.txn.stats().layout(record.layout).or_else(own).expect("every stripe's layout is counted")
    }

    /// The bytes of a stripe that extents point to.
    pub fn live(self, id: StripeId) -> Result<u32, IndexError> {
        Ok(self.txn.get(&LiveKey { stripe: id })?.unwrap_or(0))
    }

    /// Whether extents point, or have pointed, to a stripe of which nothing is known.
    pub fn is_lost(self, stripe: StripeId) -> Result<bool, IndexError> {
        Ok(self.txn.get(&LostKey { stripe })?.is_some())
    }

    /// The lost stripes that files still point to.
    pub fn lost(self) -> Vec<StripeId> {
        let lost = self.txn.all::<LostKey>(None).map_while(Result::ok).map(|(key, ())| key.stripe);
        lost.filter(|&id| !matches!(self.live(id), Ok(0))).collect()
    }
}

impl StripesMut<'_, '_> {
    pub fn new_id(&mut self) -> Result<StripeId, IndexError> {
        self.txn.count(Counter::LastStripe, 1).map(StripeId)
    }

    /// Stores a new or changed record. Chunks that only the old one named are freed.
    pub fn put_record(&mut self, id: StripeId, record: &StripeRecord, layout: &Arc<Layout>) -> Result<(), IndexError> {
        let old = self.txn.stripes().record(id)?;
        self.txn.put(&StripeKey::of(id), record);
        self.txn.counted.push((layout.clone(), record.clone(), true));
        if let Some(old) = old {
            let replaced = (0..old.generations.len()).filter(|&at| old.generations[at] != record.generations[at]);
            let positions = replaced.collect();
            self.uncount(id, old, positions, false);
        }
        Ok(())
    }

    /// Frees a new stripe that is dead already, and notes one with less than `full_bytes` of live data.
    pub fn note_sealed(&mut self, id: StripeId, full_bytes: usize) -> Result<(), IndexError> {
        let live = self.txn.stripes().live(id)? as usize;
        self.txn.effects.sparse.extend((1..full_bytes).contains(&live).then_some(id));
        if live == 0 { self.free(id) } else { Ok(()) }
    }

    /// Tells a replay to drop what the journal holds of a stripe that will never be sealed.
    pub fn abandon(&mut self, id: StripeId) {
        self.txn.delete(&StripeKey::of(id));
    }

    /// Marks chunks of `seen` as bad, unless they have been replaced since. Returns those that are newly marked.
    pub fn mark_bad(&mut self, id: StripeId, seen: &StripeRecord, found: Positions) -> Result<Positions, IndexError> {
        let Some(mut record) = self.txn.stripes().record(id)? else { return Ok(Positions::NONE) };
        let news = found - seen.bad - record.bad;
        let news: Positions = news.iter().filter(|&at| record.generations[at] == seen.generations[at]).collect();
        if !news.is_empty() {
            record.bad = record.bad | news;
            self.put_record(id, &record, &self.txn.stripes().layout_of(&record).clone())?;
            self.txn.effects.has_found_faults = true;
        }
        Ok(news)
    }

    /// Deletes the record, if there is one, of a stripe that no extent points to.
    pub(super) fn free(&mut self, id: StripeId) -> Result<(), IndexError> {
        if let Some(record) = self.txn.stripes().record(id)? {
            self.txn.delete(&StripeKey::of(id));
            let positions = Positions::all(record.generations.len());
            self.uncount(id, record, positions, true);
        }
        Ok(())
    }

    fn uncount(&mut self, stripe: StripeId, record: StripeRecord, positions: Positions, is_dead: bool) {
        let layout = self.txn.stripes().layout_of(&record).clone();
        self.txn.counted.push((layout.clone(), record.clone(), false));
        self.txn.effects.freed.push(Freed { stripe, record, layout, positions, is_dead });
    }
}

/// A layout is stored for as long as a stripe has it.
pub(super) fn count(published: &mut Published, layout: &Arc<Layout>, record: &StripeRecord, joins: bool) {
    if joins && published.stats.add(layout, record) {
        published.tables.change(layout_rows(layout));
    } else if !joins && published.stats.remove(record) {
        published.tables.change(layout_rows(layout).into_keys().map(|key| (key, None)).collect());
    }
}

fn layout_rows(layout: &Layout) -> Changes {
    long_rows(|part| LayoutKey { layout: layout.id, part }, &format::encode(&layout.record()))
}

/// All the rows that a stripe's record needs.
pub fn stripe_rows(id: StripeId, record: &StripeRecord, layout: &Layout) -> Changes {
    let mut rows = layout_rows(layout);
    rows.extend([row(&StripeKey::of(id), record)]);
    rows
}
