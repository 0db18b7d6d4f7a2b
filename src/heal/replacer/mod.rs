//! What becomes of a member that stays away: rebuilt in place, else onto a spare, else done without.

mod grace;
mod media;
mod refill;
mod rejoin;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_base::file::Timestamp;
use mendfs_base::text::chain;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Job, Scheduler, Turn};
use mendfs_membership::{Member, Members, NodeCheck, Role, Roster, SURVEY_DEADLINE, View};
use mendfs_node::{Absence, Link, NodeId, Occupant};
use mendfs_rebalance::Drainer;
use mendfs_store::{
    Checkpointer, CommitLog, Components, Epoch, Folders, MetadataStore, RecheckSignal, Space, WriteIntents,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use self::grace::GracePeriods;
use self::media::last_medium;
use self::refill::Refill;
use crate::inventory::Inventory;
use crate::report::Replacement;

/// Losses that are this close in time are repaired together.
const TOGETHER: Duration = Duration::from_secs(1);
/// A place that is half deleted, or that has failed once, gets at least this long to stop changing.
const DEBOUNCE: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(10);

struct Loss<'a> {
    member: &'a Member,
    away: Duration,
    vacancy: Option<NodeCheck>,
    is_stable: bool,
}

/// A member's place, if that is empty and on the filesystem that the member was on.
fn vacancy(member: &Member, link: &Link, last_check: Option<NodeCheck>) -> Option<NodeCheck> {
    let is_vacant = matches!(link.absence(), Some((_, Absence::Vacant)));
    last_check.filter(|seen| is_vacant && seen.survey.medium.is(last_medium(member, link)))
}

pub struct NodeReplacer {
    clock: fn() -> Timestamp,
    members: Arc<Members>,
    recheck: Arc<RecheckSignal>,
    intents: Arc<WriteIntents>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    epoch: Arc<Epoch>,
    scheduler: Arc<Scheduler>,

    inventory: Arc<Inventory>,
    drainer: Arc<Drainer>,
    periods: Mutex<GracePeriods>,
    refill: Mutex<Refill>,
    /// Held while members are replaced, so that a hold which has been acknowledged is never too late.
    replacing: tokio::sync::Mutex<()>,
    /// For a member that nothing could be done for: when to try again, and whether its place looked usable.
    stalled: Mutex<BTreeMap<NodeId, (Instant, bool)>>,
    /// When a member's move to another filesystem last failed to be recorded.
    recording_failed: Mutex<Option<Instant>>,
}

impl NodeReplacer {
    pub fn new(
        store: &Components,
        scheduler: Arc<Scheduler>,
        inventory: Arc<Inventory>,
        drainer: Arc<Drainer>,
    ) -> Self {
        let Components { members, recheck, intents, metadata, space, log, checkpointer, epoch, .. } = store.clone();
        Self {
            clock: store.world.clock,
            periods: GracePeriods::load(&metadata, (store.world.clock)().seconds()).into(),
            refill: Mutex::default(),
            replacing: Default::default(),
            members,
            recheck,
            intents,
            metadata,
            space,
            log,
            checkpointer,
            epoch,
            scheduler,
            inventory,
            drainer,
            stalled: Mutex::default(),
            recording_failed: Mutex::default(),
        }
    }

    /// Deals with the members that have been away for too long, or at all if `forced`, and takes inventory. Those that
    /// are held are left alone.
    #[boxed]
    pub async fn check_members(&self, forced: bool) -> Result<(), Error> {
        self.record_media().await;
        self.note_reboots();
        // The wait for a turn, and the inventory, may last for hours.
        tokio::select! {
            biased;
            kept = self.check_in_turn(forced) => kept,
            never = self.keep_watching() => match never {},
        }
    }

