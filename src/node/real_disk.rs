//! The [`Disk`] of the operating system.

use std::ffi::{OsStr, OsString};
use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::LazyLock;

use bytes::Bytes;
use rustix::fs::{self, Advice, AtFlags, FileType, FlockOperation, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use super::backend::{Medium, Space};
use super::disk::{Disk, FileId, Kind, Open, Stat, Transfer};

const PRIVATE_FILE: Mode = Mode::from_raw_mode(0o600);
const PRIVATE_FOLDER: Mode = Mode::from_raw_mode(0o700);
const XFS_MAGIC: u32 = 0x5846_5342;
/// Filesystems on a machine's own disks: ext4, XFS, btrfs, tmpfs, ZFS, F2FS,
/// bcachefs, overlayfs, exFAT, FAT and NTFS.
const LOCAL_MAGICS: [u32; 11] = [
    0xef53,
    XFS_MAGIC,
    0x9123_683e,
    0x0102_1994,
    0x2fc1_2fc1,
    0xf2f5_2010,
    0xca45_1a4e,
    0x794c_7630,
    0x2011_bab0,
    0x4d44,
    0x7366_746e,
];

tokio::task_local! {
    static IN_PLACE: bool;
}

/// Says whether `work` makes its system calls on the thread that polls it. That spares two changes of thread, which
/// take longer than a short read. But calls then follow each other, and one that hangs holds the thread.
pub async fn in_place<T>(allowed: bool, work: impl Future<Output = T>) -> T {
    IN_PLACE.scope(allowed, work).await
}

pub fn is_in_place() -> bool {
    IN_PLACE.try_get().unwrap_or(false)
}

pub struct RealDisk;

impl Disk for RealDisk {
    type Handle = OwnedFd;

    const LOG_GRAIN_BYTES: u64 = 64 << 10;

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        if is_in_place() {
            return Ok(work());
        }
        tokio::task::spawn_blocking(work).await.map_err(|failure| match failure.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            Err(cancelled) => io::Error::other(cancelled),
        })
    }

    fn open_path(&self, path: &Path) -> io::Result<OwnedFd> {
        Ok(retry_on_intr(|| fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()))?)
    }

    fn open(&self, folder: &OwnedFd, name: &OsStr, how: Open) -> io::Result<OwnedFd> {
        // Without NONBLOCK, a FIFO left under an object's name would hang the open.
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let (access, mode) = match how {
            Open::Folder => (OFlags::DIRECTORY, Mode::empty()),
            Open::Read => (OFlags::RDONLY, Mode::empty()),
            Open::Update => (OFlags::RDWR, Mode::empty()),
            Open::Create => (OFlags::RDWR | OFlags::CREATE, PRIVATE_FILE),
        };
        let open = |more: OFlags| retry_on_intr(|| fs::openat(folder, name, flags | access | more, mode));
        // A read would otherwise leave a new time for the next sync to store. Only a file's owner may prevent that.
        Ok(open(OFlags::NOATIME)
            .or_else(|error| if error == Errno::PERM { open(OFlags::empty()) } else { Err(error) })?)
    }

    fn stat(&self, handle: &OwnedFd) -> io::Result<Stat> {
        Ok(summarise(&fs::fstat(handle)?))
    }

    fn stat_at(&self, folder: &OwnedFd, name: &OsStr) -> io::Result<Stat> {
        Ok(summarise(&fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    fn glance(&self, handle: &OwnedFd, name: Option<&OsStr>) -> io::Result<Stat> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
        let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::SIZE;
        match fs::statx(handle, name.unwrap_or_default(), flags, wanted) {
            Ok(stat) => Ok(Stat {
                id: FileId { device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor), inode: stat.stx_ino },
                kind: kind_of(stat.stx_mode.into()),
                len: stat.stx_size,
                changed_nanos: 0,
            }),
            Err(Errno::NOSYS) => Ok(summarise(&fs::statat(handle, name.unwrap_or_default(), flags)?)),
            Err(error) => Err(error.into()),
        }
    }

    fn medium(&self, folder: &OwnedFd) -> io::Result<(Medium, Option<Space>)> {
        let totals = fs::fstatvfs(folder)?;
        // Most filesystems derive f_fsid from their UUID, whereas device numbers change between boots.
        let id = match totals.f_fsid {
            // An id that follows the device is trusted only beside a depth, so it must match none that format 1
            // recorded.
            0 => !self.stat(folder)?.id.device,
            id if fs::fstatfs(folder)?.f_type as u32 == XFS_MAGIC => !id,
            id => id,
        };
        let space = (totals.f_blocks > 0).then(|| Space {
            free_bytes: totals.f_bavail.saturating_mul(totals.f_frsize),
            total_bytes: totals.f_blocks.saturating_mul(totals.f_frsize),
            free_inodes: (totals.f_files > 0).then_some(totals.f_favail),
        });
        let (is_mount_point, mount_depth) = mount_of(folder)?;
        Ok((Medium { id, is_mount_point, mount_depth: Some(mount_depth) }, space))
    }

    fn client(&self, folder: &OwnedFd) -> io::Result<Option<u64>> {
        static BOOT: LazyLock<Vec<u8>> = LazyLock::new(|| {
            std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_else(|_| rand::random::<[u8; 16]>().into())
        });
        if LOCAL_MAGICS.contains(&(fs::fstatfs(folder)?.f_type as u32)) {
            return Ok(None);
        }
        let hash = blake3::Hasher::new().update(&BOOT).update(&self.stat(folder)?.id.device.to_le_bytes()).finalize();
        Ok(Some(u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at])) | 1))
    }

    fn names(&self, folder: &OwnedFd, limit: usize) -> io::Result<Vec<OsString>> {
        names_in(folder)?.take(limit).collect()
    }

    fn all_names(&self, folder: &OwnedFd, note: impl Fn()) -> io::Result<Vec<OsString>> {
        names_in(folder)?.inspect(|_| note()).collect()
    }

    fn make_folder(&self, parent: &OwnedFd, name: &OsStr) -> io::Result<()> {
        Ok(fs::mkdirat(parent, name, PRIVATE_FOLDER)?)
    }

    fn rename(&self, from: &OwnedFd, name: &OsStr, to: &OwnedFd, new_name: &OsStr) -> io::Result<()> {
        Ok(fs::renameat(from, name, to, new_name)?)
    }

    fn unlink(&self, folder: &OwnedFd, name: &OsStr) -> io::Result<()> {
        Ok(fs::unlinkat(folder, name, AtFlags::empty())?)
    }

    fn sync_folder(&self, folder: &OwnedFd) -> io::Result<()> {
        Ok(retry_on_intr(|| fs::fsync(folder))?)
    }

    fn try_lock(&self, folder: &OwnedFd) -> io::Result<()> {
        Ok(fs::flock(folder, FlockOperation::NonBlockingLockExclusive)?)
    }

    fn set_transfer(&self, file: &OwnedFd, transfer: Transfer) -> io::Result<()> {
        match transfer {
            Transfer::Direct => fs::fcntl_setfl(file, OFlags::DIRECT)?,
            Transfer::Cached => {
                fs::fcntl_setfl(file, OFlags::empty())?;
                fs::fadvise(file, 0, None, Advice::Random)?;
            }
        }
        Ok(())
    }

    fn read_at(&self, file: &OwnedFd, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < into.len() {
            match retry_on_intr(|| rustix::io::pread(file, &mut into[filled..], offset + filled as u64))? {
                0 => break,
                read => filled += read,
            }
        }
        Ok(filled)
    }

    fn write_at(&self, file: &OwnedFd, mut offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let mut slices: Vec<_> = parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut left = slices.as_mut_slice();
        while !left.is_empty() {
            let written = retry_on_intr(|| rustix::io::pwritev(file, left, offset))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut left, written);
        }
        Ok(())
    }

    fn sync_data(&self, file: &OwnedFd) -> io::Result<()> {
        Ok(retry_on_intr(|| fs::fdatasync(file))?)
    }
}

