//! What the store asks of the planner: which nodes and which code the next stripes get.

use super::brief::Brief;
use super::design::Design;
use super::{PlanError, mds};
use crate::config::{Family, Policy, PoolFile};
use mendfs_codes::{CodeSpec, Positions};

/// A node that may be given chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    /// Its index in the pool file.
    pub node: usize,
    /// For a spare, the node whose place it took in node lists, local groups and clusters.
    pub stands_for: Option<usize>,
    /// The room still free; `None` for unlimited.
    pub room_bytes: Option<u64>,
}

impl Seat {
    /// The seats of a new pool, with no limit on room.
    pub fn all_but_spares(pool: &PoolFile) -> Vec<Self> {
        let nodes = (0..pool.nodes.len()).filter(|&node| !pool.nodes[node].spare);
        nodes.map(|node| Self { node, stands_for: None, room_bytes: None }).collect()
    }
}

/// How one policy's data is laid out.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    /// Never empty. The weights add up to 1.
    pub shapes: Vec<Shape>,
    /// Any this many nodes may be lost.
    pub tolerates: usize,
}

/// One kind of stripe.
#[derive(Clone, Debug, PartialEq)]
pub struct Shape {
    /// Its share of the user's bytes.
    pub weight: f64,
    pub code: CodeSpec,
    /// The pool-file node at each position.
    pub nodes: Vec<usize>,
    /// The helpers that rebuild each position; `None` where the code's own cheapest choice is the plan.
    pub helpers: Vec<Option<Positions>>,
}

impl Placement {
    /// The shape for the next stripe: the one furthest behind its weight, given the user bytes that each has had.
    pub fn deal(&self, stored_bytes: &[u64], stripe_bytes: u64) -> usize {
        let stored = |shape: usize| stored_bytes.get(shape).map_or(0.0, |&bytes| bytes as f64);
        let shapes = 0..self.shapes.len();
        let total = shapes.clone().map(stored).sum::<f64>() + stripe_bytes as f64;
        let surplus = |shape: usize| stored(shape) - self.shapes[shape].weight * total;
        shapes.min_by(|&a, &b| surplus(a).total_cmp(&surplus(b))).unwrap_or(0)
    }
}

/// The cheapest placement on those `seats` that have room.
pub fn place(pool: &PoolFile, policy: &Policy, seats: &[Seat]) -> Result<Placement, PlanError> {
    let brief = Brief::new(pool, policy, seats);
    Design::cheapest(&brief)?.into_placement(&brief)
}

/// The placement that holds the most, whatever it costs.
pub fn widest(pool: &PoolFile, policy: &Policy, seats: &[Seat]) -> Result<Placement, PlanError> {
    let brief = Brief::new(pool, policy, seats);
    Design::roomiest(&brief)?.into_placement(&brief)
}

/// The user bytes that still fit; 0 if the policy cannot be placed, and near `u64::MAX` if room is unlimited.
pub fn usable_bytes(pool: &PoolFile, policy: &Policy, seats: &[Seat]) -> u64 {
    let brief = Brief::new(pool, policy, seats);
    match policy.code {
        Family::ReedSolomon | Family::Msr => mds::usable_bytes(&brief),
        _ => Design::roomiest(&brief).map_or(0, |design| design.usable_bytes(&brief)),
    }
}

/// How many nodes of a new pool may be lost under `policy`; 0 if that follows from a placement, and there is none.
pub fn tolerates(pool: &PoolFile, policy: &Policy) -> usize {
    match policy.code {
        Family::Lrc { .. } => place(pool, policy, &Seat::all_but_spares(pool)).map_or(0, |placed| placed.tolerates),
        _ => policy.tolerate,
    }
}

/// Whether `policy` may place data on the node with this index.
pub fn may_use(policy: &Policy, node: usize) -> bool {
    policy.nodes.contains(&node)
}
