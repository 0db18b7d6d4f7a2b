//! The rate at which any of many rules is broken.
//!
//! One combination of losses can break several rules, and must count once. The estimator of Karp and Luby finds the
//! share of the sum that is left: draw a rule, draw losses that break it, and divide by the rules that they break. The
//! draws have a fixed seed, so a pool always gets the same figure. For sets that share no such losses it is exact.

use fastrand::Rng;

use crate::formula::{Hazard, Hazards, breaking_rate};
use crate::nodes::Nodes;
use crate::rule::Rule;

const DRAWS: usize = 2048;

/// The rate at which each rule is broken, and the rate at which any is.
pub(crate) fn breaking_rates(rules: &[&Rule], hazards: &Hazards) -> (Vec<f64>, f64) {
    let rates: Vec<f64> = rules.iter().map(|rule| breaking_rate(rule, hazards)).collect();
    let sum: f64 = rates.iter().sum();
    let any = if rules.len() > 1 && sum > 0.0 { sum * share_counted_once(rules, &rates, hazards) } else { sum };
    // Noise in the draws must not make the pool look safer than one of its sets.
    let any = rates.iter().copied().fold(any, f64::max);
    (rates, any)
}

fn share_counted_once(rules: &[&Rule], rates: &[f64], hazards: &Hazards) -> f64 {
    let parts = hazards.nodes.iter().chain(&hazards.racks).filter(|part| part.odds() > 0.0);
    let parts: Vec<(Hazard, f64)> = parts.map(|&part| (part, part.odds())).collect();
    let members: Vec<Nodes> = rules.iter().map(|rule| rule.nodes()).collect();
    let (mut random, total) = (Rng::with_seed(0), rates.iter().sum::<f64>());
    let (mut counted_once, mut counted, mut at, mut passed) = (0.0, 0.0, 0, rates[0]);
    for draw in 0..DRAWS {
        // Evenly spaced, so that each rule is drawn in proportion to its rate.
        while passed < total * (draw as f64 + 0.5) / DRAWS as f64 && at + 1 < rules.len() {
            at += 1;
            passed += rates[at];
        }
        let Some((lost, last, rate)) = draw_breaking(rules[at], &parts, &mut random) else { continue };
        let is_broken = |&(rule, &nodes): &(&&Rule, &Nodes)| !(nodes & last).is_empty() && rule.is_broken_by(lost);
        counted += rate / rates[at];
        counted_once += rate / rates[at] / rules.iter().zip(&members).filter(is_broken).count() as f64;
    }
    Some(counted_once / counted).filter(|share| share.is_finite()).unwrap_or(1.0)
}

/// Takes parts down until `rule` breaks. Returns the lost nodes, those of the last part, and a weight whose mean is the
/// rate at which the rule breaks.
fn draw_breaking(rule: &Rule, parts: &[(Hazard, f64)], random: &mut Rng) -> Option<(Nodes, Nodes, f64)> {
    let (members, mut lost, mut weight) = (rule.nodes(), Nodes::default(), 1.0);
    let mut choices = Vec::new();
    for &(part, odds) in parts {
        match (part.nodes & members).len() {
            0 if random.f64() * (1.0 + odds) < odds => lost = lost | part.nodes,
            0 => {}
            // A rack is drawn as often as the nodes that it stands for would be together.
            size => {
                weight /= 1.0 + odds;
                choices.push((part, odds, if size == 1 { odds } else { odds.powf(1.0 / size as f64) }));
            }
        }
    }
    for taken in 1..=choices.len() {
        let total: f64 = choices.iter().map(|choice| choice.2).sum();
        let mut point = random.f64() * total;
        let hit = choices.iter().position(|choice| {
            point -= choice.2;
            point < 0.0
        });
        let (part, odds, chance) = choices.swap_remove(hit.unwrap_or(0));
        lost = lost | part.nodes;
        if rule.is_broken_by(lost) {
            return Some((lost, part.nodes, weight * part.rate * total / chance));
        }
        // Parts that were down before the last can be drawn in any order.
        weight *= odds * total / chance / taken as f64;
    }
    None
}
