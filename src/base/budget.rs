//! How the pool file's `memory` is shared out. The amounts are those for the usual 256 MiB, and scale with it.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

const MIB: usize = 1 << 20;
/// What the process takes whatever it does: its code, its threads, the recipes of the codes, and one stripe for each
/// kind of work.
const FIXED_BYTES: u64 = 80 << 20;
/// The amounts below are for this much in all.
const USUAL_BYTES: u64 = 256 << 20;
/// More than this many times the usual amount of data on its way makes nothing quicker. Only caches grow further.
const MOST_FLOW: f64 = 4.0;

/// Each amount is a limit. Work that needs more for a single stripe goes on one stripe at a time.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    scale: f64,
    chunk_bytes: usize,
}

impl Budget {
    pub fn new(memory_bytes: u64, chunk_bytes: usize) -> Self {
        let scale = memory_bytes.saturating_sub(FIXED_BYTES) as f64 / (USUAL_BYTES - FIXED_BYTES) as f64;
        Self { scale, chunk_bytes }
    }

    pub fn usual() -> Self {
        Self::new(USUAL_BYTES, MIB)
    }

    fn scaled(self, usual: usize, most_scale: f64) -> usize {
        (usual as f64 * self.scale.min(most_scale)) as usize
    }

    fn flow(self, usual_bytes: usize) -> usize {
        self.scaled(usual_bytes, MOST_FLOW)
    }

    fn cache(self, usual_mib: usize) -> usize {
        self.scaled(usual_mib * MIB, f64::MAX)
    }

    /// The data of the stripes that are on their way to the nodes. Their parity comes on top.
    pub fn sealing_bytes(self) -> usize {
        self.flow(24 * self.chunk_bytes)
    }

    /// The data in a stripe of a large file. Sealing needs a few on their way to keep the nodes busy.
    pub fn long_stripe_bytes(self) -> usize {
        self.sealing_bytes() / 3
    }

    /// The data of the stripes that are repaired through the mount, or scrubbed.
    pub fn mending_bytes(self) -> usize {
        self.flow(32 * self.chunk_bytes)
    }

    /// The data that all jobs are moving. It is held twice, and with its parity.
    pub fn moving_bytes(self) -> usize {
        self.flow(12 * self.chunk_bytes)
    }

    /// The data of the kernel's requests that are under way.
    pub fn request_bytes(self) -> usize {
        self.flow(32 * MIB)
    }

    pub fn read_ahead_bytes(self) -> usize {
        self.flow(32 * MIB)
    }

    /// The chunks that reads have fetched in order to decode.
    pub fn decoding_bytes(self) -> usize {
        self.flow(24 * MIB)
    }

    /// Long buffers are kept for later use only while they, and those in use, take less.
    pub fn buffer_bytes(self) -> usize {
        self.flow(64 * MIB)
    }

    pub fn tag_bytes(self) -> usize {
        self.cache(6)
    }

    pub fn frame_table_bytes(self) -> usize {
        self.cache(4)
    }

    pub fn directory_bytes(self) -> usize {
        self.cache(12)
    }

    pub fn block_bytes(self) -> usize {
        self.cache(8)
    }

    /// The names, attributes and extents that a mount keeps of a pool with several.
    pub fn client_cache_bytes(self) -> usize {
        self.cache(32)
    }

    /// The longest that a full part of the checkpoint may be. Storing one takes several times that.
    pub fn part_bytes(self) -> usize {
        self.flow(4 * self.chunk_bytes).max(self.chunk_bytes)
    }

    /// The pages of the placement index.
    pub fn placement_bytes(self) -> usize {
        self.cache(6)
    }

    /// The rows that the log holds and no part does. More would lengthen a mount after a crash.
    pub fn logged_bytes(self) -> u64 {
        self.scaled(12 * MIB, 1.0) as u64
    }

    /// How many stripes compaction keeps in mind between two walks over all of them.
    pub fn compaction_candidates(self) -> usize {
        self.chunk_bytes / 16
    }

    /// Moving data that many extents share publishes its rows whenever there are this many.
    pub fn moved_rows(self) -> usize {
        self.chunk_bytes / 512
    }

    /// With this many rows changed, further changes wait for a commit.
    pub fn fresh_rows(self) -> usize {
        self.scaled(45_000, 1.0)
    }
}

/// One of the amounts, shared by tasks that wait for their part of it.
pub struct Allowance {
    free: Arc<Semaphore>,
    all_bytes: usize,
}

impl Allowance {
    pub fn new(all_bytes: usize) -> Self {
        Self { free: Semaphore::new(all_bytes).into(), all_bytes }
    }

    pub fn all_bytes(&self) -> usize {
        self.all_bytes
    }

    pub async fn take(&self, bytes: usize) -> SemaphorePermit<'_> {
        self.free.acquire_many(self.part_for(bytes)).await.expect("it is never closed")
    }

    pub fn try_take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.free.clone().try_acquire_many_owned(self.part_for(bytes)).ok()
    }

    /// Whoever needs more than there is gets all of it.
    fn part_for(&self, bytes: usize) -> u32 {
        bytes.min(self.all_bytes) as u32
    }
}
