//! Plain Reed-Solomon: one symbol a chunk, and any `data` whole chunks give all the others.

use std::sync::Arc;

use super::cache::Cache;
use super::circuit::{Circuit, Wire};
use super::error::{valid_width, within};
use super::family::{Family, first_sorted};
use super::layout::Layout;
use super::wide_field::WideOperation;
use super::{CodeError, MAX_WIDTH, Positions, Repair, RepairRequest, Scheme};

pub(super) struct ReedSolomon {
    data: usize,
    parity: usize,
    layout: Layout,
    /// By lost positions and helpers.
    repairs: Cache<(Positions, Vec<usize>), Repair>,
}

impl ReedSolomon {
    pub(super) fn new(data: u8, parity: u8) -> Result<Self, CodeError> {
        let data = within("the number of data chunks", data, 1..=MAX_WIDTH)?;
        let parity = usize::from(parity);
        Ok(Self { data, parity, layout: Layout::uniform(valid_width(data + parity)?, 1), repairs: Cache::default() })
    }

    /// No target is among the sources.
    fn derive(&self, circuit: &mut Circuit, sources: &[usize], targets: &[usize]) -> Vec<Wire> {
        let wires: Vec<Wire> = sources.iter().copied().map(Wire::input).collect();
        if self.data == 1 || targets.is_empty() {
            return vec![wires[0]; targets.len()];
        }
        let operation = if targets.iter().copied().eq(self.data..self.layout.width()) {
            WideOperation::Encode
        } else {
            WideOperation::interpolate(self.data, self.parity, sources, targets)
        };
        circuit.wide(operation, &wires, targets.len())
    }
}

impl Family for ReedSolomon {
    fn name(&self) -> String {
        format!("rs {}+{}", self.data, self.parity)
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn data_symbols(&self) -> usize {
        self.data
    }

    fn margin(&self, available: Positions) -> Option<usize> {
        available.len().checked_sub(self.data)
    }

    fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire> {
        self.derive(circuit, &(0..self.data).collect::<Vec<_>>(), outputs)
    }

    fn sources(&self, preference: &[usize], _missing: &[usize]) -> Option<Vec<usize>> {
        first_sorted(preference, self.data)
    }

    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        Some(self.derive(circuit, sources, missing))
    }

    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        let helpers = match request.usable_plan() {
            Some(planned) if planned.len() == self.data => planned.iter().collect(),
            _ => first_sorted(&request.cheapest_first(request.available, 1.0), self.data)?,
        };
        self.repairs.get_or_build((request.lost, helpers), |(lost, helpers)| {
            Repair::exact(Scheme::WholeChunks, &self.layout, |circuit| {
                Some(self.derive(circuit, helpers, &lost.iter().collect::<Vec<_>>()))
            })
        })
    }
}
