//! This machine's copy of one part: reading it, and writing its file.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::IndexError;
use lru::LruCache;
use parking_lot::Mutex;

const MOST_OPEN_FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// An even second in 2020, which every filesystem can hold.
pub(super) const UNTOUCHED: Duration = Duration::from_secs(1_600_000_000);

/// Where this machine has a part's bytes.
pub(super) enum Source {
    /// It is opened when it is needed.
    File(PathBuf),
    /// A merge has deleted it, and a reader still has a use for it.
    Deleted(File, PathBuf),
    Memory(Bytes),
    /// Too few of its shards could be read.
    Missing,
}

impl Source {
    pub(super) fn bytes(&self, span: Range<u32>, open_files: &OpenFiles) -> Result<Bytes, IndexError> {
        let span = span.start as usize..span.end as usize;
        let read = |file: &File| {
            let mut bytes = vec![0; span.len()];
            file.read_exact_at(&mut bytes, span.start as u64).map(|()| Bytes::from(bytes))
        };
        let (read, path) = match self {
            Self::Memory(bytes) => {
                return bytes.get(span).map(|found| bytes.slice_ref(found)).ok_or(IndexError::Damaged);
            }
            Self::File(path) => (open_files.get(path).and_then(|file| read(&file)), path),
            Self::Deleted(file, path) => (read(file), path),
            Self::Missing => return Err(IndexError::Missing),
        };
        read.map_err(|error| IndexError::Folder(path.clone(), Arc::new(error)))
    }

    /// To be called before its file is deleted.
    pub(super) fn hold_open(&mut self, open_files: &OpenFiles) {
        if let Self::File(path) = self
            && let Ok(file) = open_files.get(path).and_then(|file| file.try_clone())
        {
            *self = Self::Deleted(file, path.clone());
        }
    }
}

/// The files that were used last. A large checkpoint has more parts than a process may keep open.
pub(super) struct OpenFiles(Mutex<LruCache<PathBuf, Arc<File>>>);

impl OpenFiles {
    pub(super) fn new() -> Self {
        Self(LruCache::new(MOST_OPEN_FILES).into())
    }

    pub(super) fn get(&self, path: &Path) -> io::Result<Arc<File>> {
        let known = self.0.lock().get(path).cloned();
        known.map_or_else(|| Ok(self.insert(path, File::open(path)?)), Ok)
    }

    pub(super) fn insert(&self, path: &Path, file: File) -> Arc<File> {
        let file = Arc::new(file);
        self.0.lock().put(path.to_owned(), file.clone());
        file
    }

    pub(super) fn close(&self, path: &Path) {
        self.0.lock().pop(path);
    }
}

pub(super) fn write_copy(path: &Path, bytes: &[u8]) -> io::Result<File> {
    let draft = path.with_extension("new");
    let write = || {
        // The folder may have been deleted under a live mount.
        path.parent().map_or(Ok(()), make_private)?;
        let mut file = File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(bytes)?;
        file.set_modified(SystemTime::UNIX_EPOCH + UNTOUCHED)?;
        file.sync_all()?;
        fs::rename(&draft, path).map(|()| file)
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))
}

pub(super) fn make_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
