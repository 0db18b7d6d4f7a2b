//! The one interface to all code families: it validates a specification, and builds and caches its recipes.

use std::sync::Arc;

use super::aligned::Aligned;
use super::cache::{Cache, ENCODERS, Footprint, RECIPES};
use super::circuit::{Circuit, Wire};
use super::coupled::Coupled;
use super::family::Family;
use super::local_groups::LocalGroups;
use super::reed_solomon::ReedSolomon;
use super::regenerating::Regenerating;
use super::xor::Xor;
use super::{CodeError, CodeSpec, Positions, Recipe, Repair, RepairRequest, Symbol};

/// A code, ready to use. Share one among all stripes with the same specification: it caches its recipes.
///
/// Positions beyond the width are ignored wherever a set or a list of them is passed in.
pub struct Code {
    spec: CodeSpec,
    family: Box<dyn Family>,
    encoder: Cache<(), Encoder>,
    readers: Cache<ReaderKey, Reader>,
}

/// Computes what a stripe stores besides its data.
#[derive(Debug)]
#[non_exhaustive]
pub struct Encoder {
    /// Every stored symbol that is not the home of a data symbol, sorted.
    pub outputs: Vec<Symbol>,
    /// From all data symbols, in order, to `outputs`.
    pub recipe: Recipe,
}

/// Recovers some data symbols.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reader {
    /// The symbols to fetch, sorted.
    pub reads: Vec<Symbol>,
    /// From `reads` to the wanted data symbols.
    pub recipe: Recipe,
}

#[derive(Hash)]
struct ReaderKey {
    /// Runs of consecutive data symbols, as first and last, which keeps the keys of long reads small.
    wanted: Vec<(usize, usize)>,
    /// The positions whose data symbols are read as they are.
    homes: Positions,
    sources: Vec<usize>,
}

impl CodeSpec {
    /// Whether stripes can be written, read and repaired under this specification.
    pub fn check(&self) -> Result<(), CodeError> {
        Code::new(self).map(drop)
    }
}

impl Code {
    /// Validates `spec`, with bounded work whatever it holds. Recipes are built when first asked for.
    pub fn new(spec: &CodeSpec) -> Result<Self, CodeError> {
        let family: Box<dyn Family> = match spec {
            CodeSpec::ReedSolomon { data, parity } => Box::new(ReedSolomon::new(*data, *parity)?),
            CodeSpec::Coupled { parity, sections } => Box::new(Coupled::in_sections(*parity, sections)?),
            CodeSpec::SharedDigits { parity, digits } => Box::new(Coupled::at_digits(*parity, digits)?),
            CodeSpec::LocalGroups { data, groups } => Box::new(LocalGroups::new(*data, groups)?),
            CodeSpec::Xor { files, stored } => Box::new(Xor::new(*files, stored)?),
            CodeSpec::Regenerating { needed, data_symbols, rule, generator } => {
                Box::new(Regenerating::new(*needed, *data_symbols, rule, generator.as_deref())?)
            }
            CodeSpec::Aligned { needed, stored, parity, sent } => {
                Box::new(Aligned::new(*needed, *stored, parity, sent)?)
            }
        };
        Ok(Self { spec: spec.clone(), family, encoder: Cache::within(&ENCODERS), readers: Cache::within(&RECIPES) })
    }

    /// What a stripe records about this code.
    pub fn spec(&self) -> &CodeSpec {
        &self.spec
    }

    /// A short description, such as `msr 4+2`.
    pub fn name(&self) -> String {
        self.family.name()
    }

    /// Chunks in a stripe.
    pub fn width(&self) -> usize {
        self.family.layout().width()
    }

    /// Data symbols in a stripe.
    pub fn data_symbols(&self) -> usize {
        self.family.data_symbols()
    }

    /// Symbols in the chunk at `position`, which must be below the width.
    pub fn symbols_at(&self, position: usize) -> usize {
        self.family.layout().numbers_at(position).len()
    }

    /// Where a data symbol is stored as it is, if anywhere. A chunk's data symbols are consecutive, and come first.
    pub fn home(&self, data_symbol: usize) -> Option<Symbol> {
        (data_symbol < self.data_symbols()).then(|| self.family.home(data_symbol))?
    }

    /// Whether the `available` chunks give all data symbols.
    pub fn decodable(&self, available: Positions) -> bool {
        self.margin(available).is_some()
    }

