//! The locks of `fcntl` and `flock`, and closing, which ends them.

use std::sync::Arc;
use std::time::Instant;

use fuser::{Errno, FileHandle, LockOwner, ReplyEmpty, ReplyLock};
use mendfs_core::clients::{FileLock, LockKind, LockMode};
use mendfs_core::fs::Inode;
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use tokio::sync::oneshot;

use super::handles::Open;
use super::{Shared, answer};
use crate::caller::Caller;
use crate::convert::{Answer, Outcome, Refusal};

pub(super) fn lock_of(kind: LockKind, holder: LockOwner, (first, last): (u64, u64), mode: i32, pid: u32) -> FileLock {
    let mode = match mode {
        F_RDLCK => LockMode::Shared,
        F_WRLCK => LockMode::Exclusive,
        _ => LockMode::Unlocked,
    };
    FileLock { kind, mode, holder: holder.0, pid, first, last }
}

impl Answer<Option<FileLock>> for ReplyLock {
    fn answer(self, outcome: Outcome<Option<FileLock>>) {
        match outcome {
            Ok(None) => self.locked(0, 0, F_UNLCK, 0),
            Ok(Some(FileLock { mode, pid, first, last, .. })) => {
                self.locked(
                    first,
                    last.min(i64::MAX as u64),
                    if mode == LockMode::Shared { F_RDLCK } else { F_WRLCK },
                    pid,
                );
            }
            Err(Refusal(errno)) => self.error(errno),
        }
    }
}

impl Shared {
    /// Any signal ends the wait for a lock, as on a local file.
    pub async fn lock(
        self: Arc<Self>,
        (caller, reply): (Caller, ReplyEmpty),
        (inode, handle): (Inode, FileHandle),
        lock: FileLock,
        waits: bool,
    ) {
        let ((tell, signalled), began) = (oneshot::channel(), Instant::now());
        let gives_up = async {
            caller.signalled(&self.waiting_calls).await;
            tell.send(()).ok();
            caller.gives_up(began, || !self.client.is_in_touch()).await;
        };
        let work = async {
            self.handles.with(handle, |open| {
                open.lock_holders.retain(|&holder| holder != (lock.kind, lock.holder));
                open.lock_holders.push((lock.kind, lock.holder));
            });
            self.write_pages_back(inode).await?;
            if lock.kind == LockKind::Flock && lock.mode != LockMode::Unlocked {
                self.client.end_other_flock(inode, lock).await?;
            }
            let patience = async { drop(if waits { signalled.await } else { Ok(()) }) };
            match self.client.lock(inode, lock, patience).await.map_err(Refusal::from) {
                Err(Refusal(Errno::EAGAIN)) if waits => return Err(Errno::EINTR.into()),
                outcome => outcome?,
            }
            if lock.mode != LockMode::Unlocked {
                // So that a mapping too shows what the last holder wrote.
                self.kernel.drop_pages(inode, self.stat(inode).await?.version).await?;
            }
            Ok(())
        };
        if let Some(Ok(())) = answer(reply, work, gives_up, |()| ()).await {
            self.unlock(inode, FileLock { mode: LockMode::Unlocked, ..lock }).await;
        }
    }

    async fn unlock(&self, inode: Inode, range: FileLock) {
        let _lost_already = self.client.lock(inode, range, async {}).await;
    }

    /// Each `close` shows the file to other machines, and ends its process's `fcntl` locks.
    pub async fn close(&self, inode: Inode, handle: FileHandle, holder: LockOwner) -> Outcome<()> {
        let writes = self.handles.with(handle, |open| {
            open.lock_holders.retain(|&other| other != (LockKind::Fcntl, holder.0));
            open.how.writes()
        });
        let published = if writes == Some(true) { self.client.publish(inode).await } else { Ok(()) };
        self.unlock(inode, FileLock::release(LockKind::Fcntl, holder.0)).await;
        Ok(published?)
    }

    /// The last `close` ends the locks that belong to the open file.
    pub async fn release(&self, inode: Inode, open: Open) {
        for &(kind, holder) in &open.lock_holders {
            self.unlock(inode, FileLock::release(kind, holder)).await;
        }
        drop(open.file);
        // The kernel may have forgotten the file meanwhile.
        if self.kernel.forget(inode, 0) {
            self.client.forget(inode);
        }
    }
}
