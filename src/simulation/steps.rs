//! The steps of a run: using files, looking after the pool, and doing it harm.

mod operator;

use std::time::Duration;

use mendfs_core::ApplyOptions;
use mendfs_core::report::NodeState;
use mendfs_error::Error;
use mendfs_fs::{FileKind, FsError, Inode};
use mendfs_node::in_place;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

pub(super) use self::operator::Operator;
use super::machine::{Ailment, Fault};
use super::model::Change;
use super::run::{MOVE_HELD_UP, Mount, NO_ROOM, PAUSED, Run};
use super::workload::{self, pick};
use super::{budget, client};

/// Data reaches the nodes within this time with no `fsync`.
pub(super) const WRITE_BACK: Duration = Duration::from_secs(5);

fn described<T>(outcome: Result<T, impl std::fmt::Debug>) -> Result<(), String> {
    outcome.map(drop).map_err(|error| format!("{error:?}"))
}

fn is_leaving(state: NodeState) -> bool {
    !matches!(state, NodeState::Online | NodeState::Incomplete | NodeState::Spare | NodeState::New)
}

/// Data moves only into stripes that have all their chunks, so one ailing node may stop a move.
fn moved<T>(volume: &Volume, outcome: Result<T, Error>) -> Result<(), String> {
    match outcome {
        Err(error @ (Error::Incomplete(_) | Error::Node { .. })) => Err(format!("{MOVE_HELD_UP} {error:?}")),
        Err(Error::NoSpace | Error::WouldNotFit(_)) => Err(format!("{NO_ROOM} a move: NoSpace")),
        Err(Error::Paused) => Err(PAUSED.into()),
        // Nodes that stayed away have been given up, and those that are left are too few for what was asked.
        Err(Error::Plan { .. }) if volume.summary().nodes.values().any(|node| is_leaving(node.state)) => Ok(()),
        outcome => described(outcome),
    }
}

impl Run {
    pub(super) async fn step(&mut self, mount: &mut Mount) {
        self.operate(&mount.volume).await;
        match self.random.random_range(0..100) {
            0..3 if self.is_crowded => self.crowd(mount).await,
            0..44 => self.change(mount).await,
            44..52 => self.read(mount).await,
            52..62 => self.fsync(mount),
            62..72 => self.start_job(mount),
            72..78 => self.finish_calls(mount).await,
            78..81 => self.idle().await,
            81..82 => self.remount(mount).await,
            82..86 => self.heal(mount).await,
            86..88 => self.disaster(mount).await,
            88 if self.goes_beyond_tolerance => self.partition(mount).await,
            88..90 if self.pool.client.is_some() => self.rival(mount).await,
            _ => self.harm(),
        }
    }

    async fn change(&mut self, mount: &mut Mount) {
        let change = self.features.change(&mut self.random, self.history.now());
        if let Change::Restore(..) = change {
            // It would take their files from under these.
            self.finish_calls(mount).await;
            self.harm();
        }
        self.make(mount, change).await;
    }

    pub(super) async fn make(&mut self, mount: &Mount, change: Change) {
        let fs = mount.volume.fs();
        // The model knows only quotas that have counted their whole tree.
        if self.features.has_tight_quotas() || self.is_crowded {
            let quotas = self.excuse(fs.quotas().await);
            if quotas.is_none_or(|quotas| quotas.iter().any(|quota| !quota.is_counted)) {
                return;
            }
        }
        let holds_deleted_files = fs.file_count() != self.history.now().0.len() as u64;
        tracing::info!("{change:?}");
        self.history.begin(change.clone());
        let outcome = client::apply(fs, &change).await;
        let named = outcome.as_ref().ok().copied().flatten();
        match (self.history.now().after(&change, named.unwrap_or(Inode(0))), outcome) {
            (Ok(tree), Ok(_)) => self.history.push(tree),
            (Err(errno), Ok(_)) => panic!("{change:?} should fail with {errno}"),
            (Err(errno), Err(error)) if error.errno() == errno.raw_os_error() => {}
            (_, Err(FsError::OverQuota)) if holds_deleted_files => {}
            (_, Err(error)) if client::is_no_space(&error) => {
                self.excuse(Err::<(), _>(format!("{NO_ROOM} a change: NoSpace, {error}")));
            }
            (_, failure) => _ = self.excuse(failure),
        }
        // A file that is never forgotten stands for one that is still open at the next crash.
        if let Some(inode) = named.filter(|_| self.random.random_ratio(7, 8)) {
            fs.forget(inode, 1);
        }
    }

    async fn read(&mut self, mount: &Mount) {
        let tree = self.history.now();
        let Some(&file) = tree.of_kind(FileKind::Regular).choose(&mut self.random) else { return };
        let (offset, len) = (workload::offset(&mut self.random, tree, file), workload::length(&mut self.random));
        tracing::info!("read {len} at {offset} of {file:?}");
        if let Some(bytes) = self.excuse(mount.volume.fs().read(file, offset as u64, len).await) {
            assert!(bytes == tree.0[&file].data.within(offset, len), "wrong bytes are read");
        }
        let short = len.min(self.pool.tuning.chunk_bytes / 8);
        if let Some(bytes) = self.excuse(in_place(true, mount.volume.fs().read(file, offset as u64, short)).await) {
            assert!(bytes == tree.0[&file].data.within(offset, short), "wrong bytes are read by the shortcut");
        }
    }

    fn fsync(&self, mount: &mut Mount) {
        tracing::info!("fsync");
        let (fs, promise) = (mount.volume.fs().clone(), self.history.promise());
        mount.calls.spawn(async move { described(fs.fsync().await.map(|()| promise())) });
    }

