//! One run: files change at one site and are replicated to the other, through crashes, broken streams and full pools.
//!
//! At every moment the target shows exactly what it had, or exactly the snapshot that it is being sent.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use mendfs_core::replication::{ReceiveOptions, SnapshotId, TargetNews, Transfer};
use mendfs_error::{Error, StreamError};
use mendfs_fs::{FileKind, FsError, Inode};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::paths::{check_diff, check_restored};
use super::site::{NANOSECONDS, Site, State, outline};
use crate::machine::{Ailment, Fault};
use crate::model::Change;
use crate::pools::{DESIGNS, Pool};
use crate::run::ends;
use crate::seeds::check_seeds;
use crate::workload::{self, pick};
use crate::{Random, client, runtime};

const STEPS: usize = 24;
const MOST_SNAPSHOTS: usize = 5;
const TARGET: &str = "far";

struct Run {
    random: Random,
    /// The source comes first.
    sites: [Site; 2],
    /// What each site shows.
    states: [State; 2],
    /// What the tree was when each snapshot was taken.
    snapshots: BTreeMap<SnapshotId, State>,
    is_crowded: bool,
    serial: u32,
}

/// What happens to the streams of one attempt.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    None,
    Cut,
    FlippedBit,
    Crash(usize),
    NodeAway(usize),
}

fn is_full(error: &Error) -> bool {
    matches!(error, Error::NoSpace | Error::NoRoomToRestore(_) | Error::Stream(StreamError::TooLarge))
}

fn simulate(seed: u64) -> u64 {
    NANOSECONDS.set(1 << 60);
    runtime().block_on(async {
        let mut run = Run::new(seed).await;
        for _ in 0..STEPS {
            ends(run.step()).await;
        }
        ends(run.end()).await;
        run.sites.iter().fold(0, |trace, site| trace ^ site.machine.lock().trace)
    })
}

impl Run {
    async fn new(seed: u64) -> Self {
        let (mut random, is_crowded) = (Random::seed_from_u64(seed), seed.is_multiple_of(3));
        let mut site = async || {
            let mut pool = Pool::draw(pick(&mut random, &DESIGNS), &mut random);
            (pool.repair_after, pool.client) = ("1h", None);
            if is_crowded {
                (pool.tuning.chunk_bytes, pool.tuning.checkpoint_bytes) =
                    (4096, pool.tuning.checkpoint_bytes.min(8000));
            }
            tracing::info!("{pool:?}");
            let site = Site::new(pool, random.random()).await;
            let more_bytes = random.random_range(12..40) * 4096 + 8 * site.pool.tuning.checkpoint_bytes;
            for drive in site.machine.lock().drives.iter_mut().filter(|_| is_crowded) {
                drive.size_bytes = Some(drive.root.used_bytes() + more_bytes);
            }
            site.volume.status().await.unwrap();
            site
        };
        let sites = [site().await, site().await];
        let states = [sites[0].state().await, sites[1].state().await];
        Self { random, sites, states, snapshots: BTreeMap::new(), is_crowded, serial: 0 }
    }

    async fn step(&mut self) {
        match self.random.random_range(0..20) {
            0..7 => self.work(0).await,
            7..10 => self.use_snapshots().await,
            10 => self.work(1).await,
            11 => {
                tracing::info!("the sites change roles");
                self.sites.swap(0, 1);
                self.states.swap(0, 1);
            }
            _ => {
                let either = self.random.random_range(0..2);
                let mishaps = [Mishap::None, Mishap::Cut, Mishap::FlippedBit, Mishap::NodeAway(either)];
                let crashes = [Mishap::Crash(1), Mishap::Crash(1), Mishap::Crash(either), Mishap::None];
                let (mishap, force) = (pick(&mut self.random, &[mishaps, crashes].concat()), self.random.random());
                self.replicate(mishap, force).await;
            }
        }
    }

    #[track_caller]
    fn unless_full<T>(&self, outcome: Result<T, Error>) -> Option<T> {
        outcome.inspect_err(|error| assert!(self.is_crowded && is_full(error), "{error:?}")).ok()
    }

    #[track_caller]
    fn unless_files_are_full<T>(&self, outcome: Result<T, FsError>) -> Option<T> {
        self.unless_full(
            outcome.map_err(|error| if let FsError::Volume(error) = error { error } else { panic!("{error}") }),
        )
    }

