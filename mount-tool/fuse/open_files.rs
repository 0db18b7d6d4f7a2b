//! The files that programs have open, and which of them can have pages that the daemon has not seen: those that may be
//! mapped for writing, and under `writeback` all that are open for writing.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::{Errno, FileHandle};
use mendfs_core::fs::Inode;
use parking_lot::Mutex;
use rustix::fs::OFlags;

use super::estimates::SteadyUse;

/// Files share this many records of when a writer last left.
const DEPARTURE_SLOTS: usize = 64;
/// A file is being streamed if this much has been written back, with no gap of this length.
const STREAM_BYTES: u64 = 8 << 20;
const STREAM_GAP: Duration = Duration::from_secs(1);
/// The least time between two waits for one file's release.
const WAIT_PERIOD: Duration = Duration::from_millis(500);

/// The bit of a file handle that lies above the flags.
const UNCACHED: u64 = 1 << 32;

/// A file handle holds nothing but how the file was opened.
#[derive(Clone, Copy)]
pub struct Handle {
    flags: OFlags,
    is_uncached: bool,
}

impl Handle {
    pub fn opened_with(flags: i32) -> Self {
        Self { flags: OFlags::from_bits_retain(flags as u32), is_uncached: false }
    }

    pub fn uncached(self) -> Self {
        Self { is_uncached: true, ..self }
    }

    /// Whether it has `FOPEN_DIRECT_IO`.
    pub fn is_uncached(self) -> bool {
        self.is_uncached
    }

    pub fn is_direct(self) -> bool {
        self.flags.contains(OFlags::DIRECT)
    }

    pub fn may_be_mapped_for_writing(self) -> bool {
        self.reads() && self.writes()
    }

    pub fn writes(self) -> bool {
        self.flags.intersects(OFlags::WRONLY | OFlags::RDWR)
    }

    pub fn reads(self) -> bool {
        !self.flags.contains(OFlags::WRONLY)
    }

    pub fn appends(self) -> bool {
        self.flags.contains(OFlags::APPEND)
    }

    /// `O_SYNC` includes the bit of `O_DSYNC`.
    pub fn is_synchronous(self) -> bool {
        self.flags.intersects(OFlags::SYNC)
    }
}

impl From<FileHandle> for Handle {
    fn from(handle: FileHandle) -> Self {
        Self { is_uncached: handle.0 & UNCACHED != 0, ..Self::opened_with(handle.0 as i32) }
    }
}

impl From<Handle> for FileHandle {
    fn from(handle: Handle) -> Self {
        Self(u64::from(handle.flags.bits()) | if handle.is_uncached { UNCACHED } else { 0 })
    }
}

/// A point in the order of writers' departures.
#[derive(Clone, Copy)]
pub struct Moment(u64);

/// A file has an entry from the answer to its first open until its last release, which the kernel sends after all of
/// its write-back.
pub struct OpenFiles {
    has_writeback: bool,
    files: Mutex<HashMap<Inode, OpenFile>>,
    departures: AtomicU64,
    last_departure: [AtomicU64; DEPARTURE_SLOTS],
}

#[derive(Default)]
struct OpenFile {
    handles: usize,
    /// The handles that can make pages dirty.
    dirtying_handles: usize,
    mappable_handles: usize,
    is_read_into_cache: bool,
    is_estimated: bool,
    may_have_capability: bool,
    /// The bytes of the latest run of write-back, and when it last grew.
    stream: Option<(u64, Instant)>,
    last_wait: Option<Instant>,
    steady_use: Option<SteadyUse>,
    /// Why write-back last failed, and the free bytes then, until a write has been told.
    failure: Option<(Errno, u64)>,
}

impl OpenFiles {
    pub fn new(has_writeback: bool) -> Self {
        let last_departure = std::array::from_fn(|_| 0.into());
        Self { has_writeback, files: Mutex::default(), departures: 0.into(), last_departure }
    }

    fn dirties_pages(&self, handle: Handle) -> bool {
        if self.has_writeback { handle.writes() } else { handle.may_be_mapped_for_writing() }
    }

    /// Returns whether it is the file's only handle that may be mapped for writing.
    pub fn open(&self, inode: Inode, handle: Handle) -> bool {
        let mut files = self.files.lock();
        let file = files.entry(inode).or_default();
        file.handles += 1;
        file.dirtying_handles += usize::from(self.dirties_pages(handle));
        file.mappable_handles += usize::from(handle.may_be_mapped_for_writing());
        handle.may_be_mapped_for_writing() && file.mappable_handles == 1
    }