    async fn idle(&mut self) {
        let pause = pick(&mut self.random, &[Duration::from_millis(20), Duration::from_secs(1), WRITE_BACK]);
        tracing::info!("idle for {pause:?}");
        sleep(pause).await;
        if pause == WRITE_BACK && self.budget.touched.is_empty() {
            self.history.promise()();
        }
    }

    /// Starts what an administrator might, often with a fault to come in the middle of it.
    fn start_job(&mut self, mount: &mut Mount) {
        let (volume, design, tree) = (mount.volume.clone(), self.pool.design, self.history.now().clone());
        let (files, promise) = (tree.of_kind(FileKind::Regular), self.history.promise());
        let anything = pick(&mut self.random, &tree.0.keys().copied().collect::<Vec<_>>());
        let policy = pick(&mut self.random, &["other", "other", "default"]);
        let pair: Vec<Inode> = files.sample(&mut self.random, 2).copied().collect();
        let (is_whole, is_crowded) = (self.budget.touched.is_empty(), self.is_crowded);
        let _job = match self.random.random_range(0..12) {
            0..3 if design.has_hot_policy && pair.len() == 2 => {
                tracing::info!("hot {pair:?}");
                pair.iter().for_each(|&file| volume.fs().remember(file));
                mount.calls.spawn(async move { moved(&volume, volume.hot("hot", &pair).await) })
            }
            0 if design.is_elastic && is_whole && !self.has_drained => {
                let name = format!("n{}", self.random.random_range(0..design.nodes.len()));
                tracing::info!("drain {name}");
                self.has_drained = true;
                mount.calls.spawn(async move { moved(&volume, volume.drain_node(&name).await) })
            }
            1 if design.is_elastic && is_whole => {
                tracing::info!("apply");
                self.pool.has_grown = true;
                let (file, terms) = (self.pool.file(), self.random.random_range(0..6));
                let options =
                    with!(ApplyOptions::default(), keep_shape: terms < 3, rate: (terms % 3 == 0).then_some(200_000));
                mount.calls.spawn(async move { moved(&volume, volume.apply_with(file, options).await) })
            }
            0..4 => {
                tracing::info!("set policy {policy} on {anything:?}");
                volume.fs().remember(anything);
                mount.calls.spawn(async move { moved(&volume, volume.set_policy(anything, policy).await) })
            }
            4..6 if self.may_repair(&volume) => {
                tracing::info!("repair");
                mount.calls.spawn(async move { described(volume.repair().await) })
            }
            6 => {
                tracing::info!("scrub");
                mount.calls.spawn(async move { described(volume.scrub().await) })
            }
            _ => {
                tracing::info!("sync");
                mount.calls.spawn(async move {
                    match volume.sync().await {
                        // Data waits in the journal while the nodes that have room for it are away.
                        Err(Error::NoSpace) if is_crowded => {
                            described(volume.fs().fsync().await.map(|()| promise()))?;
                            Err(format!("{MOVE_HELD_UP} NoSpace"))
                        }
                        synced => described(synced.map(|()| promise())),
                    }
                })
            }
        };
        if self.random.random_ratio(1, 3) {
            self.harm();
        }
    }

    /// `repair` gives up a majority that is away. No promise holds if the rest then goes away in its turn.
    pub(super) fn may_repair(&mut self, volume: &Volume) -> bool {
        let could_lose_majority = volume.voters() <= 2 * self.pool.design.tolerate + 1;
        let may_repair = !could_lose_majority || self.budget.is_within_tolerance();
        self.budget.some_given_up |= may_repair && could_lose_majority;
        may_repair
    }

    /// Sets off a fault, now or between two of the system calls to come.
    fn harm(&mut self) {
        let drive = self.random.random_range(0..self.pool.drives());
        let fault = match self.random.random_range(0..10) {
            0..2 => budget::crash(&mut self.random),
            2..5 if self.pool.is_served(drive) && self.random.random_ratio(2, 3) => {
                budget::outage(&mut self.random, drive)
            }
            2..6 => budget::ailment(&mut self.random, drive),
            6..9 => budget::destruction(&mut self.random, drive),
            _ => return self.machine.lock().drives[drive].set_copy_aside(),
        };
        // Nothing can tell a bare mount point from the place of a node that is yet to join.
        let is_newcomer = self.pool.has_grown && drive + 1 == self.pool.drives();
        if is_newcomer && fault == Fault::Ail(drive, Ailment::Unmounted) {
            return;
        }
        if self.budget.admit(fault, self.goes_beyond_tolerance) {
            match pick(&mut self.random, &[0, 10, 60, 300]) {
                0 => self.machine.lock().strike(fault),
                most => self.machine.lock().strike_after(self.random.random_range(0..most), fault),
            }
        }
    }

    /// A power cut straight after an `fsync`, with as many nodes lost as the pool still tolerates.
    async fn disaster(&mut self, mount: &Mount) {
        tracing::info!("fsync before a disaster");
        if self.excuse(mount.volume.fs().fsync().await).is_some() {
            self.history.promise()();
        }
        for _ in 0..self.pool.drives() {
            let fault = Fault::Wipe(self.random.random_range(0..self.pool.drives()));
            if self.budget.admit(fault, false) {
                self.machine.lock().strike(fault);
            }
        }
        self.machine.lock().strike(Fault::PowerCut);
    }

    /// Other disks may be away at the next start than were before it, and recovery may be cut short too.
    pub(super) fn harm_while_down(&mut self) {
        if self.has_filled || std::mem::take(&mut self.keeps_ailments) {
            return;
        } else if self.random.random() {
            self.machine.lock().cure_all();
        }
        for _ in 0..self.random.random_range(0..4) {
            self.harm();
        }
    }
}
