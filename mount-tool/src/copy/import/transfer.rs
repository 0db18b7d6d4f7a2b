//! One file on its way into the pool, with all its names.

use std::io;
use std::sync::Arc;

use mendfs_core::fs::{ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR, FileFlags, FileKind};
use rustix::io::Errno;

use super::directory::Directory;
use super::writers::Writers;
use super::{Import, compare, temporary_name};
use crate::copy::file::{Original, PRIVATE_MODE, was_allowed};
use crate::copy::handle::{New, errno, if_present};
use crate::copy::report::Fault;
use crate::copy::{FileId, Handle, KernelFile};

pub(super) struct Item<T> {
    /// As it was before any of it was read.
    pub original: Original<KernelFile>,
    /// At least one.
    pub names: Vec<(Arc<Directory<T>>, Vec<u8>)>,
}

pub(super) struct Transfer<T: Handle> {
    pub item: Item<T>,
    /// The files that the pool has under its names, or else a new one. Missing names become links to the first.
    copies: Vec<T>,
    /// For each name, which of those it is in the pool.
    found: Vec<Option<FileId>>,
    temporary: Option<TemporaryName<T>>,
}

/// For a copy that cannot do without a name. Removed when it is dropped.
struct TemporaryName<T: Handle>(Arc<Directory<T>>, Vec<u8>);

impl<T: Handle> Drop for TemporaryName<T> {
    fn drop(&mut self) {
        self.0.copy.remove(&self.1).ok();
    }
}

impl<T: Handle> Transfer<T> {
    pub fn new(item: Item<T>) -> Self {
        Self { item, copies: Vec::new(), found: Vec::new(), temporary: None }
    }

    /// Drops a copy that has no name yet.
    pub fn give_up(self) -> Item<T> {
        self.item
    }

    pub fn original_id(&self) -> FileId {
        self.item.original.metadata.id
    }

    fn is_new(&self) -> bool {
        self.found.iter().all(Option::is_none)
    }

    /// Makes a copy, unless the pool has one. If any name is taken by something else, the file is left whole.
    pub fn copy(&mut self, import: &Import) -> Result<(), Fault> {
        for (dir, name) in &self.item.names {
            let Some(present) = if_present(dir.copy.child(name)).map_err(Fault::Write)? else {
                self.found.push(None);
                continue;
            };
            let id = present.metadata().map_err(Fault::Write)?.id;
            if !self.found.contains(&Some(id)) {
                if let Some(what) = compare::outline(&self.item.original, &present)? {
                    return Err(clash(&dir.path_of(name), what));
                }
                self.copies.push(present);
            }
            self.found.push(Some(id));
        }
        if self.is_new() { self.make_copy(import) } else { Ok(()) }
    }

    fn make_copy(&mut self, import: &Import) -> Result<(), Fault> {
        let (original, dir) = (&self.item.original, &self.item.names[0].0);
        let (kind, device) = (original.metadata.kind, original.metadata.device);
        let reader = (kind == FileKind::Regular).then(|| original.file.for_reading());
        let reader = reader.transpose().map_err(Fault::Read)?;
        let unnamed = if reader.is_some() { dir.copy.make_unnamed(PRIVATE_MODE).map_err(Fault::Write)? } else { None };
        let copy = match unnamed {
            Some(copy) => copy,
            None => {
                let link_target = (kind == FileKind::Symlink).then(|| original.file.link_target());
                let link_target = &link_target.transpose().map_err(Fault::Read)?.unwrap_or_default();
                let TemporaryName(_, name) = self.temporary.insert(TemporaryName(dir.clone(), temporary_name()));
                dir.copy.make(name, New { kind, mode: PRIVATE_MODE, device, link_target }).map_err(Fault::Write)?
            }
        };
        if dir.has_default_list && kind != FileKind::Symlink {
            drop_inherited_lists(&copy)?;
        }
        if let Some(reader) = reader {
            original.copy_data(&reader, &copy, import.report)?;
            copy.flush(false).map_err(Fault::Write)?;
        }
        original.copy_attributes(&copy, import.report)?;
        self.copies.push(copy);
        Ok(())
    }

