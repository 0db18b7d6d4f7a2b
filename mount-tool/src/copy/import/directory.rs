//! A source directory together with its copy.
//!
//! A copy has its owner and attributes before it has its name. Its times change while it is filled, and so do those of
//! a source that is being emptied. So until it is left, the times that it is to have lie in one of its attributes, where
//! the next import finds them after a kill.

use std::collections::hash_map::{Entry, HashMap};
use std::io;
use std::sync::{Arc, Weak};

use mendfs_core::fs::{DEFAULT_LIST_XATTR, FileKind, Timestamp};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::transfer::drop_inherited_lists;
use super::{Import, is_leftover, removal, temporary_name};
use crate::copy::file::{Original, was_allowed};
use crate::copy::handle::{New, errno, if_present};
use crate::copy::report::Fault;
use crate::copy::{FileId, Handle, KernelFile, Metadata};

const UNFINISHED_XATTR: &[u8] = b"user.mendfs.import";
const OWNER_BITS: u16 = 0o700;

pub(super) struct Directory<T> {
    /// Which of the sources it is in.
    pub tree: usize,
    /// From the top of that source.
    path: Vec<u8>,
    pub source: Arc<KernelFile>,
    pub source_id: FileId,
    /// Where the source is, unless it is to stay.
    entry: Option<(Arc<KernelFile>, Vec<u8>)>,
    pub copy: T,
    pub copy_id: FileId,
    /// Whether new files in the copy inherit an access list.
    pub has_default_list: bool,
}

impl<T> Directory<T> {
    pub fn path_of(&self, name: &[u8]) -> Vec<u8> {
        if self.path.is_empty() { name.into() } else { [&self.path, &b"/"[..], name].concat() }
    }

    /// One that still holds something, or is a mount point, just stays.
    pub fn remove_source_if_empty(&self) {
        let Some((parent, name)) = &self.entry else { return };
        if parent.child(name).and_then(|found| found.metadata()).is_ok_and(|found| found.id == self.source_id) {
            parent.remove_directory(name).ok();
        }
    }
}

/// What a copy gets when it is left.
#[derive(Clone, Copy)]
struct Finish {
    mode: u16,
    accessed: Timestamp,
    modified: Timestamp,
}

impl Finish {
    fn of(&Metadata { mode, accessed, modified, .. }: &Metadata) -> Self {
        Self { mode, accessed, modified }
    }

    fn parse(stored: &[u8]) -> Option<Self> {
        let mut fields = str::from_utf8(stored).ok()?.split(' ');
        let mode = u16::from_str_radix(fields.next()?, 8).ok()? & 0o7777;
        let mut time = || fields.next()?.parse().ok().map(Timestamp);
        Some(Self { mode, accessed: time()?, modified: time()? })
    }

    /// Also lets this user fill a directory that is read-only.
    fn store(self, copy: &impl Handle) -> io::Result<()> {
        if self.mode & OWNER_BITS != OWNER_BITS && !geteuid().is_root() {
            was_allowed(copy.set_mode(self.mode | OWNER_BITS))?;
        }
        let stored = format!("{:o} {} {}", self.mode, self.accessed.0, self.modified.0);
        was_allowed(copy.set_xattr(UNFINISHED_XATTR, stored.as_bytes())).map(drop)
    }

    fn apply(self, copy: &impl Handle) -> io::Result<()> {
        was_allowed(copy.set_times(self.accessed, self.modified))?;
        match copy.remove_xattr(UNFINISHED_XATTR) {
            Err(error) if errno(&error) == Some(Errno::NODATA) => {}
            removed => _ = was_allowed(removed)?,
        }
        if self.mode & OWNER_BITS != OWNER_BITS && copy.metadata()?.mode == self.mode | OWNER_BITS {
            was_allowed(copy.set_mode(self.mode))?;
        }
        Ok(())
    }
}

