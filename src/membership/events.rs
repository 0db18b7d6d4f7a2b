//! What has just happened to the pool. It waits here, where every job can reach it, until it is stored.

use std::collections::VecDeque;

use mendfs_base::file::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Members;

/// Beyond this, as in a pool that stays read-only, the oldest are dropped.
const MOST_WAITING: usize = 500;
const MOST_MESSAGE_BYTES: usize = 500;

/// It is stored: add fields only at its end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventRecord {
    /// Since 1970.
    pub seconds: u64,
    pub kind: String,
    pub node: Option<String>,
    pub message: String,
}

pub(super) struct EventQueue {
    clock: fn() -> Timestamp,
    waiting: Mutex<VecDeque<EventRecord>>,
}

impl EventQueue {
    pub(super) fn new(clock: fn() -> Timestamp) -> Self {
        Self { clock, waiting: Mutex::default() }
    }
}

impl Members {
    /// Adds to what `mendfs events` shows. `kind` is a few words joined by `-`, and `message` a sentence.
    ///
    /// It never waits or fails, and may be called under any lock.
    pub fn note_event(&self, kind: &str, node: Option<&str>, message: impl Into<String>) {
        let (mut message, mut waiting) = (message.into(), self.events.waiting.lock());
        message.truncate(message.floor_char_boundary(MOST_MESSAGE_BYTES));
        if waiting.len() == MOST_WAITING {
            waiting.pop_front();
        }
        let seconds = (self.events.clock)().seconds();
        waiting.push_back(EventRecord { seconds, kind: kind.to_owned(), node: node.map(str::to_owned), message });
    }

    /// The events since the last call, oldest first.
    pub fn take_events(&self) -> Vec<EventRecord> {
        self.events.waiting.lock().drain(..).collect()
    }
}
