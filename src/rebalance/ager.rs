//! Handing data on to the policy that `move_to` names: when its file is old, or when its own nodes are filling up.
//!
//! A file keeps its policy, so what is written to it later starts out there again.

use std::sync::Arc;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_jobs::mover::{Mover, Moves};
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_jobs::walk::{Selection, users_in_steps};
use mendfs_membership::{Members, promised_by};
use mendfs_meta::{Extent, IndexError, Transaction, UserWalk};
use mendfs_node::environment::World;
use mendfs_planner::config::{self, Ageing};
use mendfs_store::{Cleaner, Components, MetadataStore, Purpose, Space, is_old};
use mendfs_stripe::{Layout, StripeId};
use parking_lot::Mutex;
use tokio::time::Instant;

/// Old files are looked for this many times in `move_after`, and at least as often as the period says.
const ROUNDS: u32 = 4;
const LONGEST_PERIOD: Duration = Duration::from_secs(6 * 3600);
/// A round that moves nothing is followed by a rest of this many times its length.
const REST_FACTOR: u32 = 20;
/// With less than the first share of a policy's room free, young data moves too, until the second is.
const CROWDED_BELOW: f64 = 0.2;
const EASED_AT: f64 = 0.3;
/// The data, in chunks, that a writer waits to have moved, and the stripes that it is chosen from.
const SPILL_CHUNKS: u64 = 64;
const SPILL_STRIPES: usize = 4096;

/// Which files must go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leavers {
    Old,
    Large,
    All,
}

/// Data on its way out of one policy, the oldest stripes first.
struct Round<'a> {
    policy: &'a str,
    rule: &'a Ageing,
    leavers: Leavers,
    most_bytes: u64,
    most_stripes: usize,
}

pub struct Ager {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,

    last_round: Mutex<Option<Instant>>,
    rests_until: Mutex<Instant>,
}

