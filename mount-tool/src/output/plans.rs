//! Plans, as people read them.

use std::collections::BTreeMap;

use mendfs_core::code::Objective;
use mendfs_core::config::PoolFile;
use mendfs_core::plan::{Curve, NodeRepair, Plan, Service};
use mendfs_core::what_if::{Assessment, Ranking};

use super::durability::{self, assumed_by_rows, chance, time};
use super::views::{in_pool_order, lines, paragraphs, survives};
use super::{Table, count, figure, size, text};

/// A longer list of helpers is summed up, and left to `--json`.
const MOST_HELPERS_NAMED: usize = 16;

pub fn plan(found: &Assessment, pool: &PoolFile) -> String {
    let plan = &found.plan;
    paragraphs([
        summary(plan, pool),
        durability::of_plan(found),
        allocation(plan, pool),
        repairs(plan, pool),
        plan.service.as_ref().map_or_else(String::new, |service| service_bounds(service, plan.nodes_used)),
        curves(plan),
        lines(&plan.notes),
    ])
}

fn has_racks(pool: &PoolFile) -> bool {
    pool.nodes.iter().any(|node| node.rack.is_some())
}

fn summary(plan: &Plan, pool: &PoolFile) -> String {
    let (used, losses) = (count(plan.nodes_used as u64, "node"), survives(plan.tolerates, plan.tolerates_racks, pool));
    let mut sentences = vec![
        format!("Policy {}: {} on {used}; {losses}.", plan.policy, plan.code),
        format!(
            "Each byte of data takes {} bytes, at a storage cost of {}.",
            figure(plan.stored),
            figure(plan.storage_cost)
        ),
    ];
    sentences.extend(plan.usable_bytes.map(|bytes| format!("The nodes can hold {} of data.", size(bytes))));
    sentences.extend(plan.sub_chunks.map(|most| {
        let (kinds, parts) = (count(plan.stripe_kinds as u64, "kind"), count(most as u64, "sub-chunk"));
        format!("It uses {kinds} of stripe, with at most {parts} in a chunk.")
    }));
    sentences.extend(plan.two_losses.map(|two| {
        let [least, most, bound] = [two.least, two.most, two.bound].map(figure);
        format!("Two lost nodes are rebuilt together from {least} to {most} bytes; the bound is {bound}.")
    }));
    sentences.extend(plan.stripe_symbols.map(|symbols| format!("A stripe has a capacity of {symbols} data symbols.")));
    sentences
        .extend(plan.sent_per_newcomer.map(|sent| format!("A full round sends {} for each newcomer.", figure(sent))));
    let distance = plan.distance.zip(plan.distance_bound);
    sentences.extend(distance.map(|(distance, bound)| format!("Its distance is {distance}; the bound is {bound}.")));
    lines(&sentences)
}

fn allocation(plan: &Plan, pool: &PoolFile) -> String {
    let mut table = Table::new(&["NODE", "RACK", ">STORAGE COST", ">STORES", "CONTENT"]);
    for node in &pool.nodes {
        let files = plan.service.as_ref().and_then(|service| service.stores.get(&node.name));
        let files: Vec<String> = files.into_iter().flatten().map(|file| format!("file {file}")).collect();
        table.row([
            node.name.clone(),
            node.rack.clone().unwrap_or_default(),
            node.storage_cost().to_string(),
            figure(plan.allocation[&node.name]),
            if node.spare { "(spare)".into() } else { files.join(" xor ") },
        ]);
    }
    table.to_string()
}

fn repairs(plan: &Plan, pool: &PoolFile) -> String {
    if plan.repair.is_empty() {
        return "No lost node can be rebuilt.".into();
    }
    let headings = [
        "LOST",
        ">COST",
        ">BOUND",
        ">REED-SOLOMON",
        ">EQUAL-SHARE MSR",
        ">BYTES",
        ">CROSS-RACK",
        ">WIRE",
        ">REQUESTS",
        "HELPERS SEND",
    ];
    let mut table = Table::new(&headings);
    for (lost, repair) in in_pool_order(&plan.repair, pool) {
        let costs = [repair.cost, repair.bound, repair.reed_solomon.cost, repair.equal_share.cost];
        let cross_rack = if has_racks(pool) { figure(repair.cross_rack) } else { String::new() };
        let traffic = [
            figure(bytes_sent(repair)),
            cross_rack,
            figure(repair.wire.values().sum()),
            format!("{:.0}", repair.requests),
            helpers(&repair.download, pool),
        ];
        table.row([lost.clone()].into_iter().chain(costs.map(figure)).chain(traffic));
    }
    let peers = if matches!(plan.code, "rs" | "msr") { "any code of this size" } else { "this family with these keys" };
    let cost = meaning(plan.objective);
    let passed = plan.repair.values().map(|repair| repair.passed).fold(0.0, f64::max);
    let passed =
        if passed > 0.0 { format!(" The newcomers pass {} among themselves.", figure(passed)) } else { String::new() };
    format!(
        "Repairs, for each byte of data. A cost is {cost}.\nThe bound is the least for {peers}.\n\
         The wire is what really leaves these helpers, and requests are for one stripe.{passed}\n\n{table}"
    )
}

