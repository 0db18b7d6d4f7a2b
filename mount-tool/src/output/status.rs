//! A pool's status, as people read it.

use std::io;
use std::time::Duration;

use clap::builder::styling::AnsiColor;
use humantime::format_duration;
use mendfs_core::config::PoolFile;
use mendfs_core::report::{Health, SpaceUse, Status, TargetStatus, Warning};

use super::views::{in_pool_order, lines, paragraphs, survives, unless_zero, word};
use super::{Table, count, durability, paint, size, text};

/// `ownership` is some lines on who has the pool, if it has a coordinator.
pub fn status(status: &Status, ownership: Option<String>, pool: &PoolFile) -> String {
    let summary = [
        verdict(status, ownership.is_some(), pool),
        contents(status),
        durability::of_status(status),
        snapshots(status),
        replication(status),
        status
            .last_scrub
            .as_ref()
            .map_or("No scrub has ended yet".into(), |time| format!("Last scrub: {}", text(time))),
        ownership.unwrap_or_default(),
        if status.is_paused {
            "Moving, compaction and scrub are paused until `mendfs resume`".into()
        } else {
            String::new()
        },
        unless_zero(status.mixed_bytes, |bytes| {
            format!("{} is slow to read, since repairs have mixed it; `mendfs apply` makes it plain again", size(bytes))
        }),
        status.progress.as_ref().map_or_else(String::new, |progress| {
            format!("{}: {} of {}", text(&progress.job), size(progress.done_bytes), size(progress.total_bytes))
        }),
    ];
    let summary = summary.into_iter().filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
    let space = status.space.as_ref().map(space).unwrap_or_default();
    paragraphs([summary, nodes(status, pool), space, lines(&status.advice), warnings(status)])
}

fn verdict(status: &Status, has_coordinator: bool, pool: &PoolFile) -> String {
    let colour = match status.state {
        Health::Healthy if status.warnings.is_empty() => AnsiColor::Green,
        Health::Healthy | Health::Degraded | Health::Repairing => AnsiColor::Yellow,
        Health::DataLoss => AnsiColor::Red,
    };
    let state = paint(&word(status.state), colour, &io::stdout());
    // Seen from a standby, a pool is read-only whatever its owner can do.
    let mode =
        if status.read_only && status.state != Health::Healthy && !has_coordinator { " (read-only)" } else { "" };
    let outlook = match status.state {
        Health::DataLoss => "some data cannot be read with the nodes that are there".into(),
        _ => survives(status.can_lose, status.can_lose_racks, pool),
    };
    let warnings =
        unless_zero(status.warnings.len() as u64, |number| format!("; {}, see below", count(number, "warning")));
    format!("{state}{mode}: {outlook}{warnings}")
}

fn contents(status: &Status) -> String {
    let mut line = format!("{} in {}", size(status.data_bytes), count(status.stripes, "stripe"));
    line += &unless_zero(status.degraded_stripes, |stripes| format!(", {stripes} degraded"));
    line += &unless_zero(status.lost_stripes, |stripes| format!(", {stripes} lost"));
    line += &status.compression_ratio.map(|ratio| format!(", compressed {ratio:.2} to 1")).unwrap_or_default();
    line += if status.is_encrypted { ", encrypted" } else { "" };
    line + &format!("; {} free", size(status.free_bytes))
}

fn snapshots(status: &Status) -> String {
    let held = status.snapshot_bytes.map_or("whose size is still being counted".into(), |bytes| {
        format!("with {} that no file has any more", size(bytes))
    });
    unless_zero(status.snapshots, |number| format!("{}, {held}", count(number, "snapshot")))
}

fn replication(status: &Status) -> String {
    let each = |TargetStatus { target, snapshot, lag_seconds, error, .. }: &TargetStatus| {
        // In whole minutes, so that `--watch` has nothing new to show each second.
        let lag = match lag_seconds / 60 * 60 {
            0 => "less than a minute".into(),
            seconds => format_duration(Duration::from_secs(seconds)).to_string(),
        };
        let state = snapshot.as_ref().map_or("has no copy yet".into(), |name| format!("has {name}, {lag} behind"));
        let failure = error.as_ref().map(|error| format!("; the last attempt failed: {error}")).unwrap_or_default();
        text(format!("Second site {target} {state}{failure}"))
    };
    let receiving = status.receiving_bytes.map(|bytes| {
        format!("{} of a stream has arrived; if no more will, `mendfs receive --abort` frees that", size(bytes))
    });
    status.replication.iter().map(each).chain(receiving).collect::<Vec<_>>().join("\n")
}

fn nodes(status: &Status, pool: &PoolFile) -> String {
    let mut table = Table::new(&[
        "NODE",
        "STATE",
        ">USED",
        ">CAPACITY",
        ">MISSING CHUNKS",
        ">DAMAGE FOUND",
        "HELD FOR",
        "PLACE",
        "PROBLEM",
    ]);
    for (name, node) in in_pool_order(&status.nodes, pool) {
        table.row([
            name.clone(),
            word(node.state),
            size(node.used_bytes),
            node.capacity_bytes.map(size).unwrap_or_default(),
            unless_zero(node.missing_chunks, |chunks| chunks.to_string()),
            unless_zero(node.damage_found, |times| times.to_string()),
            // In whole minutes, so that `--watch` has nothing new to show each second.
            node.held_seconds
                .map(|seconds| format_duration(Duration::from_secs(seconds.next_multiple_of(60))).to_string())
                .unwrap_or_default(),
            node.place.clone().unwrap_or_default(),
            node.problem.clone().unwrap_or_default(),
        ]);
    }
    table.to_string()
}

fn space(space: &SpaceUse) -> String {
    let parts = [
        (space.used_bytes, "used by the pool, with redundancy"),
        (space.other_bytes, "used by other files"),
        (space.data_bytes, "free for data"),
        (space.redundancy_bytes, "for the redundancy of that data"),
        (space.reserved_bytes, "in reserve"),
        (space.unusable_bytes, "on nodes that are larger than the rest or outside the default policy, or preallocated"),
    ];
    // What is left over from rounding needs no line.
    let shown = parts.into_iter().filter(|&(bytes, _)| bytes > space.total_bytes / 1000);
    let shown: String = shown.map(|(bytes, what)| format!("\n  {:>10}  {what}", size(bytes))).collect();
    format!("The nodes have {} in all:{shown}", size(space.total_bytes))
}

fn warnings(status: &Status) -> String {
    let each = |Warning { kind, message, command, .. }: &Warning| {
        let label = paint(&format!("warning {}", text(kind)), AnsiColor::Yellow, &io::stdout());
        format!("{label}: {}\n  {}", text(message), text(command))
    };
    let name = |warning: &Warning| match &warning.node {
        Some(node) => text(format!("{} on {node}", warning.kind)),
        None => text(&warning.kind),
    };
    let mut lines: Vec<String> = status.warnings.iter().map(each).collect();
    if !lines.is_empty() {
        lines.push("A warning stays until its cause is gone, or until `mendfs alert ack`.".into());
    }
    if !status.acknowledged.is_empty() {
        lines.push(format!("Acknowledged: {}.", status.acknowledged.iter().map(name).collect::<Vec<_>>().join(", ")));
    }
    lines.join("\n")
}
