//! Which nodes `rs` and `msr` stripes go to.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::{each, placed, plain, pool, seats};
use crate::config::PoolFile;
use crate::plan::{PlanError, Seat, place, usable_bytes, widest};
use mendfs_codes::{Code, CodeSpec};

const MIB: u64 = 1 << 20;

fn only_code(pool: &PoolFile, seats: &[Seat]) -> (String, Vec<usize>) {
    let placement = place(pool, &pool.policies["default"], seats).unwrap();
    let [shape] = &placement.shapes[..] else { panic!("{placement:?}") };
    (Code::new(&shape.code).unwrap().name(), shape.nodes.clone())
}

/// Writes stripes of 1 MiB chunks as the store does, until none fits. Returns the user's MiB.
fn fill(pool: &PoolFile, mut rooms: Vec<u64>, cheapest_first: bool) -> u64 {
    let (choose, mut written) = (if cheapest_first { place } else { widest }, 0);
    while let Ok(placement) = choose(pool, &pool.policies["default"], &seats(rooms.iter().map(|room| Some(room * MIB))))
    {
        let mut stored = vec![0; placement.shapes.len()];
        for _ in 0..rooms.iter().max().unwrap().div_ceil(8) {
            let dealt = placement.deal(&stored, 4);
            let nodes = &placement.shapes[dealt].nodes;
            if nodes.iter().any(|&node| rooms[node] == 0) {
                break;
            }
            nodes.iter().for_each(|&node| rooms[node] -= 1);
            stored[dealt] += (nodes.len() - placement.tolerates) as u64;
        }
        written += stored.iter().sum::<u64>();
    }
    written
}

#[test]
fn nodes_on_one_disk_get_the_plain_code_however_room_drifts() {
    let pool = pool(plain(6), "code = 'msr'; tolerate = 2");
    let drifting = seats((0..6).map(|node| Some((50_000 + node) * MIB)));
    assert_eq!(only_code(&pool, &drifting), ("msr 4+2".into(), (0..6).collect()));
    assert_eq!(widest(&pool, &pool.policies["default"], &drifting).unwrap(), placed(&pool));
}

#[test]
fn a_dear_node_is_used_only_when_the_cheap_ones_cannot_do() {
    let pool = pool(each("storage_cost", [9, 2, 2, 2, 1, 1]), "code = 'rs'; tolerate = 2");
    assert_eq!(only_code(&pool, &seats([None; 6])), ("rs 3+2".into(), (1..6).collect()));
    let mostly_full = seats([None, None, None, Some(0), Some(0), Some(0)]);
    assert_eq!(only_code(&pool, &mostly_full), ("rs 1+2".into(), vec![0, 1, 2]));
    assert_eq!(widest(&pool, &pool.policies["default"], &seats([Some(99 * MIB); 6])).unwrap().shapes[0].nodes.len(), 6);
}

#[test]
fn fewer_seats_give_narrower_stripes_until_tolerance_is_out_of_reach() {
    let pool = pool(plain(6), "code = 'msr'; tolerate = 2");
    assert_eq!(only_code(&pool, &seats([None; 3])).0, "msr 1+2");
    let policy = &pool.policies["default"];
    assert!(matches!(place(&pool, policy, &seats([None; 2])), Err(PlanError::Impossible(_))));
    assert!(matches!(place(&pool, policy, &seats([None, None, Some(0)])), Err(PlanError::Full)));
    assert_eq!(usable_bytes(&pool, policy, &seats([None; 2])), 0);
}

#[test]
fn a_spare_joins_the_policies_of_the_node_that_it_replaced() {
    let keys = || each("spare", [false, false, false, false, true]);
    let listed = pool(keys(), "code = 'rs'; tolerate = 1; nodes = ['n1', 'n2', 'n3']");
    let without = |lost: usize, stands_for| {
        let mut seats = seats([None; 5]);
        seats[4].stands_for = stands_for;
        seats.remove(lost);
        seats
    };
    assert_eq!(only_code(&listed, &without(1, Some(1))).1, [0, 4, 2]);
    assert_eq!(only_code(&listed, &without(3, Some(3))).1, [0, 1, 2]);
    assert_eq!(only_code(&pool(keys(), "code = 'rs'; tolerate = 1"), &without(1, None)).1, [0, 2, 3, 4]);
}

#[test]
fn unequal_disks_fill_to_the_limit_that_df_predicts() {
    for (rooms, policy, limit) in [
        (vec![200, 400, 600, 800, 800], "tolerate = 1", 2000),
        (vec![100, 100, 300, 300, 500, 500, 900, 900], "tolerate = 1; max_width = 3", 2400),
        (vec![100, 200, 300, 400, 500, 600, 2000], "tolerate = 2; max_width = 5", 1500),
    ] {
        let pool = pool(plain(rooms.len()), &format!("code = 'msr'; {policy}"));
        let seats = seats(rooms.iter().map(|room| Some(room * MIB)));
        assert_eq!(usable_bytes(&pool, &pool.policies["default"], &seats).div_ceil(MIB), limit, "{policy}");
        for cheapest_first in [true, false] {
            let written = fill(&pool, rooms.clone(), cheapest_first);
            assert!((limit * 97 / 100..=limit).contains(&written), "{policy}: {written} of {limit}");
        }
    }
}

