//! What has happened to a node, and would be forgotten if no warning kept it: damage, failures and long waits.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use mendfs_base::text::chain;
use mendfs_membership::{Member, Roster};
use mendfs_node::Link;
use tokio::time::Instant;

use super::{Cause, Kind, RECURRENCE_STEP, State, Warnings};
use crate::words::count;

/// A node keeps failing if it has had this many bouts of trouble within the window. A reboot is one.
const FAILURES: usize = 3;
/// A node is slow if reads have had to go round it in this many bouts within the window.
const STALLS: usize = 5;
const WINDOW: Duration = Duration::from_secs(3600);
/// Trouble within this time of the last bout's beginning belongs to it.
const BOUT: Duration = Duration::from_secs(10);
/// A warning of either ends by itself after this many seconds without more.
const QUIET_SECONDS: u64 = 24 * 3600;

/// When each of the latest bouts began.
#[derive(Default)]
struct Bouts(VecDeque<Instant>);

impl Bouts {
    /// Returns how many there have been in the window, if this begins a new one.
    fn note(&mut self) -> Option<usize> {
        self.0.back().is_none_or(|last| last.elapsed() >= BOUT).then(|| {
            self.0.retain(|began| began.elapsed() < WINDOW);
            self.0.push_back(Instant::now());
            self.0.len()
        })
    }
}

#[derive(Default)]
struct History {
    /// The link's counts of errors and dropouts at the last look.
    counts: (u64, u64),
    was_online: bool,
    failures: Bouts,
    stalls: Bouts,
}

/// By the nodes' names.
#[derive(Default)]
pub(super) struct NodeWatch(BTreeMap<String, History>);

impl NodeWatch {
    /// Starts counting anew for a warning that has been acknowledged.
    pub(super) fn forgive(&mut self, cause: &Cause) {
        match (cause.kind, cause.node.as_ref().and_then(|name| self.0.get_mut(name))) {
            (Kind::FailingNode, Some(history)) => history.failures.0.clear(),
            (Kind::SlowNode, Some(history)) => history.stalls.0.clear(),
            _ => {}
        }
    }

    fn look(&mut self, roster: &Roster, held: &BTreeMap<String, Duration>) -> Vec<Cause> {
        let staying: Vec<_> = roster.members().filter(|(member, _)| !member.has_left()).collect();
        // If most nodes keep readers waiting, the pool is busy and none of them stands out.
        let is_overloaded = 2 * staying.iter().filter(|(_, link)| link.is_shunned()).count() > staying.len();
        let mut causes = Vec::new();
        for (member, link) in staying {
            let (history, activity, name) =
                (self.0.entry(member.name.clone()).or_default(), link.activity(), &member.name);
            let (errors, dropouts) = std::mem::replace(&mut history.counts, (activity.errors, activity.dropouts));
            // A node that stays away fails every attempt to take it back, and that is still one failure.
            let stayed = std::mem::replace(&mut history.was_online, link.is_online()) && link.is_online();
            if (activity.dropouts > dropouts || stayed && activity.errors > errors)
                && !held.contains_key(name)
                && let Some(bouts) = history.failures.note().filter(|&bouts| bouts >= FAILURES)
            {
                let last = activity.last_error.map(|error| format!(", last with: {}", chain(&error)));
                let message = format!(
                    "Node {name:?} has failed {bouts} times within an hour{}. Check its disk, cable or network, or move its data off.",
                    last.unwrap_or_default()
                );
                causes.push(Cause::new(Kind::FailingNode, Some(name), message, "node drain", &[name]));
            }
            if link.is_shunned()
                && !is_overloaded
                && !is_meant_to_be_slow(roster, member, link)
                && let Some(bouts) = history.stalls.note().filter(|&bouts| bouts >= STALLS)
            {
                let message = format!(
                    "Node {name:?} has kept reads waiting {bouts} times within an hour, while the others did not. Its disk may be about to fail."
                );
                causes.push(Cause::new(Kind::SlowNode, Some(name), message, "node drain", &[name]));
            }
        }
        causes
    }
}

