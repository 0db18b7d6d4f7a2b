//! Files with no name, and deleting them in bounded steps.

use mendfs_base::file::{FileKind, Inode};

use super::subjects::{Orphans, OrphansMut};
use crate::error::IndexError;
use crate::records::{Counter, InodeKey, OrphanKey, RecodeKey, TargetKey, XattrKey};

const EXTENTS_A_STEP: usize = 1024;

impl<'t> Orphans<'t> {
    pub fn contains(self, inode: Inode) -> Result<bool, IndexError> {
        Ok(self.txn.get(&OrphanKey { inode })?.is_some())
    }

    pub fn starting_at(self, inode: Inode) -> impl Iterator<Item = Result<Inode, IndexError>> + use<'t> {
        self.txn.all(Some(&OrphanKey { inode })).map(|row| row.map(|(key, ())| key.inode))
    }
}

impl OrphansMut<'_, '_> {
    /// Takes note that a file has no name.
    pub fn add(&mut self, inode: Inode) {
        self.txn.put(&OrphanKey { inode }, &());
        self.txn.effects.orphans.push(inode);
    }

    /// Takes note that an orphan has been given a name.
    pub fn remove(&mut self, inode: Inode) {
        self.txn.delete(&OrphanKey { inode });
    }

    /// One step of deleting an orphan. Returns whether it is gone.
    pub fn reap_some(&mut self, inode: Inode) -> Result<bool, IndexError> {
        let mut record = self.txn.files().known(inode)?;
        if record.taken_bytes() > 0 {
            let end = self.txn.extents().step_end(inode, &record, 0..u64::MAX, EXTENTS_A_STEP)?;
            self.txn.extents_mut().clear(inode, &mut record, 0..end)?;
            self.txn.preallocations_mut().remove(inode, &mut record, 0..end)?;
            if end < u64::MAX {
                self.txn.files_mut().put(inode, &record);
                return Ok(false);
            }
        }
        self.txn.quotas_mut().charge(record.quota, 0, -1)?;
        if record.kind == FileKind::Symlink {
            self.txn.delete_all::<TargetKey>(Some(&inode))?;
        }
        if self.txn.get(&RecodeKey { inode })?.is_some() {
            self.txn.delete(&RecodeKey { inode });
        }
        self.txn.delete_all::<XattrKey>(Some(&inode))?;
        self.txn.delete(&InodeKey { inode });
        self.txn.delete(&OrphanKey { inode });
        self.txn.count(Counter::Files, -1)?;
        Ok(true)
    }
}
