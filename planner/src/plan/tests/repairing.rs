//! The codes that a placement names must move the very bytes that its plan shows.

use proptest::prelude::*;

use super::{each, placed, plain, pool, seats};
use crate::config::PoolFile;
use crate::plan::{Plan, PlanError, Seat, Shape, place, usable_bytes};
use mendfs_codes::{Code, CodeSpec, MAX_SUB_CHUNKS, Positions, RepairRequest};

/// Asks each shape's code to rebuild each node, and compares the sum with the plan.
fn assert_codes_follow_the_plan(pool: &PoolFile) {
    let (policy, count) = (&pool.policies["default"], pool.nodes.len());
    let mut sent = vec![vec![0.0; count]; count];
    let (mut requests, mut weights) = (vec![0.0; count], vec![0.0; count]);
    let mut seen = std::collections::HashSet::new();
    let placement = placed(pool);
    let turned = |(shape, turns): (&Shape, Vec<_>)| {
        assert!(seen.insert((shape.code.clone(), shape.nodes.clone())), "a stripe must tell its shape");
        let (shape, weight) = (shape.clone(), shape.weight / turns.len() as f64);
        turns.into_iter().map(move |code: CodeSpec| {
            assert_eq!(code.clone().original(), shape.code);
            Shape { weight, code, ..shape.clone() }
        })
    };
    for shape in placement.shapes.iter().zip(placement.turns()).flat_map(turned) {
        let code = Code::new(&shape.code).unwrap();
        assert!(code.symbols_at(0) <= MAX_SUB_CHUNKS);
        let from = |&helper: &usize| shape.nodes.iter().map(|&to| pool.link_cost(helper, to)).collect();
        let link_cost: Vec<Vec<f64>> = shape.nodes.iter().map(from).collect();
        for (position, &lost) in shape.nodes.iter().enumerate() {
            let request = RepairRequest {
                lost: Positions::only(position),
                available: Positions::all(code.width()),
                link_cost: &link_cost,
                objective: policy.objective(),
                planned: shape.helpers[position],
                load: &[],
                seed: 1,
            };
            let repair = code.repair(&request).unwrap();
            assert!(!repair.scheme.is_fallback(), "{shape:?}");
            weights[lost] += shape.weight;
            for from in &repair.transmissions {
                requests[lost] += shape.weight * (1 + from.reads.chunk_by(|a, b| a + 1 == *b).count()) as f64;
                sent[lost][shape.nodes[from.helper]] += shape.weight * from.sent as f64 / code.data_symbols() as f64;
            }
        }
    }
    for (lost, repair) in Plan::new(pool, "default").unwrap().repair {
        let node = pool.node(&lost).unwrap();
        assert!((requests[node] / weights[node] - repair.requests).abs() < 1e-6, "{lost} takes other requests");
        for (helper, &bytes) in pool.nodes.iter().zip(&sent[pool.node(&lost).unwrap()]) {
            let planned = repair.download.get(&helper.name).copied().unwrap_or(0.0);
            assert!((bytes - planned).abs() < 1e-9, "{} sends {bytes} to {lost}, not {planned}", helper.name);
        }
    }
}

const GROUPS: &str = "code = 'lrc'; data = 4; groups = [{ nodes = ['n1', 'n2', 'n3', 'n4'], locality = 3 }, \
                      { nodes = ['n5', 'n6', 'n7'], locality = 2 }]";

#[test]
fn in_every_family() {
    let links = |keys: Vec<String>| {
        keys.into_iter().zip([3, 1, 4, 1, 5, 2, 2]).map(|(keys, cost)| format!("{keys}\negress_cost = {cost}"))
    };
    let cluster = "code = 'cluster'; tolerate = 3; cross_helpers = 3; alpha = 3; beta_intra = 2; beta_cross = 1";
    for (keys, policy) in [
        (plain(7), "code = 'rs'; tolerate = 3"),
        (plain(7), GROUPS),
        (
            plain(7),
            "code = 'lrc'; data = 3; global = ['n1', 'n7']; groups = [{ nodes = ['n2', 'n3', 'n4'], locality = 2 }, { nodes = ['n5', 'n6'], locality = 1 }]",
        ),
        (plain(7), "code = 'broadcast'; tolerate = 3; helpers = 4; batch = 1; max_width = 6"),
        ([each("rack", [1, 1, 1, 2, 2]), plain(2)].concat(), cluster),
        (each("storage_cost", [2, 1, 1, 1, 1]), "code = 'two-valued'; tolerate = 2"),
        (each("storage_cost", [2, 1, 1, 1, 1]), "code = 'two-valued'; tolerate = 2; objective = 'worst-case'"),
    ] {
        assert_codes_follow_the_plan(&pool(links(keys), policy));
    }
}

