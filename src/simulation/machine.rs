//! The simulated machine: a disk for each node, what ails each, and a fuse that sets off a fault
//! between two system calls.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mendfs_node::Directory;
use mendfs_node::disk::Kind;
use parking_lot::{Mutex, MutexGuard};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::sync::Notify;

use super::Random;
use super::disk::SimulatedDisk;
use super::files::Entry;
use super::network::Process;

/// The name of a node's directory at the root of its disk.
const PLACE: &str = "node";

/// What is wrong with a disk for a while. None of these destroys what was synced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ailment {
    /// Only the bare mount point is there.
    Unmounted,
    /// This share of all calls fails.
    Errors(f64),
    /// Syncs fail, and lose what they were to write.
    FailedSyncs,
    /// The disk takes only this many more bytes.
    Full(u64),
    /// The disk takes only this many more files.
    FewInodes(u64),
    /// Every change is refused, as after a filesystem has found an error.
    ReadOnly,
    /// Calls wait until the ailment is over, and are then carried out.
    Hung,
    Slow(Duration),
    /// Connections to the drive's server break now and then, and a request on one may still arrive later.
    Dropping,
    /// Nothing reaches the server.
    Deaf,
    /// Requests reach the server, and its answers do not come back.
    Mute,
    /// Only the mount reaches the server.
    Firewalled,
    /// The round trip to the server.
    Lagging(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    PowerCut,
    /// The process dies, and the page cache lives on.
    Kill,
    Ail(usize, Ailment),
    /// `rm -rf` of the node.
    Wipe(usize),
    /// One of the node's files is deleted.
    LoseFile(usize),
    /// This many of the node's files get a flipped bit or are cut short.
    Rot(usize, usize),
    /// The copy last set aside is put in the node's place.
    Restore(usize),
    /// The drive's server dies, and another is started.
    Restart(usize),
}

pub(super) struct Drive {
    pub root: Entry,
    pub bare_mount_point: Entry,
    pub ailment: Option<Ailment>,
    /// The size of a small disk.
    pub size_bytes: Option<u64>,
    capacity_bytes: Option<u64>,
    capacity_inodes: Option<u64>,
    set_aside: Option<Entry>,
    pub process: Process,
    /// A server of before the last one can do nothing.
    pub restarts: u64,
    /// The system calls that it has had.
    pub calls: u64,
    /// The names of chunks that it has listed.
    pub listed_chunks: u64,
    /// The writes that it has had no room for.
    pub refusals: u64,
}

pub(super) struct State {
    pub random: Random,
    pub drives: Vec<Drive>,
    /// Counts crashes. A process of an earlier life can do nothing.
    pub life: u64,
    /// A digest of all calls so far, to show that a seed replays.
    pub trace: u64,
    /// The calls so far that changed or synced something.
    pub changes: u64,
    /// The client of a share whose calls wait, as behind a partition.
    pub cut_off: Option<u64>,
    /// What has crossed the network to and from the mount.
    pub mount_bytes: u64,
    /// A fault, and the value of `changes` at which it strikes.
    fuse: Option<(u64, Fault)>,
    signal: Arc<Notify>,
}

#[derive(Clone)]
pub(super) struct Machine(Arc<Mutex<State>>);

impl Machine {
    pub(super) fn new(seed: u64, drives: usize) -> Self {
        let drive = |_| Drive {
            root: Entry::new(Kind::Folder),
            bare_mount_point: Entry::new(Kind::Folder),
            ailment: None,
            size_bytes: None,
            capacity_bytes: None,
            capacity_inodes: None,
            set_aside: None,
            process: Process::default(),
            restarts: 0,
            calls: 0,
            listed_chunks: 0,
            refusals: 0,
        };
        Self(Arc::new(Mutex::new(State {
            random: Random::seed_from_u64(seed),
            drives: (0..drives).map(drive).collect(),
            life: 0,
            trace: 0,
            changes: 0,
            cut_off: None,
            mount_bytes: 0,
            fuse: None,
            signal: Arc::default(),
        })))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// The real directory back end, over one of the drives.
    pub(super) fn node(&self, drive: usize) -> Directory<SimulatedDisk> {
        self.node_through(drive, None)
    }

    /// The same, as one client of a share sees it.
    pub(super) fn node_through(&self, drive: usize, client: Option<u64>) -> Directory<SimulatedDisk> {
        Directory::new(SimulatedDisk::new(self.clone(), drive, client), PathBuf::from("/").join(PLACE))
    }

    /// Ends ailments at random moments, so that nodes also come back in the middle of things.
    pub(super) async fn cure_now_and_then(self) {
        loop {
            let pause = Duration::from_millis(1 << self.lock().random.random_range(4..14));
            tokio::time::sleep(pause).await;
            let mut state = self.lock();
            let drives = state.drives.len();
            let drive = state.random.random_range(0..drives);
            state.cure(drive);
        }
    }

    /// Waits until `condition` holds. It is looked at after each fault and each cure.
    pub(super) async fn until(&self, condition: impl Fn(&State) -> bool) {
        let signal = Arc::clone(&self.lock().signal);
        while !condition(&self.lock()) {
            signal.notified().await;
        }
    }
}

impl State {
    /// Sets off `fault` just before a later change. A fault that is still waiting is dropped.
    pub(super) fn strike_after(&mut self, changes: u64, fault: Fault) {
        self.fuse = Some((self.changes + changes, fault));
    }

