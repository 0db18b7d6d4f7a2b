//! The quotas' totals.
//!
//! Each file names the innermost quota that it counts towards, and each quota the next one outwards. A quota's totals
//! are the sums over the files that lead to it. They change in the same commit as those files, so no crash parts them.

use mendfs_base::file::{FileKind, Inode, Limits};

use super::subjects::{Quotas, QuotasMut};
use crate::error::IndexError;
use crate::records::{Counter, InodeRecord, JoiningKey, QuotaId, QuotaKey, QuotaRecord};

const CHILDREN_A_STEP: usize = 1024;

impl Quotas<'_> {
    /// A quota and those around it, from the inside out, removed ones included.
    pub fn chain(self, mut next: Option<QuotaId>) -> Result<Vec<(QuotaId, QuotaRecord)>, IndexError> {
        let mut chain = Vec::new();
        while let Some(quota) = next {
            let record = self.txn.require(&QuotaKey { quota })?;
            chain.push((quota, record));
            next = record.outer;
        }
        Ok(chain)
    }

    /// The first quota of a chain that has not been removed.
    pub fn in_force(self, quota: Option<QuotaId>) -> Result<Option<QuotaId>, IndexError> {
        Ok(self.chain(quota)?.into_iter().find(|(_, record)| record.dir.is_some()).map(|(quota, _)| quota))
    }

    /// The bytes and files that a file takes along to another quota.
    pub fn weight(self, record: &InodeRecord) -> Result<(u64, u64), IndexError> {
        let own = record.own_quota.map(|quota| self.txn.require(&QuotaKey { quota })).transpose()?;
        Ok(own.map_or((record.taken_bytes(), 1), |own| (own.bytes, own.files + 1)))
    }

    /// Every quota in the order that they were set, removed ones included.
    pub fn all(self) -> Result<Vec<(QuotaId, QuotaRecord)>, IndexError> {
        self.txn.all::<QuotaKey>(None).map(|row| row.map(|(key, record)| (key.quota, record))).collect()
    }

    /// The quota that a tree is joining.
    pub fn joining(self) -> Result<Option<QuotaId>, IndexError> {
        let shown = self.txn.shown_snapshot()?.map(|shown| shown.joining_quota);
        Ok(Some(shown.map_or_else(|| self.txn.counter(Counter::JoiningQuota), Ok)?).filter(|&quota| quota != 0))
    }

    /// Whether some of the newest quota's tree does not count towards it yet.
    pub fn is_joining(self) -> Result<bool, IndexError> {
        Ok(self.joining()?.is_some())
    }
}

impl QuotasMut<'_, '_> {
    /// Adds to the totals of a quota and of those around it.
    pub(super) fn charge(&mut self, quota: Option<QuotaId>, bytes: i64, files: i64) -> Result<(), IndexError> {
        for (quota, mut record) in self.txn.quotas().chain(quota.filter(|_| (bytes, files) != (0, 0)))? {
            record.bytes = record.bytes.saturating_add_signed(bytes);
            record.files = record.files.saturating_add_signed(files);
            self.put(quota, &record);
        }
        Ok(())
    }

    /// Lets a file count towards another quota. A directory takes along only what its own quota counts.
    pub fn transfer(&mut self, record: &mut InodeRecord, to: Option<QuotaId>) -> Result<(), IndexError> {
        let (bytes, files) = self.txn.quotas().weight(record)?;
        self.charge(to, bytes as i64, files as i64)?;
        self.charge(record.quota, -(bytes as i64), -(files as i64))?;
        record.quota = to;
        self.edit_own(record, |own| own.outer = to)
    }

    /// Sets the limits under a directory. No other tree may be joining a quota.
    pub fn limit(&mut self, dir: Inode, record: &mut InodeRecord, limits: Limits) -> Result<(), IndexError> {
        if record.own_quota.is_some() {
            return self.edit_own(record, |own| own.limits = limits);
        }
        let quota = self.txn.files_mut().new_serial()?;
        self.put(quota, &QuotaRecord { dir: Some(dir), outer: record.quota, limits, bytes: 0, files: 0 });
        record.own_quota = Some(quota);
        self.txn.set_counter(Counter::JoiningQuota, quota);
        self.txn.put(&JoiningKey { dir }, &0);
        Ok(())
    }

    /// Removes the quota under a directory, if it has one.
    pub fn lift(&mut self, record: &mut InodeRecord) -> Result<(), IndexError> {
        self.edit_own(record, |own| (own.dir, own.limits) = (None, Limits::default()))?;
        record.own_quota = None;
        Ok(())
    }

    fn edit_own(&mut self, dir: &InodeRecord, edit: impl FnOnce(&mut QuotaRecord)) -> Result<(), IndexError> {
        let Some(quota) = dir.own_quota else { return Ok(()) };
        let mut record = self.txn.require(&QuotaKey { quota })?;
        edit(&mut record);
        self.put(quota, &record);
        Ok(())
    }

    pub(super) fn put(&mut self, quota: QuotaId, record: &QuotaRecord) {
        if record.dir.is_none() && record.files == 0 {
            self.txn.delete(&QuotaKey { quota });
        } else {
            self.txn.put(&QuotaKey { quota }, record);
        }
    }

    /// Lets the next few files of its tree join the newest quota. Returns the directory to go on from.
    pub fn join_some(&mut self, from: Inode) -> Result<Inode, IndexError> {
        let quota = self.txn.counter(Counter::JoiningQuota)?;
        let Some((JoiningKey { dir }, cookie)) = self.txn.all(Some(&JoiningKey { dir: from })).next().transpose()?
        else {
            if from == Inode::ROOT {
                self.txn.set_counter(Counter::JoiningQuota, 0);
            }
            return Ok(Inode::ROOT);
        };
        let children = self.txn.directories().listing(dir, cookie).take(CHILDREN_A_STEP);
        let children = children.collect::<Result<Vec<_>, _>>()?;
        for inode in children.iter().map(|child| child.inode) {
            let mut child = self.txn.files().known(inode)?;
            let (own, new) = (self.txn.quotas().in_force(child.quota)?, self.txn.quotas().chain(Some(quota))?);
            // A file that also has a name under a quota elsewhere stays with that one.
            if own.is_some_and(|own| new[1..].iter().all(|&(outer, _)| outer != own)) {
                continue;
            }
            self.transfer(&mut child, Some(quota))?;
            self.txn.files_mut().put(inode, &child);
            if child.kind == FileKind::Directory && child.own_quota.is_none() {
                self.txn.put(&JoiningKey { dir: inode }, &0);
            }
        }
        match children.last().filter(|_| children.len() == CHILDREN_A_STEP) {
            Some(last) => self.txn.put(&JoiningKey { dir }, &(last.cookie + 1)),
            None => self.txn.delete(&JoiningKey { dir }),
        }
        Ok(dir)
    }
}
