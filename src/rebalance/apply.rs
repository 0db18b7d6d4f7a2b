//! Taking up an edited pool file.

use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_base::text::chain;
use mendfs_cipher::KeyError;
use mendfs_error::Error;
use mendfs_jobs::mover::Mover;
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_membership::{Member, Members, Role, Roster, SURVEY_DEADLINE, View};
use mendfs_node::{Medium, NodeId, Occupant, Survey};
use mendfs_planner::config::{DEFAULT_POLICY, PoolFile};
use mendfs_planner::plan::{self, Seat};
use mendfs_store::{
    Checkpointer, CommitLog, Components, Epoch, MetadataStore, OpenStripes, Purpose, Space, fullness, known_policy,
    preallocated_totals, with_stand_ins,
};

use crate::forecast::{Forecaster, cost_of, lacking_bytes};
use crate::move_plan::Goal;
use crate::report::Rebalance;
use crate::target::{Target, TargetPlanner};
use crate::terms::{ApplyOptions, MoveTerms};
use crate::{Drainer, Rebalancer, Recoder};

/// Writers go on between two estimates of how full the pool is.
const NO_FULLER: f64 = 1.01;
/// What the costs of an empty pool are worked out for.
const SAMPLE_BYTES: u64 = 1 << 50;

/// How the members change.
#[derive(Clone, Default)]
struct Changes {
    joining: Vec<Member>,
    /// Members that were given up, and whose place is there and unmarked: an earlier `apply` may have failed to mark
    /// it.
    returning: Vec<Member>,
    roles: Vec<(NodeId, Role)>,
}

impl Changes {
    fn newcomers(&self) -> impl Iterator<Item = &Member> {
        self.joining.iter().chain(&self.returning)
    }

    fn make(&self, view: &mut View) {
        view.members.extend(self.joining.iter().cloned());
        self.returning.iter().for_each(|member| view.member_mut(member.id).rejoin());
        self.roles.iter().for_each(|&(node, role)| {
            let member = view.member_mut(node);
            (member.role, member.given_up) = (role, false);
        });
    }
}

pub struct Applier {
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    epoch: Arc<Epoch>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,
    drainer: Arc<Drainer>,
    recoder: Arc<Recoder>,
    rebalancer: Arc<Rebalancer>,
    planner: TargetPlanner,
    forecaster: Forecaster,
}

impl Applier {
    pub fn new(
        store: &Components,
        scheduler: Arc<Scheduler>,
        mover: Arc<Mover>,
        drainer: Arc<Drainer>,
        recoder: Arc<Recoder>,
        rebalancer: Arc<Rebalancer>,
    ) -> Self {
        let Components { members, metadata, space, open, log, checkpointer, epoch, .. } = store.clone();
        Self {
            members,
            metadata,
            space,
            open,
            log,
            checkpointer,
            epoch,
            scheduler,
            mover,
            drainer,
            recoder,
            rebalancer,
            planner: TargetPlanner::new(store),
            forecaster: Forecaster::new(store),
        }
    }

    /// Makes the pool file the one in force, and says what [`Self::move_data`] will move for it.
    #[boxed]
    pub async fn take_up(&self, config: PoolFile, options: ApplyOptions) -> Result<Rebalance, Error> {
        let dry_run = options.dry_run;
        // Data that has yet to leave a policy must not be weakened with it. What cannot move now may be why the pool
        // file was edited.
        if !dry_run
            && !self.scheduler.is_paused()
            && let Err(error) = self.recoder.recode().await
        {
            tracing::debug!("cannot re-encode before the pool file is applied: {}", chain(&error));
        }
        let _turn = self.scheduler.turn(if dry_run { Job::Members } else { Job::Apply }).await;
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        let lacks_room = self.epoch.lacks_room();
        if !dry_run && !lacks_room {
            self.members.check_writable()?;
            self.open.seal_all().await.ok();
        }
        let before = self.members.roster();
        let config = with_stand_ins(&Arc::new(config), &before, self.metadata.read().stats());
        if config.index != before.config.index {
            return Err(Error::IndexMoved);
        }
        if config.key_file.is_some() && before.view.lock.is_none() {
            return Err(KeyError::NotEncrypted.into());
        }
        let changes = self.changes(&before, &config).await?;
        let mut view = before.view.clone();
        changes.make(&mut view);
        let report = self.preview(&before, Arc::new(before.with(config.clone(), view)), &changes, options).await?;
        if dry_run {
            return Ok(report);
        }

        let edit = changes.clone();
        if lacks_room {
            // Nothing can be committed until the newcomers have made room.
            self.members.reconfigure(config).await?;
            self.epoch.change_view_without_journal(move |view| edit.make(view)).await?;
            self.mark_newcomers(&changes).await?;
            self.epoch.try_again().await?;
            self.note_intent(&changes, options).await?;
        } else {
            // The intent is durable first, so that a crash at any later point still ends in the new placement.
            self.note_intent(&changes, options).await?;
            self.members.reconfigure(config).await?;
            self.log.change_view(move |view| edit.make(view)).await?;
            self.mark_newcomers(&changes).await?;
        }
        self.log.relocate().await?;
        Ok(report)
    }

