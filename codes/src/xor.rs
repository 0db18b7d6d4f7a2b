//! Files coded across each other: every position stores the XOR of some of them.
//!
//! A position's content is a bit mask of files, so all questions here are linear algebra over GF(2).

use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::circuit::{Circuit, Wire};
use super::cost::Price;
use super::error::{require, valid_width, within};
use super::family::{Family, Generator};
use super::layout::Layout;
use super::{CodeError, Positions, Repair, RepairRequest, Scheme, Symbol};
use crate::gf::Matrix;

/// Margins and repairs look at every subset of the files.
const MOST_FILES: usize = 16;

/// The most chunks in a recovery set that reads are spread over. With up to this many files, that is all of them.
pub const MAX_RECOVERY_SET: usize = 4;

pub(super) struct Xor {
    stored: Vec<usize>,
    layout: Layout,
    matrix: Matrix,
    recovery_sets: OnceLock<Vec<Vec<Positions>>>,
    /// For each hyperplane, the positions that lie outside it.
    outside_hyperplanes: OnceLock<Vec<Positions>>,
    /// By lost positions and helpers.
    repairs: Cache<(Positions, Positions), Repair>,
}

impl Xor {
    pub(super) fn new(files: u8, stored: &[u32]) -> Result<Self, CodeError> {
        let files = within("the number of files coded together", files, 1..=MOST_FILES)?;
        let width = valid_width(stored.len())?;
        let stored: Vec<usize> = stored.iter().map(|&mask| mask as usize).collect();
        let is_subset = |mask| (1..1 << files).contains(mask);
        require(stored.iter().all(is_subset), "every position must store a non-empty subset of the files")?;
        let matrix = Matrix::from_fn(width, files, |position, file| (stored[position] >> file & 1) as u8);
        let every_file = Matrix::unit_rows(&(0..files).collect::<Vec<_>>(), files);
        require(matrix.express(&every_file).is_some(), "every file must be recoverable from the whole stripe")?;
        Ok(Self {
            recovery_sets: OnceLock::new(),
            stored,
            layout: Layout::uniform(width, 1),
            matrix,
            outside_hyperplanes: OnceLock::new(),
            repairs: Cache::default(),
        })
    }

    fn generator(&self) -> Generator<'_> {
        Generator { matrix: &self.matrix, layout: &self.layout }
    }

    fn sum_of(&self, positions: Positions) -> usize {
        positions.iter().fold(0, |sum, position| sum ^ self.stored[position])
    }

    /// The cheapest helpers whose XOR is what `lost` stored, by dynamic programming over the sums that can be
    /// reached. Those in `sending` cost nothing more.
    fn cheapest_set(&self, request: &RepairRequest, lost: usize, sending: Positions) -> Option<Positions> {
        let mut best = vec![None; 1 << self.data_symbols()];
        best[0] = Some((Price::default(), Positions::NONE));
        for helper in request.available.iter() {
            let own_price = request.price_of(helper, if sending.contains(helper) { 0.0 } else { 1.0 });
            for (sum, reached) in best.clone().into_iter().enumerate() {
                let Some((price, set)) = reached else { continue };
                let (price, set) = (price.plus(own_price), set | Positions::only(helper));
                let rival = &mut best[sum ^ self.stored[helper]];
                let loses = |(other_price, other_set): (Price, Positions)| {
                    price.is_below(other_price) || (!other_price.is_below(price) && set.len() < other_set.len())
                };
                if rival.is_none_or(loses) {
                    *rival = Some((price, set));
                }
            }
        }
        best[self.stored[lost]].map(|(_, set)| set)
    }
}

/// For each file, the minimal sets of positions whose XOR it is, smallest first.
fn small_recovery_sets(stored: &[usize], files: usize) -> Vec<Vec<Positions>> {
    let mut by_file = vec![Vec::new(); files];
    extend_sets(stored, Positions::NONE, &mut vec![0], &mut by_file);
    by_file.iter_mut().for_each(|sets| sets.sort_by_key(|set| set.len()));
    by_file
}

/// A set is minimal exactly if it is independent. `span` ends in the sum of the whole `set`.
fn extend_sets(stored: &[usize], set: Positions, span: &mut Vec<usize>, by_file: &mut [Vec<Positions>]) {
    let known = span.len();
    if span[known - 1].is_power_of_two() {
        by_file[span[known - 1].trailing_zeros() as usize].push(set);
    }
    if set.len() == MAX_RECOVERY_SET {
        return;
    }
    for next in set.iter().last().map_or(0, |last| last + 1)..stored.len() {
        if !span.contains(&stored[next]) {
            (0..known).for_each(|at| span.push(span[at] ^ stored[next]));
            extend_sets(stored, set | Positions::only(next), span, by_file);
            span.truncate(known);
        }
    }
}

impl Family for Xor {
    fn name(&self) -> String {
        format!("service-rate {} of {}", self.data_symbols(), self.layout.width())
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn data_symbols(&self) -> usize {
        self.matrix.columns()
    }

    fn home(&self, data_symbol: usize) -> Option<Symbol> {
        self.stored.iter().position(|&mask| mask == 1 << data_symbol).map(|position| Symbol { position, index: 0 })
    }

    /// The files are lost exactly when all survivors lie in one hyperplane.
    fn margin(&self, available: Positions) -> Option<usize> {
        let outside_hyperplanes = self.outside_hyperplanes.get_or_init(|| {
            let outside = |normal: usize| {
                (0..self.stored.len()).filter(|&at| (self.stored[at] & normal).count_ones() % 2 == 1).collect()
            };
            (1..1 << self.data_symbols()).map(outside).collect()
        });
        outside_hyperplanes.iter().map(|&outside| (outside & available).len()).min()?.checked_sub(1)
    }

    fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire> {
        self.generator().encode(circuit, outputs)
    }

    /// Each file's smallest and most preferred recovery set. If a file has none left, all the rest follow.
    fn sources(&self, preference: &[usize], missing: &[usize]) -> Option<Vec<usize>> {
        let usable: Positions = preference.iter().copied().collect();
        let (mut chosen, mut others) = (Positions::NONE, Positions::NONE);
        for &file in missing {
            let sets = self.recovery_sets(file).iter().filter(|&&set| (set - usable).is_empty());
            match sets.min_by_key(|set| (set.len(), preference.iter().rposition(|&position| set.contains(position)))) {
                Some(&set) => chosen = chosen | set,
                None => others = usable,
            }
        }
        let others = preference.iter().copied().filter(|&position| (others - chosen).contains(position));
        Some(chosen.iter().chain(others).collect())
    }

    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        self.generator().decode(circuit, sources, missing)
    }

    fn recovery_sets(&self, data_symbol: usize) -> &[Positions] {
        let by_file = self.recovery_sets.get_or_init(|| small_recovery_sets(&self.stored, self.data_symbols()));
        by_file.get(data_symbol).map_or(&[], Vec::as_slice)
    }

    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        let helpers = match request.usable_plan() {
            Some(planned) if self.sum_of(planned) == self.sum_of(request.lost) => planned,
            _ => request.lost.iter().try_fold(Positions::NONE, |sending, lost| {
                Some(sending | self.cheapest_set(request, lost, sending)?)
            })?,
        };
        self.repairs.get_or_build((request.lost, helpers), |&(lost, helpers)| {
            Repair::exact(Scheme::RecoverySet, &self.layout, |circuit| {
                self.generator().rebuild(circuit, &helpers.iter().collect::<Vec<_>>(), lost)
            })
        })
    }
}
