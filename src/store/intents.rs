//! The write-intent bitmap: which folders of chunks may differ from what the records say, and on which nodes.
//!
//! Only those are listed. It is stored with the commits, so it is as new as the records that it is about.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{BitOr, BitOrAssign};
use std::sync::Arc;

use mendfs_membership::Members;
use mendfs_meta::{IndexError, PoolRecord, Transaction};
use mendfs_node::{CHUNK_FOLDERS, NodeId};
use mendfs_stripe::StripeId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// A set of the folders that a node keeps its chunks in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Folders(u64);

impl Folders {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX >> (64 - CHUNK_FOLDERS));

    pub fn of(stripe: StripeId) -> Self {
        Self::from_iter([stripe.folder()])
    }

    pub fn contains(self, folder: u8) -> bool {
        self.0 >> folder & 1 == 1
    }

    pub fn covers(self, other: Self) -> bool {
        self | other == self
    }

    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..CHUNK_FOLDERS).filter(move |&folder| self.contains(folder))
    }
}

impl FromIterator<u8> for Folders {
    fn from_iter<I: IntoIterator<Item = u8>>(folders: I) -> Self {
        Self(folders.into_iter().filter(|&folder| folder < CHUNK_FOLDERS).fold(0, |all, folder| all | 1 << folder))
    }
}

impl BitOr for Folders {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Folders {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Bitmap {
    /// Chunks were being written or deleted here, on any node.
    busy: Folders,
    /// For each folder, the number of the view under which it last changed. A node that comes with that view or an
    /// older one may be a copy from before the change.
    changed_under: Vec<u64>,
    /// What has yet to be listed.
    in_doubt: BTreeMap<NodeId, Folders>,
}

impl PoolRecord for Bitmap {
    const NAME: &'static str = "write-intents";
}

impl Bitmap {
    fn covers(&self, other: &Self) -> bool {
        let has =
            |(node, &folders): (&NodeId, &Folders)| self.in_doubt.get(node).is_some_and(|own| own.covers(folders));
        self.busy.covers(other.busy) && self.changed_under == other.changed_under && other.in_doubt.iter().all(has)
    }
}

struct State {
    /// The writes and deletions under way in each folder.
    changes: [u32; CHUNK_FOLDERS as usize],
    changed_under: Vec<u64>,
    in_doubt: BTreeMap<NodeId, Folders>,
    /// What an inventory has taken on. A doubt that arises meanwhile calls for another.
    being_listed: BTreeMap<NodeId, Folders>,
    /// After a crash, the newest stripe whose folder has been doubted. The ids up to here may have been written with
    /// no commit to say so.
    frontier: Option<StripeId>,
    stored: Option<Bitmap>,
}

pub struct WriteIntents {
    members: Arc<Members>,
    state: Mutex<State>,
}

/// Keeps folders marked as busy until it is dropped.
pub struct Intent(Arc<WriteIntents>, Folders);

impl WriteIntents {
    /// `unsealed` are the stripes that the journal holds.
    pub(super) fn load(
        members: Arc<Members>,
        seen: &Transaction,
        unsealed: impl Iterator<Item = StripeId>,
    ) -> Result<Self, IndexError> {
        let (roster, last) = (members.roster(), seen.stripes().last_id()?);
        let is_whole = |bitmap: &Bitmap| bitmap.changed_under.len() == usize::from(CHUNK_FOLDERS);
        let stored = seen.pool_records().get::<Bitmap>()?.filter(is_whole);
        let Bitmap { mut busy, changed_under, in_doubt } = stored.clone().unwrap_or_else(|| {
            // An earlier format does not say what has changed.
            let (busy, number) =
                if last.0 == 0 { (Folders::NONE, 0) } else { (Folders::ALL, roster.view.lineage.id.number) };
            Bitmap { busy, changed_under: vec![number; CHUNK_FOLDERS.into()], in_doubt: BTreeMap::new() }
        });
        let frontier = (!roster.view.is_closed).then_some(StripeId(last.0.saturating_add(StripeId::RUN)));
        if let Some(frontier) = frontier {
            let around = [StripeId(last.0.saturating_sub(StripeId::RUN)), last, frontier];
            busy |= around.into_iter().chain(unsealed).map(StripeId::folder).collect();
        }
        let (changes, being_listed) = ([0; CHUNK_FOLDERS as usize], BTreeMap::new());
        let state = State { changes, changed_under, in_doubt, being_listed, frontier, stored }.into();
        let intents = Self { members, state };
        intents.doubt_everywhere(busy);
        Ok(intents)
    }

    /// For a pool that has just been made, whose nodes are known to be empty.
    pub(super) fn trust_all(&self) {
        self.members.take_arrivals();
        self.state.lock().in_doubt.clear();
    }

    /// Chunks in these folders are about to be written or deleted.
    pub fn begin(self: &Arc<Self>, folders: Folders) -> Intent {
        self.count(folders, 1);
        Intent(self.clone(), folders)
    }

