//! The geometry of a code in planes: seats, digits, and the part that each stored symbol has in the checks.
//!
//! A plane's number has several digits, the first being the most significant. Each seat belongs to one digit, and one
//! value of that digit *names* it. Seats are numbered through the digits in order.

use std::ops::Range;

use crate::error::{require, valid_width, within};
use crate::{CodeError, Digit, MAX_SUB_CHUNKS, Positions, Section};

/// The g of the coupling. It is part of the stored format.
pub(super) const COUPLING: u8 = 2;

pub(super) struct Seating {
    pub(super) parity: usize,
    pub(super) planes: usize,
    pub(super) seats: Vec<Seat>,
    seat_of_position: Vec<usize>,
}

pub(super) struct Seat {
    /// `None` for a virtual seat, which stores zeros.
    pub(super) position: Option<usize>,
    /// The seats at its digit.
    pub(super) section: Range<usize>,
    /// The base of its digit, and the value that names it.
    pub(super) base: usize,
    pub(super) value: usize,
    /// Empty where seats are coupled in pairs.
    points: Vec<u8>,
    /// What its digit is worth in a plane's number.
    digit_weight: usize,
}

/// One seat in one plane.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Vertex {
    pub(super) seat: usize,
    pub(super) plane: usize,
}

/// Check number e of a plane counts the symbol at `vertex` `factor` times `point` to the e-th.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub(super) vertex: Vertex,
    point: u8,
    factor: u8,
}

impl Term {
    pub(super) fn in_check(self, exponent: usize) -> u8 {
        crate::gf::multiply(self.factor, crate::gf::power(self.point, exponent))
    }
}

impl Seat {
    fn new(position: Option<u8>, section: Range<usize>, base: u8, value: usize, points: Vec<u8>) -> Self {
        Self { position: position.map(usize::from), section, base: base.into(), value, points, digit_weight: 1 }
    }
}

impl Seating {
    pub(super) fn in_sections(parity: u8, sections: &[Section]) -> Result<Self, CodeError> {
        let width = valid_width(sections.iter().map(|section| section.members.len()).sum())?;
        within("the number of parity chunks", parity, 0..=width - 1)?;
        let mut seats = Vec::new();
        for section in sections {
            let base = within("the number of seats in a section", section.seats, 1..=parity.max(1).into())?;
            within("the number of members in a section", section.members.len(), 1..=base)?;
            let numbers = seats.len()..seats.len() + base;
            let member = |value: usize| section.members.get(value).copied();
            seats
                .extend((0..base).map(|value| Seat::new(member(value), numbers.clone(), section.seats, value, vec![])));
        }
        Self::new(parity, width, seats)
    }

    pub(super) fn at_digits(parity: u8, digits: &[Digit]) -> Result<Self, CodeError> {
        let width = valid_width(digits.iter().map(|digit| digit.members.len()).sum())?;
        let parity_chunks = within("the number of parity chunks", parity, 0..=width - 1)?;
        let mut seats = Vec::new();
        for digit in digits {
            let most_seats = parity_chunks.clamp(1, Digit::MOST_SEATS);
            let base = within("the number of seats at a digit", digit.seats, 1..=most_seats)?;
            let most_members = Digit::most_members(base, parity_chunks);
            let start = seats.len();
            let end = start + within("the number of members at a digit", digit.members.len(), 1..=most_members)?;
            for member in &digit.members {
                let value = within("the number of a seat", member.seat, 0..=base - 1)?;
                require(member.points.len() == base, "a member needs one point for each seat at its digit")?;
                // A digit of one value ties no position to another.
                let section = if base == 1 { seats.len()..seats.len() + 1 } else { start..end };
                seats.push(Seat::new(Some(member.position), section, digit.seats, value, member.points.clone()));
            }
        }
        Self::new(parity, width, seats)
    }

