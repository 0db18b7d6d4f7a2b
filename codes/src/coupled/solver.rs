//! Derives symbols of a coupled-layer code on demand, adding to a circuit only the planes that they need.
//!
//! A vertex stores C. Its uncoupled value is U = C + g C', where C' is what its partner stores, or U = C if it has
//! none. In each plane the U of all seats form a Reed-Solomon codeword, so `parity` of them, the *unknown* seats,
//! follow from the rest. Solving a plane may need a partner's C from another plane, but one in which fewer unknown
//! seats lack a partner, so the recursion ends. Encoding, decoding and repair differ only in which seats are unknown.

use std::collections::HashMap;

use super::seating::{COUPLING, Seating, Vertex};
use crate::circuit::{Circuit, Sum, Wire, tabulate};
use crate::gf::{self, Matrix};
use crate::{Positions, Symbol};

pub(super) struct Solver<'a> {
    seating: &'a Seating,
    circuit: &'a mut Circuit,
    helpers: Positions,
    known: Vec<usize>,
    unknown: Vec<usize>,
    /// From the U of the known seats of any plane to those of the unknown ones.
    interpolation: Matrix,
    /// The C derived so far.
    stored: HashMap<Vertex, Wire>,
    /// The U of vertices that can be uncoupled only together with their partners.
    uncoupled: HashMap<Vertex, Wire>,
    solved: Vec<bool>,
}

impl<'a> Solver<'a> {
    /// With no `lost`, derives any symbol from `helpers`, which are as many as the code has data chunks.
    ///
    /// Otherwise derives the symbols of `lost` from only the planes whose digit names its seat. In those, every other
    /// seat of its section is coupled with it, and so unknown although its C is at hand.
    pub(super) fn new(seating: &'a Seating, circuit: &'a mut Circuit, helpers: Positions, lost: Option<usize>) -> Self {
        let section_in_repair = lost.map_or(0..0, |lost| seating.section_of(lost));
        let is_absent = |seat: usize| seating.seats[seat].position.is_some_and(|position| !helpers.contains(position));
        let (unknown, known): (Vec<usize>, Vec<usize>) =
            (0..seating.seats.len()).partition(|seat| section_in_repair.contains(seat) || is_absent(*seat));
        assert_eq!(unknown.len(), seating.parity, "wrong number of helpers");
        // The checks say that the sum over all seats of seat^exponent times U is zero.
        let checks = |seats: &[usize]| {
            Matrix::from_fn(seats.len(), seating.parity, |row, exponent| gf::power(seats[row] as u8, exponent))
        };
        let interpolation =
            checks(&unknown).express(&checks(&known)).expect("a Vandermonde matrix is invertible").transposed();
        let (stored, uncoupled, solved) = (HashMap::new(), HashMap::new(), vec![false; seating.planes]);
        Self { seating, circuit, helpers, known, unknown, interpolation, stored, uncoupled, solved }
    }

    pub(super) fn symbol(&mut self, symbol: Symbol) -> Wire {
        let vertex = Vertex { seat: self.seating.seat_of(symbol.position), plane: symbol.index };
        self.stored_at(vertex).expect("a position has a real seat")
    }

    /// Whether the C of `seat` needs no deriving.
    fn is_at_hand(&self, seat: usize) -> bool {
        self.seating.seats[seat].position.is_none_or(|position| self.helpers.contains(position))
    }

    /// The C of `vertex`; `None` for the zero of a virtual seat.
    fn stored_at(&mut self, vertex: Vertex) -> Option<Wire> {
        let position = self.seating.seats[vertex.seat].position?;
        if self.helpers.contains(position) {
            return Some(Wire::input(position * self.seating.planes + vertex.plane));
        }
        if !self.stored.contains_key(&vertex) {
            match self.seating.partner(vertex) {
                Some(partner) if !self.is_at_hand(partner.seat) => self.uncouple_pair(vertex, partner),
                Some(partner) if self.unknown.contains(&partner.seat) => self.solve(partner.plane),
                _ => self.solve(vertex.plane),
            }
        }
        Some(self.stored[&vertex])
    }

    /// C = (U + g U') / (1 + g^2), and the same the other way round.
    fn uncouple_pair(&mut self, vertex: Vertex, partner: Vertex) {
        self.solve(vertex.plane);
        self.solve(partner.plane);
        let own = gf::invert(1 ^ gf::multiply(COUPLING, COUPLING));
        let inverse =
            Matrix::from_fn(2, 2, |row, column| if row == column { own } else { gf::multiply(own, COUPLING) });
        let wires = self.circuit.multiply(&inverse, &[self.uncoupled[&vertex], self.uncoupled[&partner]]);
        self.stored.extend([vertex, partner].into_iter().zip(wires));
    }

    /// Adds one gate, into which the coupling before the interpolation and the uncoupling after it are folded.
    fn solve(&mut self, plane: usize) {
        if std::mem::replace(&mut self.solved[plane], true) {
            return;
        }
        let mut terms: Vec<Sum> = Vec::with_capacity(self.seating.seats.len());
        for index in 0..self.known.len() {
            let vertex = Vertex { seat: self.known[index], plane };
            let partner = self.seating.partner(vertex).and_then(|partner| self.stored_at(partner));
            let own = self.stored_at(vertex);
            terms.push(own.map(|wire| (wire, 1)).into_iter().chain(partner.map(|wire| (wire, COUPLING))).collect());
        }
        let mut rows = Matrix::zero(self.unknown.len(), self.seating.seats.len());
        let mut results = Vec::with_capacity(self.unknown.len());
        for row in 0..self.unknown.len() {
            let vertex = Vertex { seat: self.unknown[row], plane };
            // The result is `scale` times U plus `factor` times what `other` stores.
            let (result, scale, other) = match self.seating.partner(vertex) {
                None => (Some(vertex), 1, None),
                Some(partner) if self.is_at_hand(partner.seat) => (Some(vertex), 1, Some((partner, COUPLING))),
                Some(partner) if self.is_at_hand(vertex.seat) => {
                    (Some(partner), gf::invert(COUPLING), Some((vertex, gf::invert(COUPLING))))
                }
                Some(_) => (None, 1, None),
            };
            terms.push(other.and_then(|(other, factor)| Some((self.stored_at(other)?, factor))).into_iter().collect());
            let cells = rows.row_mut(row);
            for (cell, &factor) in cells.iter_mut().zip(self.interpolation.row(row)) {
                *cell = gf::multiply(scale, factor);
            }
            cells[self.known.len() + row] = 1;
            results.push((vertex, result));
        }
        let (terms, sources) = tabulate(&terms);
        for ((vertex, result), wire) in results.into_iter().zip(self.circuit.multiply(&rows.times(&terms), &sources)) {
            match result {
                Some(result) => self.stored.insert(result, wire),
                None => self.uncoupled.insert(vertex, wire),
            };
        }
    }
}