    async fn check_in_turn(&self, forced: bool) -> Result<(), Error> {
        let turn = self.scheduler.turn(Job::Members).await;
        let may_replace = matches!(self.members.check_writable(), Ok(()) | Err(Error::Minority(_)));
        let replaced = if may_replace { self.replace_lost(&turn, forced).await } else { Ok(()) };
        self.claim_emptied_places().await;
        self.inventory.take_in(&turn, forced).await?;
        let replaced = replaced.and(self.take_back_members().await);
        drop(turn);
        let replaced = replaced.and(self.tend_refill().await);
        self.scheduler.repair_wanted.notify_one();
        if self.members.can_write() {
            let roster = self.members.roster();
            let mut absences = roster.view.journal.holders.iter().filter_map(|&holder| roster.link(holder).absence());
            let awaits_holder = !forced && absences.any(|(since, _)| since.elapsed() < roster.config.repair_after);
            if self.checkpointer.check_room() {
                self.log.relocate().await?;
            } else if !awaits_holder && (self.log.must_move() || !self.log.is_safe()) {
                self.log.commit().await?;
            }
        }
        replaced
    }

    async fn replace_lost(&self, turn: &Turn<'_>, forced: bool) -> Result<(), Error> {
        let roster = self.members.roster();
        let mut losses = self.due_losses(&roster, forced);
        losses.retain(|loss| {
            let is_stalled =
                |&(until, was_vacant): &(Instant, bool)| Instant::now() < until && was_vacant == loss.vacancy.is_some();
            forced || !self.stalled.lock().get(&loss.member.id).is_some_and(is_stalled)
        });
        if losses.is_empty() {
            return if forced { self.epoch.give_up_majority().await } else { Ok(()) };
        }
        self.inventory.take_in(turn, false).await?;
        let _replacing = self.replacing.lock().await;
        losses.retain(|loss| !self.is_held(loss.member.id));
        let (mut displaced, are_needed) = (Vec::new(), self.needs_the_absent(&roster));
        for loss in &losses {
            self.stalled.lock().insert(loss.member.id, (Instant::now() + RETRY_AFTER, loss.vacancy.is_some()));
            if self.rebuild_in_place(loss.member, loss.vacancy.clone()).await {
                self.stalled.lock().remove(&loss.member.id);
            } else if loss.member.role == Role::Active && !are_needed {
                displaced.push(loss.member);
            }
        }
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        // A minority may rebuild the others in place. To give them up it needs an operator's word.
        if forced {
            self.epoch.give_up_majority().await?;
        }
        if !self.members.can_write() {
            return Ok(());
        }
        let mut unreplaced = Vec::new();
        for member in displaced.into_iter().filter(|member| !roster.link(member.id).is_online()) {
            if !self.replace_by_spare(member).await? {
                unreplaced.push(member.id);
            }
        }
        self.do_without(unreplaced, forced).await
    }

    /// Gives members up, if their data fits on the others.
    async fn do_without(&self, lost: Vec<NodeId>, forced: bool) -> Result<(), Error> {
        let roster = self.members.roster();
        if lost.is_empty() || self.drainer.check_dispensable(&roster, &lost).await.is_err() {
            return Ok(());
        }
        if !forced && let Some(due) = self.postpone_narrowing(&roster, &lost) {
            let mut stalled = self.stalled.lock();
            stalled.iter_mut().filter(|(node, _)| lost.contains(node)).for_each(|(_, (at, _))| *at = due.min(*at));
            return Ok(());
        }
        for &node in &lost {
            tracing::warn!("giving node {:?} up, and rebuilding its data on the others", roster.member(node).name);
        }
        let give_up =
            move |view: &mut View| lost.iter().for_each(|&node| view.member_mut(node).give_up(Role::Draining));
        self.log.change_view(give_up).await
    }

    /// Whether some stripe can be decoded only when absent members return. Giving one up would make that loss final.
    fn needs_the_absent(&self, roster: &Roster) -> bool {
        self.metadata.read().stats().classes().any(|(layout, bad, _)| {
            let (all, online) = (Positions::all(layout.nodes.len()), roster.online(&layout.nodes));
            !layout.code.decodable(roster.readable(&layout.nodes, bad)) && layout.code.decodable(all - (bad & online))
        })
    }

