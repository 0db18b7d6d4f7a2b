//! How much more each node may take.
//!
//! A node is limited by its `capacity` and by its disk, which it may share with other nodes. A
//! reserve is kept back under both, so that deleting, compaction and repair work on a full pool.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use mendfs_membership::{NodeCheck, Role, Roster};
use mendfs_meta::StripeStats;
use mendfs_node::{NodeBytes, NodeId, Occupant};

use super::Space;
use super::purpose::Purpose;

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
pub(crate) const STEP_PARTS: u64 = 4;
/// Parts grow with the checkpoint so that there are about this many, as far as memory allows.
const USUAL_PARTS: u64 = 256;

/// A node on a disk, what its last survey showed, and the bytes and files that it has taken since.
type Sharer = (NodeId, mendfs_node::Space, mendfs_node::Written);

struct Disk {
    nodes: Vec<NodeId>,
    room: i128,
}

impl Disk {
    fn share_of(&self, amounts: &NodeBytes) -> u64 {
        self.nodes.iter().map(|&node| amounts.on(node)).sum()
    }
}

/// A member that appears in no list has no known limit. Room that is negative is lacking.
pub struct Rooms {
    within_capacity: BTreeMap<NodeId, i128>,
    disks: Vec<Disk>,
    /// For members that are away, what their last known size leaves.
    estimates: BTreeMap<NodeId, i128>,
}

fn clamped(room: i128) -> u64 {
    room.clamp(0, u64::MAX.into()) as u64
}

impl Rooms {
    /// A member's room, if those on one disk share it evenly.
    pub fn of(&self, node: NodeId) -> Option<u64> {
        self.balance(node).map(clamped)
    }

    /// How much a member would have to lose before it could take `wanted_bytes`.
    pub(crate) fn lacking(&self, node: NodeId, wanted_bytes: u64) -> u64 {
        self.balance(node).map_or(0, |room| clamped(i128::from(wanted_bytes) - room))
    }

    fn balance(&self, node: NodeId) -> Option<i128> {
        let disk = self.disks.iter().find(|disk| disk.nodes.contains(&node));
        let share = disk.map(|disk| disk.room / disk.nodes.len() as i128);
        share.into_iter().chain(self.within_capacity.get(&node).copied()).min()
    }

    pub(crate) fn within_capacity(&self, node: NodeId) -> Option<u64> {
        self.within_capacity.get(&node).copied().map(clamped)
    }

    pub(super) fn estimate(&self, node: NodeId) -> Option<u64> {
        self.estimates.get(&node).copied().map(clamped)
    }

    pub fn fit(&self, wanted: &NodeBytes) -> bool {
        self.within_capacity.iter().all(|(&node, &room)| wanted.on(node) <= clamped(room))
            && self.disks.iter().all(|disk| disk.share_of(wanted) <= clamped(disk.room))
    }

    /// What is left once `taken` is set aside.
    pub(super) fn without(mut self, taken: &NodeBytes) -> Self {
        for (&node, room) in self.within_capacity.iter_mut().chain(&mut self.estimates) {
            *room -= i128::from(taken.on(node));
        }
        self.disks.iter_mut().for_each(|disk| disk.room -= i128::from(disk.share_of(taken)));
        self
    }
}

impl Space {
    /// The chunks and metadata that each member holds, garbage included.
    pub fn used(&self, stats: &StripeStats, roster: &Roster) -> NodeBytes {
        let (placed, garbage) = (roster.on_holders(stats.placed_in_all()), roster.on_holders(&self.garbage.bytes()));
        let journal = roster.view.journal.holders.iter().map(|&holder| (holder, self.log_bytes(roster)));
        let mut used: NodeBytes =
            placed.iter().chain(garbage.iter()).chain(journal).chain(roster.shard_bytes()).collect();
        roster.owed(stats).iter().for_each(|(node, bytes)| used.subtract(node, bytes));
        used
    }

    pub fn reserved(&self, roster: &Roster) -> NodeBytes {
        roster.on_holders(&self.reservations.on_nodes())
    }

    pub fn rooms_now(&self, purpose: Purpose) -> Rooms {
        self.rooms(self.metadata.read().stats(), &self.members.roster(), purpose, &NodeBytes::default())
    }

    /// The room that would be left if the members no longer held `credit`.
    pub fn rooms(&self, stats: &StripeStats, roster: &Roster, purpose: Purpose, credit: &NodeBytes) -> Rooms {
        self.rooms_under(&roster.view.journal.holders, (stats, roster), purpose, credit)
    }

