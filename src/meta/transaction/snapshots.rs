//! The list of snapshots. Taking or deleting one changes a few rows, whatever the pool holds.

use super::Transaction;
use crate::file::{Inode, Timestamp};
use crate::meta::error::IndexError;
use crate::meta::records::{Counter, Era, SnapshotKey, SnapshotRecord};

/// What nearly every change needs to know of the snapshots. It follows from the rows.
#[derive(Clone, Copy, Default)]
pub(super) struct Eras {
    /// That of the newest snapshot.
    pub latest: Era,
    /// That of the snapshot which the tree is being taken back to.
    pub restoring: Option<Era>,
    pub is_sweeping: bool,
    pub has_shared: bool,
}

impl Transaction<'_> {
    pub(super) fn stored_eras(&self) -> Result<Eras, IndexError> {
        let restoring = self.snapshot(self.counter(Counter::Restoring)? as u32)?;
        Ok(Eras {
            latest: self.snapshots()?.last().map_or(0, |(_, snapshot)| snapshot.era),
            restoring: restoring.map(|snapshot| snapshot.era),
            is_sweeping: self.counter(Counter::Sweeps)? > 0,
            has_shared: self.counter(Counter::HasShared)? > 0,
        })
    }

    pub(crate) fn snapshot(&self, number: u32) -> Result<Option<SnapshotRecord>, IndexError> {
        self.get(&SnapshotKey { number })
    }

    /// With their numbers, the oldest first.
    pub(crate) fn snapshots(&self) -> Result<Vec<(u32, SnapshotRecord)>, IndexError> {
        self.all(None).map(|row| row.map(|(SnapshotKey { number }, record)| (number, record))).collect()
    }

    pub(crate) fn snapshot_named(&self, name: &[u8]) -> Result<Option<(u32, SnapshotRecord)>, IndexError> {
        Ok(self.snapshots()?.into_iter().find(|(_, snapshot)| snapshot.name.as_bytes() == name))
    }

    pub(crate) fn has_snapshots(&self) -> bool {
        self.eras.latest > 0
    }

    pub(crate) fn has_had_snapshots(&self) -> Result<bool, IndexError> {
        Ok(self.counter(Counter::LastSnapshot)? > 0)
    }

    /// Begins an era. `false` if the numbers of its files would not fit in an inode's.
    pub(crate) fn take_snapshot(
        &mut self,
        name: &str,
        created: Timestamp,
        is_scheduled: bool,
    ) -> Result<bool, IndexError> {
        if self.last_serial()? >= Inode::MOST_SERIAL
            || self.counter(Counter::LastSnapshot)? >= Inode::MOST_SNAPSHOT.into()
        {
            return Ok(false);
        }
        let (number, era) = (self.count(Counter::LastSnapshot, 1)? as u32, self.new_serial()?);
        let (files, joining_quota) = (self.file_count()?, self.counter(Counter::JoiningQuota)?);
        let kept_totals = self.kept_totals()?;
        let record =
            SnapshotRecord { name: name.into(), era, created, is_scheduled, files, joining_quota, kept_totals };
        self.put(&SnapshotKey { number }, &record);
        self.eras.latest = era;
        Ok(true)
    }

    /// What only it had is left for a sweep.
    pub(crate) fn delete_snapshot(&mut self, number: u32) -> Result<(), IndexError> {
        self.delete(&SnapshotKey { number });
        self.count(Counter::Sweeps, 1)?;
        self.eras = self.stored_eras()?;
        Ok(())
    }
}
