//! Chunk files that stay open between short reads, which spares each of those the walk down to its file.
//!
//! Only a read that leaves out the header uses one. So repair and scrub always meet what is on the node now.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::transfer::are_whole_pages;
use crate::backend::{Folder, Identity, ObjectName};

const LONGEST_READ_BYTES: u64 = 64 << 10;
/// A file is closed after this many surveys, so that one which somebody else has deleted gives its room back.
const SURVEYS_KEPT: u32 = 60;

/// All nodes together keep at most a quarter of the files that the process may have open.
static ALLOWANCE: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 16) as usize / 4));

struct CachedFile<File> {
    home: Identity,
    file: Arc<File>,
    len: u64,
    surveys: u32,
    _allowed: SemaphorePermit<'static>,
}

/// A point in the order of the node's changes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct ChangeCount(u64);

pub(super) struct OpenFileCache<File>(Mutex<(HashMap<String, CachedFile<File>>, ChangeCount)>);

pub(super) fn is_short_read(name: &ObjectName, ranges: &[Range<u64>]) -> bool {
    name.folder != Folder::Meta
        && are_whole_pages(ranges)
        && ranges.iter().fold(0, |sum: u64, range| sum.saturating_add(range.end.saturating_sub(range.start)))
            <= LONGEST_READ_BYTES
}

impl<File> OpenFileCache<File> {
    pub(super) fn new() -> Self {
        Self(Mutex::new((HashMap::new(), ChangeCount::default())))
    }

    /// The file and its length.
    pub(super) fn get(&self, home: Identity, name: &ObjectName) -> Option<(Arc<File>, u64)> {
        self.0.lock().0.get(&name.file).filter(|kept| kept.home == home).map(|kept| (kept.file.clone(), kept.len))
    }

    pub(super) fn now(&self) -> ChangeCount {
        self.0.lock().1
    }

    /// Keeps a file, unless it may have been replaced since it was `opened`.
    pub(super) fn keep(&self, home: Identity, name: &ObjectName, (file, len): (File, u64), opened: ChangeCount) {
        let (files, now) = &mut *self.0.lock();
        files.remove(&name.file);
        if *now == opened
            && let Ok(_allowed) = ALLOWANCE.try_acquire()
        {
            files.insert(name.file.clone(), CachedFile { home, file: Arc::new(file), len, surveys: 0, _allowed });
        }
    }

    /// To be called when a file has been replaced or deleted.
    pub(super) fn forget(&self, name: &ObjectName) {
        let _closed_outside_the_lock = {
            let (files, now) = &mut *self.0.lock();
            now.0 += 1;
            files.remove(&name.file)
        };
    }

    /// Closes the files that are old, or all of them if their node is no longer `present`.
    pub(super) fn note_survey(&self, present: Option<Identity>) {
        let is_due = |_: &String, kept: &mut CachedFile<File>| {
            kept.surveys += 1;
            kept.surveys > SURVEYS_KEPT || Some(kept.home) != present
        };
        let _closed_outside_the_lock: Vec<_> = self.0.lock().0.extract_if(is_due).collect();
    }
}
