//! Candidates that are solved for, from random combinations.
//!
//! It works on parity checks, in which each position has a *block* of columns. A repair takes as many combinations of
//! the checks as a chunk has symbols: its *view*. What a helper withholds must vanish from that view, and the lost
//! chunk must not. Once the helpers' combinations are drawn, that is linear in a block given the views, and in a view
//! given the blocks. So the solver draws some blocks, solves for the views, and then for the other blocks.
//!
//! Positions that send each other whole chunks share a view, which is why racks make such codes easier to find.

use std::cmp::Reverse;

use super::independence::every_set_is_independent;
use super::shape::Shape;
use super::{identity, rows_of};
use crate::CodeSpec;
use crate::gf::{self, Matrix};

/// Bounds the linear system for one block.
const MOST_UNKNOWNS: usize = 256;
/// Bounds a whole search: the unknowns of all the systems that it solves.
const MOST_WORK: usize = 1 << 18;
const MOST_DRAWS_WHEN_TIGHT: usize = 512;
/// Larger tight shapes mostly use up all the work for nothing.
const MOST_WIDTH_WHEN_TIGHT: usize = 10;
const MOST_UNKNOWNS_WHEN_TIGHT: usize = 32;
/// Each set of losses that a new block is part of fails to decode about once in 256.
const MOST_DRAWS: usize = 32;
const MOST_ATTEMPTS_WHEN_LOOSE: usize = 5;

/// Which shapes to try.
#[derive(Clone, Copy)]
pub(super) enum Fit {
    /// Each block has fewer equations than unknowns, so every draw has a solution.
    Loose,
    /// Some have as many, and about one draw in 256 has a solution.
    Tight,
}

struct Solver<'a> {
    shape: &'a Shape,
    checks: usize,
    /// For each view, the symbols that each position withholds from it.
    withheld: Vec<Vec<usize>>,
    random: blake3::OutputReader,
    work_left: usize,
}

struct Block {
    position: usize,
    /// A row for each symbol of the chunk, and a column for each check.
    columns: Matrix,
    /// For each view, the combinations that the position sends.
    combinations: Vec<Matrix>,
}

pub(super) fn find(shape: &Shape, fit: Fit) -> Option<CodeSpec> {
    let mut withheld: Vec<_> = (0..shape.width()).map(|lost| withheld_from(shape, lost)).collect();
    withheld.sort_unstable();
    withheld.dedup();
    let checks = (shape.width() - shape.needed) * shape.stored;
    let random = blake3::Hasher::new().update(b"mendfs aligned code").finalize_xof();
    let mut solver = Solver { shape, checks, withheld, random, work_left: MOST_WORK };

    // The positions that withhold the most come first, for as long as the views can still suit them.
    let mut order: Vec<usize> = (0..shape.width()).collect();
    order.sort_by_key(|&position| Reverse(solver.load(position)));
    let leave_room = |early: &[usize]| {
        let hidden = |withheld: &Vec<usize>| early.iter().map(|&position| withheld[position]).sum::<usize>();
        solver.withheld.iter().all(|withheld| hidden(withheld) + shape.stored <= checks)
    };
    let (early, late) = order.split_at((0..=order.len()).rfind(|&count| leave_room(&order[..count]))?);
    let load = late.first().map_or(0, |&position| solver.load(position));
    let unknowns = checks * shape.stored;
    let is_small = shape.width() <= MOST_WIDTH_WHEN_TIGHT && unknowns <= MOST_UNKNOWNS_WHEN_TIGHT;
    let attempts = match fit {
        Fit::Loose if load < checks && unknowns <= MOST_UNKNOWNS => MOST_ATTEMPTS_WHEN_LOOSE,
        Fit::Tight if load == checks && is_small => MOST_WORK / MOST_DRAWS_WHEN_TIGHT,
        _ => 0,
    };
    (0..attempts).find_map(|_| solver.attempt(early, late))
}

fn withheld_from(shape: &Shape, lost: usize) -> Vec<usize> {
    let by = |helper: usize| if helper == lost { 0 } else { shape.stored - shape.sent[lost][helper] };
    (0..shape.width()).map(by).collect()
}

/// A basis of the vectors that are orthogonal to all `rows`.
fn orthogonal_to(rows: &Matrix) -> Matrix {
    let mut system = rows.clone();
    system.append(&identity(rows.columns()));
    let mut system = system.transposed();
    system.divide_by_columns(0..rows.rows());
    Matrix::from_fn(system.rows(), rows.columns(), |row, column| system.row(row)[rows.rows() + column])
}

