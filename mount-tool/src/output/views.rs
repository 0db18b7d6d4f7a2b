//! The library's reports, as people read them.

use std::collections::BTreeMap;

use mendfs_core::config::PoolFile;
use mendfs_core::report::{Mended, Probed, Salvaged, Whereabouts};
use serde::Serialize;

pub use super::status::status;
use super::{Table, count, size, text};

/// A longer list of stripes is left to `--json`.
const MOST_STRIPES_SHOWN: usize = 40;

/// The word that JSON has for a state, so that both outputs agree.
pub fn word(state: impl Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|value| value.as_str().map(String::from)).unwrap_or_default()
}

/// Nodes in the order of the pool file, which puts `n10` after `n9`; nodes that have left it come last.
pub fn in_pool_order<'a, Value>(by_node: &'a BTreeMap<String, Value>, pool: &PoolFile) -> Vec<(&'a String, &'a Value)> {
    let mut entries: Vec<_> = by_node.iter().collect();
    entries.sort_by_key(|(name, _)| pool.nodes.iter().position(|node| node.name == **name).unwrap_or(usize::MAX));
    entries
}

pub(super) fn unless_zero(number: u64, show: impl Fn(u64) -> String) -> String {
    if number == 0 { String::new() } else { show(number) }
}

/// Joins the blocks that are not empty, with a blank line between them.
pub(super) fn paragraphs(blocks: impl IntoIterator<Item = String>) -> String {
    blocks.into_iter().filter(|block| !block.is_empty()).collect::<Vec<_>>().join("\n\n")
}

pub(super) fn lines(sentences: &[String]) -> String {
    sentences.iter().map(text).collect::<Vec<_>>().join("\n")
}

/// Racks are left out for a pool that names none.
pub(super) fn survives(nodes: usize, racks: usize, pool: &PoolFile) -> String {
    let of_racks = match racks {
        _ if pool.nodes.iter().all(|node| node.rack.is_none()) => String::new(),
        0 => ", but not of a whole rack".into(),
        racks => format!(", and of {}", count(racks as u64, "whole rack")),
    };
    match nodes {
        0 => "the next lost node loses data".into(),
        nodes => format!("survives the loss of any {}{of_racks}", count(nodes as u64, "node")),
    }
}

/// All of it can be pasted into a pool file.
pub fn probed(probed: &Probed, pool: &PoolFile) -> String {
    let table = |(from, costs): (&String, &BTreeMap<String, f64>)| {
        let (rates, costs) = (&probed.rates[from], in_pool_order(costs, pool));
        let speeds: Vec<String> = costs.iter().map(|(to, _)| format!("{}/s", size(rates[*to]))).collect();
        let costs: Vec<String> = costs.iter().map(|(to, cost)| format!("{} = {cost}", toml_string(to))).collect();
        format!("# For node {}: {}\nlink_cost = {{ {} }}", text(from), speeds.join(", "), costs.join(", "))
    };
    let problems: Vec<String> = probed.problems.iter().map(|problem| format!("# {problem}")).collect();
    let heading = "# The time that a byte takes, in units of the quickest link. Paste each into its [[node]] table.";
    let tables = in_pool_order(&probed.link_cost, pool).into_iter().map(table);
    paragraphs([heading.to_owned()].into_iter().chain(tables).chain([lines(&problems)]))
}

/// In quotes, with all that is not plain escaped as TOML escapes it.
fn toml_string(name: &str) -> String {
    let escaped = name.chars().map(|character| match character.to_string() {
        plain if text(&plain) == plain && !matches!(character, '"' | '\\') => plain,
        _ => format!("\\u{:04x}", u32::from(character)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

pub fn whereabouts(file: &Whereabouts, is_directory: bool) -> String {
    let (bytes, parts) = if is_directory {
        (file.data_bytes, count(file.files, "file"))
    } else {
        (file.size, count(file.stripes.len() as u64, "stripe"))
    };
    let mut summary = format!("Policy {}; {} in {parts}.", text(&file.policy), size(bytes));
    summary += &unless_zero(file.unsealed_bytes, |bytes| format!("\n{} is not in a stripe yet.", size(bytes)));
    summary += &unless_zero(file.grouped_bytes, |bytes| format!("\n{} is coded with its hot group.", size(bytes)));

    let mut table = Table::new(&[">STRIPE", "POLICY", "CODE", ">BYTES", "NODES", "MISSING"]);
    for stripe in file.stripes.iter().take(MOST_STRIPES_SHOWN) {
        table.row([
            stripe.id.to_string(),
            stripe.policy.clone(),
            stripe.code.clone(),
            size(stripe.bytes),
            stripe.nodes.join(" "),
            stripe.missing.join(" "),
        ]);
    }
    let hidden = file.stripes.len().saturating_sub(MOST_STRIPES_SHOWN) as u64;
    let mut nodes = Table::new(&["NODE", ">HOLDS"]);
    let mut by_node: Vec<_> = file.bytes_by_node.iter().collect();
    // So that `n10` comes after `n9`.
    by_node.sort_by_key(|(name, _)| (name.len(), *name));
    by_node.into_iter().for_each(|(name, &bytes)| nodes.row([name.clone(), size(bytes)]));
    let more = unless_zero(hidden, |more| format!("And {more} more; --json lists all."));
    paragraphs([summary, nodes.to_string(), table.to_string(), more])
}

pub fn mended(mended: &Mended) -> String {
    let mut summary = Vec::new();
    if mended.verified_bytes > 0 {
        summary.push(format!("Verified {}.", size(mended.verified_bytes)));
    }
    for (node, &damaged) in &mended.damage_found {
        summary.push(format!("Found {} on {node}.", count(damaged, "damaged piece")));
    }
    for (node, spare) in &mended.given_up {
        summary.push(match spare {
            Some(spare) => format!("Gave {node} up, and put spare {spare} in its place."),
            None => format!("Gave {node} up, and put its data on the other nodes."),
        });
    }
    for (code, &bytes) in &mended.reencoded_bytes {
        summary.push(format!("Re-encoded {} of data as {code}.", size(bytes)));
    }
    if mended.rebuilt_bytes > 0 {
        summary.push(format!("Rebuilt {}.", size(mended.rebuilt_bytes)));
    }
    if mended.degraded_stripes > 0 {
        summary.push(format!("Still degraded: {}.", count(mended.degraded_stripes, "stripe")));
    } else if mended.rebuilt_bytes == 0 && mended.reencoded_bytes.is_empty() && mended.lost_paths.is_empty() {
        summary.push("No chunk needed rebuilding.".into());
    }
    paragraphs([lines(&summary), lost(&mended.lost_paths, "cannot be rebuilt"), lines(&mended.advice)])
}

pub fn salvaged(salvaged: &Salvaged) -> String {
    let summary = format!("Saved {} with {}.", count(salvaged.saved_files, "file"), size(salvaged.saved_bytes));
    paragraphs([summary, lost(&salvaged.lost_paths, "did not come out"), lines(&salvaged.advice)])
}

fn lost(paths: &[Vec<u8>], fate: &str) -> String {
    unless_zero(paths.len() as u64, |files| {
        let paths: String = paths.iter().map(|path| format!("\n  {}", text(path))).collect();
        format!("{} {fate}:{paths}", count(files, "file"))
    })
}