    fn count(&self, folders: Folders, step: i32) {
        let (number, state) = (self.members.roster().view.lineage.id.number, &mut *self.state.lock());
        for folder in folders.iter().map(usize::from) {
            state.changes[folder] = state.changes[folder].saturating_add_signed(step);
            state.changed_under[folder] = state.changed_under[folder].max(number);
        }
    }

    /// The node may lack chunks in these folders that no record calls bad, or have some that none names.
    pub fn doubt(&self, node: NodeId, folders: Folders) {
        self.state.lock().doubt(node, folders);
    }

    pub fn doubt_everywhere(&self, folders: Folders) {
        let roster = self.members.roster();
        let may_be_listed = roster.view.members.iter().filter(|member| !member.has_left() || member.given_up);
        may_be_listed.for_each(|member| self.doubt(member.id, folders));
    }

    /// Takes note of a chunk that no record names. If a crash has left it, later ones may follow.
    pub fn note_stray(&self, stripe: StripeId) {
        let next = StripeId(stripe.0.saturating_add(StripeId::RUN));
        let is_next = |frontier: &&mut StripeId| next > **frontier && stripe.0 <= frontier.0 + StripeId::RUN;
        let passed =
            self.state.lock().frontier.as_mut().filter(is_next).map(|frontier| std::mem::replace(frontier, next));
        if let Some(passed) = passed.filter(|passed| passed.folder() != next.folder()) {
            self.doubt_everywhere(Folders::of(next) | Folders::of(StripeId(passed.0 + StripeId::RUN)));
        }
    }

    fn with_arrivals(&self) -> parking_lot::MutexGuard<'_, State> {
        let mut state = self.state.lock();
        for (node, number) in self.members.take_arrivals() {
            let has_changed = |&folder: &u8| {
                state.changed_under[usize::from(folder)] >= number || state.changes[usize::from(folder)] > 0
            };
            let folders = (0..CHUNK_FOLDERS).filter(has_changed).collect();
            state.doubt(node, folders);
        }
        state
    }

    /// Whether a member that is online has a doubt which no inventory has taken on.
    pub fn are_in_doubt(&self) -> bool {
        let roster = self.members.roster();
        let is_there = |&node: &NodeId| {
            roster.view.member(node).is_some_and(|member| !member.has_left()) && roster.link(node).is_online()
        };
        self.with_arrivals().in_doubt.keys().any(is_there)
    }

    /// Takes on the doubts about these nodes. Each stays until it is [settled](Self::settle).
    pub fn take_on(&self, nodes: &BTreeSet<NodeId>) -> BTreeMap<NodeId, Folders> {
        let State { in_doubt, being_listed, .. } = &mut *self.with_arrivals();
        for (node, folders) in in_doubt.extract_if(.., |node, _| nodes.contains(node)) {
            *being_listed.entry(node).or_default() |= folders;
        }
        being_listed.iter().filter(|(node, _)| nodes.contains(node)).map(|(&node, &folders)| (node, folders)).collect()
    }

    /// The folder has been listed, and what was wrong in it has been published or discarded.
    pub fn settle(&self, node: NodeId, folder: u8) {
        let being_listed = &mut self.state.lock().being_listed;
        being_listed.entry(node).and_modify(|folders| folders.0 &= !(1 << folder));
        being_listed.retain(|_, folders| *folders != Folders::NONE);
    }

    /// Adds the bitmap to a change if a crash would need it; with `even_to_clear`, if it has changed at all.
    pub(super) fn store(&self, change: &mut Transaction, even_to_clear: bool) -> Result<(), IndexError> {
        let (number, mut state) = (self.members.roster().view.lineage.id.number, self.with_arrivals());
        let busy: Folders = (0..CHUNK_FOLDERS).filter(|&folder| state.changes[usize::from(folder)] > 0).collect();
        busy.iter().for_each(|folder| state.changed_under[usize::from(folder)] = number);
        let mut now = Bitmap { busy, changed_under: state.changed_under.clone(), in_doubt: state.in_doubt.clone() };
        state.being_listed.iter().for_each(|(&node, &folders)| *now.in_doubt.entry(node).or_default() |= folders);
        if state.stored.as_ref().is_some_and(|stored| if even_to_clear { *stored == now } else { stored.covers(&now) })
        {
            return Ok(());
        }
        drop(state);
        change.pool_records_mut().set(&now)?;
        self.state.lock().stored = Some(now);
        Ok(())
    }
}

impl State {
    fn doubt(&mut self, node: NodeId, folders: Folders) {
        if folders != Folders::NONE {
            *self.in_doubt.entry(node).or_default() |= folders;
        }
    }
}

impl Intent {
    pub fn folders(&self) -> Folders {
        self.1
    }
}

impl Drop for Intent {
    fn drop(&mut self) {
        self.0.count(self.1, -1);
    }
}
