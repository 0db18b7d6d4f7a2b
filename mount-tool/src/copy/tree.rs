//! Copying a tree. One thread walks it and makes the directories, and a few others copy the files.
//!
//! Memory grows only with the depth of the tree, and with the files that have hard links yet to be met.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use mendfs_core::fs::FileKind;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::file::{Original, copy_owner, was_allowed};
use super::handle::{FileId, Handle, Metadata, Names, New, errno, if_present};
use super::path::{Location, names_a_directory};
use super::report::{Fault, Report};
use crate::output;

const WORKERS: usize = 4;
/// Each holds descriptors while it waits.
const QUEUED_FILES: usize = 64;
const OWNER_BITS: u16 = 0o700;
/// Such as for a link across quotas, or on a filesystem that has none. The file is then copied again.
const LINK_REFUSALS: [Errno; 5] = [Errno::XDEV, Errno::MLINK, Errno::PERM, Errno::ACCESS, Errno::NOTSUP];

/// Directories that a copy stays out of, each with what it is.
pub type Excluded = HashMap<FileId, String>;

/// A directory that is being filled. It gets its attributes when its last file is done, which would change its time.
struct Directory<'a, S: Handle, T: Handle> {
    original: Original<S>,
    copy: T,
    keeps_own_attributes: bool,
    report: &'a Report,
}

impl<S: Handle, T: Handle> Drop for Directory<'_, S, T> {
    fn drop(&mut self) {
        let copied =
            if self.keeps_own_attributes { Ok(()) } else { self.original.copy_attributes(&self.copy, self.report) };
        match copied {
            Ok(()) => self.report.copied(FileKind::Directory, 0),
            Err(fault) => self.report.failed(&self.original.path, fault),
        }
    }
}

/// A file to copy into a directory, under a name.
type Job<'a, S, T> = (Original<S>, Arc<Directory<'a, S, T>>, Vec<u8>);
/// A directory on the way down, and its names that are yet to be copied.
type Level<'a, S, T> = (Arc<Directory<'a, S, T>>, Names);

/// An error means that nothing was begun. What goes wrong later is told to `report`.
pub fn copy<S: Handle, T: Handle>(
    source: &Location<S>,
    target: &Location<T>,
    mut excluded: Excluded,
    report: &Report,
) -> Result<()> {
    let original = source.open().and_then(|file| Original::new(file, Vec::new()));
    let original = original.with_context(|| format!("cannot read {}", output::path(&source.path)))?;
    let unwritable = || format!("cannot write {}", output::path(&target.path));
    let present = if_present(target.open().and_then(|file| file.metadata())).with_context(unwritable)?;
    check_target(&original.metadata, present.as_ref(), target).with_context(unwritable)?;
    if original.metadata.kind != FileKind::Directory {
        original.copy_to(&target.dir, &target.name, report).unwrap_or_else(|fault| report.failed(b"", fault));
        return Ok(());
    }
    let names = original.file.names().with_context(|| format!("cannot read {}", output::path(&source.path)))?;
    let copy = match present {
        Some(_) => target.open(),
        // Now, since a second run after a kill would find the directory there, and leave it as it is.
        None => make_directory(&target.dir, &target.name).and_then(|copy| {
            copy_owner(&original.metadata, &copy)?;
            was_allowed(copy.set_mode(original.metadata.mode & 0o1777 | OWNER_BITS)).map(|_| copy)
        }),
    };
    let copy = copy.with_context(unwritable)?;
    excluded.insert(copy.metadata().with_context(unwritable)?.id, "the copy itself".into());
    let top = Arc::new(Directory { original, copy, keeps_own_attributes: present.is_some(), report });

    let (jobs, queue) = mpsc::sync_channel::<Job<S, T>>(QUEUED_FILES);
    let queue = Mutex::new(queue);
    let next_job = || queue.lock().recv().ok();
    let work = || {
        while let Some((original, dir, name)) = next_job() {
            if !report.is_stopped() {
                original.copy_to(&dir.copy, &name, report).unwrap_or_else(|fault| report.failed(&original.path, fault));
            }
        }
    };
    thread::scope(|threads| {
        (0..WORKERS).for_each(|_| drop(threads.spawn(work)));
        Walk { top, jobs, excluded, first_names: HashMap::new(), report }.run(names);
    });
    Ok(())
}

/// A file given by name replaces only one of its own kind, so that no slip replaces a device or a link to one.
fn check_target<T>(original: &Metadata, present: Option<&Metadata>, target: &Location<T>) -> Result<()> {
    let is_directory = original.kind == FileKind::Directory;
    match present {
        Some(present) if present.id == original.id => bail!("it is the original"),
        Some(present) if present.kind == original.kind => {}
        Some(Metadata { kind: FileKind::Directory, .. }) => {
            bail!("it is a directory; give the copy's own name, such as {}", output::path(&target.path.join("NAME")))
        }
        Some(_) if is_directory => bail!("it is not a directory"),
        Some(_) => bail!("it is another kind of file than the original"),
        None => ensure!(is_directory || !names_a_directory(&target.path), "only a directory's path may end in a slash"),
    }
    Ok(())
}

