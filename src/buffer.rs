//! Page-aligned buffers for direct I/O, recycled so that the data path takes no page faults.

use std::ops::{Deref, DerefMut, RangeInclusive};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

/// The alignment of buffers, and of the offsets and lengths that direct I/O accepts.
pub(crate) const PAGE_BYTES: usize = 4096;

const SMALLEST_RECYCLED_BYTES: usize = 64 << 10;
static MOST_IDLE_BYTES: AtomicUsize = AtomicUsize::new(40 << 20);

const SLOT_BYTES: usize = 1 << 20;
const SLOT_USERS: RangeInclusive<usize> = SLOT_BYTES / 4..=SLOT_BYTES;
const SLOTS: usize = 32;

static IDLE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// A chunk is too short for a huge page of its own, and a disk fills scattered pages several times more slowly.
/// So chunks share one mapping, which is never given back. Slots that were never used take no memory.
static FREE_SLOTS: LazyLock<Mutex<Vec<&'static mut [u8]>>> = LazyLock::new(|| {
    let slots = map(SLOTS * SLOT_BYTES).map(|mapping| Box::leak(Box::new(mapping)).chunks_mut(SLOT_BYTES).collect());
    Mutex::new(slots.unwrap_or_default())
});

/// For a process that must stay small: at most 8 MiB of buffers are kept while unused.
pub(crate) fn keep_few_idle() {
    MOST_IDLE_BYTES.store(4 << 20, Relaxed);
    FREE_SLOTS.lock().truncate(4);
}

/// Bytes that start on a page boundary.
pub(crate) struct Buffer {
    backing: Backing,
    len: usize,
}

enum Backing {
    Heap {
        bytes: Vec<u8>,
        start: usize,
    },
    /// Long buffers bypass the allocator, which would keep what each thread frees.
    Mapped(MmapMut),
    Slot(&'static mut [u8]),
}

impl Buffer {
    /// A buffer that may hold what its last user left, so every byte of it must be overwritten.
    pub(crate) fn for_overwrite(len: usize) -> Self {
        if let Some(slot) = SLOT_USERS.contains(&len).then(|| FREE_SLOTS.lock().pop()).flatten() {
            return Self { backing: Backing::Slot(slot), len };
        }
        let mapping = (len >= SMALLEST_RECYCLED_BYTES).then(|| take_idle(len).or_else(|| map(len))).flatten();
        let on_heap = || {
            let bytes = vec![0; len + PAGE_BYTES];
            Backing::Heap { start: bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES, bytes }
        };
        Self { backing: mapping.map_or_else(on_heap, Backing::Mapped), len }
    }

    pub(crate) fn zeroed(len: usize) -> Self {
        let mut buffer = Self::for_overwrite(len);
        buffer.fill(0);
        buffer
    }

    /// `pieces` side by side, and then zeros up to `least_bytes`.
    pub(crate) fn joined(pieces: &[Bytes], least_bytes: usize) -> Self {
        let mut buffer = Self::for_overwrite(pieces.iter().map(Bytes::len).sum::<usize>().max(least_bytes));
        let mut filled = 0;
        for piece in pieces {
            buffer[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        }
        buffer[filled..].fill(0);
        buffer
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Shares the buffer. It is recycled when the last slice of it is dropped.
    pub(crate) fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

fn take_idle(len: usize) -> Option<MmapMut> {
    let mut idle = IDLE.lock();
    let close_fit = len..=len + len / 8;
    let newest = idle.iter().rposition(|mapping| close_fit.contains(&mapping.len()))?;
    Some(idle.remove(newest))
}

fn map(len: usize) -> Option<MmapMut> {
    let mapping = MmapMut::map_anon(len).ok()?;
    // Huge pages are quicker to fault in and to pin for I/O. A kernel without them refuses, which does no harm.
    mapping.advise(Advice::HugePage).ok();
    Some(mapping)
}

fn keep_idle(mapping: MmapMut) {
    let (mut idle, mut evicted) = (IDLE.lock(), Vec::new());
    idle.push(mapping);
    while idle.iter().map(|mapping| mapping.len()).sum::<usize>() > MOST_IDLE_BYTES.load(Relaxed) {
        evicted.push(idle.remove(0));
    }
    // Unmapping is slow, so it comes after the lock is let go.
    drop(idle);
}

impl Drop for Buffer {
    fn drop(&mut self) {
        match std::mem::replace(&mut self.backing, Backing::Heap { bytes: Vec::new(), start: 0 }) {
            Backing::Heap { .. } => {}
            Backing::Mapped(mapping) => keep_idle(mapping),
            Backing::Slot(slot) => FREE_SLOTS.lock().push(slot),
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        match &self.backing {
            Backing::Heap { bytes, start } => &bytes[*start..][..self.len],
            Backing::Mapped(mapping) => &mapping[..self.len],
            Backing::Slot(slot) => &slot[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.backing {
            Backing::Heap { bytes, start } => &mut bytes[*start..][..self.len],
            Backing::Mapped(mapping) => &mut mapping[..self.len],
            Backing::Slot(slot) => &mut slot[..self.len],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
