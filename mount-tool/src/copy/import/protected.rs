//! What an import neither copies nor deletes: all that the pool itself is made of.

use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use anyhow::{Result, bail};
use mendfs_core::config::{Place, PoolFile};
use mendfs_core::fs::FileKind;
use mendfs_fuse::owner::as_invoker;

use crate::copy::handle::if_present;
use crate::copy::{FileId, Handle, KernelFile, Metadata};

/// The file at the top of every node.
pub const NODE_MARKER: &str = "mendfs-node";
/// As many as Linux follows.
const MOST_LINKS: usize = 40;

/// A name in a directory. Unlike an inode, it stays the same when an editor replaces the file.
type Entry = (FileId, Vec<u8>);

#[derive(Default)]
pub struct Protected {
    /// With what each is. Links that lead to one are among them.
    entries: HashMap<Entry, String>,
    /// The same for directories, which a bind mount may show under another name.
    directories: HashMap<FileId, String>,
    /// The directories on the way to them.
    above: HashSet<Entry>,
    /// That of the pool's mount.
    device: Option<u64>,
}

fn id_of(found: &fs::Metadata) -> FileId {
    FileId { device: Some(found.dev()), inode: found.ino() }
}

impl Protected {
    pub fn new(pool: &PoolFile, root: &Metadata) -> Self {
        let mut protected = Self { device: root.id.device, ..Self::default() };
        let nodes = pool.nodes.iter().filter(|node| node.server.is_none()).filter_map(|node| match &node.place {
            Place::Directory(path) => Some((path, format!("node {:?} of the pool", node.name))),
            _ => None,
        });
        let certificates = pool.coordinator.iter().flat_map(|coordinator| {
            coordinator.ca_file.iter().chain(coordinator.identity_files.iter().flat_map(|(one, other)| [one, other]))
        });
        let keys = pool.key_file.iter().chain(&pool.secret_file).chain(certificates);
        let own = [(&pool.index, "the pool's index"), (&pool.path, "the pool file")].into_iter();
        let own = own.chain(keys.map(|path| (path, "a file that the pool needs to open")));
        for (path, what) in nodes.chain(own.map(|(path, what)| (path, what.to_owned()))) {
            as_invoker(|| protected.add(path, &what));
        }
        protected
    }

    /// Follows a path as the kernel would, as far as it exists.
    fn add(&mut self, path: &Path, what: &str) {
        let last_first = |path: &Path| path.components().rev().map(|part| PathBuf::from(&part)).collect::<Vec<_>>();
        let (mut reached, mut rest, mut links) = (PathBuf::new(), last_first(path), 0);
        while let Some(part) = rest.pop() {
            let (Some(Component::Normal(name)), Ok(dir)) = (part.components().next(), fs::metadata(&reached)) else {
                reached.push(part);
                continue;
            };
            let (entry, next) = ((id_of(&dir), name.as_bytes().to_vec()), reached.join(name));
            if let Some(target) = fs::read_link(&next).ok().filter(|_| links < MOST_LINKS) {
                self.entries.insert(entry, format!("a link on the way to {what}"));
                rest.extend(last_first(&target));
                links += 1;
                continue;
            } else if rest.is_empty() {
                self.entries.insert(entry, what.into());
            } else {
                self.above.insert(entry);
            }
            reached = next;
        }
        if let Some(found) = fs::metadata(reached).ok().filter(fs::Metadata::is_dir) {
            self.directories.insert(id_of(&found), what.into());
        }
    }

    pub(super) fn is_above(&self, dir: FileId, name: &[u8]) -> bool {
        self.above.contains(&(dir, name.into()))
    }

    /// What a name is, if it is to be left out.
    pub(super) fn entry(&self, dir: FileId, name: &[u8]) -> Option<&str> {
        self.entries.get(&(dir, name.into())).map(String::as_str)
    }

    /// What a file is, if it is to be left out. The pool file does not say where a served node is, so no node is taken.
    pub(super) fn file(&self, file: &KernelFile, found: &Metadata) -> io::Result<Option<&str>> {
        if self.device.is_some() && self.device == found.id.device {
            return Ok(Some("the pool's own mount"));
        } else if found.kind != FileKind::Directory {
            return Ok(None);
        } else if let Some(what) = self.directories.get(&found.id) {
            return Ok(Some(what));
        }
        let marker = if_present(file.child(NODE_MARKER.as_bytes()))?;
        let start = |marker: KernelFile| match marker.metadata()?.kind {
            FileKind::Regular => marker.for_reading()?.read(0, 64),
            _ => Ok(Default::default()),
        };
        Ok(marker.map(start).transpose()?.filter(|text| text.starts_with(b"mendfs node")).map(|_| "a node of a pool"))
    }

    /// Refuses a source that is protected or lies in something that is. Returns it and the directories above it.
    pub(super) fn check_source(&self, source: &KernelFile) -> Result<Vec<FileId>> {
        let (mut ids, mut next) = (Vec::new(), source.child(b"."));
        // This user may not be allowed all the way up, and the topmost directory is its own parent.
        while let Ok((found, dir)) = next.and_then(|dir| Ok((dir.metadata()?, dir))) {
            if ids.last() == Some(&found.id) {
                break;
            } else if let Ok(Some(what)) = self.file(&dir, &found) {
                bail!("it belongs to {what}");
            }
            ids.push(found.id);
            next = dir.child(b"..");
        }
        Ok(ids)
    }
}
