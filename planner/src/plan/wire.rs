//! What a repair really moves and asks for, which depends on the kinds of node.

use super::Plan;
use super::brief::Brief;
use super::design::{ROUNDING, Stripe};
use mendfs_codes::CodeSpec;

/// As `[lost][helper]`. A helper that combines reads its whole chunk, and only a served one can send less.
pub(super) fn amounts(brief: &Brief, stripe: &Stripe) -> Vec<Vec<f64>> {
    let combines = matches!(stripe.shape.code, CodeSpec::Regenerating { .. } | CodeSpec::Aligned { .. });
    let amount = |(helper, &sent): (usize, &f64)| {
        let sends_all = combines && sent > 0.0 && brief.pool.nodes[stripe.shape.nodes[helper]].server.is_none();
        if sends_all { stripe.stored[helper] } else { sent }
    };
    stripe.sent.iter().map(|row| row.iter().enumerate().map(amount).collect()).collect()
}

/// One newcomer of a round computes all its chunks, and hands the others theirs.
pub(super) fn passed(brief: &Brief, stripe: &Stripe, lost: usize) -> f64 {
    let are_served = stripe.shape.nodes.iter().all(|&node| brief.pool.nodes[node].server.is_some());
    if are_served { (brief.policy.batch() - 1) as f64 * stripe.stored[lost] } else { 0.0 }
}

pub(super) fn warning(plan: &Plan) -> Option<String> {
    let mut repairs = plan.repair.values();
    let is_dearer =
        repairs.any(|repair| repair.wire_cost > repair.cost.max(repair.reed_solomon.cost) * (1.0 + ROUNDING));
    is_dearer.then(|| {
        format!(
            "On these nodes a repair under {} costs more than under rs: a directory or a bucket cannot combine its \
             symbols, and sends them all. Serve the nodes with `mendfs serve`, or use msr.",
            plan.code
        )
    })
}
