//! The reference model: a plain tree in memory, and what each change does to it.

mod access_list;
mod contents;
mod names;
mod quotas;
mod snapshots;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use mendfs_fs::{FileFlags, FileKind, Inode, Limits, RenameMode};
use rustix::io::Errno;

pub(super) use self::access_list::{UMASK, list_value};
pub(super) use self::contents::Ranges;
pub(super) use self::snapshots::BEFORE_RESTORE;
use super::files::grow;

pub(super) type Name = Vec<u8>;

/// Bytes that print as a length and a digest.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Data(pub Arc<Vec<u8>>);

impl fmt::Debug for Data {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes #{}", self.0.len(), &blake3::hash(&self.0).to_hex()[..6])
    }
}

impl Data {
    /// The part of a range that lies before the end.
    pub(super) fn within(&self, offset: usize, len: usize) -> &[u8] {
        &self.0[offset.min(self.0.len())..(offset + len).min(self.0.len())]
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            let own = Arc::make_mut(&mut self.0);
            grow(own, offset + bytes.len());
            own[offset..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    fn set_len(&mut self, len: usize) {
        let own = Arc::make_mut(&mut self.0);
        grow(own, len);
        own.truncate(len);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct File {
    pub kind: FileKind,
    pub mode: u16,
    /// A regular file's contents, or a symlink's target.
    pub data: Data,
    pub entries: BTreeMap<Name, Inode>,
    pub xattrs: BTreeMap<Name, Data>,
    pub flags: FileFlags,
    /// The parts of a regular file that are not holes.
    pub written: Ranges,
    /// The preallocated holes.
    pub preallocated: Ranges,
    /// The quota on what lies under a directory.
    pub limits: Option<Limits>,
    /// The directory of the innermost quota that it counts towards.
    pub counted_by: Option<Inode>,
    /// For the root, the snapshots as they show themselves, the oldest first.
    pub snapshots: Vec<(String, Tree)>,
}

impl File {
    pub(super) fn new(kind: FileKind, mode: u16, data: Data) -> Self {
        Self {
            kind,
            mode,
            data,
            entries: BTreeMap::new(),
            xattrs: BTreeMap::new(),
            flags: FileFlags::default(),
            written: Ranges::default(),
            preallocated: Ranges::default(),
            limits: None,
            counted_by: None,
            snapshots: Vec::new(),
        }
    }

    fn check_extensible(&self) -> Result<(), Errno> {
        if self.flags.immutable { Err(Errno::PERM) } else { Ok(()) }
    }

    fn check_unprotected(&self) -> Result<(), Errno> {
        if self.flags.immutable || self.flags.append_only { Err(Errno::PERM) } else { Ok(()) }
    }
}

/// A name in a directory.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Slot(pub Inode, pub Name);

impl fmt::Debug for Slot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.0.0, self.1.escape_ascii())
    }
}

#[derive(Clone, Debug)]
pub(super) enum Change {
    Create {
        at: Slot,
        kind: FileKind,
        mode: u16,
        target: Data,
    },
    /// Makes a file with no name in `dir`, writes it, and then links it.
    Publish {
        dir: Inode,
        data: Data,
        at: Slot,
    },
    Link {
        file: Inode,
        at: Slot,
    },
    Unlink(Slot),
    RemoveDir(Slot),
    Rename {
        from: Slot,
        to: Slot,
        mode: RenameMode,
    },
    RenameLeavingWhiteout {
        from: Slot,
        to: Slot,
    },
    SetFlags {
        file: Inode,
        flags: FileFlags,
    },
    SetQuota {
        dir: Inode,
        limits: Option<Limits>,
    },
    SetMode {
        file: Inode,
        mode: u16,
    },
    SetXattr {
        file: Inode,
        name: Name,
        value: Option<Data>,
    },
    Write {
        file: Inode,
        offset: usize,
        data: Data,
    },
    Truncate {
        file: Inode,
        size: usize,
    },
    Allocate {
        file: Inode,
        offset: usize,
        len: usize,
        keeps_size: bool,
    },
    ZeroRange {
        file: Inode,
        offset: usize,
        len: usize,
    },
    PunchHole {
        file: Inode,
        offset: usize,
        len: usize,
    },
    TakeSnapshot(String),
    /// By its place in the list.
    DeleteSnapshot(usize),
    /// With the whole tree that it was taken of.
    Restore(String, Tree),
    /// A fault may stop it after any run of data or hole. The client then cuts `len` down to what was copied.
    Copy {
        from: Inode,
        from_offset: usize,
        to: Inode,
        offset: usize,
        len: Cell<usize>,
    },
}

/// Every file that has a name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Tree(pub BTreeMap<Inode, Arc<File>>);

impl Tree {
    pub(super) fn of_kind(&self, kind: FileKind) -> Vec<Inode> {
        self.0.iter().filter(|(_, file)| file.kind == kind).map(|(&inode, _)| inode).collect()
    }