    async fn work(&mut self, side: usize) {
        let (site, mut tree) = (&self.sites[side], self.states[side].tree.clone());
        for _ in 0..pick(&mut self.random, &[1, 3, 12, 30]) {
            let change = workload::change(&mut self.random, &tree);
            tracing::info!("at site {side}: {change:?}");
            let Ok(named) = client::apply(site.fs(), &change).await else { continue };
            tree = tree.after(&change, named.unwrap_or(Inode(0))).unwrap_or(tree);
            // A file that is never forgotten stands for one that is open.
            named.filter(|_| self.random.random_ratio(7, 8)).inspect(|&inode| site.fs().forget(inode, 1));
        }
        if self.random.random_ratio(1, 6) {
            let file = pick(&mut self.random, &Vec::from_iter(tree.0.keys().copied()));
            let policy = pick(&mut self.random, &["default", "other"]);
            self.unless_full(site.volume.set_policy(file, policy).await);
        }
        if self.is_crowded
            && self.random.random_ratio(1, 3)
            && let Some(&file) = tree.of_kind(FileKind::Regular).choose(&mut self.random)
        {
            let (offset, data) = (tree.0[&file].data.0.len(), workload::data(&mut self.random, 150_000));
            client::apply(site.fs(), &Change::Write { file, offset, data }).await.ok();
        }
        self.settle(side).await;
    }

    /// Takes note of what a site shows, once that is durable.
    async fn settle(&mut self, side: usize) {
        self.states[side] = self.sites[side].state().await;
        self.sites[side].fs().fsync().await.unwrap();
    }

    /// Any snapshot that is new at a site is of `state`.
    fn note_snapshots(&mut self, side: usize, state: &State) {
        for snapshot in self.sites[side].volume.replication().site().unwrap().snapshots {
            self.snapshots.entry(snapshot.id).or_insert_with(|| state.clone());
        }
    }

    async fn use_snapshots(&mut self) {
        let (site, before) = (&self.sites[0], self.states[0].clone());
        let all = site.volume.replication().site().unwrap().snapshots;
        let [Some(one), Some(other)] = [(); 2].map(|()| all.choose(&mut self.random)) else {
            return self.take_snapshot().await;
        };
        let (old, new) = (&self.snapshots[&one.id], &self.snapshots[&other.id]);
        check_diff(old, new, &site.volume.diff(&one.name, Some(&other.name)).await.unwrap());
        check_diff(old, &before, &site.volume.diff(&one.name, None).await.unwrap());
        match self.random.random_range(0..5) {
            turn if turn == 0 || all.len() > MOST_SNAPSHOTS => site.fs().delete_snapshot(&one.name).await.unwrap(),
            1 => drop(self.unless_files_are_full(site.fs().restore_snapshot(&one.name).await)),
            2 | 3 => {
                let Some(path) = old.outline.keys().filter(|path| path[..] != *b".").choose(&mut self.random) else {
                    return;
                };
                tracing::info!("restore {} from {}", path.escape_ascii(), one.name);
                match site.volume.restore_path(&one.name, path).await {
                    Ok(_) => check_restored(&before, old, path, &site.state().await),
                    Err(error) => {
                        assert!(
                            matches!(error, Error::NoLongerDirectory(_)) || self.is_crowded && is_full(&error),
                            "{error}"
                        );
                        assert_eq!(site.state().await, before);
                    }
                }
            }
            _ => return self.take_snapshot().await,
        }
        self.note_snapshots(0, &before);
        self.settle(0).await;
    }

    async fn take_snapshot(&mut self) {
        // Both sites use the same names.
        self.serial += 1;
        let taken = self.sites[0].fs().take_snapshot(&format!("own-{}", self.serial % 4)).await;
        if !matches!(taken, Err(FsError::Volume(Error::SnapshotExists(_)))) {
            self.unless_files_are_full(taken);
        }
        self.note_snapshots(0, &self.states[0].clone());
    }

    /// Returns whether the target has caught up.
    async fn replicate(&mut self, mishap: Mishap, force: bool) -> bool {
        tracing::info!("replicate with {mishap:?}, forced: {force}");
        let machines = self.sites.each_ref().map(|site| site.machine.clone());
        let lives = machines.each_ref().map(|machine| machine.lock().life);
        match mishap {
            Mishap::Crash(side) => {
                let (most, fault) =
                    (pick(&mut self.random, &[20, 200, 1500]), pick(&mut self.random, &[Fault::PowerCut, Fault::Kill]));
                machines[side].lock().strike_after(self.random.random_range(0..most), fault);
            }
            Mishap::NodeAway(side) if self.sites[side].pool.design.tolerate > 1 && !self.is_crowded => {
                let drive = self.random.random_range(0..self.sites[side].pool.design.nodes.len());
                machines[side].lock().strike(Fault::Ail(drive, Ailment::Unmounted));
            }
            _ => {}
        }
        let (mut under_way, source) = (None, self.states[0].clone());
        let outcome = tokio::select! {
            biased;
            () = machines[0].until(|state| state.life != lives[0]) => None,
            () = machines[1].until(|state| state.life != lives[1]) => None,
            outcome = self.catch_up(mishap, force, &mut under_way) => Some(outcome),
        };
        tracing::info!("ends with {outcome:?}");
        let mut has_crashed = false;
        for side in 0..2 {
            machines[side].lock().defuse();
            machines[side].lock().cure_all();
            if machines[side].lock().life != lives[side] {
                has_crashed = true;
                sleep(Duration::from_secs(3)).await;
                self.sites[side].mount().await;
            } else if mishap == Mishap::NodeAway(side) {
                sleep(Duration::from_secs(3)).await;
                self.sites[side].volume.repair().await.unwrap();
            }
        }
        let (had, shown) = (self.states[1].clone(), self.sites[1].state().await);
        let sent = under_way.filter(|_| has_crashed).map(|id| &self.snapshots[&id]);
        assert!(
            shown == had || Some(&shown) == sent,
            "the target shows {shown:?}\nit had {had:?}\nit is sent {sent:?}"
        );
        assert_eq!(self.sites[0].state().await, source);
        self.note_snapshots(0, &source);
        self.note_snapshots(1, &had);
        self.settle(1).await;
        let is_excused = |error: &Error| match error {
            Error::Stream(StreamError::Cut { .. }) => mishap == Mishap::Cut,
            Error::Stream(StreamError::Damaged { .. } | StreamError::NotAStream) => mishap == Mishap::FlippedBit,
            Error::Stream(StreamError::Diverged(_) | StreamError::NotEmpty) => !force,
            error => has_crashed || self.is_crowded && is_full(error),
        };
        outcome.is_some_and(|outcome| outcome.inspect_err(|error| assert!(is_excused(error), "{error:?}")).is_ok())
    }

