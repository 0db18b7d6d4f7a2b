//! The other five families, and the comparison of all.

mod clusters;
mod unequal_locality;

use mendfs_planner::plan::Plan;

use crate::{assert_close, assert_downloads, each, example, parse, plain, plan, pool_text};

fn sent(plan: &Plan, lost: &str) -> f64 {
    plan.repair[lost].download.values().sum()
}

fn hot(nodes: usize, keys: &str) -> Plan {
    let policies = format!("code = 'rs'; tolerate = 0; [policy.hot]; code = 'service-rate'; {keys}");
    Plan::new(&parse(&pool_text(plain(nodes), &policies)), "hot").unwrap()
}

#[test]
fn every_example_pool_has_a_plan_that_can_be_stored() {
    let mut families = std::collections::BTreeSet::new();
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../config")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|extension| extension == "toml") {
            let pool = example(path.file_stem().unwrap().to_str().unwrap());
            for plan in pool.policies.keys().map(|name| Plan::new(&pool, name).unwrap()) {
                assert!(plan.storable, "{path:?}");
                families.insert(plan.code);
            }
        }
    }
    assert_eq!(families.len(), 7);
}

#[test]
fn lrc_repairs_inside_the_group() {
    let plan = Plan::new(&example("lrc"), "default").unwrap();
    assert_downloads(&plan, "n1", &[0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0].map(|chunks| f64::from(chunks) / 6.0));
    assert_downloads(&plan, "n6", &[0, 0, 0, 0, 1, 0, 1, 1, 0, 0, 0, 0].map(|chunks| f64::from(chunks) / 6.0));
    assert_eq!((plan.distance, plan.distance_bound), (Some(4), Some(4)));
}

#[test]
fn racks_that_cut_across_local_groups_are_counted_by_what_decodes() {
    let policy = "code = 'lrc'; data = 4; groups = [{ nodes = ['n1', 'n2', 'n3'], locality = 2 }, \
                  { nodes = ['n4', 'n5', 'n6'], locality = 2 }]";
    let across = plan(each("rack", ["a", "b", "c", "a", "b", "c"]), policy);
    assert_eq!((across.tolerates, across.tolerates_racks), (1, 1));
    assert_eq!(plan(each("rack", ["a", "a", "b", "b", "c", "c"]), policy).tolerates_racks, 0);
}

#[test]
fn broadcast_runs_between_its_two_named_points_below_the_other_repairs() {
    let least_storage = Plan::new(&example("broadcast"), "default").unwrap();
    assert_close(sent(&least_storage, "n1"), 18.0 / 28.0);
    let least_traffic =
        plan(plain(11), "code = 'broadcast'; tolerate = 7; helpers = 9; batch = 2; point = 'min-traffic'");
    assert_close(least_traffic.sent_per_newcomer.unwrap(), 9.0 / 32.0);
    for (curve, first, last) in [(0, 9.0 / 28.0, 9.0 / 32.0), (1, 10.0 / 28.0, 19.0 / 64.0), (2, 9.0 / 24.0, 0.3)] {
        let points = &least_storage.curves[curve].points;
        assert_close(points[0].stored, 0.25);
        assert_close(points[0].sent, first);
        assert_close(points[points.len() - 1].sent, last);
    }
}

#[test]
fn broadcast_sends_two_packets_where_cooperation_sends_three_and_plain_repair_four() {
    let plan = plan(plain(4), "code = 'broadcast'; tolerate = 2; helpers = 2; batch = 2");
    for (curve, packets) in [(0, 2.0), (1, 3.0), (2, 4.0)] {
        assert_close(plan.curves[curve].points[0].sent, packets / 4.0);
    }
}

#[test]
fn broadcast_holds_what_theorem_4_says_when_the_batch_divides_the_needed_nodes() {
    for (needed, batch) in [(4, 1), (4, 2), (6, 2), (6, 3)] {
        for (helpers, stored) in (needed..=10 - batch).flat_map(|helpers| (2..9).map(move |stored| (helpers, stored))) {
            let keys = format!("tolerate = {}; helpers = {helpers}; batch = {batch}; alpha = {stored}", 10 - needed);
            let rounds = (0..needed).step_by(batch).map(|before| (batch * stored).min((helpers - before) * 2));
            let plan = plan(plain(10), &format!("code = 'broadcast'; beta = 2; {keys}"));
            assert_eq!(plan.stripe_symbols, Some(rounds.sum()), "{keys}");
        }
    }
}

#[test]
fn cluster_sends_more_inside_a_rack() {
    let plan = Plan::new(&example("cluster"), "default").unwrap();
    assert_downloads(&plan, "n1", &[0.0, 2.0, 1.0, 1.0, 1.0].map(|symbols| symbols / 6.0));
    assert_close(plan.repair["n1"].cross_rack, 0.5);
    assert_close(sent(&plan, "n5"), 4.0 / 6.0);
    assert_eq!(plan.tolerates_racks, 1);
}

#[test]
fn a_separate_node_lowers_capacity_unless_the_rack_size_divides_the_needed_nodes() {
    for (tolerate, lowers) in [(5, false), (4, true)] {
        let keys = each("rack", (0..12).map(|node| node / 4)).into_iter().chain(plain(1));
        let policy = format!(
            "code = 'cluster'; tolerate = {tolerate}; cross_helpers = 8; alpha = 16; beta_intra = 2; beta_cross = 1"
        );
        assert_eq!(plan(keys, &policy).separate_nodes_lower_capacity, Some(lowers));
    }
}

