//! Tests of placements. What `Plan` shows is tested from outside the crate.

mod placing;
mod repairing;

use std::path::Path;

use super::{Placement, Seat, place};
use crate::config::PoolFile;

/// Nodes n1, n2 and so on, each with its own further keys, under a default policy.
fn pool(node_keys: impl IntoIterator<Item = String>, policy: &str) -> PoolFile {
    let node = |(keys, number)| format!("[[node]]\nname = 'n{number}'\npath = 'n{number}'\n{keys}\n");
    let nodes: String = node_keys.into_iter().zip(1..).map(node).collect();
    PoolFile::parse(
        &format!("cross_rack_cost = 2\n{nodes}[policy.default]\n{}", policy.replace("; ", "\n")),
        Path::new("/pool.toml"),
    )
    .unwrap()
}

fn plain(count: usize) -> Vec<String> {
    vec![String::new(); count]
}

fn each(key: &str, values: impl IntoIterator<Item = impl std::fmt::Debug>) -> Vec<String> {
    values.into_iter().map(|value| format!("{key} = {value:?}")).collect()
}

fn seats(rooms: impl IntoIterator<Item = Option<u64>>) -> Vec<Seat> {
    rooms.into_iter().enumerate().map(|(node, room_bytes)| Seat { node, stands_for: None, room_bytes }).collect()
}

fn placed(pool: &PoolFile) -> Placement {
    place(pool, &pool.policies["default"], &seats(vec![None; pool.nodes.len()])).unwrap()
}
