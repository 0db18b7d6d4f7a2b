//! The files that programs have open. Only one that is open for writing can have pages that the daemon has not seen.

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

/// A file handle holds nothing but the flags that the file was opened with.
#[derive(Clone, Copy)]
pub struct Handle(OFlags);

impl Handle {
    pub fn opened_with(flags: i32) -> Self {
        Self(OFlags::from_bits_retain(flags as u32))
    }

    pub fn writes(self) -> bool {
        self.0.intersects(OFlags::WRONLY | OFlags::RDWR)
    }

    pub fn reads(self) -> bool {
        !self.0.contains(OFlags::WRONLY)
    }

    pub fn appends(self) -> bool {
        self.0.contains(OFlags::APPEND)
    }

    /// `O_SYNC` includes the bit of `O_DSYNC`.
    pub fn is_synchronous(self) -> bool {
        self.0.intersects(OFlags::SYNC)
    }
}

impl From<FileHandle> for Handle {
    fn from(handle: FileHandle) -> Self {
        Self::opened_with(handle.0 as i32)
    }
}

impl From<Handle> for FileHandle {
    fn from(handle: Handle) -> Self {
        Self(handle.0.bits().into())
    }
}

/// A point in the order of writers' departures.
#[derive(Clone, Copy)]
pub struct Moment(u64);

/// A file has an entry from the answer to its first open until its last release, which the kernel sends after all of
/// its write-back.
pub struct OpenFiles {
    files: Mutex<HashMap<Inode, OpenFile>>,
    departures: AtomicU64,
    last_departure: [AtomicU64; DEPARTURE_SLOTS],
}

#[derive(Default)]
struct OpenFile {
    handles: usize,
    writers: usize,
    is_read_into_cache: bool,
    /// The bytes of the latest run of write-back, and when it last grew.
    stream: Option<(u64, Instant)>,
    last_wait: Option<Instant>,
    steady_use: Option<SteadyUse>,
    /// Why write-back last failed, and the free bytes then, until a write has been told.
    failure: Option<(Errno, u64)>,
}

impl Default for OpenFiles {
    fn default() -> Self {
        Self { files: Mutex::default(), departures: 0.into(), last_departure: std::array::from_fn(|_| 0.into()) }
    }
}

impl OpenFiles {
    pub fn open(&self, inode: Inode, handle: Handle) {
        let mut files = self.files.lock();
        let file = files.entry(inode).or_default();
        file.handles += 1;
        file.writers += usize::from(handle.writes());
    }

    pub fn release(&self, inode: Inode, handle: Handle) {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&inode) else { return };
        file.handles -= 1;
        if handle.writes() {
            file.writers -= 1;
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

    pub fn has_writer(&self, inode: Inode) -> bool {
        self.with(inode, |file| file.writers > 0)
    }

    pub fn now(&self) -> Moment {
        Moment(self.departures.load(SeqCst))
    }

    /// May also say so of a file that has had none.
    pub fn has_had_writer(&self, inode: Inode, since: Moment) -> bool {
        self.has_writer(inode) || self.departure_slot(inode).load(SeqCst) > since.0
    }

    /// To be called before the data is read.
    pub fn note_read_into_cache(&self, inode: Inode) {
        self.with(inode, |file| file.is_read_into_cache = true);
    }

    pub fn is_read_into_cache(&self, inode: Inode) -> bool {
        self.with(inode, |file| file.is_read_into_cache)
    }

    /// For how long the kernel may believe an estimate that it is given now.
    pub fn estimate_time(&self, inode: Inode) -> Duration {
        let now = Instant::now();
        self.with(inode, |file| file.steady_use.get_or_insert(SteadyUse::since(now)).estimate(now))
    }

    /// Returns whether the kernel must forget its estimate: because it may have become too low, or so that the next
    /// write asks, and hears of a failure.
    pub fn note_write_back(&self, inode: Inode, bytes: usize, has_failed: bool) -> bool {
        self.with(inode, |file| {
            file.stream = Some((file.streamed_bytes() + bytes as u64, Instant::now()));
            file.steady_use.take_if(|steady| has_failed || steady.is_outgrown_by(bytes as u64)).is_some()
        })
    }

    pub fn is_streamed(&self, inode: Inode) -> bool {
        self.with(inode, |file| file.streamed_bytes() >= STREAM_BYTES)
    }

    /// Whether a `stat` may wait to see if the file has just been closed. Few may, since a writer such as a database
    /// asks after every write.
    pub fn may_await_release(&self, inode: Inode, now: Instant) -> bool {
        self.with(inode, |file| {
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
        let (files, start) = (OpenFiles::default(), Instant::now());
        files.open(Inode::ROOT, Handle(OFlags::RDWR));
        let waits = (0..300).filter(|&step| files.may_await_release(Inode::ROOT, start + WAIT_PERIOD * step / 100));
        assert_eq!(waits.collect::<Vec<_>>(), [0, 100, 200]);
    }
}
