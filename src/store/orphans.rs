//! Files with no name left. Each lives on while somebody holds it, and is then deleted in bounded steps.

use std::collections::HashMap;
use std::sync::Arc;

use super::{MOST_FRESH_ROWS, State, Store};
use crate::error::Error;
use crate::file::{FileKind, Inode};
use crate::meta::{Counter, IndexError, InodeKey, OrphanKey, RecodeKey, TargetKey, XattrKey};

/// Inodes come in runs, so counts are kept in pages: a million files take a few megabytes.
const PAGE_INODES: u64 = 32;
const EXTENTS_A_STEP: usize = 1024;

/// How often each inode has been handed out and not yet forgotten.
#[derive(Default)]
pub(crate) struct Holds {
    pages: HashMap<u64, Box<[u32; PAGE_INODES as usize]>>,
    /// Whether some orphan is held by nobody.
    pub has_loose_orphans: bool,
}

impl Holds {
    pub(crate) fn remember(&mut self, inode: Inode) {
        let count = &mut self.pages.entry(inode.0 / PAGE_INODES).or_default()[(inode.0 % PAGE_INODES) as usize];
        *count = count.saturating_add(1);
    }

    pub(crate) fn forget(&mut self, inode: Inode, times: u64) {
        let Some(page) = self.pages.get_mut(&(inode.0 / PAGE_INODES)) else { return };
        let count = &mut page[(inode.0 % PAGE_INODES) as usize];
        // A count that has overflowed is no longer known, and must never reach zero early.
        if *count < u32::MAX {
            *count = u64::from(*count).saturating_sub(times) as u32;
        }
        if page.iter().all(|&count| count == 0) {
            self.pages.remove(&(inode.0 / PAGE_INODES));
        }
    }

    pub(crate) fn is_held(&self, inode: Inode) -> bool {
        self.pages.get(&(inode.0 / PAGE_INODES)).is_some_and(|page| page[(inode.0 % PAGE_INODES) as usize] > 0)
    }

    pub(super) fn forget_all(&mut self) {
        *self = Self { has_loose_orphans: true, ..Self::default() };
    }
}

impl State {
    /// Deletes an orphan that nobody holds, or leaves it to [`Store::reap_orphans`] if it is large.
    pub(crate) fn reap_soon(&mut self, inode: Inode) -> Result<(), IndexError> {
        if !self.holds.is_held(inode) && self.tables.get(&OrphanKey { inode })?.is_some() {
            let is_gone = self.tables.fresh_rows() < MOST_FRESH_ROWS && self.reap_some(inode)?;
            self.holds.has_loose_orphans |= !is_gone;
        }
        Ok(())
    }

    /// Returns whether the file is gone.
    fn reap_some(&mut self, inode: Inode) -> Result<bool, IndexError> {
        let mut record = self.tables.require(&InodeKey { inode })?;
        if record.taken_bytes() > 0 {
            let end = self.step_end(inode, &record, 0..u64::MAX, EXTENTS_A_STEP)?;
            let before = record.taken_bytes();
            record.data_bytes -= self.unmap(inode, 0..end)?;
            self.stop_keeping(inode, &mut record, 0..end)?;
            self.store_file(inode, &record, before)?;
            if end < u64::MAX {
                return Ok(false);
            }
        }
        self.charge(record.quota, 0, -1)?;
        if record.kind == FileKind::Symlink {
            self.tables.clear::<TargetKey>(Some(&inode))?;
        }
        if self.tables.get(&RecodeKey { inode })?.is_some() {
            self.tables.delete(&RecodeKey { inode });
        }
        self.tables.clear::<XattrKey>(Some(&inode))?;
        self.tables.delete(&InodeKey { inode });
        self.tables.delete(&OrphanKey { inode });
        self.tables.count(Counter::Files, -1)?;
        Ok(true)
    }

    /// One step of deleting the first loose orphan from `start` on. Returns where to go on.
    fn reap_next(&mut self, start: Inode) -> Result<Option<Inode>, IndexError> {
        let is_loose =
            |row: &Result<(OrphanKey, ()), _>| row.as_ref().map_or(true, |(key, ())| !self.holds.is_held(key.inode));
        let next = self.tables.all(Some(&OrphanKey { inode: start })).find(is_loose).transpose()?;
        next.map(|(OrphanKey { inode }, ())| self.reap_some(inode).map(|_| inode)).transpose()
    }
}

impl Store {
    pub(crate) async fn reap_orphans(self: &Arc<Self>) -> Result<(), Error> {
        if !self.is_writable() || !std::mem::take(&mut self.lock().holds.has_loose_orphans) {
            return Ok(());
        }
        let mut next = Some(Inode::ROOT);
        while let Some(start) = next {
            self.admit().await.inspect_err(|_| self.lock().holds.has_loose_orphans = true)?;
            next = self.lock().reap_next(start)?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }
}
