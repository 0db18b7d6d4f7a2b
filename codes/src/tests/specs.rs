//! Specifications come from nodes, so any of them must be either refused or usable.

use rand::RngExt;

use super::stripe::{Stripe, seeded, set};
use super::{coupled, local_groups, reed_solomon, regenerating, shared_digits, xor};
use crate::{Code, CodeSpec, Positions, Scheme};

#[test]
fn damaged_specifications_are_refused_or_work() {
    let mut random = seeded(11);
    let sound = [
        reed_solomon::spec(4, 2),
        coupled::spec(2, &[(2, &[0, 3]), (1, &[2]), (2, &[1])]),
        shared_digits::dealt(3, 2, &[2]),
        local_groups::spec(3, &[(3, 2), (4, 2)]),
        xor::simplex(),
        regenerating::broadcast([6, 3, 4, 1], [4, 1, 9]),
        regenerating::cluster(),
        regenerating::two_valued(),
    ];
    let (mut refused, mut accepted) = (0, 0);
    for spec in sound.iter().cycle().take(2500) {
        let mut bytes = postcard::to_stdvec(spec).unwrap();
        for _ in 0..random.random_range(1..=3) {
            let at = random.random_range(0..bytes.len());
            bytes[at] = [0, 1, 2, 3, 4, 5, 64, 65, 127, 255][random.random_range(0..10)];
        }
        let Ok(damaged) = postcard::from_bytes::<CodeSpec>(&bytes) else { continue };
        if damaged.check().is_err() {
            refused += 1;
        } else if !matches!(damaged, CodeSpec::Regenerating { generator: Some(_), .. }) {
            accepted += 1;
            let mut stripe = Stripe::new(&damaged);
            assert!(stripe.decodes_from(stripe.all()));
            if stripe.decodes_from(stripe.all() - set([0])) {
                stripe.repair(set([0]));
                assert!(stripe.decodes_from(stripe.all() - set([1])) || stripe.code.margin(stripe.all()) == Some(0));
            }
        }
    }
    assert!(refused > 500 && accepted > 100, "{refused} refused, {accepted} accepted");
}

#[test]
fn a_refusal_names_the_rule() {
    let pairs: Vec<[u8; 2]> = (0..10).map(|pair| [2 * pair, 2 * pair + 1]).collect();
    let cases = [
        (reed_solomon::spec(0, 2), "the number of data chunks must be from 1 to 64, not 0"),
        (reed_solomon::spec(60, 5), "the number of chunks in a stripe must be from 1 to 64, not 65"),
        (coupled::spec(2, &[(3, &[0, 1, 2])]), "the number of seats in a section must be from 1 to 2, not 3"),
        (coupled::spec(2, &[(2, &[0, 1]), (2, &[1])]), "every position must be a member of exactly one section"),
        (
            coupled::spec(2, &pairs.iter().map(|pair| (2, &pair[..])).collect::<Vec<_>>()),
            "the number of sub-chunks in a chunk must be from 1 to 512, not 1024",
        ),
        (local_groups::spec(5, &[(3, 2), (3, 2)]), "the number of data chunks must be from 1 to 4, not 5"),
        (CodeSpec::Xor { files: 2, stored: vec![3, 3] }, "every file must be recoverable from the whole stripe"),
    ];
    for (spec, message) in cases {
        assert_eq!(spec.check().unwrap_err().to_string(), message);
    }
}

#[test]
fn what_lies_outside_the_stripe_counts_for_nothing() {
    let code = Code::new(&reed_solomon::spec(2, 1)).unwrap();
    assert!(!code.decodable(set([0, 3, 4])));
    assert!(code.reader(&[0, 3, 99], &[1]).is_none() && code.reader(&[0, 1, 2], &[2]).is_none());
    assert_eq!(code.home(2), None);
    assert!(Stripe::new(code.spec()).repair(Positions::NONE).transmissions.is_empty());
}

#[test]
fn schemes_keep_their_stored_numbers_and_their_names() {
    let names = "whole-chunks full-decode coupled-layers local-group recovery-set broadcast cluster two-valued";
    for (number, name) in (0..).zip(names.split(' ')) {
        let scheme: Scheme = postcard::from_bytes(&[number]).unwrap();
        assert_eq!((scheme.name(), serde_json::to_value(scheme).unwrap()), (name, name.into()));
    }
}
