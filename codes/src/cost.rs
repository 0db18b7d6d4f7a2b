//! What a repair tries to keep low, and the prices of its choices.

use serde::{Deserialize, Serialize};

use super::{Positions, RepairRequest};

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
    largest: f64,
    sum: f64,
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

impl RepairRequest<'_> {
    /// The plan's helpers, if there is one loss and all of them can help.
    pub(super) fn usable_plan(&self) -> Option<Positions> {
        self.planned.filter(|&planned| self.lost.len() == 1 && (planned - self.available).is_empty())
    }

    /// A transmission is paid for once, at the price of its dearest link.
    pub(super) fn cost_from(&self, helper: usize) -> f64 {
        self.lost.iter().map(|newcomer| self.link_cost[helper][newcomer]).fold(0.0, f64::max)
    }

    pub(super) fn price_of(&self, helper: usize, chunks: f64) -> Price {
        let sum = self.cost_from(helper) * chunks;
        let largest = match self.objective {
            Objective::WorstCase if chunks > 0.0 => sum + self.load.get(helper).unwrap_or(&0.0),
            _ => 0.0,
        };
        Price { largest, sum }
    }

    /// The price of each helper sending so many chunks.
    pub(super) fn price(&self, amounts: impl IntoIterator<Item = (usize, f64)>) -> Price {
        amounts.into_iter().map(|(helper, chunks)| self.price_of(helper, chunks)).fold(Price::default(), Price::plus)
    }

    /// The candidates by the price of sending `chunks`. Ties go to the lower position.
    pub(super) fn cheapest_first(&self, candidates: Positions, chunks: f64) -> Vec<usize> {
        let mut priced: Vec<_> = candidates.iter().map(|helper| (helper, self.price_of(helper, chunks))).collect();
        priced.sort_by(|(_, left), (_, right)| {
            left.largest.total_cmp(&right.largest).then(left.sum.total_cmp(&right.sum))
        });
        priced.into_iter().map(|(helper, _)| helper).collect()
    }
}
