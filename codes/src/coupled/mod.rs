//! The coupled-layer code, with sections that may differ in size: its interface, and its choice of helpers.
//!
//! With sections of one size it is the ordinary Clay code. A member of a section with q seats is rebuilt from one
//! part in q of any `data` + q - 1 chunks that include the rest of its section.

mod grid;
mod seating;
mod solver;

use std::sync::Arc;

use self::grid::Grid;
use self::seating::Seating;
use self::solver::Solver;
use super::cache::Cache;
use super::circuit::{Circuit, Wire};
use super::family::{Family, first_sorted};
use super::layout::Layout;
use super::{CodeError, Positions, Repair, RepairRequest, Scheme, Section, Transmission};

pub(super) struct Coupled {
    seating: Seating,
    layout: Layout,
    repairs: Cache<(Positions, Route), Repair>,
    /// What each search has found, by lost positions and helpers. It outlasts the recipes, which are large.
    cells: Cache<(Positions, Positions), Vec<usize>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Route {
    /// Decode from the whole chunks of these helpers.
    Decode(Scheme, Positions),
    /// Each lost position, in order, has its own helpers. A symbol that several need is sent once.
    Layers(Vec<Positions>),
    /// Whatever a search finds among these helpers.
    Grid(Positions),
}

impl Coupled {
    pub(super) fn new(parity: u8, sections: &[Section]) -> Result<Self, CodeError> {
        let seating = Seating::new(parity, sections)?;
        let layout = Layout::uniform(seating.width(), seating.planes);
        Ok(Self { seating, layout, repairs: Cache::default(), cells: Cache::default() })
    }

    fn data(&self) -> usize {
        self.seating.width() - self.seating.parity
    }

    /// Derives the stored symbols with the given numbers.
    fn derive(&self, mut solver: Solver, numbers: &[usize]) -> Vec<Wire> {
        let symbols: Vec<_> = numbers.iter().map(|&number| self.layout.symbol(number)).collect();
        // Plane by plane, so that what a plane leaves behind is used while it is still in the cache.
        let mut by_plane = symbols.clone();
        by_plane.sort_by_key(|symbol| symbol.index);
        for symbol in by_plane {
            solver.symbol(symbol);
        }
        symbols.into_iter().map(|symbol| solver.symbol(symbol)).collect()
    }

    fn route(&self, request: &RepairRequest) -> Option<Route> {
        if let (Some(planned), Some(lost)) = (request.usable_plan(), request.lost.iter().next()) {
            if planned.len() == self.data() {
                return Some(Route::Decode(Scheme::WholeChunks, planned));
            }
            if planned.len() == self.helper_count(lost) && (self.seating.mates(lost) - planned).is_empty() {
                return Some(Route::Layers(vec![planned]));
            }
        }
        let whole: Positions =
            request.cheapest_first(request.available, 1.0).get(..self.data())?.iter().copied().collect();
        if request.lost.iter().all(|lost| self.seating.section_of(lost).len() == 1) {
            return Some(Route::Decode(Scheme::WholeChunks, whole));
        }
        let layers: Option<Vec<_>> = request.lost.iter().map(|lost| self.cheapest_helpers(request, lost)).collect();
        let whole_price = request.price(whole.iter().map(|helper| (helper, 1.0)));
        let is_no_dearer = |layers: &Vec<Positions>| {
            let shares = request.available.iter().map(|helper| (helper, self.share(request.lost, layers, helper)));
            !whole_price.is_below(request.price(shares))
        };
        Some(layers.filter(is_no_dearer).map_or(Route::Decode(Scheme::FullDecode, whole), Route::Layers))
    }

    fn build(&self, lost: Positions, route: Route) -> Option<Arc<Repair>> {
        self.repairs.get_or_build((lost, route), |(lost, route)| match route {
            Route::Grid(helpers) => Repair::exact(Scheme::CoupledLayers, &self.layout, |circuit| {
                let grid = Grid::new(&self.seating, *lost, *helpers)?;
                grid.rebuild(circuit, &self.cells.get_or_build((*lost, *helpers), |_| grid.search())?)
            }),
            Route::Decode(scheme, helpers) => Repair::exact(*scheme, &self.layout, |circuit| {
                Some(self.derive(Solver::decoding(&self.seating, circuit, *helpers), &self.layout.numbers(lost.iter())))
            }),
            Route::Layers(layers) => Repair::exact(Scheme::CoupledLayers, &self.layout, |circuit| {
                let rebuild = |(lost, &helpers)| {
                    self.derive(Solver::repairing(&self.seating, circuit, lost, helpers), &self.layout.numbers([lost]))
                };
                Some(lost.iter().zip(layers).flat_map(rebuild).collect())
            }),
        })
    }

    fn helper_count(&self, lost: usize) -> usize {
        self.data() + self.seating.section_of(lost).len() - 1
    }

    fn cheapest_helpers(&self, request: &RepairRequest, lost: usize) -> Option<Positions> {
        let mates = self.seating.mates(lost);
        if !(mates - request.available).is_empty() {
            return None;
        }
        let others =
            request.cheapest_first(request.available - mates, 1.0 / self.seating.section_of(lost).len() as f64);
        Some(mates | others.get(..self.helper_count(lost) - mates.len())?.iter().copied().collect())
    }

    /// The part of its chunk that `helper` sends. The losses are in different sections, so their planes overlap as
    /// independent events do.
    fn share(&self, lost: Positions, layers: &[Positions], helper: usize) -> f64 {
        let served = lost.iter().zip(layers).filter(|(_, helpers)| helpers.contains(helper));
        1.0 - served.map(|(lost, _)| 1.0 - 1.0 / self.seating.section_of(lost).len() as f64).product::<f64>()
    }
}

impl Family for Coupled {
    fn name(&self) -> String {
        format!("msr {}+{}", self.data(), self.seating.parity)
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn data_symbols(&self) -> usize {
        self.data() * self.seating.planes
    }

    fn margin(&self, available: Positions) -> Option<usize> {
        available.len().checked_sub(self.data())
    }

    fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire> {
        self.derive(Solver::decoding(&self.seating, circuit, Positions::all(self.data())), outputs)
    }

    fn sources(&self, preference: &[usize], _missing: &[usize]) -> Option<Vec<usize>> {
        first_sorted(preference, self.data())
    }

    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        Some(self.derive(Solver::decoding(&self.seating, circuit, sources.iter().copied().collect()), missing))
    }

    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        let route = self.route(request)?;
        let is_fallback = matches!(route, Route::Decode(Scheme::FullDecode, _));
        // With no chunk to spare, all of each is needed.
        let is_worth_a_search = (is_fallback || request.lost.len() > 1) && request.available.len() > self.data();
        let searched = is_worth_a_search.then(|| self.build(request.lost, Route::Grid(request.available))).flatten();
        let price = |repair: &Repair| {
            let chunks = |sent: &Transmission| (sent.helper, sent.sent as f64 / self.seating.planes as f64);
            request.price(repair.transmissions.iter().map(chunks))
        };
        let usual = self.build(request.lost, route)?;
        Some(searched.filter(|searched| price(searched).is_below(price(&usual))).unwrap_or(usual))
    }
}
