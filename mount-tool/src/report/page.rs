//! The report's HTML. Templates escape all that goes into them; only the plots and the style sheet go in raw.

use std::time::SystemTime;

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use mendfs_core::config::PoolFile;
use mendfs_core::plan::{Plan, Service};
use mendfs_core::report::{SchemeTraffic, Status};

use super::charts::{self, BLUE, Bars, Series};
use super::{Observed, helpers};
use crate::output::movement::read_ratio;
use crate::output::views::{in_pool_order, word};
use crate::output::{self, count, figure, size, text};

/// The page can load and run nothing, whatever a name holds.
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn render(pool: &PoolFile, plans: &[Plan], observed: Result<&Observed, &str>) -> Result<String> {
    let title = format!("mendfs: {}", output::path(pool.path.file_name().unwrap_or_default().as_ref()));
    let ledger = observed.map_or(&[][..], |observed| &observed.traffic.schemes);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(CONTENT_POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { (title) }
                p.aside { "Made at " (humantime::format_rfc3339_seconds(SystemTime::now())) "." }
                @match observed {
                    Ok(observed) => (state(pool, &observed.status)),
                    Err(reason) => p { "Plans only: " (text(reason)) },
                }
                @for plan in plans {
                    (policy(pool, plan, ledger)?)
                }
            }
        }
    };
    Ok(page.into_string())
}

fn state(pool: &PoolFile, status: &Status) -> Markup {
    let nodes = in_pool_order(&status.nodes, pool).into_iter().map(|(name, node)| {
        vec![name.clone(), word(node.state), size(node.used_bytes), node.capacity_bytes.map(size).unwrap_or_default()]
    });
    html! {
        p {
            "State: " strong { (word(status.state)) } ". The pool holds " (size(status.data_bytes)) ", has "
            (size(status.free_bytes)) " free, and can lose " (count(status.can_lose as u64, "more node")) "."
        }
        @for sentence in &status.advice { p { (text(sentence)) } }
        (table(&["Node", "State", "Used", "Capacity"], nodes))
    }
}

fn policy(pool: &PoolFile, plan: &Plan, ledger: &[SchemeTraffic]) -> Result<Markup> {
    let ledger: Vec<_> = ledger.iter().filter(|entry| entry.policy == plan.policy).collect();
    Ok(html! {
        section {
            h2 { "Policy " (text(&plan.policy)) }
            p {
                code { (plan.code) } " on " (count(plan.nodes_used as u64, "node")) ", of which any " (plan.tolerates)
                " may be lost. A byte of user data takes " (figure(plan.stored)) " bytes, at a storage cost of "
                (figure(plan.storage_cost)) "."
            }
            @for note in &plan.notes { p.aside { (text(note)) } }
            h3 { "Allocation" }
            (bar_figure("allocation", &allocation(pool, plan))?)
            h3 { "Measured repairs" }
            (measured_repairs(pool, plan, &ledger)?)
            @if !plan.repair.is_empty() {
                h3 { "Planned repairs" }
                (planned_repairs(pool, plan)?)
            }
            @if !plan.curves.is_empty() {
                h3 { "Storage against repair traffic" }
                (plot("trade-off", "Repair traffic against storage", charts::trade_off(&plan.curves, plan.point)?))
            }
            @if let Some(service) = &plan.service {
                h3 { "Service region" }
                (service_region(pool, service)?)
            }
        }
    })
}

pub fn allocation(pool: &PoolFile, plan: &Plan) -> Bars {
    let (labels, values) =
        in_pool_order(&plan.allocation, pool).into_iter().map(|(node, &share)| (node.clone(), share)).unzip();
    let series = vec![Series { name: "Stored", colour: BLUE, values }];
    Bars { heading: "Node", labels, axis: "Bytes stored for each byte of user data", series }
}

fn measured_repairs(pool: &PoolFile, plan: &Plan, ledger: &[&SchemeTraffic]) -> Result<Markup> {
    if ledger.is_empty() {
        return Ok(html! { p.aside { "The ledger holds no repair under this policy." } });
    }
    let flows: Vec<_> = ledger.iter().map(|entry| &entry.flow).collect();
    let schemes = ledger.iter().map(|SchemeTraffic { scheme, fallback, flow, .. }| {
        let scheme = format!("{scheme}{}", if *fallback { " (fallback)" } else { "" });
        let [sent, wire, passed] =
            [&flow.sent_bytes, &flow.wire_bytes, &flow.passed_bytes].map(|bytes| size(bytes.values().sum()));
        vec![scheme, size(flow.rebuilt_bytes), sent, wire, passed, read_ratio(flow)]
    });
    Ok(html! {
        p { "All repairs since the ledger was reset, beside what the plan says for the same chunks." }
        (bar_figure("measured", &helpers::measured(pool, plan, &flows))?)
        (table(&["Scheme", "Rebuilt", "Sent", "On the wire", "Among newcomers", "Read for each byte rebuilt"], schemes))
    })
}

fn planned_repairs(pool: &PoolFile, plan: &Plan) -> Result<Markup> {
    let repairs = in_pool_order(&plan.repair, pool);
    let costs = repairs.iter().map(|&(lost, repair)| {
        let costs = [repair.cost, repair.bound, repair.equal_share.cost, repair.reed_solomon.cost, repair.wire_cost];
        [lost.clone()].into_iter().chain(costs.map(figure)).collect()
    });
    Ok(html! {
        p { "Costs for each byte of user data, under the " (word(plan.objective)) " objective." }
        (table(&["Lost node", "Planned", "Bound", "Equal-share MSR", "Reed-Solomon", "On the wire"], costs))
        @for (number, (lost, repair)) in repairs.iter().enumerate() {
            details open[number == 0] {
                summary { "If " (text(lost)) " is lost" }
                (bar_figure("planned", &helpers::planned(pool, repair))?)
            }
        }
    })
}

fn service_region(pool: &PoolFile, service: &Service) -> Result<Markup> {
    let stores = in_pool_order(&service.stores, pool)
        .into_iter()
        .map(|(node, files)| vec![node.clone(), files.iter().map(usize::to_string).collect::<Vec<_>>().join(" XOR ")]);
    Ok(html! {
        @if !service.region.is_empty() {
            (plot("service", "The rates served for files 1 and 2", charts::service_region(service)?))
        }
        (table(&["Node", "Stores files"], stores))
    })
}

/// A bar chart, and its figures for those who want them exactly or cannot see it.
fn bar_figure(kind: &str, bars: &Bars) -> Result<Markup> {
    let headings: Vec<_> = [bars.heading].into_iter().chain(bars.series.iter().map(|series| series.name)).collect();
    let rows = bars.labels.iter().enumerate().map(|(row, label)| {
        [label.clone()].into_iter().chain(bars.series.iter().map(|series| figure(series.values[row]))).collect()
    });
    Ok(html! {
        (plot(kind, bars.axis, charts::bars(bars)?))
        details.aside.(kind) { summary { "Figures" } (table(&headings, rows)) }
    })
}

fn plot(kind: &str, description: &str, svg: String) -> Markup {
    html! { figure.(kind) role="img" aria-label=(description) { (PreEscaped(svg)) } }
}

fn table(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Markup {
    html! {
        table {
            tr { @for heading in headings { th { (heading) } } }
            @for row in rows {
                tr { @for cell in row { td { (text(cell)) } } }
            }
        }
    }
}
