//! Derives symbols of a code with shared digits on demand, adding to a circuit only the planes that they need.
//!
//! A plane that names an absent seat involves that seat's symbols in the planes next to it. If those name another
//! absent seat at the same digit, they involve it in turn, so such planes form a *block* and are solved together. All
//! else that a block needs lies in planes where fewer digits name an absent seat, so the recursion ends.

use std::collections::HashMap;

use super::seating::{Seating, Term, Vertex};
use crate::circuit::{Circuit, Sum, Wire, tabulate};
use crate::gf::Matrix;
use crate::{Positions, Symbol};

pub(super) struct BlockSolver<'a> {
    seating: &'a Seating,
    circuit: &'a mut Circuit,
    absent: Vec<usize>,
    /// The seat that is rebuilt from only the planes that name it.
    in_repair: Option<usize>,
    derived: HashMap<Vertex, Wire>,
}

impl<'a> BlockSolver<'a> {
    /// `helpers` are as many as the code has data chunks, or as the repair of `lost` takes.
    pub(super) fn new(seating: &'a Seating, circuit: &'a mut Circuit, helpers: Positions, lost: Option<usize>) -> Self {
        let absent = (Positions::all(seating.width()) - helpers).iter().map(|at| seating.seat_of(at)).collect();
        Self { seating, circuit, absent, in_repair: lost.map(|at| seating.seat_of(at)), derived: HashMap::new() }
    }

    pub(super) fn symbol(&mut self, symbol: Symbol) -> Wire {
        self.stored_at(Vertex { seat: self.seating.seat_of(symbol.position), plane: symbol.index })
    }

    fn stored_at(&mut self, vertex: Vertex) -> Wire {
        let seat = &self.seating.seats[vertex.seat];
        if let (Some(position), false) = (seat.position, self.absent.contains(&vertex.seat)) {
            return Wire::input(position * self.seating.planes + vertex.plane);
        }
        if !self.derived.contains_key(&vertex) {
            let naming = |lost: usize| self.seating.with_digit(lost, vertex.plane, self.seating.seats[lost].value);
            self.solve(&self.block_of(self.in_repair.map_or(vertex.plane, naming)));
        }
        self.derived[&vertex]
    }

    fn block_of(&self, plane: usize) -> Vec<usize> {
        let seats = &self.seating.seats;
        let is_fixed = |seat: usize| self.in_repair.is_some_and(|lost| seats[lost].section.contains(&seat));
        let mut block = vec![plane];
        for &seat in
            self.absent.iter().filter(|&&seat| !is_fixed(seat) && self.seating.is_named(Vertex { seat, plane }))
        {
            let mates = self.absent.iter().filter(|mate| seats[seat].section.contains(mate));
            let moved =
                |&mate: &usize| block.iter().map(move |&at| self.seating.with_digit(seat, at, seats[mate].value));
            block = mates.flat_map(moved).collect();
            block.sort_unstable();
            block.dedup();
        }
        block
    }

    fn solve(&mut self, block: &[usize]) {
        let (seating, parity) = (self.seating, self.seating.parity);
        let mut unknowns = Vec::new();
        for &plane in block {
            for &seat in &self.absent {
                let vertex = Vertex { seat, plane };
                if self.in_repair == Some(seat) {
                    unknowns.extend(seating.terms(vertex).iter().map(|term| term.vertex));
                } else {
                    unknowns.push(vertex);
                }
            }
        }
        assert_eq!(unknowns.len(), block.len() * parity, "wrong number of helpers");
        let mut system = Matrix::zero(unknowns.len(), unknowns.len());
        let mut known_parts = Vec::with_capacity(block.len());
        for (number, &plane) in block.iter().enumerate() {
            let mut known: Vec<(Wire, Term)> = Vec::new();
            for term in (0..seating.seats.len()).flat_map(|seat| seating.terms(Vertex { seat, plane })) {
                match unknowns.iter().position(|&unknown| unknown == term.vertex) {
                    Some(at) => {
                        (0..parity).for_each(|row| system.row_mut(number * parity + row)[at] = term.in_check(row))
                    }
                    None => known.push((self.stored_at(term.vertex), term)),
                }
            }
            let check = |exponent| known.iter().map(|&(wire, term)| (wire, term.in_check(exponent))).collect();
            known_parts.push(tabulate(&(0..parity).map(check).collect::<Vec<Sum>>()));
        }
        let identity = Matrix::unit_rows(&(0..unknowns.len()).collect::<Vec<_>>(), unknowns.len());
        let inverse = system.express(&identity).expect("the points were checked for every set of losses");
        let wires = if let [(checks, sources)] = &known_parts[..] {
            self.circuit.multiply(&inverse.times(checks), sources)
        } else {
            // One gate for the whole block would multiply each plane's symbols once for every plane.
            let sums = known_parts.iter().flat_map(|(checks, sources)| self.circuit.multiply(checks, sources));
            let sums: Vec<Wire> = sums.collect();
            self.circuit.multiply(&inverse, &sums)
        };
        self.derived.extend(unknowns.into_iter().zip(wires));
    }
}
