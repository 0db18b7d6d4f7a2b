//! Moving and exchanging names. A file keeps its policy wherever it goes.

use mendfs_base::boxed;
use mendfs_meta::{Entry, Transaction};

use super::create::conceive;
use super::names::{check_detachable, check_removable, drop_link, find, host, touch_directory};
use super::quotas::{self, Transfer};
use super::{FileKind, Filesystem, FsError, Inode, NewFile, RenameMode, Timestamp, directory, file};

/// A directory, and a name in it.
type Place<'a> = (Inode, &'a [u8]);

impl Filesystem {
    /// Moves a name, all at once.
    #[cfg_attr(not(doc), boxed)]
    pub async fn rename(
        &self,
        parent: Inode,
        name: &[u8],
        new_parent: Inode,
        new_name: &[u8],
        mode: RenameMode,
    ) -> Result<(), FsError> {
        self.move_name((parent, name), (new_parent, new_name), mode, None).await
    }

    /// As [`Self::rename`], and leaves a whiteout, the character device 0:0, under the old name. `from` and `to` are
    /// each a directory and a name, and `owner` is the whiteout's user and group.
    #[cfg_attr(not(doc), boxed)]
    pub async fn rename_leaving_whiteout(
        &self,
        from: (Inode, &[u8]),
        to: (Inode, &[u8]),
        mode: RenameMode,
        owner: (u32, u32),
    ) -> Result<(), FsError> {
        if mode == RenameMode::Exchange {
            return Err(FsError::Invalid);
        }
        let whiteout =
            NewFile { kind: FileKind::CharDevice, mode: 0, uid: owner.0, gid: owner.1, device: 0, target: &[] };
        self.move_name(from, to, mode, Some(&whiteout)).await
    }

    async fn move_name(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        mode: RenameMode,
        whiteout: Option<&NewFile<'_>>,
    ) -> Result<(), FsError> {
        self.inner.metadata.prefetch().name(from.0, from.1);
        self.inner.metadata.prefetch().removal(to.0, to.1);
        self.change_across_quotas(whiteout.is_some(), |txn, now| rename(txn, from, to, mode, whiteout, now)).await
    }
}

fn rename(
    txn: &mut Transaction,
    (parent, name): Place,
    (new_parent, new_name): Place,
    mode: RenameMode,
    whiteout: Option<&NewFile>,
    now: Timestamp,
) -> Result<(), FsError> {
    let (old_dir, new_dir) = (directory(txn, parent)?, host(txn, new_parent, new_name)?);
    super::flags::check_thawed(&old_dir)?;
    let target = find(txn, new_parent, new_name)?;
    let source = find(txn, parent, name)?.ok_or(FsError::NotFound)?;
    match (mode, target) {
        (RenameMode::NoReplace, Some(_)) => return Err(FsError::Exists),
        (RenameMode::Exchange, None) => return Err(FsError::NotFound),
        (_, Some(target)) if target.inode == source.inode => return Ok(()),
        (_, Some(target)) => check_detachable(txn, &new_dir, target.inode)?,
        (_, None) => {}
    }
    check_detachable(txn, &old_dir, source.inode)?;
    let there = Move::check(txn, source.inode, parent, new_parent)?;
    let back = match target {
        Some(target) if mode == RenameMode::Exchange => Some(Move::check(txn, target.inode, new_parent, parent)?),
        Some(target) => check_removable(txn, target.inode, there.is_directory).map(|()| None)?,
        None => None,
    };

    // A name that stays keeps its cookie, so that a listing under way shows it exactly once.
    if let Some(back) = back {
        txn.directories_mut().insert(parent, name, Entry { inode: back.inode, ..source });
        back.finish(txn, now)?;
    } else if let Some(whiteout) = whiteout {
        quotas::check_new_file(txn, &old_dir)?;
        let (inode, record) = conceive(txn, (parent, &old_dir), whiteout, 0, now)?;
        txn.files_mut().put(inode, &record);
        txn.directories_mut().insert(parent, name, Entry { inode, ..source });
    } else {
        txn.directories_mut().remove(parent, name, source);
    }
    let cookie = match target {
        Some(target) => target.cookie,
        None => txn.files_mut().new_serial()?,
    };
    txn.directories_mut().insert(new_parent, new_name, Entry { inode: source.inode, cookie });
    if let Some(replaced) = target.filter(|_| mode != RenameMode::Exchange) {
        touch_directory(txn, new_parent, -i32::from(there.is_directory), now)?;
        drop_link(txn, new_parent, replaced.inode, now)?;
    }
    there.finish(txn, now)
}

/// One file's way from a directory to another, which has been found to be allowed.
struct Move {
    inode: Inode,
    from: Inode,
    to: Inode,
    is_directory: bool,
    transfer: Option<Transfer>,
}

impl Move {
    /// Refuses to move a directory into itself, and whatever the quotas forbid.
    fn check(txn: &Transaction, inode: Inode, from: Inode, to: Inode) -> Result<Self, FsError> {
        let record = file(txn, inode)?;
        let is_directory = record.kind == FileKind::Directory;
        let mut ancestor = Some(to).filter(|_| is_directory);
        while let Some(dir) = ancestor {
            if dir == inode {
                return Err(FsError::Invalid);
            }
            ancestor = file(txn, dir)?.parent;
        }
        let moves_whole = if is_directory { record.own_quota.is_some() } else { record.links == 1 };
        let transfer = quotas::check_arrival(txn, &record, &file(txn, to)?, moves_whole, Some(&file(txn, from)?))?;
        Ok(Self { inode, from, to, is_directory, transfer })
    }

    /// Takes note that the file has moved.
    fn finish(self, txn: &mut Transaction, now: Timestamp) -> Result<(), FsError> {
        txn.policies_mut().catch_up(self.from, self.inode)?;
        let mut record = file(txn, self.inode)?;
        (record.parent, record.changed) = (self.is_directory.then_some(self.to), now);
        if let Some(transfer) = self.transfer {
            txn.quotas_mut().transfer(&mut record, transfer.to)?;
        }
        txn.files_mut().put(self.inode, &record);
        touch_directory(txn, self.from, -i32::from(self.is_directory), now)?;
        touch_directory(txn, self.to, self.is_directory.into(), now)
    }
}
