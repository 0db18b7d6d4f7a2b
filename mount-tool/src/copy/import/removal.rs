//! Deleting originals whose copies are durable.
//!
//! Between a look at a name and its deletion, a program could open the file or save a new one over it. So each name is
//! first moved into a folder beside it, where no program looks. What is there, has not changed and is open for writing
//! nowhere is deleted, and the rest is put back. After a kill, the next import puts everything back.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use mendfs_core::fs::FileKind;
use rustix::io::Errno;

use super::Import;
use super::directory::Directory;
use super::transfer::Transfer;
use super::writers::Writers;
use crate::copy::handle::{New, errno};
use crate::copy::report::Fault;
use crate::copy::{FileId, Handle, KernelFile, Metadata};
use crate::output::one_line;

/// The name of that folder.
pub(super) const ASIDE: &[u8] = b".mendfs-moving";

/// A name that is to go.
struct Doomed {
    home: Arc<KernelFile>,
    /// `None` if it is still at home, since its disk is too full for the folder.
    aside: Option<Arc<KernelFile>>,
    name: Vec<u8>,
}

impl Doomed {
    fn place(&self) -> &KernelFile {
        self.aside.as_ref().unwrap_or(&self.home)
    }

    fn put_back(&self) -> io::Result<()> {
        self.aside.as_ref().map_or(Ok(()), |aside| aside.rename_new(&self.name, &self.home, &self.name))
    }
}

/// For each source directory: it, and its folder.
type Folders = HashMap<FileId, (Arc<KernelFile>, Option<Arc<KernelFile>>)>;

pub(super) fn remove_originals<T: Handle>(batch: Vec<Transfer<T>>) -> Vec<(Transfer<T>, Result<(), Fault>)> {
    let mut folders = Folders::new();
    let set_aside = |transfer| {
        let mut names = Vec::new();
        (set_aside(transfer, &mut folders, &mut names), names)
    };
    let doomed: Vec<_> = batch.iter().map(set_aside).collect();
    let writers = Writers::find(batch.iter().map(Transfer::original_id));
    let mut outcomes = Vec::new();
    for (transfer, (outcome, mut names)) in batch.into_iter().zip(doomed) {
        let mut outcome = outcome.and_then(|()| remove(&transfer.item.original.metadata, &mut names, &writers));
        for name in names {
            outcome = name.put_back().map_err(stranded).and(outcome);
        }
        outcomes.push((transfer, outcome));
    }
    folders.values().filter(|(_, aside)| aside.is_some()).for_each(|(home, _)| drop(home.remove_directory(ASIDE)));
    outcomes
}

fn set_aside<T: Handle>(transfer: &Transfer<T>, folders: &mut Folders, doomed: &mut Vec<Doomed>) -> Result<(), Fault> {
    transfer.check_copies()?;
    transfer.check_unchanged().map_err(|_| outdated())?;
    for (dir, name) in &transfer.item.names {
        let (home, aside) = folders.entry(dir.source_id).or_insert_with(|| {
            let made = dir.source.make(ASIDE, New::plain(FileKind::Directory, 0o700)).ok();
            (dir.source.clone(), made.or_else(|| open_folder(&dir.source)).map(Arc::new))
        });
        let aside = match aside.as_ref().map(|aside| home.rename_new(name, aside, name)) {
            Some(Err(error)) if matches!(errno(&error), Some(Errno::NOSPC | Errno::DQUOT | Errno::XDEV)) => None,
            Some(Err(error)) => return Err(undeletable(error)),
            _ => aside.clone(),
        };
        doomed.push(Doomed { home: home.clone(), aside, name: name.clone() });
    }
    Ok(())
}

/// Takes each name off the list once it is gone.
fn remove(then: &Metadata, names: &mut Vec<Doomed>, writers: &Writers) -> Result<(), Fault> {
    writers.check(then.id).map_err(|_| outdated())?;
    // Moving it aside has changed its change time.
    let state = |file: &Metadata| (file.id, file.size, file.modified, file.mode, file.uid, file.gid);
    while let Some(doomed) = names.last() {
        let now = doomed.place().child(&doomed.name).and_then(|file| file.metadata()).map_err(undeletable)?;
        if state(&now) != state(then) {
            return Err(outdated());
        }
        doomed.place().remove(&doomed.name).map_err(undeletable)?;
        names.pop();
    }
    Ok(())
}

fn open_folder(home: &KernelFile) -> Option<KernelFile> {
    home.child(ASIDE).ok().filter(|found| found.metadata().is_ok_and(|found| found.kind == FileKind::Directory))
}

/// Undoes what a killed import had moved aside.
pub(super) fn put_back_leftovers<T>(import: &Import, dir: &Directory<T>) {
    let Some(aside) = open_folder(&dir.source) else { return };
    let names = aside.names().and_then(Iterator::collect::<io::Result<Vec<_>>>).unwrap_or_else(|error| {
        import.fail_at(dir.tree, &dir.path_of(ASIDE), Fault::Read(error));
        Vec::new()
    });
    for name in names {
        if let Err(error) = aside.rename_new(&name, &dir.source, &name) {
            import.fail_at(dir.tree, &dir.path_of(&name), stranded(error));
        }
    }
    dir.source.remove_directory(ASIDE).ok();
}

fn outdated() -> Fault {
    Fault::Refused("stays, since a program changed or opened it just now; the pool has it as it was before".into())
}

fn undeletable(error: io::Error) -> Fault {
    Fault::Refused(format!("is in the pool, and cannot be deleted: {}", one_line(&error.into())))
}

fn stranded(error: io::Error) -> Fault {
    let (folder, why) = (String::from_utf8_lossy(ASIDE), one_line(&error.into()));
    Fault::Refused(format!("lies in the folder {folder} beside it, and cannot be put back: {why}"))
}
