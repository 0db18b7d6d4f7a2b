//! A policy that no code can meet is refused with its key, its rule, and values that do work.

use mendfs_planner::plan::Plan;

use crate::{each, parse, plain, plan, pool_text};

/// Checks the refusal, then takes its first advice and checks that there is a plan.
#[track_caller]
fn assert_mended_by(nodes: Vec<String>, policy: &str, key: &str, advice: &str) {
    let refusal = Plan::new(&parse(&pool_text(nodes.clone(), policy)), "default").unwrap_err().to_string();
    assert!(refusal.contains(&format!("policy.default.{key}: ")) && refusal.contains(", line "), "{refusal}");
    assert!(refusal.contains(&format!("use {advice}")), "{refusal}");
    assert!(plan(nodes, &with(policy, advice)).storable);
}

fn with(policy: &str, advice: &str) -> String {
    let advice = advice.replace(" with ", ", ");
    let is_replaced = |line: &&str| advice.split(", ").any(|new| new.split(' ').next() == line.split(' ').next());
    policy.split("; ").filter(|line| !is_replaced(line)).chain(advice.split(", ")).collect::<Vec<_>>().join("; ")
}

#[test]
fn rs_and_msr() {
    assert_mended_by(plain(3), "code = 'msr'; tolerate = 3", "tolerate", "tolerate = 2");
    assert_mended_by(plain(6), "code = 'rs'; tolerate = 3; max_width = 3", "max_width", "max_width = 4");
    let two_racks = each("rack", ["a", "a", "b", "b"]);
    assert_mended_by(
        two_racks,
        "code = 'rs'; tolerate = 1; tolerate_racks = 2",
        "tolerate_racks",
        "tolerate_racks = 1",
    );
}

#[test]
fn lrc() {
    let policy = "code = 'lrc'; data = 3; groups = [{ nodes = ['n1', 'n2', 'n3'], locality = 2 }]";
    assert_mended_by(plain(3), policy, "data", "data = 2");
}

#[test]
fn broadcast() {
    let policy = |keys: &str| format!("code = 'broadcast'; {keys}");
    assert_mended_by(plain(8), &policy("tolerate = 4; helpers = 7; batch = 2"), "helpers", "helpers = 6");
    assert_mended_by(plain(8), &policy("tolerate = 4; helpers = 3; batch = 2"), "helpers", "helpers = 4");
    assert_mended_by(plain(8), &policy("tolerate = 2; helpers = 5; batch = 3"), "batch", "batch = 2 with helpers = 6");
    assert_mended_by(plain(8), &policy("tolerate = 0; helpers = 7; batch = 1"), "tolerate", "tolerate = 1");
}

#[test]
fn cluster() {
    let racks = || each("rack", ["a", "a", "b", "b", "c", "c"]);
    let policy = |keys: &str| format!("code = 'cluster'; tolerate = 2; alpha = 2; beta_intra = 2; {keys}");
    assert_mended_by(racks(), &policy("cross_helpers = 5; beta_cross = 1"), "cross_helpers", "cross_helpers = 4");
    assert_mended_by(racks(), &policy("cross_helpers = 1; beta_cross = 1"), "cross_helpers", "cross_helpers = 3");
    assert_mended_by(racks(), &policy("cross_helpers = 4; beta_cross = 3"), "beta_cross", "beta_cross = 2");
}

#[test]
fn two_valued_names_the_cost_that_would_make_a_node_moderate() {
    let policy = "code = 'two-valued'; tolerate = 2";
    let refusal = |costs: &[f64]| {
        Plan::new(&parse(&pool_text(each("storage_cost", costs), policy)), "default").unwrap_err().to_string()
    };
    assert!(refusal(&[1.0; 6]).contains(r#"storage_cost = "5/3" on "n6""#));
    assert!(plan(each("storage_cost", ["1", "1", "1", "1", "1", "5/3"]), policy).storable);
    assert!(refusal(&[2.0, 2.0, 1.0, 1.0, 1.0, 1.0]).contains(r#""n1" and "n2" both"#));
}

#[test]
fn service_rate_names_the_nodes_needed() {
    let policies =
        "code = 'rs'; tolerate = 1; [policy.hot]; code = 'service-rate'; tolerate = 0; demands = [[4, 1], [1, 4]]";
    let pool = parse(&pool_text(plain(5), policies));
    assert!(Plan::new(&pool, "hot").unwrap_err().to_string().contains("need 7 nodes, and this policy has 5"));
    assert!(Plan::new(&pool, "hto").unwrap_err().to_string().contains(r#"did you mean "hot"?"#));
}

#[test]
fn a_code_too_large_to_check_still_has_a_plan_that_says_what_would_do() {
    let policy = "code = 'broadcast'; tolerate = 8; helpers = 22; batch = 2";
    let too_long = plan(plain(24), policy);
    assert_eq!((too_long.storable, too_long.stripe_symbols), (false, Some(64 * 2)));
    let note = too_long.notes.last().unwrap();
    assert!(note.contains("rank check would be too long"), "{note}");
    assert!(plan(plain(24), &with(policy, note.rsplit_once("use ").unwrap().1.trim_end_matches('.'))).storable);
}
