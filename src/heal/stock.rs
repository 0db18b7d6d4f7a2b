//! Taking stock: comparing what each node holds with what the records say that it should.
//!
//! Only names and lengths are looked at. What is missing is marked bad, and what no record names
//! becomes garbage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;

use super::Healer;
use crate::code::Positions;
use crate::error::Error;
use crate::membership::Roster;
use crate::meta::{IndexError, StripeKey};
use crate::node::{CHUNK_FOLDERS, Folder, Link, NodeId};
use crate::store::State;
use crate::stripe::{ChunkId, StripeId, StripeRecord};

/// A stock-taking that lasts longer than this is repeated on request only after a rest.
const QUICK: Duration = Duration::from_secs(1);
const REST_FACTOR: u32 = 20;
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// Whatever has deleted chunks may still be at it, as a slow `rm -rf` is. So after a loss, stock is taken again at
/// pauses that double up to this, for as long as they find nothing.
const LAST_FOLLOW_UP: Duration = Duration::from_secs(64);
const FIRST_FOLLOW_UP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Stock {
    /// The count of admissions when it was last taken in full.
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

impl Stock {
    /// Whether the records say what each member that has been online since `admissions` lacks.
    pub(super) fn is_current(&self, admissions: u64) -> bool {
        self.is_complete && self.admissions == Some(admissions)
    }
}

/// The length of each chunk in one folder of one node.
type Shelf = BTreeMap<ChunkId, u64>;

impl Healer {
    /// Whether a node has come online, and it is not yet known what it holds.
    pub(super) fn awaits_stock(&self) -> bool {
        self.stocked_admissions.load(SeqCst) != self.store.members.admissions.load(SeqCst)
    }

    /// Takes stock if nodes or chunks may have changed, or if it is `asked` for.
    pub(super) async fn take_stock(&self, stock: &mut Stock, asked: bool) -> Result<(), Error> {
        let (began, admissions) = (Instant::now(), self.store.members.admissions.load(SeqCst));
        let is_due = std::mem::take(&mut self.store.lock().stock_due)
            || stock.admissions != Some(admissions)
            || stock.retry_at.is_some_and(|at| began >= at);
        if !(is_due || asked && stock.rests_until.is_none_or(|until| began >= until)) {
            return Ok(());
        }
        // If this is cut short, the next call starts again.
        stock.admissions = None;
        let mut is_complete = true;
        for folder in 0..CHUNK_FOLDERS {
            is_complete &= self.take_stock_of(folder, is_due && self.store.is_writable()).await?;
        }
        self.store.audit_metadata(false).await;
        self.stocked_admissions.store(admissions, SeqCst);
        let took = began.elapsed();
        let faults_found = self.store.lock().faults_found;
        let follow_up = if faults_found == stock.faults_found {
            stock.follow_up.map(|pause| 2 * pause).filter(|&pause| pause <= LAST_FOLLOW_UP)
        } else {
            Some(FIRST_FOLLOW_UP)
        };
        let pause = if is_complete { follow_up } else { Some(RETRY_AFTER) };
        *stock = Stock {
            admissions: Some(admissions),
            rests_until: (took > QUICK).then(|| Instant::now() + REST_FACTOR * took),
            retry_at: pause.map(|pause| Instant::now() + pause.max(REST_FACTOR * took)),
            follow_up,
            faults_found,
            is_complete,
        };
        Ok(())
    }

    /// Returns whether every node that is online gave its list.
    async fn take_stock_of(&self, folder: u8, sweep: bool) -> Result<bool, Error> {
        // The records come first: a chunk is on its node before a record names it.
        let records: Vec<(StripeKey, StripeRecord)> =
            self.store.lock().tables.under(&folder).collect::<Result<_, _>>()?;
        if records.is_empty() && !sweep {
            return Ok(true);
        }
        let roster = self.store.roster();
        let online = roster.members().filter(|(member, link)| !member.has_left() && link.is_online());
        let links: Vec<&Arc<Link>> = online.map(|(_, link)| link).collect();
        let listings = join_all(links.iter().map(|link| link.list(Folder::Chunks(folder)))).await;
        let parse = |(file, bytes): (String, u64)| {
            Some((ChunkId::parse(&file).filter(|chunk| chunk.name().folder == Folder::Chunks(folder))?, bytes))
        };
        let shelve = |(link, listing): (&&Arc<Link>, Result<Vec<_>, _>)| {
            Some((link.id(), listing.ok()?.into_iter().filter_map(parse).collect()))
        };
        let mut shelves: BTreeMap<NodeId, Shelf> = links.iter().zip(listings).filter_map(shelve).collect();

        for (StripeKey { stripe, .. }, record) in &records {
            self.store.lock().check_stripe(&roster, *stripe, record, &mut shelves)?;
        }
        for (&node, shelf) in shelves.iter().filter(|_| sweep) {
            for (&chunk, &bytes) in shelf {
                let mut state = self.store.lock();
                if state.is_stray(&self.store.roster(), node, chunk)? {
                    state.discard_stray(node, chunk, bytes);
                }
            }
        }
        Ok(shelves.len() == links.len())
    }
}

impl State {
    /// Takes a stripe's chunks off the shelves, and marks those that are not there whole.
    fn check_stripe(
        &mut self,
        roster: &Roster,
        id: StripeId,
        seen: &StripeRecord,
        shelves: &mut BTreeMap<NodeId, Shelf>,
    ) -> Result<(), IndexError> {
        let Some(layout) = self.census.layout(seen.layout).cloned() else { return Ok(()) };
        let (mut missing, mut misshapen) = (Positions::NONE, Positions::NONE);
        for (position, &node) in layout.nodes.iter().enumerate() {
            let Some(shelf) = shelves.get_mut(&roster.holder(node)) else { continue };
            match shelf.remove(&ChunkId {
                stripe: id,
                position: position as u8,
                generation: seen.generations[position],
            }) {
                None => missing.insert(position),
                Some(bytes) if bytes != layout.geometry(position, seen.symbol_bytes as usize).file_bytes() => {
                    misshapen.insert(position)
                }
                Some(_) => {}
            }
        }
        if !(missing | misshapen).is_empty() {
            for position in (self.mark_bad(id, seen, missing | misshapen)? & misshapen).iter() {
                self.count_damage(&roster.member(roster.holder(layout.nodes[position])).name)?;
            }
        }
        Ok(())
    }

    /// Whether no stripe has, or is about to have, this chunk on this node.
    fn is_stray(&self, roster: &Roster, node: NodeId, chunk: ChunkId) -> Result<bool, IndexError> {
        let stripe = &chunk.stripe;
        if self.busy.contains(stripe) || self.lost.contains(stripe) || self.unsealed_policy(*stripe).is_some() {
            return Ok(false);
        }
        let position = usize::from(chunk.position);
        Ok(self.record(chunk.stripe)?.is_none_or(|record| {
            record.generations.get(position) != Some(&chunk.generation)
                || roster.holder(self.layout_of(&record).nodes[position]) != node
        }))
    }
}