    /// Rewrites the markers that are damaged on nodes which are otherwise whole. Returns their names.
    pub(crate) async fn mend_markers(&self) -> Vec<String> {
        let (members, _turn) = (&self.members, self.scheduler.turn(Job::Members).await);
        members.check_nodes(SURVEY_DEADLINE, true).await;
        let (roster, mut mended) = (self.members.roster(), Vec::new());
        for (member, link) in roster.members().filter(|(member, _)| !member.has_left() && self.members.is_writable()) {
            if let Some(NodeCheck { survey, backend, .. }) = members.last_check(member.id)
                && survey.occupant == Occupant::Remains(link.identity)
                && survey.medium.is(last_medium(member, link))
                && members.claim(member.id, survey, backend).await.is_ok()
            {
                mended.push(member.name.clone());
                members.check_nodes(SURVEY_DEADLINE, true).await;
            }
        }
        mended
    }

    /// The losses to deal with now: none until the oldest is due, and then all that belong with it.
    fn due_losses<'a>(&self, roster: &'a Roster, forced: bool) -> Vec<Loss<'a>> {
        let members = roster.members().filter(|(member, _)| matches!(member.role, Role::Active | Role::Spare));
        let is_awaited = |node| self.is_held(node) || !forced && self.reboot_grace(roster, node).is_some();
        let losses = members.filter_map(|(member, link)| {
            let ((since, why), last_check) = (link.absence()?, self.members.last_check(member.id));
            // One that has gone on without this process is no loss, and this process has no say over it.
            if matches!(why, Absence::Ahead) || is_awaited(member.id) {
                return None;
            }
            let is_bare =
                last_check.as_ref().is_some_and(|seen| seen.steady && seen.survey.occupant == Occupant::Vacant);
            let vacancy = vacancy(member, link, last_check);
            Some(Loss { member, away: since.elapsed(), vacancy, is_stable: is_bare || since.elapsed() >= DEBOUNCE })
        });
        let mut losses: Vec<Loss> = losses.collect();
        if forced {
            return losses;
        }
        let wait = roster.config.repair_after;
        losses.sort_by_key(|loss| std::cmp::Reverse(loss.away));
        let due = if losses.first().is_some_and(|oldest| oldest.away >= wait) {
            let batch = roster.config.policies.values().map(|policy| policy.batch()).max().unwrap_or(1);
            losses.iter().filter(|loss| loss.away + TOGETHER >= wait).count().max(batch)
        } else {
            0
        };
        losses.truncate(due);
        // One place that keeps changing must not hold up the others for ever.
        if losses.iter().any(|loss| !loss.is_stable) && losses[0].away < wait + 2 * DEBOUNCE {
            losses.clear();
        }
        losses.retain(|loss| loss.is_stable);
        losses
    }

    async fn rebuild_in_place(&self, member: &Member, vacancy: Option<NodeCheck>) -> bool {
        let Some(NodeCheck { survey, backend, .. }) = vacancy else { return false };
        let claimed = self.members.claim(member.id, survey, backend).await;
        match &claimed {
            Ok(()) => {
                tracing::info!("rebuilding node {:?} in place", member.name);
                let message = format!("The place of node {:?} is empty, and is being filled again.", member.name);
                self.members.note_event("node-rebuilding", Some(&member.name), message);
            }
            Err(error) => tracing::warn!("cannot rebuild node {:?} in place: {}", member.name, chain(error)),
        }
        claimed.is_ok()
    }

    /// Hands a member's chunks to the cheapest spare that can hold them. Returns whether there was one.
    async fn replace_by_spare(&self, lost: &Member) -> Result<bool, Error> {
        let roster = self.members.roster();
        let needed_bytes = roster.placed(self.metadata.read().stats(), |_| true).on(lost.id);
        let has_room = |spare: &Member| {
            let free =
                self.members.last_check(spare.id).and_then(|seen| seen.survey.space).map(|space| space.free_bytes);
            free.into_iter().chain(self.space.capacity(&roster, spare.id)).all(|room| room >= needed_bytes)
        };
        // Where racks may be lost, a spare must not add to what another rack holds.
        let keeps_racks = |spare: &Member| {
            let is_alone = |other: &Member| {
                !other.holds_data() || other.id == lost.id || other.failure_domain() != spare.failure_domain()
            };
            roster.promised.racks == 0
                || spare.failure_domain() == lost.failure_domain()
                || roster.view.members.iter().all(is_alone)
        };
        let spares =
            roster.members().filter(|(spare, link)| spare.role == Role::Spare && link.is_online() && has_room(spare));
        let ranked = spares.filter_map(|(spare, _)| {
            Some((!keeps_racks(spare), roster.node_config(spare.id)?.storage_cost().to_bits(), spare.id))
        });
        let Some((.., spare)) = ranked.min() else { return Ok(false) };
        tracing::warn!("spare {:?} takes the place of node {:?}", roster.member(spare).name, lost.name);
        let (lost, stands_for) = (lost.id, lost.stands_for.clone().unwrap_or_else(|| lost.name.clone()));
        // Only a listing marks its chunks as missing, so the need for one must outlast a crash.
        self.intents.doubt(spare, Folders::ALL);
        self.log.announce_writes(Folders::NONE).await;
        let replaced = self.log.change_view(move |view| {
            view.member_mut(lost).give_up(Role::ReplacedBy(spare));
            let spare = view.member_mut(spare);
            (spare.role, spare.stands_for) = (Role::Active, Some(stands_for));
        });
        let replaced = replaced.await;
        self.recheck.want_inventory_if(true);
        replaced.map(|()| true)
    }

    /// Declares the absent half of the members gone, if that is what keeps the pool read-only.
    #[boxed]
    pub async fn take_over(&self) -> Result<(), Error> {
        let _turn = self.scheduler.turn(Job::Members).await;
        self.epoch.take_over().await
    }

    /// Makes the place of the node called `name` a member again, whatever filesystem it is on now.
    #[boxed]
    pub async fn adopt(&self, name: &str) -> Result<Replacement, Error> {
        let _turn = self.scheduler.turn(Job::Members).await;
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        let roster = self.members.roster();
        let (entry, member) = roster.named(name)?;
        if !self.members.is_writable() {
            return Err(Error::ReadOnly);
        }
        let node_error = |source| Error::Node { name: name.to_owned(), source };
        let (survey, backend) = match self.members.last_check(member.id) {
            Some(seen) => (seen.survey, seen.backend),
            None => self.members.survey_entry(entry).await.map_err(node_error)?,
        };
        // A member that a spare replaced stays replaced. Its place joins as a new spare: by itself, if it is still
        // there.
        let is_replaced = matches!(member.role, Role::ReplacedBy(_));
        let (mut node, own) = (member.id, roster.link(member.id).identity);
        let is_forked = matches!(roster.link(node).absence(), Some((_, Absence::Forked | Absence::Ahead)));
        if is_replaced && survey.occupant == Occupant::Marked(own) && !is_forked {
            return Ok(Replacement::Spare);
        }
        let is_own =
            [Occupant::Marked(own), Occupant::Remains(own)].contains(&survey.occupant) && !is_replaced && !is_forked;
        if survey.occupant != Occupant::Vacant && !is_own {
            return Err(Error::NotEmpty { name: name.to_owned(), place: roster.config.nodes[entry].place.to_string() });
        }
        let replacement = match member.role {
            Role::ReplacedBy(_) | Role::Spare => Replacement::Spare,
            Role::Retired | Role::Draining => Replacement::Rejoined,
            Role::Active if survey.occupant == Occupant::Marked(own) => Replacement::Kept,
            Role::Active => Replacement::Rebuilt,
        };
        if is_replaced {
            node = roster.view.unused_id();
            let spare = Member { role: Role::Spare, ..Member::new(node, &roster.config.nodes[entry], survey.medium) };
            self.log.change_view(move |view| view.members.push(spare)).await?;
        } else if replacement == Replacement::Rejoined {
            self.want_refill().await;
            self.log.change_view(move |view| view.member_mut(node).rejoin()).await?;
        }
        self.members.claim(node, survey, backend).await.map_err(node_error)?;
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        // The view records the filesystem that the member is on now.
        if self.members.can_write() {
            self.log.change_view(|_| {}).await?;
        }
        Ok(replacement)
    }
}
