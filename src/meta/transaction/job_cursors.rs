//! How far scrubbing and rebalancing are, so that they go on after a restart.

use mendfs_stripe::StripeId;

use super::subjects::{JobCursors, JobCursorsMut};
use crate::error::IndexError;
use crate::records::Counter;

impl JobCursors<'_> {
    /// Whether stored data has yet to follow an edited pool file.
    pub fn is_rebalancing(self) -> Result<bool, IndexError> {
        Ok(self.txn.counter(Counter::Rebalancing)? != 0)
    }

    /// Where an unfinished scrub goes on.
    pub fn scrub_cursor(self) -> Result<Option<StripeId>, IndexError> {
        Ok(self.txn.counter(Counter::ScrubNext)?.checked_sub(1).map(StripeId))
    }

    /// When the last scrub ended, in seconds since 1970.
    pub fn scrub_ended(self) -> Result<u64, IndexError> {
        self.txn.counter(Counter::ScrubEnded)
    }
}

impl JobCursorsMut<'_, '_> {
    pub fn set_rebalancing(&mut self, is_rebalancing: bool) {
        self.txn.set_counter(Counter::Rebalancing, is_rebalancing.into());
    }

    pub fn set_scrub_cursor(&mut self, stripe: StripeId) {
        self.txn.set_counter(Counter::ScrubNext, stripe.0 + 1);
    }

    pub fn end_scrub(&mut self, seconds: u64) {
        self.txn.set_counter(Counter::ScrubNext, 0);
        self.txn.set_counter(Counter::ScrubEnded, seconds);
    }
}
