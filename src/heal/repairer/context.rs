//! What the repair of single stripes uses, in every pass.

use std::sync::Arc;

use mendfs_base::budget::Allowance;
use mendfs_jobs::mover::Mover;
use mendfs_membership::Members;
use mendfs_node::environment::World;
use mendfs_store::{Cleaner, CommitLog, Components, Garbage, MetadataStore, Space, WriteIntents};

use crate::rates::Rates;

pub(super) struct RepairContext {
    pub world: World,
    pub members: Arc<Members>,
    pub intents: Arc<WriteIntents>,
    pub garbage: Arc<Garbage>,
    pub metadata: Arc<MetadataStore>,
    pub space: Arc<Space>,
    pub log: Arc<CommitLog>,
    pub cleaner: Arc<Cleaner>,
    pub mover: Arc<Mover>,
    pub rates: Arc<Rates>,
    /// For the stripes that pass through the mount, whether they are repaired or scrubbed.
    pub memory: Allowance,
}

impl RepairContext {
    pub(super) fn new(store: &Components, mover: Arc<Mover>, rates: Arc<Rates>) -> Self {
        let Components { world, members, intents, garbage, metadata, space, log, cleaner, .. } = store.clone();
        let memory = Allowance::new(world.budget.mending_bytes());
        Self { world, members, intents, garbage, metadata, space, log, cleaner, mover, rates, memory }
    }
}
