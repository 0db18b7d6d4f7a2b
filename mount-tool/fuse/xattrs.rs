//! The rules for extended attributes that the kernel leaves to a FUSE daemon.

use fuser::{Errno, ReplyXattr};
use mendfs_core::fs::{ACCESS_LIST_XATTR, AttrChange, DEFAULT_LIST_XATTR, Inode, POLICY_XATTR, XattrMode};
use rustix::fs::XattrFlags;

use super::attributes::SET_GROUP_ID;
use super::call::Call;
use super::convert::{Outcome, Refusal};
use super::durability::Subject;

/// Tells commands where the daemon is. It is never listed, and the kernel lets anyone who can reach a file read a
/// `system.` attribute of it.
pub const CONTROL_XATTR: &str = "system.mendfs.control";

pub const CAPABILITY_XATTR: &[u8] = b"security.capability";
const TRUSTED_NAMESPACE: &[u8] = b"trusted.";

fn mode(flags: i32) -> Result<XattrMode, Errno> {
    match XattrFlags::from_bits_retain(flags as u32) {
        XattrFlags::CREATE => Ok(XattrMode::Create),
        XattrFlags::REPLACE => Ok(XattrMode::Replace),
        flags if flags.is_empty() => Ok(XattrMode::Either),
        _ => Err(Errno::EINVAL),
    }
}

/// A `system.` attribute promises behaviour, so storing one that nothing acts on would mislead.
fn check_supported(name: &[u8]) -> Result<(), Errno> {
    let is_list = [ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR].map(str::as_bytes).contains(&name);
    if name.starts_with(b"system.") && !is_list { Err(Errno::EOPNOTSUPP) } else { Ok(()) }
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

    /// The names that the caller may see, each ended by a zero byte.
    pub fn xattr_list(&self, inode: Inode) -> Outcome<Vec<u8>> {
        let names = self.fs.xattr_names(inode)?.into_iter();
        let visible = names.filter(|name| self.is_by(0) || !name.starts_with(TRUSTED_NAMESPACE));
        Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub async fn set_xattr(&self, inode: Inode, name: &[u8], value: &[u8], flags: i32) -> Outcome<()> {
        self.check_changeable(inode, name)?;
        let mode = mode(flags)?;
        let work = async {
            // A list sets the mode, so it costs the set-group-id bit wherever `chmod` would. The bit goes first, so
            // that no crash leaves it on a file that more users may run.
            if name == ACCESS_LIST_XATTR.as_bytes()
                && let file = self.fs.attributes(inode)?
                && file.mode & SET_GROUP_ID != 0
                && !self.keeps_set_group_id(file.gid)
            {
                let mut change = AttrChange::default();
                change.mode = Some(file.mode & !SET_GROUP_ID);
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
        check_supported(name)?;
        // The kernel asks only for write permission, but a policy decides how safe the owner's data is.
        if name == POLICY_XATTR.as_bytes() && !self.is_by(0) && !self.is_by(self.fs.attributes(inode)?.uid) {
            return Err(Errno::EPERM.into());
        }
        Ok(())
    }
}
