//! The list of snapshots. Taking or deleting one changes a few rows, whatever the pool holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_base::file::{Inode, Timestamp};

use super::subjects::{Snapshots, SnapshotsMut};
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

impl<'t> Snapshots<'t> {
    fn list(self) -> &'t SnapshotList {
        self.txn.new_snapshots.as_ref().unwrap_or(&self.txn.base.snapshots)
    }

    pub fn get(self, number: u32) -> Result<Option<SnapshotRecord>, IndexError> {
        self.txn.get(&SnapshotKey { number })
    }

    /// The snapshot that the tree is being taken back to.
    pub fn being_restored(self) -> Result<Option<(u32, SnapshotRecord)>, IndexError> {
        let number = self.txn.counter(Counter::Restoring)? as u32;
        Ok(self.get(number)?.map(|snapshot| (number, snapshot)))
    }

    /// With their numbers, the oldest first.
    pub fn all(self) -> &'t [(u32, SnapshotRecord)] {
        &self.list().named
    }

    /// The eras whose rows and extents must stay, in order.
    pub(super) fn kept_eras(self) -> &'t [Era] {
        &self.list().eras
    }

    pub fn named(self, name: &[u8]) -> Result<Option<(u32, SnapshotRecord)>, IndexError> {
        self.txn.check()?;
        let list = self.list();
        Ok(list.places.get(name).map(|&place| list.named[place].clone()))
    }

    pub fn exist(self) -> bool {
        self.txn.eras.latest > 0
    }

    pub fn have_existed(self) -> Result<bool, IndexError> {
        Ok(self.last_number()? > 0)
    }

    pub fn last_number(self) -> Result<u32, IndexError> {
        Ok(self.txn.counter(Counter::LastSnapshot)? as u32)
    }
}

impl SnapshotsMut<'_, '_> {
    /// Works out the list and the eras from the rows.
    pub(super) fn load(&mut self) -> Result<(), IndexError> {
        let rows = self.txn.all(None).map(|row| row.map(|(SnapshotKey { number }, record)| (number, record)));
        let list = SnapshotList::of(rows.collect::<Result<_, _>>()?);
        self.txn.eras = Eras {
            latest: list.eras.last().copied().unwrap_or(0),
            restoring: self.txn.snapshots().being_restored()?.map(|(_, snapshot)| snapshot.era),
            is_sweeping: self.txn.counter(Counter::Sweeps)? > 0,
            has_shared: self.txn.counter(Counter::HasShared)? > 0,
        };
        self.txn.new_snapshots = Some(Arc::new(list));
        Ok(())
    }

    /// Begins an era. `false` if the numbers of its files would not fit in an inode's.
    pub fn take(&mut self, name: &str, created: Timestamp, is_scheduled: bool) -> Result<bool, IndexError> {
        if self.txn.files().last_serial()? >= Inode::MOST_SERIAL
            || self.txn.counter(Counter::LastSnapshot)? >= Inode::MOST_SNAPSHOT.into()
        {
            return Ok(false);
        }
        let (number, era) = (self.txn.count(Counter::LastSnapshot, 1)? as u32, self.txn.files_mut().new_serial()?);
        let (files, joining_quota) = (self.txn.files().count()?, self.txn.counter(Counter::JoiningQuota)?);
        let preallocated_totals = self.txn.preallocations().totals()?;
        let record = SnapshotRecord {
            name: name.into(),
            era,
            created,
            is_scheduled,
            files,
            joining_quota,
            preallocated_totals,
            is_indexed: true,
            received_id: None,
            is_for_replication: false,
        };
        self.txn.put(&SnapshotKey { number }, &record);
        self.load().map(|()| true)
    }

    /// Changes what is said about the newest snapshot, such as its name.
    pub fn amend_newest(&mut self, amend: impl FnOnce(&mut SnapshotRecord)) -> Result<(), IndexError> {
        let key = SnapshotKey { number: self.txn.snapshots().last_number()? };
        let mut record = self.txn.require(&key)?;
        amend(&mut record);
        self.txn.put(&key, &record);
        self.load()
    }

    /// What only it had is left for a sweep. One that is being restored loses its name now, and the rest afterwards.
    pub fn delete(&mut self, number: u32) -> Result<(), IndexError> {
        match self.txn.snapshots().being_restored()?.filter(|(restored, _)| *restored == number) {
            Some((_, record)) => {
                self.txn.put(&SnapshotKey { number }, &SnapshotRecord { name: String::new(), ..record })
            }
            None => {
                self.txn.delete(&SnapshotKey { number });
                self.txn.count(Counter::Sweeps, 1)?;
            }
        }
        self.load()
    }
}
