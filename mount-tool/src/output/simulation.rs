//! What `simulate` found, as people read it.

use mendfs_core::what_if::{Outages, Outcome, Simulation};

use super::durability::{assuming, bytes, chance, data, failures, percent, repairs, time};
use super::sheets::busiest_first;
use super::views::paragraphs;
use super::{Table, count, figure, text};

/// A longer list of links is left to `--table links`.
const MOST_LINKS_SHOWN: usize = 10;

pub fn view(found: &Simulation, outages: Outages) -> String {
    let (span, mut assumed) =
        (format!("{} year{}", figure(found.years), if found.years == 1.0 { "" } else { "s" }), Vec::new());
    let played = match found.trace_events {
        Some(events) => format!("a trace of {} over {span}", count(events as u64, "event")),
        None => {
            assumed.extend(failures(&found.assumptions));
            assumed.push(outages_assumed(outages));
            format!("{} of {span}, with seed {}", count(found.trials, "trial"), found.seed)
        }
    };
    assumed.push(data(&found.assumptions));
    assumed.extend(repairs(&found.assumptions));
    paragraphs([
        format!("Policy {} ({}), simulated: {played}.\n{}", text(&found.policy), found.code, losses(found, &span)),
        means(&found.outcome),
        links(found),
        trade(found),
        assuming(&assumed),
    ])
}

fn outages_assumed(Outages { node_rate, rack_rate, mean_time }: Outages) -> String {
    if node_rate + rack_rate == 0.0 {
        return "There are no outages; --outage-rate and --rack-outage-rate add them.".into();
    }
    let (nodes, racks, mean) = (figure(node_rate), figure(rack_rate), time(mean_time.as_secs_f64()));
    format!("In a year each node is away {nodes} times, and each rack {racks} times, for {mean} on average.")
}

fn losses(found: &Simulation, span: &str) -> String {
    let outcome = &found.outcome;
    let (seen, [low, high]) = (chance(outcome.loss_probability), outcome.intervals["loss_probability"].map(chance));
    let sampled = match (found.trace_events, outcome.loss_is_bound) {
        (Some(_), true) => {
            "This history loses no data. One history says next to nothing about the chance of loss.".into()
        }
        (Some(_), false) => "This history loses data.".into(),
        (None, true) => {
            format!("No trial lost data, so the chance of a loss in {span} is below {high} (95% confidence).")
        }
        (None, false) => format!(
            "{} lost data, so the chance of a loss in {span} is {seen} ({low} to {high} with 95% confidence).",
            count(outcome.trials_with_loss, "trial")
        ),
    };
    let by_formula = outcome.formula_loss_probability.map(chance);
    sampled
        + &by_formula
            .map(|formula| format!("\nThe formula gives {formula}, leaving outages aside."))
            .unwrap_or_default()
}

fn interval(interval: Option<[f64; 2]>, show: fn(f64) -> String) -> String {
    interval.map(|[low, high]| format!("{} to {}", show(low), show(high))).unwrap_or_default()
}

fn means(outcome: &Outcome) -> String {
    let mut table = Table::new(&["IN A YEAR", ">MEAN", ">95% CONFIDENCE"]);
    let mut row = |what: &str, field: &str, mean: Option<f64>, show: fn(f64) -> String| {
        let confidence = interval(outcome.intervals.get(field).copied(), show);
        table.row([what.into(), mean.map_or("none seen".into(), show), confidence]);
    };
    row("Data lost", "lost_bytes_per_year", outcome.lost_bytes_per_year, bytes);
    row("Repairs begun", "repairs_per_year", Some(outcome.repairs_per_year), figure);
    row("Chunks rebuilt", "rebuilt_bytes_per_year", Some(outcome.rebuilt_bytes_per_year), bytes);
    row("Sent by helpers", "repair_bytes_per_year", Some(outcome.repair_bytes_per_year), bytes);
    row("Sent for nodes that were only away", "needless_bytes_per_year", Some(outcome.needless_bytes_per_year), bytes);
    row("On the wire", "wire_bytes_per_year", Some(outcome.wire_bytes_per_year), bytes);
    row("Time degraded", "degraded_share", Some(outcome.degraded_share), percent);
    row("Time with data unavailable", "unavailable_share", outcome.unavailable_share, percent);
    let bounded = match outcome.bounded_share {
        0.0 => String::new(),
        share => {
            format!("For {} of the bytes sent, a decode stood in for a scheme that sends no more.", percent(share))
        }
    };
    paragraphs([table.to_string(), bounded])
}

fn links(found: &Simulation) -> String {
    let mut table = Table::new(&["FROM", "TO", ">SENT IN A YEAR", ">95% CONFIDENCE"]);
    for link in busiest_first(&found.links).into_iter().take(MOST_LINKS_SHOWN) {
        table.row([link.from.clone(), link.to.clone(), bytes(link.bytes_per_year), interval(link.interval, bytes)]);
    }
    match found.links.len() {
        0 => String::new(),
        1..=MOST_LINKS_SHOWN => format!("The links:\n\n{table}"),
        all => format!("The busiest of {all} links; `--csv --table links` has them all:\n\n{table}"),
    }
}

fn trade(found: &Simulation) -> String {
    if found.trade.len() == 1 {
        return "To see what waiting costs and saves, give several times, as in `--repair-after 1m,1h,1d`.".into();
    }
    let mut table = Table::new(&[
        ">REPAIR AFTER",
        ">LOSS",
        ">BY FORMULA",
        ">SENT A YEAR",
        ">FOR NODES AWAY",
        ">BATCHED",
        ">DEGRADED",
    ]);
    for row in &found.trade {
        table.row([
            time(row.repair_after_seconds),
            match (found.trace_events, row.loss_is_bound) {
                (Some(_), is_safe) => if is_safe { "no" } else { "yes" }.into(),
                (None, true) => format!("below {}", chance(row.loss_probability)),
                (None, false) => interval(row.intervals.get("loss_probability").copied(), chance),
            },
            row.formula_loss_probability.map(chance).unwrap_or_default(),
            bytes(row.repair_bytes_per_year),
            bytes(row.needless_bytes_per_year),
            percent(row.batched_share),
            percent(row.degraded_share),
        ]);
    }
    format!(
        "The same faults under each wait; the figures above are for the first. BATCHED is the share of nodes that were\n\
         rebuilt together with another:\n\n{table}"
    )
}
