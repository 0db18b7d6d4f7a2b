//! Moving stored data to where the plan would put it if the pool were filled afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_jobs::mover::{Mover, Reason};
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_jobs::walk::classes_of;
use mendfs_membership::{Members, Roster};
use mendfs_node::NodeId;
use mendfs_node::environment::World;
use mendfs_store::{Cleaner, Components, MetadataStore, OpenStripes, Purpose, Space, known_policy};
use mendfs_stripe::Layout;
use parking_lot::Mutex;

use crate::copier::{Copier, Copying};
use crate::move_plan::{Goal, MovePlan, SLACK_DIVISOR};
use crate::order::MoveOrder;
use crate::target::{Target, TargetPlanner, Targets};
use crate::terms::MoveTerms;

/// The data, in chunks, that a writer waits to have spread out.
const SPREAD_CHUNKS: u64 = 64;
/// Re-encoding goes round again while each round cuts what is left by more than one part in this many.
const LEAST_GAIN_DIVISOR: u64 = 4;

pub struct Rebalancer {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,
    planner: TargetPlanner,
    copier: Copier,
    /// The members that were in service when some moves last had to wait for another.
    stalled_with: Mutex<Option<BTreeSet<NodeId>>>,
}

fn in_service(roster: &Roster) -> BTreeSet<NodeId> {
    roster.present().into_iter().filter(|&node| roster.all_in_service(&[node])).collect()
}