    /// Returns the names of the nodes that some moves are left waiting for.
    #[boxed]
    pub async fn move_data(&self) -> Result<Vec<String>, Error> {
        self.drainer.drain_persistently().await?;
        self.mover.persist(|| self.rebalancer.rebalance()).await?;
        self.checkpointer.commit_tidily(false).await?;
        self.checkpointer.mend().await?;
        let is_unfinished = self.metadata.read().job_cursors().is_rebalancing()?;
        Ok(if is_unfinished { Member::names(&self.members.roster().absent()) } else { Vec::new() })
    }

    async fn note_intent(&self, changes: &Changes, options: ApplyOptions) -> Result<(), Error> {
        self.members.check_writable()?;
        self.metadata.change(|change| {
            change.job_cursors_mut().set_rebalancing(!options.no_move);
            // A former node may have had the same name.
            changes.joining.iter().for_each(|member| change.ledger_mut().forget_damage(&member.name));
            let terms = MoveTerms::of(options, change.stats());
            change.pool_records_mut().set(&terms)
        })?;
        self.checkpointer.commit().await
    }

    async fn mark_newcomers(&self, changes: &Changes) -> Result<(), Error> {
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        for member in changes.newcomers() {
            let node_error = |source| Error::Node { name: member.name.clone(), source };
            let (entry, _) = self.members.roster().named(&member.name)?;
            let (survey, backend) = self.members.survey_entry(entry).await.map_err(node_error)?;
            // A disk that has been unmounted since it was looked at must not leave its mount point to be filled.
            let survey = Survey { medium: member.medium, ..survey };
            self.members.claim(member.id, survey, backend).await.map_err(node_error)?;
        }
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        Ok(())
    }

    async fn changes(&self, before: &Roster, config: &Arc<PoolFile>) -> Result<Changes, Error> {
        let after = before.with(config.clone(), before.view.clone());
        let mut changes = Changes::default();
        for (entry, node) in config.nodes.iter().enumerate() {
            let member = after.member_at(entry);
            if let Some(member) = member.filter(|member| !(member.has_left() && before.entry(member.id).is_none())) {
                changes.roles.extend((member.role == Role::Spare && !node.spare).then_some((member.id, Role::Active)));
                if member.given_up
                    && matches!(member.role, Role::Draining | Role::Retired)
                    && let Ok(survey) = self.members.survey_place(node).await
                    && [Occupant::Vacant, Occupant::Remains(before.link(member.id).identity)].contains(&survey.occupant)
                    && survey.medium.is(member.medium)
                {
                    changes.returning.push(member.clone());
                }
                continue;
            }
            let id = NodeId(before.view.unused_id().0 + changes.joining.len() as u32);
            // Until it has been marked, nobody waits for it.
            changes
                .joining
                .push(Member { written_off: true, ..Member::new(id, node, self.vacant_medium(node).await?) });
        }
        for (member, link) in
            before.members().filter(|(member, _)| !member.has_left() && after.entry(member.id).is_none())
        {
            let holds_chunks = before.placed(self.metadata.read().stats(), |_| true).on(member.id) > 0;
            if holds_chunks && link.is_online() {
                return Err(Error::NotDrained(member.name.clone()));
            }
            changes.roles.push((member.id, if member.role == Role::Spare { Role::Retired } else { Role::Draining }));
        }
        Ok(changes)
    }

