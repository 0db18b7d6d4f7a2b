//! `cluster`: the capacity against the paper's algorithms, and the choice of exact repair.

use mendfs_codes::{Code, CodeSpec, Objective, Positions, RepairRequest, Scheme};
use mendfs_planner::config::PoolFile;
use mendfs_planner::plan::{Plan, Seat, place};

use crate::{assert_close, each, example, parse, plain, pool_text};

fn pool(racks: usize, size: usize, separate: usize, keys: &str) -> PoolFile {
    let nodes = each("rack", (0..racks * size).map(|node| node / size)).into_iter().chain(plain(separate));
    parse(&pool_text(nodes, &format!("code = 'cluster'; {keys}")))
}

fn code(pool: &PoolFile) -> Code {
    let placement = place(pool, &pool.policies["default"], &Seat::all_but_spares(pool)).unwrap();
    Code::new(&placement.shapes[0].code).unwrap()
}

/// The cut of Algorithms 1 and 2: whole racks first, rebuilt column by column, and a separate node last.
fn capacity(size: usize, needed: usize, separate: usize, cross_helpers: usize, stored: usize) -> usize {
    let mut columns: Vec<usize> = (0..needed - separate).map(|node| node % size).collect();
    columns.sort_unstable();
    let heard = |(before, mates): (usize, usize)| 3 * (size - 1 - mates) + cross_helpers.saturating_sub(before - mates);
    let last = (separate == 1).then_some(size + cross_helpers - needed);
    columns.into_iter().enumerate().map(heard).chain(last).map(|heard| heard.min(stored)).sum()
}

#[test]
fn the_capacity_is_that_of_the_two_algorithms() {
    for (racks, size) in [(2, 2usize), (3, 2), (2, 3), (3, 4)] {
        let width = racks * size;
        for (needed, stored) in (2..width).flat_map(|needed| [3, 5, 20].map(|stored| (needed, stored))) {
            for cross_helpers in (needed + 1).saturating_sub(size).max(1)..=width - size {
                let [without, with] = [0, 1].map(|separate| {
                    let tolerate = width + separate - needed;
                    let keys = format!("tolerate = {tolerate}; cross_helpers = {cross_helpers}; alpha = {stored}");
                    let pool = pool(racks, size, separate, &format!("{keys}; beta_intra = 3; beta_cross = 1"));
                    let found = Plan::new(&pool, "default").unwrap().stripe_symbols.unwrap();
                    assert_eq!(
                        found,
                        capacity(size, needed, separate, cross_helpers, stored),
                        "{racks}x{size}: {keys}"
                    );
                    found
                });
                // Theorem 4. The loss is certain only where nodes store all that they hear.
                assert!(with <= without && (needed % size != 0 || with == without));
                assert!(needed % size == 0 || stored < 20 || with < without);
            }
        }
    }
}

#[test]
fn the_curve_has_the_corners_of_figure_7() {
    let plan = Plan::new(&example("cluster"), "default").unwrap();
    let points = &plan.curves[0].points;
    // The three newcomers of the worst order hear 5, 3 and 2 symbols.
    for (stored, data) in [(2.0, 6.0), (3.0, 8.0), (5.0, 10.0)] {
        let point = points.iter().find(|point| (point.stored - stored / data).abs() < 1e-9).unwrap();
        assert_close(point.sent, 5.0 / data);
    }
    assert_close(points[0].stored, 2.0 / 6.0);
}

#[test]
fn exact_repair_is_chosen_unasked_and_sends_what_the_plan_shows() {
    let keys = "tolerate = 3; cross_helpers = 3; alpha = 2; beta_intra = 2; beta_cross = 1";
    let dear_helper = each("rack", [1, 1, 2, 2, 3, 3]).into_iter().zip([1, 1, 9, 1, 1, 1]);
    let dear_helper = dear_helper.map(|(rack, cost)| format!("{rack}; egress_cost = {cost}"));
    for (pool, stripe_symbols) in [
        (example("cluster"), 6),
        (pool(2, 2, 1, "tolerate = 2; cross_helpers = 3; alpha = 20; beta_intra = 30; beta_cross = 10"), 60),
        (pool(3, 4, 1, "tolerate = 2; cross_helpers = 9; alpha = 2; beta_intra = 2; beta_cross = 1"), 22),
        (pool(2, 3, 1, "tolerate = 3; cross_helpers = 4; alpha = 6; beta_intra = 3; beta_cross = 2"), 24),
        (parse(&pool_text(dear_helper, &format!("code = 'cluster'; {keys}"))), 6),
    ] {
        let (plan, code) = (Plan::new(&pool, "default").unwrap(), code(&pool));
        assert!(plan.notes[0].starts_with("Repair is exact"), "{:?}", plan.notes);
        assert_eq!(plan.stripe_symbols, Some(stripe_symbols));
        let (available, link_cost) = (Positions::all(code.width()), &vec![vec![1.0; code.width()]; code.width()]);
        for (position, node) in pool.nodes.iter().enumerate() {
            let (lost, objective) = (Positions::only(position), Objective::Average);
            let request = RepairRequest { lost, available, link_cost, objective, planned: None, load: &[], seed: 0 };
            let (repair, planned) = (code.repair(&request).unwrap(), &plan.repair[&node.name]);
            assert_eq!((repair.scheme, &repair.successor), (Scheme::Cluster, &None));
            assert_eq!(repair.transmissions.len(), planned.download.len());
            for from in &repair.transmissions {
                let (helper, data_symbols) = (&pool.nodes[from.helper].name, code.data_symbols() as f64);
                assert_close(from.sent as f64 / data_symbols, planned.download[helper]);
                assert_close(from.reads.len() as f64 / data_symbols, planned.wire[helper]);
            }
        }
    }
}

#[test]
fn other_keys_keep_functional_repair_and_say_why() {
    for (racks, keys, reason) in [
        (2, "cross_helpers = 3; alpha = 3", "no more than rs"),
        (6, "cross_helpers = 11; alpha = 2", "No code with exact repair was found"),
    ] {
        let pool = pool(racks, 2, 1, &format!("tolerate = 2; beta_intra = 2; beta_cross = 1; {keys}"));
        let note = &Plan::new(&pool, "default").unwrap().notes[0];
        assert!(note.starts_with("Repair is functional") && note.contains(reason), "{note}");
        assert!(matches!(code(&pool).spec(), CodeSpec::Regenerating { .. }));
    }
}