#[test]
fn two_valued_takes_the_share_of_theorem_9() {
    let small = Plan::new(&example("two-valued"), "default").unwrap();
    assert_eq!(small.stripe_symbols, Some(10));
    assert_downloads(&small, "n1", &[0.0, 0.1, 0.1, 0.1, 0.1]);
    assert_downloads(&small, "n2", &[0.0, 0.0, 0.2, 0.2, 0.2]);
    let wider = plan(each("storage_cost", [2, 1, 1, 1, 1, 1, 1]), "code = 'two-valued'; tolerate = 3");
    assert_close(wider.allocation["n1"], 2.0 / 11.0);
}

#[test]
fn on_equal_links_the_quickest_two_valued_repair_is_that_of_an_exact_code() {
    let [two_valued, msr] = ["two-valued", "msr"].map(|code| {
        plan(each("storage_cost", [2, 1, 1, 1, 1]), &format!("code = '{code}'; tolerate = 2; objective = 'worst-case'"))
    });
    assert_close(two_valued.allocation["n1"], 1.0 / 3.0);
    assert_close(two_valued.repair_cost, msr.repair_cost);
    assert_close(two_valued.storage_cost, msr.storage_cost);
}

#[test]
fn the_lower_bounds_on_nodes_are_those_of_examples_1_and_2() {
    let bounds = |demands: &str| {
        let plan = hot(12, &format!("tolerate = 0; demands = {demands}"));
        let bounds = plan.service.unwrap().lower_bounds;
        (["theorem 1", "theorem 2", "theorem 3", "corollary 1"].map(|name| bounds[name]), plan.nodes_used)
    };
    assert_eq!(bounds("[[2, 1, 1], [1, 2, 1], [1, 1, 2]]"), ([5, 5, 5, 6], 6));
    assert_eq!(bounds("[[4, 0, 0], [0, 4, 4]]"), ([9, 9, 10, 10], 10));
    // Only Theorem 2 rounds twice: leaving out file 2, the hyperplanes need 5 and 7 nodes.
    assert_eq!(bounds("[[2, 0, 0], [0, 1, 1]]").0[..3], [3, 4, 3]);
}

#[test]
fn demands_between_or_below_others_take_no_more_nodes() {
    let nodes = |more: &str| hot(9, &format!("tolerate = 0; demands = [[4, 1], [1, 4]{more}]")).nodes_used;
    assert_eq!(["", ", [2.5, 2.5]", ", [3, 1]", ", [3, 4]"].map(nodes), [7, 7, 7, 8]);
}

#[test]
fn the_simplex_code_serves_a_triangle() {
    let plan = Plan::new(&example("service-rate"), "hot").unwrap();
    let service = plan.service.unwrap();
    assert_eq!((plan.nodes_used, plan.tolerates, service.nodes_for_copies), (7, 3, 12));
    assert_eq!(service.region, [[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]]);
    assert_eq!(service.lower_bounds.len(), 4);
    assert!(service.lower_bounds.values().all(|&bound| bound <= 7) && service.lower_bounds["theorem 1"] == 7);
}

#[test]
fn two_files_need_the_nodes_of_theorem_4() {
    for (first, second, both) in (1..5).flat_map(|x| (1..=x).flat_map(move |y| (x..=x + y).map(move |sum| (x, y, sum))))
    {
        let plan =
            hot(9, &format!("tolerate = 0; demands = [[{first}, {}], [{}, {second}]]", both - first, both - second));
        assert_eq!(plan.nodes_used, usize::div_ceil(first + second + both, 2));
    }
}

#[test]
fn a_recovery_set_may_have_more_than_two_nodes() {
    assert_eq!(hot(9, "tolerate = 0; demands = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]").nodes_used, 4);
    assert_eq!(hot(9, "tolerate = 0; demands = [[2,0,0,0], [0,2,0,0], [0,0,2,0], [0,0,0,2]]").nodes_used, 5);
}

#[test]
fn fractions_of_a_rate_are_exact() {
    assert_eq!(hot(9, "tolerate = 0; demands = [['4/3', '2/3'], ['2/3', '4/3']]").nodes_used, 3);
    assert_eq!(hot(9, "tolerate = 0; demands = [[2.000000000001]]").nodes_used, 3);
}

#[test]
fn five_files_get_a_checked_scheme_beside_its_bounds() {
    let plan = hot(20, "tolerate = 1; demands = [[2,0,0,0,0], [0,2,0,0,0], [0,0,2,0,0], [0,0,0,2,0], [0,0,0,0,2]]");
    let service = plan.service.unwrap();
    assert!(plan.nodes_used < service.nodes_for_copies && plan.tolerates >= 1);
    assert!(service.lower_bounds.values().all(|&bound| bound <= plan.nodes_used));
}

#[test]
fn the_comparison_ranks_what_fits_and_its_keys_give_the_same_plans() {
    let racks = || each("rack", ["a", "a", "a", "b", "b", "b", "c", "c", "c"]);
    let plans = Plan::compare(&parse(&pool_text(racks(), "code = 'rs'; tolerate = 2"))).unwrap();
    let mut codes: Vec<&str> = plans.iter().map(|plan| plan.code).collect();
    assert_eq!(codes[0], "msr");
    codes.sort_unstable();
    assert_eq!(codes, ["broadcast", "cluster", "lrc", "msr", "rs"]);
    for found in plans {
        let text =
            pool_text(racks(), "").replace("[policy.default]", &format!("[policy]\ndefault = {{ {} }}", found.policy));
        let again = Plan::new(&parse(&text), "default").unwrap();
        assert!(again.tolerates >= 2);
        assert_close(again.repair_cost, found.repair_cost);
    }
}
