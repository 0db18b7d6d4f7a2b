//! The code with shared digits, on regular and on random seatings.

use rand::RngExt;

use super::coupled::regular;
use super::stripe::{Stripe, all_sets, helpers, seeded, set, shuffled, symbols_sent};
use crate::gf::{self, Matrix};
use crate::{CodeSpec, Digit, DigitMember, Positions, Scheme};

/// Positions are dealt to the seats in turn.
pub(super) fn dealt(data: usize, parity: u8, bases: &[usize]) -> CodeSpec {
    let mut seating: Vec<Vec<Positions>> = bases.iter().map(|&base| vec![Positions::NONE; base]).collect();
    let seats = bases.iter().sum();
    for (first, seat) in seating.iter_mut().flatten().enumerate() {
        *seat = set((first..data + usize::from(parity)).step_by(seats));
    }
    CodeSpec::shared_digits(parity, &seating, 1).unwrap()
}

/// With points that no draw has chosen.
pub(super) fn written_out() -> CodeSpec {
    let digit = |seats: u8, members: &[(u8, u8)]| {
        let points = |position: u8| (0..seats).map(|value| 7 * (3 * position + value)).collect();
        let member = |&(position, seat): &(u8, u8)| DigitMember { position, seat, points: points(position) };
        Digit { seats, members: members.iter().map(member).collect() }
    };
    let digits =
        vec![digit(3, &[(4, 0), (0, 2), (6, 0), (7, 1)]), digit(1, &[(2, 0)]), digit(2, &[(1, 1), (5, 0), (3, 1)])];
    CodeSpec::SharedDigits { parity: 3, digits }
}

/// Check number `exponent` of a plane as it is defined, as a factor for each position and plane.
fn check_row(digits: &[Digit], plane: usize, exponent: usize) -> Vec<(usize, usize, u8)> {
    let mut weight: usize = digits.iter().map(|digit| usize::from(digit.seats)).product();
    let mut row = Vec::new();
    for Digit { seats, members } in digits {
        weight /= usize::from(*seats);
        let own = plane / weight % usize::from(*seats);
        for member in members {
            for value in (0..usize::from(*seats)).filter(|&value| value == own || own == usize::from(member.seat)) {
                let factor = gf::power(member.points[value], exponent);
                row.push((member.position.into(), plane + value * weight - own * weight, factor));
            }
        }
    }
    row
}

#[test]
fn what_is_stored_satisfies_the_checks() {
    let (stripe, CodeSpec::SharedDigits { digits, .. }) = (Stripe::new(&written_out()), written_out()) else {
        panic!()
    };
    for (plane, exponent) in (0..6).flat_map(|plane| (0..3).map(move |exponent| (plane, exponent))) {
        let terms = check_row(&digits, plane, exponent).into_iter();
        assert_eq!(
            terms.fold(0, |sum, (at, plane, factor)| sum ^ gf::multiply(factor, stripe.chunks[at][plane][9])),
            0
        );
    }
}

#[test]
fn any_data_chunks_decode_and_fewer_do_not() {
    for spec in [written_out(), dealt(6, 2, &[2, 2]), dealt(5, 4, &[4]), dealt(4, 4, &[2, 2]), dealt(2, 0, &[1])] {
        Stripe::new(&spec).check_every_subset();
    }
}

/// The check looks within digits only. Here the rank of the whole system says the same, for good points and for bad.
#[test]
fn points_are_accepted_exactly_if_every_set_of_losses_decodes() {
    let (mut random, mut refused) = (seeded(5), 0);
    for _ in 0..400 {
        let CodeSpec::SharedDigits { mut digits, .. } = dealt(6, 3, &[3, 2]) else { panic!() };
        let points = digits.iter_mut().flat_map(|digit| &mut digit.members).flat_map(|member| &mut member.points);
        points.zip(shuffled(&mut random, 256)).for_each(|(point, drawn)| *point = drawn as u8);
        let decodes = |lost: Positions| {
            let mut system = Matrix::zero(18, 18);
            for row in 0..18 {
                for (position, plane, factor) in check_row(&digits, row / 3, row % 3) {
                    lost.iter()
                        .position(|at| at == position)
                        .inspect(|at| system.row_mut(row)[at * 6 + plane] = factor);
                }
            }
            system.divide_by_columns(0..18);
            system.rows() == 0
        };
        let is_mds = all_sets(9).filter(|lost| lost.len() == 3).all(decodes);
        assert_eq!(CodeSpec::SharedDigits { parity: 3, digits }.check().is_ok(), is_mds);
        refused += usize::from(!is_mds);
    }
    assert!((5..100).contains(&refused), "{refused}");
}