/// The chunks for which a `combination` that starts with the identity sends only zeros.
fn unseen_by(combination: &Matrix) -> Matrix {
    let (sent, stored) = (combination.rows(), combination.columns());
    let cell = |row, at| if at < sent { combination.row(at)[sent + row] } else { u8::from(at == sent + row) };
    Matrix::from_fn(stored - sent, stored, cell)
}

fn stacked<'a>(blocks: impl IntoIterator<Item = &'a Block>, checks: usize) -> Matrix {
    let mut all = Matrix::zero(0, checks);
    blocks.into_iter().for_each(|block| all.append(&block.columns));
    all
}

impl Solver<'_> {
    /// The equations on the block of `position`, for each symbol of a chunk.
    fn load(&self, position: usize) -> usize {
        self.withheld.iter().map(|withheld| withheld[position]).sum()
    }

    fn attempt(&mut self, early: &[usize], late: &[usize]) -> Option<CodeSpec> {
        let mut blocks = Vec::new();
        for &position in early {
            blocks.push(self.next_block(position, &[], &blocks)?);
        }
        let views: Vec<Matrix> = (0..self.withheld.len()).map(|view| self.view(view, &blocks)).collect();
        for &position in late {
            blocks.push(self.next_block(position, &views, &blocks)?);
        }
        blocks.sort_by_key(|block| block.position);
        let (data, parity) = blocks.split_at(self.shape.needed);
        let parity = stacked(parity, self.checks).express(&stacked(data, self.checks))?.transposed();
        self.shape.checked(&parity, |lost, helper| {
            let withheld = withheld_from(self.shape, lost);
            blocks[helper].combinations[self.withheld.partition_point(|other| *other < withheld)].clone()
        })
    }

    fn view(&mut self, view: usize, blocks: &[Block]) -> Matrix {
        let mut hidden = Matrix::zero(0, self.checks);
        for block in blocks.iter().filter(|block| block.combinations[view].rows() < self.shape.stored) {
            hidden.append(&unseen_by(&block.combinations[view]).times(&block.columns));
        }
        let basis = orthogonal_to(&hidden);
        self.draw(self.shape.stored, basis.rows()).times(&basis)
    }

    /// A block that suits the `views`, and with which the `earlier` ones stay MDS.
    fn next_block(&mut self, position: usize, views: &[Matrix], earlier: &[Block]) -> Option<Block> {
        let (stored, checks) = (self.shape.stored, self.checks);
        let is_tight = !views.is_empty() && self.load(position) == checks;
        for _ in 0..if is_tight { MOST_DRAWS_WHEN_TIGHT } else { MOST_DRAWS } {
            self.work_left = self.work_left.checked_sub(stored * checks)?;
            let Some(block) = self.draw_block(position, views) else { continue };
            let mut quotient = stacked(earlier.iter().chain([&block]), checks).transposed();
            quotient.divide_by_columns(earlier.len() * stored..quotient.columns());
            let others = earlier.len().min(checks / stored - 1);
            if quotient.rows() + stored == checks
                && every_set_is_independent(&quotient, stored, 0..earlier.len(), others)
            {
                return Some(block);
            }
        }
        None
    }

    fn draw_block(&mut self, position: usize, views: &[Matrix]) -> Option<Block> {
        let (stored, checks) = (self.shape.stored, self.checks);
        let views_in_all = self.withheld.len();
        let combination = |view: usize| {
            let sent = stored - self.withheld[view][position];
            let free = self.draw(sent, stored);
            Matrix::from_fn(sent, stored, |row, at| if at < sent { u8::from(at == row) } else { free.row(row)[at] })
        };
        let combinations: Vec<Matrix> = (0..views_in_all).map(combination).collect();
        let mut equations = Matrix::zero(0, stored * checks);
        for (view, unseen) in views.iter().zip(combinations.iter().map(unseen_by)) {
            let cell = |equation: usize, unknown: usize| {
                gf::multiply(
                    unseen.row(equation / stored)[unknown / checks],
                    view.row(equation % stored)[unknown % checks],
                )
            };
            equations.append(&Matrix::from_fn(unseen.rows() * stored, stored * checks, cell));
        }
        let basis = Some(orthogonal_to(&equations)).filter(|basis| basis.rows() > 0)?;
        let solution = self.draw(1, basis.rows()).times(&basis);
        Some(Block { position, columns: rows_of(solution.row(0), checks), combinations })
    }

    fn draw(&mut self, rows: usize, columns: usize) -> Matrix {
        let mut cells = vec![0; rows * columns];
        self.random.fill(&mut cells);
        rows_of(&cells, columns)
    }
}
