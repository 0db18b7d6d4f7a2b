//! One choice of helpers for each position, and the code that allows it.

use super::ideal::{Ideal, Layer};
use crate::plan::seating::{Seating, sub_chunks};
use crate::plan::spread::Piece;
use mendfs_codes::{CodeSpec, Digit, FIELD_ORDER, Positions, Section};

/// Seeds are tried until one gives a code that no other profile has.
const MOST_SEEDS: u64 = 64;

#[derive(Clone)]
pub(in crate::plan) struct Profile {
    pub share: f64,
    /// For each position.
    pub helpers: Vec<Positions>,
    pub(super) seating: Seating,
}

/// The largest base that shared digits can have in a stripe of this size.
pub(super) fn most_seats(width: usize, parity: usize) -> usize {
    parity.min(Digit::MOST_SEATS).min(FIELD_ORDER / width).max(1)
}

fn members(digit: &[Positions]) -> Positions {
    digit.iter().fold(Positions::NONE, |all, &seat| all | seat)
}

impl Profile {
    /// The ideal profile at `piece`, if it takes at most `cap` sub-chunks.
    pub(super) fn exact(ideal: &Ideal, piece: &Piece, cap: usize) -> Option<Self> {
        let layers = ideal.layers_at(piece.middle);
        let can_share = layers.iter().all(|layer| layer.parts <= most_seats(layers.len(), ideal.parity));
        let mut seatings = std::iter::once(in_sections(&layers)).chain(can_share.then(|| packed(&layers)));
        let seating = seatings.find(|seating| sub_chunks(seating) <= cap)?;
        Some(Self { share: piece.length, helpers: layers.iter().map(|layer| layer.helpers).collect(), seating })
    }

    pub(super) fn whole_chunks(width: usize, data: usize, share: f64) -> Self {
        let next = |lost: usize| (1..=data).map(|step| (lost + step) % width).collect();
        Self {
            share,
            helpers: (0..width).map(next).collect(),
            seating: (0..width).map(|at| vec![Positions::only(at)]).collect(),
        }
    }

    pub(super) fn repairs_as(&self, other: &Self) -> bool {
        self.helpers == other.helpers && self.seating == other.seating
    }

    /// As `sent[lost][helper]`, for one byte in a stripe with `data` chunks of data.
    pub fn sent(&self, data: usize) -> Vec<Vec<f64>> {
        let mut sent = vec![vec![0.0; self.helpers.len()]; self.helpers.len()];
        for (parts, &seat) in self.seating.iter().flat_map(|digit| digit.iter().map(|seat| (digit.len(), seat))) {
            for (lost, helper) in seat.iter().flat_map(|lost| self.helpers[lost].iter().map(move |at| (lost, at))) {
                sent[lost][helper] = 1.0 / (if seat.contains(helper) { data } else { parts * data }) as f64;
            }
        }
        sent
    }

    /// Codes that allow these repairs, the coupled-layer one first.
    pub(super) fn codes(&self, parity: usize) -> impl Iterator<Item = CodeSpec> {
        let drawn =
            (0..MOST_SEEDS).filter_map(move |seed| CodeSpec::shared_digits(parity as u8, &self.seating, seed).ok());
        self.coupled(parity).into_iter().chain(drawn)
    }

    fn coupled(&self, parity: usize) -> Option<CodeSpec> {
        let section = |digit: &Vec<Positions>| {
            let all = members(digit);
            let is_helped = |lost: usize| all - self.helpers[lost] == Positions::only(lost);
            (digit.iter().all(|seat| seat.len() <= 1) && all.iter().all(is_helped))
                .then(|| Section { seats: digit.len() as u8, members: all.iter().map(|at| at as u8).collect() })
        };
        let sections = self.seating.iter().map(section).collect::<Option<_>>()?;
        Some(CodeSpec::Coupled { parity: parity as u8, sections }.original())
    }
}

fn seated(members: impl IntoIterator<Item = usize>, seats: usize) -> Vec<Positions> {
    members.into_iter().map(Positions::only).chain(std::iter::repeat(Positions::NONE)).take(seats).collect()
}

/// Few sections in which all members help each other. The positions with the fewest partners choose first.
fn in_sections(layers: &[Layer]) -> Seating {
    let partners_of = |position: usize| -> Positions {
        let suits =
            |&other: &usize| layers[other].parts == layers[position].parts && layers[other].helpers.contains(position);
        layers[position].helpers.iter().filter(suits).collect()
    };
    let partners: Vec<Positions> = (0..layers.len()).map(partners_of).collect();
    let mut waiting = Positions::all(layers.len());
    let mut sections = Vec::new();
    while !waiting.is_empty() {
        let (mut seats, mut section, mut candidates) = (1, Positions::NONE, waiting);
        while section.len() < seats
            && let Some(next) = candidates.iter().min_by_key(|&position| (partners[position] & waiting).len())
        {
            (seats, section) = (layers[next].parts, section | Positions::only(next));
            candidates = candidates & partners[next];
        }
        waiting = waiting - section;
        sections.push(seated(section.iter(), seats));
    }
    sections
}

/// The fewest digits with a seat for each position, whoever helps whom.
fn packed(layers: &[Layer]) -> Seating {
    let mut order: Vec<usize> = (0..layers.len()).collect();
    order.sort_by_key(|&position| layers[position].parts);
    let digits = |alike: &[usize]| -> Seating {
        let seats = layers[alike[0]].parts;
        alike.chunks(seats).map(|members| seated(members.iter().copied(), seats)).collect()
    };
    order.chunk_by(|&a, &b| layers[a].parts == layers[b].parts).flat_map(digits).collect()
}
