//! The folder that a salvage fills.
//!
//! Everything is made anew, by one checked name under a folder that is held open, and no link is followed. So whatever
//! the metadata says, nothing is written outside it. Until the end, only its owner can enter it.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use mendfs_base::file::{FileKind, Timestamp};
use mendfs_error::Error;
use mendfs_fs::Attributes;
use mendfs_planner::config::{Location, PoolFile};
use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};

const PRIVATE_FILE: Mode = Mode::from_raw_mode(0o600);
const PRIVATE_FOLDER: Mode = Mode::from_raw_mode(0o700);
const SET_ID_BITS: u16 = 0o6000;

pub(super) struct Folder(OwnedFd);

/// A name that stays inside its folder.
#[derive(Clone, Copy)]
pub(super) struct Name<'a>(&'a OsStr);

impl<'a> Name<'a> {
    /// A folder's name for itself.
    pub(super) fn itself() -> Self {
        Self(OsStr::new("."))
    }

    pub(super) fn new(name: &'a [u8]) -> io::Result<Self> {
        let is_plain = !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, b'/' | 0));
        if is_plain { Ok(Self(OsStr::from_bytes(name))) } else { Err(io::ErrorKind::InvalidFilename.into()) }
    }
}

/// Refuses a target that holds anything, or that lies in a node.
pub(super) fn check(config: &PoolFile, path: &Path) -> Result<(), Error> {
    let unfit = |why| Err(Error::UnfitTarget(path.to_owned(), why));
    let target = resolved(path);
    if config
        .nodes
        .iter()
        .any(|node| matches!(node.location(), Location::Directory(place) if target.starts_with(resolved(place))))
    {
        return unfit("it lies in a node");
    }
    match fs::read_dir(path)
        .map(|mut entries| entries.any(|entry| !entry.is_ok_and(|entry| entry.file_name() == "lost+found")))
    {
        Ok(true) => unfit("it is not empty"),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::Target(path.to_owned(), error.into())),
        _ => Ok(()),
    }
}

/// A path with the links followed in as much of it as exists.
fn resolved(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let existing = |ancestor: &Path| Some(ancestor.canonicalize().ok()?.join(path.strip_prefix(ancestor).ok()?));
    path.ancestors().find_map(existing).unwrap_or_else(|| path.clone())
}

impl Folder {
    pub(super) fn open_root(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).create(path)?;
        let root = rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        // A folder that is only lent to this user keeps its mode.
        rustix::fs::fchmod(&root, PRIVATE_FOLDER).ok();
        Ok(Self(root))
    }

    /// An empty `lost+found` that is there already serves.
    pub(super) fn make_folder(&self, name: Name) -> io::Result<Self> {
        match rustix::fs::mkdirat(&self.0, name.0, PRIVATE_FOLDER) {
            Err(rustix::io::Errno::EXIST) if name.0 == "lost+found" => {}
            made => made?,
        }
        Ok(Self(rustix::fs::openat(
            &self.0,
            name.0,
            OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        )?))
    }

    pub(super) fn make_file(&self, name: Name) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&self.0, name.0, flags, PRIVATE_FILE)?.into())
    }

    pub(super) fn make_symlink(&self, name: Name, target: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::symlinkat(OsStr::from_bytes(target), &self.0, name.0)?)
    }

    pub(super) fn make_special(&self, name: Name, attributes: &Attributes) -> io::Result<()> {
        let kind = match attributes.kind {
            FileKind::Socket => FileType::Socket,
            FileKind::CharDevice => FileType::CharacterDevice,
            FileKind::BlockDevice => FileType::BlockDevice,
            _ => FileType::Fifo,
        };
        Ok(rustix::fs::mknodat(&self.0, name.0, kind, PRIVATE_FILE, attributes.device.into())?)
    }

    /// Gives another name to a file that this salvage made at `path` under `root`.
    pub(super) fn make_link(&self, name: Name, root: &Self, path: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::linkat(&root.0, OsStr::from_bytes(path), &self.0, name.0, AtFlags::empty())?)
    }

    pub(super) fn remove_file(&self, name: Name) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name.0, AtFlags::empty())?)
    }

    /// Gives a file that this salvage made its owner, extended attributes, mode and times. Returns whether all took.
    pub(super) fn dress(&self, name: Name, attributes: &Attributes, xattrs: &[(Vec<u8>, Vec<u8>)]) -> bool {
        let (owner, group) = (Uid::from_raw_unchecked(attributes.uid), Gid::from_raw_unchecked(attributes.gid));
        let is_owned =
            rustix::fs::chownat(&self.0, name.0, Some(owner), Some(group), AtFlags::SYMLINK_NOFOLLOW).is_ok();
        // No call sets an attribute by a name under an open folder.
        let path = Path::new("/proc/self/fd").join(self.0.as_raw_fd().to_string()).join(name.0);
        let set = |(key, value): &&(Vec<u8>, Vec<u8>)| {
            rustix::fs::lsetxattr(&path, OsStr::from_bytes(key), value, XattrFlags::empty()).is_ok()
        };
        let has_xattrs = xattrs.iter().filter(set).count() == xattrs.len();
        let times =
            Timestamps { last_access: timespec(attributes.accessed), last_modification: timespec(attributes.modified) };
        let has_times = rustix::fs::utimensat(&self.0, name.0, &times, AtFlags::SYMLINK_NOFOLLOW).is_ok();
        // Under another owner, set-id bits would hand out that owner's rights.
        let mode = Mode::from_raw_mode((attributes.mode & if is_owned { u16::MAX } else { !SET_ID_BITS }).into());
        let has_mode = attributes.kind == FileKind::Symlink
            || rustix::fs::chmodat(&self.0, name.0, mode, AtFlags::empty()).is_ok();
        is_owned && has_xattrs && has_times && has_mode
    }

    pub(super) fn sync_filesystem(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.0)?)
    }
}

fn timespec(time: Timestamp) -> Timespec {
    const NANOS_A_SECOND: i128 = 1_000_000_000;
    Timespec { tv_sec: time.0.div_euclid(NANOS_A_SECOND) as i64, tv_nsec: time.0.rem_euclid(NANOS_A_SECOND) as _ }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leads_out_of_its_folder_or_through_a_link() {
        assert!([&b""[..], b".", b"..", b"../x", b"/x", b"a/b", b"a\0"].iter().all(|name| Name::new(name).is_err()));
        let (inside, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (root, name) = (Folder::open_root(inside.path()).unwrap(), Name::new(b"lost+found").unwrap());
        root.make_symlink(name, outside.path().as_os_str().as_bytes()).unwrap();
        assert!(root.make_folder(name).is_err() && root.make_file(name).is_err());
    }
}
