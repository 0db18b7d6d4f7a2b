//! Compaction: rewriting stripes that are partly dead or very short, and files that are fragmented.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_jobs::mover::{MOST_EXTENTS, Mover, Moves};
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_jobs::walk::{Walk, users_in_steps};
use mendfs_membership::Members;
use mendfs_meta::{Extent, IndexError, Transaction, UserWalk};
use mendfs_node::environment::World;
use mendfs_store::{Activity, Cleaner, Components, MetadataStore, Purpose};
use mendfs_stripe::{StripeId, StripeRecord};
use parking_lot::Mutex;
use tokio::time::Instant;

/// Short stripes of one policy are merged once there are this many.
const SHORT_STRIPES: usize = 8;
/// A chunk's length of a file that is in more extents than this is rewritten in order.
const MOST_EXTENTS_A_WINDOW: usize = 8;
/// While files change, dead data may pile up to the size of the live data, or to this many chunks if that is more.
const BUSY_DEAD_CHUNKS: u64 = 4;
/// Between two rounds it may reach this many times that, up to the chunks below, so that a burst of overwrites is not
/// copied while it is still dying.
const BURST_FACTOR: u64 = 4;
const MOST_BURST_CHUNKS: u64 = 256;
const BUSY_PERIOD: Duration = Duration::from_secs(5);

/// How live a stripe may be and still be compacted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CompactionThreshold {
    Busy,
    Idle,
    /// The pool is full.
    Full,
}

impl CompactionThreshold {
    /// A stripe is rewritten when less than this share of it is live. Little is copied while files change, more
    /// when the pool is idle, and nearly all when a write finds no space.
    fn least_live(self) -> f64 {
        match self {
            Self::Busy => 0.5,
            Self::Idle => 0.85,
            Self::Full => 0.97,
        }
    }
}

/// What compaction makes of one stripe.
enum Verdict {
    /// With its live bytes.
    Sparse(u64),
    /// The same, and its policy.
    Short(u64, String),
    /// It may be worth rewriting at a higher threshold, or when its nodes are back.
    Later,
    Never,
}

pub struct Compactor {
    world: World,
    members: Arc<Members>,
    activity: Arc<Activity>,
    metadata: Arc<MetadataStore>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,

    /// Every stripe of which less than this share is live is among the candidates.
    known_below: Mutex<f64>,
    last_round: Mutex<Instant>,
}

