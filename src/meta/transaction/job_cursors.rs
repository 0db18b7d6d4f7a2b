//! How far scrubbing and rebalancing are, so that they go on after a restart.

use mendfs_stripe::StripeId;

use super::Transaction;
use crate::error::IndexError;
use crate::records::Counter;

impl Transaction<'_> {
    /// Whether stored data has yet to follow an edited pool file.
    pub fn is_rebalancing(&self) -> Result<bool, IndexError> {
        Ok(self.counter(Counter::Rebalancing)? != 0)
    }

    pub fn set_rebalancing(&mut self, is_rebalancing: bool) {
        self.set_counter(Counter::Rebalancing, is_rebalancing.into());
    }

    /// Where an unfinished scrub goes on.
    pub fn scrub_cursor(&self) -> Result<Option<StripeId>, IndexError> {
        Ok(self.counter(Counter::ScrubNext)?.checked_sub(1).map(StripeId))
    }

    pub fn set_scrub_cursor(&mut self, stripe: StripeId) {
        self.set_counter(Counter::ScrubNext, stripe.0 + 1);
    }

    /// When the last scrub ended, in seconds since 1970.
    pub fn scrub_ended(&self) -> Result<u64, IndexError> {
        self.counter(Counter::ScrubEnded)
    }

    pub fn end_scrub(&mut self, seconds: u64) {
        self.set_counter(Counter::ScrubNext, 0);
        self.set_counter(Counter::ScrubEnded, seconds);
    }
}
