//! Choosing the files of each batch.
//!
//! A copy takes room on every disk of the pool, and its original frees room on only one. So each source has a cursor of
//! its own, and the next file always comes from the disk that has the least room.
//!
//! A file with hard links frees nothing until its last name goes, so it waits until all its names have been met, and is
//! then taken in one piece. Memory grows with the names that wait, and with the directories that are being listed.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use mendfs_core::fs::{FileKind, SNAPSHOTS_NAMES};

use super::Import;
use super::directory::{Directories, Directory};
use super::removal::ASIDE;
use super::transfer::Item;
use crate::copy::file::Original;
use crate::copy::report::Fault;
use crate::copy::{FileId, Handle, KernelFile, Location};
use crate::output;

/// A batch is this part of the room on the fullest source disk, within the bounds below.
const ROOM_DIVISOR: u64 = 4;
const LEAST_BATCH_BYTES: u64 = 4 << 20;
const MOST_BATCH_BYTES: u64 = 1 << 30;

/// A directory on the way down, and its names that are yet to be met, the last first.
type Level<T> = (Arc<Directory<T>>, Vec<Vec<u8>>);
/// A source, and a path from its top.
type Name = (usize, Vec<u8>);

struct Cursor<T> {
    levels: Vec<Level<T>>,
    /// What its disk will have free once the batch so far has left it.
    free_bytes: u64,
}

pub(super) struct Walk<'a, T> {
    import: &'a Import<'a>,
    pub directories: Directories<'a, T>,
    root_id: FileId,
    tops: Vec<Arc<Directory<T>>>,
    cursors: Vec<Cursor<T>>,
    /// The names so far of each file that has more.
    linked: HashMap<FileId, Vec<Name>>,
    /// Once every name has been met: the files that have further names outside the sources.
    partly_outside: BTreeMap<Vec<Name>, FileId>,
}

impl<'a, T: Handle> Walk<'a, T> {
    pub fn begin(import: &'a Import<'a>, root: &T) -> Result<Self> {
        let sources = open_sources(import)?;
        let unwritable = || format!("cannot write {}", output::path(import.into));
        let into = Location::in_pool(root, &import.into.join(""), true).with_context(unwritable)?;
        let (tops, cursors, linked, partly_outside) = Default::default();
        let (directories, root_id) = (Directories::new(import), root.metadata()?.id);
        let mut walk = Self { import, directories, root_id, tops, cursors, linked, partly_outside };
        for (tree, source) in sources.into_iter().enumerate() {
            let top = walk.directories.enter_top(tree, source, (&into.dir, &into.name));
            let shown = output::path(&import.sources[tree]);
            walk.tops.push(top.map_err(|fault| match fault {
                Fault::Write(error) => anyhow!(error).context(unwritable()),
                Fault::Read(error) => anyhow!(error).context(format!("cannot read {shown}")),
                Fault::Refused(why) => anyhow!("{shown} {why}"),
                Fault::Stopped => anyhow!("interrupted"),
            })?);
        }
        walk.tops.clone().into_iter().for_each(|top| walk.add_cursor(top));
        Ok(walk)
    }

    /// A directory on the way to a node gets a cursor of its own at once, since it may be another disk.
    fn add_cursor(&mut self, dir: Arc<Directory<T>>) {
        let mut names = self.list(&dir);
        for name in names.extract_if(.., |name| self.import.protected.is_above(dir.source_id, name)).collect::<Vec<_>>()
        {
            match self.meet(&dir, &name) {
                Some(Met::Directory(inner)) => self.add_cursor(inner),
                Some(Met::File(_)) => names.push(name),
                None => {}
            }
        }
        self.cursors.push(Cursor { levels: vec![(dir, names)], free_bytes: 0 });
    }

    fn list(&self, dir: &Directory<T>) -> Vec<Vec<u8>> {
        let mut names = dir.source.names().and_then(Iterator::collect::<io::Result<Vec<_>>>).unwrap_or_else(|error| {
            self.import.fail_at(dir.tree, &dir.path_of(b""), Fault::Read(error));
            Vec::new()
        });
        names.retain(|name| !self.import.moves || name != ASIDE);
        names.sort_unstable_by(|one, other| other.cmp(one));
        names
    }

    /// `None` at the end. A batch may have only directories, and then is empty.
    pub fn next_batch(&mut self, most_names: usize) -> Option<Vec<Item<T>>> {
        if self.cursors.is_empty() && self.linked.is_empty() && self.partly_outside.is_empty() {
            return None;
        }
        for cursor in &mut self.cursors {
            cursor.free_bytes = cursor.levels.last().and_then(|(dir, _)| dir.source.free_bytes().ok()).unwrap_or(0);
        }
        let least_free = self.cursors.iter().map(|cursor| cursor.free_bytes).min().filter(|_| self.import.moves);
        let most_bytes = (least_free.unwrap_or(u64::MAX) / ROOM_DIVISOR).clamp(LEAST_BATCH_BYTES, MOST_BATCH_BYTES);
        let (mut batch, mut names, mut bytes, held) = (Vec::new(), 0, 0, self.directories.count());
        while names + self.directories.count() - held < most_names && bytes < most_bytes {
            if self.import.report.is_stopped() {
                break;
            }
            let item = if let Some(fullest) = (0..self.cursors.len()).min_by_key(|&at| self.cursors[at].free_bytes) {
                self.advance(fullest)
            } else {
                self.partly_outside.extend(self.linked.drain().map(|(id, names)| (names, id)));
                let Some((names, id)) = self.partly_outside.pop_first() else { break };
                self.gather(id, names)
            };
            if let Some(item) = item {
                (names, bytes) = (names + item.names.len(), bytes.saturating_add(item.original.metadata.size));
                batch.push(item);
            }
        }
        Some(batch)
    }

