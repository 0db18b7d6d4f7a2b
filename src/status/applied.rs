//! The pool file as it was last applied. The nodes hold it, so that it can be recovered and edits can be told from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_membership::{Members, Roster};
use mendfs_meta::{PoolRecord, Transaction};
use mendfs_node::NodeId;
use mendfs_node::environment::World;
use mendfs_planner::config::{Description, Edit, Effect, PoolFile};
use mendfs_store::{Components, MetadataStore};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredPoolFile {
    text: String,
    /// The keys that the pool file had, and `text` lacks.
    pub left_out: Vec<String>,
    /// The number in each node's marker, by the node's name in `text`.
    pub markers: BTreeMap<String, NodeId>,
    /// When the pool was made, or else first described, in seconds since 1970.
    pub(crate) since: u64,
    /// Whether it is scrubbed monthly unless its pool file says otherwise. Pools of earlier releases are not.
    pub(crate) scrubs_by_default: bool,
}

impl PoolRecord for StoredPoolFile {
    const NAME: &'static str = "pool-file";
}

impl StoredPoolFile {
    pub fn read(seen: &Transaction) -> Result<Option<Self>, Error> {
        Ok(seen.pool_records().get()?)
    }

    pub fn parse(&self) -> Result<PoolFile, Error> {
        Description::parse(&self.text).map_err(|error| Error::Description(error.into()))
    }

    fn describe(&mut self, config: &PoolFile) {
        let description = config.description();
        (self.text, self.left_out) = (description.to_string(), description.left_out().to_vec());
        self.markers.retain(|name, _| config.node(name).is_some());
    }
}

struct State {
    record: StoredPoolFile,
    stored: Option<StoredPoolFile>,
    /// What `record` says.
    applied: Description,
    /// The pool file in force, as of the last look.
    in_force: Arc<PoolFile>,
    /// The file on disk, if anyone has looked since, or why it cannot be read.
    on_disk: Option<Result<Arc<PoolFile>, String>>,
}

/// How the pool file on disk differs from what is in force.
pub(crate) struct Waiting {
    pub edits: Vec<Edit>,
    pub unreadable: Option<String>,
}

pub struct AppliedPoolFile {
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    opened_with: Arc<PoolFile>,
    state: Mutex<State>,
}

fn is_placement(edit: &Edit) -> bool {
    edit.effect == Effect::Placement
}

impl AppliedPoolFile {
    /// Takes up the pool file that the pool was opened with, as far as that needs no `apply`. No policy in force is
    /// weaker than the applied one afterwards.
    pub fn open(store: &Components) -> Self {
        let Components { world, members, metadata, .. } = store.clone();
        // A fault of the index stays with it, and the next operation reports it.
        let stored = StoredPoolFile::read(&metadata.read()).unwrap_or_default();
        let applied = stored.as_ref().and_then(|stored| stored.parse().ok());
        let config = members.roster().config.clone();
        let held = applied.as_ref().map(|applied| config.no_weaker_than(applied));
        if let Some(held) = held.filter(|held| !held.held_policies().is_empty()) {
            members.set_policies(held.into());
        }
        let mut record = stored.clone().unwrap_or_else(|| first_record(&world));
        let applied = applied.map(|applied| applied.description().clone());
        let applied = applied.filter(|applied| applied.edits(config.description()).iter().any(is_placement));
        let applied = applied.unwrap_or_else(|| {
            record.describe(&config);
            config.description().clone()
        });
        let in_force = members.roster().config.clone();
        let state = State { record, stored, applied, in_force, on_disk: None }.into();
        Self { members, metadata, opened_with: config, state }
    }

    /// Stores the pool file of a pool that has just been made.
    pub fn create(store: &Components) -> Result<(), Error> {
        let this = Self::open(store);
        this.state.lock().record.scrubs_by_default = true;
        // So that a scrub in the pool's first second can be told from none.
        this.metadata.change(|change| {
            let made = change.job_cursors().scrub_ended()?;
            change.job_cursors_mut().end_scrub(made.saturating_sub(1));
            Ok::<_, Error>(())
        })?;
        this.store()
    }

