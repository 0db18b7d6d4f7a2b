//! How much more each node may take.
//!
//! A node is limited by its `capacity` and by its disk, which it may share with other nodes. A
//! reserve is kept back under both, so that deleting, compaction and repair work on a full pool.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::Space;
use crate::code::Positions;
use crate::membership::Roster;
use crate::meta::Census;
use crate::node::{self, NodeBytes, NodeId};
use crate::stripe::Stripe;

/// The reserve is this part of a node, within the bounds below.
const RESERVE_DIVISOR: u64 = 200;
const RESERVE_CHUNKS: std::ops::RangeInclusive<u64> = 8..=32;
/// The log is flushed when it has grown by this part of a holder.
const LOG_DIVISOR: u64 = 800;
const SHORTEST_LOG_BYTES: u64 = 256 << 10;
/// A segment may outgrow that by a commit, and lie beside one that is being flushed. A mount after a crash copies both.
const LOG_LIMITS_KEPT: u64 = 8;
/// This many of a disk's inodes are left to the metadata, and as many again to compaction.
const RESERVE_INODES: u64 = 16;

/// The room, in parts, that is kept for one step of the checkpointer.
pub(in crate::store) const STEP_PARTS: u64 = 4;
/// Parts grow with the checkpoint so that there are about this many, up to this many chunks each.
const USUAL_PARTS: u64 = 256;
const MOST_PART_CHUNKS: u64 = 16;

/// What a stripe is written for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// New data, which is taken even if some of its chunks must wait for their nodes.
    Write,
    /// Stored data, which moves only into whole stripes.
    Move,
    /// As `Move`, in order to free space, so half of the reserve may be used.
    Reclaim,
    /// Parts of the checkpoint, without which nothing can be deleted, so nearly all of the reserve may be used.
    Metadata,
}

/// A node on a disk, what its last survey showed, and the bytes and files that it has taken since.
type Sharer = (NodeId, node::Space, node::Written);

struct Disk {
    nodes: Vec<NodeId>,
    room: u64,
}

/// A member that appears in neither list has no known limit.
pub(crate) struct Rooms {
    within_capacity: BTreeMap<NodeId, u64>,
    disks: Vec<Disk>,
}

impl Rooms {
    /// A member's room, if those on one disk share it evenly.
    pub(crate) fn of(&self, node: NodeId) -> Option<u64> {
        let disk = self.disks.iter().find(|disk| disk.nodes.contains(&node));
        let share = disk.map(|disk| disk.room / disk.nodes.len() as u64);
        share.into_iter().chain(self.within_capacity.get(&node).copied()).min()
    }

    pub(in crate::store) fn within_capacity(&self, node: NodeId) -> Option<u64> {
        self.within_capacity.get(&node).copied()
    }

    pub(crate) fn fit(&self, wanted: &NodeBytes) -> bool {
        self.within_capacity.iter().all(|(&node, &room)| wanted.on(node) <= room)
            && self.disks.iter().all(|disk| disk.nodes.iter().map(|&node| wanted.on(node)).sum::<u64>() <= disk.room)
    }
}

impl Space {
    /// The chunks and metadata that each member holds, garbage included.
    pub(crate) fn used(&self, census: &Census, roster: &Roster) -> NodeBytes {
        let (placed, garbage) = (roster.placed(census, |_| true), roster.on_holders(&self.garbage.bytes()));
        let journal = roster.view.journal.holders.iter().map(|&holder| (holder, self.log_bytes(roster)));
        let mut used: NodeBytes =
            placed.iter().chain(garbage.iter()).chain(journal).chain(roster.shard_bytes()).collect();
        roster.owed(census).iter().for_each(|(node, bytes)| used.subtract(node, bytes));
        used
    }

    pub(crate) fn booked(&self, roster: &Roster) -> NodeBytes {
        roster.on_holders(&self.bookings.on_nodes())
    }

    pub(crate) fn rooms_now(&self, purpose: Purpose) -> Rooms {
        self.rooms(self.books.read().census(), &self.members.roster(), purpose, &NodeBytes::default())
    }

