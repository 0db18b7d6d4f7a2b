//! Taking locks at the owner. What was written under a lock reaches the owner before the lock is given up.

use std::collections::BTreeSet;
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
    /// Open files on which locks have been lost. Their programs do not know, so all that they try fails.
    pub lost: BTreeSet<Inode>,
}

impl Client {
    /// As [`Self::connection`], for using a file.
    pub(super) async fn connection_for(&self, inode: Inode) -> Result<Arc<Connection>, ClientError> {
        let connection = self.connection().await?;
        self.check_locks(inode).map(|()| connection)
    }

    /// Fails if a lock on the file has been lost, until it has been closed.
    pub fn check_locks(&self, inode: Inode) -> Result<(), ClientError> {
        if self.locks.lock().lost.contains(&inode) { Err(ClientError::LockLost) } else { Ok(()) }
    }

    /// Returns how many there were.
    pub(super) fn lose_locks(&self, session: ClientId) -> usize {
        let OwnLocks { table, lost } = &mut *self.locks.lock();
        std::mem::take(table).of(session).map(|(inode, _)| lost.insert(inode)).count()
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
