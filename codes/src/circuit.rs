//! Builds a computation on symbols gate by gate, and compiles it to a [`Recipe`].
//!
//! Compiling drops all that the outputs do not depend on, so the inputs that remain are the symbols to read.

use super::recipe::{Operation, Place, Recipe, Step};
use super::wide_field::WideOperation;
use crate::gf::{Matrix, Multiplier};

/// A symbol in a circuit: an input, or the result of a gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Wire(usize);

impl Wire {
    pub(super) fn input(number: usize) -> Self {
        Self(number)
    }
}

/// A linear combination of wires. A wire may occur more than once.
pub(super) type Sum = Vec<(Wire, u8)>;

pub(super) struct Circuit {
    inputs: usize,
    wires: usize,
    gates: Vec<Gate>,
}

struct Gate {
    function: Function,
    sources: Vec<Wire>,
    results: Vec<Wire>,
}

enum Function {
    Matrix(Matrix),
    Wide(WideOperation),
}

impl Circuit {
    pub(super) fn new(inputs: usize) -> Self {
        Self { inputs, wires: inputs, gates: Vec::new() }
    }

    /// The recipe for one matrix.
    pub(super) fn of_matrix(matrix: &Matrix) -> Recipe {
        let mut circuit = Self::new(matrix.columns());
        let outputs = circuit.multiply(matrix, &(0..matrix.columns()).map(Wire).collect::<Vec<_>>());
        circuit.compile_for_all_inputs(&outputs)
    }

    /// A wire for each row of `matrix` times `sources`. A row that only picks one source costs nothing.
    pub(super) fn multiply(&mut self, matrix: &Matrix, sources: &[Wire]) -> Vec<Wire> {
        let mut computed = Vec::new();
        let mut wires = Vec::with_capacity(matrix.rows());
        for row in 0..matrix.rows() {
            let mut terms = matrix.row(row).iter().zip(sources).filter(|(factor, _)| **factor != 0);
            if let (Some((1, &source)), None) = (terms.next(), terms.next()) {
                wires.push(source);
            } else {
                wires.push(Wire(self.wires + computed.len()));
                computed.push(row);
            }
        }
        let results = computed.len();
        self.add_gate(Function::Matrix(matrix.select(computed)), sources, results);
        wires
    }

    pub(super) fn wide(&mut self, operation: WideOperation, sources: &[Wire], results: usize) -> Vec<Wire> {
        self.add_gate(Function::Wide(operation), sources, results);
        (self.wires - results..self.wires).map(Wire).collect()
    }

    fn add_gate(&mut self, function: Function, sources: &[Wire], results: usize) {
        let results = (self.wires..self.wires + results).map(Wire).collect::<Vec<_>>();
        self.wires += results.len();
        self.gates.push(Gate { function, sources: sources.to_vec(), results });
    }

    /// The numbers of the inputs that `outputs` depend on, rising, and the recipe that takes just those.
    pub(super) fn compile(self, outputs: &[Wire]) -> (Vec<usize>, Recipe) {
        self.compile_with(outputs, false)
    }

    pub(super) fn compile_for_all_inputs(self, outputs: &[Wire]) -> Recipe {
        self.compile_with(outputs, true).1
    }

    fn compile_with(self, outputs: &[Wire], keep_unused_inputs: bool) -> (Vec<usize>, Recipe) {
        let mut live = vec![false; self.wires];
        outputs.iter().for_each(|output| live[output.0] = true);
        let mut passes = Vec::new();
        for gate in self.gates.into_iter().rev() {
            for mut pass in gate.into_passes(&live).into_iter().rev() {
                // Going backwards, a wire that is not yet live has no later reader.
                let first_seen = |source: &Wire| !std::mem::replace(&mut live[source.0], true);
                pass.last_reads = pass.sources.iter().copied().filter(first_seen).collect();
                passes.push(pass);
            }
        }
        passes.reverse();
        let inputs: Vec<usize> = (0..self.inputs).filter(|&input| keep_unused_inputs || live[input]).collect();
        let recipe = assign_places(passes, &inputs, outputs, self.wires);
        (inputs, recipe)
    }
}

