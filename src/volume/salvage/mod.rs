//! The last resort: copying out whatever can still be read, with no quorum, no index and no write to a node.

mod target;

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use mendfs_base::text::{chain, listed};
use mendfs_error::Error;
use mendfs_fs::{Attributes, DirEntry, FileKind, Filesystem, FsError, Inode, Seek};
use mendfs_jobs::report::Progress;
use mendfs_membership::Member;
use mendfs_node::environment::Environment;
use mendfs_planner::config::PoolFile;
use mendfs_store::OpenOptions;

use self::target::{Folder, Name};
use super::Volume;
use crate::report::Salvaged;

const READ_BYTES: u64 = 4 << 20;
const ENTRIES_A_STEP: usize = 256;

impl Volume {
    /// Copies every file that can be read whole into `dir`, which must be empty or new, and lists the rest.
    ///
    /// It works with any nodes that are there, and changes none. It blocks its thread while it writes.
    pub async fn salvage(config: PoolFile, dir: &Path, progress: impl FnMut(Progress)) -> Result<Salvaged, Error> {
        Self::salvage_in(config, None, dir, progress, Environment::default()).await
    }

    /// The same for the tree of a snapshot.
    pub async fn salvage_snapshot(
        config: PoolFile,
        name: &str,
        dir: &Path,
        progress: impl FnMut(Progress),
    ) -> Result<Salvaged, Error> {
        Self::salvage_in(config, Some(name), dir, progress, Environment::default()).await
    }

    pub(crate) async fn salvage_in(
        config: PoolFile,
        snapshot: Option<&str>,
        dir: &Path,
        progress: impl FnMut(Progress),
        environment: Environment,
    ) -> Result<Salvaged, Error> {
        target::check(&config, dir)?;
        let environment = Environment { index_on_disk: false, ..environment.read_only() };
        let volume = crate::open_in(config, OpenOptions::for_reading(), environment).await?;
        let copied = match snapshot.map_or(Ok(Inode::ROOT), |name| volume.jobs.snapshotter.root_of(name)) {
            Ok(top) => {
                volume.copy_out(top, dir, progress).await.map_err(|error| Error::Target(dir.to_owned(), error.into()))
            }
            Err(error) => Err(error),
        };
        // Only what was found bad can have changed, and that is of no use now.
        drop(volume.close().await);
        copied
    }

    async fn copy_out(&self, top: Inode, dir: &Path, progress: impl FnMut(Progress)) -> io::Result<Salvaged> {
        let (root, total_bytes) = (Folder::open_root(dir)?, self.store().metadata.read().live_bytes());
        let (fs, found, links, seen) = (&self.fs, Salvaged::default(), HashMap::new(), HashSet::from([top]));
        let mut copier =
            Copier { fs, found, links, seen, undressed: 0, refusal: None, progress, done_bytes: 0, total_bytes };
        copier.copy_tree(top, root).await?;

        let Copier { mut found, undressed, refusal, .. } = copier;
        let (roster, is_behind) = (self.store().members.roster(), self.store().epoch.is_behind());
        found.is_complete = found.lost_paths.is_empty() && !is_behind;
        found.advice.extend(refusal.map(|error| format!("Some files could not be made there: {}.", chain(&error))));
        found.advice.extend((undressed > 0).then(|| {
            format!(
                "Of the files that came out, {undressed} could not be given their owner, or all of their attributes."
            )
        }));
        found.advice.extend(
            is_behind.then(|| "The journal cannot be read to its end, so the latest changes are missing.".into()),
        );
        found.advice.extend(self.store().members.warnings());
        let has_others = top == Inode::ROOT && self.store().metadata.read().snapshots().exist();
        found.advice.extend(has_others.then(|| "The pool has snapshots too; `--snapshot NAME` copies one out.".into()));
        if roster.view.check_quorum(&roster.present()).is_err() {
            let absent = listed(&Member::names(&roster.absent()));
            found.advice.push(format!("This is the newest state on the nodes that are there; {absent} may hold more."));
        }
        Ok(found)
    }
}

struct Copier<'a, P> {
    fs: &'a Filesystem,
    found: Salvaged,
    /// Where each file with several names was first put.
    links: HashMap<Inode, Vec<u8>>,
    /// The directories so far: damaged metadata might hold a loop.
    seen: HashSet<Inode>,
    undressed: u64,
    /// Why the target first refused a name.
    refusal: Option<io::Error>,
    progress: P,
    done_bytes: u64,
    total_bytes: u64,
}

/// A directory that is being copied.
struct Level {
    folder: Folder,
    path: Vec<u8>,
    attributes: Attributes,
    entries: VecDeque<DirEntry>,
    cookie: u64,
}

/// Why a file did not come out.
enum Failure {
    Unreadable,
    Unwritable(io::Error),
}

impl From<FsError> for Failure {
    fn from(_: FsError) -> Self {
        Self::Unreadable
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Unwritable(error)
    }
}

