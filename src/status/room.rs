//! Where the disks' space goes, and how much of it healing lacks.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_membership::{Member, Members, Role, Roster};
use mendfs_node::{Absence, NodeBytes, NodeId};
use mendfs_planner::config::{DEFAULT_POLICY, Policy};
use mendfs_planner::plan::{self, Seat};
use mendfs_store::{MetadataStore, Purpose, Space, fullness, known_policy};
use mendfs_stripe::Layout;

use crate::report::SpaceUse;

/// Room that the pool would need to become whole.
#[derive(Default)]
pub(crate) struct Shortfall {
    /// What each node that is there cannot take of its own chunks.
    pub cramped: Vec<(String, u64)>,
    /// The nodes that are away, if the others cannot take their data.
    pub irreplaceable: Vec<String>,
    /// What the others lack for that.
    pub others_lack_bytes: u64,
    /// Whether the others are too few, however much room they had.
    pub are_too_few: bool,
}

impl Shortfall {
    pub(crate) fn bytes(&self) -> u64 {
        self.others_lack_bytes + self.cramped.iter().map(|(_, bytes)| bytes).sum::<u64>()
    }
}

pub(crate) struct Room<'a> {
    pub members: &'a Members,
    pub metadata: &'a MetadataStore,
    pub space: &'a Space,
    pub roster: &'a Roster,
}