fn names_in(folder: &OwnedFd) -> io::Result<impl Iterator<Item = io::Result<OsString>>> {
    Ok(fs::Dir::read_from(folder)?
        .map(|entry| Ok(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned()))
        .filter(|name| !matches!(name, Ok(name) if name == "." || name == "..")))
}

fn kind_of(mode: u32) -> Kind {
    match FileType::from_raw_mode(mode) {
        FileType::RegularFile => Kind::File,
        FileType::Directory => Kind::Folder,
        _ => Kind::Other,
    }
}

fn summarise(stat: &fs::Stat) -> Stat {
    Stat {
        id: FileId { device: stat.st_dev, inode: stat.st_ino },
        kind: kind_of(stat.st_mode),
        len: stat.st_size.try_into().unwrap_or(0),
        changed_nanos: i128::from(stat.st_ctime) * 1_000_000_000 + i128::from(stat.st_ctime_nsec),
    }
}

/// Whether a folder is a mount point, and how many folders lie above the one that it is under.
fn mount_of(folder: &OwnedFd) -> io::Result<(bool, u16)> {
    let is_itself = is_mount_point(folder)?;
    let (mut current, mut depth) = (folder.try_clone()?, is_itself.then_some(0u16));
    // The way up ends at the root, or at a folder that this user may not enter.
    while let Ok(parent) = fs::openat(&current, "..", OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
        && summarise(&fs::fstat(&parent)?).id != summarise(&fs::fstat(&current)?).id
    {
        depth = match depth {
            Some(depth) => Some(depth.saturating_add(1)),
            None => is_mount_point(&parent)?.then_some(0),
        };
        current = parent;
    }
    Ok((is_itself, depth.unwrap_or(0)))
}

fn is_mount_point(folder: &OwnedFd) -> io::Result<bool> {
    match fs::statx(folder, "", AtFlags::EMPTY_PATH, StatxFlags::empty()) {
        Ok(stat) if stat.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
            Ok(stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
        }
        // Before Linux 5.8 there is only the device number to go by, which misses bind mounts.
        _ => Ok(fs::statat(folder, "..", AtFlags::empty())?.st_dev != fs::fstat(folder)?.st_dev),
    }
}
