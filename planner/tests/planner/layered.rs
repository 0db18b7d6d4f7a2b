//! `rs` and `msr`: the worked examples, and the cap on sub-chunks.

use mendfs_planner::plan::Plan;
use proptest::prelude::*;

use crate::{assert_close, assert_downloads, each, example, parse, plain, plan, pool_text, seeded};

#[test]
fn the_worked_examples_come_out() {
    let worst = Plan::new(&example("msr-worst-case"), "default").unwrap();
    assert_downloads(&worst, "n6", &[2.0, 3.0, 3.0, 3.0, 3.0, 0.0].map(|parts| parts / 24.0));
    assert_downloads(&worst, "n1", &[0.0, 2.0, 2.0, 5.0, 5.0, 5.0].map(|parts| parts / 27.0));
    assert_close(worst.repair["n1"].reed_solomon.cost, 2.0 / 3.0);
    assert_close(worst.repair["n1"].equal_share.cost, 5.0 / 9.0);
    let average = Plan::new(&example("msr-average"), "default").unwrap();
    assert_downloads(&average, "n6", &[0.0, 1.0, 1.0, 1.0, 1.0, 0.0].map(|parts| parts / 6.0));
}

#[test]
fn equal_links_give_the_ordinary_clay_code() {
    for (nodes, tolerate, sub_chunks) in [(6, 2, 8), (9, 3, 27), (14, 4, 256), (16, 2, 256)] {
        let plan = plan(plain(nodes), &format!("code = 'msr'; tolerate = {tolerate}"));
        assert_eq!((plan.sub_chunks, plan.stripe_kinds), (Some(sub_chunks), 1));
        assert_close(plan.repair_cost, plan.repair["n1"].equal_share.cost);
    }
}

#[test]
fn decimals_do_not_tip_a_tie() {
    // In floats 0.1 + 0.2 is above 0.3, which would make n3 cheap; being moderate, it stays out if it slows repair.
    let keys = ["storage_cost = 0.1", "storage_cost = 0.2", "storage_cost = 0.3; egress_cost = 9"].map(String::from);
    assert_eq!(plan(keys, "code = 'msr'; tolerate = 1").nodes_used, 2);
}

#[test]
fn a_moderate_node_joins_when_that_makes_repair_cheaper() {
    assert_eq!(plan(each("storage_cost", [2, 1, 1, 1, 1]), "code = 'msr'; tolerate = 2").nodes_used, 4);
    let quickest = "code = 'msr'; tolerate = 2; objective = 'worst-case'";
    assert_eq!(plan(each("storage_cost", [2, 1, 1, 1, 1]), quickest).nodes_used, 5);
}

#[test]
fn the_cap_on_sub_chunks_is_kept_and_reported() {
    // Six sections of three would take 729. On five digits, two nodes are twins, and read two more thirds of a chunk.
    let capped = plan(plain(16), "code = 'msr'; tolerate = 3");
    assert_eq!(capped.sub_chunks, Some(243));
    assert!(
        capped.notes.iter().any(|note| note.contains("2 of 16 repairs") && note.contains("13.3%")),
        "{:?}",
        capped.notes
    );
    let wide = plan(plain(20), "code = 'msr'; tolerate = 3; max_width = 20");
    assert_close(wide.repair.values().map(|repair| repair.cost).fold(0.0, f64::max), 21.0 / 51.0);
}

#[test]
fn slow_nodes_at_real_widths_leave_every_repair_near_its_bound() {
    for ((width, tolerate), slow) in
        [(14, 4), (16, 4), (16, 3)].into_iter().flat_map(|shape| [&[3][..], &[10], &[4, 8]].map(|slow| (shape, slow)))
    {
        let costs = || slow.iter().copied().chain(std::iter::repeat(1)).take(width);
        for objective in ["average", "worst-case"] {
            let plan = plan(
                each("egress_cost", costs()),
                &format!("code = 'msr'; tolerate = {tolerate}; objective = '{objective}'"),
            );
            let worst = plan.repair.values().map(|repair| repair.cost / repair.bound).fold(0.0, f64::max);
            assert!(
                worst < if objective == "average" { 1.3 } else { 1.15 },
                "{width} nodes, {tolerate} parities, {slow:?}, {objective}: {worst}"
            );
        }
    }
}

