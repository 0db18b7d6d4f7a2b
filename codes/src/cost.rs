//! What a repair tries to keep low, and the prices of its choices.

use serde::{Deserialize, Serialize};

/// Prices closer than this, relative to their size, differ only by rounding.
const TOLERANCE: f64 = 1e-9;

/// How the terms of a repair, each a link's cost times the bytes sent over it, add up to one figure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Objective {
    /// The least sum.
    #[default]
    Average,
    /// The least largest term.
    WorstCase,
}

/// The price of a set of transmissions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Price {
    /// Zero under [`Objective::Average`], so that the sum decides.
    pub largest: f64,
    pub sum: f64,
}

impl Price {
    pub(super) fn plus(self, other: Self) -> Self {
        Self { largest: self.largest.max(other.largest), sum: self.sum + other.sum }
    }

    pub(super) fn is_below(self, other: Self) -> bool {
        let below = |left: f64, right: f64| left < right * (1.0 - TOLERANCE);
        below(self.largest, other.largest) || (!below(other.largest, self.largest) && below(self.sum, other.sum))
    }
}
