//! A stripe in memory that is encoded, read and repaired only through the recipes.

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::{Code, CodeSpec, Objective, Positions, Recipe, Repair, RepairRequest, Symbol};

pub(super) struct Stripe {
    pub(super) code: Code,
    data: Vec<Vec<u8>>,
    pub(super) chunks: Vec<Vec<Vec<u8>>>,
    /// The cost of sending from each position, to any other.
    pub(super) egress: Vec<f64>,
    pub(super) objective: Objective,
    pub(super) planned: Option<Positions>,
    pub(super) load: Vec<f64>,
}

pub(super) fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

pub(super) fn set(positions: impl IntoIterator<Item = usize>) -> Positions {
    positions.into_iter().collect()
}

/// Every subset of `width` positions.
pub(super) fn all_sets(width: usize) -> impl Iterator<Item = Positions> {
    (0..1u64 << width).map(move |bits| set((0..width).filter(|position| bits >> position & 1 == 1)))
}

pub(super) fn shuffled(random: &mut StdRng, count: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..count).collect();
    order.shuffle(random);
    order
}

pub(super) fn helpers(repair: &Repair) -> Positions {
    set(repair.transmissions.iter().map(|transmission| transmission.helper))
}

pub(super) fn symbols_sent(repair: &Repair) -> usize {
    repair.transmissions.iter().map(|transmission| transmission.sent).sum()
}

