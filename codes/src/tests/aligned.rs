//! Exact repair by interference alignment: the paper's own form, what the search finds, and what is refused.

use rand::RngExt;

use super::stripe::{Stripe, all_sets, helpers, seeded, set, symbols_sent};
use crate::{CodeSpec, Positions, Scheme};

/// Section VI: the first symbols of the chunks form one MDS code, and the second ones another. The two differ only at
/// the separate node, position 2, so the sums of the other chunks cancel everything else.
fn two_mds_codes() -> CodeSpec {
    let parity = [[1, 0, 1, 0, 1, 0], [0, 1, 0, 1, 0, 1], [1, 0, 2, 0, 3, 0], [0, 1, 0, 2, 0, 4]].concat();
    let (none, all, mix) = (Vec::new, || vec![1, 0, 0, 1], |factor| vec![1, factor]);
    let sent = vec![
        vec![none(), all(), mix(247), mix(247), mix(1)],
        vec![all(), none(), mix(247), mix(247), mix(1)],
        vec![mix(1), mix(1), none(), mix(1), mix(1)],
        vec![mix(122), mix(83), mix(1), none(), all()],
        vec![mix(122), mix(83), mix(1), all(), none()],
    ];
    CodeSpec::Aligned { needed: 3, stored: 2, parity, sent }
}

/// Rack mates send `inside` symbols, and all others one. A rack of one is a separate node.
fn traffic(racks: &[usize], inside: usize) -> Vec<Vec<usize>> {
    let rack_at: Vec<usize> = racks.iter().enumerate().flat_map(|(rack, &size)| vec![rack; size]).collect();
    let amount = |lost: usize, helper: usize| match rack_at[lost] == rack_at[helper] {
        true if lost == helper => 0,
        true => inside,
        false => 1,
    };
    (0..rack_at.len()).map(|lost| (0..rack_at.len()).map(|helper| amount(lost, helper)).collect()).collect()
}

/// The stripe's harness checks that each rebuilt chunk is the lost one.
#[track_caller]
fn assert_repairs_send(spec: &CodeSpec, traffic: &[Vec<usize>]) {
    let mut stripe = Stripe::new(spec);
    for (lost, expected) in traffic.iter().enumerate() {
        let repair = stripe.repair(set([lost]));
        let mut sent = vec![0; traffic.len()];
        for from in &repair.transmissions {
            sent[from.helper] = from.sent;
            assert_eq!(from.combine.is_some(), from.sent < stripe.code.symbols_at(from.helper));
        }
        assert_eq!((repair.scheme, &repair.successor, &sent), (Scheme::Cluster, &None, expected));
    }
}

#[test]
fn the_five_nodes_of_section_vi_repair_exactly() {
    let traffic = traffic(&[2, 1, 2], 2);
    for spec in [two_mds_codes(), CodeSpec::find_aligned(3, 2, &traffic).unwrap()] {
        assert_repairs_send(&spec, &traffic);
        let stripe = Stripe::new(&spec);
        stripe.check_every_subset();
        assert!((0..6).all(|at| stripe.code.home(at).is_some_and(|home| home.position == at / 2)));
    }
}

#[test]
fn wider_shapes_repair_exactly_and_survive_their_losses() {
    // The racks, the losses survived, the symbols stored, and those that a rack mate sends.
    let shapes: [(&[usize], usize, usize, usize); 9] = [
        (&[4, 4, 4, 4], 2, 2, 2),
        (&[5, 3, 1, 1], 2, 2, 2),
        (&[2, 2, 2, 2, 1], 2, 2, 2),
        (&[2, 2, 1], 2, 2, 1),
        (&[2; 6], 3, 2, 2),
        (&[3, 3, 2, 2, 1], 3, 3, 3),
        (&[3, 3, 1], 3, 3, 2),
        (&[3, 3, 3], 4, 4, 2),
        (&[3, 3, 3], 4, 4, 4),
    ];
    for (racks, tolerate, stored, inside) in shapes {
        let traffic = traffic(racks, inside);
        let spec = CodeSpec::find_aligned(traffic.len() - tolerate, stored, &traffic);
        let spec = spec.unwrap_or_else(|| panic!("none for {racks:?}, {tolerate}, {stored}, {inside}"));
        assert_repairs_send(&spec, &traffic);
        let stripe = Stripe::new(&spec);
        for lost in all_sets(traffic.len()).filter(|lost| lost.len() == tolerate) {
            assert!(stripe.decodes_from(stripe.all() - lost));
        }
    }
}

#[test]
fn whatever_is_found_for_random_traffic_sends_just_that() {
    let mut random = seeded(12);
    let (mut found, mut missed) = (0, 0);
    for _ in 0..150 {
        let (width, stored) = (random.random_range(2..=6), random.random_range(1..=4));
        let least = random.random_range(0..=stored);
        let mut amount = |lost, helper| if lost == helper { 0 } else { random.random_range(least..=stored) };
        let traffic: Vec<Vec<usize>> = (0..width).map(|lost| (0..width).map(|at| amount(lost, at)).collect()).collect();
        match CodeSpec::find_aligned(random.random_range(1..width), stored, &traffic) {
            Some(spec) => {
                assert_repairs_send(&spec, &traffic);
                found += 1;
            }
            None => missed += 1,
        }
    }
    assert!(found > 75 && missed > 10, "{found} found, {missed} missed");
}

