//! What the store asks of the planner: which nodes and which code the next stripes get.

use super::brief::{Brief, Seat};
use super::design::{Design, Shape};
use super::{PlanError, broadcast, cluster, lrc, mds, service, turns, two_valued};
use crate::config::{Family, Policy, PoolFile};
use mendfs_codes::CodeSpec;

/// How one policy's data is laid out.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    /// Never empty. The weights add up to 1.
    pub shapes: Vec<Shape>,
    /// Any this many nodes may be lost.
    pub tolerates: usize,
}

impl Placement {
    /// For each shape, the codes that its stripes should have in turn, so that no node's repair takes far more requests
    /// than another's. Each is [`CodeSpec::turned`] from the shape's own.
    pub fn turns(&self) -> Vec<Vec<CodeSpec>> {
        turns::of(self.shapes.iter().map(|shape| &shape.code))
    }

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
    into_placement(cheapest(&brief)?, &brief)
}

/// The placement that holds the most, whatever it costs.
pub fn widest(pool: &PoolFile, policy: &Policy, seats: &[Seat]) -> Result<Placement, PlanError> {
    let brief = Brief::new(pool, policy, seats);
    into_placement(roomiest(&brief)?, &brief)
}

/// The user bytes that still fit; 0 if the policy cannot be placed, and near `u64::MAX` if room is unlimited.
pub fn usable_bytes(pool: &PoolFile, policy: &Policy, seats: &[Seat]) -> u64 {
    let brief = Brief::new(pool, policy, seats);
    match policy.code {
        Family::ReedSolomon | Family::Msr => mds::usable_bytes(&brief),
        _ => roomiest(&brief).map_or(0, |design| design.usable_bytes(&brief)),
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

pub(super) fn cheapest(brief: &Brief) -> Result<Design, PlanError> {
    match &brief.policy.code {
        Family::ReedSolomon | Family::Msr => mds::cheapest(brief),
        Family::TwoValued => two_valued::design(brief),
        Family::Lrc { data, groups, global } => lrc::design(brief, *data, groups, global),
        &Family::Broadcast { helpers, batch, point } => broadcast::design(brief, helpers, batch, point),
        &Family::Cluster(keys) => cluster::design(brief, keys),
        Family::ServiceRate { demands } => service::design(brief, demands),
    }
}

/// Only `rs` and `msr` have a choice of widths.
fn roomiest(brief: &Brief) -> Result<Design, PlanError> {
    match brief.policy.code {
        Family::ReedSolomon | Family::Msr => mds::roomiest(brief),
        _ => cheapest(brief),
    }
}

/// A regenerating code can exist on paper and still be too large to store or to check. The error says why, and
/// what would work.
pub(super) fn check_storable(design: &Design, brief: &Brief) -> Result<(), String> {
    let code = &design.stripes[0].shape.code;
    let Some(fault) = matches!(code, CodeSpec::Regenerating { .. }).then(|| code.check().err()).flatten() else {
        return Ok(());
    };
    let nearest = match brief.policy.code {
        Family::Broadcast { helpers, batch, point } => broadcast::nearest_storable(brief, helpers, batch, point),
        Family::Cluster(keys) => cluster::nearest_storable(brief, keys),
        _ => None,
    };
    Err(format!("{fault}; use {}", nearest.as_deref().unwrap_or(r#"fewer nodes in this policy, or code = "msr""#)))
}

fn into_placement(design: Design, brief: &Brief) -> Result<Placement, PlanError> {
    check_storable(&design, brief).map_err(|problem| brief.refuse("code", problem))?;
    Ok(Placement {
        shapes: design.stripes.into_iter().map(|stripe| stripe.shape).collect(),
        tolerates: design.tolerates,
    })
}
