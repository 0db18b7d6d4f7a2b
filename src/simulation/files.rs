//! Files and folders in memory that know which of their contents would survive a power cut.
//!
//! They promise no more than POSIX does. Unsynced sectors and unsynced names each survive or not,
//! independently, which covers dropping, tearing and reordering. A failed sync forgets that its
//! sectors were dirty, as Linux does, so they stay readable and never become durable.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mendfs_node::disk::{FileId, Kind, Stat};
use parking_lot::{Mutex, MutexGuard};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Random;

const SECTOR_BYTES: usize = 512;

/// A file or a folder.
#[derive(Clone)]
pub(super) struct Entry(Arc<Mutex<Contents>>);

#[derive(Default)]
pub(super) struct Contents {
    number: u64,
    changes: i128,
    is_folder: bool,
    /// The life and the client of each process that has locked it.
    pub locks: BTreeSet<(u64, Option<u64>)>,
    pub bytes: Vec<u8>,
    durable_bytes: Vec<u8>,
    dirty_sectors: BTreeSet<usize>,
    pub names: BTreeMap<OsString, Entry>,
    /// Every earlier meaning of each name that has changed since the last sync.
    unsynced_names: BTreeMap<OsString, Vec<Option<Entry>>>,
}

impl Entry {
    pub(super) fn new(kind: Kind) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        Self(Arc::new(Mutex::new(Contents { number, is_folder: kind == Kind::Folder, ..Contents::default() })))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock()
    }

    pub(super) fn child(&self, name: impl AsRef<OsStr>) -> Option<Self> {
        self.lock().names.get(name.as_ref()).cloned()
    }

    /// What `cp -a` and `sync` would make.
    pub(super) fn copy(&self) -> Self {
        let original = self.lock();
        let copy = Self::new(original.stat().kind);
        let mut contents = copy.lock();
        contents.bytes = original.bytes.clone();
        contents.durable_bytes = original.bytes.clone();
        contents.names = original.names.iter().map(|(name, entry)| (name.clone(), entry.copy())).collect();
        drop(contents);
        copy
    }

    /// Every file below this folder, with its path.
    pub(super) fn files(&self) -> Vec<(String, Self)> {
        let mut files = Vec::new();
        for (name, entry) in &self.lock().names {
            let name = name.display();
            if entry.lock().is_folder {
                files.extend(entry.files().into_iter().map(|(path, file)| (format!("{name}/{path}"), file)));
            } else {
                files.push((name.to_string(), entry.clone()));
            }
        }
        files
    }

    pub(super) fn used_bytes(&self) -> u64 {
        let contents = self.lock();
        contents.bytes.len() as u64 + contents.names.values().map(Self::used_bytes).sum::<u64>()
    }

    pub(super) fn used_inodes(&self) -> u64 {
        1 + self.lock().names.values().map(Self::used_inodes).sum::<u64>()
    }

    /// Leaves one of the states that a power cut could leave of this entry and all below it.
    pub(super) fn cut_power(&self, random: &mut Random) {
        let mut contents = self.lock();
        contents.tear_bytes(random);
        for (name, mut meanings) in std::mem::take(&mut contents.unsynced_names) {
            meanings.push(contents.names.remove(&name));
            if let Some(Some(survivor)) = meanings.choose(random) {
                contents.names.insert(name, survivor.clone());
            }
        }
        contents.names.values().for_each(|entry| entry.cut_power(random));
    }
}

impl Contents {
    pub(super) fn stat(&self) -> Stat {
        Stat {
            id: FileId { device: 0, inode: self.number },
            kind: if self.is_folder { Kind::Folder } else { Kind::File },
            len: self.bytes.len() as u64,
            changed_nanos: self.changes,
        }
    }

    /// Gives `name` a new meaning, and returns the old one.
    pub(super) fn bind(&mut self, name: &OsStr, entry: Option<Entry>) -> Option<Entry> {
        let old = match entry {
            Some(entry) => self.names.insert(name.to_owned(), entry),
            None => self.names.remove(name),
        };
        self.unsynced_names.entry(name.to_owned()).or_default().push(old.clone());
        old
    }

    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        grow(&mut self.bytes, end);
        self.bytes[offset..end].copy_from_slice(bytes);
        self.dirty_sectors.extend(offset / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        self.changes += 1;
    }

    pub(super) fn sync(&mut self) {
        self.unsynced_names.clear();
        self.write_back(|| true);
    }

    pub(super) fn fail_sync(&mut self, random: &mut Random) {
        self.write_back(|| random.random());
    }

    fn write_back(&mut self, mut reaches_disk: impl FnMut() -> bool) {
        for sector in std::mem::take(&mut self.dirty_sectors) {
            let span = sector * SECTOR_BYTES..self.bytes.len().min((sector + 1) * SECTOR_BYTES);
            if reaches_disk() {
                grow(&mut self.durable_bytes, span.end);
                self.durable_bytes[span.clone()].copy_from_slice(&self.bytes[span]);
            }
        }
    }

    fn tear_bytes(&mut self, random: &mut Random) {
        if !self.dirty_sectors.is_empty() {
            let (least, most) = (self.durable_bytes.len(), self.bytes.len());
            let survival = [0.0, 0.5, 0.9, 1.0][random.random_range(0..4)];
            self.write_back(|| random.random_bool(survival));
            let len = [least, most, random.random_range(least..=most)][random.random_range(0..3)];
            self.durable_bytes.resize(len, 0);
        }
        self.bytes.clone_from(&self.durable_bytes);
    }

    /// Flips a bit or cuts the file short, on the disk itself and with no trace in its times.
    pub(super) fn rot(&mut self, random: &mut Random) {
        if self.bytes.is_empty() {
            return;
        }
        let at = random.random_range(0..self.bytes.len());
        if random.random_ratio(1, 6) {
            self.bytes.truncate(at);
            self.dirty_sectors.retain(|sector| sector * SECTOR_BYTES < at);
            self.durable_bytes.truncate(at);
        } else {
            let bit = 1 << random.random_range(0..8);
            self.bytes[at] ^= bit;
            self.durable_bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= bit);
        }
    }
}

/// Lengthens `bytes` with zeros. Unlike `resize`, this is fast in an unoptimised build.
pub(super) fn grow(bytes: &mut Vec<u8>, len: usize) {
    bytes.extend_from_slice(&vec![0; len.saturating_sub(bytes.len())]);
}
