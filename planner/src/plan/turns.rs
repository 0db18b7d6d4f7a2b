//! Turning a code's digits from stripe to stripe.
//!
//! A repair reads one range of each helper if the lost position is at the first digit, and hundreds if it is at the
//! last. Turns give every node the mean.

use super::seating::{seating_of, sub_chunks};
use mendfs_codes::{CodeSpec, MAX_SUB_CHUNKS};

/// Every turn is a code of its own, with recipes as large as its sub-chunks are many. One shape always fits.
const MOST_SUB_CHUNKS_IN_ALL: usize = MAX_SUB_CHUNKS * MAX_SUB_CHUNKS.ilog2() as usize;
const MOST_SHAPES_TURNED: usize = 16;

/// A code with no digits has one turn.
pub(super) fn all(code: &CodeSpec) -> Vec<CodeSpec> {
    let digits = seating_of(code).map_or(0, |seating| seating.iter().filter(|digit| digit.len() > 1).count());
    (0..digits.max(1)).map(|steps| code.turned(steps)).collect()
}

/// The codes that the stripes of each shape have in turn. Many shapes get one turn each, and vary among themselves.
pub(super) fn of<'a>(codes: impl Iterator<Item = &'a CodeSpec>) -> Vec<Vec<CodeSpec>> {
    let turns: Vec<Vec<CodeSpec>> = codes.map(all).collect();
    let size: usize = turns.iter().flatten().filter_map(seating_of).map(|seating| sub_chunks(&seating)).sum();
    if turns.len() <= MOST_SHAPES_TURNED && size <= MOST_SUB_CHUNKS_IN_ALL {
        return turns;
    }
    turns.into_iter().enumerate().map(|(shape, mut turns)| vec![turns.swap_remove(shape % turns.len())]).collect()
}

/// The ranged reads that rebuild one chunk, as a mean: from each helper, its checksums and each run of its symbols.
pub(super) fn requests(turns: &[CodeSpec], lost: usize, sent: &[f64]) -> f64 {
    let helpers = sent.iter().filter(|&&sent| sent > 0.0).count();
    let runs = |code: &CodeSpec| {
        let seating = seating_of(code)?;
        let mut seats =
            seating.iter().enumerate().flat_map(|(digit, seats)| seats.iter().map(move |seat| (digit, seat)));
        let (digit, seat) = seats.find(|(digit, seat)| seat.contains(lost) && seating[*digit].len() > 1)?;
        let twins = seat.len() - 1;
        Some(twins + (helpers - twins) * seating[..digit].iter().map(Vec::len).product::<usize>())
    };
    turns.iter().map(|code| helpers + runs(code).unwrap_or(helpers)).sum::<usize>() as f64 / turns.len() as f64
}
