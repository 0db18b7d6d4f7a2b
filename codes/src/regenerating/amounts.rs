//! Chooses how much each helper sends in a functional repair.
//!
//! A repair goes by the rule when it can. With another number of losses, or with helpers missing, it searches for
//! the cheapest amounts that still keep every set of positions at its floor.

use super::floors::{Demands, Floors};
use super::rule::Rule;
use crate::RepairRequest;
use crate::cost::Price;

/// The symbols that each position sends; `None` if a plain decode from the front of `ranked` is no dearer.
pub(super) fn choose(
    rule: &Rule,
    floors: &Floors,
    data_symbols: usize,
    request: &RepairRequest,
    ranked: &[usize],
) -> Option<Vec<usize>> {
    if let Some(amounts) = rule.amounts(request.lost, ranked) {
        return Some(amounts);
    }
    let price = |amounts: &[usize]| request.price(amounts.iter().map(|&sent| sent as f64).enumerate());
    let mut best: (Price, Option<Vec<usize>>) = (price(&decode_amounts(rule, data_symbols, ranked)), None);
    let demands = floors.demands(request.lost);
    let mut everything = vec![0; rule.width()];
    for &helper in ranked {
        everything[helper] = rule.stored[helper];
        if !demands.are_met_by(&everything) {
            continue;
        }
        // Equal amounts give the least sum, and equal costs the least largest term; either may win.
        let by_amount = lower(everything.clone(), &demands, ranked, |_| 1.0);
        let by_cost = lower(everything.clone(), &demands, ranked, |helper| request.cost_from(helper));
        for amounts in [by_amount, by_cost] {
            if price(&amounts).is_below(best.0) {
                best = (price(&amounts), Some(amounts));
            }
        }
    }
    best.1
}

fn decode_amounts(rule: &Rule, data_symbols: usize, ranked: &[usize]) -> Vec<usize> {
    let mut amounts = vec![0; rule.width()];
    let mut short = data_symbols;
    for &helper in ranked {
        amounts[helper] = rule.stored[helper].min(short);
        short -= amounts[helper];
    }
    amounts
}

/// Takes one symbol at a time from whichever helper's weighted amount is largest, for as long as any can spare one.
fn lower(mut amounts: Vec<usize>, demands: &Demands, ranked: &[usize], weight: impl Fn(usize) -> f64) -> Vec<usize> {
    let mut open = ranked.to_vec();
    loop {
        open.retain(|&helper| amounts[helper] > 0);
        let burden = |helper: usize| weight(helper) * amounts[helper] as f64;
        let Some(&largest) = open.iter().max_by(|&&left, &&right| burden(left).total_cmp(&burden(right))) else {
            return amounts;
        };
        amounts[largest] -= 1;
        if !demands.are_met_by(&amounts) {
            amounts[largest] += 1;
            open.retain(|&helper| helper != largest);
        }
    }
}
