//! Copies of the data of writes that wait without a thread.
//!
//! Long ones are used again. The allocator would keep what is freed for the thread that asked for it, and so in time
//! keep that much for every thread.

use std::ops::Deref;

use parking_lot::Mutex;

use super::BACKGROUND_REQUESTS;

const SHORTEST_KEPT_BYTES: usize = 64 << 10;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub struct Copied(Vec<u8>);

impl Copied {
    /// No write is longer than `most_bytes`.
    pub fn of(data: &[u8], most_bytes: usize) -> Self {
        if data.len() < SHORTEST_KEPT_BYTES {
            return Self(data.to_vec());
        }
        let mut copy = SPARE.lock().pop().unwrap_or_else(|| Vec::with_capacity(most_bytes));
        copy.clear();
        copy.extend_from_slice(data);
        Self(copy)
    }
}

impl Deref for Copied {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Copied {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        if self.0.len() >= SHORTEST_KEPT_BYTES && spare.len() < BACKGROUND_REQUESTS.into() {
            spare.push(std::mem::take(&mut self.0));
        }
    }
}
