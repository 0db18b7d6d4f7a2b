//! The coupled-layer code, on regular and on random sections.

use rand::RngExt;
use rand::rngs::StdRng;

use super::stripe::{Stripe, helpers, seeded, set, shuffled, symbols_sent};
use crate::{CodeSpec, Positions, Scheme, Section};

pub(super) fn spec(parity: u8, sections: &[(u8, &[u8])]) -> CodeSpec {
    let sections = sections.iter().map(|&(seats, members)| Section { seats, members: members.to_vec() }).collect();
    CodeSpec::Coupled { parity, sections }
}

/// The ordinary Clay code, in which every other position helps.
pub(super) fn regular(data: u8, parity: u8) -> CodeSpec {
    let positions: Vec<u8> = (0..data + parity).collect();
    spec(parity, &positions.chunks(parity.into()).map(|members| (parity, members)).collect::<Vec<_>>())
}

fn random_sections(random: &mut StdRng, width: usize, parity: u8) -> Vec<Section> {
    loop {
        let mut unseated: Vec<u8> = shuffled(random, width).into_iter().map(|position| position as u8).collect();
        let mut sections = Vec::new();
        while !unseated.is_empty() {
            let seats = random.random_range(1..=parity);
            let members = random.random_range(1..=usize::from(seats)).min(unseated.len());
            sections.push(Section { seats, members: unseated.split_off(unseated.len() - members) });
        }
        if sections.iter().map(|section| usize::from(section.seats)).product::<usize>() <= 48 {
            return sections;
        }
    }
}

#[test]
fn any_data_chunks_decode_and_fewer_do_not() {
    let no_parity = spec(0, &[(1, &[0]), (1, &[1])]);
    for spec in [regular(4, 2), regular(3, 3), regular(1, 2), regular(3, 2), regular(2, 1), no_parity] {
        Stripe::new(&spec).check_every_subset();
    }
}

#[test]
fn regular_codes_repair_from_one_part_of_every_other_chunk() {
    for (data, parity, sub_chunks) in [(4, 2, 8), (6, 3, 27), (10, 4, 256)] {
        let mut stripe = Stripe::new(&regular(data, parity));
        let width = stripe.code.width();
        assert_eq!(stripe.code.symbols_at(0), sub_chunks);
        for lost in 0..width {
            let repair = stripe.repair(set([lost]));
            assert_eq!(repair.scheme, Scheme::CoupledLayers);
            assert_eq!(symbols_sent(&repair), (width - 1) * sub_chunks / usize::from(parity));
        }
    }
}

#[test]
fn one_symbol_of_a_lost_chunk_is_read_from_one_plane() {
    for (data, parity, most_reads) in [(4, 2, 7), (6, 3, 11), (8, 4, 15)] {
        let stripe = Stripe::new(&regular(data, parity));
        for symbol in 0..stripe.code.data_symbols() {
            let lost = stripe.code.home(symbol).unwrap().position;
            let others: Vec<usize> = (0..stripe.code.width()).filter(|&position| position != lost).collect();
            assert!(stripe.read(&others, &[symbol]).unwrap().len() <= most_reads, "{data}+{parity}, symbol {symbol}");
            // With another one away, too few are left to repair it.
            assert!(stripe.read(&others[1..], &[symbol]).is_some());
        }
    }
}

#[test]
fn random_sections_give_any_one_symbol_from_any_chunks_that_suffice() {
    let mut random = seeded(4);
    for _ in 0..60 {
        let (width, parity) = (random.random_range(5..9), random.random_range(1..4));
        let stripe = Stripe::new(&CodeSpec::Coupled { parity, sections: random_sections(&mut random, width, parity) });
        for away in 1..=usize::from(parity) {
            let preference = shuffled(&mut random, width).split_off(away);
            assert!((0..stripe.code.data_symbols()).all(|symbol| stripe.read(&preference, &[symbol]).is_some()));
        }
    }
}

