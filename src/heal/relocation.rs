//! Writing one stripe of moved data, and turning extents to it.
//!
//! Data moves once, however many files and snapshots have it. Within its policy all of them follow. Into another policy
//! only the files that have that one or come to it with age do, and snapshots only if they lose no redundancy.

use std::collections::{BTreeMap, btree_map};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::ledger::Entry;
use crate::buffer::Buffer;
use crate::code::Positions;
use crate::error::Error;
use crate::membership::Roster;
use crate::meta::{Extent, IndexError, InodeRecord, Sharers, Transaction};
use crate::plan;
use crate::store::{Booking, Store, draft, leads_to, policy_of};
use crate::stripe::{Layout, Stripe, StripeId};

/// Writes one stripe and turns the extents to it. Returns why some could not be read, if so.
pub(super) async fn relocate(
    store: Arc<Store>,
    booking: Booking,
    lanes: Vec<Vec<Extent>>,
    is_repair: bool,
) -> Result<Option<Error>, Error> {
    let _memory = store.moving.take(booking.data_bytes()).await;
    let (layout, tap) = (booking.layout(), Mutex::default());
    let mut fetched = store.reader.read_extents(&lanes.concat(), Some(&tap)).await.into_iter();
    let (mut readable, mut unreadable) = (vec![Vec::new(); lanes.len()], None);
    for (lane, extents) in lanes.iter().enumerate() {
        for (&extent, outcome) in extents.iter().zip(&mut fetched) {
            match outcome {
                Ok(pieces) => readable[lane].push((extent, pieces)),
                Err(error) if !Sharers::default().of(&store.read(), extent)?.is_empty() => unreadable = Some(error),
                Err(_) => {}
            }
        }
    }
    let Some(Joined { data, data_bytes, offsets }) = join(layout, readable) else { return Ok(unreadable) };

    let (admissions, id) = (store.members.admissions(), store.books.change(|change| change.new_stripe_id())?);
    let (stripe, data) = draft((&store.world, &store.members), id, layout, data, data_bytes).await;
    let all = Positions::all(layout.nodes.len());
    let unrecorded = store.garbage.expect(&stripe, all);
    let put = stripe.write(data, all).await;
    store.gate.admit().await?;
    if put.stored & stripe.online() != all {
        return Err(store.roster().refusal(&stripe, &put));
    }
    let mut change = store.books.begin();
    change.put_record(id, &stripe.record, layout)?;
    let (mut sharers, roster) = (Sharers::default(), store.roster());
    // The first to turn may free the old stripe, which the others still need to be told from the new.
    let mut steps = BTreeMap::new();
    for (old, _) in &offsets {
        if let btree_map::Entry::Vacant(unknown) = steps.entry(old.stripe) {
            unknown.insert(Step::of(&store, &change, old.stripe, layout)?);
        }
    }
    for (old, offset) in offsets {
        let users = sharers.of(&change, old)?;
        steps[&old.stripe].turn(&mut change, &roster, (old, users), (&stripe, offset))?;
    }
    change.note_sealed(id, booking.data_bytes())?;
    if is_repair {
        let mut entry = Entry { helpers: tap.into_inner(), ..Entry::default() };
        entry.count_stored(&roster, &stripe, all);
        change.add_to_ledger(&entry.account(&roster, &layout.policy, "re-encode", true))?;
    }
    change.publish();
    unrecorded.recorded();
    drop(booking);
    store.doubts.want_stock_if(admissions != store.members.admissions());
    Ok(unreadable)
}

/// How the new stripe differs from an old one.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    SamePolicy,
    NoWeaker,
    Weaker,
}

impl Step {
    fn of(store: &Store, seen: &Transaction, old: StripeId, new: &Layout) -> Result<Self, IndexError> {
        let (roster, policy) = (store.roster(), store.policy_at(seen, old)?);
        if policy.as_ref() == Some(&new.policy) {
            return Ok(Self::SamePolicy);
        }
        let racks = |layout: &Layout| roster.racks_tolerated(layout, Positions::all(layout.nodes.len()));
        let had = match seen.record(old)? {
            _ if !seen.has_snapshots() => None,
            Some(record) => Some(seen.layout_of(&record)).map(|layout| (layout.tolerates, racks(layout))),
            None => (policy.and_then(|name| roster.config.policies.get(&name)))
                .map(|policy| (plan::tolerates(&roster.config, policy), policy.tolerate_racks())),
        };
        let is_weaker = had.is_some_and(|(nodes, had_racks)| new.tolerates < nodes || racks(new) < had_racks);
        Ok(if is_weaker { Self::Weaker } else { Self::NoWeaker })
    }

    /// Turns those `users` that follow to the copy of `moved`, which lies at `offset` of `stripe`.
    fn turn(
        self,
        change: &mut Transaction,
        roster: &Roster,
        (moved, users): (Extent, Vec<Extent>),
        (stripe, offset): (&Stripe, u32),
    ) -> Result<(), IndexError> {
        // While a snapshot is being restored, the rows of files must not be touched.
        let may_part = change.restoring().is_none();
        let leads_here =
            |file: InodeRecord| leads_to(policy_of(&file, &roster.config), &stripe.layout.policy, &roster.config);
        let mut taken_to = 0;
        for user in users {
            let is_asked = user.inode == moved.inode && user.life.is_past() == moved.life.is_past();
            let follows = match self {
                Self::SamePolicy => true,
                _ if user.life.is_past() => is_asked || self == Self::NoWeaker,
                Self::Weaker if !may_part => false,
                _ => is_asked || change.file(user.inode)?.is_some_and(leads_here),
            };
            if !follows {
                continue;
            }
            let start = offset + (user.offset - moved.offset);
            let shared_bytes = taken_to.clamp(start, start + user.len) - start;
            taken_to = taken_to.max(start + user.len);
            if self == Self::Weaker && !user.life.is_past() {
                change.repoint_present(user, stripe.id, start, shared_bytes)?;
            } else {
                change.repoint(user, stripe.id, start, shared_bytes)?;
            }
        }
        Ok(())
    }
}

struct Joined {
    data: Bytes,
    data_bytes: usize,
    /// Where each extent went.
    offsets: Vec<(Extent, u32)>,
}

/// Lays the extents of each lane side by side. Several lanes each start at a data symbol of their own.
fn join(layout: &Layout, lanes: Vec<Vec<(Extent, Vec<Bytes>)>>) -> Option<Joined> {
    let lengths = lanes.iter().map(|lane| lane.iter().map(|(extent, _)| extent.len as usize).sum::<usize>());
    let longest = lengths.max().filter(|&bytes| bytes > 0)?;
    // Frames have padding of their own.
    let padded_bytes =
        if layout.is_always_framed() { longest * lanes.len() } else { layout.padded_bytes(longest * lanes.len()) };
    let data_bytes = if lanes.len() == 1 { longest } else { padded_bytes };
    let (mut buffer, mut offsets) = (Buffer::for_overwrite(padded_bytes), Vec::new());
    let lane_bytes = padded_bytes / lanes.len();
    for (start, lane) in (0..).step_by(lane_bytes).zip(lanes) {
        let mut filled = start;
        for (extent, pieces) in lane {
            offsets.push((extent, filled as u32));
            for piece in pieces {
                buffer[filled..filled + piece.len()].copy_from_slice(&piece);
                filled += piece.len();
            }
        }
        buffer[filled..start + lane_bytes].fill(0);
    }
    Some(Joined { data: buffer.freeze(), data_bytes, offsets })
}
