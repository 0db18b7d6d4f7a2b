//! Adding and removing names.

use bytes::Bytes;

use super::attributes::attributes;
use super::{Attributes, FileKind, Filesystem, FsError, Inode, Timestamp, directory, file, flags, quotas, store};
use crate::meta::{Counter, Entry, EntryKey, InodeRecord, ListingKey, OrphanKey};
use crate::store::State;

const MOST_NAME_BYTES: usize = 255;

pub(super) fn find(state: &State, dir: Inode, name: &[u8]) -> Result<Option<Entry>, FsError> {
    if name.len() > MOST_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    Ok(state.tables.get(&EntryKey { dir, name: name.into() })?)
}

/// A directory that may take `name`, whether or not that is in use.
pub(super) fn host(state: &State, dir: Inode, name: &[u8]) -> Result<InodeRecord, FsError> {
    if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, b'/' | 0)) {
        return Err(FsError::Invalid);
    }
    open_directory(state, dir)
}

/// A directory that may take new files.
pub(super) fn open_directory(state: &State, dir: Inode) -> Result<InodeRecord, FsError> {
    let record = Some(directory(state, dir)?).filter(|record| record.links > 0).ok_or(FsError::NotFound)?;
    flags::check_extensible(&record)?;
    Ok(record)
}

/// Refuses to take a name from a protected file, or out of a protected directory.
pub(super) fn check_detachable(state: &State, dir: &InodeRecord, inode: Inode) -> Result<(), FsError> {
    flags::check_unprotected(dir)?;
    flags::check_unprotected(&file(state, inode)?)
}

pub(super) fn enter(state: &mut State, dir: Inode, name: &[u8], entry: Entry) {
    state.tables.put(&EntryKey { dir, name: name.into() }, &entry);
    state.tables.put(&ListingKey { dir, cookie: entry.cookie }, &(Bytes::copy_from_slice(name), entry.inode));
}

pub(super) fn strike(state: &mut State, dir: Inode, name: &[u8], entry: Entry) {
    state.tables.delete(&EntryKey { dir, name: name.into() });
    state.tables.delete(&ListingKey { dir, cookie: entry.cookie });
}

/// Notes that a directory's entries have changed, and its count of subdirectories by `subdirectories`.
pub(super) fn touch_directory(
    state: &mut State,
    dir: Inode,
    subdirectories: i32,
    now: Timestamp,
) -> Result<(), FsError> {
    let mut record = file(state, dir)?;
    record.links = record.links.saturating_add_signed(subdirectories);
    record.touch(now);
    store(state, dir, &record);
    Ok(())
}

/// Whether a file may lose its name to something that is, or is not, a directory.
pub(super) fn check_removable(state: &State, inode: Inode, as_directory: bool) -> Result<(), FsError> {
    match (file(state, inode)?.kind == FileKind::Directory, as_directory) {
        (true, false) => Err(FsError::IsDirectory),
        (false, true) => Err(FsError::NotDirectory),
        (true, true) if state.tables.under::<ListingKey>(&inode).next().transpose()?.is_some() => {
            Err(FsError::NotEmpty)
        }
        _ => Ok(()),
    }
}

/// Takes note that a file has lost its name in `dir`.
pub(super) fn drop_link(state: &mut State, dir: Inode, inode: Inode, now: Timestamp) -> Result<(), FsError> {
    let mut record = file(state, inode)?;
    record.links = if record.kind == FileKind::Directory { 0 } else { record.links.saturating_sub(1) };
    record.changed = now;
    state.lift_quota(&mut record)?;
    store(state, inode, &record);
    if record.links == 0 {
        state.tables.put(&OrphanKey { inode }, &());
        state.reap_soon(inode)?;
    } else {
        state.catch_up_policy(dir, inode)?;
    }
    Ok(())
}

impl Filesystem {
    /// Gives a file another name, under the same quota. It keeps its policy.
    ///
    /// A file from [`Self::create_unnamed`] joins the directory's quota instead, and takes its policy if that was set
    /// later than its own.
    pub async fn link(&self, inode: Inode, parent: Inode, name: &[u8]) -> Result<Attributes, FsError> {
        self.change_across_quotas(true, |state, now| {
            let dir = host(state, parent, name)?;
            let mut record = file(state, inode)?;
            if find(state, parent, name)?.is_some() {
                return Err(FsError::Exists);
            } else if record.kind == FileKind::Directory {
                return Err(FsError::LinkToDirectory);
            } else if record.links == 0 && !record.awaits_name {
                return Err(FsError::NotFound);
            }
            flags::check_unprotected(&record)?;
            let links = record.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            let is_first = std::mem::take(&mut record.awaits_name);
            if let Some(transfer) = quotas::check_arrival(state, &record, &dir, is_first, None)? {
                state.transfer(&mut record, transfer.to)?;
            }
            (record.links, record.changed) = (links, now);
            let cookie = state.tables.count(Counter::LastSerial, 1)?;
            store(state, inode, &record);
            enter(state, parent, name, Entry { inode, cookie });
            touch_directory(state, parent, 0, now)?;
            if is_first {
                state.tables.delete(&OrphanKey { inode });
                state.adopt_policy(parent, inode)?;
            }
            state.holds.remember(inode);
            Ok(attributes(inode, &record))
        })
        .await
    }

    /// Removes a name of anything but a directory.
    pub async fn unlink(&self, parent: Inode, name: &[u8]) -> Result<(), FsError> {
        self.remove(parent, name, false).await
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, parent: Inode, name: &[u8]) -> Result<(), FsError> {
        self.remove(parent, name, true).await
    }

    async fn remove(&self, parent: Inode, name: &[u8], is_directory: bool) -> Result<(), FsError> {
        self.change(|state, now| {
            let dir = directory(state, parent)?;
            let entry = find(state, parent, name)?.ok_or(FsError::NotFound)?;
            check_detachable(state, &dir, entry.inode)?;
            check_removable(state, entry.inode, is_directory)?;
            strike(state, parent, name, entry);
            touch_directory(state, parent, -i32::from(is_directory), now)?;
            drop_link(state, parent, entry.inode, now)
        })
        .await
    }
}
