//! Moving stored data to where the plan would put it if the pool were filled afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_jobs::mover::Mover;
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_jobs::walk::Walk;
use mendfs_membership::{Members, Roster};
use mendfs_node::environment::World;
use mendfs_planner::config::DEFAULT_POLICY;
use mendfs_planner::plan::{self, Seat};
use mendfs_store::{
    Allocator, Cleaner, Components, MetadataStore, OpenStripes, Purpose, Space, known_policy, preallocated_totals,
};
use mendfs_stripe::{Layout, LayoutId};

/// A shape may be over its share by one part in this many of the policy's data, or by two stripes.
const SLACK_DIVISOR: u64 = 100;
/// The data, in chunks, that a writer waits to have spread out.
const SPREAD_CHUNKS: u64 = 64;

/// Where a policy's data belongs.
pub(crate) struct Target {
    pub allocator: Arc<Allocator>,
    pub stored_bytes: u64,
    /// The same after compression, as far as that is known.
    pub coded_bytes: u64,
    /// The most that the policy could hold.
    pub usable_bytes: u64,
}

/// The data to move.
#[derive(Default)]
pub(crate) struct Surplus {
    /// By the shape that it has now.
    misplaced: BTreeMap<LayoutId, u64>,
    /// By layout, what functional repairs have mixed. It moves wherever it lies.
    pub(crate) mixed: BTreeMap<LayoutId, u64>,
}

impl Surplus {
    pub(crate) fn bytes(&self) -> u64 {
        self.misplaced.values().chain(self.mixed.values()).sum()
    }

    /// What is yet to move from stripes like this one.
    fn left_of(&mut self, roster: &Roster, layout: &Layout) -> Option<&mut u64> {
        self.mixed.get_mut(&layout.id).or_else(|| self.misplaced.get_mut(&roster.shape_of(layout)))
    }
}

pub struct Rebalancer {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,
}

