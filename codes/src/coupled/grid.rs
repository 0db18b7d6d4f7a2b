//! Rebuilding several chunks together, or one with a helper away, from less than a decode reads.
//!
//! Only the sections that lack a member matter. Their digits span a small *grid* of planes, which repeats for each
//! value of the other digits. Where a cell of the grid is read from all other sections, those uncouple among
//! themselves, and the cell's checks become equations in what the lacking sections store. A search by rank finds few
//! cells, and few symbols of those sections, that give the lost ones.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use super::seating::{Seating, Vertex};
use crate::Positions;
use crate::circuit::{Circuit, Sum, Wire, tabulate};
use crate::gf::Matrix;

/// Together these bound the search, to a fraction of a second.
const MOST_UNKNOWNS: usize = 256;
const MOST_ORDERS: usize = 12;
/// Orders tried, times cells, times the square of the unknowns.
const EFFORT: usize = 3 << 20;

pub(super) struct Grid<'a> {
    seating: &'a Seating,
    available: Positions,
    /// The seats of the sections that lack a member, and all others.
    inside: Vec<usize>,
    outside: Vec<usize>,
    /// A plane is a cell plus an offset.
    cells: Vec<usize>,
    offsets: Vec<usize>,
    /// What the real seats inside store in the cells, sorted.
    unknowns: Vec<Vertex>,
    lost: Vec<Vertex>,
}

/// How to get the lost symbols of one grid: from the checks of `cells`, and then from `symbols`.
struct Solution {
    cells: Vec<usize>,
    symbols: Vec<Vertex>,
    matrix: Matrix,
    read_symbols: usize,
}

impl<'a> Grid<'a> {
    /// `None` if the grid is too large to search.
    pub(super) fn new(seating: &'a Seating, lost: Positions, available: Positions) -> Option<Self> {
        let position = |seat: usize| seating.seats[seat].position;
        let lacks =
            |seat: &usize| seating.seats[*seat].section.clone().filter_map(position).any(|at| !available.contains(at));
        let (inside, outside): (Vec<usize>, Vec<usize>) = (0..seating.seats.len()).partition(lacks);
        let spanned_by = |seats: &[usize], others: &[usize]| -> Vec<usize> {
            let is_in = |&plane: &usize| others.iter().all(|&seat| seating.digit(seat, plane) == 0);
            (0..if seats.is_empty() { 1 } else { seating.planes }).filter(is_in).collect()
        };
        let (cells, offsets) = (spanned_by(&inside, &outside), spanned_by(&outside, &inside));
        let in_cells = |seat: usize| cells.iter().map(move |&plane| Vertex { seat, plane });
        let unknowns: Vec<Vertex> =
            inside.iter().filter(|&&seat| position(seat).is_some()).flat_map(|&seat| in_cells(seat)).collect();
        let lost = lost.iter().flat_map(|at| in_cells(seating.seat_of(at))).collect();
        (unknowns.len() <= MOST_UNKNOWNS).then_some(Self {
            seating,
            available,
            inside,
            outside,
            cells,
            offsets,
            unknowns,
            lost,
        })
    }

    /// Derives all symbols of the lost positions, in order, by the cells that a search has found.
    pub(super) fn rebuild(&self, circuit: &mut Circuit, cells: &[usize]) -> Option<Vec<Wire>> {
        let Solution { cells, symbols, matrix, .. } = self.solve(cells.to_vec())?;
        let mut rebuilt = Vec::new();
        for &offset in &self.offsets {
            let mut sources = Vec::new();
            for cell in &cells {
                let wire = |(vertex, factor)| Some((self.input(vertex)?, factor));
                let check = |exponent| self.terms(&self.outside, cell + offset, exponent).filter_map(wire).collect();
                let (checks, inputs) = tabulate(&(0..self.seating.parity).map(check).collect::<Vec<Sum>>());
                sources.extend(circuit.multiply(&checks, &inputs));
            }
            let shifted = |vertex: &Vertex| Vertex { plane: vertex.plane + offset, ..*vertex };
            sources.extend(symbols.iter().map(shifted).filter_map(|vertex| self.input(vertex)));
            let numbers = self.lost.iter().map(shifted).filter_map(|vertex| self.input(vertex));
            rebuilt.extend(numbers.zip(circuit.multiply(&matrix, &sources)));
        }
        rebuilt.sort_unstable();
        Some(rebuilt.into_iter().map(|(_, wire)| wire).collect())
    }

