//! This machine's copies of the checkpoint's parts: files in the index folder, or memory for a volume that has none.
//!
//! A copy is only ever a cache. It is synced before it gets its name, and is given a time of modification that any
//! later write would change, so a mount can take it up unread.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use bytes::Bytes;
use mendfs_base::budget::Budget;
use mendfs_cipher::Encryption;

use super::IndexError;
use super::part::{Caches, Part, PartId, PartRecord, PartWriter, Refetch};
use super::part_source::{Source, UNTOUCHED, make_private, write_copy};
use super::placement::PlacementIndex;
use parking_lot::{Mutex, RwLock};

const PREFIX: &str = "part-";
const PLACEMENT_FOLDER: &str = "mendfs-placement";
/// Also what the index of format 1 consisted of.
const OWN_PREFIXES: [&str; 6] = [PREFIX, "conf", "db", "blobs", "snap.", "DO_NOT"];
pub struct IndexFolder {
    /// The folder of the copies, and the lock that keeps other processes out.
    disk: Option<(PathBuf, File)>,
    caches: Arc<Caches>,
    /// By the name of their file, for as long as anything may read them.
    sources: Mutex<BTreeMap<String, Weak<RwLock<Source>>>>,
    placement: Arc<PlacementIndex>,
}

impl IndexFolder {
    pub fn in_memory() -> Self {
        let caches = Arc::new(Caches::new(None, Budget::usual()));
        Self { disk: None, caches, sources: Mutex::default(), placement: PlacementIndex::at(None).into() }
    }

    pub fn read_with(self, cipher: Encryption, budget: Budget) -> Self {
        Self { caches: Arc::new(Caches::new(cipher, budget)), ..self }
    }

    /// Says how to get a part whose copy turns out to be damaged. Only the first call counts.
    pub fn refetch_with(&self, refetch: Refetch) {
        self.caches.refetch.get_or_init(|| refetch);
    }

    pub(super) fn new_part(&self) -> PartWriter {
        PartWriter::new(self.caches.cipher.clone())
    }

    pub fn lock(path: &Path) -> Result<Self, IndexError> {
        let (fault, db) = (|error| IndexError::Folder(path.to_owned(), Arc::new(error)), path.join("db"));
        make_private(&db).map_err(fault)?;
        let lock = File::open(path).map_err(fault)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(IndexError::InUse(path.to_owned())),
            Err(TryLockError::Error(error)) => return Err(fault(error)),
        }
        // `index` may name any folder, so only what mendfs would have made is ever deleted.
        let is_own = |name: &str| OWN_PREFIXES.iter().any(|own| name.starts_with(own));
        if !fs::read_dir(&db).map_err(fault)?.flatten().all(|entry| is_own(&entry.file_name().to_string_lossy())) {
            return Err(IndexError::Foreign(db));
        }
        let placement = PlacementIndex::at(Some(path.join(PLACEMENT_FOLDER))).into();
        Ok(Self { disk: Some((db, lock)), placement, ..Self::in_memory() })
    }

    pub fn placement(&self) -> &Arc<PlacementIndex> {
        &self.placement
    }

    /// The copy of a part, if there is one that nothing has written to.
    pub fn find(&self, record: &PartRecord) -> Option<Arc<Part>> {
        let path = self.disk.as_ref()?.0.join(file_name(record.id));
        let found = self.caches.open_files.insert(&path, File::open(&path).ok()?).metadata().ok()?;
        let is_untouched =
            (found.len(), found.modified().ok()?) == (record.bytes.into(), SystemTime::UNIX_EPOCH + UNTOUCHED);
        is_untouched.then(|| self.part(record.clone(), Source::File(path)))
    }

    /// Stands for a part that cannot be had. Whatever needs its rows fails.
    pub fn missing(&self, record: PartRecord) -> Arc<Part> {
        self.part(record, Source::Missing)
    }

    /// Keeps a copy of a part that was read from the nodes.
    pub fn restore(&self, record: PartRecord, bytes: Bytes) -> Result<Arc<Part>, IndexError> {
        if record.describes(&bytes, &self.caches.cipher) { self.keep(record, bytes) } else { Err(IndexError::Missing) }
    }

    pub(super) fn keep(&self, record: PartRecord, bytes: Bytes) -> Result<Arc<Part>, IndexError> {
        let Some((db, _)) = &self.disk else { return Ok(self.part(record, Source::Memory(bytes))) };
        let path = db.join(file_name(record.id));
        let written = write_copy(&path, &bytes).or_else(|_| {
            // The pool can do without the placement index, and not without this.
            self.placement.discard();
            write_copy(&path, &bytes)
        });
        self.caches.open_files.insert(&path, written.map_err(|error| IndexError::Folder(db.clone(), Arc::new(error)))?);
        Ok(self.part(record, Source::File(path)))
    }

    /// Deletes everything but the copies of these parts. What cannot be deleted only takes room.
    pub fn keep_only(&self, parts: impl Iterator<Item = PartId>) {
        let Some((db, _)) = &self.disk else { return };
        let kept: BTreeSet<String> = parts.map(file_name).collect();
        let unneeded: Vec<_> = self.sources.lock().extract_if(.., |name, _| !kept.contains(name)).collect();
        for (name, source) in unneeded {
            source.upgrade().inspect(|source| source.write().hold_open(&self.caches.open_files));
            self.caches.open_files.close(&db.join(name));
        }
        for entry in fs::read_dir(db).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if !kept.contains(&name) && OWN_PREFIXES.iter().any(|own| name.starts_with(own)) {
                fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path())).ok();
            }
        }
    }

    /// Lets another process have the folder.
    pub fn unlock(&self) {
        self.disk.as_ref().map(|(_, lock)| lock.unlock());
    }

    fn part(&self, record: PartRecord, source: Source) -> Arc<Part> {
        let is_a_file = matches!(source, Source::File(_));
        let part = Part::new(record, source, self.caches.clone());
        self.sources.lock().extend(is_a_file.then(|| (file_name(part.record().id), part.source())));
        part
    }
}