    /// Only `apply` puts another pool file in force.
    fn caught_up(&self, roster: &Roster) -> parking_lot::MutexGuard<'_, State> {
        let mut state = self.state.lock();
        // The caller's roster may be from before an `apply` that another caller has seen.
        let config = self.members.roster().config.clone();
        if !Arc::ptr_eq(&state.in_force, &config) && config.held_policies().is_empty() {
            let edits = state.applied.edits(config.description());
            if !edits.is_empty() {
                self.members.note_event("applied", None, format!("The pool file was applied: {}.", listed(&edits)));
            }
            state.record.describe(&config);
            (state.applied, state.on_disk) = (config.description().clone(), None);
        }
        state.in_force = config;
        for member in roster.view.members.iter().filter(|member| roster.entry(member.id).is_some()) {
            // A node that was renamed with no `apply` is still known by its former name.
            if state.applied.has_node(&member.name) {
                state.record.markers.insert(member.name.clone(), member.marker);
            }
        }
        state
    }

    /// In seconds since 1970. The stored time starts as that of the pool's making, from which the schedule counts.
    pub(crate) fn last_scrub(&self) -> Option<u64> {
        let is_of_this_release = self.state.lock().record.scrubs_by_default;
        let seen = self.metadata.read();
        let (ended, root) = (seen.job_cursors().scrub_ended().ok()?, seen.files().get(Inode::ROOT).ok()??);
        let made = root.born.map_or(0, |born| born.seconds());
        (ended > made || ended == made && is_of_this_release).then_some(ended)
    }

    /// In TOML.
    pub(crate) fn text(&self) -> String {
        self.caught_up(&self.members.roster()).applied.to_string()
    }

    pub(crate) fn record(&self) -> StoredPoolFile {
        self.state.lock().record.clone()
    }

    pub(crate) fn note_on_disk(&self, file: Result<PoolFile, String>) {
        self.caught_up(&self.members.roster()).on_disk = Some(file.map(Arc::new));
    }

    /// The newest pool file that is known, applied or not.
    pub(crate) fn latest(&self, roster: &Roster) -> Arc<PoolFile> {
        self.caught_up(roster).on_disk.clone().and_then(Result::ok).unwrap_or_else(|| roster.config.clone())
    }

    pub(crate) fn waiting(&self, roster: &Roster) -> Waiting {
        let (latest, state) = (self.latest(roster), self.state.lock());
        let since = |former: &Description, effect| {
            former.edits(latest.description()).into_iter().filter(move |edit| edit.effect == effect)
        };
        let mut edits: Vec<Edit> = since(&state.applied, Effect::Placement).collect();
        // An edit that a mount took up for new data, and that has been undone since.
        edits.extend(
            edits.is_empty().then(|| since(state.in_force.description(), Effect::Placement)).into_iter().flatten(),
        );
        edits.extend(since(state.in_force.description(), Effect::Setting));
        if latest.on_change != state.in_force.on_change {
            edits.push(Edit { text: "`on_change` has changed".into(), effect: Effect::Setting });
        }
        edits.extend(since(self.opened_with.description(), Effect::Mount));
        Waiting { edits, unreadable: state.on_disk.clone().and_then(Result::err) }
    }

    /// Writes the record if it has changed. It is durable with the next commit.
    pub(crate) fn store(&self) -> Result<(), Error> {
        let has_changed = |state: &State| state.stored.as_ref() != Some(&state.record);
        if !has_changed(&self.caught_up(&self.members.roster())) {
            return Ok(());
        }
        let (mut change, mut state) = (self.metadata.begin(), self.state.lock());
        change.pool_records_mut().set(&state.record)?;
        if !change.fits()? {
            return Err(Error::NoSpace);
        }
        change.publish();
        state.stored = Some(state.record.clone());
        Ok(())
    }
}

fn first_record(world: &World) -> StoredPoolFile {
    StoredPoolFile { since: (world.clock)().seconds(), ..StoredPoolFile::default() }
}

/// The first few, as part of a sentence.
pub(crate) fn listed(edits: &[Edit]) -> String {
    const MOST_NAMED: usize = 4;
    let named: Vec<&str> = edits.iter().take(MOST_NAMED).map(|edit| edit.text.as_str()).collect();
    let more = (edits.len() > MOST_NAMED).then(|| format!(", and {} more", edits.len() - MOST_NAMED));
    named.join(", ") + &more.unwrap_or_default()
}
