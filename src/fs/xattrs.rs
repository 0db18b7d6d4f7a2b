//! Extended attributes, and the one among them that stands for a file's policy.

use super::{Filesystem, FsError, Inode, XattrMode, access_list, file, flags, store};
use crate::heal::choose_policy;
use crate::meta::XattrKey;
use crate::store::{State, policy_of};

/// Reads and sets a file's policy. It is not listed, so that copying a file does not carry a policy along.
pub const POLICY_XATTR: &str = "user.mendfs.policy";

const MOST_NAME_BYTES: usize = 255;
/// Linux passes no longer value, and no longer list of names.
const MOST_BYTES: usize = 64 << 10;

fn keys(inode: Inode, name: &[u8]) -> Result<impl Fn(u16) -> XattrKey, FsError> {
    if name.is_empty() || name.len() > MOST_NAME_BYTES {
        return Err(FsError::XattrName);
    }
    Ok(move |part| XattrKey { inode, name: name.into(), part })
}

fn names(state: &State, inode: Inode) -> Result<Vec<Vec<u8>>, FsError> {
    let mut names = Vec::new();
    for row in state.tables.under::<XattrKey>(&inode) {
        let (key, _) = row?;
        names.extend((key.part == 0).then_some(key.name));
    }
    Ok(names)
}

impl Filesystem {
    /// The value of an attribute.
    pub fn xattr(&self, inode: Inode, name: &[u8]) -> Result<Vec<u8>, FsError> {
        let state = self.store.lock();
        let record = file(&state, inode)?;
        if name == POLICY_XATTR.as_bytes() {
            return Ok(policy_of(&record, &self.store.roster().config).into());
        }
        state.tables.get_long(keys(inode, name)?)?.ok_or(FsError::NoXattr)
    }

    /// The names of a file's attributes.
    pub fn xattr_names(&self, inode: Inode) -> Result<Vec<Vec<u8>>, FsError> {
        let state = self.store.lock();
        file(&state, inode)?;
        names(&state, inode)
    }

    /// Sets an attribute. Setting [`POLICY_XATTR`] returns at once, and the data follows in the background.
    pub async fn set_xattr(&self, inode: Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result<(), FsError> {
        if value.len() > MOST_BYTES {
            return Err(FsError::XattrTooLarge);
        }
        self.grow(|state, now| {
            let mut record = file(state, inode)?;
            flags::check_unprotected(&record)?;
            if name == POLICY_XATTR.as_bytes() {
                let policy = std::str::from_utf8(value).map_err(|_| FsError::Invalid)?.trim_matches(['\0', '\n', ' ']);
                // A user decides only for their own files, even in their own directory.
                let owner = Some(record.uid).filter(|&uid| uid != 0);
                return Ok(choose_policy(state, &self.store.roster().config, inode, policy, owner)?);
            }
            let keys = keys(inode, name)?;
            match (mode, state.tables.get(&keys(0))?.is_some()) {
                (XattrMode::Create, true) => return Err(FsError::Exists),
                (XattrMode::Replace, false) => return Err(FsError::NoXattr),
                (_, false)
                    if names(state, inode)?.iter().map(|name| name.len() + 1).sum::<usize>() + name.len()
                        >= MOST_BYTES =>
                {
                    return Err(FsError::TooManyXattrs);
                }
                _ => {}
            }
            match access_list::named(name) {
                Some(name) => access_list::set(state, inode, &mut record, name, value)?,
                None => state.tables.put_long(keys, value)?,
            }
            record.changed = now;
            store(state, inode, &record);
            Ok(())
        })
        .await
    }

    /// Removes an attribute. A file always has a policy, so that one cannot be removed. Removing an absent
    /// access control list is no error.
    pub async fn remove_xattr(&self, inode: Inode, name: &[u8]) -> Result<(), FsError> {
        self.change(|state, now| {
            let (mut record, keys) = (file(state, inode)?, keys(inode, name)?);
            flags::check_unprotected(&record)?;
            if state.tables.get(&keys(0))?.is_none() && access_list::named(name).is_none() {
                return Err(if name == POLICY_XATTR.as_bytes() { FsError::Invalid } else { FsError::NoXattr });
            }
            state.tables.delete_long(keys)?;
            record.changed = now;
            store(state, inode, &record);
            Ok(())
        })
        .await
    }
}
