//! Sets of a pool's nodes, by their indexes in the pool file.

use std::array;
use std::ops::{BitAnd, BitOr, Sub};

use mendfs_planner::config::MAX_NODES;

const WORD_BITS: usize = u64::BITS as usize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Nodes([u64; MAX_NODES.div_ceil(WORD_BITS)]);

impl Nodes {
    pub fn only(node: usize) -> Self {
        let mut only = Self::default();
        only.0[node / WORD_BITS] = 1 << (node % WORD_BITS);
        only
    }

    pub fn contains(self, node: usize) -> bool {
        self.0[node / WORD_BITS] >> (node % WORD_BITS) & 1 == 1
    }

    pub fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// In rising order.
    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let (at, word) = self.0.iter_mut().enumerate().find(|(_, word)| **word != 0)?;
            let lowest = word.trailing_zeros() as usize;
            *word &= *word - 1;
            Some(at * WORD_BITS + lowest)
        })
    }
}

impl FromIterator<usize> for Nodes {
    fn from_iter<I: IntoIterator<Item = usize>>(nodes: I) -> Self {
        nodes.into_iter().map(Self::only).fold(Self::default(), Self::bitor)
    }
}

impl BitOr for Nodes {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

impl BitAnd for Nodes {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(array::from_fn(|at| self.0[at] & other.0[at]))
    }
}

impl Sub for Nodes {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(array::from_fn(|at| self.0[at] & !other.0[at]))
    }
}
