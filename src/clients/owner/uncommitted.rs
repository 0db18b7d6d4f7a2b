//! The changes that have been answered and not committed.
//!
//! After a crash each client makes its own again, in no order with those of the others, and some may be gone for good.
//! So such a change is committed before another client is shown its file, or is answered for a change to that.

use std::collections::BTreeMap;

use mendfs_base::file::Inode;
use parking_lot::Mutex;

use crate::protocol::ClientId;

#[derive(Default)]
struct State {
    last: u64,
    committed: u64,
    /// Who has changed each file, or `None` for several, and the sequence number of the last change.
    authors: BTreeMap<Inode, (Option<ClientId>, u64)>,
}

#[derive(Default)]
pub(super) struct Uncommitted(Mutex<State>);

impl Uncommitted {
    /// To be called in the change's transaction. Returns its sequence number, and whether it follows another's.
    pub fn add(&self, client: ClientId, files: &[Inode]) -> (u64, bool) {
        let (State { last, authors, .. }, mut is_shared) = (&mut *self.0.lock(), false);
        *last += 1;
        for &inode in files {
            let (author, sequence) = authors.entry(inode).or_insert((Some(client), 0));
            (*author, *sequence) = (author.filter(|&author| author == client), *last);
            is_shared |= author.is_none();
        }
        (*last, is_shared)
    }

    /// Whether another client has changed one of these files.
    pub fn has_others(&self, client: ClientId, mut files: impl Iterator<Item = Inode>) -> bool {
        let authors = &self.0.lock().authors;
        files.any(|inode| authors.get(&inode).is_some_and(|(author, _)| *author != Some(client)))
    }

    pub fn last(&self) -> u64 {
        self.0.lock().last
    }

    pub fn committed(&self) -> u64 {
        self.0.lock().committed
    }

    pub fn note_committed(&self, last: u64) {
        let state = &mut *self.0.lock();
        state.committed = state.committed.max(last);
        state.authors.retain(|_, (_, sequence)| *sequence > last);
    }
}
