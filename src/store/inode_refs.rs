//! Inode reference counts. A file with no name lives while its count is above zero.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use mendfs_base::file::Inode;
use parking_lot::Mutex;

/// Inodes come in runs, so counts are kept in pages: a million files take a few megabytes.
const PAGE_INODES: u64 = 32;

pub struct InodeRefs {
    pages: Mutex<HashMap<u64, Box<[u32; PAGE_INODES as usize]>>>,
    /// Whether some orphan may be held by nobody.
    has_loose_orphans: AtomicBool,
    holds_all: AtomicBool,
}

fn place(inode: Inode) -> (u64, usize) {
    (inode.0 / PAGE_INODES, (inode.0 % PAGE_INODES) as usize)
}

impl InodeRefs {
    pub(super) fn new() -> Self {
        Self { pages: Mutex::default(), has_loose_orphans: true.into(), holds_all: false.into() }
    }

    /// Whoever found the file by a name must still be reading, so that it is not deleted first.
    pub fn remember(&self, inode: Inode) {
        let ((page, slot), mut pages) = (place(inode), self.pages.lock());
        let count = &mut pages.entry(page).or_default()[slot];
        *count = count.saturating_add(1);
    }

    /// Returns whether the file is still held.
    pub(super) fn forget(&self, inode: Inode, times: u64) -> bool {
        let ((page, slot), mut pages) = (place(inode), self.pages.lock());
        let Some(counts) = pages.get_mut(&page) else { return false };
        // A count that has overflowed is no longer known, and must never reach zero early.
        if counts[slot] < u32::MAX {
            counts[slot] = u64::from(counts[slot]).saturating_sub(times) as u32;
        }
        let is_held = counts[slot] > 0;
        if counts.iter().all(|&count| count == 0) {
            pages.remove(&page);
        }
        is_held
    }

    pub(super) fn forget_all(&self) {
        self.pages.lock().clear();
        self.set_loose_orphans(true);
    }

    /// Every file of the present tree that is held.
    pub fn held(&self) -> Vec<Inode> {
        let of_page = |(&page, counts): (&u64, &[u32; PAGE_INODES as usize])| -> Vec<Inode> {
            (page * PAGE_INODES..).zip(counts).filter(|(_, count)| **count > 0).map(|(inode, _)| Inode(inode)).collect()
        };
        let pages = self.pages.lock();
        pages.iter().flat_map(|(page, counts)| of_page((page, counts))).filter(|inode| !inode.is_frozen()).collect()
    }

    pub fn is_held(&self, inode: Inode) -> bool {
        let (page, slot) = place(inode);
        self.holds_all.load(SeqCst) || self.pages.lock().get(&page).is_some_and(|counts| counts[slot] > 0)
    }

    /// Keeps every orphan for as long as it is unknown which files other machines have open.
    pub fn hold_all(&self, holds_all: bool) {
        self.holds_all.store(holds_all, SeqCst);
        self.set_loose_orphans(true);
    }

    pub fn has_loose_orphans(&self) -> bool {
        self.has_loose_orphans.load(SeqCst)
    }

    /// Returns what was set before.
    pub(super) fn set_loose_orphans(&self, are_any: bool) -> bool {
        self.has_loose_orphans.swap(are_any, SeqCst)
    }
}
