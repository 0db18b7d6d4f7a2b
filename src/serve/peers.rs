//! The other served nodes that a mount has named lately, and how long the links to them are in use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs_net::{Dial, stall};
use mendfs_node::{Backend, NodeError, Remote};
use parking_lot::Mutex;
use tokio::time::Instant;

const FORGOTTEN_AFTER: Duration = Duration::from_secs(30);
/// A peer whose disk hangs still answers pings.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Peers {
    dial: Dial,
    known: Mutex<BTreeMap<String, Arc<Peer>>>,
}

pub(super) struct Peer {
    pub remote: Remote,
    usage: Mutex<Usage>,
}

struct Usage {
    calls: usize,
    /// When `calls` last changed.
    since: Instant,
    /// The time with any call under way that has not been reported yet.
    busy: Duration,
}

impl Peers {
    pub(super) fn new(dial: Dial) -> Self {
        Self { dial, known: Mutex::default() }
    }

    pub(super) fn at(&self, address: &str) -> Arc<Peer> {
        let new = || {
            let usage = Usage { calls: 0, since: Instant::now(), busy: Duration::ZERO }.into();
            Arc::new(Peer { remote: Remote::new(address, &self.dial), usage })
        };
        self.known.lock().entry(address.to_owned()).or_insert_with(new).clone()
    }

    /// Closes the connections that are no longer used.
    pub(super) fn forget_idle(&self) {
        self.known
            .lock()
            .retain(|_, peer| Arc::strong_count(peer) > 1 || peer.usage.lock().since.elapsed() < FORGOTTEN_AFTER);
    }
}

impl Peer {
    /// Waits for a call for as long as bytes move.
    pub(super) async fn watch<T>(&self, call: impl Future<Output = Result<T, NodeError>>) -> Result<T, NodeError> {
        self.usage.lock().count(1);
        let _ends = Call(self);
        tokio::select! {
            biased;
            outcome = call => outcome,
            () = stall(PATIENCE, || self.remote.progress()) => Err(NodeError::TimedOut(PATIENCE)),
        }
    }

    pub(super) fn take_busy_time(&self) -> Duration {
        std::mem::take(&mut self.usage.lock().busy)
    }
}

impl Usage {
    fn count(&mut self, more_calls: isize) {
        if self.calls > 0 {
            self.busy += self.since.elapsed();
        }
        (self.calls, self.since) = (self.calls.saturating_add_signed(more_calls), Instant::now());
    }
}

struct Call<'a>(&'a Peer);

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.0.usage.lock().count(-1);
    }
}
