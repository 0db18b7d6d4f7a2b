//! The model's access control lists. All have one shape, so each permission has a fixed place in the value.

use std::sync::Arc;

use mendfs_fs::{ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR, FileKind};
use rustix::io::Errno;

use super::{Data, File, Name};

/// The one that the client makes all files under.
pub const UMASK: u16 = 0o027;
/// The owner, one named user, the group, the mask and others.
const TAGS: [u8; 5] = [0x01, 0x02, 0x04, 0x10, 0x20];
/// Where the permissions of the owner, the mask and others lie.
const MODE_DIGITS_AT: [usize; 3] = [6, 30, 38];

pub fn list_value(permissions: [u8; 5]) -> Data {
    let entries = TAGS.into_iter().zip(permissions).flat_map(|(tag, allowed)| [tag, 0, allowed, 0, 7, 0, 0, 0]);
    Data(Arc::new([2, 0, 0, 0].into_iter().chain(entries).collect()))
}

fn mode_of(list: &Data) -> u16 {
    MODE_DIGITS_AT.into_iter().fold(0, |mode, at| mode * 8 + u16::from(list.0[at]))
}

impl File {
    pub(super) fn set_mode(&mut self, mode: u16) {
        self.mode = mode;
        if let Some(list) = self.xattrs.get_mut(ACCESS_LIST_XATTR.as_bytes()) {
            for (at, digit) in MODE_DIGITS_AT.into_iter().zip([mode / 64, mode / 8, mode]) {
                list.write(at, &[(digit % 8) as u8]);
            }
        }
    }

    pub(super) fn set_xattr(&mut self, name: &Name, value: Option<Data>) -> Result<(), Errno> {
        let Some(value) = value else {
            let is_there = self.xattrs.remove(name).is_some();
            return if is_there || name.starts_with(b"system.") { Ok(()) } else { Err(Errno::NODATA) };
        };
        if name == ACCESS_LIST_XATTR.as_bytes() {
            self.mode = mode_of(&value);
        }
        self.xattrs.insert(name.clone(), value);
        Ok(())
    }

    pub(super) fn inherit_list(&mut self, dir: &Self) {
        match dir.xattrs.get(DEFAULT_LIST_XATTR.as_bytes()) {
            _ if self.kind == FileKind::Symlink => {}
            None => self.mode &= !UMASK,
            Some(default) => {
                self.xattrs.insert(ACCESS_LIST_XATTR.into(), default.clone());
                self.set_mode(self.mode & mode_of(default));
                if self.kind == FileKind::Directory {
                    self.xattrs.insert(DEFAULT_LIST_XATTR.into(), default.clone());
                }
            }
        }
    }
}
