//! What may run together, what gives way, and how far the long jobs are.
//!
//! A job runs while it holds its lanes, so two that share a lane never run together. A job that holds some may ask only
//! for later ones, which is why none waits for another in a circle.
//!
//! A job that is paused ends, and starts again later from what is stored. If it waited, it would keep its lanes and its
//! reserved room from the commands and writers that need them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mendfs_error::Error;
use mendfs_meta::{IndexError, PoolRecord};
use mendfs_store::{Activity, Components, MetadataStore};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore, SemaphorePermit, watch};
use tokio::time::timeout;

use crate::report::Progress;

/// For this long after a read or a write, background work holds back.
const BUSY_FOR: Duration = Duration::from_millis(200);
/// Without changes for this long, the pool is idle.
const IDLE_AFTER: Duration = Duration::from_secs(3);
/// A pause that is shorter than this ends no job.
const PAUSE_PATIENCE: Duration = Duration::from_secs(1);

/// Stored while the pool is paused.
#[derive(Serialize, Deserialize)]
struct Paused;

impl PoolRecord for Paused {
    const NAME: &'static str = "paused";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Reclaiming,
    Scrubbing,
    Repairing,
    Placing,
    Draining,
    Compacting,
    Members,
}

const LANES: usize = Lane::Members as usize + 1;

/// Of those that show their progress, the most urgent comes first and is the one shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Repair,
    Drain,
    /// Moving data after a change of its policy or of the pool file, or by its age.
    Recode,
    Scrub,
    Compact,
    /// Coding hot files across each other.
    Group,
    /// Taking up a pool file.
    Apply,
    /// Replacing members and taking their inventory.
    Members,
    /// A writer's search for space.
    Reclaim,
}

impl Job {
    fn lanes(self) -> &'static [Lane] {
        match self {
            Self::Repair => &[Lane::Repairing],
            Self::Drain => &[Lane::Draining],
            Self::Recode => &[Lane::Placing],
            Self::Scrub => &[Lane::Scrubbing],
            Self::Compact => &[Lane::Compacting],
            // The others would take what is left in the old stripes from under the move, and leave it ungrouped.
            Self::Group => &[Lane::Placing, Lane::Draining, Lane::Compacting],
            Self::Apply => &[Lane::Placing, Lane::Members],
            // Repair takes inventory in this lane, and so sees the losses that belong together.
            Self::Members => &[Lane::Members],
            Self::Reclaim => &[Lane::Reclaiming],
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Repair | Self::Members => "repair",
            Self::Drain | Self::Recode | Self::Group | Self::Apply => "re-encode",
            Self::Scrub => "scrub",
            Self::Compact | Self::Reclaim => "compact",
        }
    }
}

pub struct Scheduler {
    activity: Arc<Activity>,
    /// With how many wait for each.
    lanes: [(Semaphore, AtomicUsize); LANES],
    board: Mutex<BTreeMap<Job, Progress>>,
    is_paused: watch::Sender<bool>,
    pub repair_wanted: Notify,
}

/// The right to run a job.
pub struct Turn<'a>(Vec<(SemaphorePermit<'a>, &'a AtomicUsize)>);

/// Shows a job until it is dropped.
pub struct Gauge<'a>(&'a Scheduler, Job);

struct Waiting<'a>(&'a AtomicUsize);

impl Scheduler {
    pub fn open(store: &Components) -> Self {
        // A fault of the index stays with it, and refuses every change.
        let is_paused = matches!(store.metadata.read().pool_records().get(), Ok(Some(Paused)));
        Self::new(store.activity.clone(), is_paused)
    }

    fn new(activity: Arc<Activity>, is_paused: bool) -> Self {
        let lanes = std::array::from_fn(|_| (Semaphore::new(1), AtomicUsize::new(0)));
        let is_paused = watch::Sender::new(is_paused);
        Self { activity, lanes, board: Mutex::default(), is_paused, repair_wanted: Notify::new() }
    }

    /// Whether moving, compaction and scrub are to stand still. Repair never does.
    pub fn is_paused(&self) -> bool {
        *self.is_paused.borrow()
    }

    /// Returns whether that is a change, which the next commit makes durable.
    pub fn set_paused(&self, metadata: &MetadataStore, is_paused: bool) -> Result<bool, IndexError> {
        metadata.change(|change| {
            if is_paused == self.is_paused() {
                return Ok(false);
            }
            let mut records = change.pool_records_mut();
            if is_paused { records.set(&Paused) } else { records.remove::<Paused>() }?;
            self.is_paused.send_replace(is_paused);
            Ok(true)
        })
    }