pub(super) fn run(recipe: &Recipe, inputs: &[&[u8]], outputs: usize, len: usize) -> Vec<Vec<u8>> {
    let mut dirty = vec![vec![0xD1; len]; outputs];
    recipe.run(inputs, &mut dirty.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
    dirty
}

fn borrowed(symbols: &[Vec<u8>]) -> Vec<&[u8]> {
    symbols.iter().map(Vec::as_slice).collect()
}

impl Stripe {
    pub(super) fn new(spec: &CodeSpec) -> Self {
        Self::with_symbol_bytes(spec, 64)
    }

    pub(super) fn with_symbol_bytes(spec: &CodeSpec, symbol_bytes: usize) -> Self {
        let code = Code::new(spec).unwrap_or_else(|error| panic!("{spec:?}: {error}"));
        let mut data = vec![vec![0; symbol_bytes]; code.data_symbols()];
        let mut stream = blake3::Hasher::new().finalize_xof();
        data.iter_mut().for_each(|symbol| stream.fill(symbol));
        let (egress, load) = (vec![1.0; code.width()], vec![0.0; code.width()]);
        let objective = Objective::Average;
        let mut stripe = Self { code, data, chunks: Vec::new(), egress, objective, planned: None, load };
        stripe.chunks = stripe.encoded();
        stripe
    }

    pub(super) fn symbol_bytes(&self) -> usize {
        self.data[0].len()
    }

    pub(super) fn all(&self) -> Positions {
        Positions::all(self.code.width())
    }

    /// The chunks that the present code makes of the data.
    pub(super) fn encoded(&self) -> Vec<Vec<Vec<u8>>> {
        let code = &self.code;
        let encoder = code.encoder();
        assert!(encoder.outputs.is_sorted());
        let parity = run(&encoder.recipe, &borrowed(&self.data), encoder.outputs.len(), self.symbol_bytes());
        let homes = self.data.iter().enumerate().filter_map(|(at, bytes)| Some((code.home(at)?, bytes.clone())));
        let mut chunks: Vec<_> =
            (0..code.width()).map(|position| vec![Vec::new(); code.symbols_at(position)]).collect();
        for (Symbol { position, index }, bytes) in homes.chain(encoder.outputs.iter().copied().zip(parity)) {
            assert!(std::mem::replace(&mut chunks[position][index], bytes).is_empty(), "a symbol is stored twice");
        }
        assert!(chunks.iter().flatten().all(|symbol| !symbol.is_empty()), "a symbol is left out");
        chunks
    }

    /// The symbols fetched, if the read succeeds. It must then give the right bytes.
    pub(super) fn read(&self, preference: &[usize], wanted: &[usize]) -> Option<Vec<Symbol>> {
        let reader = self.code.reader(preference, wanted)?;
        assert!(reader.reads.is_sorted() && reader.reads.iter().all(|read| preference.contains(&read.position)));
        let homes = wanted.iter().filter_map(|&data_symbol| self.code.home(data_symbol));
        for home in homes.filter(|home| preference.contains(&home.position)) {
            assert!(reader.reads.binary_search(&home).is_ok(), "a usable home is passed over");
        }
        let fetched: Vec<&[u8]> = reader.reads.iter().map(|read| &*self.chunks[read.position][read.index]).collect();
        let decoded = run(&reader.recipe, &fetched, wanted.len(), self.symbol_bytes());
        let is_right = decoded.iter().zip(wanted).all(|(bytes, &data_symbol)| *bytes == self.data[data_symbol]);
        assert!(is_right, "{:?} from {preference:?}", self.code.spec());
        Some(reader.reads.clone())
    }

    /// Whether all the data comes back from `available`. The code must have foretold it.
    pub(super) fn decodes_from(&self, available: Positions) -> bool {
        let everything: Vec<usize> = (0..self.data.len()).collect();
        let decodes = self.read(&available.iter().collect::<Vec<_>>(), &everything).is_some();
        assert_eq!(decodes, self.code.decodable(available), "{:?} from {available:?}", self.code.spec());
        decodes
    }

    /// Decodes from every subset, and compares the margins with what that shows.
    pub(super) fn check_every_subset(&self) {
        let mut margins: std::collections::HashMap<Positions, Option<usize>> = Default::default();
        for available in all_sets(self.code.width()) {
            let after_one_more = available.iter().map(|next| margins[&(available - Positions::only(next))]).min();
            let margin = self.decodes_from(available).then(|| after_one_more.flatten().map_or(0, |rest| rest + 1));
            assert_eq!(self.code.margin(available), margin, "{:?} from {available:?}", self.code.spec());
            margins.insert(available, margin);
        }
    }

    pub(super) fn plan_repair(&self, lost: Positions, absent: Positions, seed: u64) -> Option<Arc<Repair>> {
        let link_cost: Vec<_> = self.egress.iter().map(|&cost| vec![cost; self.code.width()]).collect();
        let Self { objective, planned, ref load, .. } = *self;
        let available = self.all() - lost - absent;
        self.code.repair(&RepairRequest { lost, available, link_cost: &link_cost, objective, planned, load, seed })
    }

    pub(super) fn repair(&mut self, lost: Positions) -> Arc<Repair> {
        self.repair_without(lost, Positions::NONE).expect("the repair is possible")
    }

    /// Rebuilds `lost` from only what is transmitted. An exact repair must give the old bytes.
    pub(super) fn repair_without(&mut self, lost: Positions, absent: Positions) -> Option<Arc<Repair>> {
        let repair = self.plan_repair(lost, absent, 7)?;
        assert_eq!(helpers(&repair) & (lost | absent), Positions::NONE);
        assert_eq!(helpers(&repair).len(), repair.transmissions.len());
        let mut heard = Vec::new();
        for transmission in &repair.transmissions {
            assert!(transmission.reads.is_sorted());
            let chunk = &self.chunks[transmission.helper];
            let read: Vec<Vec<u8>> = transmission.reads.iter().map(|&index| chunk[index].clone()).collect();
            heard.extend(match &transmission.combine {
                Some(combine) => run(combine, &borrowed(&read), transmission.sent, self.symbol_bytes()),
                None => read,
            });
        }
        assert_eq!(heard.len(), symbols_sent(&repair));
        let outputs = lost.iter().map(|position| self.code.symbols_at(position)).sum();
        let mut rebuilt = run(&repair.rebuild, &borrowed(&heard), outputs, self.symbol_bytes()).into_iter();
        for position in lost.iter() {
            let chunk = rebuilt.by_ref().take(self.code.symbols_at(position)).collect();
            let old = std::mem::replace(&mut self.chunks[position], chunk);
            assert!(repair.successor.is_some() || old == self.chunks[position], "{:?} at {lost:?}", self.code.spec());
        }
        if let Some(successor) = &repair.successor {
            self.code = Code::new(successor).unwrap();
        }
        Some(repair)
    }
}
