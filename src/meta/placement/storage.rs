//! Where the placement index keeps its blocks: in sled, or in memory for a volume that has no index folder.
//!
//! Three things about sled 0.34 shape this file. It may panic on a damaged file. It evicts a page only after thousands
//! of accesses, whatever its `cache_capacity`, so the only bound on its memory is to close it now and then. And its
//! threads may hold its lock for a moment after it has been dropped.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;

/// sled loads and caches its values by pages of up to this many.
const VALUES_A_PAGE: usize = 16;
/// sled reads a header from every segment when it opens, and buffers whole ones.
const SEGMENT_BYTES: usize = 256 << 10;
const LOCK_ATTEMPTS: usize = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(10);

/// Why the placement index cannot answer. It costs time, and never data.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("sled cannot use its files")]
    Sled(#[from] sled::Error),
    #[error("cannot make its folder")]
    Folder(#[from] io::Error),
    #[error("it is damaged")]
    Damaged,
    #[error(transparent)]
    Index(#[from] crate::IndexError),
}

pub(super) enum Storage {
    Memory(BTreeMap<Vec<u8>, Bytes>),
    Sled(Sled),
}

pub(super) struct Sled {
    path: PathBuf,
    db: Option<sled::Db>,
    most_cached_bytes: usize,
    /// No less than what the pages take that have been touched since it was opened.
    touched_bytes: usize,
}

fn without_panic<T>(work: impl FnOnce() -> sled::Result<T>) -> Result<T, Fault> {
    Ok(catch_unwind(AssertUnwindSafe(work)).map_err(|_| Fault::Damaged)??)
}

impl Sled {
    fn open(&self) -> Result<sled::Db, Fault> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let open = || {
            // With no flushing thread, an idle pool leaves the disk alone.
            let config = sled::Config::new().path(&self.path).flush_every_ms(None).segment_size(SEGMENT_BYTES);
            without_panic(|| config.cache_capacity(self.most_cached_bytes.max(1 << 16) as u64).open())
        };
        for _ in 1..LOCK_ATTEMPTS {
            match open() {
                Err(Fault::Sled(sled::Error::Io(error))) if error.to_string().contains("acquire lock") => {
                    std::thread::sleep(LOCK_PAUSE);
                }
                opened => return opened,
            }
        }
        open()
    }

    fn with<T>(&mut self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T, Fault> {
        if let Some(db) = self.db.as_ref().filter(|_| self.touched_bytes > self.most_cached_bytes) {
            self.touched_bytes = 0;
            if without_panic(|| db.size_on_disk())? > self.most_cached_bytes as u64 {
                without_panic(|| db.flush())?;
                self.close();
            }
        }
        let db = match self.db.take() {
            Some(db) => db,
            None => self.open()?,
        };
        let db = self.db.insert(db);
        without_panic(|| work(db))
    }

    fn close(&mut self) {
        let db = self.db.take();
        let _nothing_is_left_to_do = catch_unwind(AssertUnwindSafe(|| drop(db)));
    }
}

impl Drop for Sled {
    fn drop(&mut self) {
        self.close();
    }
}

impl Storage {
    /// In memory if there is no `path`. Touches nothing yet.
    pub(super) fn at(path: Option<&Path>, most_cached_bytes: usize) -> Self {
        let sled = |path: &Path| Sled { path: path.to_owned(), db: None, most_cached_bytes, touched_bytes: 0 };
        path.map_or(Self::Memory(BTreeMap::new()), |path| Self::Sled(sled(path)))
    }

    /// The first key that is not below `least`, with its value.
    pub(super) fn first_from(&mut self, least: &[u8]) -> Result<Option<(Vec<u8>, Bytes)>, Fault> {
        match self {
            Self::Memory(values) => {
                Ok(values.range(least.to_vec()..).next().map(|(key, value)| (key.clone(), value.clone())))
            }
            Self::Sled(sled) => {
                let found = sled.with(|db| db.range(least..).next().transpose())?;
                sled.touched_bytes += VALUES_A_PAGE * found.as_ref().map_or(0, |(_, value)| value.len());
                Ok(found.map(|(key, value)| (key.to_vec(), Bytes::copy_from_slice(&value))))
            }
        }
    }

    /// `None` deletes. After a crash, sled has the changes up to some point, and none after it.
    pub(super) fn set(&mut self, key: &[u8], value: Option<Vec<u8>>) -> Result<(), Fault> {
        match (self, value) {
            (Self::Memory(values), Some(value)) => drop(values.insert(key.to_vec(), value.into())),
            (Self::Memory(values), None) => drop(values.remove(key)),
            (Self::Sled(sled), Some(value)) => {
                sled.touched_bytes += value.len();
                sled.with(|db| db.insert(key, value))?;
            }
            (Self::Sled(sled), None) => drop(sled.with(|db| db.remove(key))?),
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<(), Fault> {
        if let Self::Sled(sled) = self { sled.with(|db| db.flush().map(drop)) } else { Ok(()) }
    }
}
