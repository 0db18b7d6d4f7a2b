//! A family's answer to a brief: its kinds of stripe, each with what it stores and what its repairs move.

use super::brief::Brief;
use mendfs_codes::{CodeSpec, Objective, Positions};

/// Floats closer than this, relative to their size, differ only by rounding.
pub(super) const ROUNDING: f64 = 1e-9;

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
    /// The same under `msr` if all links were alike; `None` for plain equal shares.
    pub equal: Option<Vec<Vec<f64>>>,
}

impl Stripe {
    /// A stripe whose code picks its own helpers, and can do no better.
    pub fn new(weight: f64, code: CodeSpec, nodes: Vec<usize>, stored: Vec<f64>, sent: Vec<Vec<f64>>) -> Self {
        let shape = Shape { weight, code, helpers: vec![None; nodes.len()], nodes };
        Self { shape, stored, least: sent.clone(), equal: None, sent }
    }
}

impl Design {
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
}

/// The one figure that `objective` makes of several costs.
pub(super) fn combine(objective: Objective, costs: impl IntoIterator<Item = f64>) -> f64 {
    costs.into_iter().fold(0.0, |all, cost| match objective {
        Objective::Average => all + cost,
        Objective::WorstCase => all.max(cost),
    })
}
