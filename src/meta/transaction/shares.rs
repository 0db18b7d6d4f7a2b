//! Ranges of a stripe that several extents point to. A range with one extent has no row.

use std::ops::Range;

use mendfs_stripe::StripeId;

use super::Extent;
use super::subjects::{Users, UsersMut};
use crate::error::IndexError;
use crate::records::{Counter, ShareKey, ShareRecord};

impl Users<'_> {
    /// How much of an extent's data other extents have too.
    pub fn shared_bytes(self, extent: Extent) -> Result<u32, IndexError> {
        let range = extent.offset..extent.offset + extent.len;
        Ok(self.shares(extent.stripe, &range)?.iter().map(|(shared, _)| inside(shared, &range).len() as u32).sum())
    }

    /// The whole shared ranges that overlap `range`, each with its count of further extents.
    pub fn shares(self, stripe: StripeId, range: &Range<u32>) -> Result<Vec<(Range<u32>, u32)>, IndexError> {
        if !self.txn.eras.has_shared || range.is_empty() {
            return Ok(Vec::new());
        }
        let rows = self.txn.onward(&ShareKey { stripe, end: range.start + 1 });
        rows.map(|row| row.map(|(key, record)| (record.start..key.end, record.others)))
            .take_while(|row| row.as_ref().map_or(true, |(shared, _)| shared.start < range.end))
            .collect()
    }
}

impl UsersMut<'_, '_> {
    /// Counts one more extent on a range that is live.
    pub(super) fn add_sharer(&mut self, stripe: StripeId, range: Range<u32>) -> Result<(), IndexError> {
        if !range.is_empty() && !std::mem::replace(&mut self.txn.eras.has_shared, true) {
            self.txn.set_counter(Counter::HasShared, 1);
        }
        let mut next = range.start;
        for shared in self.recount(stripe, &range, |others| others.saturating_add(1))? {
            self.put_share(stripe, next..shared.start, 1);
            next = shared.end;
        }
        self.put_share(stripe, next..range.end, 1);
        Ok(())
    }

    /// Counts one extent fewer, and returns how much of the range others keep live.
    pub(super) fn remove_sharer(&mut self, stripe: StripeId, range: Range<u32>) -> Result<u32, IndexError> {
        Ok(self
            .recount(stripe, &range, |others| others.saturating_sub(1))?
            .iter()
            .map(|shared| shared.len() as u32)
            .sum())
    }

    /// Changes the count of the shared parts of `range`, and returns those.
    fn recount(
        &mut self,
        stripe: StripeId,
        range: &Range<u32>,
        step: fn(u32) -> u32,
    ) -> Result<Vec<Range<u32>>, IndexError> {
        let shares = self.txn.users().shares(stripe, range)?;
        for (shared, others) in shares.iter().cloned() {
            self.txn.delete(&ShareKey { stripe, end: shared.end });
            self.put_share(stripe, shared.start..range.start, others);
            self.put_share(stripe, inside(&shared, range), step(others));
            self.put_share(stripe, range.end..shared.end, others);
        }
        Ok(shares.iter().map(|(shared, _)| inside(shared, range)).collect())
    }

    fn put_share(&mut self, stripe: StripeId, range: Range<u32>, others: u32) {
        if !range.is_empty() && others > 0 {
            self.txn.put(&ShareKey { stripe, end: range.end }, &ShareRecord { start: range.start, others });
        }
    }
}

fn inside(one: &Range<u32>, other: &Range<u32>) -> Range<u32> {
    one.start.max(other.start)..one.end.min(other.end)
}