    /// Passes only if deleting the original would lose nothing.
    pub fn verify(&mut self, import: &Import, writers: &Writers) -> Result<(), Fault> {
        writers.check(self.original_id())?;
        for copy in &self.copies {
            let difference = compare::whole(&self.item.original, copy, import.report)?;
            self.check_unchanged()?;
            match difference {
                None => {}
                Some(what) if self.is_new() => {
                    let hint = if rustix::process::geteuid().is_root() { "" } else { "; run this as root" };
                    return Err(Fault::Refused(format!("stays, since its copy would differ in its {what}{hint}")));
                }
                Some(what) => return Err(clash(&self.item.original.path, what)),
            }
        }
        Ok(())
    }

    /// Any change to a file moves its change time, which no program can set back.
    pub fn check_unchanged(&self) -> Result<(), Fault> {
        let (now, then) = (self.item.original.file.metadata().map_err(Fault::Read)?, &self.item.original.metadata);
        let is_same = (now.size, now.modified, now.changed) == (then.size, then.modified, then.changed);
        if is_same { Ok(()) } else { Err(Fault::changed()) }
    }

    /// Gives the copy the names that it lacks. A link never replaces anything.
    pub fn name(&mut self, import: &Import) -> Result<(), Fault> {
        self.check_unchanged()?;
        let copy = &self.copies[0];
        for ((dir, name), _) in self.item.names.iter().zip(&self.found).filter(|(_, found)| found.is_none()) {
            dir.copy.link(name, copy).map_err(Fault::Write)?;
        }
        self.temporary = None;
        // Last, since an immutable file takes no further name.
        if self.item.original.metadata.kind == FileKind::Regular && self.found.contains(&None) {
            let flags = self.item.original.file.flags();
            if flags != FileFlags::default() && !was_allowed(copy.set_flags(flags)).map_err(Fault::Write)? {
                import.report.count(|counts| counts.lacking_attributes += 1);
            }
        }
        Ok(())
    }

    /// Whether each name in the pool still leads to the copy as it was read back.
    pub fn check_copies(&self) -> Result<(), Fault> {
        let (first, original) = (self.copies[0].metadata().map_err(Fault::Write)?.id, &self.item.original.metadata);
        for ((dir, name), found) in self.item.names.iter().zip(&self.found) {
            let now = if_present(dir.copy.child(name).and_then(|copy| copy.metadata())).map_err(Fault::Write)?;
            let expected = (found.unwrap_or(first), original.size, original.modified);
            if now.is_none_or(|now| (now.id, now.size, now.modified) != expected) {
                return Err(Fault::Refused("stays, since its copy in the pool was changed meanwhile".into()));
            }
        }
        Ok(())
    }

    pub fn count(&self, import: &Import) {
        let metadata = &self.item.original.metadata;
        let mut bytes = if metadata.kind == FileKind::Regular { metadata.size } else { 0 };
        for found in &self.found {
            if found.is_none() || import.moves {
                import.report.copied(metadata.kind, std::mem::take(&mut bytes));
            } else {
                import.report.count(|counts| counts.present += 1);
            }
        }
    }
}

fn clash(path: &[u8], what: &str) -> Fault {
    let path = crate::output::text(path);
    Fault::Refused(format!("is left out, since the pool's {path} differs in its {what}; rename or delete one of them"))
}

/// A new file takes the default access list of its directory, which its original may not have.
pub(super) fn drop_inherited_lists(copy: &impl Handle) -> Result<(), Fault> {
    let remove = |name: &str| -> io::Result<()> {
        match copy.remove_xattr(name.as_bytes()) {
            Err(error) if errno(&error) == Some(Errno::NODATA) => Ok(()),
            removed => was_allowed(removed).map(drop),
        }
    };
    [ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR].into_iter().try_for_each(remove).map_err(Fault::Write)
}
