//! How long a member may stay away: `repair_after`, or longer if it is held, seems to be rebooting, or could be given
//! up only by narrowing stripes.
//!
//! Holds are stored. The rest is worked out anew by each process, which counts an absence from its own start.

use std::collections::BTreeMap;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_membership::{Member, Roster};
use mendfs_meta::PoolRecord;
use mendfs_node::{Absence, NodeId};
use mendfs_planner::config::PoolFile;
use mendfs_planner::plan;
use mendfs_store::{MetadataStore, known_policy};
use mendfs_stripe::Layout;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{NodeReplacer, vacancy};
use crate::report::{Grace, GraceReason};

/// What a reboot adds to `repair_after`.
const REBOOT: Duration = Duration::from_secs(15 * 60);
/// Servers of one host that go this close in time have gone with their host.
const SAME_OUTAGE: Duration = Duration::from_secs(30);
/// Narrowing waits this many times `repair_after`, and at most so much longer.
const NARROWING_FACTOR: u32 = 10;
const MOST_NARROWING_DELAY: Duration = Duration::from_secs(3600);

#[derive(Default, Serialize, Deserialize)]
struct Holds(BTreeMap<NodeId, Hold>);

impl PoolRecord for Holds {
    const NAME: &'static str = "holds";
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Hold {
    /// In seconds since 1970.
    began: u64,
    length: Duration,
}

impl Hold {
    /// A clock that is behind the one that began the hold does not make it longer than it was.
    fn left(self, now_seconds: u64) -> Duration {
        self.length.min(PoolFile::NEVER).saturating_sub(Duration::from_secs(now_seconds.saturating_sub(self.began)))
    }
}

/// A longer wait, which holds only for the absence that began at `since`.
#[derive(Clone, Copy)]
struct Extension {
    since: Instant,
    until: Instant,
    reason: GraceReason,
}

pub(super) struct GracePeriods {
    held_until: BTreeMap<NodeId, Instant>,
    reboots: BTreeMap<NodeId, Extension>,
    narrowings: BTreeMap<NodeId, Extension>,
}

impl GracePeriods {
    pub(super) fn load(metadata: &MetadataStore, now_seconds: u64) -> Self {
        // A fault of the index stays with it, and refuses every change.
        let holds: Holds = metadata.read().pool_records().get().ok().flatten().unwrap_or_default();
        let held_until = holds.0.into_iter().map(|(node, hold)| (node, Instant::now() + hold.left(now_seconds)));
        Self { held_until: held_until.collect(), reboots: BTreeMap::new(), narrowings: BTreeMap::new() }
    }

    fn hold_left(&self, node: NodeId) -> Option<Duration> {
        self.held_until.get(&node).and_then(|&until| time_until(until))
    }
}

fn time_until(moment: Instant) -> Option<Duration> {
    Some(moment.saturating_duration_since(Instant::now())).filter(|left| !left.is_zero())
}

fn grace_of(extension: Option<&Extension>, since: Instant) -> Option<Grace> {
    let extension = extension.filter(|extension| extension.since == since)?;
    Some(Grace { left: time_until(extension.until)?, reason: extension.reason })
}

/// The host of a served member that cannot be reached, and since when.
fn lost_host(roster: &Roster, member: &Member) -> Option<(String, Instant)> {
    let (link, server) = (roster.link(member.id), roster.node_config(member.id)?.server.as_ref()?);
    let Some((since, Absence::Unreachable(error))) = link.absence() else { return None };
    let host = link.host().or_else(|| Some(server.address.rsplit_once(':')?.0.to_owned()))?;
    (error.is_on_the_way() && !member.has_left()).then_some((host, since))
}

impl NodeReplacer {
    /// Each held node, with the time left.
    pub fn holds(&self) -> BTreeMap<String, Duration> {
        let (roster, periods) = (self.members.roster(), self.periods.lock());
        let members = roster.view.members.iter().filter(|member| !member.has_left());
        members.filter_map(|member| Some((member.name.clone(), periods.hold_left(member.id)?))).collect()
    }

    /// How much longer a member that is away is waited for. `None` if it is online, or its time is up.
    pub fn grace(&self, node: NodeId) -> Option<Grace> {
        let roster = self.members.roster();
        let ((since, _), wait) = (roster.link(node).absence()?, roster.config.repair_after);
        let reason = if wait == PoolFile::NEVER { GraceReason::Never } else { GraceReason::RepairAfter };
        let usual = time_until(since + wait.min(PoolFile::NEVER)).map(|left| Grace { left, reason });
        let periods = self.periods.lock();
        let extended = [&periods.reboots, &periods.narrowings].map(|all| grace_of(all.get(&node), since));
        let unheld = extended.into_iter().chain([usual]).flatten().max_by_key(|grace| grace.left);
        // No command cuts a hold short, so it is the one to show even if another wait ends later.
        periods.hold_left(node).map(|left| Grace { left, reason: GraceReason::Held }).or(unheld)
    }

    pub(super) fn is_held(&self, node: NodeId) -> bool {
        self.periods.lock().hold_left(node).is_some()
    }

