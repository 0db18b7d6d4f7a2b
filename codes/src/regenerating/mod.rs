//! Functional repair: one engine for the broadcast, cluster and two-valued codes.
//!
//! Each position stores linear combinations of the data symbols, at first the rows of a systematic Cauchy matrix. In
//! a repair the helpers send random combinations of theirs, and the newcomers keep random combinations of all that
//! they hear. The other rows never change, and the check of a draw covers absent positions too, so a chunk that was
//! only away is as good as ever when it returns.

mod amounts;
mod draw;
mod floors;
mod rule;

use std::sync::{Arc, OnceLock};

use self::draw::{Draw, Sampler};
use self::floors::Floors;
pub(super) use self::floors::binomial;
use self::rule::Rule;
use super::cache::Cache;
use super::circuit::{Circuit, Wire};
use super::error::{require, within};
use super::family::{Family, Generator};
use super::layout::Layout;
use super::{
    CodeError, CodeSpec, Objective, Positions, Repair, RepairRequest, RepairRule, Scheme, Symbol, Transmission,
};
use crate::gf::{self, Extension, Matrix};

/// Each set at its floor fails a draw from GF(2^8) about once in 256. With more sets than this, symbols are halved
/// and coefficients come from GF((2^8)^2). It is part of the stored format.
const MOST_SETS_IN_SMALL_FIELD: u128 = 400;

pub(super) struct Regenerating {
    needed: u8,
    /// Whole symbols, as in the specification.
    whole_data_symbols: u16,
    stored_rule: RepairRule,
    rule: Rule,
    floors: Floors,
    field: Extension,
    layout: Layout,
    matrix: Matrix,
    /// The positions that still store the data symbols that they began with.
    systematic: OnceLock<Positions>,
    repairs: Cache<Situation, Repair>,
}

/// All that the choice of a repair depends on. Stripes in one situation get the same successor.
#[derive(PartialEq, Eq, Hash)]
struct Situation {
    lost: Positions,
    objective: Objective,
    /// The available positions, best first, each with the bits of its cost.
    ranked: Vec<(usize, u64)>,
}

impl Regenerating {
    pub(super) fn new(
        needed: u8,
        whole_data_symbols: u16,
        stored_rule: &RepairRule,
        generator: Option<&[u8]>,
    ) -> Result<Self, CodeError> {
        let rule = Rule::new(stored_rule)?;
        let decoding = within("the number of chunks needed to decode", needed, 1..=rule.width() - 1)?;
        let columns = within("the number of data symbols", whole_data_symbols, 1..=gf::ORDER)?;
        let floors = Floors::new(&rule, decoding, columns)?;
        let degree = if sets_at_risk(&rule, decoding, columns) > MOST_SETS_IN_SMALL_FIELD { 2 } else { 1 };
        let field = Extension::new(degree);
        let rows = rule.stored.iter().sum();
        let matrix = match generator {
            None => Matrix::systematic_cauchy(rows, columns).on_parts(degree),
            Some(elements) => {
                let fits = elements.len() == rows * columns * degree;
                require(fits, "the generator must have one coefficient for each stored symbol and data symbol")?;
                field.expand(elements, columns)
            }
        };
        Ok(Self {
            needed,
            whole_data_symbols,
            stored_rule: stored_rule.clone(),
            layout: Layout::new(rule.stored.iter().map(|whole| whole * degree)),
            rule,
            floors,
            field,
            matrix,
            systematic: OnceLock::new(),
            repairs: Cache::default(),
        })
    }

    fn generator(&self) -> Generator<'_> {
        Generator { matrix: &self.matrix, layout: &self.layout }
    }

    fn is_systematic_at(&self, position: usize) -> bool {
        let data: Vec<usize> = self.layout.numbers_at(position).filter(|&row| row < self.data_symbols()).collect();
        self.matrix.select(data.iter().copied()) == Matrix::unit_rows(&data, self.data_symbols())
    }

    fn regenerate(&self, lost: Positions, amounts: &[usize], seed: u64) -> Option<Repair> {
        let sampler = Sampler { field: &self.field, layout: &self.layout, generator: &self.matrix, lost, amounts };
        let Draw { combinations, mixing, generator } = sampler.first_passing(&self.floors.sets_to_check(lost), seed)?;
        let transmission = |(helper, combination): (usize, Option<Matrix>)| Transmission {
            helper,
            reads: (0..self.layout.numbers_at(helper).len()).collect(),
            combine: combination.as_ref().map(Circuit::of_matrix),
            sent: amounts[helper] * self.field.degree(),
        };
        let successor = CodeSpec::Regenerating {
            needed: self.needed,
            data_symbols: self.whole_data_symbols,
            rule: self.stored_rule.clone(),
            generator: Some(self.field.contract(&generator)),
        };
        Some(Repair {
            scheme: self.rule.scheme,
            transmissions: combinations.into_iter().map(transmission).collect(),
            rebuild: Circuit::of_matrix(&mixing),
            successor: Some(successor),
        })
    }

    fn decode_and_encode(&self, lost: Positions, ranked: &[usize]) -> Option<Repair> {
        Repair::exact(Scheme::FullDecode, &self.layout, |circuit| self.generator().rebuild(circuit, ranked, lost))
    }
}

/// At the minimum-storage point only the sets of `needed` positions can fail a draw. Elsewhere smaller ones can too.
fn sets_at_risk(rule: &Rule, needed: usize, data_symbols: usize) -> u128 {
    let mut stored = rule.stored.clone();
    stored.sort_unstable();
    let smallest_size = if stored[..needed].iter().sum::<usize>() == data_symbols { needed } else { 1 };
    (smallest_size..=needed).map(|size| binomial(rule.width(), size)).sum()
}

impl Family for Regenerating {
    fn name(&self) -> String {
        format!("{} {} of {}", self.rule.scheme.name(), self.needed, self.layout.width())
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn data_symbols(&self) -> usize {
        self.matrix.columns()
    }

    fn home(&self, data_symbol: usize) -> Option<Symbol> {
        let systematic = self
            .systematic
            .get_or_init(|| (0..self.layout.width()).filter(|&position| self.is_systematic_at(position)).collect());
        Some(self.layout.symbol(data_symbol)).filter(|home| systematic.contains(home.position))
    }

    fn margin(&self, available: Positions) -> Option<usize> {
        available.len().checked_sub(self.needed.into())
    }

    fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire> {
        self.generator().encode(circuit, outputs)
    }

    fn sources(&self, preference: &[usize], _missing: &[usize]) -> Option<Vec<usize>> {
        preference.get(..self.needed.into()).map(<[usize]>::to_vec)
    }

    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        self.generator().decode(circuit, sources, missing)
    }

    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        self.margin(request.available)?;
        // Following the load would give each stripe its own helpers, and so a generator of its own to store.
        let request = &RepairRequest { load: &[], ..*request };
        let planned = request.usable_plan().unwrap_or_default();
        let ranked = [planned, request.available - planned].map(|set| request.cheapest_first(set, 1.0)).concat();
        let situation = Situation {
            lost: request.lost,
            objective: request.objective,
            ranked: ranked.iter().map(|&helper| (helper, request.cost_from(helper).to_bits())).collect(),
        };
        self.repairs.get_or_build(situation, |_| {
            amounts::choose(&self.rule, &self.floors, self.whole_data_symbols.into(), request, &ranked)
                .and_then(|amounts| self.regenerate(request.lost, &amounts, request.seed))
                .or_else(|| self.decode_and_encode(request.lost, &ranked))
        })
    }
}
