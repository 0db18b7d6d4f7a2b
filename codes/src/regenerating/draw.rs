//! Draws the random coefficients of a functional repair, and accepts them only if every floor is kept.

use crate::Positions;
use crate::gf::{Extension, Matrix};
use crate::layout::Layout;

/// In GF(2^8) a few draws in a hundred pass at worst, and each is quick to check. In its extension most pass.
const MOST_DRAWS_BY_DEGREE: [usize; 2] = [2000, 40];

/// Coefficients that passed. All matrices are over GF(2^8), and act on halves where symbols are halved.
pub(super) struct Draw {
    /// Each helper, with the matrix from what it stores to what it sends; `None` if it sends all that it stores.
    pub(super) combinations: Vec<(usize, Option<Matrix>)>,
    /// From all that is sent to what the newcomers store.
    pub(super) mixing: Matrix,
    pub(super) generator: Matrix,
}

pub(super) struct Sampler<'a> {
    pub(super) field: &'a Extension,
    pub(super) layout: &'a Layout,
    pub(super) generator: &'a Matrix,
    pub(super) lost: Positions,
    /// The whole symbols that each position sends.
    pub(super) amounts: &'a [usize],
}

impl Sampler<'_> {
    /// The first draw under which each of the `checks` has at least its rank, in whole symbols.
    pub(super) fn first_passing(&self, checks: &[(Positions, usize)], seed: u64) -> Option<Draw> {
        // Sorted lists share long prefixes, the more so with the newcomers, of which each has one, at the front.
        let list = |set: Positions| (set & self.lost).iter().chain((set - self.lost).iter()).collect();
        let mut checks: Vec<(Vec<usize>, usize)> =
            checks.iter().map(|&(set, floor)| (list(set), floor * self.field.degree())).collect();
        checks.sort_unstable();

        // The generator goes into the stream so that one seed serves round after round.
        let mut hasher = blake3::Hasher::new();
        hasher.update(&seed.to_le_bytes());
        for row in 0..self.generator.rows() {
            hasher.update(self.generator.row(row));
        }
        let mut stream = hasher.finalize_xof();
        let draws = std::iter::repeat_with(|| self.draw(&mut stream));
        draws.take(MOST_DRAWS_BY_DEGREE[self.field.degree() - 1]).find(|draw| self.passes(&draw.generator, &checks))
    }

    fn draw(&self, stream: &mut blake3::OutputReader) -> Draw {
        let degree = self.field.degree();
        let mut random = |rows: usize, columns: usize| {
            let mut elements = vec![0; rows * columns / degree];
            stream.fill(&mut elements);
            self.field.expand(&elements, columns / degree)
        };
        let mut heard = Matrix::zero(0, self.generator.columns());
        let mut combinations = Vec::new();
        for (helper, amount) in self.amounts.iter().enumerate().filter(|(_, amount)| **amount > 0) {
            let stored = self.generator.select(self.layout.numbers_at(helper));
            let combination = (amount * degree < stored.rows()).then(|| random(amount * degree, stored.rows()));
            heard.append(&combination.as_ref().map(|combination| combination.times(&stored)).unwrap_or(stored));
            combinations.push((helper, combination));
        }
        let replaced = self.layout.numbers(self.lost.iter());
        let mixing = random(replaced.len(), heard.rows());
        let fresh = mixing.times(&heard);
        let mut generator = self.generator.clone();
        for (row, number) in replaced.into_iter().enumerate() {
            generator.row_mut(number).copy_from_slice(fresh.row(row));
        }
        Draw { combinations, mixing, generator }
    }

    /// Keeps the quotient by each prefix of the current set, so that a set costs little more than its last position.
    fn passes(&self, generator: &Matrix, checks: &[(Vec<usize>, usize)]) -> bool {
        let mut quotients = vec![generator.transposed()];
        let mut previous: &[usize] = &[];
        checks.iter().all(|(set, floor)| {
            let shared = set.iter().zip(previous).take_while(|(left, right)| left == right).count();
            quotients.truncate(shared + 1);
            for (depth, &position) in set.iter().enumerate().skip(shared) {
                let mut quotient = quotients[depth].clone();
                quotient.divide_by_columns(self.layout.numbers_at(position));
                quotients.push(quotient);
            }
            previous = set;
            generator.columns() - quotients[set.len()].rows() >= *floor
        })
    }
}
