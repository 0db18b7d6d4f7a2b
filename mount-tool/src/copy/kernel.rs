//! Files that are reached through the kernel: those of this machine, and those of a mounted pool.
//!
//! Every call is relative to an open descriptor, so a name that is swapped for a link meanwhile leads nowhere else.
//! Calls that check permissions are made as the user who runs the command, even where root acts for a pool's owner.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use mendfs_core::fs::{FileFlags, FileKind, Timestamp};
use mendfs_fuse::owner::as_invoker;
use rustix::fs::{
    self, Advice, AtFlags, CWD, Dir, FileType, Gid, IFlags, Mode, OFlags, RenameFlags, ResolveFlags, SeekFrom,
    Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Errno;

use super::handle::{FileId, Handle, Metadata, Names, New, Xattr, if_present};

const NANOS_A_SECOND: i128 = 1_000_000_000;
const KINDS: [(FileType, FileKind); 7] = [
    (FileType::RegularFile, FileKind::Regular),
    (FileType::Directory, FileKind::Directory),
    (FileType::Symlink, FileKind::Symlink),
    (FileType::Fifo, FileKind::Fifo),
    (FileType::Socket, FileKind::Socket),
    (FileType::CharacterDevice, FileKind::CharDevice),
    (FileType::BlockDevice, FileKind::BlockDevice),
];
const FLAGS: [IFlags; 3] = [IFlags::IMMUTABLE, IFlags::APPEND, IFlags::NODUMP];

pub struct KernelFile {
    /// Opened with `O_PATH`, unless it is for reading or writing.
    file: File,
    is_in_pool: bool,
}

impl KernelFile {
    /// A directory of this machine. Links in `path` are followed.
    pub fn directory(path: &Path) -> io::Result<Self> {
        let fd = as_invoker(|| fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()))?;
        Ok(Self { file: fd.into(), is_in_pool: false })
    }

    pub(super) fn mount_root(fd: OwnedFd) -> Self {
        Self { file: fd.into(), is_in_pool: true }
    }

    /// For the calls that take no `O_PATH` descriptor. Following this path ends at the file, even if that is a link.
    pub(super) fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
    }

    /// For a directory of a mounted pool: makes every change to the pool so far durable.
    pub(super) fn commit(&self) -> io::Result<()> {
        self.for_reading()?.file.sync_all()
    }

    /// What this user could still write to the file's filesystem.
    pub(super) fn free_bytes(&self) -> io::Result<u64> {
        let found = fs::fstatvfs(&self.file)?;
        Ok(found.f_bavail.saturating_mul(found.f_frsize))
    }

    /// For a regular file: the flags of `chattr` that a pool keeps. None where its filesystem has none.
    pub(super) fn flags(&self) -> FileFlags {
        let found = self.for_reading().ok().and_then(|opened| fs::ioctl_getflags(&opened.file).ok());
        let mut flags = FileFlags::default();
        [flags.immutable, flags.append_only, flags.no_dump] =
            FLAGS.map(|bit| found.is_some_and(|all| all.contains(bit)));
        flags
    }

    fn beside(&self, fd: OwnedFd) -> Self {
        Self { file: fd.into(), is_in_pool: self.is_in_pool }
    }

    fn create(&self, name: &[u8], flags: OFlags, mode: u16) -> Result<Self, Errno> {
        let flags = flags | OFlags::WRONLY | OFlags::CLOEXEC;
        Ok(self.beside(as_invoker(|| fs::openat(&self.file, name, flags, Mode::from_raw_mode(mode.into())))?))
    }
}

impl Handle for KernelFile {
    fn metadata(&self) -> io::Result<Metadata> {
        let found = as_invoker(|| self.file.metadata())?;
        let kind = KINDS.iter().find(|(file_type, _)| *file_type == FileType::from_raw_mode(found.mode()));
        let time = |seconds, nanos| Timestamp(i128::from(seconds) * NANOS_A_SECOND + i128::from(nanos));
        Ok(Metadata {
            id: FileId { device: Some(found.dev()), inode: found.ino() },
            kind: kind.ok_or(Errno::NOTSUP)?.1,
            mode: (found.mode() & 0o7777) as u16,
            uid: found.uid(),
            gid: found.gid(),
            links: found.nlink(),
            device: found.rdev(),
            size: found.len(),
            accessed: time(found.atime(), found.atime_nsec()),
            modified: time(found.mtime(), found.mtime_nsec()),
            changed: time(found.ctime(), found.ctime_nsec()),
        })
    }

