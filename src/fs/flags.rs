//! The flags of `chattr`, and what they forbid. The kernel enforces none of them on a FUSE mount.

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_meta::InodeRecord;

use super::{AttrChange, FileFlags, Filesystem, FsError, Inode, file};

/// Refuses any change to what lies in a snapshot.
pub(super) fn check_thawed(record: &InodeRecord) -> Result<(), FsError> {
    if record.is_frozen { Err(Error::Frozen.into()) } else { Ok(()) }
}

/// Refuses to add to an immutable file or directory.
pub(super) fn check_extensible(record: &InodeRecord) -> Result<(), FsError> {
    check_thawed(record)?;
    if record.flags.immutable { Err(FsError::Protected) } else { Ok(()) }
}

/// Refuses to change or take away what an immutable or append-only one has.
pub(super) fn check_unprotected(record: &InodeRecord) -> Result<(), FsError> {
    check_extensible(record)?;
    if record.flags.append_only { Err(FsError::Protected) } else { Ok(()) }
}

pub(super) fn check_attribute_change(record: &InodeRecord, change: &AttrChange) -> Result<(), FsError> {
    let sets_times = change.accessed.is_some() || change.modified.is_some_and(|time| time != record.modified);
    let sets_more = change.mode.is_some() || change.uid.is_some() || change.gid.is_some() || change.size.is_some();
    if sets_more || (sets_times && !change.times_are_automatic) {
        check_unprotected(record)
    } else {
        check_thawed(record)
    }
}

impl Filesystem {
    /// Replaces a file's flags.
    #[cfg_attr(not(doc), boxed)]
    pub async fn set_flags(&self, inode: Inode, flags: FileFlags) -> Result<(), FsError> {
        self.change(|txn, now| {
            let record = InodeRecord { flags, changed: now, ..file(txn, inode)? };
            check_thawed(&record)?;
            txn.files_mut().put(inode, &record);
            Ok(())
        })
        .await
    }

    /// Refuses to open a file for writing, or with `appends` for appending, if it would take no write.
    pub fn check_writable(&self, inode: Inode, appends: bool) -> Result<(), FsError> {
        let record = file(&self.inner.metadata.read(), inode)?;
        match (self.inner.members.is_writable(), appends) {
            (false, _) => Err(Error::ReadOnly.into()),
            (true, true) => check_extensible(&record),
            (true, false) => check_unprotected(&record),
        }
    }
}