    /// Lets go of every directory.
    pub fn abandon(&mut self) {
        (self.tops, self.cursors) = Default::default();
    }

    /// Meets the next name of a cursor.
    fn advance(&mut self, at: usize) -> Option<Item<T>> {
        let levels = &mut self.cursors[at].levels;
        let Some((dir, names)) = levels.last_mut() else {
            self.cursors.remove(at);
            return None;
        };
        let Some(name) = names.pop() else {
            levels.pop();
            return None;
        };
        let dir = dir.clone();
        let item = match self.meet(&dir, &name)? {
            Met::Directory(inner) => {
                let names = self.list(&inner);
                self.cursors[at].levels.push((inner, names));
                return None;
            }
            Met::File(original) if original.metadata.links <= 1 && !self.linked.contains_key(&original.metadata.id) => {
                Item { original, names: vec![(dir, name)] }
            }
            Met::File(Original { metadata, path, .. }) => {
                let names = self.linked.entry(metadata.id).or_default();
                names.push((dir.tree, path));
                let names = (names.len() as u64 >= metadata.links).then(|| self.linked.remove(&metadata.id))??;
                self.gather(metadata.id, names)?
            }
        };
        self.cursors[at].free_bytes = self.cursors[at].free_bytes.saturating_add(item.original.metadata.size);
        Some(item)
    }

    /// `None` for a name that is left out, or that has failed.
    fn meet(&mut self, dir: &Directory<T>, name: &[u8]) -> Option<Met<T>> {
        let (import, path) = (self.import, dir.path_of(name));
        let leave_out = |what: &str| {
            let what = format!("is left out, since it is {what}");
            import.report.remark_in(&import.sources[dir.tree], "note", &path, &what);
            Ok(None)
        };
        let mut met = || {
            if let Some(what) = import.protected.entry(dir.source_id, name) {
                return leave_out(what);
            }
            let original = dir.source.child(name).and_then(|file| Original::new(file, path.clone()));
            let original = original.map_err(Fault::Read)?;
            let is_directory = original.metadata.kind == FileKind::Directory;
            if is_directory && name == b"lost+found" && original.file.names().is_ok_and(|mut all| all.next().is_none())
            {
                return Ok(None);
            } else if let Some(what) = import.protected.file(&original.file, &original.metadata).map_err(Fault::Read)? {
                return leave_out(what);
            } else if dir.copy_id == self.root_id && SNAPSHOTS_NAMES.iter().any(|own| own.as_bytes() == name) {
                return Err(Fault::Refused("has the name of the pool's snapshots; import it with --into".into()));
            }
            Ok(Some(match is_directory {
                true => Met::Directory(self.directories.enter(dir, name, original)?),
                false => Met::File(original),
            }))
        };
        met().unwrap_or_else(|fault| {
            import.fail_at(dir.tree, &path, fault);
            None
        })
    }

    /// A file with all of its names that still are.
    fn gather(&mut self, id: FileId, paths: Vec<Name>) -> Option<Item<T>> {
        let (mut original, mut names) = (None, Vec::new());
        for (tree, path) in paths {
            let (above, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
            let found = self.directories.reenter(&self.tops[tree], above).and_then(|dir| {
                let found = dir.source.child(name).and_then(|file| Original::new(file, path.clone()));
                let found = Some(found.map_err(Fault::Read)?).filter(|found| found.metadata.id == id);
                Ok((dir, found.ok_or_else(Fault::changed)?))
            });
            match found {
                Ok((dir, found)) => {
                    original.get_or_insert(found);
                    names.push((dir, name.to_vec()));
                }
                Err(fault) => self.import.fail_at(tree, &path, fault),
            }
        }
        Some(Item { original: original?, names })
    }
}

enum Met<T> {
    Directory(Arc<Directory<T>>),
    File(Original<KernelFile>),
}

/// Refuses sources that overlap, whose files would be met twice.
fn open_sources(import: &Import) -> Result<Vec<Original<KernelFile>>> {
    let mut opened: Vec<(Original<KernelFile>, Vec<FileId>)> = Vec::new();
    for path in import.sources {
        let shown = output::path(path);
        let source = match KernelFile::directory(path).and_then(|dir| Original::new(dir, Vec::new())) {
            Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
                bail!("{shown} is not a directory; `mendfs put` copies a single file")
            }
            source => source.with_context(|| format!("cannot read {shown}"))?,
        };
        let above = import.protected.check_source(&source.file).with_context(|| format!("cannot import {shown}"))?;
        for ((other, above_other), other_path) in opened.iter().zip(import.sources) {
            let overlap = above.contains(&other.metadata.id) || above_other.contains(&source.metadata.id);
            ensure!(!overlap, "{shown} and {} overlap; give only the outer one", output::path(other_path));
        }
        opened.push((source, above));
    }
    Ok(opened.into_iter().map(|(source, _)| source).collect())
}
