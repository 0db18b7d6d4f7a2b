//! The placement index, in sled: it answers what the order of the checkpoint cannot, such as which stripes a node has.
//!
//! It reflects one checkpoint, whose stamp it bears, and follows each flush in the background. The few rows above the
//! checkpoint are looked at directly. It is disposable: if it is missing, stale or damaged it is built again, and until
//! then it gives no answer, so that the caller scans. An answer only says where to look, and the rows decide.

mod entries;
mod entry_set;
mod queries;
mod storage;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mendfs_base::text::chain;
use parking_lot::Mutex;

pub(crate) use self::entries::Delta;
use self::entry_set::EntrySet;
pub use self::queries::StripeClass;
use self::storage::{Fault, Storage};
use crate::index::Index;

const ROWS_A_STEP: usize = 32 << 10;
const FIRST_RETRY: Duration = Duration::from_secs(15);
const LAST_RETRY: Duration = Duration::from_secs(3600);

pub struct PlacementIndex {
    /// `None` keeps it in memory.
    path: Option<PathBuf>,
    state: Mutex<State>,
    /// So that no question waits for a step of building.
    is_building: AtomicBool,
}

#[derive(Default)]
struct State {
    /// The memory that sled may use; `None` while the index is not to be touched.
    cache_bytes: Option<usize>,
    open: Option<Open>,
    /// After a fault: when it was, and the pause before the next attempt.
    failed: Option<(Instant, Duration)>,
}

struct Open {
    set: EntrySet,
    stamp: u64,
    /// While it is being built, the row to go on from.
    next_row: Option<Bytes>,
}

impl PlacementIndex {
    pub(crate) fn at(path: Option<PathBuf>) -> Self {
        Self { path, state: Mutex::default(), is_building: false.into() }
    }

    /// Until this is called it gives no answers, which suits a process that only looks at the pool.
    pub fn enable(&self, cache_bytes: usize) {
        self.state.lock().cache_bytes = Some(cache_bytes);
    }

    pub fn has_work(&self, index: &Index) -> bool {
        let is_due = |state: &State| state.open.is_none() || self.is_building.load(SeqCst) || index.has_deltas();
        self.state.try_lock().is_some_and(|state| state.may_work() && is_due(&state))
    }

    /// Opens it, catches up with the checkpoint, and takes one step of building it if that is needed.
    pub fn work(&self, index: &Index) {
        self.advance(&mut self.state.lock(), index);
    }

    /// Catches up for the next mount, and lets go of the files.
    pub fn close(&self, index: &Index) {
        let mut state = self.state.lock();
        if self.path.is_some() && index.has_deltas() && !self.is_building.load(SeqCst) {
            self.advance(&mut state, index);
        }
        *state = State::default();
    }

    /// Deletes it, because it is wrong or its room is needed. It is built again later.
    pub fn discard(&self) {
        self.give_up(&mut self.state.lock());
    }

    fn give_up(&self, state: &mut State) {
        // The first fault is mostly damage, which building it again cures.
        let pause = state.failed.map_or(Duration::ZERO, |(_, pause)| (2 * pause).clamp(FIRST_RETRY, LAST_RETRY));
        (state.open, state.failed) = (None, Some((Instant::now(), pause)));
        self.is_building.store(false, SeqCst);
        self.delete_files();
    }

    fn delete_files(&self) {
        self.path.as_ref().map(|path| std::fs::remove_dir_all(path).or_else(|_| std::fs::remove_file(path)));
    }

    fn note<T>(&self, state: &mut State, outcome: Result<T, Fault>) -> Option<T> {
        let fault = match outcome {
            Ok(value) => return Some(value),
            Err(fault) => fault,
        };
        tracing::warn!("jobs scan the metadata until the placement index is built again: {}", chain(&fault));
        self.give_up(state);
        None
    }

    fn advance(&self, state: &mut State, index: &Index) {
        if let Some(cache_bytes) = state.cache_bytes.filter(|_| state.may_work() && index.is_open()) {
            let advanced = self.advanced(state.open.take(), index, || Storage::at(self.path.as_deref(), cache_bytes));
            state.open = self.note(state, advanced);
            self.is_building.store(state.open.as_ref().is_some_and(|open| open.next_row.is_some()), SeqCst);
        }
    }

    fn advanced(&self, open: Option<Open>, index: &Index, storage: impl Fn() -> Storage) -> Result<Open, Fault> {
        let mut open = match open {
            // Checkpoints that have no stamp cannot be told apart.
            None => EntrySet::open(storage())?.filter(|&(_, stamp)| stamp != 0).map(|(set, stamp)| Open {
                set,
                stamp,
                next_row: None,
            }),
            open => open,
        };
        let (deltas, checkpoint) = index.take_deltas()?;
        let (stamp, mut has_changed) = (entries::stamp_of(&checkpoint)?, false);
        for Delta { from, to, edits } in deltas {
            if let Some(open) = open.as_mut().filter(|open| open.stamp == from) {
                open.set.edit(edits)?;
                (open.stamp, has_changed) = (to, true);
            }
        }
        let mut open = match open.filter(|open| open.stamp == stamp) {
            Some(open) => open,
            None => {
                self.delete_files();
                Open { set: EntrySet::create(storage())?, stamp, next_row: Some(entries::first_row()) }
            }
        };
        // A step reads the checkpoint that the deltas have led to, so building needs no pause in the flushes.
        while let Some(start) = open.next_row.take() {
            let (edits, next_row) = entries::of_rows(&checkpoint, &start, ROWS_A_STEP)?;
            open.set.edit(edits)?;
            (open.next_row, has_changed) = (next_row, true);
            let is_a_new_table = open.next_row.as_ref().is_some_and(|key| key.len() == 1);
            if !is_a_new_table {
                break;
            }
        }
        if has_changed && open.next_row.is_none() {
            open.set.stamp(stamp)?;
        }
        Ok(open)
    }

    /// The entries in these ranges, as of the present checkpoint or a later one.
    fn within(&self, index: &Index, ranges: &[Range<Vec<u8>>], limit: usize) -> Option<Vec<Vec<u8>>> {
        if self.is_building.load(SeqCst) {
            return None;
        }
        let state = &mut *self.state.lock();
        if state.open.is_none() || index.has_deltas() {
            self.advance(state, index);
        }
        let found = state.open.as_mut().filter(|open| open.next_row.is_none())?.set.within(ranges, limit);
        self.note(state, found)
    }
}

impl State {
    fn may_work(&self) -> bool {
        self.cache_bytes.is_some() && self.failed.is_none_or(|(at, pause)| at.elapsed() >= pause)
    }
}
