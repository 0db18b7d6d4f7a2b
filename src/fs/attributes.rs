//! What `stat` shows, and changing it.

use mendfs_base::boxed;
use mendfs_meta::InodeRecord;

use super::{AttrChange, Attributes, FileKind, Filesystem, FsError, Inode, access_list, file, flags};

pub(super) const MODE_BITS: u16 = 0o7777;
pub(super) const SET_GROUP_ID: u16 = 0o2000;
const SET_USER_ID: u16 = 0o4000;
const GROUP_EXECUTE: u16 = 0o010;
/// The size that directories show, as on most filesystems.
const DIRECTORY_BYTES: u64 = 4096;

pub(super) fn attributes(inode: Inode, record: &InodeRecord) -> Attributes {
    Attributes {
        inode,
        kind: record.kind,
        mode: record.mode,
        uid: record.uid,
        gid: record.gid,
        links: record.links,
        device: record.device,
        size: if record.kind == FileKind::Directory { DIRECTORY_BYTES } else { record.size },
        data_bytes: record.data_bytes,
        kept_bytes: record.preallocated_bytes,
        accessed: record.accessed,
        modified: record.modified,
        changed: record.changed,
        born: record.born,
        flags: record.flags,
        revision: record.revision,
    }
}

impl Filesystem {
    /// What `stat` shows.
    pub fn attributes(&self, inode: Inode) -> Result<Attributes, FsError> {
        self.inner.metadata.prefetch().file(inode);
        Ok(attributes(inode, &file(&self.inner.metadata.read(), inode)?))
    }

    /// A symlink's target.
    pub fn read_link(&self, inode: Inode) -> Result<Vec<u8>, FsError> {
        let txn = self.inner.metadata.read();
        file(&txn, inode)?;
        txn.files().target(inode)?.ok_or(FsError::Invalid)
    }

    /// Changes attributes. A new size also sets the time of modification, unless that is given.
    #[cfg_attr(not(doc), boxed)]
    pub async fn set_attributes(&self, inode: Inode, change: AttrChange) -> Result<Attributes, FsError> {
        self.inner.metadata.prefetch().data(inode, change.size.unwrap_or(u64::MAX)..u64::MAX);
        if let Some(size) = change.size {
            self.shrink_towards(inode, size).await?;
        }
        self.change(|txn, now| {
            let before = file(txn, inode)?;
            let mut record = before.clone();
            flags::check_attribute_change(&record, &change)?;
            if let Some(size) = change.size {
                super::data::resize(txn, inode, &mut record, size)?;
                record.modified = now;
            }
            if let Some(mode) = change.mode {
                record.mode = mode & MODE_BITS;
                access_list::follow_mode(txn, inode, mode)?;
            }
            if change.drop_privileges {
                record.mode &= !(SET_USER_ID | if record.mode & GROUP_EXECUTE == 0 { 0 } else { SET_GROUP_ID });
            }
            record.uid = change.uid.unwrap_or(record.uid);
            record.gid = change.gid.unwrap_or(record.gid);
            record.accessed = change.accessed.unwrap_or(record.accessed);
            record.modified = change.modified.unwrap_or(record.modified);
            record.changed = change.changed.unwrap_or(now);
            // Within one tick of the clock, much of what `tar` and the kernel set is so already. Restoring a snapshot
            // finds changed data and access lists by the file's row.
            if record != before || change.size.is_some() || change.mode.is_some() {
                txn.files_mut().put(inode, &record);
            }
            Ok(attributes(inode, &record))
        })
        .await
    }
}
