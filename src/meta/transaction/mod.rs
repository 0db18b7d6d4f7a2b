//! The only way to the tables: typed reads and changes, which keep every total that follows from the rows.
//!
//! A transaction reads its own changes. Nobody else sees them until it publishes, and dropping it takes them back.
//! Its functions are grouped by subject, as `subjects` lists.
//! All rows pass through `get`, `scan` and `change` in `rows`, where `past` tells their versions apart.

mod clients;
pub mod comparison;
pub mod edits;
mod extents;
mod files;
mod growth;
mod job_cursors;
mod ledger;
mod loading;
mod names;
mod node_sizes;
mod orphans;
mod past;
mod past_extents;
mod policies;
mod pool_records;
mod preallocations;
mod quotas;
mod restore;
mod rows;
mod shares;
mod snapshots;
pub mod staging;
mod stripes;
mod subjects;
mod sweep;
#[cfg(test)]
mod tests;
mod touched;
mod users;

use std::ops::Deref;
use std::sync::Arc;

use mendfs_base::file::Inode;
use mendfs_codes::Positions;
use mendfs_stripe::{Layout, StripeId, StripeRecord};
use parking_lot::{RwLockReadGuard, RwLockUpgradableReadGuard};

pub use self::extents::{Extent, Life};
pub use self::ledger::Account;
pub use self::names::Listed;
use self::past_extents::PastExtentCache;
pub use self::policies::Recoding;
pub use self::pool_records::PoolRecord;
pub use self::restore::RestoreCursor;
use self::snapshots::{Eras, SnapshotList};
pub use self::stripes::stripe_rows;
pub use self::sweep::Sweep;
pub use self::touched::Touched;
pub use self::users::UserWalk;
use super::error::IndexError;
use super::index::Index;
use super::keys::Key;
use super::records::LiveKey;
use super::rows::{Changes, layer};
use super::stripe_stats::StripeStats;
use super::tables::Tables;

/// What every transaction starts from.
pub(super) struct Published {
    pub tables: Tables,
    stats: StripeStats,
    /// The bytes of all stripes that extents point to.
    live_bytes: u64,
    eras: Eras,
    snapshots: Arc<SnapshotList>,
    past_extents: PastExtentCache,
}

impl Published {
    pub(super) fn new(index: Index) -> Self {
        Self {
            tables: Tables::new(index),
            stats: StripeStats::default(),
            live_bytes: 0,
            eras: Eras::default(),
            snapshots: Arc::default(),
            past_extents: PastExtentCache::new(),
        }
    }
}

enum Base<'a> {
    Reading(RwLockReadGuard<'a, Published>),
    Writing(RwLockUpgradableReadGuard<'a, Published>),
}

impl Deref for Base<'_> {
    type Target = Published;

    fn deref(&self) -> &Published {
        match self {
            Self::Reading(published) => published,
            Self::Writing(published) => published,
        }
    }
}

impl Base<'_> {
    /// Readers wait meanwhile, so `edit` must do no I/O.
    fn edit<T>(&mut self, edit: impl FnOnce(&mut Published) -> T) -> T {
        let Self::Writing(published) = self else { unreachable!("a reading lends no way to change it") };
        published.with_upgraded(edit)
    }
}

/// Chunks that a record no longer names.
pub struct Freed {
    pub stripe: StripeId,
    pub record: StripeRecord,
    pub layout: Arc<Layout>,
    pub positions: Positions,
    /// Whether the whole stripe is gone.
    pub is_dead: bool,
}

/// What published changes mean beyond the metadata.
#[derive(Default)]
pub struct Effects {
    pub freed: Vec<Freed>,
    /// Stripes with less live data than they could hold.
    pub sparse: Vec<StripeId>,
    /// Files that have lost their last name.
    pub orphans: Vec<Inode>,
    /// Whether a chunk has been marked bad.
    pub has_found_faults: bool,
}

pub struct Transaction<'a> {
    base: Base<'a>,
    rows: Changes,
    /// Records that join the stripe statistics, or with `false` leave it, in that order.
    counted: Vec<(Arc<Layout>, StripeRecord, bool)>,
    more_live_bytes: i64,
    eras: Eras,
    /// The list, if this transaction has changed it.
    new_snapshots: Option<Arc<SnapshotList>>,
    effects: Effects,
}

impl<'a> Transaction<'a> {
    pub(super) fn reading(published: RwLockReadGuard<'a, Published>) -> Self {
        Self::over(Base::Reading(published))
    }

    pub(super) fn writing(published: RwLockUpgradableReadGuard<'a, Published>) -> Self {
        Self::over(Base::Writing(published))
    }

    fn over(base: Base<'a>) -> Self {
        Self {
            eras: base.eras,
            base,
            rows: Changes::new(),
            counted: Vec::new(),
            more_live_bytes: 0,
            new_snapshots: None,
            effects: Effects::default(),
        }
    }

    /// Shows the changes so far to readers and to the next cut. Other writers go on waiting.
    pub fn publish(&mut self) -> Effects {
        let (rows, counted) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.counted));
        let more_live_bytes = std::mem::take(&mut self.more_live_bytes);
        if !rows.is_empty() {
            let transient = self.base.tables.transient(&rows);
            self.base.edit(|published| {
                published.tables.change(rows);
                published.tables.drop_deletions(&transient);
                published.eras = self.eras;
                if let Some(snapshots) = self.new_snapshots.take() {
                    published.snapshots = snapshots;
                }
                published.live_bytes = published.live_bytes.saturating_add_signed(more_live_bytes);
                counted.iter().for_each(|(layout, record, joins)| stripes::count(published, layout, record, *joins));
            });
        }
        std::mem::take(&mut self.effects)
    }

    /// Takes back the changes that have not been published.
    pub fn undo(&mut self) {
        (self.rows, self.counted, self.more_live_bytes, self.new_snapshots, self.effects) = Default::default();
        self.eras = self.base.eras;
    }

    /// Sets all that has been published aside for a commit, unless it points into a stripe that a replay would not
    /// have.
    pub fn cut(&mut self, is_unsealed: impl Fn(StripeId) -> bool) -> Result<(), IndexError> {
        let lives = layer(self.base.tables.fresh().0, &[LiveKey::TABLE]).flatten();
        let lives = lives.map_while(|(key, value)| Some((LiveKey::from_bytes(&key)?.stripe, value)));
        for (stripe, _) in lives.filter(|(_, value)| value.is_some()) {
            if !is_unsealed(stripe) && self.stripes().record(stripe)?.is_none() && !self.stripes().is_lost(stripe)? {
                return self.base.tables.watched(Err(IndexError::Inconsistent { table: LiveKey::TABLE }));
            }
        }
        self.check()?;
        self.base.edit(|published| published.tables.cut());
        Ok(())
    }

    /// The stripes, as they have been published.
    pub fn stats(&self) -> &StripeStats {
        &self.base.stats
    }

    /// The bytes of all stripes that extents point to, each counted once.
    pub fn live_bytes(&self) -> u64 {
        self.base.live_bytes.saturating_add_signed(self.more_live_bytes)
    }

    /// How many rows have been published since the last cut, and about their length.
    pub fn backlog(&self) -> (usize, usize) {
        let (rows, bytes) = self.base.tables.fresh();
        (rows.len(), bytes)
    }

    pub fn is_committed(&self) -> bool {
        self.base.tables.is_committed()
    }

    /// Fails from the first fault of the index on.
    pub fn check(&self) -> Result<(), IndexError> {
        self.base.tables.check()
    }
}
