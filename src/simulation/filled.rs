//! A simulated pool that holds one file, for tests that tell one story.

use std::time::Duration;

use mendfs_core::report::Status;
use mendfs_fs::{FileKind, FsError, Inode, NewFile};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use rand::SeedableRng;
use tokio::time::sleep;

use super::machine::{Ailment, Fault, Machine};
use super::model::{Change, Data, Slot};
use super::pools::{FOUR_PLUS_TWO, Pool};
use super::{Random, client, workload};

pub(super) const FILE_BYTES: usize = 400_000;

pub(super) struct Filled {
    pub machine: Machine,
    pub pool: Pool,
    pub volume: Volume,
    pub file: Inode,
    pub data: Data,
}

pub(super) async fn create(volume: &Volume, name: &str) -> Inode {
    let at = Slot(Inode::ROOT, name.into());
    let create = Change::Create { at, kind: FileKind::Regular, mode: 0o600, target: Data::default() };
    client::apply(volume.fs(), &create).await.unwrap().unwrap()
}

impl Filled {
    pub(super) async fn new() -> Self {
        Self::of(Pool::new(FOUR_PLUS_TWO)).await
    }

    /// The pool has just been mounted.
    pub(super) async fn of(pool: Pool) -> Self {
        let machine = Machine::new(0, pool.drives() + 1);
        let volume = pool.start(&machine).await;
        let mut filled = Self::around(machine, pool, volume).await;
        filled.volume.close().await.unwrap();
        filled.mount().await;
        filled
    }

    /// Writes the file to a volume that is open.
    pub(super) async fn around(machine: Machine, pool: Pool, volume: Volume) -> Self {
        let file = create(&volume, "file").await;
        let data = workload::data(&mut Random::seed_from_u64(0), FILE_BYTES);
        let filled = Self { machine, pool, volume, file, data };
        filled.rewrite().await;
        filled
    }

    pub(super) async fn mount(&mut self) {
        self.volume = self.pool.open(&self.machine, OpenOptions::default()).await.unwrap();
    }

    /// Puts the file's data into new stripes.
    pub(super) async fn rewrite(&self) {
        self.volume.fs().write(self.file, 0, &self.data.0, true).await.unwrap();
        self.volume.sync().await.unwrap();
    }

    pub(super) async fn verify(&self) {
        assert!(self.volume.fs().read(self.file, 0, self.data.0.len()).await.unwrap() == self.data.0[..]);
    }

    pub(super) async fn nodes_read_bytes(&self) -> u64 {
        self.volume.status().await.unwrap().nodes.values().map(|node| node.read_bytes).sum()
    }

    /// Returns once a new file with some of the data has been acknowledged.
    pub(super) async fn put(&self, name: &str, len: usize) -> Result<Inode, FsError> {
        let (fs, new) = (
            self.volume.fs(),
            NewFile { kind: FileKind::Regular, mode: 0o600, uid: 0, gid: 0, device: 0, target: &[] },
        );
        let file = fs.create(Inode::ROOT, name.as_bytes(), new).await?.inode;
        fs.write(file, 0, &self.data.0[..len], true).await?;
        fs.fsync().await.map(|()| file)
    }

    /// Whether there is a file that [`Self::put`] made.
    pub(super) async fn has(&self, name: &str, len: usize) -> bool {
        let Ok(file) = self.volume.fs().lookup(Inode::ROOT, name.as_bytes()) else { return false };
        self.volume.fs().read(file.inode, 0, FILE_BYTES).await.is_ok_and(|found| found == self.data.0[..len])
    }

    /// Waits, with no operator's help.
    pub(super) async fn until(&self, what: &str, holds: impl Fn(&Status) -> bool) {
        for _ in 0..300 {
            sleep(Duration::from_millis(500)).await;
            if holds(&self.volume.summary()) {
                return;
            }
        }
        panic!("gave up waiting until {what}: {:#?}", self.volume.summary());
    }

    pub(super) async fn crash_and_mount(&mut self) {
        self.strike(Fault::PowerCut);
        self.mount().await;
    }

    pub(super) fn cure(&self) {
        self.machine.lock().cure_all();
    }

    pub(super) fn strike(&self, fault: Fault) {
        self.machine.lock().strike(fault);
    }

    pub(super) fn ail(&self, drives: impl IntoIterator<Item = usize>, ailment: Ailment) {
        drives.into_iter().for_each(|drive| self.strike(Fault::Ail(drive, ailment)));
    }
}