    fn link_target(&self) -> io::Result<Vec<u8>> {
        Ok(as_invoker(|| fs::readlinkat(&self.file, "", Vec::new()))?.into_bytes())
    }

    fn xattrs(&self) -> io::Result<Vec<Xattr>> {
        let (path, mut xattrs) = (self.path(), Vec::new());
        let names = match read_whole(&|| fs::listxattr_query(&path), &|buffer| fs::listxattr(&path, buffer)) {
            Err(Errno::NOTSUP) => Vec::new(),
            names => names?,
        };
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            match read_whole(&|| fs::getxattr_query(&path, name), &|buffer| fs::getxattr(&path, name, buffer)) {
                Err(Errno::NODATA) => {}
                value => xattrs.push((name.to_vec(), value?)),
            }
        }
        Ok(xattrs)
    }

    fn child(&self, name: &[u8]) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let opened = as_invoker(|| match self.is_in_pool {
            true => fs::openat2(&self.file, name, flags, Mode::empty(), ResolveFlags::NO_XDEV),
            false => fs::openat(&self.file, name, flags, Mode::empty()),
        });
        match opened {
            Err(Errno::XDEV) => Err(io::Error::other("another filesystem is mounted over it")),
            opened => Ok(self.beside(opened?)),
        }
    }

    fn names(&self) -> io::Result<Names> {
        let entries = Dir::new(self.for_reading()?.file)?;
        let names = entries.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
        Ok(Box::new(names.filter(|name| !matches!(name.as_deref(), Ok(b"." | b"..")))))
    }

    fn for_reading(&self) -> io::Result<Self> {
        Ok(self.beside(as_invoker(|| File::open(self.path()))?.into()))
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let start = fs::seek(&self.file, SeekFrom::Data(offset));
        match start.and_then(|start| Ok(start..fs::seek(&self.file, SeekFrom::Hole(start))?)) {
            Err(Errno::NXIO) => Ok(None),
            Ok(range) if offset <= range.start && !range.is_empty() => Ok(Some(range)),
            // This filesystem cannot tell where its holes are.
            Ok(_) | Err(Errno::INVAL | Errno::NOTSUP) => Ok(Some(offset..u64::MAX)),
            Err(error) => Err(error.into()),
        }
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut data = Vec::with_capacity(len);
        rustix::io::retry_on_intr(|| rustix::io::pread(&self.file, rustix::buffer::spare_capacity(&mut data), offset))?;
        data.truncate(len);
        Ok(data.into())
    }

    fn drop_cached_pages(&self) -> io::Result<()> {
        Ok(fs::fadvise(&self.file, 0, None, Advice::DontNeed)?)
    }

    fn make(&self, name: &[u8], new: New) -> io::Result<Self> {
        let (dir, mode) = (&self.file, Mode::from_raw_mode(new.mode.into()));
        match new.kind {
            FileKind::Regular => return Ok(self.create(name, OFlags::CREATE | OFlags::EXCL, new.mode)?),
            FileKind::Directory => as_invoker(|| fs::mkdirat(dir, name, mode))?,
            FileKind::Symlink => as_invoker(|| fs::symlinkat(new.link_target, dir, name))?,
            special => {
                let (file_type, _) = KINDS.into_iter().find(|(_, kind)| *kind == special).expect("all are listed");
                as_invoker(|| fs::mknodat(dir, name, file_type, mode, new.device))?;
            }
        }
        let made = self.child(name)?;
        if made.metadata()?.kind == new.kind { Ok(made) } else { Err(io::Error::other("another program replaced it")) }
    }

    fn make_unnamed(&self, mode: u16) -> io::Result<Option<Self>> {
        match self.create(b".", OFlags::TMPFILE, mode) {
            Err(Errno::NOTSUP | Errno::ISDIR) => Ok(None),
            made => Ok(Some(made?)),
        }
    }

    fn link(&self, name: &[u8], file: &Self) -> io::Result<()> {
        Ok(as_invoker(|| fs::linkat(CWD, file.path(), &self.file, name, AtFlags::SYMLINK_FOLLOW))?)
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        Ok(as_invoker(|| fs::renameat(&self.file, from, &self.file, to))?)
    }

    fn rename_new(&self, from: &[u8], to_dir: &Self, to: &[u8]) -> io::Result<()> {
        let rename = |flags| as_invoker(|| fs::renameat_with(&self.file, from, &to_dir.file, to, flags));
        match rename(RenameFlags::NOREPLACE) {
            // NFS does not know the flag.
            Err(Errno::INVAL) if if_present(to_dir.child(to))?.is_some() => Err(Errno::EXIST.into()),
            Err(Errno::INVAL) => Ok(rename(RenameFlags::empty())?),
            renamed => Ok(renamed?),
        }
    }

    fn remove_directory(&self, name: &[u8]) -> io::Result<()> {
        Ok(as_invoker(|| fs::unlinkat(&self.file, name, AtFlags::REMOVEDIR))?)
    }

    fn remove(&self, name: &[u8]) -> io::Result<()> {
        Ok(as_invoker(|| fs::unlinkat(&self.file, name, AtFlags::empty()))?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        as_invoker(|| self.file.write_all_at(data, offset))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        as_invoker(|| self.file.set_len(size))
    }

    fn flush(&self, will_replace: bool) -> io::Result<()> {
        // A pool commits changes in order, so there the new name cannot outlive the data.
        if will_replace && !self.is_in_pool {
            return self.file.sync_all();
        }
        // Closing any descriptor has FUSE and NFS write the file's dirty pages back, and report how that went.
        Ok(nix::unistd::close(self.file.try_clone()?)?)
    }

    fn set_owner(&self, uid: Option<u32>, gid: u32) -> io::Result<()> {
        let (uid, gid) = (uid.map(Uid::from_raw_unchecked), Some(Gid::from_raw_unchecked(gid)));
        Ok(as_invoker(|| fs::chownat(&self.file, "", uid, gid, AtFlags::EMPTY_PATH))?)
    }

    fn set_xattr(&self, name: &[u8], value: &[u8]) -> io::Result<()> {
        match as_invoker(|| fs::setxattr(self.path(), name, value, XattrFlags::empty())) {
            // That is how ext4 refuses more attributes than fit in a block.
            Err(Errno::NOSPC | Errno::TOOBIG | Errno::RANGE) if !self.is_in_pool => Err(Errno::NOTSUP.into()),
            outcome => Ok(outcome?),
        }
    }

    fn remove_xattr(&self, name: &[u8]) -> io::Result<()> {
        Ok(as_invoker(|| fs::removexattr(self.path(), name))?)
    }

    fn set_flags(&self, flags: FileFlags) -> io::Result<()> {
        let bits = FLAGS.into_iter().zip([flags.immutable, flags.append_only, flags.no_dump]);
        let (bits, opened) = (bits.filter_map(|(bit, is_set)| is_set.then_some(bit)).collect(), self.for_reading()?);
        Ok(as_invoker(|| fs::ioctl_setflags(&opened.file, bits))?)
    }

    fn set_mode(&self, mode: u16) -> io::Result<()> {
        Ok(as_invoker(|| fs::chmod(self.path(), Mode::from_raw_mode(mode.into())))?)
    }

    fn set_times(&self, accessed: Timestamp, modified: Timestamp) -> io::Result<()> {
        let timespec = |Timestamp(nanos)| Timespec {
            tv_sec: nanos.div_euclid(NANOS_A_SECOND) as i64,
            tv_nsec: nanos.rem_euclid(NANOS_A_SECOND) as _,
        };
        let times = Timestamps { last_access: timespec(accessed), last_modification: timespec(modified) };
        Ok(as_invoker(|| fs::utimensat(CWD, self.path(), &times, AtFlags::empty()))?)
    }
}

type Length = Result<usize, Errno>;

fn read_whole(measure: &dyn Fn() -> Length, read: &dyn Fn(&mut [u8]) -> Length) -> Result<Vec<u8>, Errno> {
    as_invoker(|| {
        let mut buffer = vec![0; measure()?];
        if !buffer.is_empty() {
            let len = read(&mut buffer)?;
            buffer.truncate(len);
        }
        Ok(buffer)
    })
}
