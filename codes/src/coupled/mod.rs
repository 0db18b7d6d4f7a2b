//! The two minimum-storage codes in planes: their interface, and their choice of helpers.
//!
//! In both, a position at a digit with q seats is rebuilt from one part in q of `data` + q - 1 chunks. In the
//! coupled-layer code each digit is one section, all of which must help; with sections of one size it is the ordinary
//! Clay code. With shared digits any helpers will do, but positions may share a seat, and such *twins* send all they
//! have.

mod blocks;
mod grid;
mod points;
mod seating;
mod solver;

use std::sync::Arc;

use self::blocks::BlockSolver;
use self::grid::Grid;
use self::seating::Seating;
use self::solver::Solver;
use super::cache::{Cache, RECIPES};
use super::circuit::{Circuit, Wire};
use super::family::{Family, first_sorted};
use super::layout::Layout;
use super::{CodeError, Digit, Positions, Repair, RepairRequest, Scheme, Section, Symbol, Transmission};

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
    pub(super) fn in_sections(parity: u8, sections: &[Section]) -> Result<Self, CodeError> {
        Seating::in_sections(parity, sections).map(Self::new)
    }

    pub(super) fn at_digits(parity: u8, digits: &[Digit]) -> Result<Self, CodeError> {
        let seating = Seating::at_digits(parity, digits)?;
        points::check(seating.parity, digits)?;
        Ok(Self::new(seating))
    }

    fn new(seating: Seating) -> Self {
        let layout = Layout::uniform(seating.width(), seating.planes);
        Self { seating, layout, repairs: Cache::within(&RECIPES), cells: Cache::default() }
    }

    fn data(&self) -> usize {
        self.seating.width() - self.seating.parity
    }

    /// Derives the stored symbols with the given numbers: those of `lost` from its own planes, or any by a decode.
    fn derive(&self, circuit: &mut Circuit, helpers: Positions, lost: Option<usize>, numbers: &[usize]) -> Vec<Wire> {
        let mut solve: Box<dyn FnMut(Symbol) -> Wire> = if self.seating.is_paired() {
            let mut solver = Solver::new(&self.seating, circuit, helpers, lost);
            Box::new(move |symbol| solver.symbol(symbol))
        } else {
            let mut solver = BlockSolver::new(&self.seating, circuit, helpers, lost);
            Box::new(move |symbol| solver.symbol(symbol))
        };
        let symbols: Vec<_> = numbers.iter().map(|&number| self.layout.symbol(number)).collect();
        // Plane by plane, so that what a plane leaves behind is used while it is still in the cache.
        let mut by_plane = symbols.clone();
        by_plane.sort_by_key(|symbol| symbol.index);
        for symbol in by_plane {
            solve(symbol);
        }
        symbols.into_iter().map(solve).collect()
    }

    fn route(&self, request: &RepairRequest) -> Option<Route> {
        if let (Some(planned), Some(lost)) = (request.usable_plan(), request.lost.iter().next()) {
            if planned.len() == self.data() {
                return Some(Route::Decode(Scheme::WholeChunks, planned));
            }
            if planned.len() == self.helper_count(lost) && (self.seating.needed_by(lost) - planned).is_empty() {
                return Some(Route::Layers(vec![planned]));
            }
        }
        let whole: Positions =
            request.cheapest_first(request.available, 1.0).get(..self.data())?.iter().copied().collect();
        if request.lost.iter().all(|lost| self.seating.parts(lost) == 1) {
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
                Some(self.derive(circuit, *helpers, None, &self.layout.numbers(lost.iter())))
            }),
            Route::Layers(layers) => Repair::exact(Scheme::CoupledLayers, &self.layout, |circuit| {
                let rebuild =
                    |(lost, &helpers)| self.derive(circuit, helpers, Some(lost), &self.layout.numbers([lost]));
                Some(lost.iter().zip(layers).flat_map(rebuild).collect())
            }),
        })
    }

    fn helper_count(&self, lost: usize) -> usize {
        self.data() + self.seating.parts(lost) - 1
    }

    fn cheapest_helpers(&self, request: &RepairRequest, lost: usize) -> Option<Positions> {
        self.first_helpers(&request.cheapest_first(request.available, 1.0 / self.seating.parts(lost) as f64), lost)
    }

    /// The helpers that the repair of `lost` needs, and as many as it takes of the first other `candidates`.
    fn first_helpers(&self, candidates: &[usize], lost: usize) -> Option<Positions> {
        let needed = self.seating.needed_by(lost);
        let others = candidates.iter().copied().filter(|&candidate| !needed.contains(candidate));
        let helpers = needed | others.take(self.helper_count(lost).checked_sub(needed.len())?).collect();
        let are_there = (needed - candidates.iter().copied().collect()).is_empty();
        (are_there && helpers.len() == self.helper_count(lost)).then_some(helpers)
    }

    /// The part of its chunk that `helper` sends, if the planes of the losses overlap as independent events do.
    fn share(&self, lost: Positions, layers: &[Positions], helper: usize) -> f64 {
        let served = lost.iter().zip(layers).filter(|(_, helpers)| helpers.contains(helper));
        let part = |lost| if self.seating.twins(lost).contains(helper) { 1 } else { self.seating.parts(lost) };
        1.0 - served.map(|(lost, _)| 1.0 - 1.0 / part(lost) as f64).product::<f64>()
    }

    /// The sets of helpers among which a search may beat `route`.
    fn worth_a_search(&self, request: &RepairRequest, route: &Route) -> Vec<Positions> {
        let is_fallback = matches!(route, Route::Decode(Scheme::FullDecode, _));
        if !is_fallback && request.lost.len() == 1 {
            return Vec::new();
        }
        // A helper that is merely slow is better left out, as if it were away.
        let ranked = request.cheapest_first(request.available, 1.0);
        let is_slow = |pair: &&[usize; 2]| request.cost_from(pair[1]) > request.cost_from(pair[0]);
        let quick = ranked.last_chunk().filter(is_slow).map(|pair| request.available - Positions::only(pair[1]));
        // With no chunk to spare, all of each is needed.
        [request.available].into_iter().chain(quick).filter(|helpers| helpers.len() > self.data()).collect()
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
        self.derive(circuit, Positions::all(self.data()), None, outputs)
    }

    /// One symbol takes a single plane of a repair, where a decode may take several.
    fn sources(&self, preference: &[usize], missing: &[usize]) -> Option<Vec<usize>> {
        let helpers = match *missing {
            [only] if self.seating.is_paired() => self.first_helpers(preference, self.layout.symbol(only).position),
            _ => None,
        };
        helpers.map(|helpers| helpers.iter().collect()).or_else(|| first_sorted(preference, self.data()))
    }

    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        let lost = (sources.len() > self.data()).then(|| self.layout.symbol(missing[0]).position);
        Some(self.derive(circuit, sources.iter().copied().collect(), lost, missing))
    }

    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        let route = self.route(request)?;
        let searches = self.worth_a_search(request, &route);
        let price = |repair: &Repair| {
            let chunks = |sent: &Transmission| (sent.helper, sent.sent as f64 / self.seating.planes as f64);
            request.price(repair.transmissions.iter().map(chunks))
        };
        let usual = self.build(request.lost, route)?;
        let searched = searches.into_iter().filter_map(|helpers| self.build(request.lost, Route::Grid(helpers)));
        Some(searched.fold(usual, |best, other| if price(&other).is_below(price(&best)) { other } else { best }))
    }
}
