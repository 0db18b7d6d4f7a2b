//! The memory that all reads of one mount share.

use std::sync::Arc;

use mendfs_base::budget::{Allowance, Budget};
use mendfs_base::cache::Cache;
use mendfs_cipher::Salt;

use super::chunk::TagCache;
use super::frames::Table;
use super::{Stripe, StripeId};

pub struct ReadMemory {
    pub(super) tags: TagCache,
    /// By stripe, salt and the start of the lane.
    pub(super) tables: Cache<(StripeId, Salt, usize), Arc<Table>>,
    /// Decoding reads several times what was asked for, so long reads take turns at this.
    pub(super) decoding: Allowance,
}

impl ReadMemory {
    pub fn new(budget: &Budget) -> Arc<Self> {
        Arc::new(Self {
            tags: Cache::new(budget.tag_bytes()),
            tables: Cache::new(budget.frame_table_bytes()),
            decoding: Allowance::new(budget.decoding_bytes()),
        })
    }
}

impl Stripe {
    pub fn with_memory(self, memory: Arc<ReadMemory>) -> Self {
        Self { memory: Some(memory), ..self }
    }

    /// `None` for a handle that reads round a suspect, which may be where the cached entries came from.
    pub(super) fn caches(&self) -> Option<&ReadMemory> {
        self.memory.as_deref().filter(|_| self.avoided.is_empty())
    }
}
