//! Compiled coding operations, and the loop that runs them over column tiles that fit the processor's cache.

use std::cell::RefCell;

use serde::{Deserialize, Deserializer, Serialize};

use super::block::{BLOCK_BYTES, aligned};
use super::cache::Footprint;
use super::wide_field::WideOperation;
use crate::gf::Multiplier;

/// What the tiles of all symbols together should fit in: a small second-level cache.
const WORKING_SET_BYTES: usize = 256 << 10;
/// Below this, the cost of starting a step and a stream of memory outweighs staying in the cache.
const LEAST_TILE_BYTES: usize = 4 << 10;
/// Symbols that add up to more than this are taken to come from main memory.
const MOST_CACHED_BYTES: usize = 12 << 20;
/// About as many streams as a processor prefetches by itself.
const MOST_PREFETCHED_SOURCES: usize = 12;
/// Bounds the memory that a recipe from elsewhere can ask for.
const MOST_SYMBOLS: usize = 1 << 15;

thread_local! {
    static TEMPORARIES: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A fixed sequence of steps that computes output symbols from input symbols.
///
/// It can be serialised, to be run on another machine. That form is for the same version of this crate, and not for
/// storage. One that deserialises is safe to run.
#[derive(Serialize)]
pub struct Recipe {
    inputs: usize,
    outputs: usize,
    temporaries: usize,
    steps: Vec<Step>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Step {
    pub(super) operation: Operation,
    pub(super) sources: Vec<Place>,
    /// Cells, none of which is among the sources.
    pub(super) targets: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Operation {
    /// Each source goes to the target with the same index.
    Copy,
    Multiply(Multiplier),
    Wide(WideOperation),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Place {
    Input(usize),
    /// The outputs are the first cells, and the temporaries follow.
    Cell(usize),
}

impl Recipe {
    pub(super) fn new(inputs: usize, outputs: usize, temporaries: usize, steps: Vec<Step>) -> Self {
        Self { inputs, outputs, temporaries, steps }
    }

    /// How many symbols it takes.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// How many symbols it gives.
    pub fn outputs(&self) -> usize {
        self.outputs
    }

    /// Whether every step reads only what is there, and every output gets written.
    fn is_sound(&self) -> bool {
        if self.inputs.max(self.outputs).max(self.temporaries) > MOST_SYMBOLS {
            return false;
        }
        let mut last_writer = vec![None; self.outputs + self.temporaries];
        let mut has_value = vec![false; last_writer.len()];
        for (number, Step { operation, sources, targets }) in self.steps.iter().enumerate() {
            let is_fresh =
                |&cell: &usize| last_writer.get_mut(cell).is_some_and(|last| last.replace(number) != Some(number));
            if !operation.takes(sources.len(), targets.len()) || !targets.iter().all(is_fresh) {
                return false;
            }
            let is_there = |source: &Place| match *source {
                Place::Input(input) => input < self.inputs,
                Place::Cell(cell) => has_value.get(cell) == Some(&true) && last_writer[cell] != Some(number),
            };
            if !sources.iter().all(is_there) {
                return false;
            }
            targets.iter().for_each(|&cell| has_value[cell] = true);
        }
        !has_value[..self.outputs].contains(&false)
    }

    /// Overwrites every byte of `outputs`.
    ///
    /// The slices may be whole symbols, or the same range of each that starts at a multiple of 64 bytes.
    ///
    /// # Panics
    ///
    /// If a count of slices is wrong, or they do not all have one length that is a multiple of 64 bytes.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs, self.outputs), "wrong number of symbols");
        let Some(len) = outputs.first().map(|output| output.len()) else { return };
        let mut lengths = inputs.iter().map(|input| input.len()).chain(outputs.iter().map(|output| output.len()));
        assert!(lengths.all(|other| other == len), "symbols differ in length");
        assert!(len.is_multiple_of(BLOCK_BYTES), "symbols of {len} bytes are not whole blocks");
        if len == 0 {
            return;
        }
        let symbols = self.inputs + self.outputs + self.temporaries;
        let tiles = len.div_ceil((WORKING_SET_BYTES / symbols).max(1).next_multiple_of(LEAST_TILE_BYTES));
        let tile_bytes = len.div_ceil(tiles).next_multiple_of(BLOCK_BYTES);
        TEMPORARIES.with_borrow_mut(|backing| {
            let temporaries = aligned(backing, self.temporaries * tile_bytes);
            self.run_tiles(inputs, outputs, temporaries, tile_bytes);
        });
    }

    fn run_tiles(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], temporaries: &mut [u8], tile_bytes: usize) {
        let len = outputs[0].len();
        let is_uncached = (inputs.len() + outputs.len()) * len > MOST_CACHED_BYTES;
        let (mut spare_cells, mut spare_targets, mut spare_sources) = (Vec::new(), Vec::new(), Vec::new());
        for start in (0..len).step_by(tile_bytes) {
            let end = len.min(start + tile_bytes);
            let mut cells: Vec<&mut [u8]> = spare_cells;
            cells.extend(outputs.iter_mut().map(|output| &mut output[start..end]));
            cells.extend(temporaries.chunks_mut(tile_bytes).map(|tile| &mut tile[..end - start]));
            let mut targets: Vec<&mut [u8]> = spare_targets;
            for step in &self.steps {
                targets.extend(step.targets.iter().map(|&cell| std::mem::take(&mut cells[cell])));
                let mut sources: Vec<&[u8]> = spare_sources;
                sources.extend(step.sources.iter().map(|place| match *place {
                    Place::Input(input) => &inputs[input][start..end],
                    Place::Cell(cell) => &*cells[cell],
                }));
                if is_uncached && sources.len() > MOST_PREFETCHED_SOURCES {
                    preload(&sources);
                }
                step.operation.apply(&sources, &mut targets);
                spare_sources = emptied(sources);
                for (&cell, target) in step.targets.iter().zip(targets.drain(..)) {
                    cells[cell] = target;
                }
            }
            (spare_cells, spare_targets) = (emptied(cells), emptied(targets));
        }
    }
}

impl<'de> Deserialize<'de> for Recipe {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Unchecked {
            inputs: usize,
            outputs: usize,
            temporaries: usize,
            steps: Vec<Step>,
        }
        let Unchecked { inputs, outputs, temporaries, steps } = Unchecked::deserialize(deserializer)?;
        let recipe = Self::new(inputs, outputs, temporaries, steps);
        if recipe.is_sound() { Ok(recipe) } else { Err(serde::de::Error::custom("the steps of a recipe do not fit")) }
    }
}

impl Operation {
    fn takes(&self, sources: usize, targets: usize) -> bool {
        match self {
            Self::Copy => sources == targets,
            Self::Multiply(multiplier) => targets > 0 && multiplier.cells() == sources * targets,
            Self::Wide(operation) => operation.takes(sources, targets),
        }
    }

    fn apply(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        match self {
            Self::Copy => targets.iter_mut().zip(sources).for_each(|(target, source)| target.copy_from_slice(source)),
            Self::Multiply(multiplier) => multiplier.apply(sources, targets),
            Self::Wide(operation) => operation.apply(sources, targets),
        }
    }
}

/// Reads a byte of each cache line. This loop has far more loads in flight than the kernel's, which then waits less.
fn preload(sources: &[&[u8]]) {
    let mut touched = 0;
    for line in (0..sources[0].len()).step_by(BLOCK_BYTES) {
        for source in sources {
            touched ^= source[line];
        }
    }
    std::hint::black_box(touched);
}

/// Ends the borrows in a vector and keeps its allocation, which `collect` reuses for elements of the same size.
fn emptied<Old, New>(borrows: Vec<Old>) -> Vec<New> {
    borrows.into_iter().filter_map(|_| None).collect()
}

impl Footprint for Recipe {
    fn memory_bytes(&self) -> usize {
        let step_bytes = |step: &Step| {
            let operation_bytes = match &step.operation {
                Operation::Copy => 0,
                Operation::Multiply(multiplier) => multiplier.memory_bytes(),
                Operation::Wide(_) => step.sources.len() * step.targets.len() * size_of::<u16>(),
            };
            size_of::<Step>() + size_of_val(&*step.sources) + size_of_val(&*step.targets) + operation_bytes
        };
        self.steps.iter().map(step_bytes).sum()
    }
}

impl std::fmt::Debug for Recipe {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Recipe({} symbols to {} in {} steps)", self.inputs, self.outputs, self.steps.len())
    }
}
