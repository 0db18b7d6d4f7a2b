//! Everybody's locks, and who waits for one. A client that waits holds no call open: it is told when to try again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::file::Inode;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::recalls::Recalls;
use super::session::Session;
use crate::locks::{FileLock, LockMode, LockTable};
use crate::protocol::{ClientId, MOST_LOCKS, Recall, Refusal};

#[derive(Default)]
struct State {
    table: LockTable,
    waiting: BTreeMap<Inode, BTreeSet<ClientId>>,
}

pub(super) struct Locks {
    recalls: Arc<Recalls>,
    state: Mutex<State>,
}

/// A pid means nothing on another machine.
fn as_seen_by(asker: ClientId, (holder, lock): (ClientId, FileLock)) -> FileLock {
    FileLock { pid: if holder == asker { lock.pid } else { 0 }, ..lock }
}

impl Locks {
    pub fn new(recalls: Arc<Recalls>) -> Self {
        Self { recalls, state: Mutex::default() }
    }

    pub fn test(&self, client: ClientId, inode: Inode, wanted: &FileLock) -> Option<FileLock> {
        self.state.lock().table.conflict(inode, client, wanted).map(|held| as_seen_by(client, held))
    }

    /// Returns the lock that is in the way, if any.
    pub fn set(&self, session: &Session, inode: Inode, lock: FileLock) -> Result<Option<FileLock>, Refusal> {
        let (client, mut state) = (session.id, self.state.lock());
        session.check()?;
        if let Some(held) = state.table.conflict(inode, client, &lock) {
            state.waiting.entry(inode).or_default().insert(client);
            return Ok(Some(as_seen_by(client, held)));
        } else if lock.mode != LockMode::Unlocked && state.table.on(inode).count() >= MOST_LOCKS {
            return Err(Refusal::Errno(Errno::NOLCK.raw_os_error()));
        }
        state.table.set(inode, client, lock);
        if lock.mode != LockMode::Exclusive {
            self.wake(&mut state, inode);
        }
        Ok(None)
    }

    pub fn release_all(&self, client: ClientId) {
        let mut state = self.state.lock();
        for (inode, lock) in state.table.of(client).collect::<Vec<_>>() {
            state.table.set(inode, client, FileLock::release(lock.kind, lock.holder));
            self.wake(&mut state, inode);
        }
    }

    fn wake(&self, state: &mut State, inode: Inode) {
        for client in state.waiting.remove(&inode).unwrap_or_default() {
            self.recalls.tell(client, Recall::Unlocked(inode));
        }
    }

    pub fn count(&self, client: ClientId) -> usize {
        self.state.lock().table.of(client).count()
    }
}
