//! Turning extents to the copy of their data.
//!
//! Data moves once, however many files and snapshots have it. Within its policy all of them follow. Into another policy
//! only the files that have that one or come to it with age do, and snapshots only if they lose no redundancy.
//!
//! Copies can be any number, so they turn in steps. Between two steps the data is shared in both stripes.

use std::collections::{BTreeMap, btree_map};

use mendfs_codes::Positions;
use mendfs_meta::{Extent, IndexError, InodeRecord, Transaction, UserWalk};
use mendfs_planner::plan;
use mendfs_store::{leads_to, policy_of};
use mendfs_stripe::{Layout, Stripe, StripeId};

use crate::coverage::Coverage;
use crate::mover::Mover;

/// An extent whose data has been copied, and where in the new stripe that is.
pub(crate) type Copied = (Extent, u32);

/// How the new stripe differs from an old one.
#[derive(Clone, Copy, PartialEq)]
enum Difference {
    SamePolicy,
    NoWeaker,
    Weaker,
}

/// The copies from one old stripe whose users have to be searched for, by their place in it.
struct Search {
    users: UserWalk,
    difference: Difference,
    copies: Vec<Copied>,
}

pub(crate) struct Repointing<'a> {
    mover: &'a Mover,
    stripe: &'a Stripe,
    /// What extents point to in the new stripe. Another extent on these bytes shares them.
    live: Coverage,
    searches: Vec<Search>,
}

impl<'a> Repointing<'a> {
    /// The first step, which leaves something live in the new stripe unless it is the last.
    pub(crate) fn begin(
        mover: &'a Mover,
        stripe: &'a Stripe,
        change: &mut Transaction,
        copies: Vec<Copied>,
    ) -> Result<Self, IndexError> {
        // The first to turn may free the old stripe, which the others still need to be told from the new.
        let mut searches = BTreeMap::new();
        for (old, _) in &copies {
            if let btree_map::Entry::Vacant(unknown) = searches.entry(old.stripe) {
                let difference = Difference::of(mover, change, old.stripe, &stripe.layout)?;
                unknown.insert(Search { users: UserWalk::new(old.stripe), difference, copies: Vec::new() });
            }
        }
        let mut this = Self { mover, stripe, live: Coverage::default(), searches: Vec::new() };
        for copy @ (old, _) in copies {
            let search = searches.get_mut(&old.stripe).expect("each has just been entered");
            let own = change.extents().unchanged_parts(old)?;
            if own.iter().map(|part| part.len).sum::<u32>() == old.len && change.users().shared_bytes(old)? == 0 {
                own.into_iter().try_for_each(|part| this.turn(change, search.difference, copy, part))?;
            } else {
                search.copies.push(copy);
            }
        }
        this.searches.extend(searches.into_values().filter(|search| !search.copies.is_empty()));
        this.searches.iter_mut().for_each(|search| search.copies.sort_by_key(|(old, _)| old.offset));
        this.search(change).map(|()| this)
    }

    pub(crate) fn is_done(&self) -> bool {
        self.searches.is_empty()
    }

    /// Whether the steps that are left give snapshots rows of their own.
    pub(crate) fn parts_from_snapshots(&self, seen: &Transaction) -> bool {
        seen.snapshots().exist() && self.searches.iter().any(|search| search.difference == Difference::Weaker)
    }

    /// A further step, after others may have changed the extents that have turned.
    pub(crate) fn resume(&mut self, change: &mut Transaction) -> Result<(), IndexError> {
        let id = self.stripe.id;
        if change.stripes().record(id)?.is_none() {
            self.searches.clear();
        } else if change.stripes().live(id)? != self.live.total() {
            self.live = Coverage::default();
            for user in change.users().of(id, None) {
                let user = user?;
                self.live.insert(user.offset..user.offset + user.len);
            }
        }
        self.search(change)
    }

    fn search(&mut self, change: &mut Transaction) -> Result<(), IndexError> {
        let most_rows = self.mover.world.budget.moved_rows();
        while (change.changed_rows() < most_rows || self.live.total() == 0)
            && let Some(mut search) = self.searches.pop()
        {
            let Some(users) = search.users.step(change, most_rows / 4)? else { continue };
            let longest = search.copies.iter().map(|(old, _)| old.len).max().unwrap_or(0);
            for user in users {
                let first = search.copies.partition_point(|(old, _)| old.offset + longest <= user.offset);
                for &copy in search.copies[first..].iter().take_while(|(old, _)| old.offset < user.offset + user.len) {
                    for part in change.extents().unchanged_parts(user.within_stripe(copy.0.in_stripe()))? {
                        self.turn(change, search.difference, copy, part)?;
                    }
                }
            }
            self.searches.push(search);
        }
        Ok(())
    }

    /// Turns a `user` of some copied data, if it is one that follows.
    fn turn(
        &mut self,
        change: &mut Transaction,
        difference: Difference,
        (moved, offset): Copied,
        user: Extent,
    ) -> Result<(), IndexError> {
        let (Stripe { id, layout, .. }, roster) = (self.stripe, self.mover.members.roster());
        let leads_here = |file: InodeRecord| leads_to(policy_of(&file, &roster.config), &layout.policy, &roster.config);
        let is_asked = user.inode == moved.inode && user.life.is_past() == moved.life.is_past();
        // A snapshot may be taken between two steps, so each of them looks.
        let is_harmless = difference == Difference::Weaker && !change.snapshots().exist();
        let difference = if is_harmless { Difference::NoWeaker } else { difference };
        let follows = match difference {
            Difference::SamePolicy => true,
            _ if user.life.is_past() => is_asked || difference == Difference::NoWeaker,
            // While a snapshot is being restored, the rows of files must not be touched.
            Difference::Weaker if change.restore().era().is_some() => false,
            _ => is_asked || change.files().get(user.inode)?.is_some_and(leads_here),
        };
        if !follows {
            return Ok(());
        }
        let start = offset + (user.offset - moved.offset);
        for (range, is_shared) in self.live.insert(start..start + user.len) {
            let in_file = |at: u32| user.start + u64::from(at - start);
            let part = user.within(in_file(range.start)..in_file(range.end));
            let shared_bytes = if is_shared { part.len } else { 0 };
            if difference == Difference::Weaker && !user.life.is_past() {
                change.extents_mut().repoint_present(part, *id, range.start, shared_bytes)?;
            } else {
                change.extents_mut().repoint(part, *id, range.start, shared_bytes)?;
            }
        }
        Ok(())
    }
}

impl Difference {
    fn of(mover: &Mover, seen: &Transaction, old: StripeId, new: &Layout) -> Result<Self, IndexError> {
        let (roster, policy) = (mover.members.roster(), mover.open.policy_at(seen, old)?);
        if policy.as_ref() == Some(&new.policy) {
            return Ok(Self::SamePolicy);
        }
        let racks = |layout: &Layout| roster.racks_tolerated(layout, Positions::all(layout.nodes.len()));
        let had = match seen.stripes().record(old)? {
            Some(record) => Some(seen.stripes().layout_of(&record)).map(|layout| (layout.tolerates, racks(layout))),
            None => (policy.and_then(|name| roster.config.policies.get(&name)))
                .map(|policy| (plan::tolerates(&roster.config, policy), policy.tolerate_racks())),
        };
        let is_weaker = had.is_some_and(|(nodes, had_racks)| new.tolerates < nodes || racks(new) < had_racks);
        Ok(if is_weaker { Self::Weaker } else { Self::NoWeaker })
    }
}
