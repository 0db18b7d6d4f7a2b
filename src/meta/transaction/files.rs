//! Files' records, extended attributes and link targets.

use mendfs_base::file::{Inode, NewFile};

use super::subjects::{Files, FilesMut};
use crate::error::IndexError;
use crate::keys::Key;
use crate::records::{Counter, InodeKey, InodeRecord, QuotaId, TargetKey, XattrKey};

fn xattr_keys(inode: Inode, name: &[u8]) -> impl Fn(u16) -> XattrKey {
    move |part| XattrKey { inode, name: name.into(), part }
}

/// A record as a snapshot shows it. It takes no room, and is under no quota.
fn frozen(inode: Inode, record: InodeRecord) -> InodeRecord {
    let is_root = inode.plain() == Inode::ROOT;
    let parent = if is_root { Some(Inode::SNAPSHOTS) } else { record.parent.map(|parent| parent.beside(inode)) };
    InodeRecord { parent, preallocated_bytes: 0, quota: None, own_quota: None, revision: 0, is_frozen: true, ..record }
}

impl Files<'_> {
    pub fn get(self, inode: Inode) -> Result<Option<InodeRecord>, IndexError> {
        if inode == Inode::SNAPSHOTS {
            return self.snapshots_directory();
        }
        Ok(self
            .txn
            .get(&InodeKey { inode })?
            .map(|record| if inode.is_frozen() { frozen(inode, record) } else { record }))
    }

    /// A file that another record points to.
    pub fn known(self, inode: Inode) -> Result<InodeRecord, IndexError> {
        self.txn.base.tables.watched(self.get(inode)?.ok_or(IndexError::Inconsistent { table: InodeKey::TABLE }))
    }

    /// It has no row. Whoever may enter the root may enter it, and each snapshot's own root decides from there.
    fn snapshots_directory(self) -> Result<Option<InodeRecord>, IndexError> {
        let Some(root) = self.get(Inode::ROOT)? else { return Ok(None) };
        let (new, snapshots) = (
            NewFile { kind: root.kind, mode: 0o555, uid: root.uid, gid: root.gid, device: 0, target: &[] },
            self.txn.snapshots().all(),
        );
        let record = InodeRecord::new(&new, snapshots.last().map_or(root.changed, |(_, newest)| newest.created));
        Ok(Some(InodeRecord {
            links: 2 + snapshots.len() as u32,
            parent: Some(Inode::ROOT),
            born: None,
            is_frozen: true,
            ..record
        }))
    }

    pub fn count(self) -> Result<u64, IndexError> {
        self.txn.shown_snapshot()?.map_or_else(|| self.txn.counter(Counter::Files), |shown| Ok(shown.files))
    }

    pub fn last_serial(self) -> Result<u64, IndexError> {
        self.txn.counter(Counter::LastSerial)
    }

    pub fn target(self, inode: Inode) -> Result<Option<Vec<u8>>, IndexError> {
        self.txn.get_long(|part| TargetKey { inode, part })
    }

    pub fn xattr(self, inode: Inode, name: &[u8]) -> Result<Option<Vec<u8>>, IndexError> {
        self.txn.get_long(xattr_keys(inode, name))
    }

    pub fn xattr_names(self, inode: Inode) -> Result<Vec<Vec<u8>>, IndexError> {
        let name = |(key, _): (XattrKey, _)| (key.part == 0).then_some(key.name);
        self.txn.under(&inode).filter_map(|row| row.map(name).transpose()).collect()
    }
}

impl FilesMut<'_, '_> {
    /// Stores the root directory of a new pool.
    pub fn create_root(&mut self, root: &InodeRecord) {
        self.put(Inode::ROOT, root);
        self.txn.set_counter(Counter::Files, 1);
        // A listing's first two cookies are those of `.` and `..`.
        self.txn.set_counter(Counter::LastSerial, 2);
        self.txn.set_counter(Counter::ScrubEnded, root.changed.seconds());
    }

    pub fn put(&mut self, inode: Inode, record: &InodeRecord) {
        self.txn.put(&InodeKey { inode }, record);
    }

    /// Numbers and counts a file, whose record the caller is to store.
    pub fn allocate(&mut self, quota: Option<QuotaId>) -> Result<Inode, IndexError> {
        self.txn.quotas_mut().charge(quota, 0, 1)?;
        self.txn.count(Counter::Files, 1)?;
        self.new_serial().map(Inode)
    }

    /// A number above that of every inode, cookie and choice so far.
    pub fn new_serial(&mut self) -> Result<u64, IndexError> {
        self.txn.count(Counter::LastSerial, 1)
    }

    pub fn put_target(&mut self, inode: Inode, target: &[u8]) -> Result<(), IndexError> {
        self.txn.put_long(|part| TargetKey { inode, part }, target)
    }

    pub fn put_xattr(&mut self, inode: Inode, name: &[u8], value: &[u8]) -> Result<(), IndexError> {
        self.txn.put_long(xattr_keys(inode, name), value)
    }

    pub fn delete_xattr(&mut self, inode: Inode, name: &[u8]) -> Result<(), IndexError> {
        self.txn.delete_long(xattr_keys(inode, name))
    }
}
