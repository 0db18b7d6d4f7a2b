//! Functional repair over long histories, by the rule and off it.

use std::sync::Arc;

use rand::RngExt;

use super::stripe::{Stripe, all_sets, helpers, seeded, set, shuffled, symbols_sent};
use crate::{Code, CodeError, CodeSpec, Positions, RepairRule, Scheme};

fn spec(needed: u8, data_symbols: u16, rule: RepairRule) -> CodeSpec {
    CodeSpec::Regenerating { needed, data_symbols, rule, generator: None }
}

/// `shape` is the width, the chunks needed, the helpers and the batch; `symbols` are stored, sent, and of data.
pub(super) fn broadcast(shape: [u8; 4], symbols: [u16; 3]) -> CodeSpec {
    let ([width, needed, helpers, batch], [stored, sent, data_symbols]) = (shape, symbols);
    spec(needed, data_symbols, RepairRule::Broadcast { width, helpers, batch, stored, sent })
}

pub(super) fn cluster() -> CodeSpec {
    let racks = vec![Some(0), Some(0), Some(1), Some(1), None];
    spec(3, 6, RepairRule::Cluster { racks, cross_helpers: 3, stored: 2, sent_inside: 2, sent_across: 1 })
}

pub(super) fn two_valued() -> CodeSpec {
    let amount = |lost, helper| if helper == lost || helper == 0 { 0 } else { 1 + u16::from(lost > 0) };
    let sent = (0..5).map(|lost| (0..5).map(|helper| amount(lost, helper)).collect()).collect();
    spec(3, 10, RepairRule::Table { stored: vec![2, 4, 4, 4, 4], sent })
}

/// Two racks of three at a point where smaller sets have floors of their own.
fn slack_cluster() -> CodeSpec {
    let racks = [0, 0, 0, 1, 1, 1].map(Some).to_vec();
    spec(3, 12, RepairRule::Cluster { racks, cross_helpers: 2, stored: 6, sent_inside: 2, sent_across: 1 })
}

fn assert_every_needed_set_decodes(stripe: &Stripe) {
    assert!(stripe.chunks == stripe.encoded(), "the successor does not describe the chunks");
    for available in all_sets(stripe.code.width()).filter(|&set| stripe.code.margin(set) == Some(0)) {
        assert!(stripe.decodes_from(available));
    }
}

/// Repairs random batches with changing helpers. Each must send the whole symbols that `traffic` gives for it.
fn repair_in_a_row(spec: &CodeSpec, batch: usize, rounds: usize, traffic: impl Fn(Positions) -> usize) -> Stripe {
    let CodeSpec::Regenerating { data_symbols, .. } = *spec else { unreachable!() };
    let mut random = seeded(8);
    let mut stripe = Stripe::new(spec);
    let parts = stripe.code.data_symbols() / usize::from(data_symbols);
    for round in 0..rounds {
        stripe.egress.fill_with(|| random.random_range(1.0..2.0));
        let lost = set(shuffled(&mut random, stripe.code.width()).into_iter().take(batch));
        let repair = stripe.repair(lost);
        assert!(!repair.scheme.is_fallback(), "round {round} fell back");
        assert_eq!(symbols_sent(&repair), traffic(lost) * parts);
    }
    stripe
}

#[test]
fn a_thousand_cluster_repairs_in_a_row() {
    let traffic = |lost: Positions| if lost.contains(4) { 4 } else { 5 };
    assert_every_needed_set_decodes(&repair_in_a_row(&cluster(), 1, 1000, traffic));
    assert_every_needed_set_decodes(&repair_in_a_row(&slack_cluster(), 1, 1000, |_| 6));
}

#[test]
fn a_thousand_two_valued_repairs_in_a_row() {
    let traffic = |lost: Positions| if lost.contains(0) { 4 } else { 6 };
    assert_every_needed_set_decodes(&repair_in_a_row(&two_valued(), 1, 1000, traffic));
}

#[test]
fn a_thousand_broadcast_repairs_in_a_row_at_least_storage_and_at_least_traffic() {
    assert_every_needed_set_decodes(&repair_in_a_row(&broadcast([6, 2, 4, 2], [2, 1, 4]), 2, 1000, |_| 4));
    assert_every_needed_set_decodes(&repair_in_a_row(&broadcast([6, 4, 4, 2], [2, 1, 6]), 2, 1000, |_| 4));
    assert_every_needed_set_decodes(&repair_in_a_row(&broadcast([6, 3, 4, 1], [4, 1, 9]), 1, 1000, |_| 4));
}

/// If only the decoding sets are checked, about one round in seventy falls back here.
#[test]
fn small_sets_keep_the_rank_that_later_repairs_need() {
    assert_every_needed_set_decodes(&repair_in_a_row(&broadcast([8, 5, 7, 1], [7, 1, 25]), 1, 300, |_| 7));
}