#[test]
fn only_served_helpers_combine_before_they_send() {
    let plan_with = |served: usize| {
        let place = |n| if n < served { format!("url = 'mendfs://n{n}:1'") } else { format!("path = 'n{n}'") };
        let nodes: String = (0..7).map(|n| format!("[[node]]\nname = 'n{n}'\n{}\n", place(n))).collect();
        let text = format!(
            "secret_file = 's'\n{nodes}[policy.default]\ncode = 'broadcast'\ntolerate = 3\nhelpers = 5\nbatch = 2"
        );
        let plan = Plan::new(&PoolFile::parse(&text, "/pool.toml".as_ref()).unwrap(), "default").unwrap();
        let twelfths = |bytes: f64| (bytes * 12.0).round();
        let warns = plan.notes.concat().contains("more than under rs");
        (twelfths(plan.repair["n6"].wire.values().sum()), twelfths(plan.repair["n6"].passed), warns)
    };
    assert_eq!([0, 4, 7].map(plan_with), [(15.0, 0.0, true), (11.0, 0.0, false), (10.0, 3.0, false)]);
}

#[test]
fn two_losses_are_shown_beside_their_bound() {
    let two = Plan::new(&pool(plain(12), "code = 'msr'; tolerate = 4"), "default").unwrap().two_losses.unwrap();
    assert!((two.least, two.bound) == (0.625, 0.625) && (0.625..0.73).contains(&two.most), "{two:?}");
}

#[test]
fn at_equal_space_global_parities_give_the_shape_of_the_large_clouds() {
    let plans = Plan::compare_within(&pool(plain(16), "code = 'rs'; tolerate = 3"), 4.0 / 3.0).unwrap();
    assert!(plans.iter().all(|plan| plan.stored < 1.334 && plan.tolerates == 3));
    let (rs, lrc) = ["rs", "lrc"].map(|code| plans.iter().find(|plan| plan.code == code).unwrap()).into();
    assert!(rs.policy.contains("max_width = 12"), "{}", rs.policy);
    assert!(lrc.policy.contains("data = 12") && lrc.distance == lrc.distance_bound, "{}", lrc.policy);
    let keys = lrc.policy.split_once("groups").unwrap().1;
    assert!(keys.matches("locality").count() == 2, "{keys}");
    assert!(Plan::compare_within(&pool(plain(6), "code = 'rs'; tolerate = 2"), 1.4).unwrap().is_empty());
}

#[test]
fn above_the_cap_on_sub_chunks() {
    let pool = pool(each("egress_cost", (0..16).map(|node| 8 + node % 3)), "code = 'msr'; tolerate = 3");
    assert!(Plan::new(&pool, "default").unwrap().repair.values().any(|repair| repair.cost > repair.bound));
    assert_codes_follow_the_plan(&pool);
}

#[test]
fn with_few_sub_chunks_and_in_pools_wider_than_a_stripe() {
    for objective in ["average", "worst-case"] {
        let keys =
            |more: &str| (0..9).map(|node| format!("egress_cost = {}\n{more}", 1 + node % 4)).collect::<Vec<_>>();
        let policy = format!("code = 'msr'; tolerate = 3; objective = '{objective}'");
        assert_codes_follow_the_plan(&pool(keys("request_cost = '300 KiB'"), &policy));
        assert_codes_follow_the_plan(&pool(keys(""), &format!("{policy}; max_width = 6")));
    }
}

#[test]
fn a_fixed_code_needs_every_place_filled_and_holds_what_its_smallest_node_allows() {
    let pool = pool([plain(7), each("spare", [true])].concat(), GROUPS);
    let policy = &pool.policies["default"];
    let mut seats = seats((1..=8).map(|node| Some(node * 1000)));
    seats.remove(0);
    assert!(matches!(place(&pool, policy, &seats), Err(PlanError::Impossible(_))));
    seats[6].stands_for = Some(0);
    assert_eq!(place(&pool, policy, &seats).unwrap().shapes[0].nodes, [4, 5, 6, 7, 1, 2, 3]);
    assert_eq!(usable_bytes(&pool, policy, &seats), 8000);
    // The first node is back, and takes the place of the last in the other group.
    seats[5] = Seat { node: 0, stands_for: Some(6), room_bytes: None };
    assert_eq!(place(&pool, policy, &seats).unwrap().shapes[0].nodes, [4, 5, 0, 7, 1, 2, 3]);
}

#[test]
fn a_code_whose_check_is_too_long_is_planned_but_not_placed() {
    let pool = pool(plain(24), "code = 'broadcast'; tolerate = 8; helpers = 22; batch = 2");
    assert!(!Plan::new(&pool, "default").unwrap().storable);
    let refusal = place(&pool, &pool.policies["default"], &seats([None; 24])).unwrap_err().to_string();
    assert!(refusal.contains("rank check would be too long") && refusal.contains("use max_width"), "{refusal}");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn in_layers_on_random_links(
        nodes in prop::collection::vec((1..6, 0..3), 2..8),
        tolerate in 1..4usize,
        objective in prop::sample::select(&["average", "worst-case"]),
    ) {
        let tolerate = tolerate.min(nodes.len() - 1);
        let keys = nodes.iter().map(|(cost, rack)| format!("egress_cost = {cost}\nrack = {rack}"));
        assert_codes_follow_the_plan(&pool(keys, &format!("code = 'msr'; tolerate = {tolerate}; objective = '{objective}'")));
    }
}
