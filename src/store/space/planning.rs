//! Choosing the layout of each new stripe, from a plan that follows the members and their room.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_codes::{CodeSpec, Positions};
use mendfs_error::Error;
use mendfs_membership::{Member, Roster};
use mendfs_node::{NodeBytes, NodeId};
use mendfs_planner::config::{Policy, PoolFile};
use mendfs_planner::plan::{self, Placement, PlanError, Seat};
use mendfs_stripe::{Layout, LayoutId, LayoutRecord, Stripe};

use super::Space;
use super::allocator::Allocator;
use super::purpose::Purpose;
use super::reservations::{ChunkReservation, StripeReservation};
use super::rooms::Rooms;
use crate::cleaner::CHECK_PATIENCE;
use crate::metadata::Change;
use crate::policies::known_policy;

/// A plan is made again when a node's room has changed by one part in this many.
const DRIFT_DIVISOR: u64 = 25;
/// A file is large once it would give every node this many long chunks. Fewer would not spread evenly.
const LARGE_FILE_CHUNKS: usize = 64;
/// What a full chunk takes beside its data.
const HEADER_BYTES: u64 = 4096;

/// What a plan was made from.
pub(super) struct Basis {
    config: Arc<PoolFile>,
    seats: Vec<Seat>,
    /// The seats, by their node, whose member is away.
    away: BTreeSet<usize>,
}

impl Basis {
    pub(super) fn has_not_drifted_to(&self, other: &Self) -> bool {
        self.is_near(other, |room| room / DRIFT_DIVISOR)
    }

    pub(super) fn has_the_seats_of(&self, other: &Self) -> bool {
        self.is_near(other, |_| u64::MAX)
    }

    /// Whether the two differ only in room, by at most what `slack` allows for that much room.
    fn is_near(&self, other: &Self, slack: impl Fn(u64) -> u64) -> bool {
        let alike = |(own, other): (&Seat, &Seat)| {
            let rooms_agree = match own.room_bytes.zip(other.room_bytes) {
                Some((own, other)) => own.abs_diff(other) <= slack(own),
                None => own.room_bytes == other.room_bytes,
            };
            rooms_agree && (own.node, own.stands_for) == (other.node, other.stands_for)
        };
        Arc::ptr_eq(&self.config, &other.config)
            && (&self.away, self.seats.len()) == (&other.away, other.seats.len())
            && self.seats.iter().zip(&other.seats).all(alike)
    }
}

/// The helpers of each position, by shape.
pub struct PlannedHelpers(BTreeMap<LayoutId, Vec<Option<Positions>>>);

/// Where all stripes lie on one set, nodes that are alike may have changed places, and the code alone tells the shape.
fn on_any_nodes(layout: &Layout) -> LayoutId {
    LayoutRecord { nodes: Vec::new(), ..layout.record() }.shape()
}

impl PlannedHelpers {
    pub fn of(&self, layout: &Layout, position: usize) -> Option<Positions> {
        *self.0.get(&layout.shape).or_else(|| self.0.get(&on_any_nodes(layout)))?.get(position)?
    }
}

pub(super) struct CurrentPlan {
    basis: Basis,
    allocator: Result<Arc<Allocator>, Error>,
}

impl Space {
    /// The active members as the planner knows them, with their room for coded data. Less than a long chunk counts as
    /// none.
    pub fn seats(&self, roster: &Roster, rooms: &Rooms) -> Vec<Seat> {
        let least_bytes =
            (self.tuning.chunk_bytes as u64 * 9 / 8).max(self.with_headers(self.tuning.chunk_bytes as u64));
        let known = |node| rooms.of(node).into_iter().chain(rooms.estimate(node)).min();
        let room = |node| known(node).map(|room| if room < least_bytes { 0 } else { self.without_headers(room) });
        // A disk that has never been seen must not look endless beside the others. One that is about to join counts
        // as the roomiest, and one that is away as the tightest that has any room.
        let others = || roster.seats().filter_map(|(node, _)| room(node));
        let (tightest, roomiest) = (others().filter(|&room| room > 0).min(), others().max());
        let guess = |node| {
            let guess = if roster.member(node).written_off { roomiest } else { tightest.or(roomiest) };
            guess.filter(|_| !roster.link(node).is_online())
        };
        roster.seats().map(|(node, seat)| Seat { room_bytes: room(node).or_else(|| guess(node)), ..seat }).collect()
    }