impl Rebalancer {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>) -> Self {
        let Components { world, members, metadata, space, open, cleaner, .. } = store.clone();
        Self { world, members, metadata, space, open, cleaner, scheduler, mover }
    }

    /// The cheapest placement that holds a policy's data; or, if `roomiest`, the one that holds the most.
    pub(crate) async fn target(&self, roster: &Arc<Roster>, name: &str, roomiest: bool) -> Result<Target, Error> {
        let (rooms, stored_bytes, coded_bytes, needed_bytes) = {
            let seen = self.metadata.read();
            let is_its = |policy: &str| known_policy(policy, &roster.config) == name;

            let own = || seen.stats().classes().filter(|(layout, ..)| is_its(&layout.policy)).map(|(.., tally)| tally);
            let coded_bytes: u64 = own().map(|tally| tally.bytes_under(&roster.config.policies[name])).sum();
            let rooms = self.space.rooms_afresh(seen.stats(), roster, name);
            let preallocated_bytes = preallocated_totals(&seen, roster).get(name).copied().unwrap_or(0);
            (
                rooms,
                own().map(|tally| tally.data_bytes).sum(),
                coded_bytes,
                self.space.with_headers(coded_bytes + preallocated_bytes),
            )
        };
        let seats: Vec<Seat> = self.space.seats(roster, &rooms);
        let (roster, name) = (roster.clone(), name.to_owned());
        offload(usize::MAX, move || {
            let (config, policy) = (&roster.config, &roster.config.policies[&name]);
            let allocator = |placement: Result<_, _>| {
                Allocator::new(&name, placement.map_err(|error| Error::plan(&name, error))?, &roster)
            };
            // A policy that the others have left no room still has a target, which takes nothing until there is some.
            let endless: Vec<Seat> = seats.iter().map(|&seat| Seat { room_bytes: None, ..seat }).collect();
            let cheapest =
                allocator(plan::place(config, policy, &seats).or_else(|_| plan::place(config, policy, &endless)))?;
            let fits = !roomiest && rooms.fit(&cheapest.spread(needed_bytes));
            let widest = (!fits).then(|| plan::widest(config, policy, &seats).ok()).flatten();
            let allocator = widest.map_or(Ok(cheapest), |widest| allocator(Ok(widest)))?;
            Ok(Target {
                allocator: allocator.into(),
                stored_bytes,
                coded_bytes,
                usable_bytes: plan::usable_bytes(config, policy, &seats),
            })
        })
        .await
    }

    /// The targets of the default policy and of every policy that has data.
    pub(crate) async fn targets(&self, roster: &Arc<Roster>) -> Result<BTreeMap<String, Target>, Error> {
        let mut names = BTreeSet::from([DEFAULT_POLICY.to_owned()]);
        names.extend(
            self.metadata
                .read()
                .stats()
                .classes()
                .map(|(layout, ..)| known_policy(&layout.policy, &roster.config).to_owned()),
        );
        let mut targets = BTreeMap::new();
        for name in names {
            targets.insert(name.clone(), self.target(roster, &name, false).await?);
        }
        Ok(targets)
    }

    /// What the policies of `targets` hold beyond each shape's share: of their data, or if `spreads` of all that fits.
    pub(crate) fn surplus(&self, roster: &Roster, targets: &BTreeMap<String, Target>, spreads: bool) -> Surplus {
        let total = |target: &Target| {
            let fullness = if spreads { target.coded_bytes as f64 / target.usable_bytes as f64 } else { 1.0 };
            target.stored_bytes as f64 / fullness
        };
        // Mixed data is safe where it is, so it waits for all nodes to be there.
        let restores = !spreads && roster.absent().is_empty();
        let mut surplus = Surplus::default();
        for (layout, _, tally) in self.metadata.read().stats().classes() {
            if targets.contains_key(known_policy(&layout.policy, &roster.config)) {
                let entry = if restores && layout.is_mixed() {
                    surplus.mixed.entry(layout.id)
                } else {
                    surplus.misplaced.entry(roster.shape_of(layout))
                };
                *entry.or_default() += tally.data_bytes;
            }
        }
        for target in targets.values() {
            for (layout, shape) in target.allocator.layouts.iter().zip(&target.allocator.placement.shapes) {
                let slack = (target.stored_bytes / SLACK_DIVISOR)
                    .max(2 * target.allocator.stripe_bytes(layout, self.world.tuning.chunk_bytes) as u64);
                let bytes = surplus.misplaced.entry(layout.shape).or_default();
                let excess = bytes.saturating_sub((shape.weight * total(target)) as u64);
                *bytes = if excess > slack { excess } else { 0 };
            }
        }
        surplus
    }

    /// Finishes the moves that `apply` began.
    #[boxed]
    pub async fn rebalance(&self) -> Result<(), Error> {
        let _recoding = self.scheduler.turn(Job::Recode).await;
        if !self.metadata.read().job_cursors().is_rebalancing()? || !self.members.can_write() {
            return Ok(());
        }
        self.open.seal_all().await.ok();
        let roster = self.members.roster();
        let targets = self.targets(&roster).await?;
        let surplus = self.surplus(&roster, &targets, false);
        self.move_surplus(&roster, &targets, surplus, u64::MAX).await?;
        self.metadata.edit(|change| change.job_cursors_mut().set_rebalancing(false));
        self.cleaner.release_freed_space().await
    }

    /// Re-encodes some data onto dearer nodes, if the cheap ones are full and that makes room. Returns whether it did.
    pub(crate) async fn spread_out(&self, policy: &str) -> Result<bool, Error> {
        let roster = self.members.roster();
        let policy = known_policy(policy, &roster.config);
        let target = self.target(&roster, policy, true).await?;
        let chunk_bytes = self.world.tuning.chunk_bytes;
        let least_gain =
            (target.usable_bytes / SLACK_DIVISOR).max(2 * target.allocator.layouts[0].full_bytes(chunk_bytes) as u64);
        if target.usable_bytes < target.coded_bytes + least_gain || !roster.absent().is_empty() {
            return Ok(false);
        }
        let targets = BTreeMap::from([(policy.to_owned(), target)]);
        let surplus = self.surplus(&roster, &targets, true);
        let moved_bytes = self.move_surplus(&roster, &targets, surplus, SPREAD_CHUNKS * chunk_bytes as u64).await?;
        self.cleaner.release_freed_space().await?;
        Ok(moved_bytes > 0)
    }

    /// Returns the bytes moved, which stop soon after `most_bytes`.
    ///
    /// Degraded stripes come first, since moving heals them. Those whose nodes have no room for their chunks all move.
    async fn move_surplus(
        &self,
        roster: &Roster,
        targets: &BTreeMap<String, Target>,
        mut surplus: Surplus,
        most_bytes: u64,
    ) -> Result<u64, Error> {
        let gauge = (most_bytes == u64::MAX).then(|| self.scheduler.show(Job::Recode, surplus.bytes()));
        let newest = self.metadata.read().stripes().last_id()?;
        let mut moved_bytes = 0;
        let is_degraded = |layout: &Layout, bad| (roster.online(&layout.nodes) - bad).len() < layout.nodes.len();
        let has_degraded = self.metadata.read().stats().classes().any(|(layout, bad, _)| is_degraded(layout, bad));
        let stranded = self.space.stranded(self.metadata.read().stats(), roster);
        let is_stranded = |layout: &Layout, bad: Positions| {
            let is_its = targets.contains_key(known_policy(&layout.policy, &roster.config));
            is_its
                && (bad & roster.online(&layout.nodes))
                    .iter()
                    .any(|at| stranded.on(roster.holder(layout.nodes[at])) > 0)
        };
        for heals in has_degraded.then_some(true).into_iter().chain([false]) {
            let mut moves = self.mover.begin(if heals { Purpose::Reclaim } else { Purpose::Rebalance });
            moves.targets = targets.iter().map(|(name, target)| (name.clone(), target.allocator.clone())).collect();
            let mut walk = Walk::all();
            while let Some(stripes) = walk.step(&self.metadata, |id, record, layout| {
                let bytes = u64::from(record.data_bytes);
                let is_due = id <= newest && moved_bytes < most_bytes && (!heals || is_degraded(layout, record.bad));
                let left = surplus.left_of(roster, layout);
                let moves = is_due && (left.as_ref().is_some_and(|left| **left > 0) || is_stranded(layout, record.bad));
                if moves {
                    left.into_iter().for_each(|left| *left = left.saturating_sub(bytes));
                    moved_bytes += bytes;
                }
                moves
            })? {
                for (stripe, record) in stripes {
                    moves.empty(stripe).await?;
                    gauge.iter().for_each(|gauge| gauge.advance(record.data_bytes.into()));
                }
            }
            moves.finish().await?;
        }
        Ok(moved_bytes)
    }
}