    /// The room that would be left if the members no longer held `credit`.
    pub(crate) fn rooms(&self, census: &Census, roster: &Roster, purpose: Purpose, credit: &NodeBytes) -> Rooms {
        let (used, owed, booked) = (self.used(census, roster), roster.owed(census), self.booked(roster));
        let log_limit = self.fitting_log_limit(roster);
        let log_growth = (LOG_LIMITS_KEPT * log_limit).saturating_sub(self.log_bytes(roster));
        // The half of the reserve that data never takes has room for a step with the shortest parts.
        let step_bytes = STEP_PARTS * (self.part_bytes() - self.tuning.chunk_bytes as u64);
        // A new marker is written beside the old one, and a crash may leave a third.
        let marker_bytes = 2 * roster.manifest_bytes();
        let promised = |node: NodeId, total_bytes: u64| {
            let (reserve, is_holder) = (self.reserve(total_bytes), roster.view.journal.holders.contains(&node));
            let growth = if is_holder { log_growth } else { 0 };
            let kept = match purpose {
                Purpose::Write | Purpose::Move => owed.on(node) + reserve + growth + step_bytes,
                Purpose::Reclaim => owed.on(node) + reserve / 2 + growth + step_bytes,
                Purpose::Metadata => reserve / 16,
            };
            booked.on(node) + marker_bytes + kept
        };
        let chunk_room = |space: &node::Space| {
            let inodes = space.free_inodes?;
            let flushed_parts = LOG_LIMITS_KEPT / 2 * log_limit / self.tuning.chunk_bytes as u64;
            let kept = match purpose {
                Purpose::Write | Purpose::Move => flushed_parts + 2 * RESERVE_INODES,
                Purpose::Reclaim => flushed_parts + RESERVE_INODES,
                Purpose::Metadata => RESERVE_INODES / 4,
            };
            Some(i128::from(inodes.saturating_sub(kept)) * self.tuning.chunk_bytes as i128)
        };
        let mut within_capacity = BTreeMap::new();
        let mut media: BTreeMap<(u64, u64), Vec<Sharer>> = BTreeMap::new();
        for (member, link) in roster.members().filter(|(member, _)| member.holds_data()) {
            let node = member.id;
            if let Some(capacity) = roster.node_config(node).and_then(|config| config.capacity) {
                let taken = used.on(node) + promised(node, capacity);
                within_capacity.insert(node, capacity.saturating_add(credit.on(node)).saturating_sub(taken));
            }
            if link.is_full() && purpose != Purpose::Metadata {
                within_capacity.insert(node, credit.on(node));
            }
            let sighting =
                self.members.sighting(node).filter(|seen| link.is_online() || seen.survey.medium.is(member.medium));
            if let Some((sighting, space)) = sighting.and_then(|seen| seen.survey.space.map(|space| (seen, space))) {
                let written_since = link.counters.written().since(sighting.written);
                media.entry(sighting.survey.disk()).or_default().push((node, space, written_since));
            }
        }
        let disk = |nodes: Vec<Sharer>| {
            let mut room = nodes.iter().map(|(_, space, _)| i128::from(space.free_bytes)).min().unwrap_or(0);
            let mut by_inodes = nodes.iter().filter_map(|(_, space, _)| chunk_room(space)).min().unwrap_or(room);
            for &(node, space, new) in &nodes {
                let total_bytes =
                    (space.total_bytes / nodes.len() as u64).min(self.capacity(roster, node).unwrap_or(u64::MAX));
                let credit = i128::from(credit.on(node));
                room += credit - i128::from(new.bytes + promised(node, total_bytes));
                by_inodes += credit - i128::from(new.files * self.tuning.chunk_bytes as u64 + booked.on(node));
            }
            let room = room.min(by_inodes);
            Disk { nodes: nodes.iter().map(|(node, ..)| *node).collect(), room: room.try_into().unwrap_or(0) }
        };
        Rooms { within_capacity, disks: media.into_values().map(disk).collect() }
    }

    /// The most that a member could hold.
    pub(crate) fn capacity(&self, roster: &Roster, node: NodeId) -> Option<u64> {
        let disk = self.members.sighting(node).and_then(|seen| seen.survey.space).map(|space| space.total_bytes);
        disk.into_iter().chain(roster.node_config(node).and_then(|config| config.capacity)).min()
    }

    fn reserve(&self, total_bytes: u64) -> u64 {
        let chunk_bytes = self.tuning.chunk_bytes as u64;
        let usual = (total_bytes / RESERVE_DIVISOR)
            .clamp(RESERVE_CHUNKS.start() * chunk_bytes, RESERVE_CHUNKS.end() * chunk_bytes);
        usual.min(total_bytes / 4)
    }

    /// Whether the log's holders could take `bytes` of unsealed data into two segments and a copy of those.
    pub(in crate::store) fn log_has_room_for(&self, census: &Census, bytes: u64) -> bool {
        let roster = self.members.roster();
        let fits = || {
            let wanted = roster.view.journal.holders.iter().map(|&holder| (holder, 3 * bytes)).collect();
            self.rooms(census, &roster, Purpose::Reclaim, &NodeBytes::default()).fit(&wanted)
        };
        bytes <= self.log_limit() || fits()
    }

    /// The positions whose node is not known to lack room for its chunk.
    pub(crate) fn positions_with_room(&self, stripe: &Stripe) -> Positions {
        let roster = self.members.roster();
        let used = self.used(self.books.read().census(), &roster);
        let has_room = |&position: &usize| {
            let (node, bytes) = (stripe.links[position].id(), stripe.geometry(position).file_bytes());
            let on_disk = self.members.sighting(node).and_then(|seen| seen.survey.space).map(|space| space.free_bytes);
            let within_capacity = self.capacity(&roster, node).map(|capacity| capacity.saturating_sub(used.on(node)));
            on_disk.into_iter().chain(within_capacity).all(|room| room >= bytes)
        };
        (0..stripe.links.len()).filter(has_room).collect()
    }

    /// How long a full part of the checkpoint is.
    pub(in crate::store) fn part_bytes(&self) -> u64 {
        let (chunk_bytes, all_bytes) = (self.tuning.chunk_bytes as u64, self.members.roster().checkpoint_bytes());
        (all_bytes / USUAL_PARTS).clamp(chunk_bytes, MOST_PART_CHUNKS * chunk_bytes)
    }

    pub(in crate::store) fn revise_log_limit(&self) {
        self.log_limit.store(self.fitting_log_limit(&self.members.roster()), Relaxed);
    }

    fn log_bytes(&self, roster: &Roster) -> u64 {
        self.log_end.load(Relaxed).saturating_sub(roster.view.journal.start)
    }

    fn fitting_log_limit(&self, roster: &Roster) -> u64 {
        let smallest = roster.view.journal.holders.iter().filter_map(|&holder| self.capacity(roster, holder)).min();
        (smallest.unwrap_or(u64::MAX) / LOG_DIVISOR).max(SHORTEST_LOG_BYTES).min(self.tuning.checkpoint_bytes)
    }
}
