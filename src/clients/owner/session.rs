//! One client, as the owner knows it: its lease, and the last call of each of its slots.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, ready};
use mendfs_base::file::{Inode, Timestamp};
use mendfs_meta::{SlotRecord, Touched};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::protocol::{ClientId, Figures, Refusal, Reply, Stamp, Tick};
use crate::{LEASE, LEASE_MARGIN, POLL_PERIOD};

/// The outcome of an action, kept for whoever repeats its call.
#[derive(Clone)]
pub(super) struct Done {
    pub reply: Result<Reply, Refusal>,
    pub touched: Arc<Touched>,
}

impl Done {
    pub fn of(reply: Result<Reply, Refusal>) -> Self {
        Self { reply, touched: Arc::default() }
    }
}

type Outcome = Shared<BoxFuture<'static, Done>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// It was a former owner's client. Nobody else is served until it has recovered, or its lease has run out.
    Recovering,
    Active,
    /// It can change nothing more, and is refused thus. It may use its cache until its lease runs out.
    Fenced(Refusal),
}

struct Lease {
    expires: Instant,
    /// The oldest recall that is not acknowledged, and when that was first noticed.
    overdue: Option<(Tick, Instant)>,
    told_of_nodes: Option<Instant>,
}

pub(super) struct Session {
    pub id: ClientId,
    pub machine: String,
    pub is_wanted: Arc<Notify>,
    /// The owner's own mount is not listed for the next owner, since it ends with this process, and its lease never runs out.
    pub is_local: Mutex<bool>,
    /// Changed only under a transaction, so that no change is under way meanwhile.
    pub phase: Mutex<Phase>,
    pub figures: Mutex<Figures>,
    /// The data in its requests and in the answers to them.
    pub carried_bytes: AtomicU64,
    /// The files that its last calls to the former owner made, if they made any.
    pub perhaps_made: Mutex<Vec<Inode>>,
    lease: Mutex<Lease>,
    slots: Mutex<BTreeMap<u16, (u64, Outcome)>>,
}

impl Session {
    pub fn new(id: ClientId, machine: String, phase: Phase, is_wanted: Arc<Notify>) -> Self {
        let lease = Lease { expires: Instant::now() + LEASE + LEASE_MARGIN, overdue: None, told_of_nodes: None }.into();
        let (is_local, figures, carried_bytes, perhaps_made, slots) = Default::default();
        Self {
            id,
            machine,
            is_wanted,
            is_local,
            phase: phase.into(),
            figures,
            carried_bytes,
            perhaps_made,
            lease,
            slots,
        }
    }

    /// Takes up the changes that a former owner has committed.
    pub fn load_slots(&self, rows: Vec<(u16, SlotRecord)>) {
        *self.perhaps_made.lock() = rows.iter().map(|(_, row)| Inode(row.serial + 1)).collect();
        let slot = |(slot, SlotRecord { call, serial }): (u16, SlotRecord)| {
            let stamp = Stamp { sequence: 0, serial, time: Timestamp(0) };
            (slot, (call, ready(Done::of(Ok(Reply::Changed(Some(stamp), 0)))).boxed().shared()))
        };
        self.slots.lock().extend(rows.into_iter().map(slot));
    }

    pub fn check(&self) -> Result<Phase, Refusal> {
        match *self.phase.lock() {
            Phase::Fenced(refusal) => Err(refusal),
            phase => Ok(phase),
        }
    }

    pub fn is_local(&self) -> bool {
        *self.is_local.lock()
    }

    /// The outcome of a call, and whether the call is new. Only then is `work` used.
    pub fn once(&self, slot: u16, number: u64, work: BoxFuture<'static, Done>) -> Result<(Outcome, bool), Refusal> {
        let mut slots = self.slots.lock();
        match slots.get(&slot) {
            Some((last, _)) if *last > number => Err(Refusal::Superseded),
            Some((last, outcome)) if *last == number => Ok((outcome.clone(), false)),
            _ => {
                let outcome = work.shared();
                slots.insert(slot, (number, outcome.clone()));
                Ok((outcome, true))
            }
        }
    }

    pub fn extend(&self, by: Duration) {
        let expires = &mut self.lease.lock().expires;
        *expires = (Instant::now() + by + LEASE_MARGIN).max(*expires);
    }

    /// Renews the lease, unless the client goes on ignoring a recall: its requests may arrive while no answer does.
    pub fn renew(&self, oldest_recall: Option<Tick>) -> bool {
        let is_overdue = {
            let overdue = &mut self.lease.lock().overdue;
            *overdue = oldest_recall
                .map(|oldest| overdue.filter(|(tick, _)| *tick == oldest).unwrap_or((oldest, Instant::now())));
            overdue.is_some_and(|(_, since)| since.elapsed() > POLL_PERIOD)
        };
        if !is_overdue {
            self.extend(LEASE);
        }
        !is_overdue
    }

    pub fn lease_left(&self) -> Duration {
        if self.is_local() { LEASE } else { self.lease.lock().expires.saturating_duration_since(Instant::now()) }
    }

    /// Whether this poll is to carry the state of the nodes.
    pub fn is_due_for_nodes(&self) -> bool {
        let told = &mut self.lease.lock().told_of_nodes;
        let is_due = told.is_none_or(|told| told.elapsed() >= POLL_PERIOD / 2);
        *told = if is_due { Some(Instant::now()) } else { *told };
        is_due
    }

    pub fn count_carried(&self, bytes: usize) {
        self.carried_bytes.fetch_add(bytes as u64, Relaxed);
    }
}
