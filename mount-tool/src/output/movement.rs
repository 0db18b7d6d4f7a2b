//! What has moved between nodes, or is about to, as people read it.

use mendfs_core::config::PoolFile;
use mendfs_core::report::{Flow, Rebalance, SchemeTraffic, Traffic};

use super::views::{in_pool_order, lines, paragraphs, unless_zero};
use super::{Table, count, figure, size, text};

/// Bytes read from helpers for each byte rebuilt.
pub fn read_ratio(flow: &Flow) -> String {
    let read_bytes: u64 = flow.read_bytes.values().sum();
    unless_zero(flow.rebuilt_bytes, |rebuilt_bytes| format!("{:.2}", read_bytes as f64 / rebuilt_bytes as f64))
}

pub fn traffic(traffic: &Traffic, pool: &PoolFile) -> String {
    let total = &traffic.total;
    let metadata = unless_zero(traffic.metadata_bytes, |bytes| format!("Copied {} of metadata.", size(bytes)));
    let moves = moves(traffic);
    if traffic.schemes.iter().all(|entry| entry.flow.reencoded_bytes > 0) {
        return paragraphs(["No chunks have been repaired since the last reset.".into(), moves, metadata]);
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
    for entry in traffic.schemes.iter().filter(|entry| entry.flow.reencoded_bytes == 0) {
        schemes.row([
            entry.policy.clone(),
            scheme_name(entry),
            entry.flow.stripes.to_string(),
            size(entry.flow.rebuilt_bytes),
            size(entry.flow.read_bytes.values().sum()),
            size(entry.flow.sent_bytes.values().sum()),
            read_ratio(&entry.flow),
            size(entry.flow.wire_bytes.values().sum()),
        ]);
    }
    paragraphs([summary, helpers.to_string(), schemes.to_string(), moves, metadata])
}

/// What was copied or coded anew, and so rebuilt nothing.
fn moves(traffic: &Traffic) -> String {
    let Flow { moved_bytes, reencoded_bytes, .. } = traffic.total;
    if moved_bytes + reencoded_bytes == 0 {
        return String::new();
    }
    let mut table = Table::new(&["POLICY", "MOVE", ">STRIPES", ">WRITTEN", ">READ", ">WIRE"]);
    for entry in traffic.schemes.iter().filter(|entry| entry.flow.reencoded_bytes > 0).chain(&traffic.moves) {
        let Flow { stripes, moved_bytes, reencoded_bytes, read_bytes, wire_bytes, .. } = &entry.flow;
        table.row([
            entry.policy.clone(),
            scheme_name(entry),
            stripes.to_string(),
            size(moved_bytes + reencoded_bytes),
            size(read_bytes.values().sum()),
            size(wire_bytes.values().sum()),
        ]);
    }
    let summary = format!(
        "Moved {} of chunks as they were, and wrote {} by re-encoding.",
        size(moved_bytes),
        size(reencoded_bytes)
    );
    paragraphs([summary, table.to_string()])
}

fn scheme_name(entry: &SchemeTraffic) -> String {
    format!("{}{}", entry.scheme, if entry.fallback { " (fallback)" } else { "" })
}

pub fn movement(verb: &str, rebalance: &Rebalance) -> String {
    let mixed =
        unless_zero(rebalance.mixed_bytes, |bytes| format!(", {} of it to undo the mixing of repairs", size(bytes)));
    let how = match (rebalance.copy_bytes, rebalance.reencode_bytes) {
        (0, 0) => String::new(),
        (_, 0) => " by copying chunks".into(),
        (0, _) => " by re-encoding".into(),
        (copied, _) => format!(", {} of it by copying chunks and the rest by re-encoding", size(copied)),
    };
    format!("{verb} {} of data{how}{mixed}.", size(rebalance.move_bytes))
}

pub fn weakening(rebalance: &Rebalance) -> Option<String> {
    let policies = rebalance.weakened_in_snapshots.join(", ");
    (!policies.is_empty())
        .then(|| format!("What snapshots hold under {policies} follows, and survives fewer losses than before."))
}

pub fn rebalance(rebalance: &Rebalance, dry_run: bool) -> String {
    let (add, remove, shift) = if dry_run {
        ("Would add", "Would remove", "Would move")
    } else if rebalance.waits_for.is_empty() {
        ("Added", "Removed", "Moved")
    } else {
        ("Added", "Removed", "Will move")
    };
    let changes = [(add, &rebalance.added), (remove, &rebalance.removed)].into_iter();
    let mut summary: Vec<String> = changes
        .filter(|(_, nodes)| !nodes.is_empty())
        .map(|(verb, nodes)| format!("{verb} {}.", nodes.join(", ")))
        .collect();
    summary.push(movement(shift, rebalance));
    summary.extend(weakening(rebalance));
    let (before, after) = (figure(rebalance.cost_before), figure(rebalance.cost_after));
    summary.push(format!("Storage cost of a byte: {before} before, {after} after."));
    if !rebalance.waits_for.is_empty() {
        let names = rebalance.waits_for.iter().map(text).collect::<Vec<_>>().join(", ");
        summary.push(format!("The moves wait for {names} to return, or for `mendfs repair` to do without."));
    }
    let Some(kept) = rebalance.keep_shape.as_ref().filter(|_| dry_run) else { return lines(&summary) };
    let mut ways = Table::new(&["WAY", ">TO MOVE", ">SPACE AFTER", ">COST AFTER"]);
    ways.row(["apply".into(), size(rebalance.move_bytes), size(rebalance.stored_bytes_after), after]);
    ways.row([
        "apply --keep-shape".into(),
        size(kept.move_bytes),
        size(kept.stored_bytes_after),
        figure(kept.cost_after),
    ]);
    paragraphs([lines(&summary), ways.to_string()])
}
