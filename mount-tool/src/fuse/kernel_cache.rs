//! Telling the kernel to give up what it has cached.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use mendfs_core::fs::Inode;
use parking_lot::Mutex;

use crate::runtime::RUNTIME;

/// As the end of a range, the end of the file, wherever the kernel has it.
pub const END: u64 = u64::MAX;

#[derive(Default)]
pub struct KernelCache {
    notifier: OnceLock<Notifier>,
    /// Files with a [`Self::try_evict`] under way.
    evicting: Arc<Mutex<Vec<Inode>>>,
}

impl KernelCache {
    /// To be called before the first request is served.
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    fn notifier(&self) -> &Notifier {
        self.notifier.get().expect("requests are served only once connected")
    }

    pub fn forget_attributes(&self, inode: Inode) -> io::Result<()> {
        self.notifier().inval_inode(INodeNo(inode.0), -1, 0)
    }

    pub fn forget_name(&self, dir: Inode, name: &[u8]) -> io::Result<()> {
        self.notifier().inval_entry(INodeNo(dir.0), OsStr::from_bytes(name))
    }

    /// As [`Self::evict`], on this thread.
    pub fn evict_now(&self, inode: Inode, range: Range<u64>) -> io::Result<()> {
        evict(self.notifier(), inode, range)
    }

    /// Does nothing before Linux 6.16.
    pub fn forget_names(&self) {
        self.notifier().inc_epoch().ok();
    }

    /// Returns once the kernel has written back the dirty pages in `range`, mapped ones too, and dropped them all.
    ///
    /// It waits for each page's lock, so the request that is being served must hold none.
    pub async fn evict(&self, inode: Inode, range: Range<u64>) -> io::Result<()> {
        let notifier = self.notifier().clone();
        RUNTIME.spawn_blocking(move || evict(&notifier, inode, range)).await?
    }

    /// As [`Self::evict`], without waiting.
    pub fn evict_later(&self, inode: Inode, range: Range<u64>) {
        let notifier = self.notifier().clone();
        RUNTIME.spawn_blocking(move || evict(&notifier, inode, range));
    }

    /// As [`Self::evict`] for a caller that may give up: returns `false` at once while an earlier try goes on.
    pub async fn try_evict(&self, inode: Inode, ranges: Vec<Range<u64>>) -> bool {
        let (notifier, evicting) = (self.notifier().clone(), self.evicting.clone());
        {
            let mut evicting = evicting.lock();
            if evicting.contains(&inode) {
                return false;
            }
            evicting.push(inode);
        }
        let work = move || {
            let outcome = ranges.into_iter().try_for_each(|range| evict(&notifier, inode, range));
            evicting.lock().retain(|&other| other != inode);
            outcome.is_ok()
        };
        RUNTIME.spawn_blocking(work).await.unwrap_or(false)
    }
}

fn evict(notifier: &Notifier, inode: Inode, range: Range<u64>) -> io::Result<()> {
    let Ok(start) = i64::try_from(range.start) else { return Ok(()) };
    // A length of 0 reaches to the end.
    notifier.inval_inode(INodeNo(inode.0), start, i64::try_from(range.end).map_or(0, |end| end - start))
}