#[test]
fn wide_stripes_repair_near_the_bound_with_few_sub_chunks() {
    for (data, parity, bases, thousandths) in [
        (10, 2, &[2; 3][..], 600),
        (12, 3, &[3; 3], 444),
        (15, 3, &[3; 3], 422),
        (12, 4, &[4; 2], 375),
        (17, 3, &[3; 5], 412),
    ] {
        let mut stripe = Stripe::new(&dealt(data, parity, bases));
        let sent = (0..stripe.code.width()).map(|lost| symbols_sent(&stripe.repair(set([lost])))).max().unwrap();
        assert_eq!((1000.0 * sent as f64 / stripe.code.data_symbols() as f64).round(), f64::from(thousandths));
    }
}

#[test]
fn random_seatings_decode_and_repair_from_any_helpers_that_include_the_twins() {
    let mut random = seeded(4);
    for seed in 0..40 {
        let (data, parity) = (random.random_range(2..=6), random.random_range(1..=5));
        let width = data + parity;
        let mut seating: Vec<_> =
            (0..3).map(|_| vec![Positions::NONE; random.random_range(1..=parity.min(4))]).collect();
        for (turn, position) in shuffled(&mut random, width).into_iter().enumerate() {
            let seats = &mut seating[if turn < 3 { turn } else { random.random_range(0..3) }];
            let seat = random.random_range(0..seats.len());
            seats[seat].insert(position);
        }
        let spec = CodeSpec::shared_digits(parity as u8, &seating, seed).unwrap();
        let mut stripe = Stripe::new(&spec.turned(seed as usize));
        assert_eq!(stripe.code.spec().clone().original(), spec);
        for _ in 0..4 {
            let order = shuffled(&mut random, width);
            assert!(stripe.decodes_from(set(order[..data].iter().copied())));
            stripe.repair(set(order[data..].iter().copied().take(random.random_range(1..=4))));
        }
        let planes = stripe.code.symbols_at(0);
        for (parts, seat) in seating.iter().flat_map(|seats| seats.iter().map(|seat| (seats.len(), *seat))) {
            for lost in seat.iter().filter(|_| seat.len() <= data + parts) {
                let others = shuffled(&mut random, width).into_iter().filter(|&other| !seat.contains(other));
                let planned = set((seat - set([lost])).iter().chain(others).take(data + parts - 1));
                stripe.planned = Some(planned);
                let repair = stripe.repair(set([lost]));
                assert_eq!(helpers(&repair), planned);
                for part in &repair.transmissions {
                    assert_eq!(part.sent, if seat.contains(part.helper) { planes } else { planes / parts });
                }
            }
        }
    }
}

#[test]
fn two_losses_or_a_twin_that_is_away_need_no_decode() {
    let mut stripe = Stripe::new(&dealt(9, 3, &[3; 3]));
    for (first, second) in (0..12).flat_map(|second| (0..second).map(move |first| (first, second))) {
        let repair = stripe.repair(set([first, second]));
        assert!(second == first + 9 || symbols_sent(&repair) < stripe.code.data_symbols(), "{first} and {second}");
    }
    let mut stripe = Stripe::new(&dealt(8, 4, &[2; 5]));
    assert_eq!(stripe.repair_without(set([0]), set([10])).unwrap().scheme, Scheme::CoupledLayers);
}

#[test]
fn a_slow_helper_is_left_out_as_if_it_were_away() {
    for spec in [regular(8, 4), dealt(8, 4, &[4; 3])] {
        let mut stripe = Stripe::new(&spec);
        stripe.egress[5] = 50.0;
        let repair = stripe.repair(set([0]));
        assert!(!helpers(&repair).contains(5) && 10 * symbols_sent(&repair) < 7 * stripe.code.data_symbols());
    }
}

#[test]
fn turns_give_each_position_each_digit() {
    let ranges = |steps| {
        let repair = Stripe::new(&regular(6, 3).turned(steps)).repair(set([8]));
        repair.transmissions[0].reads.chunk_by(|left, right| left + 1 == *right).count()
    };
    assert_eq!([0, 1, 2, 3].map(ranges), [9, 3, 1, 9]);
}
