//! Warnings that stay, across restarts too, until their cause is gone or an operator acknowledges them.
//!
//! A *condition* can be seen for as long as it lasts, so the nodes hold only whether it has been told of and
//! acknowledged. An *incident* is over once it has happened, so they hold the warning itself.

mod conditions;
mod incidents;
mod kind;
mod widths;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs_error::Error;
use mendfs_membership::{Members, Roster};
use mendfs_meta::PoolRecord;
use mendfs_node::Medium;
use mendfs_node::environment::World;
use mendfs_store::{Components, MetadataStore};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub use self::conditions::Standbys;
pub(crate) use self::conditions::{Conditions, MONTH};
use self::incidents::NodeWatch;
pub(crate) use self::kind::Kind;
pub(crate) use self::widths::Widths;
use crate::report::Warning;
use crate::words::{command, dated};

/// A condition that comes and goes is the same warning until it has been gone for this long.
const SETTLING: Duration = Duration::from_secs(60);
/// When an incident last recurred is stored again only after this many seconds.
const RECURRENCE_STEP: u64 = 3600;

type Key = (Kind, Option<String>);

/// A cause for a warning, as it is now.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cause {
    pub kind: Kind,
    pub node: Option<String>,
    pub message: String,
    /// The words of the command that helps, which come before the pool file and after it. Machines name that apart.
    pub remedy: (String, Vec<String>),
}

impl Cause {
    fn new(kind: Kind, node: Option<&str>, message: String, verb: &str, arguments: &[&str]) -> Self {
        let remedy = (verb.to_owned(), arguments.iter().map(|&word| word.to_owned()).collect());
        Self { kind, node: node.map(str::to_owned), message, remedy }
    }

    fn key(&self) -> Key {
        (self.kind, self.node.clone())
    }

