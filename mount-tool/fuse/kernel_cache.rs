//! Telling the kernel to give up what it has cached, by those notices alone that never wait.
//!
//! A notice about pages or about one name takes locks that requests hold, and so would wait for the daemon. That is
//! left to [helpers](super::helper), or to the next program that opens the file.

use std::collections::HashSet;
use std::io;
use std::sync::OnceLock;

use fuser::{INodeNo, Notifier};
use mendfs_core::fs::Inode;
use parking_lot::Mutex;

#[derive(Default)]
pub struct KernelCache {
    notifier: OnceLock<Notifier>,
    /// Files whose cached pages may differ from what is stored.
    stale: Mutex<HashSet<Inode>>,
}

impl KernelCache {
    /// To be called before the first request is served.
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    fn notifier(&self) -> &Notifier {
        self.notifier.get().expect("requests are served only once connected")
    }

    /// The kernel also keeps nothing of the answers that are on their way.
    pub fn forget_attributes(&self, inode: Inode) -> io::Result<()> {
        self.notifier().inval_inode(INodeNo(inode.0), -1, 0)
    }

    /// That unmounts whatever is mounted inside. It fails before Linux 6.16.
    pub fn forget_names(&self) -> io::Result<()> {
        self.notifier().inc_epoch()
    }

    /// Has the attributes forgotten now, and the pages when the file is next opened.
    pub fn mark_stale(&self, inode: Inode) {
        self.stale.lock().insert(inode);
        // It fails only once the connection is gone.
        self.forget_attributes(inode).ok();
    }

    pub fn is_stale(&self, inode: Inode) -> bool {
        self.stale.lock().contains(&inode)
    }

    /// To be called when the kernel is about to drop a file's pages, or may.
    pub fn take_stale(&self, inode: Inode) -> bool {
        self.stale.lock().remove(&inode)
    }
}
