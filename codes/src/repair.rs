//! What a repair is asked to do, and what it answers.

use serde::{Deserialize, Serialize};

use super::cache::Footprint;
use super::circuit::{Circuit, Wire};
use super::cost::Price;
use super::layout::Layout;
use super::{CodeSpec, Objective, Positions, Recipe};

/// The losses of one stripe, and what its links cost.
#[derive(Clone, Copy, Debug)]
pub struct RepairRequest<'a> {
    /// The positions to rebuild now.
    pub lost: Positions,
    /// The intact positions. Those in neither set stay missing for now.
    pub available: Positions,
    /// The cost of a byte, as `link_cost[helper][newcomer]`, for every pair of positions.
    pub link_cost: &'a [Vec<f64>],
    /// What to keep low.
    pub objective: Objective,
    /// The plan's helpers for a single loss. They are used if all are available and the code allows it.
    pub planned: Option<Positions>,
    /// For each position, link cost times chunks already spent in this run of repairs; zero where left out.
    /// Exact repairs with no plan even it out under [`Objective::WorstCase`].
    pub load: &'a [f64],
    /// Seeds the coefficients of a functional repair.
    pub seed: u64,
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

/// How a repair works. It is stored in the ledger: append variants, and never reorder them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Scheme {
    /// As many whole chunks as the stripe has data, where that is the code's own way or what the plan asks.
    WholeChunks,
    /// A decode of the whole stripe, because the code's own way was impossible or dearer.
    FullDecode,
    /// A fraction of each helper's chunk, in a coupled-layer code.
    CoupledLayers,
    /// Whole chunks from the local group of each loss.
    LocalGroup,
    /// Chunks whose XOR is the lost one.
    RecoverySet,
    /// Functional repair in which all newcomers hear the same transmissions.
    Broadcast,
    /// Functional repair with more sent inside a rack than across.
    Cluster,
    /// Functional repair of chunks of unequal size.
    TwoValued,
}

impl Scheme {
    /// The name in reports, which is also the serialised one.
    pub fn name(self) -> &'static str {
        match self {
            Self::WholeChunks => "whole-chunks",
            Self::FullDecode => "full-decode",
            Self::CoupledLayers => "coupled-layers",
            Self::LocalGroup => "local-group",
            Self::RecoverySet => "recovery-set",
            Self::Broadcast => "broadcast",
            Self::Cluster => "cluster",
            Self::TwoValued => "two-valued",
        }
    }

    /// Whether the code had to give up its own way of repairing.
    pub fn is_fallback(self) -> bool {
        self == Self::FullDecode
    }
}

/// Who sends what in a repair, and how the lost chunks follow from it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Repair {
    /// How it works.
    pub scheme: Scheme,
    /// One for each helper, by rising position, however many newcomers hear it.
    pub transmissions: Vec<Transmission>,
    /// From all sent symbols, in the order of the transmissions, to all symbols of the lost positions in order.
    pub rebuild: Recipe,
    /// After a functional repair, the code that the new chunks and all the old ones form.
    pub successor: Option<CodeSpec>,
}

/// What one helper contributes to a repair.
#[derive(Debug)]
#[non_exhaustive]
pub struct Transmission {
    /// The helper's position.
    pub helper: usize,
    /// The indexes of the symbols that it reads from its chunk, rising.
    pub reads: Vec<usize>,
    /// From the symbols read to those sent; `None` if they are sent as they are.
    pub combine: Option<Recipe>,
    /// How many symbols it sends.
    pub sent: usize,
}

impl Repair {
    /// The repair in which helpers send, unchanged, the stored symbols that `derive` turns out to need.
    pub(super) fn exact(
        scheme: Scheme,
        layout: &Layout,
        derive: impl FnOnce(&mut Circuit) -> Option<Vec<Wire>>,
    ) -> Option<Self> {
        let mut circuit = Circuit::new(layout.stored_symbols());
        let rebuilt = derive(&mut circuit)?;
        let (numbers, rebuild) = circuit.compile(&rebuilt);
        let symbols: Vec<_> = numbers.into_iter().map(|number| layout.symbol(number)).collect();
        let transmissions = symbols
            .chunk_by(|left, right| left.position == right.position)
            .map(|symbols| Transmission {
                helper: symbols[0].position,
                reads: symbols.iter().map(|symbol| symbol.index).collect(),
                combine: None,
                sent: symbols.len(),
            })
            .collect();
        Some(Self { scheme, transmissions, rebuild, successor: None })
    }
}

impl Footprint for Repair {
    fn memory_bytes(&self) -> usize {
        let transmission_bytes =
            |sent: &Transmission| sent.reads.memory_bytes() + sent.combine.as_ref().map_or(0, Recipe::memory_bytes);
        let successor_bytes = match &self.successor {
            Some(CodeSpec::Regenerating { generator: Some(generator), .. }) => generator.len(),
            _ => 0,
        };
        self.rebuild.memory_bytes() + successor_bytes + self.transmissions.iter().map(transmission_bytes).sum::<usize>()
    }
}
