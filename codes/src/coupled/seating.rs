//! The geometry of a coupled-layer code: seats, planes, and which symbols are coupled in pairs.
//!
//! Seats are numbered through the sections in order. A plane's number has one digit for each section, the first
//! section's being the most significant, and that digit names one of the section's seats.

use std::ops::Range;

use crate::error::{require, valid_width, within};
use crate::{CodeError, MAX_SUB_CHUNKS, Positions, Section};

pub(super) struct Seating {
    pub(super) parity: usize,
    pub(super) planes: usize,
    pub(super) seats: Vec<Seat>,
    seat_of_position: Vec<usize>,
}

pub(super) struct Seat {
    /// `None` for a virtual seat, which stores zeros.
    pub(super) position: Option<usize>,
    /// The seats of its section.
    pub(super) section: Range<usize>,
    /// What its section's digit is worth in a plane's number.
    digit_weight: usize,
}

/// One seat in one plane.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Vertex {
    pub(super) seat: usize,
    pub(super) plane: usize,
}

impl Seating {
    pub(super) fn new(parity: u8, sections: &[Section]) -> Result<Self, CodeError> {
        let width = valid_width(sections.iter().map(|section| section.members.len()).sum())?;
        let parity = within("the number of parity chunks", parity, 0..=width - 1)?;
        let mut planes = 1usize;
        for section in sections {
            let seats = within("the number of seats in a section", section.seats, 1..=parity.max(1))?;
            within("the number of members in a section", section.members.len(), 1..=seats)?;
            planes = planes.saturating_mul(seats);
        }
        within("the number of sub-chunks in a chunk", planes, 1..=MAX_SUB_CHUNKS)?;

        let mut seats = Vec::new();
        let mut digit_weight = planes;
        for section in sections {
            let numbers = seats.len()..seats.len() + usize::from(section.seats);
            digit_weight /= numbers.len();
            let positions = (0..numbers.len()).map(|digit| section.members.get(digit).copied().map(usize::from));
            seats.extend(positions.map(|position| Seat { position, section: numbers.clone(), digit_weight }));
        }
        let seat_of = |position| seats.iter().position(|seat| seat.position == Some(position));
        let seat_of_position: Vec<usize> = (0..width).filter_map(seat_of).collect();
        require(seat_of_position.len() == width, "every position must be a member of exactly one section")?;
        Ok(Self { parity, planes, seats, seat_of_position })
    }

    pub(super) fn width(&self) -> usize {
        self.seat_of_position.len()
    }

    pub(super) fn seat_of(&self, position: usize) -> usize {
        self.seat_of_position[position]
    }

    /// The seats of the section that `position` is in.
    pub(super) fn section_of(&self, position: usize) -> Range<usize> {
        self.seats[self.seat_of(position)].section.clone()
    }

    /// The other members of the section that `position` is in.
    pub(super) fn mates(&self, position: usize) -> Positions {
        let members = self.seats[self.section_of(position)].iter().filter_map(|seat| seat.position);
        members.filter(|&member| member != position).collect()
    }

    /// The digit of `plane` that belongs to the section of `seat`.
    pub(super) fn digit(&self, seat: usize, plane: usize) -> usize {
        plane / self.seats[seat].digit_weight % self.seats[seat].section.len()
    }

    /// The vertex that `vertex` is coupled with; `None` if its plane's digit names its own seat.
    pub(super) fn partner(&self, vertex: Vertex) -> Option<Vertex> {
        let Seat { section, digit_weight, .. } = &self.seats[vertex.seat];
        let own = vertex.seat - section.start;
        let named = self.digit(vertex.seat, vertex.plane);
        (own != named).then(|| Vertex {
            seat: section.start + named,
            plane: vertex.plane - named * digit_weight + own * digit_weight,
        })
    }
}