    /// Takes back the fault that is waiting, if there is one.
    pub(super) fn defuse(&mut self) -> Option<Fault> {
        self.fuse.take().map(|(_, fault)| fault)
    }

    pub(super) fn count_change(&mut self) {
        if let Some((_, fault)) = self.fuse.take_if(|(at, _)| *at <= self.changes) {
            self.strike(fault);
        }
        self.changes += 1;
    }

    pub(super) fn strike(&mut self, fault: Fault) {
        tracing::info!("strikes: {fault:?}");
        match fault {
            Fault::PowerCut => {
                self.life += 1;
                self.drives.iter().for_each(|drive| drive.root.cut_power(&mut self.random));
            }
            Fault::Kill => self.life += 1,
            Fault::Ail(drive, ailment) => self.drives[drive].set_ailment(Some(ailment)),
            Fault::Restart(drive) => {
                self.drives[drive].process = Process::default();
                self.drives[drive].restarts += 1;
            }
            Fault::Wipe(drive) => self.drives[drive].replace_node(None),
            Fault::Restore(drive) => {
                let copy = self.drives[drive].set_aside.as_ref().map(Entry::copy);
                self.drives[drive].replace_node(copy);
            }
            Fault::LoseFile(drive) => self.lose_file(drive),
            Fault::Rot(drive, count) => {
                let files = self.drives[drive].files();
                // Most files are chunks, so metadata gets a draw of its own.
                let only_metadata = self.random.random_ratio(1, 3);
                let wanted = |path: &str| !(path.contains("/ballast-") || only_metadata && path.contains("/chunks-"));
                let files: Vec<_> = files.iter().filter(|(path, _)| wanted(path)).collect();
                for (path, file) in files.sample(&mut self.random, count).collect::<Vec<_>>() {
                    tracing::info!("rots: {path}");
                    file.lock().rot(&mut self.random);
                }
            }
        }
        self.signal.notify_waiters();
    }

    fn lose_file(&mut self, drive: usize) {
        let mut files = self.drives[drive].root.files();
        files.retain(|(path, _)| !path.contains("/ballast-"));
        let Some((path, _)) = files.choose(&mut self.random) else { return };
        tracing::info!("lost: {path}");
        let (folders, name) = path.rsplit_once('/').expect("every file is below the node's directory");
        let folder = folders.split('/').try_fold(self.drives[drive].root.clone(), |folder, name| folder.child(name));
        folder.expect("the file was just listed").lock().names.remove(std::ffi::OsStr::new(name));
    }

    pub(super) fn cure(&mut self, drive: usize) {
        if let Some(ailment) = self.drives[drive].ailment {
            tracing::info!("drive {drive} is no longer {ailment:?}");
            self.drives[drive].set_ailment(None);
            self.signal.notify_waiters();
        }
    }

    pub(super) fn cut_off(&mut self, client: Option<u64>) {
        self.cut_off = client;
        self.signal.notify_waiters();
    }

    pub(super) fn cure_all(&mut self) {
        (0..self.drives.len()).for_each(|drive| self.cure(drive));
    }
}

impl Drive {
    /// The node's files, by their paths within it.
    pub(super) fn files(&self) -> Vec<(String, Entry)> {
        self.root.child(PLACE).map(|node| node.files()).unwrap_or_default()
    }

    pub(super) fn set_copy_aside(&mut self) {
        self.set_aside = self.root.child(PLACE).as_ref().map(Entry::copy);
    }

    fn replace_node(&mut self, node: Option<Entry>) {
        let mut root = self.root.lock();
        root.bind(PLACE.as_ref(), node);
        root.sync();
    }

    fn set_ailment(&mut self, ailment: Option<Ailment>) {
        self.ailment = ailment;
        self.capacity_bytes = match ailment {
            Some(Ailment::Full(room_bytes)) => Some(self.root.used_bytes() + room_bytes),
            _ => None,
        };
        self.capacity_inodes = match ailment {
            Some(Ailment::FewInodes(inodes)) => Some(self.root.used_inodes() + inodes),
            _ => None,
        };
    }

    pub(super) fn free_inodes(&self) -> Option<u64> {
        self.capacity_inodes.map(|capacity| capacity.saturating_sub(self.root.used_inodes()))
    }

    pub(super) fn free_bytes(&self) -> Option<u64> {
        self.capacity_bytes
            .into_iter()
            .chain(self.size_bytes)
            .min()
            .map(|capacity| capacity.saturating_sub(self.root.used_bytes()))
    }
}
