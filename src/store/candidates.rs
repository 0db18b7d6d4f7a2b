//! The stripes that may be worth compacting. There is room for a fixed number, so some may have been left out.

use std::collections::BTreeSet;

use mendfs_stripe::StripeId;
use parking_lot::Mutex;

pub struct CompactionCandidates {
    most: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    stripes: BTreeSet<StripeId>,
    has_news: bool,
    has_overflowed: bool,
}

impl CompactionCandidates {
    pub(super) fn new(most: usize) -> Self {
        Self { most, state: Mutex::default() }
    }

    /// Returns whether there was room for it.
    pub fn note(&self, stripe: StripeId) -> bool {
        let state = &mut *self.state.lock();
        let has_room = state.stripes.len() < self.most || state.stripes.contains(&stripe);
        state.stripes.extend(has_room.then_some(stripe));
        (state.has_news, state.has_overflowed) = (true, state.has_overflowed || !has_room);
        has_room
    }

    pub fn forget(&self, stripe: StripeId) {
        self.state.lock().stripes.remove(&stripe);
    }

    pub fn clear(&self) {
        self.state.lock().stripes.clear();
    }

    pub fn is_half_full(&self) -> bool {
        self.state.lock().stripes.len() >= self.most / 2
    }

    /// Whether any stripe has been noted since the last call.
    pub fn take_news(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_news)
    }

    /// Whether any has been left out since the last call.
    pub fn take_overflow(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_overflowed)
    }

    pub fn stripes(&self) -> BTreeSet<StripeId> {
        self.state.lock().stripes.clone()
    }
}
