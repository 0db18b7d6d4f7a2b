//! A store on simulated disks, with no workers, for the tests of its components.

use std::collections::BTreeSet;

use mendfs_base::file::{FileKind, Inode, NewFile, Timestamp};
use mendfs_meta::InodeRecord;
use mendfs_store::{Components, OpenOptions, Purpose, Store};
use mendfs_stripe::ChunkId;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use rand::SeedableRng;

use super::Random;
use super::machine::{Ailment, Fault, Machine};
use super::pools::{FOUR_PLUS_TWO, Pool};

pub struct Bench {
    pub(super) machine: Machine,
    pool: Pool,
    pub store: Components,
    pub random: Random,
}

impl Bench {
    /// Six nodes at 4+2, on disks of this size.
    pub async fn new(seed: u64, disk_bytes: Option<u64>) -> Self {
        let (machine, pool) = (Machine::new(seed, 6), Pool::new(FOUR_PLUS_TWO));
        machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = disk_bytes);
        Volume::init_in(&pool.file(), &pool.environment(&machine)).await.unwrap();
        Self { store: open(&pool, &machine).await, machine, pool, random: Random::seed_from_u64(seed) }
    }

    pub async fn cut_power_and_open(&mut self) {
        self.machine.lock().cure_all();
        self.machine.lock().strike(Fault::PowerCut);
        self.store = open(&self.pool, &self.machine).await;
    }

    /// Makes one drive full, or with `None` every drive sound.
    pub fn fill(&self, drive: Option<usize>) {
        self.machine.lock().cure_all();
        drive.inspect(|&drive| self.machine.lock().strike(Fault::Ail(drive, Ailment::Full(0))));
    }

    /// The chunks of data on all drives.
    pub fn chunks(&self) -> BTreeSet<ChunkId> {
        let files = self.machine.lock().drives.iter().flat_map(|drive| drive.files()).collect::<Vec<_>>();
        let paths = files.iter().map(|(path, _)| path).filter(|path| path.contains("/chunks-"));
        paths.filter_map(|path| ChunkId::parse(path.rsplit('/').next()?)).collect()
    }

    /// An empty regular file.
    pub fn new_file(&self) -> Inode {
        let new = NewFile { kind: FileKind::Regular, mode: 0, uid: 0, gid: 0, device: 0, target: &[] };
        let mut change = self.store.metadata.begin();
        let inode = change.files_mut().allocate(None).unwrap();
        change.files_mut().put(inode, &InodeRecord::new(&new, Timestamp(0)));
        change.publish();
        inode
    }

    /// Returns whether the store took it.
    pub async fn write(&self, inode: Inode, offset: usize, data: &[u8]) -> bool {
        let Components { metadata, open, .. } = &self.store;
        let attempt = || {
            let mut change = metadata.begin();
            let Some(extents) = open.append(&mut change, ("default", Purpose::Write), (inode, offset as u64), data)?
            else {
                return Ok(false);
            };
            let mut record = change.files().known(inode)?;
            extents.into_iter().try_for_each(|extent| change.extents_mut().write(&mut record, extent))?;
            change.files_mut().put(inode, &record);
            Ok::<_, mendfs_error::Error>(open.seal_full(&mut change).map(|()| true)?)
        };
        loop {
            match attempt() {
                Ok(false) if open.make_way("default", Purpose::Write).await.is_ok() => {}
                outcome => return matches!(outcome, Ok(true)),
            }
        }
    }

    pub async fn read(&self, inode: Inode) -> Vec<u8> {
        self.store.reader.read_file(inode, 0, usize::MAX).await.unwrap().into()
    }
}

async fn open(pool: &Pool, machine: &Machine) -> Components {
    Store::open(pool.file().into(), &OpenOptions::default(), &pool.environment(machine))
        .await
        .unwrap()
        .components()
        .clone()
}