fn file_name(id: PartId) -> String {
    format!("{PREFIX}{:016x}", id.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_taken_up_until_it_is_written_to() {
        let dir = tempfile::tempdir().unwrap();
        let mut writer = PartWriter::new(None);
        writer.push("key".into(), Some(b"value"));
        let (record, bytes) = writer.finish(PartId(5)).unwrap();
        IndexFolder::lock(dir.path()).unwrap().keep(record.clone(), bytes.clone()).unwrap();
        let folder = IndexFolder::lock(dir.path()).unwrap();
        assert!(matches!(IndexFolder::lock(dir.path()), Err(IndexError::InUse(_))));
        assert_eq!(folder.find(&record).unwrap().whole().unwrap(), bytes);
        fs::write(dir.path().join("db").join(file_name(record.id)), bytes).unwrap();
        assert!(folder.find(&record).is_none());
    }

    #[test]
    fn few_files_stay_open_and_a_part_outlives_its_file() {
        let dir = tempfile::tempdir().unwrap();
        let folder = IndexFolder::lock(dir.path()).unwrap();
        let keep = |number| {
            let mut writer = PartWriter::new(None);
            writer.push("key".into(), Some(b"value"));
            let (record, bytes) = writer.finish(PartId(number)).unwrap();
            folder.keep(record, bytes).unwrap()
        };
        let parts: Vec<_> = (0..100).map(keep).collect();
        folder.keep_only((1..100).map(PartId));
        assert!(!dir.path().join("db").join(file_name(PartId(0))).exists());
        assert!(parts.iter().all(|part| part.whole().is_ok()));
        let open = fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        assert_eq!(open.filter(|path| path.starts_with(dir.path().join("db"))).count(), 64 + 1);
    }

    #[test]
    fn a_strangers_db_folder_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("db")).unwrap();
        fs::write(dir.path().join("db/thesis.txt"), "mine").unwrap();
        assert!(matches!(IndexFolder::lock(dir.path()), Err(IndexError::Foreign(_))));
        assert!(dir.path().join("db/thesis.txt").exists());
    }
}
