//! Carrying out the copies of a plan.

use std::sync::Arc;

use mendfs_error::Error;
use mendfs_jobs::chunk_moves::ChunkMoves;
use mendfs_jobs::mover::Mover;
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_jobs::walk::Selection;
use mendfs_membership::{Members, SURVEY_DEADLINE};
use mendfs_node::environment::World;
use mendfs_store::{Cleaner, Components, MetadataStore, Purpose};

use crate::move_plan::{Goal, MovePlan};
use crate::target::Targets;
use crate::terms::MoveTerms;

/// A round in which nothing moves may have shown that a node has failed, which the next one goes round.
const MOST_FRUITLESS_ROUNDS: usize = 2;

/// One job's copying.
pub(crate) struct Copying<'a> {
    pub job: Job,
    pub purpose: Purpose,
    pub goal: Goal,
    pub targets: &'a Targets,
    /// Asked before each stripe.
    pub goes_on: &'a (dyn Fn() -> bool + Sync),
}

pub(crate) struct Copier {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,
}

impl Copier {
    pub(crate) fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>) -> Self {
        let Components { world, members, metadata, cleaner, .. } = store.clone();
        Self { world, members, metadata, cleaner, scheduler, mover }
    }

    /// Plans and copies until nothing is left that can move.
    pub(crate) async fn copy(&self, copying: Copying<'_>) -> Result<(), Error> {
        let mut fruitless_rounds = 0;
        while fruitless_rounds < MOST_FRUITLESS_ROUNDS && (copying.goes_on)() {
            let (roster, chunk_bytes) = (self.members.roster(), self.world.tuning.chunk_bytes);
            let plan = MovePlan::new(&self.metadata, &roster, copying.targets, copying.goal.clone(), chunk_bytes).await;
            if plan.copied.is_empty() {
                break;
            }
            let (started, moved) = self.round(&copying, plan).await?;
            self.cleaner.release_freed_space().await?;
            if started == moved {
                break;
            }
            fruitless_rounds += usize::from(moved == 0);
            self.members.check_nodes(SURVEY_DEADLINE, true).await;
        }
        Ok(())
    }

    /// Returns how many stripes were to move, and how many did.
    async fn round(&self, copying: &Copying<'_>, mut plan: MovePlan) -> Result<(u64, u64), Error> {
        let gauge = self.scheduler.show(copying.job, plan.copy_bytes);
        let throttle = MoveTerms::load(&self.metadata)?.throttle();
        let (mut moves, mut started) = (ChunkMoves::new(self.mover.clone(), copying.purpose, throttle), 0);
        let mut selection = Selection::of(&self.metadata, |layout, _| plan.copied.contains_key(&layout.id));
        'stripes: while let Some(stripes) = selection.step().await? {
            let (roster, folders) = (self.members.roster(), stripes.iter().map(|(id, _)| id.folder()).collect());
            for (id, record) in stripes {
                if !(copying.goes_on)() {
                    break 'stripes;
                }
                let Some(layout) = self.metadata.read().stats().layout(record.layout).cloned() else { continue };
                let chunk_bytes = |position| layout.geometry(position, record.symbol_bytes as usize).file_bytes();
                let destinations = plan.destinations[plan.copied[&layout.id]].iter_mut();
                let neediest = destinations.max_by(|left, right| left.chunk_bytes.total_cmp(&right.chunk_bytes));
                let destination = neediest.expect("every layout that moves has a destination");
                destination.chunk_bytes -= chunk_bytes(0) as f64;
                let moved =
                    (0..layout.nodes.len()).filter(|&at| roster.holder(layout.nodes[at]) != destination.nodes[at]);
                let bytes: u64 = moved.map(chunk_bytes).sum();
                if bytes > 0 {
                    if copying.purpose != Purpose::Reclaim {
                        self.scheduler.until_resumed().await?;
                    }
                    moves.announce(folders).await;
                    moves.start((id, layout.id), destination.nodes.clone(), bytes).await?;
                    gauge.advance(bytes);
                    started += 1;
                }
            }
        }
        Ok((started, moves.finish().await?))
    }
}
