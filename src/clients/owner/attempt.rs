//! One call's part in the transactions of its change: the fence, the row that says it was made, and the stamp.

use std::sync::Arc;

use mendfs_base::file::{Inode, Timestamp};
use mendfs_error::Error;
use mendfs_fs::{FsError, Observer};
use mendfs_meta::{SlotRecord, Touched, Transaction};
use parking_lot::Mutex;

use super::session::Session;
use super::uncommitted::Uncommitted;
use crate::protocol::{Change, Stamp};

#[derive(Default)]
pub(super) struct Made {
    pub touched: Touched,
    /// `None` if nothing had to be changed, or if it took steps.
    pub stamp: Option<Stamp>,
    /// Whether it follows another client's uncommitted change.
    pub is_shared: bool,
}

#[derive(Default)]
struct State {
    made: Made,
    /// The last serial number and the time when the present transaction began.
    began: (u64, Timestamp),
}

/// Which transaction completes a change.
enum Completion {
    First,
    /// A long file is truncated in steps.
    AtSize(Inode, u64),
    Unmarked,
}

pub(super) struct Attempt {
    session: Arc<Session>,
    uncommitted: Arc<Uncommitted>,
    slot: u16,
    number: u64,
    replayed: Option<Stamp>,
    completion: Completion,
    state: Mutex<State>,
}

impl Attempt {
    pub fn new(
        (session, uncommitted): (Arc<Session>, Arc<Uncommitted>),
        (slot, number): (u16, u64),
        change: &Change,
        replayed: Option<Stamp>,
    ) -> Self {
        let completion = match change {
            Change::SetAttributes(inode, change) => {
                change.size.map_or(Completion::First, |size| Completion::AtSize(*inode, size))
            }
            change if change.has_steps() => Completion::Unmarked,
            _ => Completion::First,
        };
        Self { session, uncommitted, slot, number, replayed, completion, state: Mutex::default() }
    }

    pub fn finish(&self) -> Made {
        std::mem::take(&mut self.state.lock().made)
    }
}

impl Observer for Attempt {
    fn before(&self, txn: &mut Transaction, now: Timestamp) -> Result<Timestamp, FsError> {
        self.session.check().map_err(|_| Error::Closed)?;
        self.state.lock().began = (txn.files().last_serial()?, now);
        let Some(stamp) = self.replayed else { return Ok(now) };
        // The client's kernel knows a new file by the number that it got the first time.
        txn.clients_mut().set_last_serial(stamp.serial);
        Ok(stamp.time)
    }

    fn after(&self, txn: &mut Transaction) -> Result<(), FsError> {
        let (State { made, began }, touched) = (&mut *self.state.lock(), txn.touched());
        let (serial, time) = self.replayed.map_or(*began, |stamp| (stamp.serial, stamp.time));
        if self.replayed.is_some() {
            txn.clients_mut().set_last_serial(began.0);
        }
        if touched.is_empty() {
            return Ok(());
        }
        let (sequence, is_shared) = self.uncommitted.add(self.session.id, &touched.files);
        let is_complete = match self.completion {
            Completion::First => true,
            Completion::AtSize(inode, size) => txn.files().known(inode)?.size == size,
            Completion::Unmarked => false,
        };
        if is_complete {
            txn.clients_mut().note_change(self.session.id.0, self.slot, SlotRecord { call: self.number, serial });
        }
        let stamp = is_complete.then_some(Stamp { sequence, serial, time });
        *made = Made { touched, stamp, is_shared: made.is_shared || is_shared };
        Ok(())
    }
}