    async fn vacant_medium(&self, node: &mendfs_planner::config::NodeConfig) -> Result<Medium, Error> {
        let name = node.name.clone();
        let survey =
            self.members.survey_place(node).await.map_err(|source| Error::Node { name: name.clone(), source })?;
        match survey.occupant {
            Occupant::Vacant => Ok(survey.medium),
            Occupant::Foreign => Err(Error::NotEmpty { name, place: node.place.to_string() }),
            Occupant::Marked(_) | Occupant::Remains(_) => Err(Error::AlreadyPool { name }),
        }
    }

    /// How full the fullest node would be if all data, and all preallocated room, were placed afresh.
    async fn fullness(&self, roster: &Arc<Roster>) -> f64 {
        let (space, roster) = (&self.space, roster.clone());
        let (amounts, seats) = {
            let seen = self.metadata.read();
            let mut amounts = preallocated_totals(&seen, &roster);
            for (layout, _, tally) in seen.stats().classes() {
                let name = known_policy(&layout.policy, &roster.config);
                *amounts.entry(name.to_owned()).or_default() += tally.bytes_under(&roster.config.policies[name]);
            }
            let credit = roster.placed(seen.stats(), |_| true);
            (amounts, space.seats(&roster, &space.rooms(seen.stats(), &roster, Purpose::Move, &credit)))
        };
        offload(usize::MAX, move || fullness(&roster, &seats, &amounts)).await
    }

    /// Checks that every policy can be placed and its data fits, and says what would move.
    async fn preview(
        &self,
        before: &Arc<Roster>,
        after: Arc<Roster>,
        changes: &Changes,
        options: ApplyOptions,
    ) -> Result<Rebalance, Error> {
        let targets = self.planner.targets(&after).await?;
        for (name, policy) in after.config.policies.iter().filter(|(_, policy)| policy.hot_files().is_none()) {
            let seats: Vec<Seat> = after.seats().map(|(_, seat)| seat).collect();
            let is_as_before = before.config.policies.contains_key(name) && !targets.contains_key(name);
            if let (Err(error), false) = (plan::place(&after.config, policy, &seats), is_as_before) {
                return Err(Error::plan(name, error));
            }
        }
        // A pool that is into its reserve may still be given more room.
        let (fullness, data_bytes) =
            (self.fullness(&after).await, targets.values().map(|target| target.coded_bytes).sum());
        if fullness > (NO_FULLER * self.fullness(before).await).max(1.0) {
            return Err(Error::WouldNotFit(lacking_bytes(data_bytes, fullness)));
        }

        let goal = (!options.no_move).then(|| Goal::Optimum(MoveTerms::of(options, self.metadata.read().stats())));
        let mut report = self.forecaster.forecast(before, &after, &targets, goal).await;
        if data_bytes == 0 {
            let cost =
                |target: &Target| cost_of(&target.allocator.spread(SAMPLE_BYTES), before, &after) / SAMPLE_BYTES as f64;
            report.cost_after = cost(&targets[DEFAULT_POLICY]);
            report.cost_before =
                self.planner.target(before, DEFAULT_POLICY, false).await.map_or(report.cost_after, |old| cost(&old));
        }
        let leaving = changes.roles.iter().filter(|(_, role)| *role != Role::Active);

        let weakened_in_snapshots = {
            let seen = self.metadata.read();
            let is_weakened = |(name, target): &(&String, &Target)| {
                let mut own =
                    seen.stats().layouts().filter(|layout| known_policy(&layout.policy, &after.config) == *name);
                !(options.keep_shape || options.no_move)
                    && seen.snapshots().exist()
                    && own.any(|layout| layout.tolerates > target.allocator.placement.tolerates)
            };
            targets.iter().filter(is_weakened).map(|(name, _)| name.clone()).collect()
        };
        Ok(Rebalance {
            weakened_in_snapshots,
            added: changes.newcomers().map(|member| member.name.clone()).collect(),
            removed: leaving.map(|&(node, _)| before.member(node).name.clone()).collect(),
            ..report
        })
    }
}
