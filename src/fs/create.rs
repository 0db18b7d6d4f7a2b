//! Making files, and what they take from their directory.

use super::attributes::{MODE_BITS, SET_GROUP_ID, attributes};
use super::names::{enter, find, host, open_directory, touch_directory};
use super::{Attributes, FileKind, Filesystem, FsError, Inode, NewFile, Timestamp, access_list, quotas, store};
use crate::meta::{Counter, Entry, InodeRecord, OrphanKey, TargetKey};
use crate::store::State;

const MOST_TARGET_BYTES: usize = 4095;

/// Numbers and counts a new file in the directory `dir`, whose record is `host`. The caller stores it.
pub(super) fn conceive(
    state: &mut State,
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
        quota: quotas::inside(state, host)?,
        ..InodeRecord::new(new, now)
    };
    record.flags.no_dump = host.flags.no_dump;
    let inode = Inode(state.tables.count(Counter::LastSerial, 1)?);
    if new.kind == FileKind::Symlink {
        record.size = new.target.len() as u64;
        state.tables.put_long(|part| TargetKey { inode, part }, new.target)?;
    }
    access_list::inherit(state, dir, inode, &mut record, umask)?;
    state.charge(record.quota, 0, 1)?;
    state.tables.count(Counter::Files, 1)?;
    Ok((inode, record))
}

impl Filesystem {
    /// Makes a file of any kind. It takes the directory's policy, quota and default access list.
    pub async fn create(&self, parent: Inode, name: &[u8], new: NewFile<'_>) -> Result<Attributes, FsError> {
        self.create_masked(parent, name, new, 0).await
    }

    /// As [`Self::create`], clearing the mode's bits in `umask` unless the directory has a default access list.
    pub async fn create_masked(
        &self,
        parent: Inode,
        name: &[u8],
        new: NewFile<'_>,
        umask: u16,
    ) -> Result<Attributes, FsError> {
        if new.target.len() > MOST_TARGET_BYTES {
            return Err(FsError::NameTooLong);
        }
        self.grow(|state, now| {
            let dir = host(state, parent, name)?;
            if find(state, parent, name)?.is_some() {
                return Err(FsError::Exists);
            }
            quotas::check_new_file(state, &dir)?;
            let (inode, record) = conceive(state, (parent, &dir), &new, umask, now)?;
            store(state, inode, &record);
            enter(state, parent, name, Entry { inode, cookie: inode.0 });
            touch_directory(state, parent, (new.kind == FileKind::Directory).into(), now)?;
            state.holds.remember(inode);
            Ok(attributes(inode, &record))
        })
        .await
    }

    /// As [`Self::create_masked`], for a regular file with no name. It goes when it is forgotten, or at a crash,
    /// unless [`Self::link`] has given it one.
    pub async fn create_unnamed(&self, parent: Inode, new: NewFile<'_>, umask: u16) -> Result<Attributes, FsError> {
        if new.kind != FileKind::Regular {
            return Err(FsError::Invalid);
        }
        self.grow(|state, now| {
            let dir = open_directory(state, parent)?;
            quotas::check_new_file(state, &dir)?;
            let (inode, mut record) = conceive(state, (parent, &dir), &new, umask, now)?;
            (record.links, record.awaits_name) = (0, true);
            store(state, inode, &record);
            state.tables.put(&OrphanKey { inode }, &());
            state.holds.remember(inode);
            Ok(attributes(inode, &record))
        })
        .await
    }
}