    fn warning(&self, roster: &Roster, since: Option<u64>) -> Warning {
        let (Self { kind, node, message, .. }, (verb, arguments)) = (self.clone(), &self.remedy);
        let command = command(verb, &roster.config, &arguments.iter().map(String::as_str).collect::<Vec<_>>());
        Warning { kind: kind.name().to_owned(), node, message, command, since: since.map(dated) }
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    cause: Cause,
    /// In seconds since 1970, as is `recurred`.
    since: u64,
    recurred: u64,
    /// What its node was on, since a new disk ends the incidents of the old one.
    medium: Option<Medium>,
    is_told: bool,
    is_acknowledged: bool,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Record {
    entries: Vec<Entry>,
    /// How much of the ledger's damage on each node has been warned of.
    damage: BTreeMap<String, u64>,
}

impl PoolRecord for Record {
    const NAME: &'static str = "warnings";
}

#[derive(Default)]
struct State {
    record: Record,
    stored: Record,
    /// The conditions as of the last review, each with when this process first saw it.
    conditions: BTreeMap<Key, (Cause, Instant)>,
    /// When each condition that still has an entry was first found gone.
    gone: BTreeMap<Key, Instant>,
    nodes: NodeWatch,
    has_noted_last_owner: bool,
}

pub(crate) struct Warnings {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    state: Mutex<State>,
    pub standbys: Mutex<Standbys>,
}

impl State {
    fn entry(&self, key: &Key) -> Option<&Entry> {
        self.record.entries.iter().find(|entry| entry.cause.key() == *key)
    }

    /// Each warning as it reads now, with its entry once it has one.
    fn current(&self) -> Vec<(&Cause, Option<&Entry>)> {
        let incidents = self.record.entries.iter().filter(|entry| entry.cause.kind.is_incident());
        let conditions = self.conditions.iter().map(|(key, (cause, _))| (cause, self.entry(key)));
        let mut all: Vec<_> = conditions.chain(incidents.map(|entry| (&entry.cause, Some(entry)))).collect();
        all.sort_by_key(|(cause, _)| cause.key());
        all
    }
}

impl Warnings {
    pub(crate) fn open(store: &Components) -> Self {
        let Components { world, members, metadata, .. } = store.clone();
        // A fault of the index stays with it, and the next operation reports it.
        let stored: Record = metadata.read().pool_records().get().unwrap_or_default().unwrap_or_default();
        let state = State { record: stored.clone(), stored, ..State::default() }.into();
        Self { world, members, metadata, state, standbys: Mutex::default() }
    }

    pub(crate) fn is_raised(&self, kind: Kind, node: Option<&str>) -> bool {
        let (state, key) = (self.state.lock(), (kind, node.map(str::to_owned)));
        state.conditions.contains_key(&key) || state.entry(&key).is_some() && !state.gone.contains_key(&key)
    }

    /// Whether time alone may raise a warning, or end one.
    pub(crate) fn is_unsettled(&self) -> bool {
        let state = self.state.lock();
        !state.gone.is_empty() || state.conditions.keys().any(|key| state.entry(key).is_none())
    }

    fn raise(&self, state: &mut State, roster: &Roster, cause: Cause) {
        self.members.note_event(cause.kind.name(), cause.node.as_deref(), &cause.message);
        tracing::warn!("{}", cause.message);
        let medium = cause.node.as_ref().and_then(|name| roster.named(name).ok()).map(|(_, member)| member.medium);
        let now = (self.world.clock)().seconds();
        state.record.entries.retain(|entry| entry.cause.key() != cause.key());
        state.record.entries.push(Entry {
            cause,
            since: now,
            recurred: now,
            medium,
            is_told: false,
            is_acknowledged: false,
        });
    }

    fn end(&self, state: &mut State, is_over: impl Fn(&Entry) -> bool) {
        for Entry { cause, .. } in state.record.entries.extract_if(.., |entry| is_over(entry)) {
            let message = format!("The cause of the warning {:?} is gone.", cause.kind.name());
            self.members.note_event("warning-ended", cause.node.as_deref(), message);
        }
    }

    /// Takes `conditions` for all that there are now. Seen `from_outside`, the owner's word stands for what only it knows.
    pub(crate) fn review(&self, roster: &Roster, mut conditions: Vec<Cause>, from_outside: bool) {
        let damage = self.damage(roster);
        let state = &mut *self.state.lock();
        if from_outside {
            let stored = state.record.entries.iter().map(|entry| &entry.cause);
            conditions.extend(stored.filter(|cause| cause.kind.is_the_owners_word()).cloned());
        } else if !std::mem::replace(&mut state.has_noted_last_owner, true) && self.members.was_left_open() {
            self.raise(state, roster, incidents::owner_died());
        }
        self.review_incidents(state, roster, damage);

        let earlier = std::mem::take(&mut state.conditions);
        for cause in conditions {
            let since = earlier.get(&cause.key()).map_or_else(Instant::now, |(_, since)| *since);
            if state.entry(&cause.key()).is_none() && since.elapsed() >= cause.kind.patience(&roster.config) {
                self.raise(state, roster, cause.clone());
            }
            state.conditions.entry(cause.key()).or_insert((cause, since));
        }
        let ended = state.record.entries.iter().map(|entry| entry.cause.key());
        let ended = ended.filter(|key| !key.0.is_incident() && !state.conditions.contains_key(key));
        let gone = ended.map(|key| (key.clone(), state.gone.get(&key).copied().unwrap_or_else(Instant::now)));
        let (over, settling): (BTreeMap<_, _>, _) =
            gone.partition(|((kind, _), since)| !kind.may_flap() || since.elapsed() >= SETTLING);
        state.gone = settling;
        self.end(state, |entry| over.contains_key(&entry.cause.key()));
    }

    /// The warnings on show, and those that have been acknowledged.
    pub(crate) fn shown(&self, roster: &Roster) -> (Vec<Warning>, Vec<Warning>) {
        let (mut open, mut acknowledged) = (Vec::new(), Vec::new());
        for (cause, entry) in self.state.lock().current() {
            let list = if entry.is_some_and(|entry| entry.is_acknowledged) { &mut acknowledged } else { &mut open };
            list.push(cause.warning(roster, entry.map(|entry| entry.since)));
        }
        (open, acknowledged)
    }

    /// Those that have lasted long enough to tell of, and have not been.
    pub(crate) fn untold(&self, roster: &Roster) -> Vec<Warning> {
        let state = self.state.lock();
        let raised = state.current().into_iter().filter_map(|(cause, entry)| Some((cause, entry?)));
        let untold = raised.filter(|(_, entry)| !entry.is_told && !entry.is_acknowledged);
        untold.map(|(cause, entry)| cause.warning(roster, Some(entry.since))).collect()
    }

    pub(crate) fn note_told(&self, told: &Warning) {
        let is_it = |entry: &&mut Entry| (entry.cause.kind.name(), &entry.cause.node) == (&told.kind, &told.node);
        self.state.lock().record.entries.iter_mut().filter(is_it).for_each(|entry| entry.is_told = true);
    }

    /// Takes the warnings on show that match off it, and returns them. One that recurs is a new warning.
    pub(crate) fn acknowledge(&self, roster: &Roster, kind: Option<&str>, node: Option<&str>) -> Vec<Warning> {
        let state = &mut *self.state.lock();
        let matches = |(cause, entry): &(&Cause, Option<&Entry>)| {
            kind.is_none_or(|kind| kind == cause.kind.name())
                && node.is_none_or(|node| cause.node.as_deref() == Some(node))
                && !entry.is_some_and(|entry| entry.is_acknowledged)
        };
        let causes: Vec<Cause> = state.current().into_iter().filter(matches).map(|(cause, _)| cause.clone()).collect();
        for cause in &causes {
            if state.entry(&cause.key()).is_none() {
                self.raise(state, roster, cause.clone());
            }
            let message = format!("The warning {:?} was acknowledged.", cause.kind.name());
            self.members.note_event("acknowledged", cause.node.as_deref(), message);
            state.record.entries.retain_mut(|entry| {
                entry.is_acknowledged |= entry.cause.key() == cause.key();
                !(entry.is_acknowledged && entry.cause.kind.is_incident())
            });
            state.nodes.forgive(cause);
        }
        causes.iter().map(|cause| cause.warning(roster, None)).collect()
    }

    /// Writes the record if it has changed. It is durable with the next commit.
    pub(crate) fn store(&self) -> Result<(), Error> {
        let has_changed = |state: &State| state.record != state.stored;
        if !has_changed(&self.state.lock()) {
            return Ok(());
        }
        let (mut change, mut state) = (self.metadata.begin(), self.state.lock());
        change.pool_records_mut().set(&state.record)?;
        if !change.fits()? {
            return Err(Error::NoSpace);
        }
        change.publish();
        state.stored = state.record.clone();
        Ok(())
    }
}