    /// The same, if the journal were on `holders`.
    pub(super) fn rooms_under(
        &self,
        holders: &[NodeId],
        (stats, roster): (&StripeStats, &Roster),
        purpose: Purpose,
        credit: &NodeBytes,
    ) -> Rooms {
        let (used, owed, reserved) = (self.used(stats, roster), roster.owed(stats), self.reserved(roster));
        let log_limit = self.fitting_log_limit(roster);
        let log_growth = |node| {
            let held_bytes = if roster.view.journal.holders.contains(&node) { self.log_bytes(roster) } else { 0 };
            if holders.contains(&node) { (LOG_LIMITS_KEPT * log_limit).saturating_sub(held_bytes) } else { 0 }
        };
        // The half of the reserve that data never takes has room for a step with the shortest parts.
        let step_bytes = STEP_PARTS * (self.part_bytes() - self.tuning.chunk_bytes as u64);
        // A new marker is written beside the old one, and a crash may leave a third.
        let marker_bytes = 2 * roster.manifest_bytes();
        let promised = |node: NodeId, total_bytes: u64| {
            let for_later = match purpose {
                Purpose::Metadata => 0,
                Purpose::Repair => log_growth(node),

                _ => owed.on(node) + log_growth(node) + step_bytes,
            };
            reserved.on(node) + marker_bytes + purpose.spared_bytes(self.reserve(total_bytes)) + for_later
        };
        let bytes_an_inode = self.with_headers(self.tuning.chunk_bytes as u64);
        let chunk_room = |space: &mendfs_node::Space| {
            let inodes = space.free_inodes?;
            let flushed_parts = LOG_LIMITS_KEPT / 2 * log_limit / self.tuning.chunk_bytes as u64;
            let kept = match purpose {
                Purpose::Write | Purpose::Move => flushed_parts + 2 * RESERVE_INODES,
                Purpose::Metadata => RESERVE_INODES / 4,
                _ => flushed_parts + RESERVE_INODES,
            };
            Some(i128::from(inodes.saturating_sub(kept)) * i128::from(bytes_an_inode))
        };
        let (mut within_capacity, mut estimates) = (BTreeMap::new(), BTreeMap::new());
        let mut media: BTreeMap<(u64, u64), Vec<Sharer>> = BTreeMap::new();
        for (member, link) in roster.members().filter(|(member, _)| member.holds_data()) {
            let node = member.id;
            if let Some(capacity) = roster.node_config(node).and_then(|config| config.capacity) {
                let taken = used.on(node) + promised(node, capacity);
                within_capacity.insert(node, i128::from(capacity) + i128::from(credit.on(node)) - i128::from(taken));
            }
            if link.is_full() && !matches!(purpose, Purpose::Repair | Purpose::Metadata) {
                let room = within_capacity.entry(node).or_insert(i128::MAX);
                *room = i128::from(credit.on(node)).min(*room);
            }
            if let Some((last_check, space)) = self.disk_of(roster, node) {
                let mut taken = link.counters.written().since(last_check.written);
                // An emptied place is to get back all that it held, which no record calls missing until it is online.
                let is_emptied = last_check.survey.occupant == Occupant::Vacant && member.role == Role::Active;
                if is_emptied && !matches!(purpose, Purpose::Repair | Purpose::Metadata) {
                    taken.bytes += used.on(node);
                }
                media.entry(last_check.survey.disk()).or_default().push((node, space, taken));
            } else if let Some(size) = self.sizes.of(node).filter(|_| !link.is_online()) {
                let taken = used.on(node) + owed.on(node) + reserved.on(node);
                // The size leaves out the reserve, of which this purpose may have a part.
                let (reserve, size) = (self.reserve(size), i128::from(size));
                estimates.insert(
                    node,
                    size + i128::from(reserve - purpose.spared_bytes(reserve)) + i128::from(credit.on(node))
                        - i128::from(taken),
                );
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
                by_inodes += credit - i128::from(new.files * bytes_an_inode + reserved.on(node));
            }
            Disk { nodes: nodes.iter().map(|(node, ..)| *node).collect(), room: room.min(by_inodes) }
        };
        Rooms { within_capacity, disks: media.into_values().map(disk).collect(), estimates }
    }

    /// What the latest health check showed of a member's own disk. A bare mount point shows another.
    fn disk_of(&self, roster: &Roster, node: NodeId) -> Option<(NodeCheck, mendfs_node::Space)> {
        let is_own =
            |seen: &NodeCheck| roster.link(node).is_online() || seen.survey.medium.is(roster.member(node).medium);
        let last_check = self.members.last_check(node).filter(is_own)?;
        last_check.survey.space.map(|space| (last_check, space))
    }

    /// The most that a member could hold.
    pub fn capacity(&self, roster: &Roster, node: NodeId) -> Option<u64> {
        let disk = self.disk_of(roster, node).map(|(_, space)| space.total_bytes);
        disk.into_iter().chain(roster.node_config(node).and_then(|config| config.capacity)).min()
    }

    fn reserve(&self, total_bytes: u64) -> u64 {
        let chunk_bytes = self.tuning.chunk_bytes as u64;
        let usual = (total_bytes / RESERVE_DIVISOR)
            .clamp(RESERVE_CHUNKS.start() * chunk_bytes, RESERVE_CHUNKS.end() * chunk_bytes);
        usual.min(total_bytes / 4)
    }

    /// Whether the log's holders could take `bytes` of unsealed data into two segments and a copy of those.
    pub(crate) fn log_has_room_for(&self, stats: &StripeStats, bytes: u64) -> bool {
        let roster = self.members.roster();
        let fits = || {
            let wanted = roster.view.journal.holders.iter().map(|&holder| (holder, 3 * bytes)).collect();
            self.rooms(stats, &roster, Purpose::Reclaim, &NodeBytes::default()).fit(&wanted)
        };
        bytes <= self.log_limit() || fits()
    }

    /// How long a full part of the checkpoint is.
    pub fn part_bytes(&self) -> u64 {
        let (chunk_bytes, all_bytes) = (self.tuning.chunk_bytes as u64, self.members.roster().checkpoint_bytes());
        (all_bytes / USUAL_PARTS).clamp(chunk_bytes, self.budget.part_bytes() as u64)
    }

    pub(crate) fn revise_log_limit(&self) {
        self.log_limit.store(self.fitting_log_limit(&self.members.roster()), Relaxed);
    }

    pub(super) fn log_bytes(&self, roster: &Roster) -> u64 {
        self.log_end.load(Relaxed).saturating_sub(roster.view.journal.start)
    }

    fn fitting_log_limit(&self, roster: &Roster) -> u64 {
        let smallest = roster.view.journal.holders.iter().filter_map(|&holder| self.capacity(roster, holder)).min();
        (smallest.unwrap_or(u64::MAX) / LOG_DIVISOR).max(SHORTEST_LOG_BYTES).min(self.tuning.checkpoint_bytes)
    }
}
