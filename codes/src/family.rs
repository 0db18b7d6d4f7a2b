//! What each construction supplies to [`Code`](super::Code), and the parts that several of them share.

use std::sync::Arc;

use super::circuit::{Circuit, Wire};
use super::layout::Layout;
use super::{Positions, Repair, RepairRequest, Symbol};
use crate::gf::Matrix;

/// One construction with valid parameters. All positions passed in lie within the stripe.
pub(super) trait Family: Send + Sync {
    fn name(&self) -> String;

    fn layout(&self) -> &Layout;

    fn data_symbols(&self) -> usize;

    /// By default the data symbols are the first stored ones.
    fn home(&self, data_symbol: usize) -> Option<Symbol> {
        Some(self.layout().symbol(data_symbol))
    }

    fn margin(&self, available: Positions) -> Option<usize>;

    /// Derives the stored symbols with the given numbers, in a circuit whose inputs are the data symbols.
    fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire>;

    /// Picks from `preference` the positions to decode the `missing` data symbols from.
    fn sources(&self, preference: &[usize], missing: &[usize]) -> Option<Vec<usize>>;

    /// Derives the `missing` data symbols from `sources`, in a circuit whose inputs are the stored symbols.
    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>>;

    fn recovery_sets(&self, _data_symbol: usize) -> &[Positions] {
        &[]
    }

    /// The request loses at least one position, and none of those is available.
    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>>;
}

/// The first `count` candidates in rising order, so that one set makes one cache key.
pub(super) fn first_sorted(candidates: &[usize], count: usize) -> Option<Vec<usize>> {
    let mut first = candidates.get(..count)?.to_vec();
    first.sort_unstable();
    Some(first)
}

/// A code as a matrix: a row for each stored symbol, a column for each data symbol.
pub(super) struct Generator<'a> {
    pub(super) matrix: &'a Matrix,
    pub(super) layout: &'a Layout,
}

impl Generator<'_> {
    pub(super) fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire> {
        let data: Vec<Wire> = (0..self.matrix.columns()).map(Wire::input).collect();
        circuit.multiply(&self.matrix.select(outputs.iter().copied()), &data)
    }

    pub(super) fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        self.derive(circuit, sources, &Matrix::unit_rows(missing, self.matrix.columns()))
    }

    /// Derives every symbol of the `lost` positions.
    pub(super) fn rebuild(&self, circuit: &mut Circuit, sources: &[usize], lost: Positions) -> Option<Vec<Wire>> {
        self.derive(circuit, sources, &self.matrix.select(self.layout.numbers(lost.iter())))
    }

    /// Reads a later source only for what the earlier ones do not give.
    fn derive(&self, circuit: &mut Circuit, sources: &[usize], targets: &Matrix) -> Option<Vec<Wire>> {
        let numbers = self.layout.numbers(sources.iter().copied());
        let solution = self.matrix.select(numbers.iter().copied()).express(targets)?;
        Some(circuit.multiply(&solution, &numbers.into_iter().map(Wire::input).collect::<Vec<_>>()))
    }
}
