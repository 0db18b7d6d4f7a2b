//! A set of ranges of one stripe's data.

use std::collections::BTreeMap;
use std::ops::Range;

/// No two of its ranges touch.
#[derive(Default)]
pub(crate) struct Coverage {
    starts_by_end: BTreeMap<u32, u32>,
    total: u32,
}

impl Coverage {
    pub(crate) fn total(&self) -> u32 {
        self.total
    }

    /// Adds a range. Returns it in pieces, each with whether it was there already.
    pub(crate) fn insert(&mut self, range: Range<u32>) -> Vec<(Range<u32>, bool)> {
        let later = self.starts_by_end.range(range.start..).map(|(&end, &start)| start..end);
        let touching: Vec<_> = later.take_while(|known| known.start <= range.end).collect();
        let (mut whole, mut next, mut pieces) = (range.clone(), range.start, Vec::new());
        for known in touching {
            self.starts_by_end.remove(&known.end);
            let overlap = known.start.max(range.start)..known.end.min(range.end);
            pieces.extend([(next..overlap.start, false), (overlap.clone(), true)]);
            (next, whole) = (overlap.end, whole.start.min(known.start)..whole.end.max(known.end));
        }
        self.starts_by_end.insert(whole.end, whole.start);
        pieces.push((next..range.end, false));
        pieces.retain(|(piece, _)| !piece.is_empty());
        self.total +=
            pieces.iter().filter(|(_, was_there)| !was_there).map(|(piece, _)| piece.len() as u32).sum::<u32>();
        pieces
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_byte_is_new_exactly_once() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..50 {
            let (mut coverage, mut model) = (Coverage::default(), [false; 60]);
            for _ in 0..12 {
                let start = random.random_range(0..50);
                let range = start..start + random.random_range(1..10);
                let pieces = coverage.insert(range.clone());
                let bytes = pieces.into_iter().flat_map(|(piece, was_there)| piece.map(move |at| (at, was_there)));
                assert!(bytes.eq(range.map(|at| (at, std::mem::replace(&mut model[at as usize], true)))));
                assert_eq!(coverage.total() as usize, model.iter().filter(|&&is_there| is_there).count());
            }
        }
    }
}