fn make_directory<T: Handle>(parent: &T, name: &[u8]) -> io::Result<T> {
    parent.make(name, New::plain(FileKind::Directory, OWNER_BITS))
}

struct Walk<'a, S: Handle, T: Handle> {
    top: Arc<Directory<'a, S, T>>,
    jobs: mpsc::SyncSender<Job<'a, S, T>>,
    excluded: Excluded,
    /// For each file with hard links: the path of its copy, and how many of its names have not been met.
    first_names: HashMap<FileId, (Vec<u8>, u64)>,
    report: &'a Report,
}

impl<'a, S: Handle, T: Handle> Walk<'a, S, T> {
    fn run(mut self, names: Names) {
        let mut levels = vec![(self.top.clone(), names)];
        while let Some((dir, names)) = levels.last_mut().filter(|_| !self.report.is_stopped()) {
            match names.next() {
                Some(Ok(name)) => {
                    let slash = if dir.original.path.is_empty() { &b""[..] } else { b"/" };
                    let path = [&dir.original.path, slash, &name].concat();
                    match self.visit(dir, name, &path) {
                        Ok(level) => levels.extend(level),
                        Err(fault) => self.report.failed(&path, fault),
                    }
                }
                Some(Err(error)) => {
                    self.report.failed(&dir.original.path, Fault::Read(error));
                    levels.pop();
                }
                None => drop(levels.pop()),
            }
        }
    }

    /// Returns the next level, if the name is that of a directory to enter.
    fn visit(
        &mut self,
        dir: &Arc<Directory<'a, S, T>>,
        name: Vec<u8>,
        path: &[u8],
    ) -> Result<Option<Level<'a, S, T>>, Fault> {
        let original = dir.original.file.child(&name).and_then(|file| Original::new(file, path.into()));
        let original = original.map_err(Fault::Read)?;
        if let Some(what) = self.excluded.get(&original.metadata.id) {
            self.report.remark("note", path, &format!("is left out, since it is {what}"));
        } else if original.metadata.kind == FileKind::Directory {
            let names = original.file.names().map_err(Fault::Read)?;
            let copy = self.enter(&dir.copy, &name).map_err(Fault::Write)?;
            return Ok(Some((
                Arc::new(Directory { original, copy, keeps_own_attributes: false, report: self.report }),
                names,
            )));
        } else if original.metadata.links > 1 {
            // On this thread, so that the first copy is there before its next name is met.
            self.link_or_copy(&original, &dir.copy, &name)?;
        } else {
            self.jobs.send((original, dir.clone(), name)).or(Err(Fault::Stopped))?;
        }
        Ok(None)
    }

    /// A directory of the target, made if need be.
    fn enter(&self, parent: &T, name: &[u8]) -> io::Result<T> {
        let Some(dir) = if_present(parent.child(name))? else { return make_directory(parent, name) };
        let found = dir.metadata()?;
        if found.kind != FileKind::Directory {
            return Err(Errno::NOTDIR.into());
        } else if let Some(what) = self.excluded.get(&found.id) {
            return Err(io::Error::other(format!("it is {what}")));
        } else if found.mode & OWNER_BITS != OWNER_BITS {
            // An earlier copy of a read-only directory.
            was_allowed(dir.set_mode(found.mode | OWNER_BITS))?;
        }
        Ok(dir)
    }

    fn link_or_copy(&mut self, original: &Original<S>, dir: &T, name: &[u8]) -> Result<(), Fault> {
        let Metadata { id, links, .. } = original.metadata;
        let Some((first, unmet)) = self.first_names.remove(&id) else {
            original.copy_to(dir, name, self.report)?;
            self.first_names.insert(id, (original.path.clone(), links - 1));
            return Ok(());
        };
        let mut names = first.split(|&byte| byte == b'/');
        let copy = self.top.copy.child(b".").and_then(|top| names.try_fold(top, |dir, name| dir.child(name)));
        if unmet > 1 {
            self.first_names.insert(id, (first, unmet - 1));
        }
        match copy.map_err(Fault::Write).and_then(|copy| original.link_to(&copy, dir, name, self.report)) {
            Err(Fault::Write(error)) if errno(&error).is_some_and(|errno| LINK_REFUSALS.contains(&errno)) => {
                original.copy_to(dir, name, self.report)?;
                self.report.count(|counts| counts.unlinked += 1);
                Ok(())
            }
            linked => linked,
        }
    }
}
