//! The latest things that happened to the pool, as the nodes hold them.
//!
//! What becomes of the pool and its members is found by comparing them with how they were last seen. That is stored
//! with the events, so a restart repeats none, and misses no change that came about meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs_error::Error;
use mendfs_membership::{EventRecord, Member, Members, Role, Roster};
use mendfs_meta::PoolRecord;
use mendfs_node::NodeId;
use mendfs_store::{Components, MetadataStore, RowRoom};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::report::{Event, Health};
use crate::words::dated;

const MOST_EVENTS: usize = 500;
/// The older events are written again only when this many more have joined them.
const MOST_RECENT: usize = 16;
/// While a node is away, events wait this long for a commit that is due anyway. One of their own would move the journal.
const PATIENCE: Duration = Duration::from_secs(60);

/// It is stored: append variants, and never reorder them.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Phase {
    Active,
    Spare,
    Draining,
    Drained,
    GivenUp,
}

#[derive(Clone, Serialize, Deserialize)]
struct Seen {
    /// A repair counts as degraded, since one that lacks room begins and ends again and again.
    health: Health,
    /// With whether each was away.
    members: BTreeMap<NodeId, (Phase, bool)>,
    scrub_ended: u64,
}

#[derive(Serialize, Deserialize)]
struct Recent {
    seen: Seen,
    events: Vec<EventRecord>,
}

#[derive(Default, Serialize, Deserialize)]
struct Older(Vec<EventRecord>);

impl PoolRecord for Recent {
    const NAME: &'static str = "recent-events";
}

impl PoolRecord for Older {
    const NAME: &'static str = "older-events";
}

struct State {
    recent: Recent,
    older: Older,
    unstored_since: Option<Instant>,
    has_older_changed: bool,
}

pub(crate) struct EventLog {
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    state: Mutex<State>,
}

fn phase(member: &Member) -> Phase {
    match member.role {
        Role::Active => Phase::Active,
        Role::Spare => Phase::Spare,
        _ if member.given_up => Phase::GivenUp,
        Role::Draining => Phase::Draining,
        Role::Retired | Role::ReplacedBy(_) => Phase::Drained,
    }
}

impl EventLog {
    pub(crate) fn open(store: &Components) -> Self {
        let Components { members, metadata, .. } = store.clone();
        let state = {
            // A fault of the index stays with it, and the next operation reports it.
            let seen = metadata.read();
            let recent = seen.pool_records().get().unwrap_or_default().unwrap_or_else(|| {
                let view = &members.roster().view;
                let members = view.members.iter().map(|member| (member.id, (phase(member), false))).collect();
                let scrub_ended = seen.job_cursors().scrub_ended().unwrap_or(0);
                Recent { seen: Seen { health: Health::Healthy, members, scrub_ended }, events: Vec::new() }
            });
            let older = seen.pool_records().get().unwrap_or_default().unwrap_or_default();
            State { recent, older, unstored_since: None, has_older_changed: false }
        };
        Self { members, metadata, state: state.into() }
    }

    /// Notes an event for each change since the last call. `health` is `None` while it is not yet known.
    pub(crate) fn observe(&self, roster: &Roster, health: Option<Health>) {
        let scrub_ended = self.metadata.read().job_cursors().scrub_ended().unwrap_or(0);
        let seen = &mut self.state.lock().recent.seen;
        for (member, link) in roster.members() {
            let note = |kind, what: &str| {
                self.members.note_event(kind, Some(&member.name), format!("Node {:?} {what}.", member.name));
            };
            let (now, before) = (phase(member), seen.members.get(&member.id).copied());
            let (was, was_away) = before.unwrap_or((now, false));
            // One that is about to be marked has never been there.
            if before.is_none() && !link.is_online() {
                continue;
            }
            // A command can give a node up before its absence has been seen here.
            let is_awaited = matches!(now, Phase::Active | Phase::Spare | Phase::Draining)
                || now == Phase::GivenUp && was != Phase::GivenUp;
            let absence = link.absence().filter(|_| is_awaited);
            match (&absence, was_away) {
                (Some((_, why)), false) => note("node-away", &format!("is away: {why}")),
                (None, true) if link.is_online() => note("node-back", "is back"),
                _ => {}
            }
            match (was, now, member.role) {
                _ if before.is_none() => note("node-joined", "has joined the pool"),
                _ if was == now => {}
                (_, Phase::GivenUp, Role::ReplacedBy(spare)) => {
                    note(
                        "node-given-up",
                        &format!("was given up, and spare {:?} takes its place", roster.member(spare).name),
                    );
                }
                (_, Phase::GivenUp, _) => note("node-given-up", "was given up, and its data goes to the others"),
                (_, Phase::Draining, _) => note("node-draining", "is being drained"),
                (_, Phase::Drained, _) => note("node-retired", "holds nothing now"),
                (Phase::Spare, ..) => note("node-joined", "is no longer a spare, and takes data"),
                _ => note("node-joined", "has joined the pool again"),
            }
            seen.members.insert(member.id, (now, absence.is_some() && now != Phase::GivenUp));
        }
        if std::mem::replace(&mut seen.scrub_ended, scrub_ended) != scrub_ended {
            self.members.note_event("scrub-ended", None, "A scrub has verified all data.");
        }
        let health = health.map_or(seen.health, |now| if now == Health::Repairing { Health::Degraded } else { now });
        if std::mem::replace(&mut seen.health, health) != health {
            let (kind, message) = match health {
                Health::Healthy => ("healthy", "The pool is healthy."),
                Health::Degraded | Health::Repairing => ("degraded", "The pool is degraded, and all data can be read."),
                Health::DataLoss => ("data-loss", "Some data cannot be read with the nodes that are there."),
            };
            self.members.note_event(kind, None, message);
        }
    }

    fn gathered(&self) -> parking_lot::MutexGuard<'_, State> {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        for event in self.members.take_events() {
            state.unstored_since.get_or_insert_with(Instant::now);
            if state.recent.events.len() >= MOST_RECENT {
                state.older.0.append(&mut state.recent.events);
                state.older.0.drain(..state.older.0.len().saturating_sub(MOST_EVENTS));
                state.has_older_changed = true;
            }
            state.recent.events.push(event);
        }
        guard
    }

    /// Oldest first, with those that could not be stored yet.
    pub(crate) fn all(&self) -> Vec<Event> {
        let state = self.gathered();
        let all = state.older.0.iter().chain(&state.recent.events).cloned();
        let shown = |EventRecord { seconds, kind, node, message }| Event { time: dated(seconds), kind, node, message };
        all.skip((state.older.0.len() + state.recent.events.len()).saturating_sub(MOST_EVENTS)).map(shown).collect()
    }

    /// Writes the new events, if that `is_cheap` or they have waited long. They are durable with the next commit.
    pub(crate) fn store(&self, is_cheap: bool) -> Result<(), Error> {
        let is_due = self.gathered().unstored_since.is_some_and(|since| is_cheap || since.elapsed() >= PATIENCE);
        // What room is left for metadata is kept for emptying the pool.
        if !is_due || self.metadata.row_room() != RowRoom::Plenty {
            return Ok(());
        }
        let (mut change, mut state) = (self.metadata.begin(), self.gathered());
        change.pool_records_mut().set(&state.recent)?;
        if state.has_older_changed {
            change.pool_records_mut().set(&state.older)?;
        }
        change.publish();
        (state.unstored_since, state.has_older_changed) = (None, false);
        Ok(())
    }
}
