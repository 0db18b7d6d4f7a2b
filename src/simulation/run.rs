//! One run of the simulation: a pool's lives, from `init` through each crash to the last check.

use std::fmt::Debug;
use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use mendfs_core::report::{Health, NodeState};
use mendfs_fs::Inode;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::budget::Budget;
use super::client::{self, Seen};
use super::features::Features;
use super::history::History;
use super::machine::Machine;
use super::model::Change;
use super::pools::{DESIGNS, Pool};
use super::steps::Operator;
use super::{Random, runtime};

const STEPS: usize = 60;
/// Simulated time after which something is taken never to end.
const FOREVER: Duration = Duration::from_secs(1800);
/// How long a pool may take to accept writes again once its faults have stopped.
pub(super) const RECOVERY: Duration = Duration::from_secs(20);
/// The simulated clock stands still while a call spins, so no timeout would end it.
const MOST_POLLS_AN_INSTANT: u32 = 2000;

pub(super) const MOVE_HELD_UP: &str = "a move is held up by";
pub(super) const NO_ROOM: &str = "there is no room for";
pub(super) const PAUSED: &str = "Paused";

pub(super) struct Run {
    pub random: Random,
    pub machine: Machine,
    pub pool: Pool,
    pub history: History,
    pub budget: Budget,
    pub features: Features,
    pub operator: Operator,
    /// Whether the disks are so small that changes may be refused.
    pub is_crowded: bool,
    /// Whether more nodes may ail at once than the pool tolerates.
    pub goes_beyond_tolerance: bool,
    /// Whether a node has been told to leave.
    pub has_drained: bool,
    /// Whether the next start finds the disks as the crash left them.
    pub keeps_ailments: bool,
    /// Whether the pool holds files that the model does not know.
    pub has_filled: bool,
    /// Whether some node has lost what it held.
    has_destroyed: bool,
    steps_left: usize,
}

/// A volume that is open, and the calls on it that are going on beside the steps.
pub(super) struct Mount {
    pub volume: Volume,
    /// Each ends with a description of its failure, if it failed.
    pub calls: JoinSet<Result<(), String>>,
}

/// Panics if the library breaks a promise. Returns a digest of every system call made.
pub(super) fn simulate(seed: u64) -> u64 {
    let mut run = Run::new(seed);
    run.live_on();
    run.machine.lock().trace
}

pub(super) async fn ends<T>(work: impl Future<Output = T>) -> T {
    let (mut work, mut instant, mut polls) = (pin!(work), Instant::now(), 0);
    let watched = poll_fn(|context| {
        polls = if instant == Instant::now() { polls + 1 } else { 0 };
        instant = Instant::now();
        assert!(polls < MOST_POLLS_AN_INSTANT, "a call spins");
        work.as_mut().poll(context)
    });
    timeout(FOREVER, watched).await.expect("a call never ends")
}

impl Run {
    fn new(seed: u64) -> Self {
        let is_crowded = seed.is_multiple_of(3);
        let mut random = Random::seed_from_u64(seed);
        let mut pool = Pool::draw(DESIGNS[seed as usize % DESIGNS.len()], &mut random);
        if is_crowded {
            (pool.tuning.chunk_bytes, pool.tuning.checkpoint_bytes) = (4096, pool.tuning.checkpoint_bytes.min(8000));
        }
        tracing::info!("{pool:?}");
        // The last drive is for a node that may join.
        let machine = Machine::new(random.random(), pool.drives() + 1);
        runtime().block_on(Volume::init_in(&pool.file(), &pool.environment(&machine))).unwrap();
        let mut run = Self {
            budget: Budget::new(pool.design.tolerate),
            goes_beyond_tolerance: random.random_ratio(1, 3),
            history: History::new(),
            features: Features::draw(&mut random),
            operator: Operator::new(seed),
            is_crowded: false,
            has_drained: false,
            keeps_ailments: false,
            has_filled: false,
            has_destroyed: false,
            steps_left: STEPS,
            random,
            machine,
            pool,
        };
        if is_crowded {
            run.shrink_disks();
        }
        run
    }

    /// Starts one process after another, until one has taken the last step.
    pub(super) fn live_on(&mut self) {
        loop {
            let (machine, life) = (self.machine.clone(), self.machine.lock().life);
            let has_ended = runtime().block_on(async {
                tokio::select! {
                    biased;
                    () = machine.until(|state| state.life != life) => false,
                    () = self.live() => true,
                }
            });
            if has_ended {
                return;
            }
            self.machine.lock().cut_off(None);
            self.harm_while_down();
        }
    }

