//! The tables of `plan` and `simulate`, with their columns as scripts read them. The main one comes first.

use mendfs_core::config::PoolFile;
use mendfs_core::what_if::{Assessment, Link, Loss, Outcome, SetChoice, Simulation, SweepRow};
use serde_json::{Value, json};

use super::durability::time;
use super::sheet::{Plot, Sheet};
use super::views::in_pool_order;

const GIB: f64 = (1 << 30) as f64;
const NINES: &str = "Nines: 6 is a loss in one year of a million";
const FOR_A_BYTE: &str = "Bytes for each byte of user data";

/// A sheet with a row for each item. Each column is its name and its value for an item.
macro_rules! sheet {
    ($name:expr, $plot:expr, $item:pat in $items:expr => { $($column:literal: $value:expr),+ $(,)? }) => {
        Sheet {
            name: $name,
            columns: vec![$($column),+],
            rows: $items.into_iter().map(|$item| vec![$(json!($value)),+]).collect(),
            plot: $plot,
        }
    };
}

fn bars(labels: &'static [&'static str], values: &'static [&'static str], axis: &'static str) -> Plot<'static> {
    Plot::Bars { labels, values, axis, unit: 1.0 }
}

/// `null` for a chance of zero.
fn nines(chance: f64) -> Value {
    json!(chance.log10().abs())
}

pub fn plan<'a>(found: &'a Assessment, pool: &PoolFile) -> Vec<Sheet<'a>> {
    let (plan, durability) = (&found.plan, &found.durability);
    let repairs = in_pool_order(&plan.repair, pool);
    let downloads = repairs.iter().flat_map(|&(lost, repair)| {
        in_pool_order(&repair.download, pool).into_iter().map(move |(helper, sent)| (lost, repair, helper, sent))
    });
    let points = plan.curves.iter().flat_map(|curve| curve.points.iter().map(|point| (curve.name.as_str(), point)));
    let mut sheets = vec![
        sheet!("repairs", bars(&["lost"], &["cost", "bound", "equal_share", "reed_solomon"], "Cost of a repair"),
            &(lost, repair) in &repairs => {
            "lost": lost,
            "cost": repair.cost,
            "bound": repair.bound,
            "reed_solomon": repair.reed_solomon.cost,
            "equal_share": repair.equal_share.cost,
            "sent": repair.download.values().sum::<f64>(),
            "cross_rack": repair.cross_rack,
            "wire": repair.wire.values().sum::<f64>(),
            "requests": repair.requests,
            "repair_seconds": found.repair_seconds_by_node.get(lost),
        }),
        sheet!("helpers", bars(&["helper", "lost"], &["sent", "wire"], FOR_A_BYTE),
            (lost, repair, helper, sent) in downloads => {
            "lost": lost, "helper": helper, "sent": sent, "wire": repair.wire.get(helper),
        }),
        sheet!("allocation", bars(&["node"], &["stored"], FOR_A_BYTE), node in &pool.nodes => {
            "node": node.name,
            "rack": node.rack,
            "storage_cost": node.storage_cost(),
            "stored": plan.allocation[&node.name],
        }),
        sheet!("durability", bars(&["policy"], &["nines"], NINES), assumed in [&durability.assumptions] => {
            "policy": plan.policy,
            "loss_per_year": durability.loss_per_year,
            "nines": nines(durability.loss_per_year),
            "lost_bytes_per_year": durability.lost_bytes_per_year,
            "repair_seconds": durability.repair_seconds,
            "data_bytes": assumed.data_bytes,
            "least_failure_rate": assumed.failure_rates[0],
            "most_failure_rate": assumed.failure_rates[1],
            "wait_seconds": assumed.wait_seconds,
            "rebuild": assumed.rebuild,
        }),
        set_choices(&found.set_choices),
    ];
    if !plan.curves.is_empty() {
        let own = plan.point.iter().map(|point| ("this policy", point));
        sheets.push(sheet!("curves", Plot::TradeOff(plan), (curve, point) in own.chain(points) => {
            "curve": curve, "stored": point.stored, "sent": point.sent,
        }));
    }
    if let Some(service) = plan.service.as_ref().filter(|service| !service.region.is_empty()) {
        sheets.push(sheet!("region", Plot::Region(service), corner in &service.region => {
            "file_1": corner[0], "file_2": corner[1],
        }));
    }
    sheets
}

fn set_choices(choices: &[SetChoice]) -> Sheet<'static> {
    sheet!("sets", bars(&["node_sets"], &["nines"], NINES), choice in choices => {
        "node_sets": choice.node_sets,
        "is_planned": choice.is_planned,
        "partners": choice.partners,
        "repair_seconds": choice.repair_seconds,
        "fatal_share": choice.fatal_share,
        "loss_per_year": choice.loss_per_year,
        "nines": nines(choice.loss_per_year),
    })
}

