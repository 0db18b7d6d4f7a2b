//! Taking inventory: comparing what each node holds with what the records say that it should.
//!
//! Only names and lengths are looked at. What is missing is marked bad, and what no record names
//! becomes garbage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Job, Scheduler, Turn};
use mendfs_membership::{Members, Roster};
use mendfs_meta::{IndexError, Transaction};
use mendfs_node::{CHUNK_FOLDERS, Folder, Link, NodeId};
use mendfs_store::{Checkpointer, Components, Garbage, MetadataStore, OpenStripes, RecheckSignal};
use mendfs_stripe::{ChunkId, StripeId, StripeRecord};
use parking_lot::Mutex;
use tokio::time::Instant;

/// An inventory that lasts longer than this is repeated on request only after a rest.
const QUICK: Duration = Duration::from_secs(1);
const REST_FACTOR: u32 = 20;
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// Whatever has deleted chunks may still be at it, as a slow `rm -rf` is. So after a loss, inventory is taken again at
/// pauses that double up to this, for as long as they find nothing.
const LAST_FOLLOW_UP: Duration = Duration::from_secs(64);
const FIRST_FOLLOW_UP: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
struct State {
    /// The count of admissions when it was last taken in full, or when the pool was opened.
    known_admissions: u64,
    /// The same, unless it has yet to be taken, or that was cut short.
    admissions: Option<u64>,
    rests_until: Option<Instant>,
    /// When to take it again unasked.
    retry_at: Option<Instant>,
    follow_up: Option<Duration>,
    /// The count of faults found when it was last taken.
    faults_found: u64,
    /// Whether every node that was online gave its list.
    is_complete: bool,
}

/// The length of each chunk in one folder of one node.
type Listing = BTreeMap<ChunkId, u64>;

pub struct Inventory {
    members: Arc<Members>,
    recheck: Arc<RecheckSignal>,
    garbage: Arc<Garbage>,
    metadata: Arc<MetadataStore>,
    open: Arc<OpenStripes>,
    checkpointer: Arc<Checkpointer>,
    scheduler: Arc<Scheduler>,

    state: Mutex<State>,
}

