//! The system calls of one process on one drive of the simulated machine.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Component, Path};
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use mendfs_node::disk::{Disk, Kind, Open, Stat, Transfer};
use mendfs_node::{Medium, Space};
use mendfs_stripe::ChunkId;
use parking_lot::MutexGuard;
use rand::RngExt;
use rustix::io::Errno;

use super::files::Entry;
use super::machine::{Ailment, Machine, State};

const ROOMY_BYTES: u64 = 1 << 36;
const SYSTEM_DISK: u64 = u64::MAX;

#[derive(Clone)]
pub(super) struct SimulatedDisk {
    machine: Machine,
    drive: usize,
    life: u64,
    restarts: u64,
    /// Which client of a share the process is on, if it reaches the drive as one.
    client: Option<u64>,
}

pub(super) struct Handle {
    entry: Entry,
    medium: u64,
    /// The life and the client in which it holds the lock.
    lock: OnceLock<(u64, Option<u64>)>,
}

impl Handle {
    fn new(entry: Entry, medium: u64) -> Self {
        Self { entry, medium, lock: OnceLock::new() }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.lock.get().map(|lock| self.entry.lock().locks.remove(lock));
    }
}

impl SimulatedDisk {
    pub(super) fn new(machine: Machine, drive: usize, client: Option<u64>) -> Self {
        let (life, restarts) = {
            let state = machine.lock();
            (state.life, state.drives[drive].restarts)
        };
        Self { machine, drive, life, restarts, client }
    }

    /// Begins a call that changes nothing.
    fn look(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.machine.lock();
        state.trace = state.trace.wrapping_mul(0x100_0000_01b3) ^ self.drive as u64;
        state.drives[self.drive].calls += 1;
        let fails = match state.drives[self.drive].ailment {
            Some(Ailment::Errors(share)) => state.random.random_bool(share),
            _ => false,
        };
        if fails || (state.life, state.drives[self.drive].restarts) != (self.life, self.restarts) {
            Err(Errno::IO.into())
        } else {
            Ok(state)
        }
    }

    /// Begins a call that changes something below `handle`.
    fn change(&self, handle: &Handle) -> io::Result<MutexGuard<'_, State>> {
        assert_ne!(handle.medium, SYSTEM_DISK, "a bare mount point is written to");
        self.machine.lock().count_change();
        let state = self.look()?;
        if state.drives[self.drive].ailment == Some(Ailment::ReadOnly) { Err(Errno::ROFS.into()) } else { Ok(state) }
    }

    fn create(&self, folder: &Handle, name: &OsStr, kind: Kind) -> io::Result<Entry> {
        let free_inodes = self.change(folder)?.drives[self.drive].free_inodes();
        if folder.entry.child(name).is_some() {
            return Err(Errno::EXIST.into());
        } else if free_inodes == Some(0) {
            return Err(Errno::NOSPC.into());
        }
        let entry = Entry::new(kind);
        folder.entry.lock().bind(name, Some(entry.clone()));
        Ok(entry)
    }

    async fn take_time(&self) {
        let delay = {
            let mut state = self.machine.lock();
            match (state.drives[self.drive].ailment, state.random.random_range(0..64)) {
                (Some(Ailment::Slow(delay)), _) => delay / 2,
                (_, 0) => Duration::from_millis(30),
                (_, draw) => Duration::from_millis(draw % 3),
            }
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let is_up = |state: &State| {
            let is_cut_off = self.client.is_some() && state.cut_off == self.client;
            state.life == self.life && state.drives[self.drive].ailment != Some(Ailment::Hung) && !is_cut_off
        };
        self.machine.until(is_up).await;
    }
}

impl Disk for SimulatedDisk {
    type Handle = Handle;

