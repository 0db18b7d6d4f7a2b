//! Adding and removing names.

use mendfs_base::boxed;
use mendfs_meta::{Entry, InodeRecord, Transaction};

use super::attributes::attributes;
use super::{Attributes, FileKind, Filesystem, FsError, Inode, Timestamp, directory, file, flags, quotas};

const MOST_NAME_BYTES: usize = 255;

pub(super) fn find(txn: &Transaction, dir: Inode, name: &[u8]) -> Result<Option<Entry>, FsError> {
    if name.len() > MOST_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    Ok(txn.directories().entry(dir, name)?)
}

/// A directory that may take `name`, whether or not that is in use.
pub(super) fn host(txn: &Transaction, dir: Inode, name: &[u8]) -> Result<InodeRecord, FsError> {
    if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, b'/' | 0)) {
        return Err(FsError::Invalid);
    }
    open_directory(txn, dir)
}

/// A directory that may take new files.
pub(super) fn open_directory(txn: &Transaction, dir: Inode) -> Result<InodeRecord, FsError> {
    let record = Some(directory(txn, dir)?).filter(|record| record.links > 0).ok_or(FsError::NotFound)?;
    flags::check_extensible(&record)?;
    Ok(record)
}

/// Refuses to take a name from a protected file, or out of a protected directory.
pub(super) fn check_detachable(txn: &Transaction, dir: &InodeRecord, inode: Inode) -> Result<(), FsError> {
    flags::check_unprotected(dir)?;
    flags::check_unprotected(&file(txn, inode)?)
}

/// Notes that a directory's entries have changed, and its count of subdirectories by `subdirectories`.
pub(super) fn touch_directory(
    txn: &mut Transaction,
    dir: Inode,
    subdirectories: i32,
    now: Timestamp,
) -> Result<(), FsError> {
    let mut record = file(txn, dir)?;
    record.links = record.links.saturating_add_signed(subdirectories);
    record.touch(now);
    txn.files_mut().put(dir, &record);
    Ok(())
}

/// Whether a file may lose its name to something that is, or is not, a directory.
pub(super) fn check_removable(txn: &Transaction, inode: Inode, as_directory: bool) -> Result<(), FsError> {
    match (file(txn, inode)?.kind == FileKind::Directory, as_directory) {
        (true, false) => Err(FsError::IsDirectory),
        (false, true) => Err(FsError::NotDirectory),
        (true, true) if txn.directories().listing(inode, 0).next().transpose()?.is_some() => Err(FsError::NotEmpty),
        _ => Ok(()),
    }
}

/// Takes note that a file has lost its name in `dir`.
pub(super) fn drop_link(txn: &mut Transaction, dir: Inode, inode: Inode, now: Timestamp) -> Result<(), FsError> {
    let mut record = file(txn, inode)?;
    record.links = if record.kind == FileKind::Directory { 0 } else { record.links.saturating_sub(1) };
    record.changed = now;
    txn.quotas_mut().lift(&mut record)?;
    txn.files_mut().put(inode, &record);
    if record.links == 0 {
        txn.orphans_mut().add(inode);
    } else {
        txn.policies_mut().catch_up(dir, inode)?;
    }
    Ok(())
}

impl Filesystem {
    /// Gives a file another name, under the same quota. It keeps its policy.
    ///
    /// A file from [`Self::create_unnamed`] joins the directory's quota instead, and takes its policy if that was set
    /// later than its own.
    #[cfg_attr(not(doc), boxed)]
    pub async fn link(&self, inode: Inode, parent: Inode, name: &[u8]) -> Result<Attributes, FsError> {
        self.inner.metadata.prefetch().name(parent, name);
        self.change_across_quotas(true, |txn, now| {
            let dir = host(txn, parent, name)?;
            let mut record = file(txn, inode)?;
            if find(txn, parent, name)?.is_some() {
                return Err(FsError::Exists);
            } else if record.kind == FileKind::Directory {
                return Err(FsError::LinkToDirectory);
            } else if record.links == 0 && !record.awaits_name {
                return Err(FsError::NotFound);
            }
            flags::check_unprotected(&record)?;
            let links = record.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            let is_first = std::mem::take(&mut record.awaits_name);
            if let Some(transfer) = quotas::check_arrival(txn, &record, &dir, is_first, None)? {
                txn.quotas_mut().transfer(&mut record, transfer.to)?;
            }
            (record.links, record.changed) = (links, now);
            let cookie = txn.files_mut().new_serial()?;
            txn.files_mut().put(inode, &record);
            txn.directories_mut().insert(parent, name, Entry { inode, cookie });
            touch_directory(txn, parent, 0, now)?;
            if is_first {
                txn.orphans_mut().remove(inode);
                txn.policies_mut().inherit(parent, inode)?;
            }
            self.inner.metadata.inode_refs.remember(inode);
            Ok(attributes(inode, &record))
        })
        .await
    }

    /// Removes a name of anything but a directory.
    #[cfg_attr(not(doc), boxed)]
    pub async fn unlink(&self, parent: Inode, name: &[u8]) -> Result<(), FsError> {
        self.remove(parent, name, false).await
    }

    /// Removes an empty directory.
    #[cfg_attr(not(doc), boxed)]
    pub async fn remove_dir(&self, parent: Inode, name: &[u8]) -> Result<(), FsError> {
        self.remove(parent, name, true).await
    }

    async fn remove(&self, parent: Inode, name: &[u8], is_directory: bool) -> Result<(), FsError> {
        self.inner.metadata.prefetch().removal(parent, name);
        self.change(|txn, now| {
            let dir = directory(txn, parent)?;
            flags::check_thawed(&dir)?;
            let entry = find(txn, parent, name)?.ok_or(FsError::NotFound)?;
            check_detachable(txn, &dir, entry.inode)?;
            check_removable(txn, entry.inode, is_directory)?;
            txn.directories_mut().remove(parent, name, entry);
            touch_directory(txn, parent, -i32::from(is_directory), now)?;
            drop_link(txn, parent, entry.inode, now)
        })
        .await
    }
}
