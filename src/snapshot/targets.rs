//! The pools that this one is replicated to: what each has of it, and the snapshots that are kept for each.

use mendfs_base::boxed;
use mendfs_base::file::Timestamp;
use mendfs_error::Error;
use mendfs_meta::{IndexError, PoolRecord, SnapshotId, Transaction};
use mendfs_planner::config::Retention;
use serde::{Deserialize, Serialize};

use crate::retention::Series;
use crate::{Kept, Snapshotter};

const MOST_FAILURE_BYTES: usize = 1000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Targets(pub Vec<TargetRecord>);

impl PoolRecord for Targets {
    const NAME: &'static str = "targets";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TargetRecord {
    /// A pool file's absolute path, or a URL.
    pub name: String,
    /// The id of its pool, once it has answered.
    pool: Option<u128>,
    /// What retention must spare.
    held: Vec<SnapshotId>,
    /// The name of the newest snapshot that has arrived there.
    pub snapshot: Option<String>,
    /// When that was taken, or else when replication was first tried.
    pub since: Timestamp,
    /// Why the last attempt failed, if it did.
    pub failure: Option<String>,
}

impl Targets {
    pub fn read(seen: &Transaction) -> Result<Self, IndexError> {
        Ok(seen.pool_records().get()?.unwrap_or_default())
    }

    pub(crate) fn holds(&self, snapshot: SnapshotId) -> bool {
        self.0.iter().any(|target| target.held.contains(&snapshot))
    }

    fn entry(&mut self, name: &str, since: Timestamp) -> &mut TargetRecord {
        let at = self.0.iter().position(|target| target.name == name).unwrap_or_else(|| {
            self.0.push(TargetRecord {
                name: name.into(),
                pool: None,
                held: Vec::new(),
                snapshot: None,
                since,
                failure: None,
            });
            self.0.len() - 1
        });
        &mut self.0[at]
    }
}

impl Snapshotter {
    /// Like deleting a snapshot, this needs no room.
    async fn edit_targets(
        &self,
        edit: impl FnOnce(&Transaction, &mut Targets) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.gate.admit().await?;
        self.metadata.change(|change| {
            let mut targets = Targets::read(change)?;
            edit(change, &mut targets)?;
            Ok(change.pool_records_mut().set(&targets)?)
        })
    }

    /// Takes a snapshot for a target, whose pool has the id `pool`. From now on, that and `needed` are held for it.
    #[boxed]
    pub async fn take_for<'a>(&'a self, target: &'a str, pool: u128, needed: &'a [SnapshotId]) -> Result<Kept, Error> {
        self.tree
            .grow(|change| {
                let name = self.add_dated(change, "replicate", true)?;
                change.snapshots_mut().amend_newest(|record| record.is_for_replication = true)?;
                let (kept, mut targets) = (self.named(change, &name)?, Targets::read(change)?);
                // One pool under two names is one target.
                if let Some(at) = targets.0.iter().position(|known| known.pool == Some(pool) && known.name != target) {
                    let former = targets.0.remove(at);
                    targets.0.retain(|known| known.name != target);
                    targets.0.push(TargetRecord { name: target.into(), ..former });
                }
                let record = targets.entry(target, kept.record.created);
                (record.pool, record.held) = (Some(pool), [needed, &[kept.id]].concat());
                change.pool_records_mut().set(&targets)?;
                Ok(kept)
            })
            .await
    }

    /// Holds these snapshots for a target, in place of any others.
    #[boxed]
    pub async fn hold<'a>(&'a self, target: &'a str, needed: &'a [SnapshotId]) -> Result<(), Error> {
        self.edit_targets(|_, targets| {
            targets.entry(target, (self.world.clock)()).held = needed.into();
            Ok(())
        })
        .await
    }

    /// Takes note that a snapshot has arrived at a target.
    #[boxed]
    pub async fn note_arrival<'a>(&'a self, target: &'a str, snapshot: SnapshotId) -> Result<(), Error> {
        self.edit_targets(|seen, targets| {
            let kept = self.all(seen).into_iter().find(|kept| kept.id == snapshot).ok_or(Error::SnapshotGone)?;
            let record = targets.entry(target, kept.record.created);
            (record.snapshot, record.since, record.failure) = (Some(kept.record.name), kept.record.created, None);
            Ok(())
        })
        .await
    }

    /// Nothing is noted of a target that has never answered, unless the pool file names it.
    #[boxed]
    pub async fn note_failure<'a>(&'a self, target: &'a str, why: &'a str) -> Result<(), Error> {
        let config = self.members.roster().config.clone();
        let is_named = config.replication.as_ref().is_some_and(|replication| replication.to.to_string() == target);
        self.edit_targets(|_, targets| {
            if is_named || targets.0.iter().any(|known| known.name == target) {
                let why = &why[..why.floor_char_boundary(MOST_FAILURE_BYTES)];
                targets.entry(target, (self.world.clock)()).failure = Some(why.into());
            }
            Ok(())
        })
        .await
    }

    #[boxed]
    pub async fn forget_target<'a>(&'a self, target: &'a str) -> Result<(), Error> {
        self.edit_targets(|_, targets| {
            let at = targets.0.iter().position(|known| known.name == target);
            targets.0.remove(at.ok_or_else(|| Error::NoSuchTarget(target.into()))?);
            Ok(())
        })
        .await
    }

    /// Deletes the snapshots that were taken for replication, and that no target needs any more.
    #[boxed]
    pub async fn release_unheld(&self) -> Result<(), Error> {
        self.thin(&[Series::ForReplication], Retention::default()).await
    }
}
