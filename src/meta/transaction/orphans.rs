//! Files with no name, and deleting them in bounded steps.

use mendfs_base::file::{FileKind, Inode};

use super::Transaction;
use crate::error::IndexError;
use crate::records::{Counter, InodeKey, OrphanKey, RecodeKey, TargetKey, XattrKey};

const EXTENTS_A_STEP: usize = 1024;

impl Transaction<'_> {
    /// Takes note that a file has no name.
    pub fn orphan(&mut self, inode: Inode) {
        self.put(&OrphanKey { inode }, &());
        self.effects.orphans.push(inode);
    }

    /// Takes note that an orphan has been given a name.
    pub fn adopt(&mut self, inode: Inode) {
        self.delete(&OrphanKey { inode });
    }

    pub fn is_orphan(&self, inode: Inode) -> Result<bool, IndexError> {
        Ok(self.get(&OrphanKey { inode })?.is_some())
    }

    pub fn orphans_from(&self, inode: Inode) -> impl Iterator<Item = Result<Inode, IndexError>> + use<'_> {
        self.all(Some(&OrphanKey { inode })).map(|row| row.map(|(key, ())| key.inode))
    }

    /// One step of deleting an orphan. Returns whether it is gone.
    pub fn reap_some(&mut self, inode: Inode) -> Result<bool, IndexError> {
        let mut record = self.known_file(inode)?;
        if record.taken_bytes() > 0 {
            let end = self.step_end(inode, &record, 0..u64::MAX, EXTENTS_A_STEP)?;
            self.clear(inode, &mut record, 0..end)?;
            self.stop_keeping(inode, &mut record, 0..end)?;
            if end < u64::MAX {
                self.put_file(inode, &record);
                return Ok(false);
            }
        }
        self.charge(record.quota, 0, -1)?;
        if record.kind == FileKind::Symlink {
            self.delete_all::<TargetKey>(Some(&inode))?;
        }
        if self.get(&RecodeKey { inode })?.is_some() {
            self.delete(&RecodeKey { inode });
        }
        self.delete_all::<XattrKey>(Some(&inode))?;
        self.delete(&InodeKey { inode });
        self.delete(&OrphanKey { inode });
        self.count(Counter::Files, -1)?;
        Ok(true)
    }
}
