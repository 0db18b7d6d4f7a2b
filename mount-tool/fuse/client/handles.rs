//! The files and directories that programs have open.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fuser::FileHandle;
use mendfs_core::clients::{LockKind, OpenFile};
use parking_lot::Mutex;

use crate::open_files::Handle;

pub(super) struct Open {
    pub file: OpenFile,
    pub how: Handle,
    /// The version of the file when it was opened. For a directory, where its listing ends.
    pub mark: u64,
    /// Who has taken locks through it. The kernel leaves it to the daemon to end those that belong to an open file.
    pub lock_holders: Vec<(LockKind, u64)>,
}

#[derive(Default)]
pub(super) struct Handles {
    last: AtomicU64,
    open: Mutex<HashMap<u64, Open>>,
}

impl Handles {
    pub fn add(&self, file: OpenFile, how: Handle, mark: u64) -> FileHandle {
        let number = self.last.fetch_add(1, Relaxed) + 1;
        self.open.lock().insert(number, Open { file, how, mark, lock_holders: Vec::new() });
        FileHandle(number)
    }

    pub fn with<T>(&self, handle: FileHandle, look: impl FnOnce(&mut Open) -> T) -> Option<T> {
        self.open.lock().get_mut(&handle.0).map(look)
    }

    pub fn remove(&self, handle: FileHandle) -> Option<Open> {
        self.open.lock().remove(&handle.0)
    }

    pub fn are_all_closed(&self) -> bool {
        self.open.lock().is_empty()
    }
}