impl Ager {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>) -> Self {
        let Components { world, members, metadata, space, cleaner, .. } = store.clone();
        Self {
            world,
            members,
            metadata,
            space,
            cleaner,
            scheduler,
            mover,
            last_round: None.into(),
            rests_until: Instant::now().into(),
        }
    }

    /// Moves what is due, unless a node is away.
    #[boxed]
    pub async fn tend(&self) -> Result<(), Error> {
        let (roster, began) = (self.members.roster(), Instant::now());
        let policies = roster.config.policies.iter();
        let rules: Vec<_> = policies.filter_map(|(name, policy)| Some((name, config::ageing_of(policy)?))).collect();
        let Some(period) = rules.iter().map(|(_, rule)| (rule.move_after / ROUNDS).min(LONGEST_PERIOD)).min() else {
            return Ok(());
        };
        if began < *self.rests_until.lock() || !self.members.can_write() || !roster.absent().is_empty() {
            return Ok(());
        }
        let _placing = self.scheduler.turn(Job::Recode).await;
        let (began, is_due) = (Instant::now(), self.last_round.lock().is_none_or(|last| last.elapsed() >= period));
        let mut has_moved = false;
        for (policy, rule) in rules {
            let round = |leavers, most_bytes| Round { policy, rule, leavers, most_bytes, most_stripes: usize::MAX };
            has_moved |= is_due && self.run(round(Leavers::Old, u64::MAX)).await?;
            has_moved |= self.run(round(Leavers::Large, self.excess_bytes(policy))).await?;
        }
        if is_due {
            *self.last_round.lock() = Some(began);
        }
        if !has_moved {
            *self.rests_until.lock() = Instant::now() + REST_FACTOR * began.elapsed();
        }
        Ok(())
    }

    /// Moves some data of any age out of a policy that is full. Returns whether it did.
    #[boxed]
    pub async fn make_room(&self, policy: &str) -> Result<bool, Error> {
        let roster = self.members.roster();
        let Some(rule) = roster.config.policies.get(policy).and_then(config::ageing_of) else { return Ok(false) };
        let most_bytes = SPILL_CHUNKS * self.world.tuning.chunk_bytes as u64;
        let round = |leavers| Round { policy, rule, leavers, most_bytes, most_stripes: SPILL_STRIPES };
        Ok(self.run(round(Leavers::Large)).await? || self.run(round(Leavers::All)).await?)
    }

    fn excess_bytes(&self, policy: &str) -> u64 {
        let stored = self.metadata.read().stats().policy_bytes(policy) as f64;
        let free = if stored > 0.0 { self.space.spare_bytes(policy) as f64 } else { 0.0 };
        if free < CROWDED_BELOW * (stored + free) { (EASED_AT * (stored + free) - free) as u64 } else { 0 }
    }

    /// Returns whether it moved anything.
    async fn run(&self, round: Round<'_>) -> Result<bool, Error> {
        let stored_bytes = self.metadata.read().stats().policy_bytes(round.policy);
        if stored_bytes.min(round.most_bytes) == 0 {
            return Ok(false);
        }
        let (mut moves, mut moved_bytes) = (self.mover.begin(Purpose::Move), 0);
        for stripe in self.stripes(&round).await? {
            if moved_bytes >= round.most_bytes {
                break;
            }
            self.scheduler.until_resumed().await?;
            moved_bytes += self.queue(&round, stripe, &mut moves)?;
            moves.pump().await?;
            tokio::task::coop::consume_budget().await;
        }
        moves.finish().await?;
        if moved_bytes > 0 {
            self.cleaner.release_freed_space().await?;
        }
        Ok(moved_bytes > 0)
    }

    async fn stripes(&self, round: &Round<'_>) -> Result<Vec<StripeId>, IndexError> {
        let (mut selection, mut stripes) =
            (Selection::of(&self.metadata, |layout, _| layout.policy == round.policy), Vec::new());
        while stripes.len() < round.most_stripes
            && let Some(found) = selection.step().await?
        {
            stripes.extend(found.into_iter().map(|(id, _)| id));
            tokio::task::yield_now().await;
        }
        stripes.sort_unstable();
        Ok(stripes)
    }

    /// Queues what must leave one stripe, and returns its length.
    fn queue(&self, round: &Round, stripe: StripeId, moves: &mut Moves) -> Result<u64, Error> {
        let mut queued_bytes = 0;
        for users in users_in_steps(&self.metadata, UserWalk::new(stripe)) {
            let (users, seen) = (users?, self.metadata.read());
            let Some(record) = seen.stripes().record(stripe)? else { break };
            let takes_past =
                seen.snapshots().exist() && self.is_no_weaker(round.rule, seen.stripes().layout_of(&record));
            for extent in users {
                let leaves = if extent.life.is_past() { takes_past } else { self.must_leave(&seen, round, extent)? };
                if leaves {
                    moves.push(&seen, &round.rule.move_to, 0, extent)?;
                    queued_bytes += u64::from(extent.len);
                }
            }
        }
        Ok(queued_bytes)
    }

    fn must_leave(&self, seen: &Transaction, round: &Round, extent: Extent) -> Result<bool, IndexError> {
        Ok(seen.files().get(extent.inode)?.is_some_and(|file| match round.leavers {
            Leavers::Old => is_old(&file, round.rule, (self.world.clock)()),
            Leavers::Large => file.size >= round.rule.keep_below,
            Leavers::All => true,
        }))
    }

    /// What only snapshots have moves only if it loses no redundancy.
    fn is_no_weaker(&self, rule: &Ageing, layout: &Layout) -> bool {
        let roster = self.members.roster();
        let had = roster.tolerance_of(layout);
        let promised = roster.config.policies.get(&rule.move_to).map(|policy| promised_by(&roster.config, policy));
        promised.is_some_and(|promised| promised.nodes >= had.nodes && promised.racks >= had.racks)
    }
}
