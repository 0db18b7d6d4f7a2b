//! Room on the nodes: how much is left, what has been promised, and which layout the next stripe gets.
//!
//! A stripe reserves its space before it takes any data, and only where it fits beside all that is stored, owed,
//! reserved and kept back. A reservation lasts until it is dropped.

mod allocator;
mod headroom;
mod planning;
mod purpose;
mod reservations;
mod rooms;
mod rows;
mod set_aside;
mod sets;
mod sizes;
mod usage;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mendfs_base::budget::Budget;
use mendfs_membership::Members;
use mendfs_node::environment::{Tuning, World};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::allocator::{Allocator, per_rack};
pub use self::planning::PlannedHelpers;
pub use self::purpose::Purpose;
use self::reservations::Reservations;
pub use self::reservations::{ChunkReservation, StripeReservation};
pub use self::rooms::Rooms;
pub(super) use self::rooms::STEP_PARTS;
pub use self::set_aside::preallocated_totals;
pub use self::sets::{NodeSet, NodeSets};
pub use self::usage::fullness;
use super::garbage::Garbage;
use super::metadata::MetadataStore;

pub struct Space {
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    garbage: Arc<Garbage>,
    tuning: Tuning,
    budget: Budget,
    /// Made only under a transaction, so that two never take the same room.
    reservations: Arc<Reservations>,
    plans: Mutex<BTreeMap<(String, Purpose), planning::CurrentPlan>>,
    /// One plan is made at a time, since those who wait often want the same.
    planners: Semaphore,
    preallocations: Mutex<set_aside::Preallocations>,
    headroom: headroom::Headroom,
    sizes: sizes::Sizes,
    log_end: AtomicU64,
    /// As it was last worked out.
    log_limit: AtomicU64,
}

impl Space {
    pub(super) fn new(
        members: Arc<Members>,
        metadata: Arc<MetadataStore>,
        garbage: Arc<Garbage>,
        &World { tuning, budget, .. }: &World,
    ) -> Self {
        let (reservations, plans, preallocations, log_end) = Default::default();
        // A fault of the index stays with it, and the next operation reports it.
        let sizes = sizes::Sizes::new(metadata.read().node_sizes().all().unwrap_or_default());
        let (planners, log_limit) = (Semaphore::new(1), tuning.checkpoint_bytes.into());
        Self {
            members,
            metadata,
            garbage,
            tuning,
            budget,
            reservations,
            plans,
            planners,
            preallocations,
            headroom: headroom::Headroom::new(),
            sizes,
            log_end,
            log_limit,
        }
    }

    pub(super) fn note_log_end(&self, end: u64) {
        self.log_end.store(end, Relaxed);
    }

    /// How many bytes of rows one step may take on. The gate looks only between steps, and the log must hold them.
    pub(crate) fn step_bytes(&self) -> usize {
        self.log_limit() as usize / 4
    }

    /// The growth at which the log is taken into the checkpoint.
    pub(super) fn log_limit(&self) -> u64 {
        self.log_limit.load(Relaxed)
    }
}