fn is_meant_to_be_slow(roster: &Roster, member: &Member, link: &Link) -> bool {
    link.throttle.rate().is_some() || roster.node_config(member.id).is_some_and(|node| node.slow || node.is_bucket())
}

pub(super) fn owner_died() -> Cause {
    let message = "The last process that had the pool died, or was cut off, before it could close it. \
                   What was synced is safe; other changes of its last five seconds may be lost.";
    Cause::new(Kind::OwnerDied, None, message.into(), "alert ack", &[Kind::OwnerDied.name()])
}

impl Warnings {
    /// Looks for nodes that fail or stall. It must be called every second or so, and returns whether it found any.
    pub(crate) fn watch_nodes(&self, roster: &Roster, held: &BTreeMap<String, Duration>) -> bool {
        let state = &mut *self.state.lock();
        let (causes, now) = (state.nodes.look(roster, held), (self.world.clock)().seconds());
        for cause in &causes {
            match state.record.entries.iter_mut().find(|entry| entry.cause.key() == cause.key()) {
                Some(entry) if now.abs_diff(entry.recurred) < RECURRENCE_STEP => {}
                Some(entry) => (entry.cause, entry.recurred) = (cause.clone(), now),
                None => self.raise(state, roster, cause.clone()),
            }
        }
        !causes.is_empty()
    }

    /// The damage that the ledger has for each node, and when the last scrub ended.
    pub(super) fn damage(&self, roster: &Roster) -> (BTreeMap<String, u64>, u64) {
        let seen = self.metadata.read();
        let names = roster.view.members.iter().filter(|member| !member.has_left()).map(|member| &member.name);
        let counts = names.map(|name| (name.clone(), seen.ledger().damage(name).unwrap_or(0)));
        (counts.filter(|(_, times)| *times > 0).collect(), seen.job_cursors().scrub_ended().unwrap_or(0))
    }

    pub(super) fn review_incidents(
        &self,
        state: &mut State,
        roster: &Roster,
        (damage, scrub_ended): (BTreeMap<String, u64>, u64),
    ) {
        let now = (self.world.clock)().seconds();
        let known = std::mem::replace(&mut state.record.damage, damage.clone());
        for (name, &times) in damage.iter().filter(|&(name, times)| Some(times) > known.get(name)) {
            let message = format!(
                "Node {name:?} has returned damaged data {}. What is found is rebuilt from the others. If it recurs, replace the disk.",
                count(times, "time")
            );
            let cause = Cause::new(Kind::Damage, Some(name), message, "scrub", &[]);
            match state.record.entries.iter_mut().find(|entry| entry.cause.key() == cause.key()) {
                Some(entry) => (entry.cause, entry.recurred) = (cause, now),
                None => self.raise(state, roster, cause),
            }
        }
        for entry in state.record.entries.iter_mut().filter(|entry| entry.cause.kind == Kind::Damage) {
            // What a scrub finds is noticed here a moment after it has ended.
            if scrub_ended + BOUT.as_secs() >= entry.recurred {
                let arguments =
                    [Kind::Damage.name(), "--node"].map(str::to_owned).into_iter().chain(entry.cause.node.clone());
                entry.cause.remedy = ("alert ack".into(), arguments.collect());
            }
        }
        self.end(state, |entry| {
            let Some(name) = entry.cause.node.as_ref().filter(|_| entry.cause.kind.is_incident()) else { return false };
            let is_on_that_disk = |member: &Member| {
                member.name == *name && !member.has_left() && entry.medium.is_none_or(|medium| member.medium.is(medium))
            };
            let has_been_quiet =
                entry.cause.kind != Kind::Damage && now.saturating_sub(entry.recurred) >= QUIET_SECONDS;
            has_been_quiet || !roster.view.members.iter().any(is_on_that_disk)
        });
    }
}