impl Room<'_> {
    /// Nothing is needed for the members that are `expected` back.
    pub(crate) fn shortfall(&self, expected: &BTreeSet<NodeId>) -> Shortfall {
        let (roster, space, seen) = (self.roster, self.space, self.metadata.read());
        let stranded = space.stranded(seen.stats(), roster);
        let cramped = stranded.iter().filter(|&(node, bytes)| bytes > 0 && roster.link(node).is_online());
        let cramped = cramped.map(|(node, bytes)| (roster.member(node).name.clone(), bytes)).collect();
        let mut shortfall = Shortfall { cramped, ..Shortfall::default() };

        let placed = roster.placed(seen.stats(), |_| true);
        let leaving = self.without_a_place(&placed, expected);
        if leaving.is_empty() {
            return shortfall;
        }
        let touches = |layout: &Layout| layout.nodes.iter().any(|&node| leaving.contains(&roster.holder(node)));
        let mut amounts = BTreeMap::<String, u64>::new();
        for (layout, _, tally) in seen.stats().classes().filter(|(layout, ..)| touches(layout)) {
            let name = known_policy(&layout.policy, &roster.config);
            *amounts.entry(name.to_owned()).or_default() += tally.bytes_under(&roster.config.policies[name]);
        }
        // A node is given up only if its data fits beside the reserve. From then on, healing may use some of that.
        let is_given_up = leaving.iter().all(|&node| roster.member(node).role == Role::Draining);
        let (credit, purpose) =
            (roster.placed(seen.stats(), touches), if is_given_up { Purpose::Reclaim } else { Purpose::Move });
        let mut seats = space.seats(roster, &space.rooms(seen.stats(), roster, purpose, &credit));
        drop(seen);
        seats.retain(|seat| roster.member_at(seat.node).is_some_and(|member| !leaving.contains(&member.id)));
        let fullness = fullness(roster, &seats, &amounts);
        if fullness > 1.0 {
            let endless: Vec<Seat> = seats.iter().map(|&seat| Seat { room_bytes: Some(1 << 50), ..seat }).collect();
            let has_no_place =
                |name: &String| plan::usable_bytes(&roster.config, &roster.config.policies[name], &endless) == 0;
            shortfall.are_too_few = amounts.keys().any(has_no_place);
            // New disks that hold what the lost ones did are always enough.
            let lost_bytes: u64 = leaving.iter().map(|&node| placed.on(node)).sum();
            let room_bytes: f64 = seats.iter().filter_map(|seat| seat.room_bytes).map(|room| room as f64).sum();
            let more_bytes = (room_bytes * (fullness - 1.0)).ceil() as u64;
            let is_known = more_bytes > 0 && !shortfall.are_too_few;
            shortfall.others_lack_bytes = if is_known { more_bytes.min(lost_bytes) } else { lost_bytes };
            shortfall.irreplaceable = leaving.iter().map(|&node| roster.member(node).name.clone()).collect();
        }
        shortfall
    }

    /// The members that are away with data, and can be rebuilt neither in place nor on a spare.
    fn without_a_place(&self, placed: &NodeBytes, expected: &BTreeSet<NodeId>) -> Vec<NodeId> {
        let roster = self.roster;
        let spares = roster.members().filter(|(member, link)| member.role == Role::Spare && link.is_online());
        let mut spares: Vec<u64> = spares.map(|(spare, _)| self.free_bytes(spare.id, 0).unwrap_or(u64::MAX)).collect();
        spares.sort_unstable();
        let mut has_a_place = |member: &Member| {
            let is_emptied = matches!(roster.link(member.id).absence(), Some((_, Absence::Vacant)))
                && self.members.last_check(member.id).is_some_and(|seen| seen.survey.medium.is(member.medium));
            let spare = spares.iter().position(|&room| room >= placed.on(member.id));
            member.role == Role::Active && (is_emptied || spare.map(|at| spares.remove(at)).is_some())
        };
        let away = roster.members().filter(|(member, link)| !link.is_online() && placed.on(member.id) > 0);
        away.filter(|(member, _)| !expected.contains(&member.id) && !has_a_place(member))
            .map(|(member, _)| member.id)
            .collect()
    }

    fn free_bytes(&self, node: NodeId, used_bytes: u64) -> Option<u64> {
        let disk = self.members.last_check(node).and_then(|seen| seen.survey.space).map(|space| space.free_bytes);
        let capacity = self.roster.node_config(node).and_then(|config| config.capacity);
        disk.into_iter().chain(capacity.map(|capacity| capacity.saturating_sub(used_bytes))).min()
    }

    /// `None` unless every member that holds data is there, and has a known size.
    pub(crate) fn space_use(&self, free_for_data: u64) -> Option<SpaceUse> {
        let (roster, space, seen) = (self.roster, self.space, self.metadata.read());
        let used = space.used(seen.stats(), roster);
        let rooms = space.rooms(seen.stats(), roster, Purpose::Write, &NodeBytes::default());
        drop(seen);
        // Nodes that share a disk count its space once: as the sum of their sizes, or the disk's if that is less.
        let mut disks = BTreeMap::<_, ([u64; 2], [u64; 2])>::new();
        let (mut parts, mut usable_bytes) = (SpaceUse::default(), 0);
        for (member, link) in roster.members().filter(|(member, _)| member.holds_data()) {
            let (node, survey) = (member.id, self.members.last_check(member.id).filter(|_| link.is_online())?.survey);
            let own = [space.capacity(roster, node)?, self.free_bytes(node, used.on(node))?];
            let whole = survey.space.map_or([u64::MAX; 2], |space| [space.total_bytes, space.free_bytes]);
            let (sums, _) = disks.entry(survey.disk()).or_insert(([0; 2], whole));
            *sums = [0, 1].map(|at| sums[at].saturating_add(own[at]));
            parts.used_bytes += used.on(node);
            usable_bytes = rooms.of(node)?.saturating_add(usable_bytes);
        }
        let sum = |at: usize| disks.values().map(|(sums, whole)| sums[at].min(whole[at])).fold(0, u64::saturating_add);
        parts.total_bytes = sum(0);
        parts.used_bytes = parts.used_bytes.min(parts.total_bytes);

        let mut left = parts.total_bytes - parts.used_bytes;
        let mut take = |bytes: u64| {
            let taken = bytes.min(left);
            left -= taken;
            taken
        };
        parts.data_bytes = take(free_for_data);
        parts.other_bytes = take((sum(0) - parts.used_bytes).saturating_sub(sum(1)));
        parts.reserved_bytes = take(sum(1).saturating_sub(usable_bytes));
        parts.redundancy_bytes = take((free_for_data as f64 * (self.least_stored() - 1.0)) as u64);
        parts.unusable_bytes = take(u64::MAX);
        Some(parts)
    }

    /// What a byte takes under the default policy where its nodes are equal.
    fn least_stored(&self) -> f64 {
        const ROOM_BYTES: u64 = 1 << 40;
        let (config, policy) = (&self.roster.config, &self.roster.config.policies[DEFAULT_POLICY]);
        let seats: Vec<Seat> =
            self.roster.seats().map(|(_, seat)| Seat { room_bytes: Some(ROOM_BYTES), ..seat }).collect();
        let nodes = seats.iter().filter(|seat| may_use(policy, seat)).count() as u64;
        (nodes * ROOM_BYTES) as f64 / plan::usable_bytes(config, policy, &seats).max(1) as f64
    }
}

pub(crate) fn may_use(policy: &Policy, seat: &Seat) -> bool {
    seat.stands_for.into_iter().chain([seat.node]).any(|node| plan::may_use(policy, node))
}
