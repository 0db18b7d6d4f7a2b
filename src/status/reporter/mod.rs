//! What state the pool is in, from where its chunks really are.

mod advice;
mod lost_files;
mod records;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_base::tasks::joined;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_heal::report::{GraceReason, Mended};
use mendfs_heal::{Inventory, NodeReplacer, Rates};
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_membership::{Member, Members, Role, Roster, SURVEY_DEADLINE};
use mendfs_node::environment::World;
use mendfs_node::{Absence, NodeId};
use mendfs_planner::config::Compression;
use mendfs_store::{
    Checkpointer, CommitLog, Components, Epoch, MetadataStore, Reader, RecheckSignal, Space, racks_to_spare,
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::applied::AppliedPoolFile;
use crate::durability::{Figures, StoredDurability};
use crate::events::EventLog;
use crate::replication;
use crate::report::{Health, NodeState, NodeStatus, Status};
use crate::room::Room;
use crate::snapshot_space::SnapshotSpace;
use crate::warnings::{Conditions, Kind, Warnings, Widths};
use crate::words::dated;

/// How long `status` waits for lists of chunks. What is still going on after that shows in a later answer.
const PATIENCE: Duration = Duration::from_secs(3);

/// The same for the count of what snapshots hold.
const COUNT_PATIENCE: Duration = Duration::from_secs(1);

/// Who asks for the pool's state.
#[derive(Clone, Copy, PartialEq)]
enum Asker {
    Owner,
    /// A repair or a scrub that has just done what it could.
    Repair,
    /// A process that watches a pool which another has open, and whose journal is never at rest.
    Outsider,
}

/// What the totals say about the stripes.
#[derive(Default)]
struct Condition {
    stripes: u64,
    degraded: u64,
    lost: u64,
    mixed_bytes: u64,
    can_lose: usize,
    /// Whether a part of the checkpoint lacks a shard.
    lacks_shards: bool,
    missing_chunks: BTreeMap<NodeId, u64>,
}

pub struct Reporter {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    reader: Arc<Reader>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    epoch: Arc<Epoch>,
    recheck: Arc<RecheckSignal>,
    scheduler: Arc<Scheduler>,

    inventory: Arc<Inventory>,
    replacer: Arc<NodeReplacer>,
    health: watch::Sender<Health>,
    rates: Arc<Rates>,
    applied: AppliedPoolFile,
    warnings: Warnings,
    events: EventLog,
    widths: Widths,
    durability: StoredDurability,
    snapshot_space: Arc<SnapshotSpace>,
    /// What the pool was like at the last review of its warnings, and when that was.
    reviewed: Mutex<Option<(records::Signature, Instant)>>,
}

impl Reporter {
    pub fn new(
        store: &Components,
        scheduler: Arc<Scheduler>,
        inventory: Arc<Inventory>,
        replacer: Arc<NodeReplacer>,
        rates: Arc<Rates>,
    ) -> Self {
        let Components { world, members, metadata, space, reader, log, checkpointer, epoch, recheck, .. } =
            store.clone();
        Self {
            applied: AppliedPoolFile::open(store),
            warnings: Warnings::open(store),
            events: EventLog::open(store),
            widths: Widths::default(),
            durability: StoredDurability::default(),
            snapshot_space: SnapshotSpace::new(metadata.clone()).into(),
            reviewed: Mutex::default(),
            recheck,
            world,
            members,
            metadata,
            space,
            reader,
            log,
            checkpointer,
            epoch,
            scheduler,
            inventory,
            replacer,
            health: watch::Sender::new(Health::Healthy),
            rates,
        }
    }

    /// Checks the nodes, and then reports.
    #[boxed]
    pub async fn status(&self) -> Result<Status, Error> {
        // With less patience than it takes to give up on a node, one that hangs would pass for online.
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        let inventory = self.inventory.clone();
        let inspection = self.world.runtime.spawn(async move { inventory.take(true).await });
        let patience = if self.members.is_writable() { PATIENCE } else { Duration::MAX };
        let inspected = tokio::time::timeout(patience, joined(inspection)).await;
        self.take_stock().await;
        let mut status = self.summary();
        match inspected {
            Ok(outcome) => outcome?,
            Err(_) => status
                .advice
                .push("The nodes are slow to list their chunks, so this may be a little out of date.".into()),
        }
        Ok(status)
    }

    /// Works out the figures that are too dear for every summary.
    async fn take_stock(&self) {
        let snapshot_space = self.snapshot_space.clone();
        let counting = self.world.runtime.spawn(async move { snapshot_space.count().await });
        let patience = if self.members.is_writable() { COUNT_PATIENCE } else { Duration::MAX };
        // A fault of the index stays with it, and the advice reports it.
        let _may_go_on = tokio::time::timeout(patience, joined(counting)).await;
        self.widths.revise(self.members.roster(), &self.metadata, &self.space).await;
        self.durability.revise(self.members.roster(), &self.metadata).await;
    }

    /// Adds to the report of a repair or a scrub what is still wrong.
    #[boxed]
    pub async fn conclude(&self, mut mended: Mended) -> Result<Mended, Error> {
        let (lost_paths, unnamed) = self.lost_paths().await?;
        let mut status = self.summary_for(Asker::Repair);
        let is_left = |kind: &str| [Kind::NoRoomToHeal, Kind::DeadNode].iter().any(|left| left.name() == kind);
        let left = status.warnings.iter().filter(|warning| is_left(&warning.kind));
        status.advice.extend(left.map(|warning| format!("{} Then run: {}", warning.message, warning.command)));
        status.advice.extend((unnamed > 0).then(|| format!("{unnamed} more files are lost than are named here.")));
        self.announce();
        status.advice.append(&mut mended.advice);
        (mended.lost_paths, mended.degraded_stripes, mended.advice) =
            (lost_paths, status.degraded_stripes, status.advice);
        Ok(mended)
    }

    pub fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    /// Tells those who watch the pool's health if it has changed.
    pub fn announce(&self) {
        let roster = self.members.roster();
        let now = self.health_of(&roster, &self.condition(&roster), self.log.is_safe());
        self.observe(&roster, now);
        self.health.send_if_modified(|before| std::mem::replace(before, now) != now);
    }

    fn observe(&self, roster: &Roster, health: Health) {
        // Every mount is degraded until it knows what the nodes hold, which is no event.
        let is_known = !self.inventory.is_awaited() || !roster.absent().is_empty();
        self.events.observe(roster, is_known.then_some(health));
    }

    /// Reports what is known, without checking the nodes.
    pub fn summary(&self) -> Status {
        self.summary_for(Asker::Owner)
    }

    /// The same for a pool that another process has open.
    #[boxed]
    pub async fn summary_from_outside(&self) -> Status {
        self.take_stock().await;
        self.summary_for(Asker::Outsider)
    }

    fn summary_for(&self, asker: Asker) -> Status {
        let is_log_safe = if asker == Asker::Outsider { self.log.has_its_holders() } else { self.log.is_safe() };
        let roster = self.members.roster();
        let (condition, usage) = (self.condition(&roster), self.space.usage());
        // In this order, so that a pool is never healthy beside a node that has just gone.
        let nodes = self.nodes(&roster, &condition);
        let state = self.health_of(&roster, &condition, is_log_safe);
        let (members, metadata, space) = (&*self.members, &*self.metadata, &*self.space);
        let expected = &self.expected_back(&roster);
        let room = Room { members, metadata, space, roster: &roster };
        // Beyond the tolerance nothing is healed, however much room there is.
        let shortfall = if state == Health::DataLoss { Default::default() } else { room.shortfall(expected) };
        let snapshots = metadata.read().snapshots().all().len() as u64;
        let receiving_bytes = metadata.read().staging().data_bytes().ok().flatten();
        let Figures { as_it_stands: durability, loss_per_year_when_whole } = self.durability.figures();
        let mut status = Status {
            state,
            can_lose: condition.can_lose,
            can_lose_racks: self.racks_to_spare(&roster),
            read_only: !self.members.is_writable(),
            nodes,
            stripes: condition.stripes,
            degraded_stripes: condition.degraded,
            lost_stripes: condition.lost,
            data_bytes: usage.total_bytes - usage.free_bytes,
            mixed_bytes: condition.mixed_bytes,
            compression_ratio: self.compression_ratio(),
            is_encrypted: roster.view.lock.is_some(),
            free_bytes: usage.free_bytes,
            progress: self.scheduler.progress(),
            advice: self.advice(&roster, (condition.lost > 0, state), &shortfall, asker),
            warnings: Vec::new(),
            acknowledged: Vec::new(),
            is_paused: self.scheduler.is_paused(),
            lacking_bytes: shortfall.bytes(),
            last_scrub: self.applied.last_scrub().map(dated),
            snapshots,
            snapshot_bytes: self.snapshot_space.bytes(),
            replication: replication::targets(metadata, (self.world.clock)()),
            receiving_bytes,
            space: room.space_use(usage.free_bytes),
            loss_per_year: durability.as_ref().map(|durability| durability.loss_per_year),
            loss_per_year_when_whole,
            durability,
        };
        self.observe(&roster, state);
        let Self { applied, warnings, widths, .. } = self;
        let (roster, shortfall, now_seconds) = (&*roster, &shortfall, (self.world.clock)().seconds());
        let conditions = Conditions {
            roster,
            metadata,
            space,
            applied,
            warnings,
            widths,
            status: &status,
            shortfall,
            expected,
            now_seconds,
        };
        warnings.review(roster, conditions.all(), asker == Asker::Outsider);
        (status.warnings, status.acknowledged) = warnings.shown(roster);
        status
    }

    /// The members that are away and no cause for alarm: they are held, or seem to be rebooting.
    fn expected_back(&self, roster: &Roster) -> BTreeSet<NodeId> {
        let is_expected = |&node: &NodeId| {
            let reason = self.replacer.grace(node).map(|grace| grace.reason);
            matches!(reason, Some(GraceReason::Held | GraceReason::ShuttingDown | GraceReason::HostDown))
        };
        roster
            .view
            .members
            .iter()
            .filter(|member| !member.given_up)
            .map(|member| member.id)
            .filter(is_expected)
            .collect()
    }

    fn compression_ratio(&self) -> Option<f64> {
        let seen = self.metadata.read();
        let compressed = seen.stats().classes().filter(|(layout, ..)| layout.packing.compression != Compression::None);
        let sizes = compressed.map(|(.., tally)| (tally.data_bytes, tally.coded_bytes()));
        sizes.reduce(|sum, more| (sum.0 + more.0, sum.1 + more.1)).map(|(data, coded)| data as f64 / coded as f64)
    }

    fn condition(&self, roster: &Roster) -> Condition {
        let copies = roster.online(&roster.view.journal.holders).len();
        let mut condition = Condition { can_lose: copies.saturating_sub(1), ..Condition::default() };
        for (shards, intact) in self.checkpointer.intact_shards(roster) {
            condition.can_lose = condition.can_lose.min(intact.len().saturating_sub(shards.needed.into()));
            condition.lacks_shards |= intact.len() < shards.nodes.len();
        }
        let seen = self.metadata.read();
        let unknown = seen.stripes().lost().len() as u64;
        (condition.stripes, condition.lost) = (unknown, unknown);
        for (layout, bad, tally) in seen.stats().classes() {
            let missing = Positions::all(layout.nodes.len()) - (roster.online(&layout.nodes) - bad);
            let margin = if missing.is_empty() {
                Some(layout.tolerates)
            } else {
                layout.code.margin(Positions::all(layout.nodes.len()) - missing)
            };
            condition.stripes += tally.stripes;
            condition.mixed_bytes += if layout.is_mixed() { tally.data_bytes } else { 0 };
            condition.can_lose = condition.can_lose.min(margin.unwrap_or(0));
            match margin {
                None if layout.code.decodable(roster.readable(&layout.nodes, bad)) => {
                    condition.degraded += tally.stripes
                }
                None => condition.lost += tally.stripes,
                Some(_) if !missing.is_empty() => condition.degraded += tally.stripes,
                Some(_) => {}
            }
            for position in missing.iter() {
                *condition.missing_chunks.entry(roster.holder(layout.nodes[position])).or_default() += tally.stripes;
            }
        }
        condition
    }

    fn health_of(&self, roster: &Roster, condition: &Condition, is_log_safe: bool) -> Health {
        let all_present = roster.members().all(|(member, link)| !member.holds_data() || link.is_online());
        let is_whole = condition.degraded == 0 && !condition.lacks_shards && is_log_safe;
        let mut unread = roster.absent();
        unread.retain(|member| !roster.link(member.id).is_readable());
        if condition.lost > 0 || !roster.view.tolerance.allows(&unread) {
            Health::DataLoss
        } else if all_present && is_whole && !self.inventory.is_awaited() {
            Health::Healthy
        } else if self.scheduler.is_showing(Job::Repair) || self.scheduler.is_showing(Job::Drain) {
            Health::Repairing
        } else {
            Health::Degraded
        }
    }

    fn racks_to_spare(&self, roster: &Roster) -> usize {
        let holders = &roster.view.journal.holders;
        let mut least = roster.racks_of(holders, roster.online(holders)).len().saturating_sub(1);
        for (shards, intact) in self.checkpointer.intact_shards(roster) {
            least = least.min(racks_to_spare(roster, shards, intact));
        }
        let classes: Vec<_> =
            self.metadata.read().stats().classes().map(|(layout, bad, _)| (layout.clone(), bad)).collect();
        for (layout, bad) in classes {
            least = least.min(roster.racks_tolerated(&layout, roster.online(&layout.nodes) - bad));
        }
        least
    }

    fn nodes(&self, roster: &Roster, condition: &Condition) -> BTreeMap<String, NodeStatus> {
        let used = self.space.used(self.metadata.read().stats(), roster);
        let holds = self.replacer.holds();
        let describe = |member: &Member| {
            let (link, missing_chunks) =
                (roster.link(member.id), condition.missing_chunks.get(&member.id).copied().unwrap_or(0));
            let absence = link.absence().map(|(_, why)| why).filter(|_| !member.has_left());
            let state = match (&absence, member.role) {
                (_, Role::Retired | Role::ReplacedBy(_)) => NodeState::Retired,
                (Some(Absence::Vacant | Absence::Unlisted), _) => NodeState::Missing,
                (Some(Absence::Unreachable(_) | Absence::Returned), _) => NodeState::Unreachable,
                (Some(Absence::Foreign(_)), _) => NodeState::Foreign,
                (Some(Absence::Forked | Absence::Ahead), _) => NodeState::Forked,
                (None, Role::Spare) => NodeState::Spare,
                (None, Role::Draining) => NodeState::Draining,
                (None, Role::Active) if missing_chunks > 0 => NodeState::Incomplete,
                (None, Role::Active) => NodeState::Online,
            };
            let is_given_up = member.given_up && !link.is_online();
            let damage = self.metadata.read().ledger().damage(&member.name);
            NodeStatus {
                state,
                used_bytes: if absence.is_some() { 0 } else { used.on(member.id) },
                capacity_bytes: self.space.capacity(roster, member.id),
                missing_chunks,
                damage_found: damage.unwrap_or(0),
                read_bytes: link.counters.read_bytes.load(Relaxed),
                written_bytes: link.counters.written_bytes.load(Relaxed),
                scrubbed_bytes: link.counters.scrubbed_bytes.load(Relaxed),
                problem: absence
                    .map(|why| why.to_string())
                    .or(is_given_up.then(|| "it stayed away, and was given up".into())),
                place: roster.node_config(member.id).map(|node| node.place.to_string()),
                is_given_up,
                held_seconds: holds.get(&member.name).map(|left| left.as_secs().max(1)),
            }
        };
        let latest = self.applied.latest(roster);
        let listed = roster.config.nodes.iter().chain(&latest.nodes);
        let newcomers = listed.map(|node| (node.name.clone(), NodeStatus::unapplied(node)));
        let members =
            roster.view.members.iter().filter(|member| member.holds_data() || roster.entry(member.id).is_some());
        newcomers.chain(members.map(|member| (member.name.clone(), describe(member)))).collect()
    }
}
