//! The checkpoint's parts on the nodes. Each is one Reed-Solomon stripe over the members that hold data, any third of
//! which give it.
//!
//! The index has every part whole. So a part whose shards are lost or misplaced is simply stored again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::tasks::offload;
use mendfs_codes::{MAX_WIDTH, Positions};
use mendfs_error::Error;
use mendfs_membership::{Member, Role, Roster, Tolerance};
use mendfs_meta::{Checkpoint, Part, PartId, PartRecord, Shards};
use mendfs_node::NodeId;
use parking_lot::Mutex;

use super::{CHECK_PATIENCE, Checkpointer};
use crate::space::{Purpose, Rooms};

const NEEDED_DIVISOR: usize = 3;

/// The shards that were last found missing or damaged, by their generation.
#[derive(Default)]
pub(super) struct Gaps {
    missing: Mutex<BTreeMap<u64, Positions>>,
    /// The generations among them that have given up shards for their room.
    thinned: Mutex<BTreeSet<u64>>,
}

impl Gaps {
    pub(super) fn note(&self, shards: &Shards, positions: Positions) {
        if !positions.is_empty() {
            let mut gaps = self.missing.lock();
            let known = gaps.entry(shards.generation).or_default();
            *known = *known | positions;
        }
    }

    pub(super) fn note_given_up(&self, shards: &Shards, position: usize) {
        self.note(shards, Positions::only(position));
        self.thinned.lock().insert(shards.generation);
    }

    pub(super) fn keep_only(&self, roster: &Roster) {
        let current: BTreeSet<u64> = roster.view.shards().map(|(_, shards)| shards.generation).collect();
        self.missing.lock().retain(|generation, _| current.contains(generation));
        self.thinned.lock().retain(|generation| current.contains(generation));
    }

    pub(super) fn of(&self, shards: &Shards) -> Positions {
        self.missing.lock().get(&shards.generation).copied().unwrap_or_default()
    }
}

/// How many shards on these members should give a part: a third, or as few as the tolerated losses leave.
fn needed(members: &[&Member], tolerance: Tolerance) -> usize {
    let mut racks: BTreeMap<_, usize> = BTreeMap::new();
    members.iter().for_each(|member| *racks.entry(member.failure_domain()).or_default() += 1);
    let mut sizes: Vec<usize> = racks.into_values().collect();
    sizes.sort_unstable();
    let losses = tolerance.nodes.max(sizes.iter().rev().take(tolerance.racks).sum());
    members.len().div_ceil(NEEDED_DIVISOR).min(members.len().saturating_sub(losses)).max(1)
}

/// Leaves out members that have no room for their share of `bytes`, down to `least`. Returns the share of the others.
fn leave_out_the_tightest(
    members: &mut Vec<&Member>,
    least: usize,
    tolerance: Tolerance,
    rooms: &Rooms,
    bytes: u64,
) -> u64 {
    loop {
        let shard_bytes = bytes.div_ceil(needed(members, tolerance) as u64);
        let room = |member: &Member| rooms.of(member.id).unwrap_or(u64::MAX);
        let tightest = (0..members.len()).min_by_key(|&at| room(members[at]));
        match tightest.filter(|&at| room(members[at]) < shard_bytes && members.len() > least) {
            Some(at) => drop(members.remove(at)),
            None => return shard_bytes,
        }
    }
}

impl Checkpointer {
    /// How many bytes the tightest node lacks for its share of so many more bytes of rows.
    pub(crate) fn lacking_for_rows(&self, bytes: u64) -> Result<u64, Error> {
        self.lacking_within(
            &self.space.unpromised_rooms(Purpose::Rows),
            bytes,
            &self.members.roster().view.journal.holders,
        )
    }

    /// The same within `rooms`, among the nodes that would take a share and those that are `needed` in any case.
    pub(super) fn lacking_within(&self, rooms: &Rooms, bytes: u64, needed: &[NodeId]) -> Result<u64, Error> {
        let (roster, tolerance) = (self.members.roster(), self.metadata.tolerance());
        let mut members = roster.metadata_candidates(tolerance)?;
        let shard_bytes = leave_out_the_tightest(&mut members, tolerance.nodes + 1, tolerance, rooms, bytes);
        let takers = members.iter().map(|member| &member.id).chain(needed);
        Ok(takers.map(|&node| rooms.lacking(node, shard_bytes)).max().unwrap_or(0))
    }

    /// The checkpoint with every part on the nodes.
    pub(super) async fn place_new_parts(&self, checkpoint: Checkpoint) -> Result<Checkpoint, Error> {
        let mut placed = checkpoint.clone();
        for part in checkpoint.parts().filter(|part| part.record().shards.is_none()) {
            placed = placed.replacing(&self.place(part).await?.0);
        }
        Ok(placed)
    }