    async fn live(&mut self) {
        if self.has_filled {
            let volume = ends(self.pool.open(&self.machine, OpenOptions::default())).await.unwrap();
            return ends(self.make_room(&Mount { volume, calls: JoinSet::new() })).await;
        }
        let curing = tokio::spawn(self.machine.clone().cure_now_and_then());
        let mut mount = ends(self.mount()).await;
        if self.is_crowded && self.steps_left == STEPS {
            self.steps_left -= 1;
            ends(self.crowd(&mount)).await;
        }
        while self.steps_left > 0 {
            self.steps_left -= 1;
            ends(self.step(&mut mount)).await;
            // A crash has to be noticed even if the steps wait for nothing.
            tokio::task::yield_now().await;
            while let Some(outcome) = mount.calls.try_join_next() {
                self.excuse(outcome.unwrap());
            }
        }
        ends(self.heal(&mut mount)).await;
        curing.abort();
        match self.random.random_range(0..16) {
            0..4 => ends(self.end_in_ruin(mount)).await,
            4..6 => {
                ends(self.fill_up(&mut mount)).await;
                ends(self.make_room(&mount)).await;
            }
            6..10 => {
                ends(self.enlarge_disks(&mount)).await;
                ends(self.end_in_trial(mount)).await;
            }
            _ => ends(self.end_empty(mount)).await,
        }
    }

    /// Opens the pool for writing, checks what it holds, and takes that for the present tree.
    pub(super) async fn mount(&mut self) -> Mount {
        tracing::info!("mount");
        loop {
            if let Some(volume) = self.excuse(self.pool.open(&self.machine, OpenOptions::default()).await) {
                if volume.is_read_only() && !self.budget.some_destroyed && self.random.random() {
                    self.wait_for_nodes(&volume).await;
                }
                // A mount may become writable at any moment, and only then must its tree be the newest.
                let is_read_only = volume.is_read_only();
                let seen = Seen::of(volume.fs()).await;
                let is_exposed = !self.budget.is_within_tolerance();
                assert!(is_exposed || seen.unreadable.is_empty(), "{:?} cannot be read", seen.unreadable);
                if is_exposed && is_read_only {
                    assert!(self.history.latest_like(&seen).is_some(), "{}", self.history.explain(&seen));
                } else {
                    assert!(self.history.allows(&seen), "{}", self.history.explain(&seen));
                }
                if seen.unreadable.is_empty() && !is_read_only {
                    self.history.push(seen.tree);
                    self.history.promise()();
                    return Mount { volume, calls: JoinSet::new() };
                }
                let lacks_majority = 2 * self.budget.touched.len() >= self.least_voters();
                assert!(is_exposed || lacks_majority || self.budget.some_full, "a majority is read-only");
                if (self.budget.some_destroyed || self.random.random()) && self.may_repair(&volume) {
                    tracing::info!("repair, to declare the absent nodes gone");
                    let repaired = volume.repair().await;
                    // A mount that has learnt of a later state must refuse, and asks to be mounted anew.
                    match volume.outdated().now_or_never() {
                        Some(()) => assert!(repaired.is_err() || volume.is_read_only(), "an outdated mount writes"),
                        None => drop(self.excuse(repaired)),
                    }
                }
                self.excuse(volume.close().await);
            }
            self.cure().await;
        }
    }

    /// With all its nodes back, a mount must become writable unasked, or learn that they know more.
    async fn wait_for_nodes(&self, volume: &Volume) {
        tracing::info!("wait for the nodes");
        self.machine.lock().defuse();
        self.cure().await;
        let writable = async {
            while volume.is_read_only() {
                sleep(Duration::from_millis(500)).await;
            }
        };
        let writable = async {
            tokio::select! { biased; () = writable => {}, () = volume.outdated() => {} }
        };
        timeout(RECOVERY, writable).await.expect("a mount stays read-only with all its nodes there");
    }

    /// Nodes that stay away are given up while the policies can do without them.
    fn least_voters(&self) -> usize {
        self.pool.design.tolerate + 1
    }

    pub(super) async fn remount(&mut self, mount: &mut Mount) {
        self.finish_calls(mount).await;
        let promise = self.history.promise();
        if self.excuse(mount.volume.close().await).is_some() {
            promise();
        }
        *mount = self.mount().await;
    }

