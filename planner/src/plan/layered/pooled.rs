//! The least largest term of one node's repair, over all its stripes together: a linear program.
//!
//! In each stripe, whichever `parity` helpers are picked must together send a chunk. That holds exactly if there is a
//! level that all helpers send, less what some are spared, and `parity` levels less all that is spared make a chunk.

use microlp::{ComparisonOp, OptimizationDirection, Problem};

use crate::config::PoolFile;

/// Beyond this many amounts, only each stripe's dearest helpers are kept from being spared more than they send. That
/// is still a lower bound.
const MOST_CHECKED_AMOUNTS: usize = 1500;

/// What each node of the pool sends to `lost` at the optimum, given the weight and the nodes of each kind of stripe.
/// `None` after a numerical failure.
pub(in crate::plan) fn least_largest(
    pool: &PoolFile,
    stripes: &[(f64, &[usize])],
    parity: usize,
    lost: usize,
) -> Option<Vec<f64>> {
    let own: Vec<&(f64, &[usize])> = stripes.iter().filter(|(_, nodes)| nodes.contains(&lost)).collect();
    let chunks: Vec<f64> = own.iter().map(|(weight, nodes)| weight / (nodes.len() - parity) as f64).collect();
    let cost = |helper: usize| pool.link_cost(helper, lost);
    let helpers = |nodes: &[usize]| {
        let mut helpers: Vec<usize> = nodes.iter().copied().filter(|&helper| helper != lost).collect();
        helpers.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
        helpers
    };
    // The solver's tolerances are absolute, so amounts are counted in mean chunks and costs in a telling one.
    let chunk_unit = chunks.iter().sum::<f64>() / own.len() as f64;
    let cost_unit = own.iter().map(|(_, nodes)| cost(helpers(nodes)[parity - 1])).fold(0.0, f64::max);

    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let largest = problem.add_var(1.0, (0.0, f64::INFINITY));
    let mut sent = vec![Vec::new(); pool.nodes.len()];
    for ((_, nodes), chunk) in own.iter().zip(&chunks) {
        let level = problem.add_var(0.0, (1.0 / parity as f64, 1.0));
        let mut cut = vec![(level, parity as f64)];
        for (rank, helper) in helpers(nodes).into_iter().enumerate() {
            let spared = problem.add_var(0.0, (0.0, 1.0));
            if rank < parity.max(MOST_CHECKED_AMOUNTS / own.len()) {
                problem.add_constraint([(level, 1.0), (spared, -1.0)], ComparisonOp::Ge, 0.0);
            }
            cut.push((spared, -1.0));
            sent[helper].extend([(level, chunk / chunk_unit), (spared, -chunk / chunk_unit)]);
        }
        problem.add_constraint(cut, ComparisonOp::Ge, 1.0);
    }
    for (helper, terms) in sent.iter().enumerate().filter(|(_, terms)| !terms.is_empty()) {
        let terms = terms.iter().copied().chain([(largest, -cost_unit / cost(helper))]);
        problem.add_constraint(terms.collect::<Vec<_>>(), ComparisonOp::Le, 0.0);
    }
    let outcome = problem.solve().ok()?;
    let solution = outcome.solution()?;
    let amount = |(helper, terms): (usize, &Vec<_>)| {
        let sum: f64 = terms.iter().map(|&(variable, factor)| solution.var_value(variable) * factor).sum();
        let most = if terms.is_empty() { 0.0 } else { solution.var_value(largest) * cost_unit / cost(helper) };
        chunk_unit * sum.min(most).max(0.0)
    };
    Some(sent.iter().enumerate().map(amount).collect())
}