#[test]
fn random_sections_decode_and_repair_from_any_valid_helpers() {
    let mut random = seeded(3);
    for _ in 0..60 {
        let (data, parity) = (random.random_range(1..=5), random.random_range(1..=4u8));
        let width = data + usize::from(parity);
        let sections = random_sections(&mut random, width, parity);
        let mut stripe = Stripe::new(&CodeSpec::Coupled { parity, sections: sections.clone() });
        for _ in 0..4 {
            let order = shuffled(&mut random, width);
            assert!(stripe.decodes_from(set(order[..data].iter().copied())));
            let wanted: Vec<usize> = (0..stripe.code.data_symbols()).filter(|_| random.random_bool(0.2)).collect();
            stripe.read(&order[..random.random_range(data..=width)], &wanted).unwrap();
            stripe.repair(set(order[data..].iter().copied().take(random.random_range(1..=4))));
        }
        for Section { seats, members } in &sections {
            let (seats, members) = (usize::from(*seats), set(members.iter().map(|&member| member.into())));
            for lost in members.iter() {
                let others = shuffled(&mut random, width).into_iter().filter(|&other| !members.contains(other));
                let planned = set((members - set([lost])).iter().chain(others).take(data + seats - 1));
                stripe.planned = Some(planned);
                let repair = stripe.repair(set([lost]));
                assert_eq!(helpers(&repair), planned);
                assert!(repair.transmissions.iter().all(|part| part.sent * seats == stripe.code.symbols_at(lost)));
                assert_eq!(repair.scheme, if seats == 1 { Scheme::WholeChunks } else { Scheme::CoupledLayers });
            }
        }
    }
}

#[test]
fn repair_takes_the_cheapest_scheme_still_possible() {
    let mut stripe = Stripe::new(&spec(3, &[(2, &[0, 1]), (2, &[2, 3]), (2, &[4, 5]), (1, &[6])]));
    let mut route = |egress: [f64; 7], absent: Positions| {
        stripe.egress = egress.to_vec();
        let repair = stripe.repair_without(set([0]), absent).unwrap();
        (repair.scheme, helpers(&repair))
    };
    let one_dear = [1.0, 2.0, 1.0, 3.0, 1.0, 1.0, 1.0];
    assert_eq!(route(one_dear, Positions::NONE), (Scheme::CoupledLayers, set([1, 2, 4, 5, 6])));
    assert_eq!(route(one_dear, set([4])), (Scheme::CoupledLayers, set([1, 2, 3, 5, 6])));
    assert_eq!(route(one_dear, set([1])), (Scheme::FullDecode, set([2, 4, 5, 6])));
    assert_eq!(route([1.0, 9.0, 1.0, 3.0, 1.0, 1.0, 1.0], Positions::NONE), (Scheme::FullDecode, set([2, 4, 5, 6])));
}

#[test]
fn several_losses_share_one_read() {
    let mut stripe = Stripe::new(&spec(3, &[(2, &[0, 1]), (2, &[2, 3]), (2, &[4, 5]), (2, &[6, 7])]));
    let apart = stripe.repair(set([0, 2]));
    assert_eq!((apart.scheme, symbols_sent(&apart)), (Scheme::CoupledLayers, 68));
    let mates = stripe.repair(set([0, 1]));
    assert_eq!((mates.scheme, symbols_sent(&mates)), (Scheme::FullDecode, 5 * 16));
}

#[test]
fn a_small_degraded_read_fetches_a_small_part_of_the_stripe() {
    let stripe = Stripe::new(&regular(10, 4));
    let survivors: Vec<usize> = (1..14).collect();
    for wanted in [0, 77, 255] {
        assert!(stripe.read(&survivors, &[wanted]).unwrap().len() < stripe.code.data_symbols() / 10);
    }
}

#[test]
fn two_losses_meet_the_bound_in_one_section_and_stay_well_below_a_decode_in_two() {
    for (data, parity, most) in [(6, 3, 0.89), (8, 3, 0.89), (9, 3, 0.89), (8, 4, 0.73)] {
        let mut stripe = Stripe::with_symbol_bytes(&regular(data, parity), 64);
        let (width, parity) = (stripe.code.width(), usize::from(parity));
        for (first, second) in (0..width).flat_map(|second| (0..second).map(move |first| (first, second))) {
            let repair = stripe.repair(set([first, second]));
            let (sent, all) = (symbols_sent(&repair), stripe.code.data_symbols());
            assert_eq!(repair.scheme, Scheme::CoupledLayers);
            if first / parity == second / parity {
                assert_eq!(sent * parity, 2 * (width - 2) * stripe.code.symbols_at(0));
            }
            assert!(sent as f64 <= most * all as f64, "{data}+{parity} without {first} and {second}: {sent} of {all}");
        }
    }
}

#[test]
fn one_loss_with_a_helper_away_needs_no_decode() {
    let mut stripe = Stripe::with_symbol_bytes(&regular(8, 4), 64);
    for away in [1, 5] {
        let repair = stripe.repair_without(set([0]), set([away])).unwrap();
        assert!(repair.scheme == Scheme::CoupledLayers && 10 * symbols_sent(&repair) < 7 * stripe.code.data_symbols());
    }
}
