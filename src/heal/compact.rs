//! Compaction: rewriting stripes that are partly dead or very short, and files that have fallen into shreds.

use std::collections::{BTreeMap, BTreeSet};

use super::mover::{MOST_EXTENTS, Movers};
use super::progress::Job;
use super::{Healer, Walk};
use crate::code::Positions;
use crate::error::Error;
use crate::file::Inode;
use crate::meta::{IndexError, UserKey};
use crate::store::{Extent, Purpose, State};
use crate::stripe::{StripeId, StripeRecord};

/// Short stripes of one policy are merged once there are this many.
const SHORT_STRIPES: usize = 8;
/// A chunk's length of a file that is in more extents than this is rewritten in order.
const MOST_EXTENTS_A_WINDOW: usize = 8;
/// While files change, dead data may pile up to this many chunks, or to the size of the live data.
const BUSY_DEAD_CHUNKS: u64 = 256;

/// How much work a freed byte is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Zeal {
    Busy,
    Idle,
    /// The pool is full.
    Desperate,
}

impl Zeal {
    /// A stripe is rewritten when less than this share of it is live.
    fn least_live(self) -> f64 {
        match self {
            Self::Busy => 0.5,
            Self::Idle => 0.85,
            Self::Desperate => 0.97,
        }
    }
}

impl Healer {
    /// Returns whether there was anything to rewrite.
    pub(crate) async fn compact(&self, zeal: Zeal) -> Result<bool, Error> {
        let (store, mut knows_wear) = (&self.store, self.compacting.lock().await);
        if !*knows_wear {
            self.find_wear().await?;
            *knows_wear = true;
        }
        let (chunk_bytes, began) = (store.tuning.chunk_bytes as u64, tokio::time::Instant::now());
        let victims = self.victims(zeal)?;
        if victims.is_empty() {
            return Ok(false);
        }
        let gauge = self.jobs.begin(Job::Compact, victims.iter().map(|(live, _)| live).sum());
        let (mut movers, mut windows) = (Movers::new(store, Purpose::Reclaim), BTreeSet::new());
        for (live, stripe) in victims {
            let users = store.lock().users(stripe)?;
            for extent in users {
                // Putting a file in order is only worth it while nobody is shredding it again.
                let may_reorder = zeal == Zeal::Idle && store.lock().changed.is_none_or(|changed| changed <= began);
                queue(&mut movers, &store.lock(), extent, may_reorder.then_some(chunk_bytes), &mut windows)?;
                movers.pump().await?;
            }
            gauge.advance(live);
        }
        match movers.finish().await {
            Ok(()) | Err(Error::Unreadable(_)) => store.settle_space().await.map(|()| true),
            Err(error) => Err(error),
        }
    }

    /// Notes the stripes that were worn or short when the pool was opened.
    async fn find_wear(&self) -> Result<(), Error> {
        let mut walk = Walk::all();
        while let Some(stripes) = walk.step(&self.store, |_, _, _| true)? {
            for (id, record) in stripes {
                let mut state = self.store.lock();
                let full_bytes =
                    state.census.layout(record.layout).map(|layout| layout.full_bytes(self.store.tuning.chunk_bytes));
                if Some(state.live(id)? as usize) < full_bytes {
                    state.note_worn(id);
                }
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// The stripes to rewrite, with their live bytes, the emptiest first.
    fn victims(&self, zeal: Zeal) -> Result<Vec<(u64, StripeId)>, IndexError> {
        let chunk_bytes = self.store.tuning.chunk_bytes;
        let candidates = {
            let mut state = self.store.lock();
            let dead_bytes = state
                .census
                .classes()
                .map(|(.., tally)| tally.data_bytes)
                .sum::<u64>()
                .saturating_sub(state.live_bytes);
            let is_worth_a_look = match zeal {
                Zeal::Busy => dead_bytes > state.live_bytes.max(BUSY_DEAD_CHUNKS * chunk_bytes as u64),
                Zeal::Idle => std::mem::take(&mut state.has_new_wear),
                Zeal::Desperate => true,
            };
            if is_worth_a_look { state.worn.clone() } else { BTreeSet::new() }
        };
        let (mut victims, mut short) = (Vec::new(), BTreeMap::<String, Vec<_>>::new());
        for id in candidates {
            let mut state = self.store.lock();
            let Some(record) = state.record(id)? else {
                state.worn.remove(&id);
                continue;
            };
            let (live, layout) = (needed_bytes(&state, id, &record)?, state.layout_of(&record).clone());
            let share = live as f64 / f64::from(record.data_bytes);
            if !layout.code.decodable(Positions::all(layout.nodes.len()) - record.bad) {
                continue;
            } else if share < zeal.least_live() {
                victims.push((live, id));
            } else if (record.data_bytes as usize) < layout.full_bytes(chunk_bytes) / SHORT_STRIPES
                // A stripe that is short because its extents are tiny would come out of a merge as it went in.
                && state.tables.under::<UserKey>(&id).nth(MOST_EXTENTS / SHORT_STRIPES).is_none()
            {
                short.entry(layout.policy.clone()).or_default().push((live, id));
            } else if share >= Zeal::Desperate.least_live() {
                state.worn.remove(&id);
            }
        }
        victims.sort_unstable();
        victims.extend(short.into_values().filter(|stripes| stripes.len() >= SHORT_STRIPES).flatten());
        Ok(victims)
    }
}

/// What a stripe's live data would take in a new one. In a hot stripe, the fullest lane decides.
fn needed_bytes(state: &State, id: StripeId, record: &StripeRecord) -> Result<u64, IndexError> {
    let mut lanes = vec![0; state.layout_of(record).lanes()];
    if lanes.len() == 1 {
        return state.live(id).map(u64::from);
    }
    for extent in state.users(id)? {
        let lane = (extent.offset / record.symbol_bytes) as usize % lanes.len();
        lanes[lane] += extent.len as usize;
    }
    Ok(state.layout_of(record).padded_bytes(lanes.iter().max().unwrap_or(&0) * lanes.len()) as u64)
}

/// Queues an extent; or, if `window_bytes` is given and the file is in shreds around it, that whole window.
fn queue(
    movers: &mut Movers,
    state: &State,
    extent: Extent,
    window_bytes: Option<u64>,
    queued: &mut BTreeSet<(Inode, u64)>,
) -> Result<(), Error> {
    let mut extents = vec![extent];
    let start = window_bytes.map(|bytes| (extent.start / bytes * bytes, bytes));
    if let Some((start, bytes)) = start.filter(|(start, bytes)| extent.end() <= start + bytes) {
        if queued.contains(&(extent.inode, start)) {
            return Ok(());
        }
        let window = state.parts(extent.inode, start..start + bytes, usize::MAX)?;
        if window.len() > MOST_EXTENTS_A_WINDOW {
            queued.insert((extent.inode, start));
            extents = window;
        }
    }
    for extent in extents {
        if let Some(record) =
            state.record(extent.stripe)?.filter(|_| state.unchanged_parts(extent).is_ok_and(|parts| !parts.is_empty()))
        {
            movers.push_as_is(state, extent, &record)?;
        }
    }
    Ok(())
}
