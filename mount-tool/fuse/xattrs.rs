//! The rules for extended attributes that the kernel leaves to a FUSE daemon.

use fuser::{Errno, ReplyXattr};
use mendfs_core::fs::{ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR, Inode, POLICY_XATTR, XattrMode};
use rustix::fs::XattrFlags;

use super::call::Call;
use super::caller::Caller;
use super::convert::{Outcome, Refusal};
use super::durability::Subject;

/// Tells commands where the daemon is. It is never listed, and the kernel lets anyone who can reach a file read a
/// `system.` attribute of it.
pub const CONTROL_XATTR: &str = "system.mendfs.control";

pub const CAPABILITY_XATTR: &[u8] = b"security.capability";
const TRUSTED_NAMESPACE: &[u8] = b"trusted.";

pub fn mode(flags: i32) -> Result<XattrMode, Errno> {
    match XattrFlags::from_bits_retain(flags as u32) {
        XattrFlags::CREATE => Ok(XattrMode::Create),
        XattrFlags::REPLACE => Ok(XattrMode::Replace),
        flags if flags.is_empty() => Ok(XattrMode::Either),
        _ => Err(Errno::EINVAL),
    }
}

/// A `system.` attribute promises behaviour, so storing one that nothing acts on would mislead.
pub fn check_supported(name: &[u8]) -> Result<(), Errno> {
    let is_list = [ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR].map(str::as_bytes).contains(&name);
    if name.starts_with(b"system.") && !is_list { Err(Errno::EOPNOTSUPP) } else { Ok(()) }
}

/// `owner` is the file's.
pub fn check_changeable(caller: &Caller, name: &[u8], owner: u32) -> Result<(), Errno> {
    check_supported(name)?;
    // The kernel asks only for write permission, but a policy decides how safe the owner's data is.
    if name == POLICY_XATTR.as_bytes() && !caller.is(0) && !caller.is(owner) { Err(Errno::EPERM) } else { Ok(()) }
}

/// The names that the caller may see, each ended by a zero byte.
pub fn list_for(caller: &Caller, names: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let visible = names.iter().map(AsRef::as_ref).filter(|name| caller.is(0) || !name.starts_with(TRUSTED_NAMESPACE));
    visible.flat_map(|name| name.iter().copied().chain([0])).collect()
}

/// A caller with no buffer is asking for the length.
pub fn answer(reply: ReplyXattr, buffer_bytes: u32, value: Outcome<Vec<u8>>) {
    match value {
        Ok(value) if buffer_bytes == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= buffer_bytes as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(Refusal(errno)) => reply.error(errno),
    }
}

impl Call {
    pub fn xattr(&self, inode: Inode, name: &[u8]) -> Outcome<Vec<u8>> {
        check_supported(name)?;
        Ok(self.fs.xattr(inode, name)?)
    }

    pub fn xattr_list(&self, inode: Inode) -> Outcome<Vec<u8>> {
        Ok(list_for(&self.caller, &self.fs.xattr_names(inode)?))
    }

    pub async fn set_xattr(&self, inode: Inode, name: &[u8], value: &[u8], flags: i32) -> Outcome<()> {
        self.check_changeable(inode, name)?;
        let mode = mode(flags)?;
        let work = async {
            if name == ACCESS_LIST_XATTR.as_bytes()
                && let Some(change) = self.caller.change_before_access_list(&self.fs.attributes(inode)?)
            {
                self.fs.set_attributes(inode, change).await?;
            }
            self.fs.set_xattr(inode, name, value, mode).await?;
            if name == CAPABILITY_XATTR {
                self.files.note_capability(inode);
            }
            Ok(())
        };
        self.change(Subject::File, work).await
    }

    pub async fn remove_xattr(&self, inode: Inode, name: &[u8]) -> Outcome<()> {
        self.check_changeable(inode, name)?;
        self.change(Subject::File, self.fs.remove_xattr(inode, name)).await
    }

    fn check_changeable(&self, inode: Inode, name: &[u8]) -> Outcome<()> {
        Ok(check_changeable(&self.caller, name, self.fs.attributes(inode)?.uid)?)
    }
}