impl Compactor {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>) -> Self {
        let Components { world, members, activity, metadata, cleaner, .. } = store.clone();
        Self {
            world,
            members,
            activity,
            metadata,
            cleaner,
            scheduler,
            mover,
            known_below: 0.0.into(),
            last_round: Instant::now().into(),
        }
    }

    /// Returns whether there was anything to rewrite.
    #[boxed]
    pub async fn compact(&self, threshold: CompactionThreshold) -> Result<bool, Error> {
        let _compacting = self.scheduler.turn(Job::Compact).await;
        if self.metadata.candidates.take_overflow() {
            *self.known_below.lock() = 0.0;
        }
        let lacks_candidates = *self.known_below.lock() < threshold.least_live();
        if !self.is_worth_a_look(threshold, lacks_candidates) {
            return Ok(false);
        } else if lacks_candidates {
            self.find_candidates(threshold).await?;
        }
        let (chunk_bytes, began) = (self.world.tuning.chunk_bytes as u64, Instant::now());
        let victims = self.victims(threshold)?;
        if victims.is_empty() {
            return Ok(false);
        }
        *self.last_round.lock() = began;
        let gauge = self.scheduler.show(Job::Compact, victims.iter().map(|(live, _)| live).sum());
        let (mut moves, mut windows) = (self.mover.begin(Purpose::Reclaim), BTreeSet::new());
        for (live, stripe) in victims {
            self.scheduler.until_resumed().await?;
            for users in users_in_steps(&self.metadata, UserWalk::new(stripe)) {
                for extent in users? {
                    // Putting a file in order is only worth it while nobody is fragmenting it again.
                    let may_reorder = threshold == CompactionThreshold::Idle
                        && self.activity.changed().is_none_or(|changed| changed <= began);
                    queue(&mut moves, &self.metadata.read(), extent, may_reorder.then_some(chunk_bytes), &mut windows)?;
                    moves.pump().await?;
                }
            }
            gauge.advance(live);
        }
        match moves.finish().await {
            Ok(()) | Err(Error::Unreadable(_)) => self.cleaner.release_freed_space().await.map(|()| true),
            Err(error) => Err(error),
        }
    }

    /// Compacts as far as the use of the pool allows, unless a node is away.
    #[boxed]
    pub async fn tidy(&self) -> Result<(), Error> {
        if !self.members.can_write() || !self.members.roster().absent().is_empty() {
            return Ok(());
        }
        self.compact(if self.scheduler.is_idle() { CompactionThreshold::Idle } else { CompactionThreshold::Busy })
            .await
            .map(drop)
    }

    fn is_worth_a_look(&self, threshold: CompactionThreshold, lacks_candidates: bool) -> bool {
        let (seen, chunk_bytes) = (self.metadata.read(), self.world.tuning.chunk_bytes as u64);
        let dead_bytes = seen.stats().data_bytes().saturating_sub(seen.live_bytes());
        match threshold {
            CompactionThreshold::Busy => {
                let usual = seen.live_bytes().max(BUSY_DEAD_CHUNKS * chunk_bytes);
                let burst = (BURST_FACTOR * usual).min(MOST_BURST_CHUNKS * chunk_bytes);
                dead_bytes > usual && (dead_bytes > burst || self.last_round.lock().elapsed() >= BUSY_PERIOD)
            }
            CompactionThreshold::Idle => self.metadata.candidates.take_news() || lacks_candidates,
            CompactionThreshold::Full => true,
        }
    }

    /// Makes the list of candidates anew. If the stripes that are due now are more than it holds, the next round does
    /// so again.
    async fn find_candidates(&self, threshold: CompactionThreshold) -> Result<(), Error> {
        *self.known_below.lock() = 0.0;
        self.metadata.candidates.clear();
        let full_bytes =
            self.metadata.read().stats().layouts().map(|layout| layout.full_bytes(self.world.tuning.chunk_bytes)).max();
        let wanted = (
            (100.0 * CompactionThreshold::Full.least_live()).ceil() as u8,
            (full_bytes.unwrap_or(0) / SHORT_STRIPES) as u32,
        );
        let limit = 2 * self.world.budget.compaction_candidates();
        let mut known_below = 1.0;
        if let Some((stripes, are_all)) = self
            .metadata
            .ask_placement(move |placement, catalog| placement.sparse_or_short(catalog, wanted, limit))
            .await
        {
            known_below = if are_all { 1.0 } else { threshold.least_live() };
            if !self.consider(stripes, threshold, &mut known_below).await? {
                return Ok(());
            }
        } else {
            let mut walk = Walk::all();
            while let Some(stripes) = walk.step(&self.metadata, |_, _, _| true)? {
                if !self.consider(stripes.into_iter().map(|(id, _)| id).collect(), threshold, &mut known_below).await? {
                    return Ok(());
                }
            }
        }
        *self.known_below.lock() = known_below;
        Ok(())
    }

    /// Returns whether the list had room for all that are due now. Half of it is only for those.
    async fn consider(
        &self,
        stripes: Vec<StripeId>,
        threshold: CompactionThreshold,
        known_below: &mut f64,
    ) -> Result<bool, IndexError> {
        let candidates = &self.metadata.candidates;
        for id in stripes {
            match self.verdict(id, threshold)? {
                Verdict::Never => {}
                Verdict::Later if candidates.is_half_full() => *known_below = threshold.least_live(),
                _ if candidates.note(id) => {}
                _ => return Ok(false),
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(true)
    }

    fn verdict(&self, id: StripeId, threshold: CompactionThreshold) -> Result<Verdict, IndexError> {
        let seen = self.metadata.read();
        let Some(record) = seen.stripes().record(id)? else { return Ok(Verdict::Never) };
        let (live, layout) = (needed_bytes(&seen, id, &record)?, seen.stripes().layout_of(&record));
        let share = live as f64 / f64::from(record.data_bytes);
        Ok(if !record.bad.is_empty() && !layout.code.decodable(Positions::all(layout.nodes.len()) - record.bad) {
            Verdict::Later
        } else if share < threshold.least_live() {
            Verdict::Sparse(live)
        } else if (record.data_bytes as usize) < layout.full_bytes(self.world.tuning.chunk_bytes) / SHORT_STRIPES
            // A stripe that is short because its extents are tiny would come out of a merge as it went in.
            && !seen.users().are_more_than(id, MOST_EXTENTS / SHORT_STRIPES)
        {
            Verdict::Short(live, layout.policy.clone())
        } else if share < CompactionThreshold::Full.least_live() {
            Verdict::Later
        } else {
            Verdict::Never
        })
    }

    /// The stripes to rewrite, with their live bytes, the emptiest first.
    fn victims(&self, threshold: CompactionThreshold) -> Result<Vec<(u64, StripeId)>, IndexError> {
        let (mut victims, mut short) = (Vec::new(), BTreeMap::<String, Vec<_>>::new());
        for id in self.metadata.candidates.stripes() {
            match self.verdict(id, threshold)? {
                Verdict::Sparse(live) => victims.push((live, id)),
                Verdict::Short(live, policy) => short.entry(policy).or_default().push((live, id)),
                Verdict::Later => {}
                Verdict::Never => self.metadata.candidates.forget(id),
            }
        }
        victims.sort_unstable();
        victims.extend(short.into_values().filter(|stripes| stripes.len() >= SHORT_STRIPES).flatten());
        Ok(victims)
    }
}

/// What a stripe's live data would take in a new one. In a hot stripe, the fullest lane decides.
fn needed_bytes(seen: &Transaction, id: StripeId, record: &StripeRecord) -> Result<u64, IndexError> {
    let mut lanes = vec![0; seen.stripes().layout_of(record).lanes()];
    if lanes.len() == 1 {
        return seen.stripes().live(id).map(u64::from);
    }
    for extent in seen.users().of(id, None) {
        let extent = extent?;
        let lane = record.lane_of(extent.offset, lanes.len());
        lanes[lane] += extent.len as usize;
    }
    Ok(seen.stripes().layout_of(record).padded_bytes(lanes.iter().max().unwrap_or(&0) * lanes.len()) as u64)
}

/// Queues an extent; or, if `window_bytes` is given and the file is fragmented around it, that whole window.
fn queue(
    moves: &mut Moves,
    seen: &Transaction,
    extent: Extent,
    window_bytes: Option<u64>,
    queued: &mut BTreeSet<(Inode, u64)>,
) -> Result<(), Error> {
    let mut extents = vec![extent];
    let start = window_bytes.filter(|_| !extent.life.is_past()).map(|bytes| (extent.start / bytes * bytes, bytes));
    if let Some((start, bytes)) = start.filter(|(start, bytes)| extent.end() <= start + bytes) {
        if queued.contains(&(extent.inode, start)) {
            return Ok(());
        }
        let window = seen.extents().parts(extent.inode, start..start + bytes, usize::MAX)?;
        if window.len() > MOST_EXTENTS_A_WINDOW {
            queued.insert((extent.inode, start));
            extents = window;
        }
    }
    for extent in extents {
        // What its file has lost meanwhile, a snapshot may have gained.
        let is_wanted = seen.snapshots().exist() || !seen.extents().unchanged_parts(extent)?.is_empty();
        if let Some(record) = seen.stripes().record(extent.stripe)?.filter(|_| is_wanted) {
            moves.push_as_is(seen, extent, &record)?;
        }
    }
    Ok(())
}
