//! What has moved between nodes, or is about to, as people read it.

use mendfs_core::config::PoolFile;
use mendfs_core::report::{Flow, Rebalance, Traffic};

use super::views::{in_pool_order, lines, paragraphs, unless_zero};
use super::{Table, count, figure, size};

/// Bytes read from helpers for each byte rebuilt.
pub fn read_ratio(flow: &Flow) -> String {
    let read_bytes: u64 = flow.read_bytes.values().sum();
    unless_zero(flow.rebuilt_bytes, |rebuilt_bytes| format!("{:.2}", read_bytes as f64 / rebuilt_bytes as f64))
}

pub fn traffic(traffic: &Traffic, pool: &PoolFile) -> String {
    let total = &traffic.total;
    let metadata = unless_zero(traffic.metadata_bytes, |bytes| format!("Copied {} of metadata.", size(bytes)));
    if traffic.schemes.is_empty() {
        return paragraphs(["No chunks have been repaired since the last reset.".into(), metadata]);
    }
    let mut summary = format!("Rebuilt {} in {}.", size(total.rebuilt_bytes), count(total.stripes, "stripe"));
    if pool.nodes.iter().any(|node| node.rack.is_some()) {
        summary += &format!(" {} crossed racks.", size(total.cross_rack_bytes));
    }

    summary += &unless_zero(total.passed_bytes.values().sum(), |bytes| {
        format!(" Newcomers passed {} among themselves.", size(bytes))
    });

    let mut helpers = Table::new(&["HELPER", ">READ", ">SENT", ">WIRE"]);
    for (name, &read_bytes) in in_pool_order(&total.read_bytes, pool) {
        let [sent, wire] =
            [&total.sent_bytes, &total.wire_bytes].map(|bytes| size(bytes.get(name).copied().unwrap_or(0)));
        helpers.row([name.clone(), size(read_bytes), sent, wire]);
    }
    let mut schemes =
        Table::new(&["POLICY", "SCHEME", ">STRIPES", ">REBUILT", ">READ", ">SENT", ">READ/REBUILT", ">WIRE"]);
    for entry in &traffic.schemes {
        schemes.row([
            entry.policy.clone(),
            format!("{}{}", entry.scheme, if entry.fallback { " (fallback)" } else { "" }),
            entry.flow.stripes.to_string(),
            size(entry.flow.rebuilt_bytes),
            size(entry.flow.read_bytes.values().sum()),
            size(entry.flow.sent_bytes.values().sum()),
            read_ratio(&entry.flow),
            size(entry.flow.wire_bytes.values().sum()),
        ]);
    }
    paragraphs([summary, helpers.to_string(), schemes.to_string(), metadata])
}

pub fn movement(verb: &str, rebalance: &Rebalance) -> String {
    let mixed =
        unless_zero(rebalance.mixed_bytes, |bytes| format!(", {} of it to undo the mixing of repairs", size(bytes)));
    format!("{verb} {} of data{mixed}.", size(rebalance.move_bytes))
}

pub fn weakening(rebalance: &Rebalance) -> Option<String> {
    let policies = rebalance.weakened_in_snapshots.join(", ");
    (!policies.is_empty())
        .then(|| format!("What snapshots hold under {policies} follows, and survives fewer losses than before."))
}

pub fn rebalance(rebalance: &Rebalance, dry_run: bool) -> String {
    let (add, remove, shift) =
        if dry_run { ("Would add", "Would remove", "Would move") } else { ("Added", "Removed", "Moved") };
    let changes = [(add, &rebalance.added), (remove, &rebalance.removed)].into_iter();
    let mut summary: Vec<String> = changes
        .filter(|(_, nodes)| !nodes.is_empty())
        .map(|(verb, nodes)| format!("{verb} {}.", nodes.join(", ")))
        .collect();
    summary.push(movement(shift, rebalance));
    summary.extend(weakening(rebalance));
    let (before, after) = (figure(rebalance.cost_before), figure(rebalance.cost_after));
    summary.push(format!("Storage cost of a byte: {before} before, {after} after."));
    lines(&summary)
}