    pub fn with_headers(&self, bytes: u64) -> u64 {
        bytes.saturating_add(bytes / self.tuning.chunk_bytes as u64 * HEADER_BYTES)
    }

    fn without_headers(&self, bytes: u64) -> u64 {
        bytes - bytes / (self.tuning.chunk_bytes as u64 + HEADER_BYTES) * HEADER_BYTES
    }

    pub(super) fn basis(&self, roster: &Roster, rooms: &Rooms) -> Basis {
        let away = roster.seats().filter(|&(node, _)| !roster.link(node).is_online()).map(|(_, seat)| seat.node);
        Basis { config: roster.config.clone(), seats: self.seats(roster, rooms), away: away.collect() }
    }

    /// Reserves stripes enough for `data_bytes`, or none. `None` means that [`Self::allocator`] must run first.
    ///
    /// `file_bytes` is how much the file holds that the data is added to the end of, or 0.
    pub fn try_reserve_stripes(
        &self,
        change: &Change,
        policy: &str,
        purpose: Purpose,
        (data_bytes, file_bytes): (usize, u64),
    ) -> Result<Option<Vec<StripeReservation>>, Error> {
        let (key, roster, stats) = ((policy.to_owned(), purpose), self.members.roster(), change.stats());
        let room_left = || self.rooms_for(stats, &roster, policy, purpose);
        let mut rooms = room_left();
        // The plan is judged only once: a new plan would be outdated by these same bookings again, for ever.
        let Some((allocator, is_exact)) = self.current_plan(&key, &self.basis(&roster, &rooms)) else {
            return Ok(None);
        };
        let (allocator, mut reservations) = (allocator?, Vec::new());
        let long_stripes = LARGE_FILE_CHUNKS * roster.view.members.len() / allocator.layouts[0].nodes.len();
        let is_large = file_bytes >= (long_stripes * self.budget.long_stripe_bytes()) as u64;
        let lengths = (self.tuning.chunk_bytes, if is_large { self.budget.long_stripe_bytes() } else { 0 });
        while let Some(reservation) = allocator.allocate(stats, &self.reservations, &rooms, lengths) {
            reservations.push(reservation);
            if reservations.iter().map(StripeReservation::data_bytes).sum::<usize>() >= data_bytes {
                return Ok(Some(reservations));
            }
            rooms = room_left();
        }
        if is_exact {
            return Err(Error::NoSpace);
        }
        self.plans.lock().remove(&key);
        Ok(None)
    }

    /// The plan that was made from a basis near this one, and whether from this very one.
    fn current_plan(&self, key: &(String, Purpose), basis: &Basis) -> Option<(Result<Arc<Allocator>, Error>, bool)> {
        let plans = self.plans.lock();
        let plan = plans.get(key).filter(|plan| plan.basis.has_not_drifted_to(basis))?;
        Some((plan.allocator.clone(), plan.basis.is_near(basis, |_| 0)))
    }

    #[boxed]
    pub async fn reserve_stripe(&self, policy: &str, purpose: Purpose) -> Result<StripeReservation, Error> {
        loop {
            if let Some(reservation) =
                self.try_reserve_stripes(&self.metadata.begin(), policy, purpose, (1, 0))?.and_then(|mut all| all.pop())
            {
                return Ok(reservation);
            }
            self.allocator(policy, purpose).await?;
        }
    }

    /// Reserves a stripe of a placement other than the current one, if it fits and its nodes are in service.
    pub fn reserve_stripe_from(&self, allocator: &Allocator, purpose: Purpose) -> Option<StripeReservation> {
        let (change, roster) = (self.metadata.begin(), self.members.roster());
        let rooms = self.rooms_for(change.stats(), &roster, &allocator.layouts[0].policy, purpose);
        let reservation = allocator.allocate(change.stats(), &self.reservations, &rooms, (self.tuning.chunk_bytes, 0));
        reservation.filter(|reservation| roster.all_in_service(&reservation.layout().nodes))
    }

    /// Keeps room that the caller has found under this same transaction.
    pub fn reserve_chunks(&self, _found_under: &Change, chunks: NodeBytes) -> ChunkReservation {
        self.reservations.reserve(chunks)
    }

    /// Room for chunks of a policy's stripes that are to move to these nodes.
    pub fn reserve_move(&self, policy: &str, purpose: Purpose, chunks: NodeBytes) -> Option<ChunkReservation> {
        let (change, roster) = (self.metadata.begin(), self.members.roster());
        self.rooms_for(change.stats(), &roster, policy, purpose)
            .fit(&chunks)
            .then(|| self.reserve_chunks(&change, chunks))
    }