/// The directories that are being filled.
pub(super) struct Directories<'a, T> {
    import: &'a Import<'a>,
    /// Each comes after the one that it is in.
    entered: Vec<Arc<Directory<T>>>,
    by_path: HashMap<(usize, Vec<u8>), Weak<Directory<T>>>,
    /// By copy, with how many sources are filling it.
    unfinished: HashMap<FileId, (Option<Finish>, usize)>,
}

impl<'a, T: Handle> Directories<'a, T> {
    pub fn new(import: &'a Import<'a>) -> Self {
        Self { import, entered: Vec::new(), by_path: HashMap::new(), unfinished: HashMap::new() }
    }

    pub fn count(&self) -> usize {
        self.entered.len()
    }

    pub fn enter_top(
        &mut self,
        tree: usize,
        source: Original<KernelFile>,
        (parent, name): (&T, &[u8]),
    ) -> Result<Arc<Directory<T>>, Fault> {
        self.pair(tree, source, (parent, name), None)
    }

    pub fn enter(
        &mut self,
        parent: &Directory<T>,
        name: &[u8],
        source: Original<KernelFile>,
    ) -> Result<Arc<Directory<T>>, Fault> {
        let may_go = !self.import.protected.is_above(parent.source_id, name) && name != b"lost+found";
        self.pair(parent.tree, source, (&parent.copy, name), may_go.then(|| (parent.source.clone(), name.into())))
    }

