//! The library's values as FUSE replies, and FUSE's numbers as the library's values.

use std::io::{self, IoSlice};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use fuser::{Errno, FileAttr, FileType, INodeNo, Owner, RenameFlags, StatxAttr, StatxAttributes, TimeOrNow};
use mendfs_core::clients::ClientError;
use mendfs_core::fs::{Attributes, FileKind, Filesystem, FsError, Inode, NewFile, RenameMode, Seek, Timestamp, Usage};
use rustix::fs::FileType as ModeType;

pub const CACHE_TIME: Duration = Duration::from_secs(24 * 60 * 60);
pub const BLOCK_BYTES: u32 = 4096;
const NAME_BYTES: u32 = 255;
const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;

/// Inode 0 in an entry lets the kernel remember that a name does not exist.
pub const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: BLOCK_BYTES,
    flags: 0,
};

pub fn inode(number: INodeNo) -> Inode {
    Inode(number.0)
}

/// The error that a request is answered with.
pub struct Refusal(pub Errno);

pub type Outcome<Value> = Result<Value, Refusal>;

impl From<FsError> for Refusal {
    fn from(error: FsError) -> Self {
        let errno = Errno::from_i32(error.errno());
        if errno == Errno::EIO {
            tracing::warn!("answering EIO: {}", crate::errors::one_line(&error.into()));
        }
        Self(errno)
    }
}

impl From<ClientError> for Refusal {
    fn from(error: ClientError) -> Self {
        if !matches!(error, ClientError::Refused(_)) {
            tracing::warn!("answering EIO: {error}");
        }
        Self(Errno::from_i32(error.errno()))
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        tracing::warn!(%error, "answering EIO: the kernel keeps what it has cached");
        Self(Errno::EIO)
    }
}

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self(errno)
    }
}

/// An answer to `open`.
pub struct Opened {
    pub handle: fuser::FileHandle,
    pub flags: fuser::FopenFlags,
}

/// A file's attributes as a reply gives them.
pub struct Shown {
    pub attr: FileAttr,
    pub valid_for: Duration,
    pub name_valid_for: Duration,
    pub generation: fuser::Generation,
    pub is_birth_known: bool,
    pub flags: mendfs_core::fs::FileFlags,
}

/// Linux 6.18 drops the flags from the reply.
fn statx_attr(file: &Shown) -> StatxAttr {
    let mut attributes = StatxAttributes::empty();
    attributes.set(StatxAttributes::IMMUTABLE, file.flags.immutable);
    attributes.set(StatxAttributes::APPEND, file.flags.append_only);
    attributes.set(StatxAttributes::NODUMP, file.flags.no_dump);
    StatxAttr {
        attr: file.attr,
        btime: file.is_birth_known.then_some(file.attr.crtime),
        attributes,
        attributes_mask: StatxAttributes::IMMUTABLE | StatxAttributes::APPEND | StatxAttributes::NODUMP,
    }
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub fn timestamp(time: TimeOrNow, fs: &Filesystem) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => fs.now(),
    }
}

pub fn new_file(kind: FileKind, mode: u32, owner: Owner) -> NewFile<'static> {
    NewFile { kind, mode: permissions(mode), uid: owner.uid, gid: owner.gid, device: 0, target: &[] }
}

/// The kinds that `mknod` can make.
pub fn node_kind(mode: u32) -> Option<FileKind> {
    match ModeType::from_raw_mode(mode) {
        ModeType::RegularFile => Some(FileKind::Regular),
        ModeType::Fifo => Some(FileKind::Fifo),
        ModeType::Socket => Some(FileKind::Socket),
        ModeType::CharacterDevice => Some(FileKind::CharDevice),
        ModeType::BlockDevice => Some(FileKind::BlockDevice),
        _ => None,
    }
}