#[test]
fn a_wide_pool_spreads_stripes_and_repairs_over_all_nodes() {
    let placement = placed(&pool(plain(64), "code = 'msr'; tolerate = 2"));
    for node in 0..64 {
        let shapes = || placement.shapes.iter().filter(|shape| shape.nodes.contains(&node));
        assert!((shapes().map(|shape| shape.weight).sum::<f64>() - 0.25).abs() < 1e-9);
        let partners: BTreeSet<_> = shapes().flat_map(|shape| &shape.nodes).collect();
        assert!(partners.len() >= 58, "node {node} shares stripes with {}", partners.len());
    }
    assert!(placement.shapes.iter().all(|shape| shape.nodes.len() == 16));
}

#[test]
fn dealing_keeps_every_shape_within_a_stripe_of_its_weight() {
    let policy = "code = 'msr'; tolerate = 3; objective = 'worst-case'";
    let placement = placed(&pool(each("egress_cost", [7, 5, 4, 3, 2, 1]), policy));
    let mut stored = vec![0; placement.shapes.len()];
    for stripes in 1..=500 {
        let dealt = placement.deal(&stored, 1);
        stored[dealt] += 1;
        for (shape, &count) in placement.shapes.iter().zip(&stored) {
            assert!((count as f64 - shape.weight * f64::from(stripes)).abs() < 1.0);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn every_stripe_survives_its_racks(
        nodes in prop::collection::vec((0..6, 1..4, 0..9u64), 3..20),
        (tolerate, racks, max_width) in (0..5usize, 0..3usize, 5..12usize),
    ) {
        let keys = nodes.iter().map(|(rack, cost, _)| format!("rack = {rack}\nstorage_cost = {cost}"));
        let pool = pool(keys, &format!("code = 'rs'; tolerate = {tolerate}; tolerate_racks = {racks}; max_width = {max_width}"));
        let (policy, seats) = (&pool.policies["default"], seats(nodes.iter().map(|node| Some(node.2 * 100 * MIB))));
        for choose in [place, widest] {
            let placement = choose(&pool, policy, &seats);
            prop_assert_eq!(placement.is_ok(), usable_bytes(&pool, policy, &seats) > 0);
            let Ok(placement) = placement else { continue };
            prop_assert!((placement.shapes.iter().map(|shape| shape.weight).sum::<f64>() - 1.0).abs() < 1e-9);
            for shape in placement.shapes {
                let CodeSpec::ReedSolomon { parity, .. } = shape.code else { panic!("{shape:?}") };
                let mut in_rack = [0; 6];
                shape.nodes.iter().for_each(|&node| in_rack[nodes[node].0 as usize] += 1);
                in_rack.sort_unstable();
                prop_assert!(in_rack[6 - racks..].iter().sum::<usize>().max(tolerate) <= parity.into());
                prop_assert!(shape.nodes.len() <= max_width && shape.nodes.iter().all(|&node| nodes[node].2 > 0));
                prop_assert_eq!(shape.nodes.iter().collect::<BTreeSet<_>>().len(), shape.nodes.len());
            }
        }
    }
}

#[test]
fn a_server_in_a_large_pool_shares_about_as_many_stripes_with_each_of_the_others() {
    // Where racks matter, nodes are traded only within them.
    for (count, racks, most_over_even) in [(16, 0, 1.2), (32, 0, 1.6), (64, 0, 2.2), (63, 0, 2.2), (64, 1, 2.7)] {
        let node = |at| format!("[[node]]\nname = 'n{at}'\nurl = 'mendfs://n{at}:1'\nrack = 'r{}'\n", at % 8);
        let nodes: String = (0..count).map(node).collect();
        let policy = format!("[policy.default]\ncode = 'rs'\ntolerate = 2\nmax_width = 6\ntolerate_racks = {racks}");
        let pool = PoolFile::parse(&format!("secret_file = 's'\n{nodes}{policy}"), "/pool.toml".as_ref()).unwrap();
        let shapes = placed(&pool).shapes;
        let share = |pair: [usize; 2]| -> f64 {
            let both = shapes.iter().filter(|shape| pair.iter().all(|node| shape.nodes.contains(node)));
            both.map(|shape| shape.weight).sum()
        };
        for lost in 0..count {
            assert!((share([lost; 2]) - 6.0 / count as f64).abs() < 1e-6);
            let busiest =
                (0..count).filter(|&other| other != lost).map(|other| share([lost, other])).fold(0.0, f64::max);
            let even = share([lost; 2]) * 5.0 / (count - 1) as f64;
            assert!(busiest < most_over_even * even, "{count} nodes: {}", busiest / even);
        }
        let in_rack = |nodes: &[usize], rack| nodes.iter().filter(|&node| node % 8 == rack).count();
        assert!(racks == 0 || shapes.iter().all(|shape| (0..8).all(|rack| in_rack(&shape.nodes, rack) <= 2)));
    }
}
