//! What the last `apply` asked of the moves. It is stored, so that it holds when they go on after a restart.

use std::collections::BTreeSet;
use std::sync::Arc;

use mendfs_meta::{IndexError, PoolRecord, StripeStats};
use mendfs_node::Throttle;
use mendfs_store::MetadataStore;
use mendfs_stripe::Layout;
use serde::{Deserialize, Serialize};

/// How `apply` is to go about it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ApplyOptions {
    /// Change nothing, and only say what would move.
    pub dry_run: bool,
    /// Even the nodes out by moving chunks, and re-encode nothing.
    pub keep_shape: bool,
    /// Take up the pool file for new data alone.
    pub no_move: bool,
    /// The most bytes a second that the moves may write.
    pub rate: Option<u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct MoveTerms {
    /// The policies and widths of the stripes that keep their code until the next `apply`. A node's return does not
    /// re-encode them, but does widen what was narrowed in its absence.
    kept_widths: BTreeSet<(String, usize)>,
    rate: Option<u64>,
}

impl PoolRecord for MoveTerms {
    const NAME: &'static str = "move-terms";
}

impl MoveTerms {
    pub(crate) fn of(options: ApplyOptions, stats: &StripeStats) -> Self {
        let kept = stats.layouts().filter(|_| options.keep_shape || options.no_move);
        Self {
            kept_widths: kept.map(|layout| (layout.policy.clone(), layout.nodes.len())).collect(),
            rate: options.rate,
        }
    }

    pub(crate) fn load(metadata: &MetadataStore) -> Result<Self, IndexError> {
        Ok(metadata.read().pool_records().get()?.unwrap_or_default())
    }

    /// A rate holds only for the moves that it was given for.
    pub(crate) fn without_rate(self) -> Self {
        Self { rate: None, ..self }
    }

    pub(crate) fn keeps(&self, layout: &Layout) -> bool {
        self.kept_widths.contains(&(layout.policy.clone(), layout.nodes.len()))
    }

    pub(crate) fn throttle(&self) -> Arc<Throttle> {
        let throttle = Throttle::default();
        throttle.set_rate(self.rate);
        throttle.into()
    }
}
