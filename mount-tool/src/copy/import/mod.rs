//! Importing trees: a copy that replaces nothing, goes on where an earlier one stopped, and may delete its originals.
//!
//! It works in batches. With `--move`, each batch goes through these steps:
//!
//! 1. Its files are copied, with no names yet, and the pool stores them in coded stripes.
//! 2. Each copy is read back and compared with its original.
//! 3. The copies get their names, and the pool commits.
//! 4. The originals are deleted, unless they have changed.
//!
//! So a name in the pool always means a whole copy, and no list of what is done is needed. After a kill, a file that is
//! on both sides is compared again, and goes on from step 2.

mod compare;
mod directory;
mod protected;
mod removal;
mod transfer;
mod walk;
mod writers;

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

pub use self::protected::{NODE_MARKER, Protected};
use self::transfer::{Item, Transfer};
use self::walk::Walk;
use self::writers::Writers;
use super::handle::{Handle, errno};
use super::report::{Fault, Report};

const WORKERS: usize = 4;
const MOST_BATCH_NAMES: u64 = 2048;
/// An original, its copy and their directories, with some to spare.
const DESCRIPTORS_A_NAME: u64 = 8;
/// A pool that has found itself full takes this long to look at its disks again.
const ROOM_PATIENCE: Duration = Duration::from_millis(2500);
/// What has such a name in the pool belongs to the import whose process id follows.
const TEMPORARY_PREFIX: &str = ".mendfs-import-";

pub struct Import<'a> {
    pub sources: &'a [PathBuf],
    pub into: &'a Path,
    pub moves: bool,
    pub protected: Protected,
    pub report: &'a Report,
    /// Returns once all that was written can be read from the nodes.
    pub seal: &'a (dyn Fn() -> Result<()> + Sync),
    /// Returns once every change is durable.
    pub commit: &'a (dyn Fn() -> Result<()> + Sync),
}

impl Import<'_> {
    /// An error means that nothing was begun, or that the pool has failed. The rest is told to the report.
    pub fn run<T: Handle>(&self, root: &T) -> Result<()> {
        let mut walk = Walk::begin(self, root)?;
        let imported = self.run_batches(&mut walk);
        walk.abandon();
        imported.and_then(|()| self.leave_directories(&mut walk))
    }

    fn run_batches<T: Handle>(&self, walk: &mut Walk<T>) -> Result<()> {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let most_names = (descriptors / DESCRIPTORS_A_NAME).clamp(1, MOST_BATCH_NAMES) as usize;
        while !self.report.is_stopped() {
            let Some(items) = walk.next_batch(most_names) else { break };
            // The others of the batch have freed their room by now, or have taken the name that these clashed on.
            for (item, _) in self.run_batch(items)? {
                let mut failed = self.run_batch(vec![item])?.pop();
                if let Some((item, _)) = failed.take_if(|(_, fault)| self.moves && is_no_room(fault)) {
                    thread::sleep(ROOM_PATIENCE);
                    failed = self.run_batch(vec![item])?.pop();
                }
                if let Some((item, fault)) = failed {
                    let hint = (self.moves && is_no_room(&fault) && !self.report.is_stopped()).then_some(NO_ROOM_HINT);
                    self.fail(&item, fault);
                    hint.inspect(|hint| self.report.advise(hint));
                }
            }
            self.leave_directories(walk)?;
        }
        Ok(())
    }

    /// Returns the items that may do better in a batch of their own.
    fn run_batch<T: Handle>(&self, items: Vec<Item<T>>) -> Result<Vec<(Item<T>, Fault)>> {
        let mut deferred = Vec::new();
        let mut sift = |outcomes: Vec<(Transfer<T>, Result<(), Fault>)>| -> Vec<Transfer<T>> {
            let mut passed = Vec::new();
            for (transfer, outcome) in outcomes {
                match outcome {
                    Ok(()) => passed.push(transfer),
                    Err(fault) if is_no_room(&fault) || is_write_error(&fault, Errno::EXIST) => {
                        deferred.push((transfer.give_up(), fault));
                    }
                    Err(fault) => self.fail(&transfer.give_up(), fault),
                }
            }
            passed
        };
        let mut batch = sift(self.each(items.into_iter().map(Transfer::new).collect(), &|one| one.copy(self)));
        if self.moves && !batch.is_empty() {
            (self.seal)().context("cannot store the copies")?;
            let writers = Writers::find(batch.iter().map(Transfer::original_id));
            batch = sift(self.each(batch, &|one| one.verify(self, &writers)));
        }
        batch = sift(self.each(batch, &|one| one.name(self)));
        if self.moves && !batch.is_empty() {
            (self.commit)().context("cannot make the copies durable")?;
            batch = sift(removal::remove_originals(batch));
        }
        batch.iter().for_each(|done| done.count(self));
        Ok(deferred)
    }

    /// Takes one step with each transfer, on a few threads, and keeps their order.
    fn each<T: Handle>(
        &self,
        mut batch: Vec<Transfer<T>>,
        step: &(dyn Fn(&mut Transfer<T>) -> Result<(), Fault> + Sync),
    ) -> Vec<(Transfer<T>, Result<(), Fault>)> {
        let mut outcomes: Vec<_> = batch.iter().map(|_| Err(Fault::Stopped)).collect();
        let queue = Mutex::new(batch.iter_mut().zip(&mut outcomes));
        let next = || queue.lock().next().filter(|_| !self.report.is_stopped());
        let work = || std::iter::from_fn(next).for_each(|(transfer, outcome)| *outcome = step(transfer));
        thread::scope(|threads| (0..WORKERS).for_each(|_| drop(threads.spawn(work))));
        batch.into_iter().zip(outcomes).collect()
    }

    /// A source directory goes only once its copy has its times for good.
    fn leave_directories<T: Handle>(&self, walk: &mut Walk<T>) -> Result<()> {
        let left = walk.directories.leave_unused();
        if self.moves && !left.is_empty() {
            (self.commit)().context("cannot make the copies durable")?;
            left.iter().for_each(|directory| directory.remove_source_if_empty());
        }
        Ok(())
    }

    fn fail<T>(&self, item: &Item<T>, fault: Fault) {
        let (directory, name) = &item.names[0];
        self.fail_at(directory.tree, &directory.path_of(name), fault);
    }

    fn fail_at(&self, tree: usize, path: &[u8], fault: Fault) {
        self.report.failed_in(&self.sources[tree], path, fault);
    }
}

const NO_ROOM_HINT: &str = "a file needs room for its whole copy before its original can go. If the nodes are on disks \
    that are being imported, give all those disks in one command, so that each is emptied as fast as it fills";

fn is_write_error(fault: &Fault, wanted: Errno) -> bool {
    matches!(fault, Fault::Write(error) if errno(error) == Some(wanted))
}

fn is_no_room(fault: &Fault) -> bool {
    is_write_error(fault, Errno::NOSPC)
}

fn temporary_name() -> Vec<u8> {
    format!("{TEMPORARY_PREFIX}{}-{:016x}", std::process::id(), RandomState::new().hash_one(0)).into_bytes()
}

/// Whether a name is a temporary one of an import that has ended.
fn is_leftover(name: &[u8]) -> bool {
    let parts = str::from_utf8(name).ok().and_then(|name| name.strip_prefix(TEMPORARY_PREFIX)?.split_once('-'));
    parts.is_some_and(|(process, random)| {
        let is_ours = process.parse::<u32>().is_ok() && random.len() == 16 && u64::from_str_radix(random, 16).is_ok();
        is_ours && !Path::new("/proc").join(process).exists()
    })
}