fn meaning(objective: Objective) -> &'static str {
    match objective {
        Objective::Average => "link cost times bytes, summed over the helpers",
        Objective::WorstCase => "the largest of the helpers' link cost times bytes",
    }
}

fn bytes_sent(repair: &NodeRepair) -> f64 {
    repair.download.values().sum()
}

/// Helpers that send the same are named together, largest amount first.
fn helpers(download: &BTreeMap<String, f64>, pool: &PoolFile) -> String {
    let mut amounts: Vec<(&str, String, f64)> =
        in_pool_order(download, pool).into_iter().map(|(name, &bytes)| (name.as_str(), figure(bytes), bytes)).collect();
    amounts.sort_by(|a, b| if a.1 == b.1 { std::cmp::Ordering::Equal } else { b.2.total_cmp(&a.2) });
    if amounts.len() > MOST_HELPERS_NAMED {
        return format!("up to {} from each of {} nodes", amounts[0].1, amounts.len());
    }
    let alike = |alike: &[(&str, String, f64)]| {
        format!("{} from {}", alike[0].1, alike.iter().map(|(name, ..)| *name).collect::<Vec<_>>().join(", "))
    };
    amounts.chunk_by(|a, b| a.1 == b.1).map(alike).collect::<Vec<_>>().join("; ")
}

fn service_bounds(service: &Service, nodes: usize) -> String {
    let bounds: Vec<String> = service.lower_bounds.iter().map(|(name, nodes)| format!("{nodes} ({name})")).collect();
    let verdict = if service.is_fewest { "the fewest possible" } else { "the fewest found in the time allowed" };
    lines(&[
        format!(
            "The demands take {}, {verdict}. Plain copies would take {}.",
            count(nodes as u64, "node"),
            service.nodes_for_copies
        ),
        format!("Lower bounds: {}.", bounds.join(", ")),
    ])
}

/// Only for the families whose keys choose a point on the curve.
fn curves(plan: &Plan) -> String {
    let Some(point) = plan.point.filter(|_| plan.stripe_symbols.is_some()) else { return String::new() };
    let mut table = Table::new(&["REPAIR", ">STORED", ">SENT"]);
    table.row(["this plan".into(), figure(point.stored), figure(point.sent)]);
    for Curve { name, points, .. } in &plan.curves {
        for (index, point) in points.iter().enumerate() {
            table.row([
                if index == 0 { name.clone() } else { String::new() },
                figure(point.stored),
                figure(point.sent),
            ]);
        }
    }
    format!("The trade-off between bytes stored on a node and bytes sent for a newcomer:\n\n{table}")
}

pub fn comparison(all: &[Assessment], most_stored: Option<f64>, ranking: Ranking) -> String {
    let limit = most_stored.map(|most| format!(" in {} bytes a byte", figure(most))).unwrap_or_default();
    let Some(best) = all.first() else { return format!("No family can store data on this pool{limit}.") };
    let order = match ranking {
        Ranking::Loss => "safest",
        Ranking::Storage => "cheapest to store",
        Ranking::Repair => "cheapest on the wire for a byte rebuilt",
    };
    let mut table = Table::new(&[
        "CODE",
        ">NODES",
        ">TOLERATES",
        ">STORED",
        ">STORAGE COST",
        ">REPAIR COST",
        ">REPAIR BYTES",
        ">WIRE COST",
        ">REPAIR TIME",
        ">LOSS A YEAR",
    ]);
    for Assessment { plan, durability, one_loss, .. } in all {
        let shape = [plan.code.into(), plan.nodes_used.to_string(), plan.tolerates.to_string()];
        let figures = [plan.stored, plan.storage_cost, one_loss.cost, one_loss.sent, one_loss.wire_cost].map(figure);
        let safety = [time(durability.repair_seconds), chance(durability.loss_per_year)];
        table.row(shape.into_iter().chain(figures).chain(safety));
    }
    let plans = || all.iter().map(|found| &found.plan);
    let repair = if best.plan.objective == Objective::Average { "the mean" } else { "the dearest" };
    let rounds = plans().filter_map(|plan| plan.sent_per_newcomer).map(|sent| {
        format!("In a full round, which rebuilds a batch of nodes, broadcast sends {} for each newcomer.", figure(sent))
    });
    let keys: Vec<String> = plans().map(|plan| format!("  {}", text(&plan.policy))).collect();
    paragraphs([
        format!(
            "The families that fit{limit}, {order} first, for each byte of data. Every repair is that of one node.\n\
             A repair costs {}; {repair} is shown.\n\
             The wire cost is what it comes to with these kinds of node. The chance of loss is by formula.",
            meaning(best.plan.objective)
        ),
        table.to_string(),
        lines(&rounds.chain(plans().filter_map(|plan| plan.wire_warning.clone())).collect::<Vec<_>>()),
        assumed_by_rows(all.iter().map(|found| &found.durability.assumptions)),
        format!("Their keys:\n{}", keys.join("\n")),
    ])
}
