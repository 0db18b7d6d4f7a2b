//! Which symbols a stripe stores, and where its data symbols lie among them.
//!
//! Stored symbols are also *numbered*, position by position from 0. Circuits and generator matrices use the numbers.

use std::ops::Range;

/// One sub-chunk of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Symbol {
    /// The chunk that holds it.
    pub position: usize,
    /// Its place in that chunk, from 0.
    pub index: usize,
}

pub(super) struct Layout {
    /// The number of each position's first symbol, then the count of all symbols.
    starts: Vec<usize>,
}

impl Layout {
    pub(super) fn new(symbols_at_each: impl IntoIterator<Item = usize>) -> Self {
        let mut starts = vec![0];
        for symbols in symbols_at_each {
            starts.push(starts[starts.len() - 1] + symbols);
        }
        Self { starts }
    }

    pub(super) fn uniform(width: usize, symbols_at_each: usize) -> Self {
        Self::new(std::iter::repeat_n(symbols_at_each, width))
    }

    pub(super) fn width(&self) -> usize {
        self.starts.len() - 1
    }

    pub(super) fn stored_symbols(&self) -> usize {
        self.starts[self.width()]
    }

    pub(super) fn numbers_at(&self, position: usize) -> Range<usize> {
        self.starts[position]..self.starts[position + 1]
    }

    /// The numbers of all symbols at `positions`, in that order.
    pub(super) fn numbers(&self, positions: impl IntoIterator<Item = usize>) -> Vec<usize> {
        positions.into_iter().flat_map(|position| self.numbers_at(position)).collect()
    }

    pub(super) fn number(&self, symbol: Symbol) -> usize {
        self.starts[symbol.position] + symbol.index
    }

    pub(super) fn symbol(&self, number: usize) -> Symbol {
        let position = self.starts.partition_point(|&start| start <= number) - 1;
        Symbol { position, index: number - self.starts[position] }
    }
}
