//! Quotas on trees: setting and showing them, and the checks that changes must pass. `meta` keeps their totals.

use std::time::Duration;

use mendfs_base::boxed;
use mendfs_meta::{InodeRecord, QuotaId, QuotaRecord, Transaction};
use mendfs_store::unless_short_of_room;

use super::{Filesystem, FsError, Inode, Limits, Quota, Timestamp, Usage, directory, file};

/// The kernel forgets a deleted file a moment after the call that deleted it has returned.
const FORGET_PATIENCE: Duration = Duration::from_millis(10);
const ENTRIES_A_STEP: usize = 1024;

/// A file's change of quota.
pub(super) struct Transfer {
    pub to: Option<QuotaId>,
}

/// The quota that new files in a directory count towards.
pub(super) fn inside(txn: &Transaction, dir: &InodeRecord) -> Result<Option<QuotaId>, FsError> {
    Ok(txn.quotas().in_force(dir.own_quota.or(dir.quota))?)
}

fn check(quota: &QuotaRecord, (bytes, files): (u64, u64)) -> Result<(), FsError> {
    let exceeds =
        |limit: Option<u64>, used: u64, more: u64| limit.is_some_and(|limit| more > limit.saturating_sub(used));
    let is_over = exceeds(quota.limits.bytes, quota.bytes, bytes) || exceeds(quota.limits.files, quota.files, files);
    if is_over { Err(FsError::OverQuota) } else { Ok(()) }
}

pub(super) fn check_new_file(txn: &Transaction, dir: &InodeRecord) -> Result<(), FsError> {
    txn.quotas().chain(dir.own_quota.or(dir.quota))?.iter().try_for_each(|(_, quota)| check(quota, (0, 1)))
}

pub(super) fn check_growth(txn: &Transaction, record: &InodeRecord, bytes: u64) -> Result<(), FsError> {
    txn.quotas().chain(record.quota)?.iter().try_for_each(|(_, quota)| check(quota, (bytes, 0)))
}

/// Whether a file may get a name in `dir`, and give up one in `leaves`. It may change its quota only if it
/// `moves_whole`: no other name stays behind, and nothing under it would need to be counted.
pub(super) fn check_arrival(
    txn: &Transaction,
    record: &InodeRecord,
    dir: &InodeRecord,
    moves_whole: bool,
    leaves: Option<&InodeRecord>,
) -> Result<Option<Transfer>, FsError> {
    let to = inside(txn, dir)?;
    if txn.quotas().in_force(record.quota)? == to {
        return Ok(None);
    } else if txn.quotas().is_joining()? {
        return Err(FsError::CrossesQuota);
    } else if !moves_whole {
        // A file that had names on both sides when the quota was set may still be renamed on either.
        let stays = leaves.map(|left| inside(txn, left)).transpose()? == Some(to);
        return if stays { Ok(None) } else { Err(FsError::CrossesQuota) };
    }
    let (weight, old) = (txn.quotas().weight(record)?, txn.quotas().chain(record.quota)?);
    let gaining = txn.quotas().chain(to)?.into_iter().filter(|quota| !old.contains(quota));
    gaining.map(|(_, quota)| quota).try_for_each(|quota| check(&quota, weight))?;
    Ok(Some(Transfer { to }))
}

impl Filesystem {
    /// Limits what lies under a directory, and returns once all that is there has been counted and committed.
    #[cfg_attr(not(doc), boxed)]
    pub async fn set_quota(&self, dir: Inode, limits: Limits) -> Result<(), FsError> {
        self.edit_quota(dir, |txn, record| Ok(txn.quotas_mut().limit(dir, record, limits)?)).await
    }

    /// Removes a directory's quota, if it has one, and returns once that is committed.
    #[cfg_attr(not(doc), boxed)]
    pub async fn remove_quota(&self, dir: Inode) -> Result<(), FsError> {
        self.edit_quota(dir, |txn, record| Ok(txn.quotas_mut().lift(record)?)).await
    }

    async fn edit_quota(
        &self,
        dir: Inode,
        edit: impl Fn(&mut Transaction, &mut InodeRecord) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let attempt = |txn: &mut Transaction, _| {
            let mut record = Some(directory(txn, dir)?).filter(|record| record.links > 0).ok_or(FsError::NotFound)?;
            super::flags::check_thawed(&record)?;
            if txn.quotas().is_joining()? {
                return Ok(false);
            }
            edit(txn, &mut record)?;
            txn.files_mut().put(dir, &record);
            Ok(true)
        };
        loop {
            let is_done = self.change(attempt).await?;
            self.inner.tree.finish_joining().await?;
            if is_done {
                return self.fsync().await;
            }
        }
    }

    /// The quotas that bind a file, or new files in a directory, from the inside out.
    #[cfg_attr(not(doc), boxed)]
    pub async fn quotas_over(&self, inode: Inode) -> Result<Vec<Quota>, FsError> {
        self.report_quotas(|txn| binding(txn, inode)).await
    }

