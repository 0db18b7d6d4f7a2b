//! The end of a rewrite: each file that it has touched must hang from the root, or is deleted.

use std::collections::BTreeSet;

use mendfs_base::file::{FileKind, Inode};

use super::{EditError, ensure, has_name};
use crate::records::InodeRecord;
use crate::transaction::Transaction;
use crate::transaction::comparison::{Step, Tree};

const MOST_REMEMBERED: usize = 1 << 16;

pub struct Audit {
    /// The snapshot of the tree before the rewrite.
    before: u32,
    /// The last comes first.
    waiting: Vec<Inode>,
    next: Option<Inode>,
    /// Directories that are known to hang from the root.
    rooted: BTreeSet<Inode>,
}

impl Audit {
    pub fn new(before: u32) -> Self {
        Self { before, waiting: Vec::new(), next: Some(Inode::ROOT), rooted: BTreeSet::new() }
    }

    /// Looks at one file, or deletes a bounded part of it. Returns whether none is left.
    pub fn step(&mut self, txn: &mut Transaction) -> Result<bool, EditError> {
        let Some(&inode) = self.waiting.last() else {
            let Some(start) = self.next else { return Ok(true) };
            let comparison = txn.compare(Tree::Snapshot(self.before), Tree::Present)?;
            let Step { found, next } = comparison.expect("a rewrite keeps its snapshot").touched(start)?;
            (self.waiting, self.next) = (found.into_iter().rev().collect(), next);
            return Ok(false);
        };
        let is_done = match txn.files().get(inode)? {
            Some(record) if has_name(inode, &record) => self.check(txn, inode, &record).map(|()| true)?,
            Some(_) => {
                ensure(!txn.edits().has_entries(inode)?, "it removes a directory that is not empty")?;
                txn.orphans_mut().reap_some(inode)?
            }
            None => true,
        };
        self.waiting.pop_if(|_| is_done);
        Ok(false)
    }

    fn check(&mut self, txn: &Transaction, inode: Inode, record: &InodeRecord) -> Result<(), EditError> {
        if let Some(quota) = record.own_quota {
            let own = txn.edits().quota(quota)?;
            ensure((own.dir, own.outer) == (Some(inode), record.quota), "a quota is not its directory's")?;
        }
        if record.kind != FileKind::Directory {
            return Ok(());
        }
        // Brent's method finds a loop without remembering the way.
        let (mut dir, mut marker, mut steps) = (inode, inode, 0u64);
        while dir != Inode::ROOT && !self.rooted.contains(&dir) {
            dir =
                txn.edits().file(dir)?.parent.ok_or(EditError::Unsound("it removes a directory that is not empty"))?;
            ensure(dir != marker, "a directory lies inside itself")?;
            steps += 1;
            marker = if steps.is_power_of_two() { dir } else { marker };
        }
        if self.rooted.len() == MOST_REMEMBERED {
            self.rooted.clear();
        }
        self.rooted.insert(inode);
        Ok(())
    }
}