    /// Enters a directory again, from the top of its tree.
    pub fn reenter(&mut self, top: &Arc<Directory<T>>, path: &[u8]) -> Result<Arc<Directory<T>>, Fault> {
        let mut dir = top.clone();
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            let path = dir.path_of(name);
            dir = match self.by_path.get(&(top.tree, path.clone())).and_then(Weak::upgrade) {
                Some(known) => known,
                None => {
                    let source = dir.source.child(name).and_then(|file| Original::new(file, path));
                    let source = source.map_err(Fault::Read)?;
                    if source.metadata.kind != FileKind::Directory {
                        return Err(Fault::Read(Errno::NOTDIR.into()));
                    }
                    self.enter(&dir, name, source)?
                }
            };
        }
        Ok(dir)
    }

    fn pair(
        &mut self,
        tree: usize,
        source: Original<KernelFile>,
        (parent, name): (&T, &[u8]),
        entry: Option<(Arc<KernelFile>, Vec<u8>)>,
    ) -> Result<Arc<Directory<T>>, Fault> {
        let (copy, is_new) = match if_present(parent.child(name)).map_err(Fault::Write)? {
            Some(copy) => (copy, false),
            None => self.make(&source, parent, name)?,
        };
        let found = copy.metadata().map_err(Fault::Write)?;
        if found.kind != FileKind::Directory {
            return Err(Fault::Refused("is a directory, and the pool has another kind of file by that name".into()));
        }
        let xattrs = copy.xattrs().map_err(Fault::Write)?;
        let xattr = |wanted: &[u8]| xattrs.iter().find(|(name, _)| name == wanted).map(|(_, value)| value);
        if let Entry::Vacant(unseen) = self.unfinished.entry(found.id) {
            let (stored, is_top) =
                (xattr(UNFINISHED_XATTR).and_then(|text| Finish::parse(text)), source.path.is_empty());
            // One that the pool has already keeps its own attributes, and below the top its times too.
            let finish = stored.or((!is_top).then(|| Finish::of(&found)));
            if !is_new {
                finish.map_or(Ok(()), |finish| finish.store(&copy)).map_err(Fault::Write)?;
            }
            if !is_new && (stored.is_some() || is_top) {
                remove_leftovers(&copy).map_err(Fault::Write)?;
            }
            unseen.insert((finish, 0));
        }
        let (finish, fillers) = self.unfinished.get_mut(&found.id).expect("it was just added");
        *fillers += 1;
        let (own, wanted) = (finish.map_or(found.mode, |finish| finish.mode), &source.metadata);
        let is_other_owner = geteuid().is_root() && (found.uid, found.gid) != (wanted.uid, wanted.gid);
        if !is_new && entry.is_some() && (own != wanted.mode || is_other_owner) {
            let what = "is merged into a directory with another owner or mode, which stays as it is";
            self.import.report.remark_in(&self.import.sources[tree], "warning", &source.path, what);
        }
        let is_apart = if self.import.moves { is_apart(&source.file, &copy) } else { Ok(true) };
        let directory = Arc::new(Directory {
            tree,
            path: source.path,
            source_id: source.metadata.id,
            source: source.file.into(),
            entry: entry.filter(|_| matches!(is_apart, Ok(true))),
            has_default_list: xattr(DEFAULT_LIST_XATTR.as_bytes()).is_some(),
            copy_id: found.id,
            copy,
        });
        self.entered.push(directory.clone());
        if !is_apart.map_err(Fault::Write)? {
            return Err(Fault::Refused("shows the pool's own files, so deleting them there would lose them".into()));
        }
        self.by_path.insert((tree, directory.path.clone()), Arc::downgrade(&directory));
        if self.import.moves {
            removal::put_back_leftovers(self.import, &directory);
        }
        Ok(directory)
    }

    /// Also returns whether it is new, since another import may be quicker.
    fn make(&self, source: &Original<KernelFile>, parent: &T, name: &[u8]) -> Result<(T, bool), Fault> {
        let temporary = temporary_name();
        let copy = parent.make(&temporary, New::plain(FileKind::Directory, OWNER_BITS)).map_err(Fault::Write)?;
        let named = drop_inherited_lists(&copy).and_then(|()| {
            source.copy_attributes(&copy, self.import.report)?;
            let finish = Finish { mode: copy.metadata().map_err(Fault::Write)?.mode, ..Finish::of(&source.metadata) };
            finish.store(&copy).and_then(|()| parent.rename_new(&temporary, parent, name)).map_err(Fault::Write)
        });
        match named.inspect_err(|_| drop(parent.remove_directory(&temporary))) {
            Ok(()) => self.import.report.copied(FileKind::Directory, 0),
            Err(fault) if super::is_write_error(&fault, Errno::EXIST) => {
                return Ok((parent.child(name).map_err(Fault::Write)?, false));
            }
            Err(fault) => return Err(fault),
        }
        Ok((copy, true))
    }

    /// Finishes the directories that nothing is being copied into any more. Returns them, the innermost first.
    pub fn leave_unused(&mut self) -> Vec<Directory<T>> {
        let mut left = Vec::new();
        for directory in std::mem::take(&mut self.entered) {
            match Arc::try_unwrap(directory) {
                Ok(unused) => left.push(unused),
                Err(in_use) => self.entered.push(in_use),
            }
        }
        self.by_path.retain(|_, directory| directory.strong_count() > 0);
        left.reverse();
        left.retain(|directory| {
            let (finish, fillers) = self.unfinished.get_mut(&directory.copy_id).expect("it was entered");
            *fillers -= 1;
            let Some(finish) = (*fillers == 0).then_some(*finish) else { return true };
            self.unfinished.remove(&directory.copy_id);
            let finished = finish.map_or(Ok(()), |finish| finish.apply(&directory.copy));
            finished.map_err(|error| self.import.fail_at(directory.tree, &directory.path, Fault::Write(error))).is_ok()
        });
        left
    }
}

/// Deletes what a killed import has left under temporary names.
fn remove_leftovers(dir: &impl Handle) -> io::Result<()> {
    for name in dir.names()? {
        let name = name?;
        if is_leftover(&name) {
            dir.remove(&name).or_else(|_| dir.remove_directory(&name)).ok();
        }
    }
    Ok(())
}

/// Whether a source is not just a view of its own copy, as through a union of disks that has the pool among them.
fn is_apart(source: &KernelFile, copy: &impl Handle) -> io::Result<bool> {
    let probe = temporary_name();
    copy.make(&probe, New::plain(FileKind::Regular, 0o600))?;
    let is_seen = source.child(&probe).is_ok();
    copy.remove(&probe).map(|()| !is_seen)
}
