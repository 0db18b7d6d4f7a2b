//! Exact repair by interference alignment, after section VI of Wang, Wang, Luo and Shum.
//!
//! Each position has one repair, in which every helper sends fixed combinations of its symbols. They are chosen so
//! that what the other chunks add to them cancels. The specification spells out all coefficients, so reading and
//! repairing a stripe never depend on the search that found them.

mod independence;
mod product_matrix;
mod search;
mod shape;
mod solver;

use std::sync::Arc;

use self::independence::{check_length, every_set_is_independent};
use super::cache::Cache;
use super::circuit::{Circuit, Wire};
use super::error::{require, valid_width, within};
use super::family::{Family, Generator, first_sorted};
use super::layout::Layout;
use super::{CodeError, Positions, Repair, RepairRequest, Scheme, Transmission};
use crate::gf::{self, Matrix};

pub(super) struct Aligned {
    needed: usize,
    layout: Layout,
    matrix: Matrix,
    /// The repair of each position.
    own_repairs: Vec<Arc<Repair>>,
    decodes: Cache<(Positions, Vec<usize>), Repair>,
}

/// Refuses a shape that is too large to store or to check.
fn check_shape(width: usize, needed: usize, stored: usize) -> Result<(), CodeError> {
    within("the number of chunks needed to decode", needed, 1..=valid_width(width)? - 1)?;
    within("the number of symbols in a chunk", stored, 1..=gf::ORDER / width)?;
    check_length(width, width - needed, stored)
}

fn rows_of(coefficients: &[u8], columns: usize) -> Matrix {
    Matrix::from_fn(coefficients.len() / columns, columns, |row, column| coefficients[row * columns + column])
}

fn identity(size: usize) -> Matrix {
    Matrix::from_fn(size, size, |row, column| u8::from(row == column))
}

impl Aligned {
    pub(super) fn new(needed: u8, stored: u8, parity: &[u8], sent: &[Vec<Vec<u8>>]) -> Result<Self, CodeError> {
        let (width, needed, stored) = (sent.len(), usize::from(needed), usize::from(stored));
        check_shape(width, needed, stored)?;
        let (data_symbols, parity_symbols) = (needed * stored, (width - needed) * stored);
        let fits = parity.len() == parity_symbols * data_symbols;
        require(fits, "there must be one coefficient for each parity symbol and data symbol")?;
        let parity = rows_of(parity, data_symbols);
        let mut checks = parity.transposed();
        checks.append(&identity(parity_symbols));
        let is_mds = every_set_is_independent(&checks.transposed(), stored, 0..width, width - needed);
        require(is_mds, "every set of as many chunks as are needed must decode")?;

        let mut matrix = identity(data_symbols);
        matrix.append(&parity);
        let layout = Layout::uniform(width, stored);
        let repair = |lost: usize| own_repair(&matrix, &layout, lost, &sent[lost]).map(Arc::new);
        let own_repairs = (0..width).map(repair).collect::<Result<_, _>>()?;
        Ok(Self { needed, layout, matrix, own_repairs, decodes: Cache::default() })
    }

    fn generator(&self) -> Generator<'_> {
        Generator { matrix: &self.matrix, layout: &self.layout }
    }
}

fn own_repair(matrix: &Matrix, layout: &Layout, lost: usize, sent: &[Vec<u8>]) -> Result<Repair, CodeError> {
    require(sent.len() == layout.width(), "the table of traffic must have a row and a column for each position")?;
    require(sent[lost].is_empty(), "a lost position cannot help itself")?;
    let stored = layout.numbers_at(lost).len();
    let (mut heard, mut transmissions) = (Matrix::zero(0, matrix.columns()), Vec::new());
    for (helper, coefficients) in sent.iter().enumerate().filter(|(_, coefficients)| !coefficients.is_empty()) {
        let fits = coefficients.len().is_multiple_of(stored) && coefficients.len() <= stored * stored;
        require(fits, "a helper must send whole combinations of its symbols, and no more than it stores")?;
        let combination = rows_of(coefficients, stored);
        heard.append(&combination.times(&matrix.select(layout.numbers_at(helper))));
        let combine = (combination != identity(stored)).then(|| Circuit::of_matrix(&combination));
        transmissions.push(Transmission { helper, reads: (0..stored).collect(), combine, sent: combination.rows() });
    }
    let rebuild = heard.express(&matrix.select(layout.numbers_at(lost)));
    let rebuild = rebuild.ok_or(CodeError::Inconsistent("what the helpers send must give the lost chunk"))?;
    Ok(Repair { scheme: Scheme::Cluster, transmissions, rebuild: Circuit::of_matrix(&rebuild), successor: None })
}

impl Family for Aligned {
    fn name(&self) -> String {
        format!("cluster {}+{}", self.needed, self.layout.width() - self.needed)
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn data_symbols(&self) -> usize {
        self.matrix.columns()
    }

    fn margin(&self, available: Positions) -> Option<usize> {
        available.len().checked_sub(self.needed)
    }

    fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire> {
        self.generator().encode(circuit, outputs)
    }

    fn sources(&self, preference: &[usize], _missing: &[usize]) -> Option<Vec<usize>> {
        first_sorted(preference, self.needed)
    }

    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        self.generator().decode(circuit, sources, missing)
    }

    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        let own = &self.own_repairs[request.lost.iter().next()?];
        if request.lost.len() == 1 && own.transmissions.iter().all(|from| request.available.contains(from.helper)) {
            return Some(Arc::clone(own));
        }
        let helpers = first_sorted(&request.cheapest_first(request.available, 1.0), self.needed)?;
        self.decodes.get_or_build((request.lost, helpers), |(lost, helpers)| {
            Repair::exact(Scheme::FullDecode, &self.layout, |circuit| self.generator().rebuild(circuit, helpers, *lost))
        })
    }
}