    const LOG_GRAIN_BYTES: u64 = 512;

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let disk = self.clone();
        let call = tokio::spawn(async move {
            disk.take_time().await;
            let outcome = work();
            disk.take_time().await;
            outcome
        });
        Ok(call.await?)
    }

    fn open_path(&self, path: &Path) -> io::Result<Handle> {
        let state = self.look()?;
        let drive = &state.drives[self.drive];
        let (root, medium) = match drive.ailment {
            Some(Ailment::Unmounted) => (&drive.bare_mount_point, SYSTEM_DISK),
            _ => (&drive.root, self.drive as u64),
        };
        let entry = match path.components().next_back() {
            Some(Component::Normal(name)) => root.child(name).ok_or(Errno::NOENT)?,
            _ => root.clone(),
        };
        Ok(Handle::new(entry, medium))
    }

    fn open(&self, folder: &Handle, name: &OsStr, how: Open) -> io::Result<Handle> {
        drop(self.look()?);
        let entry = match folder.entry.child(name) {
            Some(entry) => entry,
            None if how == Open::Create => self.create(folder, name, Kind::File)?,
            None => return Err(Errno::NOENT.into()),
        };
        Ok(Handle::new(entry, folder.medium))
    }

    fn stat(&self, handle: &Handle) -> io::Result<Stat> {
        self.look().map(|_| handle.entry.lock().stat())
    }

    fn stat_at(&self, folder: &Handle, name: &OsStr) -> io::Result<Stat> {
        drop(self.look()?);
        Ok(folder.entry.child(name).ok_or(Errno::NOENT)?.lock().stat())
    }

    fn medium(&self, folder: &Handle) -> io::Result<(Medium, Option<Space>)> {
        let drive = &self.look()?.drives[self.drive];
        let (free_bytes, total_bytes) =
            (drive.free_bytes().unwrap_or(ROOMY_BYTES), drive.size_bytes.unwrap_or(ROOMY_BYTES));
        // As on XFS after a reboot, the disk under a bare mount point may have the id that the absent one had.
        let (id, mount_depth) = (self.drive as u64, Some(u16::from(folder.medium != SYSTEM_DISK)));
        let space = Space { free_bytes, total_bytes, free_inodes: drive.free_inodes() };
        Ok((Medium { id, is_mount_point: false, mount_depth }, Some(space)))
    }

    fn client(&self, _folder: &Handle) -> io::Result<Option<u64>> {
        Ok(self.client)
    }

    fn names(&self, folder: &Handle, limit: usize) -> io::Result<Vec<OsString>> {
        let mut state = self.look()?;
        let names: Vec<OsString> = folder.entry.lock().names.keys().take(limit).cloned().collect();
        // Shards have such names too, and lie beside the view.
        if names.iter().all(|name| name.to_str().and_then(ChunkId::parse).is_some()) {
            state.drives[self.drive].listed_chunks += names.len() as u64;
        }
        Ok(names)
    }

    fn make_folder(&self, parent: &Handle, name: &OsStr) -> io::Result<()> {
        self.create(parent, name, Kind::Folder).map(drop)
    }

    fn rename(&self, from: &Handle, name: &OsStr, to: &Handle, new_name: &OsStr) -> io::Result<()> {
        drop(self.change(from)?);
        let entry = from.entry.lock().bind(name, None).ok_or(Errno::NOENT)?;
        to.entry.lock().bind(new_name, Some(entry));
        Ok(())
    }

    fn unlink(&self, folder: &Handle, name: &OsStr) -> io::Result<()> {
        drop(self.change(folder)?);
        Ok(folder.entry.lock().bind(name, None).map(drop).ok_or(Errno::NOENT)?)
    }

    fn sync_folder(&self, folder: &Handle) -> io::Result<()> {
        self.sync_data(folder)
    }

    fn try_lock(&self, folder: &Handle) -> io::Result<()> {
        drop(self.look()?);
        if !folder.entry.lock().locks.insert((self.life + (self.restarts << 32), self.client)) {
            return Err(Errno::WOULDBLOCK.into());
        }
        folder.lock.get_or_init(|| (self.life + (self.restarts << 32), self.client));
        Ok(())
    }

    /// Odd drives have no direct I/O, so that both paths are taken.
    fn set_transfer(&self, _file: &Handle, transfer: Transfer) -> io::Result<()> {
        if transfer == Transfer::Direct && self.drive % 2 == 1 { Err(Errno::INVAL.into()) } else { Ok(()) }
    }

    fn read_at(&self, file: &Handle, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        drop(self.look()?);
        let contents = file.entry.lock();
        io::Read::read(&mut contents.bytes.get(offset as usize..).unwrap_or_default(), into)
    }

    fn write_at(&self, file: &Handle, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let free_bytes = self.change(file)?.drives[self.drive].free_bytes();
        let bytes = parts.concat();
        let overwritten_bytes = file.entry.lock().bytes.len().saturating_sub(offset as usize);
        let fits = bytes.len().min(overwritten_bytes + free_bytes.unwrap_or(ROOMY_BYTES) as usize);
        file.entry.lock().write(offset as usize, &bytes[..fits]);
        if fits == bytes.len() {
            return Ok(());
        }
        self.machine.lock().drives[self.drive].refusals += 1;
        Err(Errno::NOSPC.into())
    }

    fn sync_data(&self, file: &Handle) -> io::Result<()> {
        let mut state = self.change(file)?;
        if state.drives[self.drive].ailment == Some(Ailment::FailedSyncs) && state.random.random() {
            file.entry.lock().fail_sync(&mut state.random);
            return Err(Errno::IO.into());
        }
        file.entry.lock().sync();
        drop(state);
        // The moment after a sync is the one that the proof of linkage is for.
        self.machine.lock().count_change();
        Ok(())
    }
}