#[test]
fn a_wide_pool_evens_out_each_helper_over_all_stripes() {
    let keys =
        (0..24).map(|node| format!("egress_cost = {}; capacity = '{} GiB'", 1 + node * 7 % 5, 10 + node * 5 % 17));
    let plan = plan(keys, "code = 'msr'; tolerate = 3; max_width = 9; objective = 'worst-case'");
    for (name, repair) in &plan.repair {
        assert!(repair.cost < 1.25 * repair.bound && repair.cost < 0.9 * repair.equal_share.cost, "{name}: {repair:?}");
    }
}

#[test]
fn turns_even_out_requests_and_dear_ones_get_fewer_digits() {
    let requests = |keys: &str| {
        let plan = plan(vec![keys.to_owned(); 14], "code = 'msr'; tolerate = 4");
        (
            plan.sub_chunks.unwrap(),
            plan.repair.values().map(|repair| repair.requests).fold(0.0, f64::max),
            plan.repair_cost,
        )
    };
    let (free, dear) = (requests(""), requests("request_cost = '64 KiB'"));
    assert_eq!((free.0, free.1), (256, 13.0 * (1.0 + 85.0 / 4.0)));
    assert!(dear.0 == 16 && dear.1 < 50.0 && dear.2 < 0.4, "{dear:?}");
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn every_repair_lies_between_its_bound_and_equal_shares(
        nodes in prop::collection::vec((1..20, 0..4, 1..40), 3..25),
        (tolerate, data) in (1..5usize, 1..14usize),
        (has_capacities, request_cost) in (any::<bool>(), prop::sample::select(&[0, 0, 0, 200_000])),
        objective in prop::sample::select(&["average", "worst-case"]),
    ) {
        let tolerate = tolerate.min(nodes.len() - 1);
        let keys = nodes.iter().map(|(cost, rack, size)| {
            let capacity = if has_capacities { format!("capacity = '{size} GiB'") } else { String::new() };
            format!("egress_cost = {cost}; rack = {rack}; request_cost = {request_cost}; {capacity}")
        });
        let policy = format!("code = 'msr'; tolerate = {tolerate}; max_width = {}; objective = '{objective}'", data + tolerate);
        let pool = parse(&format!("cross_rack_cost = 3\n{}", pool_text(keys, &policy)));
        for (name, repair) in Plan::new(&pool, "default").unwrap().repair {
            prop_assert!(0.0 < repair.bound && repair.bound <= repair.cost, "{name}: {repair:?}");
            prop_assert!(repair.cost <= repair.equal_share.cost * (1.0 + 1e-9), "{name}: {repair:?}");
        }
    }
}

#[test]
fn sixty_four_unequal_nodes_still_beat_reed_solomon() {
    for objective in ["average", "worst-case"] {
        let keys = (0..64).map(|node| format!("rack = {}; egress_cost = {}", node % 8, 1 + node * 7 % 5));
        let plan = plan(keys, &format!("code = 'msr'; tolerate = 3; tolerate_racks = 1; objective = '{objective}'"));
        assert_eq!((plan.nodes_used, plan.tolerates, plan.tolerates_racks), (64, 3, 1));
        assert!(plan.sub_chunks <= Some(512));
        assert!(
            plan.repair.values().all(|repair| repair.bound <= repair.cost && repair.cost < repair.reed_solomon.cost)
        );
    }
}

#[test]
fn rack_tolerance_costs_only_the_space_that_it_must() {
    let racks = || each("rack", ["a", "a", "a", "b", "b", "b", "c", "c", "c"]);
    let unasked = plan(racks(), "code = 'rs'; tolerate = 2");
    assert_eq!(unasked.tolerates_racks, 0);
    for (tolerate, lost_racks, stored) in [(2, 1, 1.5), (1, 1, 1.5), (1, 2, 3.0), (3, 2, 3.0)] {
        let plan = plan(racks(), &format!("code = 'rs'; tolerate = {tolerate}; tolerate_racks = {lost_racks}"));
        assert_eq!((plan.tolerates_racks, plan.nodes_used), (lost_racks, 9));
        assert_close(plan.stored, stored);
    }
}

#[test]
fn no_redundancy_has_a_plan_with_no_repairs() {
    for code in ["rs", "msr"] {
        let plan = plan(plain(3), &format!("code = '{code}'; tolerate = 0"));
        assert_eq!((plan.nodes_used, plan.repair.len()), (3, 0));
    }
}
