//! Taking back members that were given up or written off only because they were away.

use mendfs_error::Error;
use mendfs_jobs::scheduler::Job;
use mendfs_membership::{Member, NodeCheck, Role, SURVEY_DEADLINE, View};
use mendfs_node::{Absence, NodeId, Occupant, Survey};
use mendfs_store::Folders;
use tokio::time::Instant;

use super::media::last_medium;
use super::{NodeReplacer, RETRY_AFTER, vacancy};

impl NodeReplacer {
    /// One whose data was being re-encoded is active again. One that a spare replaced becomes a spare, but only when
    /// that spare has all its chunks: until then it is still read.
    pub(super) async fn take_back_members(&self) -> Result<(), Error> {
        let roster = self.members.roster();
        let (mut active, mut spares, mut has_new_voters) = (Vec::new(), Vec::new(), false);
        for (member, link) in roster.members() {
            let is_back = link.is_online() || matches!(link.absence(), Some((_, Absence::Returned)));
            has_new_voters |= link.is_online() && member.written_off;
            match member.role {
                _ if !is_back || !member.given_up || roster.entry(member.id).is_none() => {}
                Role::ReplacedBy(_) if self.is_rebuilt(roster.holder(member.id)) => spares.push(member.id),
                Role::Draining | Role::Retired => active.push(member.id),
                _ => {}
            }
        }
        if active.is_empty() && spares.is_empty() && !has_new_voters || !self.members.can_write() {
            return Ok(());
        }
        active
            .iter()
            .chain(&spares)
            .for_each(|&node| tracing::info!("node {:?} is back, and rejoins", roster.member(node).name));
        if !active.is_empty() {
            self.want_refill().await;
        }
        // The new spares still have the chunks of the members that they were.
        (roster.view.unused_id().0..).take(spares.len()).for_each(|id| self.intents.doubt(NodeId(id), Folders::ALL));
        let take_back = move |view: &mut View| {
            active.into_iter().for_each(|node| view.member_mut(node).rejoin());
            for node in spares {
                let (id, old) = (view.unused_id(), view.member_mut(node).clone());
                view.members.push(Member {
                    id,
                    role: Role::Spare,
                    stands_for: None,
                    written_off: false,
                    given_up: false,
                    ..old
                });
            }
        };
        self.log.change_view(take_back).await?;
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        Ok(())
    }

    /// Marks the places of retired members that were given up, and that are there again, empty and on their own disks.
    /// They then rejoin as any that comes back.
    pub(super) async fn claim_emptied_places(&self) {
        let roster = self.members.roster();
        let is_missed = |member: &Member| member.given_up && member.role == Role::Retired && !self.is_held(member.id);
        for (member, link) in roster.members().filter(|(member, _)| is_missed(member) && self.members.can_write()) {
            let Some(entry) = roster.entry(member.id) else { continue };
            let is_vacant = |(survey, _): &(Survey, _)| {
                survey.occupant == Occupant::Vacant && survey.medium.is(last_medium(member, link))
            };
            let Some((survey, backend)) = self.members.survey_entry(entry).await.ok().filter(is_vacant) else {
                self.stalled.lock().remove(&member.id);
                continue;
            };
            // It must stay empty for a while, in case someone is about to put the old directory back.
            let next = (Instant::now() + RETRY_AFTER, true);
            let (due, was_vacant) = *self.stalled.lock().entry(member.id).or_insert(next);
            if was_vacant && Instant::now() < due {
                continue;
            }
            self.stalled.lock().insert(member.id, next);
            let place = NodeCheck { survey, backend, written: Default::default(), steady: true, as_of: Instant::now() };
            if was_vacant && self.rebuild_in_place(member, Some(place)).await {
                self.members.check_nodes(SURVEY_DEADLINE, true).await;
            }
        }
    }

    /// Takes back the members that were given up, still have data to hand on, and could now be rebuilt in place.
    /// Returns whether there were any.
    pub(crate) async fn take_back_emptied(&self) -> Result<bool, Error> {
        let (members, turn) = (&self.members, self.scheduler.turn(Job::Members).await);
        let (roster, mut has_claimed) = (self.members.roster(), false);
        for (member, link) in roster.members().filter(|(member, _)| member.given_up && member.role == Role::Draining) {
            let place = vacancy(member, link, members.last_check(member.id)).filter(|seen| seen.steady);
            has_claimed |= self.members.can_write() && self.rebuild_in_place(member, place).await;
        }
        if has_claimed {
            members.check_nodes(SURVEY_DEADLINE, true).await;
            self.inventory.take_in(&turn, false).await?;
            self.take_back_members().await?;
        }
        Ok(has_claimed)
    }

    /// Whether a member has all the chunks that belong on it, or needs none.
    pub fn is_rebuilt(&self, node: NodeId) -> bool {
        let roster = self.members.roster();
        let is_known = roster.link(node).is_online() && self.inventory.is_current();
        let has_all = is_known && roster.owed(self.metadata.read().stats()).on(node) == 0;
        has_all || roster.member(node).has_left()
    }
}
