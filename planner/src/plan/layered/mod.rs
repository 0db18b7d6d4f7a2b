//! Layered repair as real stripes.
//!
//! Each position's layers are laid along one interval. A piece between two break points is a *profile*: one helper
//! set for each position, served by one coupled-layer code. Positions share a section if each helps the other. The
//! helpers are always the rest of the section and the cheapest others, so a stripe's code records its profile.

mod fit;
mod ideal;

use self::fit::Fitter;
pub(super) use self::ideal::Ideal;
use self::ideal::Layer;
use super::spread::{self, Piece};
use mendfs_codes::{CodeSpec, MAX_SUB_CHUNKS, Objective, Positions, Section};

/// Above the cap, the worst case is evened out by letting positions take turns over at least this many profiles.
const TURNS: usize = 8;

/// Bounds the search above the cap: profiles to fit, times their parity and the square of their width.
const FITTING_EFFORT: usize = 1 << 19;

pub(super) struct Profile {
    pub share: f64,
    /// For each position.
    pub helpers: Vec<Positions>,
    sections: Vec<Seated>,
}

/// A section in the making.
#[derive(Clone, Copy, PartialEq)]
struct Seated {
    seats: usize,
    members: Positions,
}

fn sub_chunks(sections: &[Seated]) -> usize {
    sections.iter().fold(1, |product, section| product.saturating_mul(section.seats))
}

impl Profile {
    pub fn code(&self, parity: usize) -> CodeSpec {
        let section = |seated: &Seated| Section {
            seats: seated.seats as u8,
            members: seated.members.iter().map(|position| position as u8).collect(),
        };
        let mut sections: Vec<Section> = self.sections.iter().map(section).collect();
        sections.sort_by_key(|section| section.members[0]);
        CodeSpec::Coupled { parity: parity as u8, sections }
    }

    /// As `sent[lost][helper]`, for one byte in a stripe with `data` chunks of data.
    pub fn sent(&self, data: usize) -> Vec<Vec<f64>> {
        let mut sent = vec![vec![0.0; self.helpers.len()]; self.helpers.len()];
        for section in &self.sections {
            for lost in section.members.iter() {
                self.helpers[lost].iter().for_each(|helper| sent[lost][helper] = 1.0 / (section.seats * data) as f64);
            }
        }
        sent
    }

    fn exact(ideal: &Ideal, piece: &Piece) -> Self {
        let layers = ideal.layers_at(piece.middle);
        Self {
            share: piece.length,
            helpers: layers.iter().map(|layer| layer.helpers).collect(),
            sections: seat(&layers),
        }
    }

    fn fits(&self) -> bool {
        sub_chunks(&self.sections) <= MAX_SUB_CHUNKS
    }
}

/// The profiles for one of a placement's `node_sets`: the ideal ones, or the best found within the cap on sub-chunks.
pub(super) fn profiles(ideal: &Ideal, node_sets: usize) -> Vec<Profile> {
    let at = |cuts: Vec<f64>| -> Vec<Profile> {
        spread::pieces(cuts).iter().map(|piece| Profile::exact(ideal, piece)).collect()
    };
    let ends: Vec<f64> = ideal.layers.iter().flat_map(|layers| Ideal::ends(layers)).collect();
    let mut profiles = at(ends.clone());
    if profiles.iter().all(Profile::fits) {
        return profiles;
    }
    let affordable = (FITTING_EFFORT / (node_sets * ideal.parity * ideal.layers.len().pow(2))).max(2);
    let is_coarse = profiles.len() + TURNS > affordable;
    if ideal.objective == Objective::WorstCase {
        let even = |count: usize| (1..count).map(move |cut| cut as f64 / count as f64);
        profiles = at(if is_coarse { even(affordable).collect() } else { even(TURNS).chain(ends).collect() });
    }
    let mut fitter = Fitter::new(ideal, &profiles);
    for profile in profiles.iter_mut().filter(|profile| is_coarse || !profile.fits()) {
        fitter.refit(profile);
    }
    let mut distinct: Vec<Profile> = Vec::new();
    for profile in profiles {
        match distinct.iter_mut().find(|known| known.code(ideal.parity) == profile.code(ideal.parity)) {
            Some(known) => known.share += profile.share,
            None => distinct.push(profile),
        }
    }
    distinct
}

/// Few sections in which all members help each other. The positions with the fewest partners choose first.
fn seat(layers: &[Layer]) -> Vec<Seated> {
    let partners_of = |position: usize| -> Positions {
        let suits =
            |&other: &usize| layers[other].parts == layers[position].parts && layers[other].helpers.contains(position);
        layers[position].helpers.iter().filter(suits).collect()
    };
    let partners: Vec<Positions> = (0..layers.len()).map(partners_of).collect();
    let mut waiting = Positions::all(layers.len());
    let mut sections = Vec::new();
    while !waiting.is_empty() {
        let (mut section, mut candidates) = (Seated { seats: 1, members: Positions::NONE }, waiting);
        while section.members.len() < section.seats
            && let Some(next) = candidates.iter().min_by_key(|&position| (partners[position] & waiting).len())
        {
            section = Seated { seats: layers[next].parts, members: section.members | Positions::only(next) };
            candidates = candidates & partners[next];
        }
        waiting = waiting - section.members;
        sections.push(section);
    }
    sections
}
