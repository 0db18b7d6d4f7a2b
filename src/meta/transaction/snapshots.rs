//! The list of snapshots. Taking or deleting one changes a few rows, whatever the pool holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_base::file::{Inode, Timestamp};

use super::Transaction;
use crate::error::IndexError;
use crate::records::{Counter, Era, SnapshotKey, SnapshotRecord};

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

/// The rows of the snapshots, held in memory so that finding one reads none.
#[derive(Default)]
pub(super) struct SnapshotList {
    /// With their numbers, the oldest first.
    named: Vec<(u32, SnapshotRecord)>,
    places: BTreeMap<Vec<u8>, usize>,
    /// In order, with that of a deleted snapshot which a restore still reads.
    eras: Vec<Era>,
}

impl SnapshotList {
    fn of(mut rows: Vec<(u32, SnapshotRecord)>) -> Self {
        let eras = rows.iter().map(|(_, snapshot)| snapshot.era).collect();
        rows.retain(|(_, snapshot)| !snapshot.is_deleted());
        let places = rows.iter().enumerate().map(|(place, (_, snapshot))| (snapshot.name.clone().into(), place));
        Self { places: places.collect(), named: rows, eras }
    }
}

impl Transaction<'_> {
    /// Works out the list and the eras from the rows.
    pub(super) fn load_snapshots(&mut self) -> Result<(), IndexError> {
        let rows = self.all(None).map(|row| row.map(|(SnapshotKey { number }, record)| (number, record)));
        let list = SnapshotList::of(rows.collect::<Result<_, _>>()?);
        self.eras = Eras {
            latest: list.eras.last().copied().unwrap_or(0),
            restoring: self.restored_snapshot()?.map(|(_, snapshot)| snapshot.era),
            is_sweeping: self.counter(Counter::Sweeps)? > 0,
            has_shared: self.counter(Counter::HasShared)? > 0,
        };
        self.new_snapshots = Some(Arc::new(list));
        Ok(())
    }

    fn snapshot_list(&self) -> &SnapshotList {
        self.new_snapshots.as_ref().unwrap_or(&self.base.snapshots)
    }

    pub(super) fn snapshot(&self, number: u32) -> Result<Option<SnapshotRecord>, IndexError> {
        self.get(&SnapshotKey { number })
    }

    /// The snapshot that the tree is being taken back to.
    pub(super) fn restored_snapshot(&self) -> Result<Option<(u32, SnapshotRecord)>, IndexError> {
        let number = self.counter(Counter::Restoring)? as u32;
        Ok(self.snapshot(number)?.map(|snapshot| (number, snapshot)))
    }

    /// With their numbers, the oldest first.
    pub fn snapshots(&self) -> &[(u32, SnapshotRecord)] {
        &self.snapshot_list().named
    }

    /// The eras whose rows and extents must stay, in order.
    pub(super) fn kept_eras(&self) -> &[Era] {
        &self.snapshot_list().eras
    }

    pub fn snapshot_named(&self, name: &[u8]) -> Result<Option<(u32, SnapshotRecord)>, IndexError> {
        self.check()?;
        let list = self.snapshot_list();
        Ok(list.places.get(name).map(|&place| list.named[place].clone()))
    }

    pub fn has_snapshots(&self) -> bool {
        self.eras.latest > 0
    }

    pub fn has_had_snapshots(&self) -> Result<bool, IndexError> {
        Ok(self.counter(Counter::LastSnapshot)? > 0)
    }

    /// Begins an era. `false` if the numbers of its files would not fit in an inode's.
    pub fn take_snapshot(&mut self, name: &str, created: Timestamp, is_scheduled: bool) -> Result<bool, IndexError> {
        if self.last_serial()? >= Inode::MOST_SERIAL
            || self.counter(Counter::LastSnapshot)? >= Inode::MOST_SNAPSHOT.into()
        {
            return Ok(false);
        }
        let (number, era) = (self.count(Counter::LastSnapshot, 1)? as u32, self.new_serial()?);
        let (files, joining_quota) = (self.file_count()?, self.counter(Counter::JoiningQuota)?);
        let preallocated_totals = self.preallocated_totals()?;
        let record =
            SnapshotRecord { name: name.into(), era, created, is_scheduled, files, joining_quota, preallocated_totals };
        self.put(&SnapshotKey { number }, &record);
        self.load_snapshots().map(|()| true)
    }

    /// What only it had is left for a sweep. One that is being restored loses its name now, and the rest afterwards.
    pub fn delete_snapshot(&mut self, number: u32) -> Result<(), IndexError> {
        match self.restored_snapshot()?.filter(|(restored, _)| *restored == number) {
            Some((_, record)) => self.put(&SnapshotKey { number }, &SnapshotRecord { name: String::new(), ..record }),
            None => {
                self.delete(&SnapshotKey { number });
                self.count(Counter::Sweeps, 1)?;
            }
        }
        self.load_snapshots()
    }
}
