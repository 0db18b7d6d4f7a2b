//! Drawing the points of a code with shared digits, and proving that they make it MDS.
//!
//! Take any t lost members of one digit, and suppose that the first t checks of its planes determine them. Then some
//! combination of t + 1 consecutive checks cancels them, and only scales the symbols of all other digits, since no
//! point occurs twice. What is left is the same problem with t fewer checks and losses. So every set of losses decodes
//! exactly if each set within one digit does, and those are few enough to try.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use super::seating::Seating;
use crate::error::{require, within};
use crate::gf::{self, ORDER};
use crate::{CodeError, CodeSpec, Digit, DigitMember, MAX_WIDTH, Positions};

/// One set in about 256 fails, so a draw for a member that is in this many sets passes three times in ten.
const MOST_SETS_A_MEMBER: usize = 300;
const MOST_DRAWS: usize = 200;

impl Digit {
    /// The largest base.
    pub const MOST_SEATS: usize = 8;

    /// How many positions can sit at a digit with so many seats.
    pub fn most_members(seats: usize, parity: usize) -> usize {
        let sets_with_last = |members: usize| -> usize {
            let choose = |sets: &mut usize, size: usize| {
                Some(std::mem::replace(sets, *sets * (members - 1 - size) / (size + 1)))
            };
            (0..parity.min(members)).scan(1, choose).sum()
        };
        let is_easy = |&members: &usize| seats == 1 || sets_with_last(members) <= MOST_SETS_A_MEMBER;
        (1..=MAX_WIDTH).take_while(is_easy).count()
    }
}

impl CodeSpec {
    /// A [`Self::SharedDigits`] code in which `seating[digit][seat]` are the positions in each seat.
    ///
    /// Its points follow from `seed`, and are drawn again until every set of `parity` losses decodes.
    pub fn shared_digits(parity: u8, seating: &[Vec<Positions>], seed: u64) -> Result<Self, CodeError> {
        let needed = seating.iter().map(|seats| seats.len() * seats.iter().map(|seat| seat.len()).sum::<usize>());
        within("the number of points", needed.sum::<usize>(), 1..=ORDER)?;
        let (mut random, mut digits) = (Xoshiro256PlusPlus::seed_from_u64(seed), Vec::new());
        let mut unused: Vec<u8> = (0..=u8::MAX).collect();
        for seats in seating {
            let base = within("the number of seats at a digit", seats.len(), 1..=Digit::MOST_SEATS)?;
            let sitters = (0..).zip(seats).flat_map(|(seat, twins)| twins.iter().map(move |at| (at as u8, seat)));
            let mut sitters: Vec<(u8, u8)> = sitters.collect();
            sitters.sort_unstable();
            within("the number of members at a digit", sitters.len(), 1..=Digit::most_members(base, parity.into()))?;
            let mut members = Vec::new();
            for (position, seat) in sitters {
                let mut draw = |_| {
                    let points = unused.partial_shuffle(&mut random, base).0.to_vec();
                    let member = DigitMember { position, seat, points };
                    all_sets_decode(&mut vec![&member], &members, parity.into()).then_some(member)
                };
                let member = (0..MOST_DRAWS).find_map(&mut draw);
                let member = member.ok_or(CodeError::Inconsistent("the field has too few points for this seating"))?;
                unused.retain(|point| !member.points.contains(point));
                members.push(member);
            }
            digits.push(Digit { seats: base as u8, members });
        }
        Seating::at_digits(parity, &digits)?;
        Ok(Self::SharedDigits { parity, digits }.original())
    }
}

/// The digits have passed the checks of their seating.
pub(super) fn check(parity: usize, digits: &[Digit]) -> Result<(), CodeError> {
    let mut is_used = [false; ORDER];
    let mut points = digits.iter().flat_map(|digit| &digit.members).flat_map(|member| &member.points);
    require(points.all(|&point| !std::mem::replace(&mut is_used[usize::from(point)], true)), "a point occurs twice")?;
    let decodes = |digit: &Digit| all_sets_decode(&mut Vec::new(), &digit.members, parity);
    require(digits.iter().all(decodes), "some set of losses would not decode under these points")
}

/// Whether `lost` decodes, alone and with any of `others`, up to `most` in all.
fn all_sets_decode<'a>(lost: &mut Vec<&'a DigitMember>, others: &'a [DigitMember], most: usize) -> bool {
    if lost.first().is_some_and(|first| first.points.len() == 1) {
        return true;
    }
    let is_full = lost.len() >= most;
    decodes(lost)
        && (is_full
            || others.iter().enumerate().all(|(at, next)| {
                lost.push(next);
                let passes = all_sets_decode(lost, &others[at + 1..], most);
                lost.pop();
                passes
            }))
}

/// A plane that names none of the lost is a Vandermonde system of its own, so only those that name one are tried.
fn decodes(lost: &[&DigitMember]) -> bool {
    let named: Positions = lost.iter().map(|member| usize::from(member.seat)).collect();
    let mut rows: Vec<Vec<u8>> = Vec::new();
    for member in lost {
        for value in named.iter() {
            let mut row = Vec::with_capacity(named.len() * lost.len());
            for plane in named.iter() {
                let first = u8::from(plane == value || plane == usize::from(member.seat));
                let powers = std::iter::successors(Some(first), |&last| Some(gf::multiply(last, member.points[value])));
                row.extend(powers.take(lost.len()));
            }
            rows.push(row);
        }
    }
    is_invertible(rows)
}

/// These matrices are too small for the SIMD kernel to pay for its tables.
fn is_invertible(mut rows: Vec<Vec<u8>>) -> bool {
    while let Some(row) = rows.pop() {
        let Some(column) = row.iter().position(|&cell| cell != 0) else { return false };
        for other in rows.iter_mut().filter(|other| other[column] != 0) {
            let factor = gf::multiply(other[column], gf::invert(row[column]));
            other.iter_mut().zip(&row).for_each(|(cell, &pivot)| *cell ^= gf::multiply(factor, pivot));
        }
    }
    true
}