impl Inventory {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>) -> Self {
        let Components { members, recheck, garbage, metadata, open, checkpointer, .. } = store.clone();
        let state = State { known_admissions: members.admissions(), ..State::default() }.into();
        Self { members, recheck, garbage, metadata, open, checkpointer, scheduler, state }
    }

    /// Whether a node has come online, and it is not yet known what it holds.
    pub fn is_awaited(&self) -> bool {
        self.state.lock().known_admissions != self.members.admissions()
    }

    /// Whether the records say what each member that is online lacks.
    pub fn is_current(&self) -> bool {
        let state = *self.state.lock();
        state.is_complete && state.admissions == Some(self.members.admissions()) && !self.recheck.is_inventory_due()
    }

    /// Takes inventory if nodes or chunks may have changed, or if it is `asked` for.
    #[boxed]
    pub async fn take(&self, asked: bool) -> Result<(), Error> {
        self.take_in(&self.scheduler.turn(Job::Members).await, asked).await
    }

    pub(crate) async fn take_in(&self, _turn: &Turn<'_>, asked: bool) -> Result<(), Error> {
        let state = *self.state.lock();
        let (began, admissions) = (Instant::now(), self.members.admissions());
        let is_due = self.recheck.take_inventory_due()
            || state.admissions != Some(admissions)
            || state.retry_at.is_some_and(|at| began >= at);
        if !(is_due || asked && state.rests_until.is_none_or(|until| began >= until)) {
            return Ok(());
        }
        // If this is cut short, the next call starts again.
        self.state.lock().admissions = None;
        let mut is_complete = true;
        let swept = if is_due && self.members.is_writable() { Some(self.folders_in_use().await) } else { None };
        for folder in 0..CHUNK_FOLDERS {
            is_complete &= self.take_of(folder, swept.as_ref().is_some_and(|swept| swept.contains(&folder))).await?;
        }
        self.checkpointer.audit(false).await;
        let took = began.elapsed();
        let faults_found = self.recheck.faults_found();
        let follow_up = if faults_found == state.faults_found {
            state.follow_up.map(|pause| 2 * pause).filter(|&pause| pause <= LAST_FOLLOW_UP)
        } else {
            Some(FIRST_FOLLOW_UP)
        };
        let pause = if is_complete { follow_up } else { Some(RETRY_AFTER) };
        *self.state.lock() = State {
            known_admissions: admissions,
            admissions: Some(admissions),
            rests_until: (took > QUICK).then(|| Instant::now() + REST_FACTOR * took),
            retry_at: pause.map(|pause| Instant::now() + pause.max(REST_FACTOR * took)),
            follow_up,
            faults_found,
            is_complete,
        };
        Ok(())
    }

    /// The folders of chunks that some node has, or may have.
    async fn folders_in_use(&self) -> BTreeSet<u8> {
        let roster = self.members.roster();
        let answers = join_all(online_links(&roster).into_iter().map(|link| link.chunk_folders())).await;
        answers.into_iter().flat_map(|answer| answer.unwrap_or_else(|_| (0..CHUNK_FOLDERS).collect())).collect()
    }

    /// Returns whether every node that is online gave its list.
    async fn take_of(&self, folder: u8, sweep: bool) -> Result<bool, Error> {
        // The records come first: a chunk is on its node before a record names it.
        let records: Vec<_> = self.metadata.read().stripes().records_in(folder).collect::<Result<_, _>>()?;
        if records.is_empty() && !sweep {
            return Ok(true);
        }
        let roster = self.members.roster();
        let links = online_links(&roster);
        let listings = join_all(links.iter().map(|link| link.list(Folder::Chunks(folder)))).await;
        let parse = |(file, bytes): (String, u64)| {
            Some((ChunkId::parse(&file).filter(|chunk| chunk.name().folder == Folder::Chunks(folder))?, bytes))
        };
        let of_node = |(link, listing): (&&Arc<Link>, Result<Vec<_>, _>)| {
            Some((link.id(), listing.ok()?.into_iter().filter_map(parse).collect()))
        };
        let mut by_node: BTreeMap<NodeId, Listing> = links.iter().zip(listings).filter_map(of_node).collect();

        for (stripe, record) in &records {
            self.metadata.change(|change| check_stripe(change, &roster, *stripe, record, &mut by_node))?;
        }
        for (&node, listing) in by_node.iter().filter(|_| sweep) {
            listing.iter().try_for_each(|(&chunk, &bytes)| self.discard_if_stray(node, chunk, bytes))?;
        }
        Ok(by_node.len() == links.len())
    }

    /// Discards a chunk unless some stripe has it, or is about to have it, on this node.
    fn discard_if_stray(&self, node: NodeId, chunk: ChunkId, bytes: u64) -> Result<(), IndexError> {
        let (id, position) = (chunk.stripe, usize::from(chunk.position));
        // As a writer, so that no stripe gets its record between two of these looks.
        let change = self.metadata.begin();
        let is_named = |record: StripeRecord| {
            record.generations.get(position) == Some(&chunk.generation)
                && self.members.roster().holder(change.stripes().layout_of(&record).nodes[position]) == node
        };
        let is_awaited = self.garbage.expects(id) || self.open.policy(id).is_some() || change.stripes().is_lost(id)?;
        if !is_awaited && !change.stripes().record(id)?.is_some_and(is_named) {
            self.garbage.discard_chunk(node, chunk, bytes);
        }
        Ok(())
    }
}

fn online_links(roster: &Roster) -> Vec<&Arc<Link>> {
    roster.members().filter(|(member, link)| !member.has_left() && link.is_online()).map(|(_, link)| link).collect()
}

/// Takes a stripe's chunks off the listings, and marks those that are not there whole.
fn check_stripe(
    change: &mut Transaction,
    roster: &Roster,
    id: StripeId,
    seen: &StripeRecord,
    by_node: &mut BTreeMap<NodeId, Listing>,
) -> Result<(), IndexError> {
    let Some(layout) = change.stats().layout(seen.layout).cloned() else { return Ok(()) };
    let (mut missing, mut misshapen) = (Positions::NONE, Positions::NONE);
    for (position, &node) in layout.nodes.iter().enumerate() {
        let Some(listing) = by_node.get_mut(&roster.holder(node)) else { continue };
        match listing.remove(&ChunkId { stripe: id, position: position as u8, generation: seen.generations[position] })
        {
            None => missing.insert(position),
            Some(bytes) if bytes != layout.geometry(position, seen.symbol_bytes as usize).file_bytes() => {
                misshapen.insert(position)
            }
            Some(_) => {}
        }
    }
    if !(missing | misshapen).is_empty() {
        for position in (change.stripes_mut().mark_bad(id, seen, missing | misshapen)? & misshapen).iter() {
            change.ledger_mut().count_damage(&roster.member(roster.holder(layout.nodes[position])).name)?;
        }
    }
    Ok(())
}
