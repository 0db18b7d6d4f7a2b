//! Files coded across each other, against searches of all subsets.

use rand::RngExt;

use super::stripe::{Stripe, all_sets, helpers, seeded, set};
use crate::{CodeSpec, Positions, Scheme};

pub(super) fn simplex() -> CodeSpec {
    CodeSpec::Xor { files: 3, stored: (1..8).collect() }
}

#[test]
fn margins_match_what_decodes() {
    let no_homes = CodeSpec::Xor { files: 3, stored: vec![3, 6, 7, 3] };
    for spec in [simplex(), no_homes, CodeSpec::Xor { files: 1, stored: vec![1, 1] }] {
        Stripe::new(&spec).check_every_subset();
    }
}

#[test]
fn each_recovery_set_gives_its_file_alone() {
    let stripe = Stripe::new(&simplex());
    let (pairs, triples) = ([[1, 2], [3, 4], [5, 6]].map(set), [[1, 3, 6], [1, 4, 5], [2, 3, 5], [2, 4, 6]].map(set));
    assert_eq!(stripe.code.recovery_sets(0), [&[set([0])], &pairs[..], &triples[..]].concat());
    for file in 0..3 {
        for recovery in stripe.code.recovery_sets(file) {
            assert_eq!(stripe.code.decodable(*recovery), recovery.len() == 3);
            assert_eq!(stripe.read(&recovery.iter().collect::<Vec<_>>(), &[file]).unwrap().len(), recovery.len());
        }
    }
    let reads = stripe.read(&[1, 6, 3, 5, 2, 4], &[0]).unwrap();
    assert_eq!(set(reads.iter().map(|read| read.position)), set([5, 6]));
}

#[test]
fn reads_and_repairs_find_what_a_search_of_all_subsets_finds() {
    let mut random = seeded(6);
    for _ in 0..60 {
        let stored: Vec<u32> = (0..8).map(|_| random.random_range(1..16)).collect();
        let spec = CodeSpec::Xor { files: 4, stored: stored.clone() };
        if spec.check().is_err() {
            continue;
        }
        let mut stripe = Stripe::new(&spec);
        let egress: Vec<f64> = (0..8).map(|_| random.random_range(1..6).into()).collect();
        stripe.egress = egress.clone();
        let absent = set((1..8).filter(|_| random.random_bool(0.3)));
        let available = stripe.all() - absent - set([0]);
        let cost = |helpers: Positions| helpers.iter().map(|helper| egress[helper] as u32).sum::<u32>();
        let cheapest = |target: u32| {
            let sums_up = |subset: &Positions| subset.iter().fold(0, |sum, at| sum ^ stored[at]) == target;
            all_sets(8).filter(|&subset| (subset - available).is_empty()).filter(sums_up).map(cost).min()
        };
        let repair = stripe.repair_without(set([0]), absent);
        assert_eq!(repair.as_ref().map(|repair| cost(helpers(repair))), cheapest(stored[0]));
        assert!(repair.is_none_or(|repair| repair.scheme == Scheme::RecoverySet));
        for file in 0..4 {
            let read = stripe.read(&available.iter().collect::<Vec<_>>(), &[file]);
            assert_eq!(read.is_some(), cheapest(1 << file).is_some());
        }
    }
}

#[test]
fn several_losses_share_their_helpers() {
    assert_eq!(helpers(&Stripe::new(&simplex()).repair(set([0, 1, 2]))).len(), 3);
}
