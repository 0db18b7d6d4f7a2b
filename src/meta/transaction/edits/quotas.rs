//! The edits of quotas. Each is first taken out of those around it, so that they may be nested anew in any order.

use mendfs_base::file::{FileKind, Inode, Limits};

use super::{EditError, ensure};
use crate::records::{Counter, JoiningKey, QuotaId, QuotaKey, QuotaRecord};
use crate::transaction::subjects::{Edits, EditsMut};

impl Edits<'_> {
    pub(super) fn quota(self, quota: QuotaId) -> Result<QuotaRecord, EditError> {
        self.txn.get(&QuotaKey { quota })?.ok_or(EditError::Unsound("it names a quota that is not there"))
    }

    pub(super) fn check_quota(self, quota: Option<QuotaId>) -> Result<(), EditError> {
        quota.map_or(Ok(()), |quota| self.quota(quota).map(drop))
    }
}

impl EditsMut<'_, '_> {
    pub(super) fn detach_quota(&mut self, quota: QuotaId) -> Result<(), EditError> {
        let unused = QuotaRecord { dir: None, outer: None, limits: Limits::default(), bytes: 0, files: 0 };
        let record = self.txn.get(&QuotaKey { quota })?.unwrap_or(unused);
        self.txn.quotas_mut().charge(record.outer, -(record.bytes as i64), -(record.files as i64))?;
        // The audit looks at the files that were touched, and must see whether this one still names the quota.
        if let Some(dir) = record.dir
            && let Some(owner) = self.txn.files().get(dir)?
        {
            self.txn.files_mut().put(dir, &owner);
        }
        // Without a directory it would be deleted whenever it is empty.
        self.txn.quotas_mut().put(quota, &QuotaRecord { dir: Some(Inode::ROOT), outer: None, ..record });
        Ok(())
    }

    pub(super) fn attach_quota(&mut self, quota: QuotaId, outer: Option<QuotaId>) -> Result<(), EditError> {
        let record = self.txn.edits().quota(quota)?;
        self.txn.edits().check_quota(outer)?;
        let is_inside_itself = self.txn.quotas().chain(outer)?.iter().any(|&(other, _)| other == quota);
        ensure(record.outer.is_none() && !is_inside_itself, "a quota lies inside itself")?;
        self.txn.quotas_mut().charge(outer, record.bytes as i64, record.files as i64)?;
        self.txn.quotas_mut().put(quota, &QuotaRecord { outer, ..record });
        Ok(())
    }

    pub(super) fn settle_quota(&mut self, quota: QuotaId, dir: Option<Inode>, limits: Limits) -> Result<(), EditError> {
        let record = self.txn.edits().quota(quota)?;
        if let Some(dir) = dir {
            let owner = self.txn.edits().of_kind(FileKind::Directory, dir)?;
            ensure((owner.own_quota, owner.quota) == (Some(quota), record.outer), "a quota is not its directory's")?;
        }
        self.txn.quotas_mut().put(quota, &QuotaRecord { dir, limits, ..record });
        Ok(())
    }

    pub(super) fn note_joining(&mut self, quota: QuotaId, dir: Inode, cookie: u64) -> Result<(), EditError> {
        // It may have gone with its directory before the count was done.
        if self.txn.get(&QuotaKey { quota })?.is_some_and(|record| record.dir.is_some()) {
            self.txn.set_counter(Counter::JoiningQuota, quota);
            self.txn.put(&JoiningKey { dir }, &cookie);
        }
        Ok(())
    }

    /// Forgets some of the directories that were joining a quota before the rewrite. Returns whether none is left.
    pub fn forget_joining(&mut self) -> Result<bool, EditError> {
        const ROWS_A_STEP: usize = 512;
        let rows = self.txn.all::<JoiningKey>(None).take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?;
        rows.iter().for_each(|(key, _)| self.txn.delete(key));
        self.txn.set_counter(Counter::JoiningQuota, 0);
        Ok(rows.len() < ROWS_A_STEP)
    }
}