    /// The positions of a stripe whose nodes have room for their chunks. That is kept for the `wanted` ones.
    pub fn reserve_repair(&self, stripe: &Stripe, wanted: Positions) -> (Positions, ChunkReservation) {
        let (change, roster) = (self.metadata.begin(), self.members.roster());
        // Redundancy comes first, and the journal can leave a node that repair has filled, unless it needs every one.
        let members: Vec<NodeId> =
            roster.view.members.iter().filter(|member| member.holds_data()).map(|member| member.id).collect();
        let holders = if members.len() > roster.view.tolerance.nodes + 1 { &[][..] } else { &members };
        let rooms = self.rooms_under(holders, (change.stats(), &roster), Purpose::Repair, &NodeBytes::default());
        let chunk = |position: usize| (stripe.links[position].id(), stripe.geometry(position).file_bytes());
        let fitting: Positions =
            (0..stripe.links.len()).filter(|&at| rooms.fit(&[chunk(at)].into_iter().collect())).collect();
        (fitting, self.reserve_chunks(&change, (fitting & wanted).iter().map(chunk).collect()))
    }

    /// For the shapes that the policies have in an empty pool, the plan's helpers of each position.
    #[boxed]
    pub async fn planned_helpers(&self) -> PlannedHelpers {
        let roster = self.members.roster();
        let layered = |layout: &Layout| {
            matches!(
                layout.code.spec(),
                CodeSpec::Coupled { .. } | CodeSpec::SharedDigits { .. } | CodeSpec::ReedSolomon { .. }
            )
        };
        let names: BTreeSet<String> = self
            .metadata
            .read()
            .stats()
            .layouts()
            .filter(|layout| layered(layout))
            .map(|layout| layout.policy.clone())
            .collect();
        offload(usize::MAX, move || {
            let sized = |(_, seat): (_, Seat)| Seat { room_bytes: roster.config.nodes[seat.node].capacity, ..seat };
            let seats: Vec<Seat> = roster.seats().map(sized).collect();
            let allocator = |name: &String| {
                Allocator::new(
                    name,
                    plan::place(&roster.config, roster.config.policies.get(name)?, &seats).ok()?,
                    &roster,
                )
                .ok()
            };
            let mut helpers = BTreeMap::new();
            for allocator in names.iter().filter_map(allocator) {
                let has_one_set = !allocator.has_several_sets();
                for (layout, shape) in allocator.layouts.iter().zip(allocator.placement.shapes) {
                    helpers.extend(has_one_set.then(|| (on_any_nodes(layout), shape.helpers.clone())));
                    helpers.insert(layout.shape, shape.helpers);
                }
            }
            PlannedHelpers(helpers)
        })
        .await
    }

    /// The allocator that a policy's data would get now, planned anew if the nodes or their room have changed.
    #[boxed]
    pub async fn allocator(&self, policy: &str, purpose: Purpose) -> Result<Arc<Allocator>, Error> {
        let mut has_surveyed = false;
        loop {
            if let Some(allocator) = self.plan(policy, purpose, has_surveyed).await {
                return allocator;
            }
            self.members.check_nodes(CHECK_PATIENCE, false).await;
            has_surveyed = true;
        }
    }

    /// `None` asks for a survey first.
    async fn plan(&self, policy: &str, purpose: Purpose, has_surveyed: bool) -> Option<Result<Arc<Allocator>, Error>> {
        let _planner = self.planners.acquire().await;
        let (key, roster) = ((policy.to_owned(), purpose), self.members.roster());
        let rooms = self.rooms_for(self.metadata.read().stats(), &roster, policy, purpose);
        let basis = self.basis(&roster, &rooms);
        if let Some((allocator, _)) = self.current_plan(&key, &basis) {
            return Some(allocator);
        }
        let (name, metadata) = (known_policy(policy, &roster.config).to_owned(), self.metadata.clone());
        let (basis, planned) = offload(usize::MAX, move || {
            let planned = plan_for(&name, purpose, &basis, &roster).and_then(|(planned, room_binds)| {
                let stored = planned.stored_sets(metadata.read().stats(), &roster);
                Ok((stored.map_or(Ok(planned), |stored| Allocator::new(&name, stored, &roster))?, room_binds))
            });
            (basis, planned)
        })
        .await;
        if !has_surveyed && matches!(&planned, Ok((allocator, true)) if self.omits_a_node_that_has_deleted(allocator)) {
            return None;
        }
        let earlier = self.plans.lock().get(&key).and_then(|plan| plan.allocator.clone().ok());
        let allocator = planned.map(|(allocator, room_binds)| match earlier {
            Some(earlier) if earlier.allocates_as(&allocator) => earlier,
            // Proportions that follow from the room left say nothing about the data already stored.
            _ if room_binds => Arc::new(allocator.for_new_data(self.metadata.read().stats(), &self.reservations)),
            _ => Arc::new(allocator),
        });
        self.plans.lock().insert(key, CurrentPlan { basis, allocator: allocator.clone() });
        Some(allocator)
    }

