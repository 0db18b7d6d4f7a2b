//! Extended attributes, and the one among them that stands for a file's policy.

use mendfs_base::boxed;
use mendfs_store::{find_policy, policy_of};

use super::{Filesystem, FsError, Inode, XattrMode, access_list, file, flags};

/// Reads and sets a file's policy. It is not listed, so that copying a file does not carry a policy along.
pub const POLICY_XATTR: &str = "user.mendfs.policy";

const MOST_NAME_BYTES: usize = 255;
/// Linux passes no longer value, and no longer list of names.
const MOST_BYTES: usize = 64 << 10;

fn checked(name: &[u8]) -> Result<&[u8], FsError> {
    if name.is_empty() || name.len() > MOST_NAME_BYTES { Err(FsError::XattrName) } else { Ok(name) }
}

impl Filesystem {
    /// The value of an attribute.
    pub fn xattr(&self, inode: Inode, name: &[u8]) -> Result<Vec<u8>, FsError> {
        self.inner.metadata.prefetch().xattrs(inode);
        let txn = self.inner.metadata.read();
        let record = file(&txn, inode)?;
        if name == POLICY_XATTR.as_bytes() {
            return Ok(policy_of(&record, &self.inner.members.roster().config).into());
        }
        txn.files().xattr(inode, checked(name)?)?.ok_or(FsError::NoXattr)
    }

    /// The names of a file's attributes.
    pub fn xattr_names(&self, inode: Inode) -> Result<Vec<Vec<u8>>, FsError> {
        self.inner.metadata.prefetch().xattrs(inode);
        let txn = self.inner.metadata.read();
        file(&txn, inode)?;
        Ok(txn.files().xattr_names(inode)?)
    }

    /// Sets an attribute. Setting [`POLICY_XATTR`] returns at once, and the data follows in the background.
    #[cfg_attr(not(doc), boxed)]
    pub async fn set_xattr(&self, inode: Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result<(), FsError> {
        self.inner.metadata.prefetch().xattrs(inode);
        if value.len() > MOST_BYTES {
            return Err(FsError::XattrTooLarge);
        }
        self.grow(|txn, now| {
            let mut record = file(txn, inode)?;
            flags::check_unprotected(&record)?;
            if name == POLICY_XATTR.as_bytes() {
                let policy = std::str::from_utf8(value).map_err(|_| FsError::Invalid)?.trim_matches(['\0', '\n', ' ']);
                // A user decides only for their own files, even in their own directory.
                let owner = Some(record.uid).filter(|&uid| uid != 0);
                find_policy(&self.inner.members.roster().config, policy, false)?;
                return Ok(txn.policies_mut().choose(inode, policy, owner)?);
            }
            match (mode, txn.files().xattr(inode, checked(name)?)?.is_some()) {
                (XattrMode::Create, true) => return Err(FsError::Exists),
                (XattrMode::Replace, false) => return Err(FsError::NoXattr),
                (_, false)
                    if txn.files().xattr_names(inode)?.iter().map(|name| name.len() + 1).sum::<usize>()
                        + name.len()
                        >= MOST_BYTES =>
                {
                    return Err(FsError::TooManyXattrs);
                }
                _ => {}
            }
            match access_list::named(name) {
                Some(name) => access_list::set(txn, inode, &mut record, name, value)?,
                None => txn.files_mut().put_xattr(inode, name, value)?,
            }
            record.changed = now;
            txn.files_mut().put(inode, &record);
            Ok(())
        })
        .await
    }

    /// Removes an attribute. A file always has a policy, so that one cannot be removed. Removing an absent
    /// access control list is no error.
    #[cfg_attr(not(doc), boxed)]
    pub async fn remove_xattr(&self, inode: Inode, name: &[u8]) -> Result<(), FsError> {
        self.inner.metadata.prefetch().xattrs(inode);
        self.change(|txn, now| {
            let (mut record, name) = (file(txn, inode)?, checked(name)?);
            flags::check_unprotected(&record)?;
            if txn.files().xattr(inode, name)?.is_none() && access_list::named(name).is_none() {
                return Err(if name == POLICY_XATTR.as_bytes() { FsError::Invalid } else { FsError::NoXattr });
            }
            txn.files_mut().delete_xattr(inode, name)?;
            record.changed = now;
            txn.files_mut().put(inode, &record);
            Ok(())
        })
        .await
    }
}
