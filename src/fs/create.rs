//! Making files, and what they take from their directory.

use mendfs_base::boxed;
use mendfs_meta::{Entry, InodeRecord, Transaction};

use super::attributes::{MODE_BITS, SET_GROUP_ID, attributes};
use super::names::{find, host, open_directory, touch_directory};
use super::{Attributes, FileKind, Filesystem, FsError, Inode, NewFile, Timestamp, access_list, quotas};

const MOST_TARGET_BYTES: usize = 4095;

/// Numbers and counts a new file in the directory `dir`, whose record is `host`. The caller stores it.
pub(super) fn conceive(
    txn: &mut Transaction,
    (dir, host): (Inode, &InodeRecord),
    new: &NewFile,
    umask: u16,
    now: Timestamp,
) -> Result<(Inode, InodeRecord), FsError> {
    let (is_directory, inherits_group) = (new.kind == FileKind::Directory, host.mode & SET_GROUP_ID != 0);
    let mut record = InodeRecord {
        mode: new.mode & MODE_BITS | if is_directory && inherits_group { SET_GROUP_ID } else { 0 },
        gid: if inherits_group { host.gid } else { new.gid },
        parent: is_directory.then_some(dir),
        policy: host.policy.clone(),
        quota: quotas::inside(txn, host)?,
        ..InodeRecord::new(new, now)
    };
    record.flags.no_dump = host.flags.no_dump;
    let inode = txn.files_mut().allocate(record.quota)?;
    if new.kind == FileKind::Symlink {
        record.size = new.target.len() as u64;
        txn.files_mut().put_target(inode, new.target)?;
    }
    access_list::inherit(txn, dir, inode, &mut record, umask)?;
    Ok((inode, record))
}

impl Filesystem {
    /// Makes a file of any kind. It takes the directory's policy, quota and default access list.
    #[cfg_attr(not(doc), boxed)]
    pub async fn create<'a>(&self, parent: Inode, name: &'a [u8], new: NewFile<'a>) -> Result<Attributes, FsError> {
        self.create_masked(parent, name, new, 0).await
    }

    /// As [`Self::create`], clearing the mode's bits in `umask` unless the directory has a default access list.
    #[cfg_attr(not(doc), boxed)]
    pub async fn create_masked<'a>(
        &self,
        parent: Inode,
        name: &'a [u8],
        new: NewFile<'a>,
        umask: u16,
    ) -> Result<Attributes, FsError> {
        self.inner.metadata.prefetch().name(parent, name);
        if new.target.len() > MOST_TARGET_BYTES {
            return Err(FsError::NameTooLong);
        }
        self.grow(|txn, now| {
            let dir = host(txn, parent, name)?;
            if find(txn, parent, name)?.is_some() {
                return Err(FsError::Exists);
            }
            quotas::check_new_file(txn, &dir)?;
            let (inode, record) = conceive(txn, (parent, &dir), &new, umask, now)?;
            txn.files_mut().put(inode, &record);
            txn.directories_mut().insert(parent, name, Entry { inode, cookie: inode.0 });
            touch_directory(txn, parent, (new.kind == FileKind::Directory).into(), now)?;
            self.inner.metadata.inode_refs.remember(inode);
            Ok(attributes(inode, &record))
        })
        .await
    }

    /// As [`Self::create_masked`], for a regular file with no name. It goes when it is forgotten, or at a crash,
    /// unless [`Self::link`] has given it one.
    #[cfg_attr(not(doc), boxed)]
    pub async fn create_unnamed<'a>(
        &'a self,
        parent: Inode,
        new: NewFile<'a>,
        umask: u16,
    ) -> Result<Attributes, FsError> {
        if new.kind != FileKind::Regular {
            return Err(FsError::Invalid);
        }
        self.inner.metadata.prefetch().file(parent);
        self.grow(|txn, now| {
            let dir = open_directory(txn, parent)?;
            quotas::check_new_file(txn, &dir)?;
            let (inode, mut record) = conceive(txn, (parent, &dir), &new, umask, now)?;
            (record.links, record.awaits_name) = (0, true);
            txn.files_mut().put(inode, &record);
            txn.orphans_mut().add(inode);
            self.inner.metadata.inode_refs.remember(inode);
            Ok(attributes(inode, &record))
        })
        .await
    }
}