/// The sums as a matrix over the distinct wires in them.
pub(super) fn tabulate(sums: &[Sum]) -> (Matrix, Vec<Wire>) {
    let mut sources: Vec<Wire> = sums.iter().flatten().map(|&(wire, _)| wire).collect();
    sources.sort_unstable();
    sources.dedup();
    let mut matrix = Matrix::zero(sums.len(), sources.len());
    for (row, sum) in sums.iter().enumerate() {
        for (wire, factor) in sum {
            matrix.row_mut(row)[sources.partition_point(|source| source < wire)] ^= factor;
        }
    }
    (matrix, sources)
}

/// One call of a kernel, before its wires have places.
struct Pass {
    operation: Operation,
    sources: Vec<Wire>,
    results: Vec<Wire>,
    last_reads: Vec<Wire>,
}

impl Gate {
    /// The live part of the gate. Rows that share no source become separate passes, which skips blocks of zeros.
    fn into_passes(self, live: &[bool]) -> Vec<Pass> {
        let live_rows: Vec<usize> = (0..self.results.len()).filter(|&row| live[self.results[row].0]).collect();
        let pass = |operation, sources, results| Pass { operation, sources, results, last_reads: Vec::new() };
        match self.function {
            _ if live_rows.is_empty() => Vec::new(),
            Function::Wide(operation) => vec![pass(Operation::Wide(operation), self.sources, self.results)],
            Function::Matrix(matrix) => connected_blocks(&matrix, live_rows)
                .into_iter()
                .map(|(rows, columns)| {
                    let mut coefficients = Vec::with_capacity(rows.len() * columns.len());
                    for row in rows.iter().map(|&row| matrix.row(row)) {
                        coefficients.extend(columns.iter().map(|&column| row[column]));
                    }
                    pass(
                        Operation::Multiply(Multiplier::new(&coefficients)),
                        columns.iter().map(|&column| self.sources[column]).collect(),
                        rows.iter().map(|&row| self.results[row]).collect(),
                    )
                })
                .collect(),
        }
    }
}

/// Groups `rows` so that no two groups use the same column, and gives each group's rows and columns.
fn connected_blocks(matrix: &Matrix, mut rows: Vec<usize>) -> Vec<(Vec<usize>, Vec<usize>)> {
    let mut blocks = Vec::new();
    let mut claimed = vec![false; matrix.columns()];
    while !rows.is_empty() {
        let (mut block_rows, mut block_columns) = (vec![rows.remove(0)], Vec::new());
        let mut next = 0;
        while let Some(&row) = block_rows.get(next) {
            for (column, &factor) in matrix.row(row).iter().enumerate() {
                if factor != 0 && !claimed[column] {
                    claimed[column] = true;
                    block_columns.push(column);
                    block_rows.extend(rows.extract_if(.., |other| matrix.row(*other)[column] != 0));
                }
            }
            next += 1;
        }
        blocks.push((block_rows, block_columns));
    }
    blocks
}

/// Computes outputs in place, and reuses each temporary as soon as its last reader has run.
fn assign_places(passes: Vec<Pass>, inputs: &[usize], outputs: &[Wire], wires: usize) -> Recipe {
    let mut places = vec![None; wires];
    for (input, &number) in inputs.iter().enumerate() {
        places[number] = Some(Place::Input(input));
    }
    let mut copies = Step { operation: Operation::Copy, sources: Vec::new(), targets: Vec::new() };
    for (cell, output) in outputs.iter().enumerate() {
        if let Some(place) = places[output.0] {
            copies.sources.push(place);
            copies.targets.push(cell);
        } else {
            places[output.0] = Some(Place::Cell(cell));
        }
    }
    let (mut cells, mut free) = (outputs.len(), Vec::new());
    let mut steps = Vec::with_capacity(passes.len() + 1);
    for pass in passes {
        let mut targets = Vec::with_capacity(pass.results.len());
        for result in &pass.results {
            let cell = match places[result.0] {
                Some(Place::Cell(output)) => output,
                _ => free.pop().unwrap_or_else(|| {
                    cells += 1;
                    cells - 1
                }),
            };
            places[result.0] = Some(Place::Cell(cell));
            targets.push(cell);
        }
        let place = |wire: &Wire| places[wire.0].expect("a wire is computed before it is read");
        free.extend(pass.last_reads.iter().filter_map(|wire| match place(wire) {
            Place::Cell(cell) if cell >= outputs.len() => Some(cell),
            _ => None,
        }));
        steps.push(Step { operation: pass.operation, sources: pass.sources.iter().map(place).collect(), targets });
    }
    steps.push(copies);
    Recipe::new(inputs.len(), outputs.len(), cells - outputs.len(), steps)
}