#[test]
fn nothing_is_found_below_the_cut_set_bound_or_for_a_malformed_table() {
    let sound = traffic(&[2, 1, 2], 2);
    let ragged = [&sound[..4], &[vec![1, 1]]].concat();
    for (needed, stored, traffic) in [(3, 3, &sound), (4, 2, &sound), (0, 2, &sound), (5, 2, &sound), (3, 2, &ragged)] {
        assert_eq!(CodeSpec::find_aligned(needed, stored, traffic), None);
    }
    assert_eq!(CodeSpec::find_aligned(1, 1, &[]), None);
}

#[test]
fn several_losses_or_an_absent_helper_take_an_exact_decode() {
    let mut stripe = Stripe::new(&two_mds_codes());
    stripe.egress[1] = 5.0;
    for (lost, absent, expected) in
        [(set([0, 2]), Positions::NONE, set([1, 3, 4])), (set([0]), set([4]), set([1, 2, 3]))]
    {
        let repair = stripe.repair_without(lost, absent).unwrap();
        assert_eq!((repair.scheme, helpers(&repair), symbols_sent(&repair)), (Scheme::FullDecode, expected, 6));
        assert_eq!(repair.successor, None);
    }
    assert!(stripe.repair_without(set([0]), set([3, 4])).is_none());
}

#[test]
fn a_refusal_names_what_is_wrong_with_the_coefficients() {
    type Damage = fn(&mut Vec<u8>, &mut Vec<Vec<Vec<u8>>>);
    let cases: [(Damage, &str); 8] = [
        (|parity, _| parity.truncate(23), "one coefficient for each parity symbol"),
        (|parity, _| parity[16] = 2, "must decode"),
        (|_, sent| sent[2][0] = vec![1, 2], "must give the lost chunk"),
        (|_, sent| sent[4][3].clear(), "must give the lost chunk"),
        (|_, sent| sent[2][2] = vec![1, 0], "cannot help itself"),
        (|_, sent| sent[2][0].push(1), "whole combinations"),
        (|_, sent| sent[0][1].extend([1, 1]), "no more than it stores"),
        (|_, sent| sent[4].truncate(4), "a row and a column for each position"),
    ];
    for (damage, message) in cases {
        let mut spec = two_mds_codes();
        let CodeSpec::Aligned { parity, sent, .. } = &mut spec else { unreachable!() };
        damage(parity, sent);
        let refusal = spec.check().unwrap_err().to_string();
        assert!(refusal.contains(message), "{refusal}");
    }
    let wide = CodeSpec::Aligned { needed: 32, stored: 1, parity: vec![1; 1024], sent: vec![Vec::new(); 64] };
    assert!(wide.check().unwrap_err().to_string().contains("steps in the rank check"));
}

#[test]
fn damaged_specifications_are_refused_or_work() {
    let mut random = seeded(13);
    let (mut refused, mut accepted) = (0, 0);
    for _ in 0..1500 {
        let mut bytes = postcard::to_stdvec(&two_mds_codes()).unwrap();
        let at = random.random_range(1..bytes.len());
        bytes[at] = [0, 1, 2, 3, 4, 5, 64, 65, 127, 255][random.random_range(0..10)];
        let Ok(damaged) = postcard::from_bytes::<CodeSpec>(&bytes) else { continue };
        if damaged.check().is_err() {
            refused += 1;
            continue;
        }
        accepted += 1;
        let mut stripe = Stripe::new(&damaged);
        stripe.check_every_subset();
        assert!((0..5).all(|lost| stripe.repair(set([lost])).scheme == Scheme::Cluster));
    }
    assert!(refused > 500 && accepted > 100, "{refused} refused, {accepted} accepted");
}

fn digest(bytes: &[u8]) -> String {
    blake3::hash(bytes).to_hex()[..16].to_owned()
}

/// If one of these digests changes, existing stripes no longer decode.
#[test]
fn stored_bytes_never_change() {
    let spec = two_mds_codes();
    let stored = [postcard::to_stdvec(&spec).unwrap(), Stripe::new(&spec).chunks.concat().concat()];
    assert_eq!(stored.map(|bytes| digest(&bytes)), ["16390f42b7cd065a", "e4b492973e828c60"]);
}

/// Other coefficients would be as safe, but `apply` would rewrite every stripe to get them.
#[test]
fn the_search_always_finds_the_same_coefficients() {
    let found = [(&[2, 2, 1][..], 3, 2), (&[3, 3, 1], 4, 3), (&[2, 2, 2, 2, 1], 7, 2)]
        .map(|(racks, needed, stored)| CodeSpec::find_aligned(needed, stored, &traffic(racks, 2)).unwrap());
    assert_eq!(
        found.map(|spec| digest(&postcard::to_stdvec(&spec).unwrap())),
        ["e222683a5a617140", "5afd2d9559289de8", "c7ce42faaa8f2385"]
    );
}