    /// Stores a part on every member that takes it. Returns it with its new shards, and their length together.
    pub(super) async fn place(&self, part: &Arc<Part>) -> Result<(Arc<Part>, u64), Error> {
        let (record, own) = (part.record(), part.clone());
        let bytes = match offload(usize::MAX, move || own.whole()).await {
            Ok(bytes) => bytes,
            Err(error) => self.members.roster().fetch_part(record).await?.ok_or(error)?,
        };
        // A disk's room is known as of the last health check, less all that was written since. After a few merges that
        // is far too little, and a part on fewer nodes takes more of each.
        let (roster, rooms) = (self.members.roster(), self.space.rooms_now(Purpose::Metadata));
        if roster.present().into_iter().any(|node| rooms.of(node).is_some_and(|room| room < record.bytes.into())) {
            self.members.check_nodes(CHECK_PATIENCE, false).await;
        }
        let (mut full, mut failure) = (BTreeSet::new(), Error::NoSpace);
        for _ in 0..self.members.roster().view.members.len() + 2 {
            let roster = self.members.roster();
            let shards = self.choose_shards(&roster, record, &full)?;
            let stripe = roster.shards(record, &shards)?;
            let all = Positions::all(shards.nodes.len());
            let put = stripe.write(bytes.clone(), all).await;
            if put.stored == all {
                return Ok((part.placed(shards), stripe.geometry(0).file_bytes() * all.len() as u64));
            }
            full.extend(put.full.iter().map(|position| shards.nodes[position]));
            failure = roster.refusal(&stripe, &put);
            for position in put.stored.iter() {
                let _swept_later = stripe.links[position].remove(vec![stripe.chunk(position).name()]).await;
            }
        }
        Err(failure)
    }

    fn choose_shards(&self, roster: &Roster, part: &PartRecord, full: &BTreeSet<NodeId>) -> Result<Shards, Error> {
        let tolerance = self.metadata.tolerance();
        let rooms = self.space.rooms_now(Purpose::Metadata);
        let mut members = roster.metadata_candidates(tolerance)?;
        let (least, least_racks) =
            (members.len().min(tolerance.nodes + 1), Member::racks(&members).min(tolerance.racks + 1));
        members.retain(|member| !full.contains(&member.id));
        let promised = self.space.promised_away(part.bytes.into());
        let has_room =
            |member: &&Member| !promised.contains(&member.id) && rooms.lacking(member.id, part.bytes.into()) == 0;
        let others: Vec<&Member> = members.iter().copied().filter(has_room).collect();
        if !promised.is_empty() && others.len() >= least && Member::racks(&others) >= least_racks {
            members = others;
        }
        leave_out_the_tightest(&mut members, least, tolerance, &rooms, part.bytes.into());
        if members.len() > MAX_WIDTH {
            // Each rack in turn, so that those left out do not leave too few racks.
            let rank = |at: usize| {
                members[..at].iter().filter(|other| other.failure_domain() == members[at].failure_domain()).count()
            };
            let mut order: Vec<usize> = (0..members.len()).collect();
            order.sort_by_cached_key(|&at| rank(at));
            members = order[..MAX_WIDTH].iter().map(|&at| members[at]).collect();
        }
        let shard_bytes = u64::from(part.bytes).div_ceil(needed(&members, tolerance) as u64);
        // A disk refuses what it cannot take, but only mendfs keeps to a node's `capacity`.
        let is_over = |member: &&Member| rooms.within_capacity(member.id).is_some_and(|room| room < shard_bytes);
        if members.len() < least || Member::racks(&members) < least_racks || members.iter().any(is_over) {
            return Err(Error::NoSpace);
        }
        let (needed, nodes) = (needed(&members, tolerance) as u8, members.iter().map(|member| member.id).collect());
        Ok(Shards { generation: self.world.entropy.next(), needed, nodes })
    }

    /// The shards of each part that are believed to be readable, with the part's placement.
    pub fn intact_shards<'a>(&self, roster: &'a Roster) -> Vec<(&'a Shards, Positions)> {
        roster.view.shards().map(|(_, shards)| (shards, roster.online(&shards.nodes) - self.gaps.of(shards))).collect()
    }

    /// The parts that should be stored again, and for each whether that mends a loss.
    pub(super) fn misplaced_parts(&self) -> Vec<(PartId, bool)> {
        let (roster, tolerance) = (self.members.roster(), self.metadata.tolerance());
        let Ok(members) = roster.metadata_candidates(tolerance) else { return Vec::new() };
        let rooms = self.space.unpromised_rooms(Purpose::Move);
        let verdict = |(part, shards): (&PartRecord, &Shards)| {
            let holders: Vec<&Member> = shards.nodes.iter().map(|&node| roster.member(roster.holder(node))).collect();
            let (online, gaps) = (roster.online(&shards.nodes), self.gaps.of(shards));
            let margin = (online - gaps).len().saturating_sub(shards.needed.into());
            // A shard that was given up for its room stays so until there is room again.
            let waits = self.is_cramped() && self.gaps.thinned.lock().contains(&shards.generation);
            let is_hurt = !(gaps & online).is_empty() && !waits || margin < tolerance.nodes.min(members.len() - 1);
            let is_leaving = |holder: &&Member| holder.role != Role::Active && !members.contains(holder);
            let is_left_out = |member: &&Member| {
                !holders.contains(member) && rooms.of(member.id).is_none_or(|room| room >= part.bytes.into())
            };
            let is_misplaced = holders.iter().any(is_leaving)
                || holders.len() < MAX_WIDTH && members.iter().any(is_left_out)
                || usize::from(shards.needed) > needed(&holders, tolerance);
            (is_hurt || is_misplaced).then_some((part.id, is_hurt))
        };
        roster.view.shards().filter_map(verdict).collect()
    }
}