    pub(super) fn reboot_grace(&self, roster: &Roster, node: NodeId) -> Option<Grace> {
        grace_of(self.periods.lock().reboots.get(&node), roster.link(node).absence()?.0)
    }

    /// Keeps these nodes from being replaced for `length` from now, or with `None` ends their holds. Returns the names
    /// of those that were held before.
    #[boxed]
    pub async fn set_holds(&self, names: &[String], length: Option<Duration>) -> Result<Vec<String>, Error> {
        let _no_member_is_being_replaced = self.replacing.lock().await;
        let roster = self.members.roster();
        let nodes: Vec<NodeId> = names.iter().map(|name| Ok(roster.named(name)?.1.id)).collect::<Result<_, Error>>()?;
        self.members.check_writable()?;
        let were_held = nodes.iter().filter(|&&node| self.is_held(node)).map(|&node| roster.member(node).name.clone());
        let (were_held, began) = (were_held.collect(), (self.clock)().seconds());
        let mut held_until = self.periods.lock().held_until.clone();
        held_until.retain(|node, &mut until| time_until(until).is_some() && !nodes.contains(node));
        self.metadata.change(|change| {
            let mut holds: Holds = change.pool_records().get()?.unwrap_or_default();
            holds.0.retain(|node, _| held_until.contains_key(node));
            for (&node, length) in nodes.iter().zip(length.into_iter().cycle()) {
                let hold = Hold { began, length };
                holds.0.insert(node, hold);
                held_until.insert(node, Instant::now() + hold.left(began));
            }
            change.pool_records_mut().set(&holds)
        })?;
        self.periods.lock().held_until = held_until;
        self.checkpointer.commit().await.map(|()| were_held)
    }

    /// Takes note of the served members that seem to be rebooting. One stays so when the others of its host are back.
    pub(super) fn note_reboots(&self) {
        let roster = self.members.roster();
        let lost: Vec<_> = roster.view.members.iter().filter_map(|member| lost_host(&roster, member)).collect();
        for (member, link) in roster.members().filter(|(member, _)| !member.has_left()) {
            let Some((since, _)) = link.absence() else { continue };
            let has_gone_with_others = |(host, since): (String, Instant)| {
                let is_near = |other: Instant| since.max(other) - since.min(other) <= SAME_OUTAGE;
                lost.iter().filter(|(other_host, other)| *other_host == host && is_near(*other)).count() > 1
            };
            let reason = if link.is_shutting_down() {
                GraceReason::ShuttingDown
            } else if lost_host(&roster, member).is_some_and(has_gone_with_others) {
                GraceReason::HostDown
            } else {
                // Its host is back, and its own disk is empty.
                if vacancy(member, link, self.members.last_check(member.id)).is_some() {
                    self.periods.lock().reboots.remove(&member.id);
                }
                continue;
            };
            if roster.config.repair_after < PoolFile::NEVER {
                let until = since + roster.config.repair_after + REBOOT;
                self.periods.lock().reboots.insert(member.id, Extension { since, until, reason });
            }
        }
    }

    /// If giving `lost` up would narrow stripes and it is too early for that, when to think of it again.
    ///
    /// It also waits for members that are held or rebooting, since it would leave those out too.
    pub(super) fn postpone_narrowing(&self, roster: &Roster, lost: &[NodeId]) -> Option<Instant> {
        let absences = || lost.iter().filter_map(|&node| Some((node, roster.link(node).absence()?.0)));
        let wait = roster.config.repair_after.min(PoolFile::NEVER);
        let wait = (NARROWING_FACTOR * wait).min(wait + MOST_NARROWING_DELAY);
        let awaited = roster.absent().into_iter().filter_map(|member| self.grace(member.id)).filter(|grace| {
            matches!(grace.reason, GraceReason::Held | GraceReason::ShuttingDown | GraceReason::HostDown)
        });
        let own = absences().map(|(_, since)| since + wait).min()?;
        let until = awaited.map(|grace| Instant::now() + grace.left).fold(own, Instant::max);
        let is_narrowed = |layout: &Layout| {
            let holders: Vec<NodeId> = layout.nodes.iter().map(|&node| roster.holder(node)).collect();
            let policy = &roster.config.policies[known_policy(&layout.policy, &roster.config)];
            let outsiders = roster.seats().filter(|&(node, seat)| {
                let is_allowed = seat.stands_for.into_iter().chain([seat.node]).any(|at| plan::may_use(policy, at));
                is_allowed && !holders.contains(&node) && roster.link(node).is_online()
            });
            outsiders.count() < holders.iter().filter(|holder| lost.contains(holder)).count()
        };
        let narrows = self.metadata.read().stats().classes().any(|(layout, ..)| is_narrowed(layout));
        let mut periods = self.periods.lock();
        periods.narrowings.retain(|node, _| !lost.contains(node));
        time_until(until).filter(|_| narrows)?;
        let extension = |(node, since)| (node, Extension { since, until, reason: GraceReason::WouldNarrow });
        periods.narrowings.extend(absences().map(extension));
        Some(until)
    }
}