    pub fn release(&self, inode: Inode, handle: Handle) {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&inode) else { return };
        file.handles -= 1;
        file.mappable_handles -= usize::from(handle.may_be_mapped_for_writing());
        if self.dirties_pages(handle) {
            file.dirtying_handles -= 1;
            self.departure_slot(inode).store(self.departures.fetch_add(1, SeqCst) + 1, SeqCst);
        }
        if file.handles == 0 {
            files.remove(&inode);
        }
    }

    fn departure_slot(&self, inode: Inode) -> &AtomicU64 {
        &self.last_departure[inode.0 as usize % DEPARTURE_SLOTS]
    }

    fn with<T: Default>(&self, inode: Inode, look: impl FnOnce(&mut OpenFile) -> T) -> T {
        self.files.lock().get_mut(&inode).map(look).unwrap_or_default()
    }

    pub fn are_all_closed(&self) -> bool {
        self.files.lock().is_empty()
    }

    pub fn may_have_dirty_pages(&self, inode: Inode) -> bool {
        self.with(inode, |file| file.dirtying_handles > 0)
    }

    pub fn may_any_have_dirty_pages(&self) -> bool {
        self.files.lock().values().any(|file| file.dirtying_handles > 0)
    }

    /// Whether dirty pages may lie where the daemon has no data. A mapping must first have read such a page, and
    /// a cached write have asked for an estimate.
    pub fn may_have_dirty_holes(&self, inode: Inode) -> bool {
        self.with(inode, |file| file.dirtying_handles > 0 && (file.is_read_into_cache || file.is_estimated))
    }

    pub fn now(&self) -> Moment {
        Moment(self.departures.load(SeqCst))
    }

    /// May also say so of a file that has had none.
    pub fn may_have_had_dirty_pages(&self, inode: Inode, since: Moment) -> bool {
        self.may_have_dirty_pages(inode) || self.departure_slot(inode).load(SeqCst) > since.0
    }

    /// To be called before the data is read.
    pub fn note_read_into_cache(&self, inode: Inode) {
        self.with(inode, |file| file.is_read_into_cache = true);
    }

    pub fn note_capability(&self, inode: Inode) {
        self.with(inode, |file| file.may_have_capability = true);
    }

    pub fn take_capability(&self, inode: Inode) -> bool {
        self.with(inode, |file| std::mem::take(&mut file.may_have_capability))
    }

    /// For how long the kernel may believe an estimate that it is given now.
    pub fn estimate_time(&self, inode: Inode) -> Duration {
        let now = Instant::now();
        self.with(inode, |file| {
            file.is_estimated = true;
            file.steady_use.get_or_insert(SteadyUse::since(now)).estimate(now)
        })
    }

    /// Returns whether the kernel must forget its estimate: because it may have become too low, or so that the next
    /// write asks, and hears of a failure.
    pub fn note_write_back(&self, inode: Inode, bytes: usize, has_failed: bool) -> bool {
        self.with(inode, |file| {
            file.stream = Some((file.streamed_bytes() + bytes as u64, Instant::now()));
            file.steady_use.take_if(|steady| has_failed || steady.is_outgrown_by(bytes as u64)).is_some()
        })
    }

    /// Whether a file's writers have left it alone for a while. Under `writeback` each write asks for an estimate.
    pub fn has_paused(&self, inode: Inode) -> bool {
        self.with(inode, |file| {
            let is_unasked = file.steady_use.as_ref().is_none_or(|steady| steady.has_paused(Instant::now()));
            is_unasked && file.streamed_bytes() < STREAM_BYTES
        })
    }

    /// Whether a `stat` may wait to see if the file has just been closed, which writes its pages back. Few may, since a
    /// writer such as a database asks after every write.
    pub fn may_await_release(&self, inode: Inode, now: Instant) -> bool {
        self.with(inode, |file| {
            if file.stream.is_none() {
                return false;
            }
            file.last_wait.take_if(|last| now.duration_since(*last) >= WAIT_PERIOD);
            let may_wait = file.last_wait.is_none();
            file.last_wait.get_or_insert(now);
            may_wait
        })
    }

    pub fn note_failure(&self, inode: Inode, errno: Errno, free_bytes: u64) {
        self.with(inode, |file| file.failure = Some((errno, free_bytes)));
    }

    pub fn take_failure(&self, inode: Inode) -> Option<(Errno, u64)> {
        self.with(inode, |file| file.failure.take())
    }
}

impl OpenFile {
    fn streamed_bytes(&self) -> u64 {
        self.stream.filter(|(_, grew)| grew.elapsed() < STREAM_GAP).map_or(0, |(bytes, _)| bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writer_that_keeps_asking_waits_once_a_period() {
        let (files, start) = (OpenFiles::new(true), Instant::now());
        files.open(Inode::ROOT, Handle::opened_with(OFlags::RDWR.bits() as i32));
        files.note_write_back(Inode::ROOT, 1, false);
        let waits = (0..300).filter(|&step| files.may_await_release(Inode::ROOT, start + WAIT_PERIOD * step / 100));
        assert_eq!(waits.collect::<Vec<_>>(), [0, 100, 200]);
    }
}
