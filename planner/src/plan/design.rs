//! A family's answer to a brief: its kinds of stripe, each with what it stores and what its repairs move.

use super::brief::Brief;
use super::{Placement, PlanError, Shape, broadcast, cluster, lrc, mds, service, two_valued};
use crate::config::Family;
use mendfs_codes::{CodeSpec, Objective};

/// Floats closer than this, relative to their size, differ only by rounding.
pub(super) const ROUNDING: f64 = 1e-9;

pub(super) struct Design {
    pub stripes: Vec<Stripe>,
    pub tolerates: usize,
}

/// A shape and its amounts, all for one byte of the user data that it holds.
pub(super) struct Stripe {
    pub shape: Shape,
    /// By position.
    pub stored: Vec<f64>,
    /// As `sent[lost][helper]`. A row of zeros is a position that cannot be rebuilt.
    pub sent: Vec<Vec<f64>>,
    /// The same for the cheapest repair that theory allows.
    pub least: Vec<Vec<f64>>,
}

impl Stripe {
    /// A stripe whose code picks its own helpers, and can do no better.
    pub fn new(weight: f64, code: CodeSpec, nodes: Vec<usize>, stored: Vec<f64>, sent: Vec<Vec<f64>>) -> Self {
        let shape = Shape { weight, code, helpers: vec![None; nodes.len()], nodes };
        Self { shape, stored, least: sent.clone(), sent }
    }
}

impl Design {
    pub fn cheapest(brief: &Brief) -> Result<Self, PlanError> {
        match &brief.policy.code {
            Family::ReedSolomon | Family::Msr => mds::cheapest(brief),
            Family::TwoValued => two_valued::design(brief),
            Family::Lrc { data, groups } => lrc::design(brief, *data, groups),
            &Family::Broadcast { helpers, batch, point } => broadcast::design(brief, helpers, batch, point),
            &Family::Cluster(keys) => cluster::design(brief, keys),
            Family::ServiceRate { demands } => service::design(brief, demands),
        }
    }

    /// Only `rs` and `msr` have a choice of widths.
    pub fn roomiest(brief: &Brief) -> Result<Self, PlanError> {
        match brief.policy.code {
            Family::ReedSolomon | Family::Msr => mds::roomiest(brief),
            _ => Self::cheapest(brief),
        }
    }

    /// The bytes on each node of the pool for one byte of user data.
    pub fn allocation(&self, brief: &Brief) -> Vec<f64> {
        let mut allocation = vec![0.0; brief.pool.nodes.len()];
        for stripe in &self.stripes {
            for (&node, stored) in stripe.shape.nodes.iter().zip(&stripe.stored) {
                allocation[node] += stripe.shape.weight * stored;
            }
        }
        allocation
    }

    /// The user bytes that fit before the first node is full.
    pub fn usable_bytes(&self, brief: &Brief) -> u64 {
        let allocation = self.allocation(brief);
        let used = brief.members.iter().filter(|member| allocation[member.node] > 0.0);
        used.map(|member| (member.room_bytes as f64 / allocation[member.node]).round() as u64).min().unwrap_or(0)
    }

    /// A regenerating code can exist on paper and still be too large to store or to check. The error says why, and
    /// what would work.
    pub fn check_storable(&self, brief: &Brief) -> Result<(), String> {
        let code = &self.stripes[0].shape.code;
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

    pub fn into_placement(self, brief: &Brief) -> Result<Placement, PlanError> {
        self.check_storable(brief).map_err(|problem| brief.refuse("code", problem))?;
        Ok(Placement {
            shapes: self.stripes.into_iter().map(|stripe| stripe.shape).collect(),
            tolerates: self.tolerates,
        })
    }
}

/// The one figure that `objective` makes of several costs.
pub(super) fn combine(objective: Objective, costs: impl IntoIterator<Item = f64>) -> f64 {
    costs.into_iter().fold(0.0, |all, cost| match objective {
        Objective::Average => all + cost,
        Objective::WorstCase => all.max(cost),
    })
}
