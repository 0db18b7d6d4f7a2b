//! `two-valued`: the one moderate node stores less than the others. Section V of Li, Mow, Han and Wu.
//!
//! Its share changes nothing in the cost of storage, so it is set to make repair cheapest, and then rounded to a few
//! whole symbols: coding slows as their number grows.

mod repairs;

use self::repairs::{Links, Sizes};
use super::allocation::{self, Limits};
use super::brief::{Brief, Member};
use super::design::{Design, ROUNDING, Stripe};
use super::{Plan, PlanError};
use crate::config::{decimal_text, quoted};
use mendfs_codes::{CodeSpec, RepairRule};

/// The most symbols in a chunk.
const MOST_SYMBOLS: usize = 25;

/// Unless the optimum itself can be had, fewer symbols are worth this much more repair.
const PRICE_OF_FEW_SYMBOLS: f64 = 1.02;

pub(super) fn design(brief: &Brief) -> Result<Design, PlanError> {
    let mut nodes = choose_nodes(brief)?;
    let links = Links::new(brief, &nodes);
    let (small, large) = whole_sizes(&links);
    let sizes = Sizes { small: small as f64, large: large as f64 };
    let data_symbols = links.data_in(sizes);
    let (mut sent, mut least) = (links.in_whole_symbols(small, large), links.least(sizes));
    let mut stored = vec![sizes.large; nodes.len()];
    stored[nodes.len() - 1] = sizes.small;
    if small == 0 {
        let width = nodes.len() - 1;
        nodes.truncate(width);
        stored.truncate(width);
        for table in [&mut sent, &mut least] {
            table.truncate(width);
            table.iter_mut().for_each(|row| row.truncate(width));
        }
    }
    let whole = |row: &Vec<f64>| row.iter().map(|&symbols| symbols as u16).collect();
    let code = CodeSpec::Regenerating {
        needed: (nodes.len() - brief.policy.tolerate) as u8,
        data_symbols: data_symbols as u16,
        rule: RepairRule::Table { stored: whole(&stored), sent: sent.iter().map(whole).collect() },
        generator: None,
    };
    let shares = |row: &Vec<f64>| row.iter().map(|symbols| symbols / data_symbols).collect();
    let stripe = Stripe::new(1.0, code, nodes, shares(&stored), sent.iter().map(shares).collect());
    let stripe = Stripe { least: least.iter().map(shares).collect(), ..stripe };
    Ok(Design { stripes: vec![stripe], tolerates: brief.policy.tolerate })
}

/// The cheap nodes in the pool's order, then the moderate one.
fn choose_nodes<'a>(brief: &Brief<'a>) -> Result<Vec<usize>, PlanError> {
    brief.check_repairable()?;
    let (tolerate, width) = (brief.policy.tolerate, brief.policy.max_width);
    for (key, found) in [("tolerate", brief.members.len()), ("max_width", width)] {
        if found < tolerate + 2 {
            let rule = format!("two-valued takes {} nodes to survive {tolerate}, and has {found}", tolerate + 2);
            return Err(brief.refuse(key, format!(r#"{rule}; allow it one more, or use code = "msr""#)));
        }
    }
    let limits = Limits { parity: tolerate, per_rack: width, width };
    // A spare is cheap or moderate as the node that it replaced was, or one loss would leave nowhere to write.
    let as_placed = |member: &Member<'a>| Member { config: &brief.pool.nodes[member.place], ..*member };
    let members: Vec<Member> = brief.members.iter().map(as_placed).collect();
    let mut cheapest = allocation::cheapest(&members, limits).expect("there are enough nodes");
    let (cheap, moderate) = cheapest.ranked.split_at_mut(cheapest.needed);
    let name = |member: &Member| quoted(&member.config.name);
    let found = match moderate {
        [_] => {
            cheap.sort_by_key(|member| member.place);
            return Ok(cheapest.ranked.iter().map(|member| member.node).collect());
        }
        [] => {
            let dearest = brief.members.iter().max_by(|a, b| a.cost().order(b.cost())).expect("there are nodes");
            let others: Vec<Member> =
                brief.members.iter().copied().filter(|other| other.node != dearest.node).collect();
            let narrower = Limits { width: width - 1, ..limits };
            let cost = allocation::cheapest(&others, narrower).expect("there are enough nodes").cost;
            format!("there is none; storage_cost = {} on {} would make one", decimal_text(&cost), name(dearest))
        }
        [first, second, ..] => format!("{} and {} both do; change one's storage_cost", name(first), name(second)),
    };
    let rule =
        "two-valued needs exactly one moderate node, whose storage cost equals that of a byte on the cheaper nodes";
    Err(brief.refuse("code", format!(r#"{rule}, and {found}, or use code = "msr""#)))
}

/// The symbols on the moderate node and on each other one.
fn whole_sizes(links: &Links) -> (usize, usize) {
    let optimum = links.least_cost().1;
    let most = MOST_SYMBOLS.min(mendfs_codes::FIELD_ORDER / links.width());
    let best_with = |large: usize| {
        let cost = |small: usize| {
            let data = links.data_in(Sizes { small: small as f64, large: large as f64 });
            (links.cost(&links.in_whole_symbols(small, large)) / data, (small, large))
        };
        // On a tie the moderate node keeps the larger share.
        let cheaper = |best: (f64, _), next: (f64, _)| if next.0 < best.0 * (1.0 - ROUNDING) { next } else { best };
        (0..large).rev().map(cost).fold(cost(large), cheaper)
    };
    let mut found = Vec::new();
    for (cost, sizes) in (1..=most).map(best_with) {
        if cost <= optimum * (1.0 + ROUNDING) {
            return sizes;
        }
        found.push((cost, sizes));
    }
    let best = found.iter().map(|(cost, _)| *cost).fold(f64::INFINITY, f64::min);
    found.into_iter().find(|(cost, _)| *cost <= best * PRICE_OF_FEW_SYMBOLS).expect("the best is among them").1
}

pub(super) fn describe(brief: &Brief, stripe: &Stripe, plan: &mut Plan) {
    let Ok(nodes) = choose_nodes(brief) else { return };
    let links = Links::new(brief, &nodes);
    let (name, (share, optimum)) = (quoted(&brief.pool.nodes[nodes[nodes.len() - 1]].name), links.least_cost());
    plan.notes.push(if stripe.shape.nodes.len() < nodes.len() {
        format!("The moderate node, {name}, stores nothing, because any share would make repair dearer.")
    } else {
        format!("The moderate node is {name}.")
    });
    let excess = links.cost(&stripe.sent) / optimum - 1.0;
    if excess > ROUNDING {
        plan.notes.push(format!(
            "Rounding to whole symbols makes repair {:.2}% dearer than the optimum, at which it would store {share:.4}.",
            100.0 * excess
        ));
    }
}
