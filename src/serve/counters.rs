//! What a server has done since it started.

use std::collections::BTreeMap;
use std::time::Duration;

use mendfs_node::Space;
use mendfs_node::protocol::{Call, Change};
use parking_lot::Mutex;

const KINDS: [&str; 7] = ["read", "write", "remove", "list", "work", "relay", "control"];

/// Calls of one kind that have been answered.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CallCounts {
    /// All of them.
    pub calls: u64,
    /// Those that failed. A missing object and a refused lock or epoch are answers, not failures.
    pub errors: u64,
    /// From the whole request to the start of the answer, added up.
    pub busy: Duration,
    /// Without the headers of HTTP/2 and TLS.
    pub received_bytes: u64,
    /// Without the headers of HTTP/2 and TLS.
    pub sent_bytes: u64,
}

/// A server's figures at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerFigures {
    /// By kind.
    pub calls: BTreeMap<&'static str, CallCounts>,
    /// The free and the total bytes of the node's disk, as of the last survey.
    pub disk_bytes: Option<(u64, u64)>,
    /// Whether a mount or a command has the node locked.
    pub is_held: bool,
}

pub(super) struct Counters(Mutex<ServerFigures>);

impl Counters {
    pub(super) fn new() -> Self {
        let calls = KINDS.into_iter().map(|kind| (kind, CallCounts::default())).collect();
        Self(Mutex::new(ServerFigures { calls, disk_bytes: None, is_held: false }))
    }

    /// `None` stands for a call that makes no sense.
    pub(super) fn kind_of(call: Option<&Call>) -> &'static str {
        match call {
            Some(Call::Read { .. }) => "read",
            Some(Call::Change { change: Change::Put(_) | Change::Append(..), .. }) => "write",
            Some(Call::Change { change: Change::Remove(_), .. }) => "remove",
            Some(Call::List { .. } | Call::ChunkFolders { .. }) => "list",
            Some(Call::Work(_)) => "work",
            Some(Call::Relay(_)) => "relay",
            _ => "control",
        }
    }

    pub(super) fn count(&self, kind: &'static str, (received, sent): (u64, u64), busy: Duration, has_failed: bool) {
        let mut figures = self.0.lock();
        let counts = figures.calls.entry(kind).or_default();
        counts.calls += 1;
        counts.errors += u64::from(has_failed);
        counts.busy += busy;
        counts.received_bytes += received;
        counts.sent_bytes += sent;
    }

    pub(super) fn note_space(&self, space: Option<Space>) {
        self.0.lock().disk_bytes = space.map(|space| (space.free_bytes, space.total_bytes));
    }

    pub(super) fn figures(&self, is_held: bool) -> ServerFigures {
        ServerFigures { is_held, ..self.0.lock().clone() }
    }
}