impl Rebalancer {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>) -> Self {
        let Components { world, members, metadata, space, open, cleaner, .. } = store.clone();
        let (planner, copier) = (TargetPlanner::new(store), Copier::new(store, scheduler.clone(), mover.clone()));
        Self {
            world,
            members,
            metadata,
            space,
            open,
            cleaner,
            scheduler,
            mover,
            planner,
            copier,
            stalled_with: None.into(),
        }
    }

    /// Finishes the moves that `apply` began. Those of a policy with a node away wait for that node.
    #[boxed]
    pub async fn rebalance(&self) -> Result<(), Error> {
        let _placing = self.scheduler.turn(Job::Recode).await;
        self.run(&|| true).await
    }

    /// The same, but gives way to any other job that places data.
    #[boxed]
    pub async fn rebalance_in_background(&self) -> Result<(), Error> {
        let turn = self.scheduler.turn(Job::Recode).await;
        let roster = self.members.roster();
        if !roster.absent().is_empty() && *self.stalled_with.lock() == Some(in_service(&roster)) {
            return Ok(());
        }
        self.run(&|| !turn.is_awaited()).await
    }

    async fn run(&self, goes_on: &(dyn Fn() -> bool + Sync)) -> Result<(), Error> {
        *self.stalled_with.lock() = None;
        if !self.metadata.read().job_cursors().is_rebalancing()? || !self.members.can_write() {
            return Ok(());
        }
        self.open.seal_all().await.ok();
        let (admissions, roster, terms) =
            (self.members.admissions(), self.members.roster(), MoveTerms::load(&self.metadata)?);
        let (mut targets, serving) = (self.planner.targets(&roster).await?, in_service(&roster));
        let is_there = |target: &Target| target.allocator.shares().iter().all(|(node, _)| serving.contains(&node));
        let has_all_nodes = targets.values().all(is_there);
        targets.retain(|_, target| is_there(target));

        let reencode = async || {
            let (mut moved_bytes, mut left_bytes) = (0, u64::MAX);
            // What finds no room in the target goes elsewhere, and may find some in the next round.
            loop {
                let plan = self.plan(&roster, &targets, Goal::Optimum(terms.clone())).await;
                if plan.reencode_bytes() >= left_bytes - left_bytes / LEAST_GAIN_DIVISOR {
                    return Ok(moved_bytes);
                }
                (left_bytes, moved_bytes) = (plan.reencode_bytes(), moved_bytes + plan.copy_bytes);
                moved_bytes += self.reencode(&roster, &targets, plan, None, goes_on).await?;
            }
        };
        let even_out = || {
            let (job, purpose) = (Job::Recode, Purpose::Rebalance);
            self.copier.copy(Copying { job, purpose, goal: Goal::EvenNodes, targets: &targets, goes_on })
        };
        let moved_bytes = match reencode().await {
            // A new stripe needs room on the full nodes too, and copies make some.
            Err(Error::NoSpace) => {
                even_out().await?;
                reencode().await?
            }
            outcome => outcome?,
        };
        // Re-encoded stripes follow the plan's own sets, so the nodes are evened out after them.
        even_out().await?;

        if !has_all_nodes || in_service(&self.members.roster()) != serving || self.members.admissions() != admissions {
            *self.stalled_with.lock() = Some(serving).filter(|_| goes_on());
        } else if goes_on() {
            self.metadata.change(|change| {
                change.job_cursors_mut().set_rebalancing(false);
                change.pool_records_mut().set(&terms.without_rate())
            })?;
            if moved_bytes > 0 {
                self.members.note_event("rebalanced", None, "Stored data has moved to where the pool file puts it.");
            }
        }
        self.cleaner.release_freed_space().await
    }

    async fn plan(&self, roster: &Arc<Roster>, targets: &Targets, goal: Goal) -> MovePlan {
        MovePlan::new(&self.metadata, roster, targets, goal, self.world.tuning.chunk_bytes).await
    }

    /// Re-encodes some data onto dearer nodes, if the cheap ones are full and that makes room. Returns whether it did.
    pub(crate) async fn spread_out(&self, policy: &str) -> Result<bool, Error> {
        let roster = self.members.roster();
        let policy = known_policy(policy, &roster.config);
        let target = self.planner.target(&roster, policy, true).await?;
        let chunk_bytes = self.world.tuning.chunk_bytes;
        let least_gain =
            (target.usable_bytes / SLACK_DIVISOR).max(2 * target.allocator.layouts[0].full_bytes(chunk_bytes) as u64);
        if target.usable_bytes < target.coded_bytes + least_gain || !roster.absent().is_empty() {
            return Ok(false);
        }
        let targets = BTreeMap::from([(policy.to_owned(), target)]);
        let plan = self.plan(&roster, &targets, Goal::MostRoom).await;
        let moved_bytes =
            self.reencode(&roster, &targets, plan, Some(SPREAD_CHUNKS * chunk_bytes as u64), &|| true).await?;
        self.cleaner.release_freed_space().await?;
        Ok(moved_bytes > 0)
    }

    /// Returns the bytes moved. For a writer that is waiting, they stop soon after `wanted_bytes`.
    ///
    /// Degraded stripes come first, since moving heals them. Those whose nodes have no room for their chunks all move.
    async fn reencode(
        &self,
        roster: &Roster,
        targets: &Targets,
        mut plan: MovePlan,
        wanted_bytes: Option<u64>,
        goes_on: &(dyn Fn() -> bool + Sync),
    ) -> Result<u64, Error> {
        let gauge = wanted_bytes.is_none().then(|| self.scheduler.show(Job::Recode, plan.reencode_bytes()));
        let newest = self.metadata.read().stripes().last_id()?;
        let is_degraded = |layout: &Layout, bad| (roster.online(&layout.nodes) - bad).len() < layout.nodes.len();
        let stranded = self.space.stranded(self.metadata.read().stats(), roster);
        let is_stranded = |layout: &Layout, bad: Positions| {
            let is_its = targets.contains_key(known_policy(&layout.policy, &roster.config));
            is_its
                && (bad & roster.online(&layout.nodes))
                    .iter()
                    .any(|at| stranded.on(roster.holder(layout.nodes[at])) > 0)
        };
        let mut moved_bytes = 0;
        for heals in [true, false] {
            let purpose = if heals { Purpose::Reclaim } else { Purpose::Rebalance };
            let mut moves = self.mover.begin(purpose);
            moves.targets = targets.iter().map(|(name, target)| (name.clone(), target.allocator.clone())).collect();
            if wanted_bytes.is_none() {
                (moves.reason, moves.throttle) = (Some(Reason::Placement), MoveTerms::load(&self.metadata)?.throttle());
            }
            let classes = classes_of(&self.metadata, |layout, bad| {
                (plan.reencoded.contains_key(&layout.id) || is_stranded(layout, bad))
                    && (!heals || is_degraded(layout, bad))
            });
            let (rooms, chunk_bytes) = (self.space.rooms_now(purpose), self.world.tuning.chunk_bytes);
            let mut order = MoveOrder::new(&self.metadata, (roster, &rooms), targets, classes, chunk_bytes);
            while let Some((stripe, record)) = order.next().await? {
                if !goes_on() || wanted_bytes.is_some_and(|wanted| moved_bytes >= wanted) {
                    break;
                }
                let layout = self.metadata.read().stats().layout(record.layout).cloned();
                let Some(layout) = layout.filter(|_| stripe <= newest) else { continue };
                let (left, bytes) = (plan.reencoded.entry(layout.id).or_default(), u64::from(record.data_bytes));
                if *left > 0 || is_stranded(&layout, record.bad) {
                    (*left, moved_bytes) = (left.saturating_sub(bytes), moved_bytes + bytes);
                    self.scheduler.until_resumed().await?;
                    moves.empty(stripe).await?;
                    order.note_move(&record);
                    gauge.iter().for_each(|gauge| gauge.advance(bytes));
                }
            }
            moves.finish().await?;
        }
        Ok(moved_bytes)
    }
}
