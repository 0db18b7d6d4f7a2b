//! Page-aligned buffers for direct I/O, recycled so that the data path takes no page faults.

use std::ops::{Deref, DerefMut, Range, RangeInclusive};
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

/// The alignment of buffers, and of the offsets and lengths that direct I/O accepts.
pub const PAGE_BYTES: usize = 4096;

const SMALLEST_RECYCLED_BYTES: usize = 64 << 10;
/// However much is in use, one part in this many of the limit is kept idle, or each buffer would be mapped anew.
const LEAST_IDLE_DIVISOR: usize = 8;

/// Buffers of up to this length are the cheapest.
pub const SLOT_BYTES: usize = 1 << 20;
const SLOT_USERS: RangeInclusive<usize> = SLOT_BYTES / 4..=SLOT_BYTES;
const SLOTS: usize = 128;

static MAPPINGS: Mutex<Mappings> = Mutex::new(Mappings { idle: Vec::new(), used_bytes: 0, most_bytes: 64 << 20 });
static USABLE_SLOTS: AtomicUsize = AtomicUsize::new(32);

/// A chunk is too short for a huge page of its own, and a disk fills scattered pages several times more slowly.
/// So chunks share one mapping, which is never given back. Slots that were never used take no memory.
static FREE_SLOTS: LazyLock<Mutex<Vec<&'static mut [u8]>>> = LazyLock::new(|| {
    let slots = map(SLOTS * SLOT_BYTES).map(|mapping| Box::leak(Box::new(mapping)).chunks_mut(SLOT_BYTES).collect());
    Mutex::new(slots.unwrap_or_default())
});

/// Says, for the whole process, how much its slots may take, and how much its other long buffers may before idle
/// ones are given back.
pub fn limit(slot_bytes: usize, mapped_bytes: usize) {
    USABLE_SLOTS.store(slot_bytes / SLOT_BYTES, Relaxed);
    MAPPINGS.lock().most_bytes = mapped_bytes;
}

struct Mappings {
    /// The oldest comes first.
    idle: Vec<MmapMut>,
    used_bytes: usize,
    most_bytes: usize,
}

impl Mappings {
    /// Unmapping is slow, so the caller does it after the lock is let go.
    fn take_excess(&mut self) -> Vec<MmapMut> {
        let allowed_bytes = self.most_bytes.saturating_sub(self.used_bytes).max(self.most_bytes / LEAST_IDLE_DIVISOR);
        let mut idle_bytes: usize = self.idle.iter().map(|mapping| mapping.len()).sum();
        let is_excess = |mapping: &mut MmapMut| {
            let is_excess = idle_bytes > allowed_bytes;
            idle_bytes -= if is_excess { mapping.len() } else { 0 };
            is_excess
        };
        self.idle.extract_if(.., is_excess).collect()
    }
}

/// Bytes that start on a page boundary.
pub struct Buffer {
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
    pub fn for_overwrite(len: usize) -> Self {
        if let Some(slot) = SLOT_USERS.contains(&len).then(take_slot).flatten() {
            return Self { backing: Backing::Slot(slot), len };
        }
        let mapping = (len >= SMALLEST_RECYCLED_BYTES).then(|| take_mapping(len)).flatten();
        let on_heap = || {
            let bytes = vec![0; len + PAGE_BYTES];
            Backing::Heap { start: bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES, bytes }
        };
        Self { backing: mapping.map_or_else(on_heap, Backing::Mapped), len }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::for_overwrite(len);
        buffer.fill(0);
        buffer
    }

    /// `pieces` side by side, and then zeros up to `least_bytes`.
    pub fn joined(pieces: &[Bytes], least_bytes: usize) -> Self {
        let mut buffer = Self::for_overwrite(pieces.iter().map(Bytes::len).sum::<usize>().max(least_bytes));
        let mut filled = 0;
        for piece in pieces {
            buffer[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        }
        buffer[filled..].fill(0);
        buffer
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Shares the buffer. It is recycled when the last slice of it is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

/// The part of `pieces`, laid side by side, at `range`.
pub fn slice(pieces: &[Bytes], range: Range<usize>) -> Vec<Bytes> {
    let mut end = 0;
    let overlap = |piece: &Bytes| {
        let start = end;
        end += piece.len();
        (start < range.end && range.start < end)
            .then(|| piece.slice(range.start.max(start) - start..range.end.min(end) - start))
    };
    pieces.iter().filter_map(overlap).collect()
}

fn take_slot() -> Option<&'static mut [u8]> {
    let mut free = FREE_SLOTS.lock();
    let is_allowed = SLOTS - free.len() < USABLE_SLOTS.load(Relaxed);
    free.pop_if(|_| is_allowed)
}

fn take_mapping(len: usize) -> Option<MmapMut> {
    let (mut mappings, close_fit) = (MAPPINGS.lock(), len..=len + len / 8);
    let newest = mappings.idle.iter().rposition(|mapping| close_fit.contains(&mapping.len()));
    let mapping = newest.map(|at| mappings.idle.remove(at)).or_else(|| map(len))?;
    mappings.used_bytes += mapping.len();
    let _excess = mappings.take_excess();
    drop(mappings);
    Some(mapping)
}

fn map(len: usize) -> Option<MmapMut> {
    let mapping = MmapMut::map_anon(len).ok()?;
    // Huge pages are quicker to fault in and to pin for I/O. A kernel without them refuses, which does no harm.
    mapping.advise(Advice::HugePage).ok();
    Some(mapping)
}

fn keep_idle(mapping: MmapMut) {
    let mut mappings = MAPPINGS.lock();
    mappings.used_bytes -= mapping.len();
    mappings.idle.push(mapping);
    let _excess = mappings.take_excess();
    drop(mappings);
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