pub fn comparison(all: &[Assessment]) -> Vec<Sheet<'static>> {
    let drawn = |name, plot| {
        sheet!(name, plot, Assessment { plan, durability, one_loss, .. } in all => {
            "code": plan.code,
            "nodes": plan.nodes_used,
            "tolerate": plan.tolerates,
            "stored": plan.stored,
            "storage_cost": plan.storage_cost,
            "repair": one_loss.sent,
            "repair_cost": one_loss.cost,
            "wire_cost": one_loss.wire_cost,
            "repair_seconds": durability.repair_seconds,
            "loss_per_year": durability.loss_per_year,
            "nines": nines(durability.loss_per_year),
            "keys": plan.policy,
        })
    };
    vec![
        drawn("loss", bars(&["code"], &["nines"], NINES)),
        drawn("repair", bars(&["code"], &["stored", "repair"], FOR_A_BYTE)),
    ]
}

pub fn sweep(rows: &[SweepRow]) -> Vec<Sheet<'static>> {
    let drawn = |name, axes| {
        sheet!(name, Plot::Lines { series: &["code", "tolerate"], axes }, row in rows => {
            "code": row.code,
            "nodes": row.nodes,
            "tolerate": row.tolerate,
            "stored": row.stored,
            "repair": row.repair,
            "wire": row.wire,
            "repair_seconds": row.repair_seconds,
            "loss_per_year": row.loss_per_year,
            "nines": nines(row.loss_per_year),
            "storable": row.storable,
            "keys": row.keys,
        })
    };
    let stored = ("stored", "Stored for each byte of user data");
    vec![drawn("repair", [stored, ("repair", "Sent to rebuild one node")]), drawn("loss", [stored, ("nines", NINES)])]
}

pub fn loss(loss: &Loss, pool: &PoolFile) -> Vec<Sheet<'static>> {
    vec![sheet!("helpers", bars(&["helper"], &["sent", "wire"], FOR_A_BYTE),
        (helper, sent) in in_pool_order(&loss.download, pool) => {
        "helper": helper, "sent": sent, "wire": loss.wire.get(helper),
    })]
}

pub fn simulation(found: &Simulation) -> Vec<Sheet<'static>> {
    let end = |row: &Outcome, name: &str, end: usize| row.intervals.get(name).map(|interval| interval[end]);
    let drawn = |name, values, axis, unit| {
        sheet!(name, Plot::Bars { labels: &["repair_after"], values, axis, unit }, row in &found.trade => {
            "repair_after": time(row.repair_after_seconds),
            "repair_after_seconds": row.repair_after_seconds,
            "years": found.years,
            "trials": found.trials,
            "seed": found.seed,
            "trials_with_loss": row.trials_with_loss,
            "loss_probability": row.loss_probability,
            "loss_is_bound": row.loss_is_bound,
            "loss_low": end(row, "loss_probability", 0),
            "loss_high": end(row, "loss_probability", 1),
            "formula_loss_probability": row.formula_loss_probability,
            "lost_bytes_per_year": row.lost_bytes_per_year,
            "repair_bytes_per_year": row.repair_bytes_per_year,
            "repair_bytes_low": end(row, "repair_bytes_per_year", 0),
            "repair_bytes_high": end(row, "repair_bytes_per_year", 1),
            "wire_bytes_per_year": row.wire_bytes_per_year,
            "needless_bytes_per_year": row.needless_bytes_per_year,
            "repairs_per_year": row.repairs_per_year,
            "batched_share": row.batched_share,
            "degraded_share": row.degraded_share,
            "degraded_low": end(row, "degraded_share", 0),
            "degraded_high": end(row, "degraded_share", 1),
            "unavailable_share": row.unavailable_share,
        })
    };
    let plot = Plot::Bars { labels: &["from", "to"], values: &["bytes_per_year"], axis: "GiB a year", unit: GIB };
    vec![
        drawn("traffic", &["repair_bytes_per_year", "needless_bytes_per_year"], "GiB a year", GIB),
        drawn("loss", &["loss_low", "loss_high"], "Chance of loss in percent, at 95% confidence", 0.01),
        drawn("degraded", &["degraded_share"], "Percent of the time", 0.01),
        sheet!("links", plot, link in busiest_first(&found.links) => {
            "from": link.from,
            "to": link.to,
            "bytes_per_year": link.bytes_per_year,
            "low": link.interval.map(|interval| interval[0]),
            "high": link.interval.map(|interval| interval[1]),
        }),
    ]
}

pub(super) fn busiest_first(links: &[Link]) -> Vec<&Link> {
    let mut links: Vec<&Link> = links.iter().collect();
    links.sort_by(|a, b| b.bytes_per_year.total_cmp(&a.bytes_per_year));
    links
}