    fn new(parity: u8, width: usize, mut seats: Vec<Seat>) -> Result<Self, CodeError> {
        let mut planes = 1usize;
        for (number, seat) in seats.iter_mut().enumerate().rev() {
            seat.digit_weight = planes;
            if number == seat.section.start {
                planes = planes.saturating_mul(seat.base);
            }
        }
        within("the number of sub-chunks in a chunk", planes, 1..=MAX_SUB_CHUNKS)?;
        let seat_of = |position| seats.iter().position(|seat| seat.position == Some(position));
        let seat_of_position: Vec<usize> = (0..width).filter_map(seat_of).collect();
        require(seat_of_position.len() == width, "every position must be a member of exactly one section")?;
        Ok(Self { parity: parity.into(), planes, seats, seat_of_position })
    }

    pub(super) fn is_paired(&self) -> bool {
        self.seats[0].points.is_empty()
    }

    pub(super) fn width(&self) -> usize {
        self.seat_of_position.len()
    }

    pub(super) fn seat_of(&self, position: usize) -> usize {
        self.seat_of_position[position]
    }

    /// Its repair reads one part in this many of a helper's chunk.
    pub(super) fn parts(&self, position: usize) -> usize {
        self.seats[self.seat_of(position)].base
    }

    /// The seats at the digit of `position`.
    pub(super) fn section_of(&self, position: usize) -> Range<usize> {
        self.seats[self.seat_of(position)].section.clone()
    }

    /// The other positions that the same planes name. Its repair reads all of them.
    pub(super) fn twins(&self, position: usize) -> Positions {
        let value = self.seats[self.seat_of(position)].value;
        self.mates_where(position, |seat| seat.value == value)
    }

    /// The helpers that its repair cannot do without.
    pub(super) fn needed_by(&self, position: usize) -> Positions {
        if self.is_paired() { self.mates_where(position, |_| true) } else { self.twins(position) }
    }

    fn mates_where(&self, position: usize, counts: impl Fn(&Seat) -> bool) -> Positions {
        let seats = self.seats[self.section_of(position)].iter().filter(|seat| counts(seat));
        seats.filter_map(|seat| seat.position).filter(|&member| member != position).collect()
    }

    /// The digit of `plane` that `seat` belongs to.
    pub(super) fn digit(&self, seat: usize, plane: usize) -> usize {
        plane / self.seats[seat].digit_weight % self.seats[seat].base
    }

    /// `plane` with the digit of `seat` set to `value`.
    pub(super) fn with_digit(&self, seat: usize, plane: usize, value: usize) -> usize {
        let weight = self.seats[seat].digit_weight;
        plane - self.digit(seat, plane) * weight + value * weight
    }

    pub(super) fn is_named(&self, vertex: Vertex) -> bool {
        self.digit(vertex.seat, vertex.plane) == self.seats[vertex.seat].value
    }

    /// Where seats are coupled in pairs, the vertex that `vertex` is coupled with; `None` if its plane names it.
    pub(super) fn partner(&self, vertex: Vertex) -> Option<Vertex> {
        let Seat { section, value, .. } = &self.seats[vertex.seat];
        (!self.is_named(vertex)).then(|| Vertex {
            seat: section.start + self.digit(vertex.seat, vertex.plane),
            plane: self.with_digit(vertex.seat, vertex.plane, *value),
        })
    }

    /// The part that one seat has in the checks of a plane.
    pub(super) fn terms(&self, vertex: Vertex) -> Vec<Term> {
        let (Vertex { seat, plane }, points) = (vertex, &self.seats[vertex.seat].points);
        if self.is_paired() {
            let term = |vertex, factor| Term { vertex, point: seat as u8, factor };
            let partner = self.partner(vertex).map(|partner| term(partner, COUPLING));
            return std::iter::once(term(vertex, 1)).chain(partner).collect();
        }
        let digit = self.digit(seat, plane);
        let values = if self.is_named(vertex) { 0..points.len() } else { digit..digit + 1 };
        let at = |value| Vertex { seat, plane: self.with_digit(seat, plane, value) };
        values.map(|value| Term { vertex: at(value), point: points[value], factor: 1 }).collect()
    }
}
