//! What deleting every snapshot would free. No total says that, so it is counted from the stripes that they point into.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_jobs::walk::users_in_steps;
use mendfs_meta::{IndexError, UserWalk};
use mendfs_store::MetadataStore;
use mendfs_stripe::StripeId;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Counting takes at most one part in this many of the time, however often it is asked for.
const REST_FACTOR: u32 = 10;
/// A count that is this quick needs no rest.
const QUICK: std::time::Duration = std::time::Duration::from_millis(100);

pub(crate) struct SnapshotSpace {
    metadata: Arc<MetadataStore>,
    /// Held during a count. It says when the next may begin.
    counting: tokio::sync::Mutex<Instant>,
    bytes: Mutex<Option<u64>>,
}

impl SnapshotSpace {
    pub(crate) fn new(metadata: Arc<MetadataStore>) -> Self {
        Self { metadata, counting: Instant::now().into(), bytes: Mutex::default() }
    }

    /// As of the last count.
    pub(crate) fn bytes(&self) -> Option<u64> {
        if self.metadata.read().snapshots().exist() { *self.bytes.lock() } else { Some(0) }
    }

    /// Does nothing while another count is under way, or was a short while ago.
    pub(crate) async fn count(&self) -> Result<(), IndexError> {
        let began = Instant::now();
        let Some(mut not_before) = self.counting.try_lock().ok().filter(|at| **at <= began) else { return Ok(()) };
        let (mut bytes, mut next) = (0, StripeId(0));
        loop {
            let Some(stripe) = self.metadata.read().users().next_past_stripe(next)? else { break };
            bytes += self.bytes_in(stripe).await?;
            next = StripeId(stripe.0 + 1);
        }
        *self.bytes.lock() = Some(bytes);
        *not_before = began + REST_FACTOR * began.elapsed().saturating_sub(QUICK);
        Ok(())
    }

    /// The bytes of a stripe that snapshots point to, and no file does.
    async fn bytes_in(&self, stripe: StripeId) -> Result<u64, IndexError> {
        // By how many the extents of files, and of snapshots, go up or down at each offset.
        let mut edges = BTreeMap::<u32, [i64; 2]>::new();
        for users in users_in_steps(&self.metadata, UserWalk::new(stripe)) {
            for user in users? {
                let side = usize::from(user.life.is_past());
                edges.entry(user.offset).or_default()[side] += 1;
                edges.entry(user.offset + user.len).or_default()[side] -= 1;
            }
            tokio::task::coop::consume_budget().await;
        }
        let (mut of_files, mut of_snapshots, mut bytes) = (0, 0, 0);
        for ((start, steps), end) in edges.iter().zip(edges.keys().skip(1)) {
            (of_files, of_snapshots) = (of_files + steps[0], of_snapshots + steps[1]);
            bytes += if of_files == 0 && of_snapshots > 0 { u64::from(end - start) } else { 0 };
        }
        Ok(bytes)
    }
}