    /// How many further losses are always survived; `None` if the stripe is undecodable already.
    pub fn margin(&self, available: Positions) -> Option<usize> {
        self.family.margin(available & Positions::all(self.width()))
    }

    /// How to encode a stripe.
    pub fn encoder(&self) -> Arc<Encoder> {
        let encoder = self.encoder.get_or_build((), |()| {
            let layout = self.family.layout();
            let mut is_home = vec![false; layout.stored_symbols()];
            for home in (0..self.data_symbols()).filter_map(|data_symbol| self.home(data_symbol)) {
                is_home[layout.number(home)] = true;
            }
            let numbers: Vec<usize> = (0..is_home.len()).filter(|&number| !is_home[number]).collect();
            let mut circuit = Circuit::new(self.data_symbols());
            let wires = self.family.encode(&mut circuit, &numbers);
            let outputs = numbers.into_iter().map(|number| layout.symbol(number)).collect();
            Some(Encoder { outputs, recipe: circuit.compile_for_all_inputs(&wires) })
        });
        encoder.expect("every code has an encoder")
    }

    /// How to get the `wanted` data symbols, given in rising order, from the positions in `preference`, best first.
    ///
    /// A symbol whose home is usable is read from there. `None` if the positions do not suffice.
    pub fn reader(&self, preference: &[usize], wanted: &[usize]) -> Option<Arc<Reader>> {
        if wanted.iter().any(|&data_symbol| data_symbol >= self.data_symbols()) {
            return None;
        }
        let preference = preference.iter().copied().filter(|&position| position < self.width());
        let usable: Positions = preference.clone().collect();
        let usable_home = |data_symbol| self.home(data_symbol).filter(|home| usable.contains(home.position));
        let (mut homes, mut missing) = (Positions::NONE, Vec::new());
        for &data_symbol in wanted {
            match usable_home(data_symbol) {
                Some(home) => homes.insert(home.position),
                None => missing.push(data_symbol),
            }
        }
        let mut sources = Vec::new();
        if !missing.is_empty() {
            // The homes are read anyway, so they are the cheapest sources.
            let mut ranked: Vec<usize> = Vec::new();
            for position in homes.iter().chain(preference) {
                if !ranked.contains(&position) {
                    ranked.push(position);
                }
            }
            sources = self.family.sources(&ranked, &missing)?;
        }
        let runs = wanted.chunk_by(|left, right| left + 1 == *right).map(|run| (run[0], run[run.len() - 1]));
        self.readers.get_or_build(ReaderKey { wanted: runs.collect(), homes, sources }, |key| {
            let layout = self.family.layout();
            let mut circuit = Circuit::new(layout.stored_symbols());
            let decoded = if missing.is_empty() {
                Vec::new()
            } else {
                self.family.decode(&mut circuit, &key.sources, &missing)?
            };
            let mut decoded = decoded.into_iter();
            let at_home = |data_symbol| usable_home(data_symbol).map(|home| Wire::input(layout.number(home)));
            let outputs = wanted.iter().map(|&data_symbol| at_home(data_symbol).or_else(|| decoded.next()));
            let (numbers, recipe) = circuit.compile(&outputs.collect::<Option<Vec<_>>>()?);
            Some(Reader { reads: numbers.into_iter().map(|number| layout.symbol(number)).collect(), recipe })
        })
    }

    /// For files coded across each other, every minimal set of up to four chunks that gives `data_symbol`, smallest
    /// first. Empty for other codes.
    pub fn recovery_sets(&self, data_symbol: usize) -> &[Positions] {
        self.family.recovery_sets(data_symbol)
    }

    /// The cheapest repair that is still possible; `None` if the available chunks do not give the lost ones.
    pub fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        let all = Positions::all(self.width());
        let lost = request.lost & all;
        if lost.is_empty() {
            return Repair::exact(super::Scheme::WholeChunks, self.family.layout(), |_| Some(Vec::new())).map(Arc::new);
        }
        self.family.repair(&RepairRequest { lost, available: (request.available & all) - lost, ..*request })
    }
}

impl Footprint for Encoder {
    fn memory_bytes(&self) -> usize {
        size_of_val(self.outputs.as_slice()) + self.recipe.memory_bytes()
    }
}

impl Footprint for Reader {
    fn memory_bytes(&self) -> usize {
        size_of_val(self.reads.as_slice()) + self.recipe.memory_bytes()
    }
}

impl std::fmt::Debug for Code {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Code({})", self.name())
    }
}