    /// What is written counts at once, but what is deleted only at the next survey. So a node that a busy journal
    /// passes through soon looks full, and stripes would be narrowed to go round it.
    fn omits_a_node_that_has_deleted(&self, allocator: &Allocator) -> bool {
        let (roster, shares) = (self.members.roster(), allocator.shares());
        roster.seats().filter(|&(node, _)| shares.on(node) == 0).any(|(node, _)| {
            let last_check = self.members.last_check(node);
            last_check.is_some_and(|check| roster.link(node).counters.written().since(check.written).removals > 0)
        })
    }
}

/// An allocator for the nodes as they are, and whether their room shaped it.
fn plan_for(name: &str, purpose: Purpose, basis: &Basis, roster: &Roster) -> Result<(Allocator, bool), Error> {
    // A member that has yet to join is no loss, so a stripe does without it before it does without a chunk.
    let is_awaited =
        |node| basis.away.contains(&node) && roster.member_at(node).is_some_and(|member| member.written_off);
    let seats: Vec<Seat> = basis.seats.iter().filter(|seat| !is_awaited(seat.node)).cloned().collect();
    if purpose.is_new_data()
        && seats.len() < basis.seats.len()
        && let Ok(planned) =
            plan_for(name, purpose, &Basis { config: basis.config.clone(), seats, away: basis.away.clone() }, roster)
    {
        return Ok(planned);
    }
    let policy = &basis.config.policies[name];
    let attempt = |seats: &[Seat]| {
        let (placement, room_binds) = place_in_room(&basis.config, policy, seats)
            .map_err(|error| Error::plan(name, error))?
            .ok_or(Error::NoSpace)?;
        Ok((Allocator::new(name, placement, roster)?, room_binds))
    };
    let full = attempt(&basis.seats)?;
    let shapes = || full.0.placement.shapes.iter();
    if shapes().all(|shape| shape.nodes.iter().all(|node| !basis.away.contains(node))) {
        return Ok(full);
    }
    let margins = shapes().zip(&full.0.layouts).map(|(shape, layout)| {
        let present: Positions = (0..shape.nodes.len()).filter(|&at| !basis.away.contains(&shape.nodes[at])).collect();
        layout.code.margin(present)
    });
    let margin = margins.min().flatten().filter(|_| purpose.is_new_data());
    let used: BTreeSet<usize> = shapes().flat_map(|shape| shape.nodes.iter().copied()).collect();
    let is_spread = shapes().all(|shape| shape.nodes.len() < used.len());
    // A stripe of the usual width needs only its missing chunks when their nodes return.
    if margin > Some(0) && !is_spread {
        return Ok(full);
    }
    let present: Vec<Seat> = basis.seats.iter().filter(|seat| !basis.away.contains(&seat.node)).cloned().collect();
    attempt(&present).or_else(|error: Error| match (margin, error) {
        (Some(_), _) => Ok(full),
        (None, Error::NoSpace) => Err(Error::NoSpace),
        (None, _) => {
            let away: Vec<&Member> = basis.away.iter().filter_map(|&entry| roster.member_at(entry)).collect();
            Err(Error::Incomplete(Member::names(&away)))
        }
    })
}

/// A placement and whether room shaped it, or `None` if room is all that is lacking.
fn place_in_room(config: &PoolFile, policy: &Policy, seats: &[Seat]) -> Result<Option<(Placement, bool)>, PlanError> {
    let endless: Vec<Seat> = seats.iter().map(|seat| Seat { room_bytes: None, ..*seat }).collect();
    let ideal = plan::place(config, policy, &endless)?;
    let roomy: Vec<Seat> = seats.iter().filter(|seat| seat.room_bytes != Some(0)).cloned().collect();
    Ok(plan::place(config, policy, &roomy).ok().map(|placement| {
        let room_binds = placement != ideal;
        (placement, room_binds)
    }))
}
