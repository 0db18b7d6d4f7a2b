//! What `plan` answers, against recorded answers, a general LP solver and the papers' worked examples.

mod families;
mod layered;
mod pool_files;
mod refusals;
mod solver;
mod vectors;

use std::fmt::Debug;
use std::path::Path;

use mendfs_planner::config::PoolFile;
use mendfs_planner::plan::Plan;
use proptest::test_runner::{Config, RngSeed};

fn parse(text: &str) -> PoolFile {
    PoolFile::parse(text, Path::new("/pools/pool.toml")).unwrap()
}

/// Nodes n1, n2 and so on, each with its own further keys, and a default policy. A `; ` ends a line.
fn pool_text(node_keys: impl IntoIterator<Item = String>, policy: &str) -> String {
    let node = |(keys, number)| format!("[[node]]; name = 'n{number}'; path = 'n{number}'; {keys}; ");
    let nodes: String = node_keys.into_iter().zip(1..).map(node).collect();
    format!("{nodes}[policy.default]; {policy}").replace("; ", "\n")
}

fn plan(node_keys: impl IntoIterator<Item = String>, policy: &str) -> Plan {
    Plan::new(&parse(&pool_text(node_keys, policy)), "default").unwrap()
}

fn example(name: &str) -> PoolFile {
    PoolFile::load(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../config/{name}.toml"))).unwrap()
}

fn plain(count: usize) -> Vec<String> {
    vec![String::new(); count]
}

fn each(key: &str, values: impl IntoIterator<Item = impl Debug>) -> Vec<String> {
    values.into_iter().map(|value| format!("{key} = {value:?}")).collect()
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found - expected).abs() < 1e-6, "found {found}, expected {expected}");
}

/// `expected` is by node number, with zeros for the lost node and for those that send nothing.
#[track_caller]
fn assert_downloads(plan: &Plan, lost: &str, expected: &[f64]) {
    for (bytes, number) in expected.iter().zip(1..) {
        assert_close(plan.repair[lost].download.get(&format!("n{number}")).copied().unwrap_or(0.0), *bytes);
    }
}
