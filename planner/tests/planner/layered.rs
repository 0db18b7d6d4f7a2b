//! `rs` and `msr`: the worked examples, and the cap on sub-chunks.

use mendfs_planner::plan::Plan;

use crate::{assert_close, assert_downloads, each, example, plain, plan};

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
    // Six sections of three would take 729; five of three and one of two take 486, and only one node pays.
    let capped = plan(plain(16), "code = 'msr'; tolerate = 3");
    assert_eq!(capped.sub_chunks, Some(486));
    assert_eq!(capped.repair.values().filter(|repair| repair.cost > repair.bound).count(), 1);
    assert!(
        capped.notes.iter().any(|note| note.contains("1 of 16 repairs") && note.contains("40.0%")),
        "{:?}",
        capped.notes
    );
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