    /// `None` for a virtual seat.
    fn input(&self, Vertex { seat, plane }: Vertex) -> Option<Wire> {
        Some(Wire::input(self.seating.seats[seat].position? * self.seating.planes + plane))
    }

    /// The part that `seats` have in one check of a plane.
    fn terms(&self, seats: &[usize], plane: usize, exponent: usize) -> impl Iterator<Item = (Vertex, u8)> {
        let terms = seats.iter().flat_map(move |&seat| self.seating.terms(Vertex { seat, plane }));
        terms.map(move |term| (term.vertex, term.in_check(exponent)))
    }

    /// Leaves out one cell after another while the rest suffice, in several orders. The cells that name a lost seat go
    /// last, since they say the most about it.
    pub(super) fn search(&self) -> Option<Vec<usize>> {
        let (mut random, mut order) = (Xoshiro256PlusPlus::seed_from_u64(0), self.cells.clone());
        let names_a_loss =
            |&plane: &usize| self.lost.iter().any(|&lost| lost.plane == plane && self.seating.is_named(lost));
        let mut attempt = || {
            order.shuffle(&mut random);
            order.sort_by_key(names_a_loss);
            let mut solution = self.solve(self.cells.clone())?;
            for left_out in &order {
                let rest = solution.cells.iter().copied().filter(|cell| cell != left_out).collect();
                solution = self.solve(rest).unwrap_or(solution);
            }
            Some(solution)
        };
        let orders = (EFFORT / (self.cells.len() * self.unknowns.len().pow(2))).clamp(1, MOST_ORDERS);
        (0..orders).filter_map(|_| attempt()).min_by_key(|solution| solution.read_symbols).map(|best| best.cells)
    }

    fn solve(&self, cells: Vec<usize>) -> Option<Solution> {
        let (parity, column) = (self.seating.parity, |vertex: Vertex| self.unknowns.binary_search(&vertex).ok());
        let mut system = Matrix::zero(cells.len() * parity, self.unknowns.len());
        for row in 0..system.rows() {
            for (vertex, factor) in self.terms(&self.inside, cells[row / parity], row % parity) {
                column(vertex).inspect(|&column| system.row_mut(row)[column] ^= factor);
            }
        }
        let is_at_hand =
            |vertex: &Vertex| self.seating.seats[vertex.seat].position.is_some_and(|at| self.available.contains(at));
        let mut symbols: Vec<Vertex> = self.unknowns.iter().copied().filter(is_at_hand).collect();
        // Earlier rows are preferred.
        symbols.sort_by_key(|symbol| !cells.contains(&symbol.plane));
        let units = |vertices: &[Vertex]| {
            Matrix::unit_rows(&vertices.iter().copied().filter_map(column).collect::<Vec<_>>(), self.unknowns.len())
        };
        system.append(&units(&symbols));
        let matrix = system.express(&units(&self.lost))?;
        let is_used = |source: &usize| (0..matrix.rows()).any(|row| matrix.row(row)[*source] != 0);
        let bystanders = self.outside.iter().filter(|&&seat| self.seating.seats[seat].position.is_some()).count();
        let read_symbols = cells.len() * bystanders + (cells.len() * parity..system.rows()).filter(is_used).count();
        Some(Solution { cells, symbols, matrix, read_symbols })
    }
}