    /// Every quota of the pool, in the order that they were set.
    #[cfg_attr(not(doc), boxed)]
    pub async fn quotas(&self) -> Result<Vec<Quota>, FsError> {
        self.report_quotas(|txn| Ok(txn.quotas().all()?)).await
    }

    async fn report_quotas(
        &self,
        choose: impl FnOnce(&Transaction) -> Result<Vec<(QuotaId, QuotaRecord)>, FsError>,
    ) -> Result<Vec<Quota>, FsError> {
        if self.inner.members.can_write() {
            // A quota whose count waits for room is shown as not yet counted.
            unless_short_of_room(self.inner.tree.finish_joining().await)?;
            self.inner.cleaner.reap_orphans().await?;
        }
        let (records, joining) = {
            let txn = self.inner.metadata.read();
            (choose(&txn)?, txn.quotas().joining()?)
        };
        let mut quotas = Vec::new();
        for (id, QuotaRecord { dir, limits, bytes, files, .. }) in records {
            if let Some(dir) = dir
                && let Some(path) = self.path_of(dir)?
            {
                quotas.push(Quota {
                    dir,
                    path,
                    limits,
                    used_bytes: bytes,
                    used_files: files,
                    is_counted: Some(id) != joining,
                });
            }
        }
        Ok(quotas)
    }

    /// `None` for a directory that has been removed.
    fn path_of(&self, mut dir: Inode) -> Result<Option<Vec<u8>>, FsError> {
        let (mut path, mut after) = (Vec::new(), 0);
        while dir != Inode::ROOT {
            let parent = match self.parent(dir) {
                Err(FsError::NotFound) => return Ok(None),
                parent => parent?,
            };
            let entries = self.list(parent, after, u64::MAX, ENTRIES_A_STEP)?;
            match (entries.iter().find(|entry| entry.attributes.inode == dir), entries.last()) {
                (Some(entry), _) => (path, dir, after) = ([b"/", &entry.name[..], &path].concat(), parent, 0),
                (None, Some(last)) => after = last.cookie,
                (None, None) => return Ok(None),
            }
        }
        Ok(Some(if path.is_empty() { b"/".into() } else { path }))
    }

    /// What `df` shows for a file: the innermost limits over it, and the least room that they and the pool leave.
    pub fn usage_at(&self, inode: Inode) -> Result<Usage, FsError> {
        let (mut usage, quotas) = (self.usage(), binding(&self.inner.metadata.read(), inode)?);
        for (_, quota) in quotas.iter().rev() {
            if let Some(limit) = quota.limits.bytes {
                usage.free_bytes = usage.free_bytes.min(limit.saturating_sub(quota.bytes));
                usage.total_bytes = quota.bytes + usage.free_bytes;
            }
            if let Some(limit) = quota.limits.files {
                let free_files = limit.saturating_sub(quota.files);
                (usage.files, usage.free_files) =
                    (quota.files, Some(usage.free_files.unwrap_or(u64::MAX).min(free_files)));
            }
        }
        Ok(usage)
    }

    /// Lets files that have just been deleted give back their share of the quotas. Returns whether there were any.
    pub(super) async fn collect_deleted(&self) -> Result<bool, FsError> {
        if self.inner.metadata.read().orphans().starting_at(Inode::ROOT).next().is_none() {
            return Ok(false);
        }
        tokio::time::sleep(FORGET_PATIENCE).await;
        self.inner.cleaner.reap_orphans().await?;
        Ok(true)
    }

    /// Makes a change that a quota may refuse, and tries again if deleted files may have been in its way.
    pub(super) async fn within_quotas<T, F: Future<Output = Result<T, FsError>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T, FsError> {
        match attempt().await {
            Err(FsError::OverQuota) if self.collect_deleted().await? => attempt().await,
            outcome => outcome,
        }
    }

    /// Makes a change that calls [`check_arrival`], and that may add to the metadata if it `grows`. Where a new
    /// quota's border lies is known only once its whole tree has joined it.
    pub(super) async fn change_across_quotas<T>(
        &self,
        grows: bool,
        make: impl Fn(&mut Transaction, Timestamp) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let attempt = |txn: &mut Transaction, now| match make(txn, now) {
            Err(FsError::CrossesQuota) if txn.quotas().is_joining()? => Ok(None),
            outcome => outcome.map(Some),
        };
        loop {
            match if grows { self.grow(attempt).await? } else { self.within_quotas(|| self.change(attempt)).await? } {
                Some(made) => return Ok(made),
                None => self.inner.tree.finish_joining().await?,
            }
        }
    }
}

fn binding(txn: &Transaction, inode: Inode) -> Result<Vec<(QuotaId, QuotaRecord)>, FsError> {
    let record = file(txn, inode)?;
    Ok(txn.quotas().chain(record.own_quota.or(record.quota))?)
}
