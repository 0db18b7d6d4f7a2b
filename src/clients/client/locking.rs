//! Taking locks at the owner. What was written under a lock reaches the owner before the lock is given up.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::pin::pin;
use std::sync::Arc;

use mendfs_base::file::Inode;
use rustix::io::Errno;

use super::Client;
use super::calls::Connection;
use crate::ClientError;
use crate::locks::{FileLock, LockMode, LockTable};
use crate::protocol::{Action, ClientId, Query, Reply};

#[derive(Default)]
pub(super) struct OwnLocks {
    pub table: LockTable,
    /// Every handle, by its file and its number, and whether a lock on that file has been lost while it was open. Its
    /// program does not know, so all that it tries must fail.
    handles: BTreeMap<(Inode, u64), bool>,
    last_handle: u64,
}

fn handles_of(inode: Inode) -> RangeInclusive<(Inode, u64)> {
    (inode, 0)..=(inode, u64::MAX)
}

impl OwnLocks {
    /// Returns the handle's number.
    pub fn note_open(&mut self, inode: Inode) -> u64 {
        self.last_handle += 1;
        self.handles.insert((inode, self.last_handle), false);
        self.last_handle
    }

    pub fn note_closed(&mut self, inode: Inode, handle: u64) {
        self.handles.remove(&(inode, handle));
    }

    pub fn note_lost(&mut self, inode: Inode) {
        self.handles.range_mut(handles_of(inode)).for_each(|(_, is_lost)| *is_lost = true);
    }
}

impl Client {
    /// As [`Self::connection`], for using a file.
    pub(super) async fn connection_for(&self, inode: Inode) -> Result<Arc<Connection>, ClientError> {
        let connection = self.connection().await?;
        self.check_locks(inode).map(|()| connection)
    }

    /// Fails if a lock on the file has been lost, until the handles that were open then have been closed.
    pub fn check_locks(&self, inode: Inode) -> Result<(), ClientError> {
        let has_lost = self.locks.lock().handles.range(handles_of(inode)).any(|(_, &is_lost)| is_lost);
        if has_lost { Err(ClientError::LockLost) } else { Ok(()) }
    }

    /// Returns how many there were.
    pub(super) fn lose_locks(&self, session: ClientId) -> usize {
        let mut locks = self.locks.lock();
        std::mem::take(&mut locks.table).of(session).map(|(inode, _)| locks.note_lost(inode)).count()
    }

    /// A lock that is in the way of this one, if there is any.
    pub async fn test_lock(self: &Arc<Self>, inode: Inode, lock: FileLock) -> Result<Option<FileLock>, ClientError> {
        match self.ask(Query::TestLock(inode, lock)).await?.reply {
            Reply::Conflict(held) => Ok(held),
            _ => Err(ClientError::Garbled),
        }
    }

    /// `flock` gives up a lock of the other mode before it takes one, so two who both change theirs never deadlock.
    pub async fn end_other_flock(self: &Arc<Self>, inode: Inode, lock: FileLock) -> Result<(), ClientError> {
        let is_other = |held: &FileLock| (held.kind, held.holder) == (lock.kind, lock.holder) && held.mode != lock.mode;
        let is_upgrade = lock.mode == LockMode::Exclusive && self.locks.lock().table.on(inode).any(is_other);
        if is_upgrade { self.lock(inode, FileLock::release(lock.kind, lock.holder), async {}).await } else { Ok(()) }
    }

    /// Sets a lock, or gives one up. If another is in the way, this waits until `patience` ends, and then fails with
    /// `EAGAIN`.
    pub async fn lock(
        self: &Arc<Self>,
        inode: Inode,
        lock: FileLock,
        patience: impl Future<Output = ()>,
    ) -> Result<(), ClientError> {
        let is_own = |held: &FileLock| (held.kind, held.holder) == (lock.kind, lock.holder);
        let holds_any = self.locks.lock().table.on(inode).any(is_own);
        if !holds_any && lock.mode == LockMode::Unlocked {
            return Ok(());
        }
        self.flush(inode).await;
        let mut patience = pin!(patience);
        loop {
            let (unlocked, session) = (self.unlocked.notified(), self.connection_for(inode).await?.client);
            if lock.mode == LockMode::Unlocked {
                // First, since another machine may have it by the time that this one would claim it from a new owner.
                self.locks.lock().table.set(inode, session, lock);
            }
            let note = |_: &Connection, reply: &Reply, _| {
                if matches!(reply, Reply::Conflict(None)) {
                    self.locks.lock().table.set(inode, session, lock);
                }
            };
            if let Reply::Conflict(None) = self.act(session, (Action::Lock(inode, lock), Vec::new()), note).await?.reply
            {
                return Ok(());
            }
            tokio::select! {
                biased;
                () = &mut patience => return Err(ClientError::of(Errno::AGAIN)),
                () = unlocked => {}
            }
        }
    }
}