    pub(super) fn slots(&self) -> Vec<Slot> {
        self.0.iter().flat_map(|(&dir, file)| file.entries.keys().map(move |name| Slot(dir, name.clone()))).collect()
    }

    pub(super) fn at(&self, slot: &Slot) -> Option<Inode> {
        self.0.get(&slot.0)?.entries.get(&slot.1).copied()
    }

    pub(super) fn is_dir(&self, inode: Inode) -> bool {
        self.0[&inode].kind == FileKind::Directory
    }

    /// The link count that `stat` must show.
    pub(super) fn links(&self, inode: Inode) -> usize {
        if self.is_dir(inode) {
            2 + self.0[&inode].entries.values().filter(|&&child| self.is_dir(child)).count()
        } else {
            self.names_of(inode)
        }
    }

    fn names_of(&self, inode: Inode) -> usize {
        self.0.values().flat_map(|file| file.entries.values()).filter(|&&child| child == inode).count()
    }

    fn edit(&mut self, inode: Inode) -> &mut File {
        Arc::make_mut(self.0.get_mut(&inode).expect("changes name only files that exist"))
    }

    /// The tree after `change`, in which a new file has the number `fresh`.
    pub(super) fn after(&self, change: &Change, fresh: Inode) -> Result<Self, Errno> {
        let mut tree = self.clone();
        match *change {
            Change::Create { ref at, kind, mode, ref target } => {
                self.check_vacant(at)?;
                tree.make(at.0, fresh, File::new(kind, mode, target.clone()))?;
                tree.bind(at, Some(fresh));
            }
            Change::Publish { dir, ref data, ref at } => {
                tree.make(dir, fresh, File::new(FileKind::Regular, 0o666, Data::default()))?;
                tree.write(fresh, 0, &data.0)?;
                tree.link(fresh, at)?;
            }
            Change::Link { file, ref at } => tree.link(file, at)?,
            Change::Unlink(ref at) => tree.remove(at, false)?,
            Change::RemoveDir(ref at) => tree.remove(at, true)?,
            Change::Rename { ref from, ref to, mode } => tree.rename(from, to, mode, None)?,
            Change::RenameLeavingWhiteout { ref from, ref to } => {
                tree.rename(from, to, RenameMode::Replace, Some(fresh))?
            }
            Change::SetFlags { file, flags } => tree.edit(file).flags = flags,
            Change::SetQuota { dir, limits } => tree.set_quota(dir, limits),
            Change::SetMode { file, mode } => tree.edit_unprotected(file)?.set_mode(mode),
            Change::SetXattr { file, ref name, ref value } => {
                tree.edit_unprotected(file)?.set_xattr(name, value.clone())?
            }
            Change::Write { file, offset, ref data } => tree.write(file, offset, &data.0)?,
            Change::Truncate { file, size } => tree.edit_unprotected(file)?.truncate(size),
            Change::Allocate { file, offset, len, keeps_size } => {
                tree.allocate(file, offset..offset + len, keeps_size)?
            }
            Change::ZeroRange { file, offset, len } => {
                self.0[&file].check_unprotected()?;
                tree.allocate(file, offset..offset + len, false)?;
                tree.edit(file).clear(offset..offset + len);
                tree.edit(file).preallocated.insert(offset..offset + len);
            }
            Change::PunchHole { file, offset, len } => {
                tree.edit_unprotected(file)?.clear(offset..offset + len);
                tree.edit(file).preallocated.remove(offset..offset + len);
            }
            Change::TakeSnapshot(ref name) => tree.edit(Inode::ROOT).snapshots.push((name.clone(), self.frozen())),
            Change::DeleteSnapshot(place) => drop(tree.edit(Inode::ROOT).snapshots.remove(place)),
            Change::Restore(_, ref earlier) => return Ok(self.restored(earlier)),
            Change::Copy { .. } => return Ok(self.stages_of_copy(change)?.pop().unwrap_or(tree)),
        }
        Ok(tree)
    }

    fn edit_unprotected(&mut self, inode: Inode) -> Result<&mut File, Errno> {
        self.0[&inode].check_unprotected()?;
        Ok(self.edit(inode))
    }
}
