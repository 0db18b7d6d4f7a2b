//! The locally repairable code against the rank rule.

use rand::RngExt;

use super::stripe::{Stripe, all_sets, helpers, seeded, set, shuffled};
use crate::{CodeSpec, Group, Positions, Scheme};

pub(super) fn spec(data: u8, groups: &[(u8, u8)]) -> CodeSpec {
    CodeSpec::LocalGroups { data, groups: groups.iter().map(|&(size, locality)| Group { size, locality }).collect() }
}

fn rank(groups: &[(u8, u8)], available: Positions) -> usize {
    let mut positions = 0..;
    let counted = |&(size, locality): &(u8, u8)| {
        positions.by_ref().take(size.into()).filter(|&at| available.contains(at)).count().min(locality.into())
    };
    groups.iter().map(counted).sum()
}

#[test]
fn exactly_the_patterns_of_the_rank_rule_decode() {
    let mut random = seeded(4);
    for _ in 0..12 {
        let sizes: Vec<u8> = (0..random.random_range(1..=3)).map(|_| random.random_range(1..=3)).collect();
        let groups: Vec<_> = sizes.into_iter().map(|size| (size, random.random_range(1..=size))).collect();
        let data = random.random_range(1..=groups.iter().map(|group| group.1).sum());
        let stripe = Stripe::new(&spec(data, &groups));
        stripe.check_every_subset();
        for available in all_sets(stripe.code.width()) {
            assert_eq!(stripe.code.decodable(available), rank(&groups, available) >= data.into());
        }
    }
}

#[test]
fn every_tight_pattern_of_three_unequal_groups_decodes() {
    let groups = [(4, 2), (4, 3), (4, 3)];
    let stripe = Stripe::new(&spec(6, &groups));
    assert_eq!(stripe.code.margin(stripe.all()), Some(3));
    for available in all_sets(12).filter(|available| available.len() == 6) {
        assert_eq!(stripe.decodes_from(available), rank(&groups, available) == 6);
    }
}

#[test]
fn wide_codes_are_rebuilt_after_the_most_losses_that_they_allow() {
    let mut random = seeded(5);
    let many_copies = [(2, 1); 32];
    for (data, groups) in [(13, &[(6, 3), (6, 3), (6, 4), (6, 4), (6, 5)][..]), (9, &[(9, 8); 2]), (20, &many_copies)] {
        let mut stripe = Stripe::new(&spec(data, groups));
        for _ in 0..5 {
            let mut available = stripe.all();
            for position in shuffled(&mut random, stripe.code.width()).into_iter().map(Positions::only) {
                if rank(groups, available - position) >= data.into() {
                    available = available - position;
                }
            }
            stripe.repair(stripe.all() - available);
        }
    }
}

#[test]
fn repair_stays_in_the_group_while_it_can() {
    let mut stripe = Stripe::new(&spec(6, &[(4, 2), (4, 3), (4, 3)]));
    stripe.egress[1] = 4.0;
    let cases = [
        (set([0]), Scheme::LocalGroup, set([2, 3])),
        (set([0, 3]), Scheme::LocalGroup, set([1, 2])),
        (set([9]), Scheme::LocalGroup, set([8, 10, 11])),
        (set([2, 7]), Scheme::LocalGroup, set([0, 3, 4, 5, 6])),
        (set([4, 5]), Scheme::FullDecode, set([0, 2, 6, 7, 8, 9])),
    ];
    for (lost, scheme, expected) in cases {
        let repair = stripe.repair(lost);
        assert_eq!((repair.scheme, helpers(&repair)), (scheme, expected));
    }
    assert!(stripe.repair_without(set([4]), set(5..11)).is_none());
}

#[test]
fn a_degraded_read_takes_one_symbol_from_each_of_a_few_group_mates() {
    let stripe = Stripe::new(&spec(6, &[(4, 2), (4, 3), (4, 3)]));
    let reads = stripe.read(&(1..12).rev().collect::<Vec<_>>(), &[1]).unwrap();
    assert_eq!(reads.iter().map(|read| (read.position, read.index)).collect::<Vec<_>>(), [(2, 1), (3, 1)]);
}

/// Example 6 of Kim and Lee, with its five nodes cut into 3 and 2, and its ten into 4, 3 and 3.
#[test]
fn groups_cut_short_survive_any_eight_of_fifteen_losses() {
    let stripe = Stripe::new(&spec(5, &[(2, 1), (3, 2), (3, 2), (3, 2), (4, 3)]));
    assert!(all_sets(15).filter(|available| available.len() == 7).all(|available| stripe.decodes_from(available)));
    assert!(!stripe.decodes_from(set(0..6)));
}
