//! Sets of chunk positions within one stripe.

use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

/// The most chunks that one stripe can have.
pub const MAX_WIDTH: usize = 64;

/// A set of chunk positions, each below [`MAX_WIDTH`].
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Positions(u64);

impl Positions {
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// Every position of a stripe with `width` chunks.
    pub fn all(width: usize) -> Self {
        (0..width).collect()
    }

    /// The set that holds only `position`.
    pub fn only(position: usize) -> Self {
        assert!(position < MAX_WIDTH, "position {position} is out of range");
        Self(1 << position)
    }

    /// Whether `position` is in the set.
    pub fn contains(self, position: usize) -> bool {
        position < MAX_WIDTH && self.0 >> position & 1 == 1
    }

    /// Adds `position` to the set.
    pub fn insert(&mut self, position: usize) {
        *self = *self | Self::only(position);
    }

    /// The number of positions in the set.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the set has no positions.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The positions in rising order.
    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(lowest)
        })
    }
}

impl FromIterator<usize> for Positions {
    fn from_iter<I: IntoIterator<Item = usize>>(positions: I) -> Self {
        positions.into_iter().map(Self::only).fold(Self::NONE, Self::bitor)
    }
}

impl BitOr for Positions {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Positions {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Positions {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl std::fmt::Debug for Positions {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}