impl<P: FnMut(Progress)> Copier<'_, P> {
    async fn copy_tree(&mut self, top: Inode, root: Folder) -> io::Result<()> {
        let Ok(attributes) = self.fs.attributes(top) else {
            self.found.lost_paths.push(b".".into());
            return Ok(());
        };
        let mut levels =
            vec![Level { folder: root, path: Vec::new(), attributes, entries: VecDeque::new(), cookie: 0 }];
        while let Some(level) = levels.last_mut() {
            let Some(entry) = self.next_entry(level) else {
                // Last, since its mode may shut this process out, and its default access list would be inherited.
                self.dress(&level.folder, Name::itself(), &level.attributes);
                let done = levels.pop().filter(|_| levels.is_empty());
                done.map_or(Ok(()), |root| root.folder.sync_filesystem())?;
                continue;
            };
            let path =
                if level.path.is_empty() { entry.name.clone() } else { [&level.path[..], &entry.name].join(&b'/') };
            match self.copy_entry(&levels[0].folder, &levels[levels.len() - 1].folder, &entry, &path).await {
                Ok(folder) => {
                    self.found.saved_files += 1;
                    let attributes = entry.attributes;
                    levels.extend(folder.map(|folder| Level {
                        folder,
                        path,
                        attributes,
                        entries: VecDeque::new(),
                        cookie: 0,
                    }));
                }
                Err(Failure::Unwritable(error)) if ends_all_writing(&error) => return Err(error),
                Err(failure) => {
                    self.found.lost_paths.push(path);
                    if let Failure::Unwritable(error) = failure {
                        self.refusal.get_or_insert(error);
                    }
                }
            }
        }
        self.found.lost_paths.sort();
        Ok(())
    }

    fn next_entry(&mut self, level: &mut Level) -> Option<DirEntry> {
        if level.entries.is_empty() {
            let list = |most| self.fs.list(level.attributes.inode, level.cookie, u64::MAX, most);
            match list(ENTRIES_A_STEP).or_else(|_| list(1)) {
                Ok(entries) => level.entries = entries.into(),
                Err(_) => {
                    self.found.lost_paths.push(if level.path.is_empty() { b".".into() } else { level.path.clone() })
                }
            }
        }
        level.entries.pop_front().inspect(|entry| level.cookie = entry.cookie)
    }

    /// Returns the new folder of a directory.
    async fn copy_entry(
        &mut self,
        root: &Folder,
        folder: &Folder,
        entry: &DirEntry,
        path: &[u8],
    ) -> Result<Option<Folder>, Failure> {
        let (name, attributes) = (Name::new(&entry.name)?, &entry.attributes);
        if self.links.get(&attributes.inode).is_some_and(|first| folder.make_link(name, root, first).is_ok()) {
            return Ok(None);
        }
        match attributes.kind {
            FileKind::Directory if self.seen.insert(attributes.inode) => return Ok(Some(folder.make_folder(name)?)),
            FileKind::Directory => return Err(Failure::Unreadable),
            FileKind::Symlink => folder.make_symlink(name, &self.fs.read_link(attributes.inode)?)?,
            FileKind::Regular => {
                if let Err(failure) = self.copy_data(attributes, &folder.make_file(name)?).await {
                    folder.remove_file(name)?;
                    return Err(failure);
                }
                self.found.saved_bytes += attributes.data_bytes;
            }
            _ => folder.make_special(name, attributes)?,
        }
        self.dress(folder, name, attributes);
        if attributes.links > 1 {
            self.links.insert(attributes.inode, path.to_vec());
        }
        Ok(None)
    }

    /// Holes stay holes.
    async fn copy_data(&mut self, attributes: &Attributes, file: &File) -> Result<(), Failure> {
        let (inode, mut end) = (attributes.inode, 0);
        loop {
            let start = match self.fs.seek(inode, end, Seek::Data) {
                Err(FsError::PastEnd) => return Ok(file.set_len(attributes.size)?),
                start => start?,
            };
            end = self.fs.seek(inode, start, Seek::Hole)?;
            for offset in (start..end).step_by(READ_BYTES as usize) {
                let bytes = self.fs.read(inode, offset, (end - offset).min(READ_BYTES) as usize).await?;
                file.write_all_at(&bytes, offset)?;
                self.done_bytes += bytes.len() as u64;
                let (done_bytes, total_bytes) = (self.done_bytes, self.total_bytes.max(self.done_bytes));
                (self.progress)(Progress::new("salvage", done_bytes, total_bytes));
            }
        }
    }

    fn dress(&mut self, folder: &Folder, name: Name, attributes: &Attributes) {
        let with_value = |key: Vec<u8>| self.fs.xattr(attributes.inode, &key).map(|value| (key, value));
        let xattrs: Result<Vec<_>, _> =
            self.fs.xattr_names(attributes.inode).and_then(|keys| keys.into_iter().map(with_value).collect());
        let is_dressed = folder.dress(name, attributes, xattrs.as_deref().unwrap_or_default());
        self.undressed += u64::from(!is_dressed || xattrs.is_err());
    }
}

fn ends_all_writing(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem)
}