    /// A failure is a broken promise, unless too many nodes have ailed or a disk has been full. One ailing node may
    /// also hold up a move, or keep its lock until a call of the last mount has ended.
    #[track_caller]
    pub(super) fn excuse<T>(&self, outcome: Result<T, impl Debug>) -> Option<T> {
        let Budget { touched, some_full, .. } = &self.budget;
        match outcome {
            Ok(value) => return Some(value),
            Err(error) => {
                let error = format!("{error:?}");
                tracing::info!("fails: {error}");
                let is_excused = !self.budget.is_within_tolerance()
                    || (2 * touched.len() > self.least_voters() && error.contains("Minority"))
                    || (*some_full && error.contains("NoSpace"))
                    || (self.operator.has_paused && error == format!("{PAUSED:?}"))
                    || (self.is_crowded && error.contains(NO_ROOM))
                    || (!touched.is_empty() && [MOVE_HELD_UP, "InUse"].iter().any(|why| error.contains(why)));
                assert!(is_excused, "{error}, with faults only on drives {touched:?}");
            }
        }
        None
    }

    pub(super) async fn finish_calls(&self, mount: &mut Mount) {
        while let Some(outcome) = mount.calls.join_next().await {
            self.excuse(outcome.unwrap());
        }
    }

    /// Ends every ailment, and lets the calls that were held up run out.
    async fn cure(&self) {
        self.machine.lock().cure_all();
        sleep(Duration::from_millis(2500)).await;
    }

    /// Returns once a change has been acknowledged, with no operator's help.
    async fn write_again(&mut self, mount: &Mount) {
        let change = Change::SetFlags { file: Inode::ROOT, flags: self.history.now().0[&Inode::ROOT].flags };
        loop {
            let (fs, promise) = (mount.volume.fs(), self.history.promise());
            let applied = client::apply(fs, &change).await;
            let is_answered =
                applied.is_ok() || self.is_crowded && applied.is_err_and(|error| client::is_no_space(&error));
            if is_answered && fs.fsync().await.is_ok() {
                return promise();
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    /// Takes the pool back to full strength, after which it owes its whole tolerance again.
    pub(super) async fn heal(&mut self, mount: &mut Mount) {
        tracing::info!("heal after {:?}", self.budget.touched);
        self.machine.lock().defuse();
        self.cure().await;
        self.finish_calls(mount).await;
        if !self.budget.some_destroyed {
            timeout(RECOVERY, self.write_again(mount)).await.expect("the faults have stopped, and writes still fail");
        }
        // A node that joins or leaves takes room elsewhere. One that was merely away, or is rebuilt, has its own.
        let states = mount.volume.summary().nodes.into_values().map(|node| node.state);
        let is_leaving = |state| matches!(state, NodeState::Draining | NodeState::Retired);
        if self.pool.has_grown || states.into_iter().any(is_leaving) || self.budget.some_full {
            self.enlarge_disks(mount).await;
        }
        let volume = &mount.volume;
        self.lift_holds_and_pause(volume).await;
        // An `apply` that could not reach its new node has failed, and is run again.
        let newcomer = volume.summary().nodes.remove(&format!("n{}", self.pool.drives() - 1));
        let has_left = newcomer.is_some_and(|node| matches!(node.state, NodeState::Draining | NodeState::Retired));
        if self.pool.has_grown && has_left && !self.budget.some_destroyed {
            volume.apply(self.pool.file(), false).await.unwrap();
        }
        let mut mended = volume.repair().await.unwrap();
        if self.budget.some_destroyed {
            mended = volume.scrub().await.unwrap();
        }
        // A chunk is replaced beside the damaged one, and on disks this small a long one is more than the reserve.
        if mended.degraded_stripes > 0 && self.is_crowded && self.pool.has_long_chunks() {
            self.enlarge_disks(mount).await;
            mended = volume.repair().await.unwrap();
        }
        assert!(mended.lost_paths.is_empty() && mended.degraded_stripes == 0, "{mended:?}\n{:#?}", volume.summary());
        let status = volume.status().await.unwrap();
        assert!(status.state == Health::Healthy && status.can_lose >= self.pool.design.tolerate, "{status:#?}");
        let retired = status.nodes.values().filter(|node| node.state == NodeState::Retired).count();
        let may_be_retired = usize::from(self.has_drained) + usize::from(self.pool.has_spare);
        self.has_destroyed |= self.budget.some_destroyed;
        assert!(self.has_destroyed || retired <= may_be_retired, "a node that is back has not rejoined: {status:#?}");
        self.budget = Budget::new(self.pool.design.tolerate);
    }
}