/// Whether it leaves a whiteout is told apart.
pub fn rename_mode(flags: RenameFlags) -> Option<RenameMode> {
    match flags - RenameFlags::RENAME_WHITEOUT {
        RenameFlags::RENAME_NOREPLACE => Some(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Some(RenameMode::Exchange),
        rest => rest.is_empty().then_some(RenameMode::Replace),
    }
}

pub fn seek(offset: i64, whence: i32) -> Result<(u64, Seek), Errno> {
    match (u64::try_from(offset), whence) {
        (Ok(offset), SEEK_DATA) => Ok((offset, Seek::Data)),
        (Ok(offset), SEEK_HOLE) => Ok((offset, Seek::Hole)),
        (Ok(_), _) => Err(Errno::EINVAL),
        (Err(_), _) => Err(Errno::ENXIO),
    }
}

/// As `stat` counts them.
pub fn blocks(bytes: u64) -> u64 {
    bytes.div_ceil(512)
}

pub fn file_attr(attributes: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.inode.0),
        size: attributes.size,
        blocks: blocks(attributes.data_bytes + attributes.kept_bytes),
        atime: attributes.accessed.into(),
        mtime: attributes.modified.into(),
        ctime: attributes.changed.into(),
        crtime: attributes.born.unwrap_or_default().into(),
        kind: match attributes.kind {
            FileKind::Regular => FileType::RegularFile,
            FileKind::Directory => FileType::Directory,
            FileKind::Symlink => FileType::Symlink,
            FileKind::Fifo => FileType::NamedPipe,
            FileKind::Socket => FileType::Socket,
            FileKind::CharDevice => FileType::CharDevice,
            FileKind::BlockDevice => FileType::BlockDevice,
        },
        perm: attributes.mode,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        ..ABSENT
    }
}

/// A reply that an outcome answers as it stands.
pub trait Answer<Value>: Send + 'static {
    fn answer(self, outcome: Outcome<Value>);
}

macro_rules! answers {
    ($reply_type:ident, |$reply:ident, $value:tt: $value_type:ty| $success:expr) => {
        impl Answer<$value_type> for fuser::$reply_type {
            fn answer(self, outcome: Outcome<$value_type>) {
                let $reply = self;
                match outcome {
                    Ok($value) => $success,
                    Err(Refusal(errno)) => $reply.error(errno),
                }
            }
        }
    };
}

answers!(ReplyEmpty, |reply, (): ()| reply.ok());
answers!(ReplyEntry, |reply, file: Shown| reply.entry_with_ttls(
    &file.valid_for,
    &file.name_valid_for,
    &file.attr,
    file.generation
));
answers!(ReplyCreate, |reply, (file, opened): (Shown, Opened)| reply.created_with_ttls(
    &file.valid_for,
    &file.name_valid_for,
    &file.attr,
    file.generation,
    opened.handle,
    opened.flags
));
answers!(ReplyOpen, |reply, opened: Opened| reply.opened(opened.handle, opened.flags));
answers!(ReplyStatfs, |reply, usage: Usage| {
    let [blocks, free] = [usage.total_bytes, usage.free_bytes].map(|bytes| bytes / u64::from(BLOCK_BYTES));
    // There is no inode table to run out of, so offer a file for each free block.
    let free_files = usage.free_files.unwrap_or(free);
    let files = usage.files.saturating_add(free_files);
    reply.statfs(blocks, free, free, files, free_files, BLOCK_BYTES, NAME_BYTES, BLOCK_BYTES)
});
answers!(ReplyAttr, |reply, file: Shown| reply.attr(&file.valid_for, &file.attr));
answers!(ReplyStatx, |reply, file: Shown| reply.statx(&file.valid_for, &statx_attr(&file)));
answers!(ReplyData, |reply, data: Bytes| reply.data(&data));
answers!(ReplyData, |reply, pieces: Vec<Bytes>| {
    reply.data_vectored(&pieces.iter().map(|piece| IoSlice::new(piece)).collect::<Vec<_>>())
});
answers!(ReplyIoctl, |reply, output: Bytes| reply.ioctl(0, &output));
answers!(ReplyWrite, |reply, written_bytes: u64| reply.written(written_bytes as u32));
answers!(ReplyLseek, |reply, offset: u64| reply.offset(offset as i64));