#[test]
fn eleven_nodes_repair_pairs_from_eighteen_symbols() {
    assert_every_needed_set_decodes(&repair_in_a_row(&broadcast([11, 4, 9, 2], [7, 2, 28]), 2, 10, |_| 18));
    let least_traffic = repair_in_a_row(&broadcast([11, 4, 9, 2], [9, 2, 32]), 2, 10, |_| 18);
    assert!(least_traffic.decodes_from(set([0, 3, 7, 10])));
}

#[test]
fn fourteen_nodes_need_halved_symbols_and_no_fallback() {
    let stripe = repair_in_a_row(&broadcast([14, 10, 13, 1], [4, 1, 40]), 1, 20, |_| 13);
    assert_eq!((stripe.code.data_symbols(), stripe.code.symbols_at(0)), (80, 8));
    let mut random = seeded(9);
    for _ in 0..20 {
        assert!(stripe.decodes_from(set(shuffled(&mut random, 14).into_iter().take(10))));
    }
}

#[test]
fn other_numbers_of_losses_and_helpers_cost_what_the_cut_set_bound_says() {
    let mut stripe = Stripe::new(&broadcast([11, 4, 9, 2], [7, 2, 28]));
    // With d helpers, any d - 4 + losses of them must send 7 for each loss.
    for (lost, absent, sent) in [(1, 0, 10), (1, 3, 13), (2, 1, 20), (3, 0, 24)] {
        let repair = stripe.repair_without(set(0..lost), set(lost..lost + absent)).unwrap();
        assert_eq!((repair.scheme, symbols_sent(&repair)), (Scheme::Broadcast, sent), "{lost} lost, {absent} absent");
    }
    for (lost, absent) in [(4, 0), (1, 6)] {
        let repair = stripe.repair_without(set(0..lost), set(lost..lost + absent)).unwrap();
        assert_eq!((repair.scheme, symbols_sent(&repair), &repair.successor), (Scheme::FullDecode, 28, &None));
    }
    assert!(stripe.repair_without(set([0]), set(1..8)).is_none());
}

#[test]
fn absent_chunks_stay_good_and_repairs_off_the_rule_spoil_no_later_ones() {
    let mut random = seeded(10);
    let broadcasts = [(broadcast([7, 3, 5, 2], [4, 2, 12]), 2), (broadcast([7, 3, 5, 1], [5, 1, 12]), 1)];
    for (spec, batch) in broadcasts.into_iter().chain([(cluster(), 1), (slack_cluster(), 1), (two_valued(), 1)]) {
        let mut stripe = Stripe::new(&spec);
        let tolerated = stripe.code.margin(stripe.all()).unwrap();
        for round in 0..40 {
            let order = shuffled(&mut random, stripe.code.width());
            let missing = random.random_range(1..=tolerated);
            let (lost, absent) = order[..missing].split_at(random.random_range(1..=missing));
            let repair = stripe.repair_without(set(lost.iter().copied()), set(absent.iter().copied())).unwrap();
            assert!(symbols_sent(&repair) <= stripe.code.data_symbols());
            assert!(!stripe.repair(set(order.into_iter().rev().take(batch))).scheme.is_fallback());
            if round % 10 == 9 {
                assert_every_needed_set_decodes(&stripe);
            }
        }
    }
}

#[test]
fn stripes_of_one_generator_share_a_draw() {
    let stripe = Stripe::new(&cluster());
    let [first, second] = [1, 2].map(|seed| stripe.plan_repair(set([2]), Positions::NONE, seed).unwrap());
    assert!(Arc::ptr_eq(&first, &second));
}

#[test]
fn only_repaired_chunks_stop_being_homes() {
    let mut stripe = Stripe::new(&two_valued());
    assert_eq!(helpers(&stripe.repair(set([1]))), set([2, 3, 4]));
    let homes: Vec<_> = (0..10).map(|at| stripe.code.home(at).map(|home| home.position)).collect();
    assert_eq!(homes, [[Some(0); 2], [None; 2], [None; 2], [Some(2); 2], [Some(2); 2]].concat());
}

#[test]
fn the_cheapest_helpers_serve_unless_the_plan_names_others() {
    let mut stripe = Stripe::new(&broadcast([6, 2, 3, 1], [2, 1, 4]));
    stripe.egress = vec![1.0, 9.0, 1.0, 8.0, 1.0, 1.0];
    assert_eq!(helpers(&stripe.repair(set([0]))), set([2, 4, 5]));
    stripe.planned = Some(set([1, 2, 3]));
    assert_eq!(helpers(&stripe.repair(set([0]))), set([1, 2, 3]));
}

#[test]
fn impossible_parameters_are_refused_with_their_reason() {
    let refusal = |spec| Code::new(&spec).unwrap_err();
    assert_eq!(refusal(broadcast([11, 4, 9, 2], [9, 2, 33])), CodeError::AboveMinCut { data_symbols: 33, min_cut: 32 });
    assert_eq!(refusal(broadcast([11, 4, 9, 2], [28, 8, 112])), CodeError::TooManySymbols { found: 308, most: 256 });
    assert!(matches!(refusal(broadcast([24, 16, 23, 1], [8, 1, 128])), CodeError::CheckTooLong { .. }));
}