    /// The steps of `mendfs replicate`.
    async fn catch_up(&mut self, mishap: Mishap, force: bool, under_way: &mut Option<SnapshotId>) -> Result<(), Error> {
        let (volumes, skips_history) = (self.sites.each_ref().map(|site| site.volume.clone()), self.random.random());
        let [source, target] = volumes.each_ref().map(|volume| volume.replication());
        let needed = source.site()?.needed_by(&target.site()?);
        let goal = source.take_for(TARGET, target.site()?.pool, &needed).await?;
        self.note_snapshots(0, &self.states[0].clone());
        while let Some(transfer) = source.site()?.next_transfer(&target.site()?, goal, skips_history) {
            source
                .note(TARGET, &TargetNews::Needs(transfer.base.into_iter().chain([transfer.id, goal]).collect()))
                .await?;
            *under_way = Some(transfer.id);
            self.transfer(&transfer, mishap, force).await?;
            source.note(TARGET, &TargetNews::Has(transfer.id)).await?;
        }
        assert_eq!(self.states[1], self.states[0]);
        target.tidy(Some(mendfs_core::replication::Retention::latest(2))).await?;
        source.note(TARGET, &TargetNews::Needs(vec![goal])).await
    }

    async fn transfer(&mut self, transfer: &Transfer, mishap: Mishap, force: bool) -> Result<(), Error> {
        tracing::info!("{:?}", transfer.options);
        let mut stream = self.sites[0].stream(&transfer.options).await?.to_vec();
        let at = self.random.random_range(0..stream.len());
        match mishap {
            Mishap::Cut => stream.truncate(at),
            Mishap::FlippedBit => stream[at] ^= 1 << self.random.random_range(0..8),
            _ => {}
        }
        let (target, had, sent) = (&self.sites[1], self.states[1].clone(), self.snapshots[&transfer.id].clone());
        let watch = async {
            for turn in 0u64.. {
                let shown = outline(target.fs(), Inode::ROOT);
                assert!(shown == had.outline || shown == sent.outline, "a reader sees {shown:?}");
                if turn % 8 == 7 { sleep(Duration::from_millis(turn)).await } else { tokio::task::yield_now().await }
            }
        };
        let received = tokio::select! {
            biased;
            received = target.receive(Bytes::from(stream), ReceiveOptions { force, may_rename: true }) => received?,
            () = watch => unreachable!(),
        };
        assert!(![Mishap::Cut, Mishap::FlippedBit].contains(&mishap), "a broken stream was taken");
        assert_eq!(target.state().await, sent);
        assert_eq!(target.frozen(&received.snapshot).await, sent.tree.frozen());
        match (&received.overwritten, transfer.base) {
            (Some(kept), _) => assert_eq!((force, target.frozen(kept).await), (true, had.tree.frozen())),
            (None, Some(base)) => assert_eq!(had.tree.frozen(), self.snapshots[&base].tree.frozen(), "work is lost"),
            (None, None) => assert_eq!(had.outline.len(), 1, "files are lost"),
        }
        self.note_snapshots(1, &had);
        self.states[1] = sent;
        Ok(())
    }

    async fn end(&mut self) {
        self.is_crowded = false;
        for site in &self.sites {
            site.machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = None);
            site.volume.status().await.unwrap();
        }
        sleep(Duration::from_secs(3)).await;
        assert!(self.replicate(Mishap::None, true).await);
        self.work(0).await;
        assert!(self.replicate(Mishap::None, false).await, "a target that nobody has touched is refused");
        for site in &mut self.sites {
            site.volume.close().await.unwrap();
            site.mount().await;
            site.assert_empties().await;
        }
    }
}

#[test]
fn the_target_always_shows_one_snapshot_of_the_source() {
    check_seeds(0..48, "--sites", |seed| _ = simulate(seed));
}