    /// For a job to call between its steps. Fails unless the pause ends soon, or a writer is searching for room.
    pub async fn until_resumed(&self) -> Result<(), Error> {
        let is_for_a_writer = self.lanes[Lane::Reclaiming as usize].0.available_permits() == 0;
        if !self.is_paused() || is_for_a_writer {
            return Ok(());
        }
        let mut is_paused = self.is_paused.subscribe();
        timeout(PAUSE_PATIENCE, is_paused.wait_for(|is_paused| !is_paused)).await.map(drop).or(Err(Error::Paused))
    }

    pub async fn turn(&self, job: Job) -> Turn<'_> {
        let mut held = Vec::new();
        for (lane, waiters) in job.lanes().iter().map(|&lane| &self.lanes[lane as usize]) {
            waiters.fetch_add(1, Relaxed);
            let _waiting = Waiting(waiters);
            held.push((lane.acquire().await.expect("no lane is ever closed"), waiters));
        }
        Turn(held)
    }

    /// Whether files are being read or written. Repair and scrub then hold back.
    pub fn is_busy(&self) -> bool {
        self.activity.served().is_some_and(|served| served.elapsed() < BUSY_FOR)
    }

    /// Whether files have been left unchanged for a while. Until then compaction takes only the emptiest stripes.
    pub fn is_idle(&self) -> bool {
        self.activity.changed().is_none_or(|changed| changed.elapsed() >= IDLE_AFTER)
    }

    pub fn show(&self, job: Job, total_bytes: u64) -> Gauge<'_> {
        self.board.lock().insert(job, Progress::new(job.name(), 0, total_bytes));
        Gauge(self, job)
    }

    pub fn is_showing(&self, job: Job) -> bool {
        self.board.lock().contains_key(&job)
    }

    /// Every long job under way, the most urgent first.
    pub fn jobs(&self) -> Vec<Progress> {
        self.board.lock().values().cloned().collect()
    }

    /// How far the most urgent long job is.
    pub fn progress(&self) -> Option<Progress> {
        self.board.lock().values().next().cloned()
    }
}

impl Turn<'_> {
    /// Whether another job waits for this one. A scheduled scrub then gives way, since only a command can be waiting.
    pub fn is_awaited(&self) -> bool {
        self.0.iter().any(|(_, waiters)| waiters.load(Relaxed) > 0)
    }
}

impl Gauge<'_> {
    pub fn advance(&self, bytes: u64) {
        if let Some(progress) = self.0.board.lock().get_mut(&self.1) {
            progress.done_bytes += bytes;
            progress.total_bytes = progress.total_bytes.max(progress.done_bytes);
        }
    }
}

impl Drop for Gauge<'_> {
    fn drop(&mut self) {
        self.0.board.lock().remove(&self.1);
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::Job::*;
    use super::*;

    #[test]
    fn two_jobs_run_together_unless_they_would_get_in_each_others_way() {
        let scheduler = Scheduler::new(Arc::default(), false);
        let apart =
            [(Recode, Group), (Drain, Group), (Compact, Group), (Group, Apply), (Recode, Apply), (Apply, Members)];
        let jobs = [Repair, Drain, Recode, Scrub, Compact, Group, Apply, Members, Reclaim];
        for (one, other) in jobs.into_iter().flat_map(|one| jobs.map(|other| (one, other))) {
            assert!(one.lanes().is_sorted());
            let (running, mut next) = (scheduler.turn(one).now_or_never().unwrap(), Box::pin(scheduler.turn(other)));
            let waits = one == other || apart.contains(&(one.min(other), one.max(other)));
            assert_eq!(
                ((&mut next).now_or_never().is_none(), running.is_awaited()),
                (waits, waits),
                "{one:?}, {other:?}"
            );
            drop(next);
            assert!(!running.is_awaited());
        }
    }

    #[test]
    fn a_pause_ends_a_job_unless_it_works_for_a_writer() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let scheduler = Scheduler::new(Arc::default(), true);
        assert!(matches!(runtime.block_on(scheduler.until_resumed()), Err(Error::Paused)));
        let _search = scheduler.turn(Reclaim).now_or_never().unwrap();
        assert!(matches!(scheduler.until_resumed().now_or_never(), Some(Ok(()))));
    }
}
