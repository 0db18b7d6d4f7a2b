//! Moving everything off members that are to leave, whether by command or because they are lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_error::Error;
use mendfs_jobs::mover::{Mover, Reason};
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_jobs::walk::Selection;
use mendfs_membership::{Member, Members, Role, Roster, SURVEY_DEADLINE, View};
use mendfs_node::NodeId;
use mendfs_planner::config::DEFAULT_POLICY;
use mendfs_planner::plan::{self, Seat};
use mendfs_store::{
    Checkpointer, Cleaner, CommitLog, Components, MetadataStore, OpenStripes, Purpose, Space, fullness, known_policy,
    preallocated_totals,
};
use mendfs_stripe::Layout;

use crate::copier::{Copier, Copying};
use crate::forecast::{Forecaster, lacking_bytes};
use crate::move_plan::Goal;
use crate::report::Rebalance;
use crate::target::TargetPlanner;
use crate::terms::MoveTerms;

/// Stripes that were on their way to a member when its drain began call for another pass.
const MOST_PASSES: usize = 8;

pub struct Drainer {
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,
    planner: TargetPlanner,
    forecaster: Forecaster,
    copier: Copier,
}

impl Drainer {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>) -> Self {
        let Components { members, metadata, space, open, log, checkpointer, cleaner, .. } = store.clone();
        let (planner, forecaster) = (TargetPlanner::new(store), Forecaster::new(store));
        let copier = Copier::new(store, scheduler.clone(), mover.clone());
        Self {
            members,
            metadata,
            space,
            open,
            log,
            checkpointer,
            cleaner,
            scheduler,
            mover,
            planner,
            forecaster,
            copier,
        }
    }

    /// Tells a member to leave, unless this is a `dry_run`, and says what [`Self::drain`] will move for that.
    #[boxed]
    pub async fn dismiss(&self, name: &str, dry_run: bool) -> Result<Rebalance, Error> {
        let _keeping = self.scheduler.turn(Job::Members).await;
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        let roster = self.members.roster();
        let (_, member) = roster.named(name)?;
        let node = member.id;
        if member.role == Role::Active {
            self.check_dispensable(&roster, &[node]).await?;
        }
        let dismiss = move |view: &mut View| {
            let member = view.member_mut(node);
            (member.role, member.given_up) = (if member.has_left() { member.role } else { Role::Draining }, false);
        };
        let mut view = roster.view.clone();
        dismiss(&mut view);
        let after = Arc::new(roster.with(roster.config.clone(), view));
        let targets = self.planner.possible_targets(&after).await;
        let forecast = self.forecaster.forecast(&roster, &after, &targets, Some(Goal::Drain(vec![node]))).await;
        let role = after.member(node).role;
        if !dry_run && (role != member.role || member.given_up && !matches!(role, Role::ReplacedBy(_))) {
            self.log.change_view(dismiss).await?;
        }
        Ok(Rebalance { removed: vec![name.to_owned()], ..forecast })
    }

    /// As [`Self::drain`], and again if a node failed under it.
    #[boxed]
    pub async fn drain_persistently(&self) -> Result<(), Error> {
        self.mover.persist(|| self.drain()).await
    }

    /// Empties every draining member, and retires it.
    #[boxed]
    pub async fn drain(&self) -> Result<(), Error> {
        self.drain_among(|_| true).await
    }

    pub async fn drain_among(&self, is_meant: impl Fn(NodeId) -> bool) -> Result<(), Error> {
        let _draining = self.scheduler.turn(Job::Drain).await;
        let is_leaving = |member: &&Member| member.role == Role::Draining && is_meant(member.id);
        for pass in 0..MOST_PASSES {
            let roster = self.members.roster();
            let leaving: Vec<NodeId> = roster.view.members.iter().filter(is_leaving).map(|member| member.id).collect();
            if leaving.is_empty() || !self.members.can_write() {
                return Ok(());
            }
            if pass > 1 {
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            }
            // A stripe that its nodes refuse is reserved anew when it is tried again.
            self.open.seal_all().await.ok();
            self.move_off(&roster, &leaving).await?;
            let emptied: Vec<NodeId> = {
                // As a writer, so that no reservation becomes a stripe between the two looks.
                let change = self.metadata.begin();
                let (placed, reserved) = (roster.placed(change.stats(), |_| true), self.space.reserved(&roster));
                leaving.into_iter().filter(|&node| placed.on(node) + reserved.on(node) == 0).collect()
            };
            self.cleaner.release_freed_space().await?;
            if emptied.is_empty() {
                continue;
            }
            if self.members.roster().view.journal.holders.iter().any(|holder| emptied.contains(holder)) {
                self.log.relocate().await?;
            }
            self.checkpointer.mend().await?;
            let retire = move |view: &mut View| {
                for node in emptied {
                    let is_free = !view.has_metadata_on(node);
                    let member = view.member_mut(node);
                    if is_free && member.role == Role::Draining {
                        tracing::info!("node {:?} holds nothing now, and can leave the pool file", member.name);
                        member.role = Role::Retired;
                    }
                }
            };
            self.log.change_view(retire).await?;
        }
        let roster = self.members.roster();
        let left = roster.view.members.iter().find(is_leaving);
        left.map_or(Ok(()), |member| Err(Error::StillInUse(member.name.clone())))
    }

    /// Copies the chunks that can go to other nodes as they are, and re-encodes the stripes of the others.
    async fn move_off(&self, roster: &Arc<Roster>, leaving: &[NodeId]) -> Result<(), Error> {
        let is_repair = leaving.iter().any(|&node| !roster.link(node).is_online());
        // The room that is set aside for a node's stranded chunks is for this very move.
        let stranded = self.space.stranded(self.metadata.read().stats(), roster);
        let heals = is_repair || leaving.iter().any(|&node| stranded.on(node) > 0);
        let purpose = if heals { Purpose::Reclaim } else { Purpose::Rebalance };
        // A member that was only away may have rejoined.
        let goes_on = || leaving.iter().any(|&node| self.members.roster().member(node).role == Role::Draining);
        let answering: Vec<NodeId> = leaving.iter().copied().filter(|&node| roster.link(node).is_online()).collect();
        if !answering.is_empty() {
            let (targets, goal) = (&self.planner.possible_targets(roster).await, Goal::Drain(answering));
            self.copier.copy(Copying { job: Job::Drain, purpose, goal, targets, goes_on: &goes_on }).await?;
        }

        let roster = self.members.roster();
        let margin =
            |layout: &Layout, bad| layout.code.margin(roster.online(&layout.nodes) - bad).unwrap_or(usize::MAX);
        let (mut by_margin, mut data_bytes) = (BTreeMap::<_, BTreeSet<_>>::new(), 0);
        for (layout, bad, tally) in
            self.metadata.read().stats().classes().filter(|(layout, ..)| roster.is_on(layout, leaving))
        {
            by_margin.entry(margin(layout, bad)).or_default().insert((layout.id, bad));
            data_bytes += tally.data_bytes;
        }
        let (gauge, mut moves) = (self.scheduler.show(Job::Drain, data_bytes), self.mover.begin(purpose));
        moves.reason = Some(if is_repair { Reason::Loss } else { Reason::Placement });
        if !heals {
            moves.throttle = MoveTerms::load(&self.metadata)?.throttle();
        }
        for classes in by_margin.into_values() {
            let mut selection = Selection::among(&self.metadata, classes);
            while let Some(stripes) = selection.step().await? {
                for (stripe, record) in stripes {
                    if !goes_on() {
                        return moves.finish().await;
                    } else if !heals {
                        self.scheduler.until_resumed().await?;
                    }
                    moves.empty(stripe).await?;
                    gauge.advance(record.data_bytes.into());
                }
            }
        }
        moves.finish().await
    }

    /// Whether the data on `leaving`, the preallocated room, and new data, can be placed on the other members at full
    /// tolerance.
    #[boxed]
    pub async fn check_dispensable(&self, roster: &Arc<Roster>, leaving: &[NodeId]) -> Result<(), Error> {
        // What an earlier drain has yet to move needs those same members.
        let is_leaving = |node: NodeId| leaving.contains(&node) || roster.member(node).role == Role::Draining;
        let touches = |layout: &Layout| layout.nodes.iter().any(|&node| is_leaving(roster.holder(node)));
        let mut amounts = BTreeMap::from([(DEFAULT_POLICY.to_owned(), 0)]);
        let mut seats = {
            let seen = self.metadata.read();
            // Healing comes before a promise of room.
            if leaving.iter().all(|&node| roster.link(node).is_online()) {
                amounts.extend(preallocated_totals(&seen, roster));
            }
            for (layout, _, tally) in seen.stats().classes().filter(|(layout, ..)| touches(layout)) {
                let name = known_policy(&layout.policy, &roster.config);
                *amounts.entry(name.to_owned()).or_default() += tally.bytes_under(&roster.config.policies[name]);
            }
            let credit = roster.placed(seen.stats(), touches);
            self.space.seats(roster, &self.space.rooms(seen.stats(), roster, Purpose::Move, &credit))
        };
        seats.retain(|seat| roster.member_at(seat.node).is_some_and(|member| !leaving.contains(&member.id)));
        let roster = roster.clone();
        offload(usize::MAX, move || {
            let endless: Vec<Seat> = seats.iter().map(|&seat| Seat { room_bytes: None, ..seat }).collect();
            for name in amounts.keys() {
                let policy = &roster.config.policies[name];
                plan::place(&roster.config, policy, &endless).map_err(|error| Error::plan(name, error))?;
            }
            let fullness = fullness(&roster, &seats, &amounts);
            if fullness <= 1.0 {
                Ok(())
            } else {
                Err(Error::WouldNotFit(lacking_bytes(amounts.values().sum(), fullness)))
            }
        })
        .await
    }
}
