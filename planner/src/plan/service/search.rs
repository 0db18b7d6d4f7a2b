//! The fewest nodes for some demands: the integer programme of Proposition 2, tried from its easy forms up.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use microlp::{ComparisonOp, OptimizationDirection, Problem, SolveOptions, Variable};
use num_traits::ToPrimitive;
use parking_lot::Mutex;

use super::demands::{Demands, MOST_EXACT_FILES, RecoverySet, is_outside, recovery_sets};
use super::region::Region;

/// For up to four files this only guards against a stuck solver; the search takes far less.
const EXACT_TIME_LIMIT: Duration = Duration::from_secs(60);
const TIME_LIMIT: Duration = Duration::from_secs(4);

/// Rates are raised by this much when the solver's tolerance let through a scheme that falls just short.
const MARGIN: f64 = 1e-4;

const MOST_REMEMBERED: usize = 16;

pub(super) struct Scheme {
    /// The content of each node, single files first.
    pub contents: Vec<usize>,
    /// Whether no smaller scheme exists.
    pub is_fewest: bool,
    pub lower_bounds: Vec<(&'static str, usize)>,
}

/// Answers are kept, because a mounted pool asks again whenever its nodes change, and must get the same one.
pub(super) fn fewest_nodes(demands: &Demands) -> Arc<Scheme> {
    static REMEMBERED: Mutex<Vec<(Demands, Arc<Scheme>)>> = Mutex::new(Vec::new());
    if let Some((_, scheme)) = REMEMBERED.lock().iter().find(|(known, _)| known == demands) {
        return Arc::clone(scheme);
    }
    let limit = if demands.files() <= MOST_EXACT_FILES { EXACT_TIME_LIMIT } else { TIME_LIMIT };
    let scheme = Arc::new(Search { demands, deadline: Instant::now() + limit }.run());
    let mut remembered = REMEMBERED.lock();
    remembered.truncate(MOST_REMEMBERED - 1);
    remembered.insert(0, (demands.clone(), Arc::clone(&scheme)));
    scheme
}

struct Search<'a> {
    demands: &'a Demands,
    deadline: Instant,
}

#[derive(Default)]
struct Answer {
    contents: Option<Vec<usize>>,
    /// Whether there is nothing smaller; with no contents, nothing at all.
    is_proved: bool,
}

impl Search<'_> {
    fn run(&self) -> Scheme {
        let (demands, files) = (self.demands, self.demands.files());
        let is_exact = files <= MOST_EXACT_FILES;
        let mut best = if is_exact { demands.copies() } else { self.in_blocks() };
        let mut lower_bounds = demands.theorem_bounds();
        let highest = |bounds: &[(&str, usize)]| bounds.iter().map(|(_, nodes)| *nodes).max().unwrap_or(0);
        let relaxed = self.part(3).solve(&[], 0.0, highest(&lower_bounds)..=best.len());
        if let Some(contents) = relaxed.contents {
            lower_bounds.extend(relaxed.is_proved.then_some(("corollary 1", contents.len())));
            if !is_exact && contents.len() < best.len() && Region::new(files, &contents).meets(demands) {
                best = contents;
            }
        }
        let least = highest(&lower_bounds);
        // Pairs come first: they solve quickly, nearly always suffice, and cost a reader the least.
        let mut is_fewest = false;
        for largest in [2].into_iter().chain((is_exact && files > 2).then_some(files)) {
            if best.len() > least {
                let sets = recovery_sets(&demands.masks().collect::<Vec<_>>(), largest);
                let answer = self.solve_and_check(&sets, least..=best.len() - 1);
                is_fewest = answer.is_proved && largest >= files;
                best = answer.contents.unwrap_or(best);
            }
        }
        best.sort_by_key(|&content| (content.count_ones(), content));
        Scheme { is_fewest: is_fewest || best.len() == least, contents: best, lower_bounds }
    }

    /// The same search with one part in `parts` of the time left.
    fn part(&self, parts: u32) -> Self {
        let now = Instant::now();
        Self { deadline: now + self.deadline.saturating_duration_since(now) / parts, ..*self }
    }

    /// Small blocks of files, each coded on nodes of its own.
    fn in_blocks(&self) -> Vec<usize> {
        let files = self.demands.files();
        let block = |files: std::ops::Range<usize>| {
            let scheme = Search { demands: &self.demands.only(files.clone()), deadline: self.part(4).deadline }.run();
            scheme.contents.into_iter().map(move |content| content << files.start)
        };
        block(0..files.div_ceil(2)).chain(block(files.div_ceil(2)..files)).collect()
    }

    fn solve_and_check(&self, sets: &[RecoverySet], nodes: RangeInclusive<usize>) -> Answer {
        let holds = |answer: &Answer| {
            answer.contents.as_ref().is_none_or(|found| Region::new(self.demands.files(), found).meets(self.demands))
        };
        let first = self.solve(sets, 0.0, nodes.clone());
        if holds(&first) {
            return first;
        }
        Some(Answer { is_proved: false, ..self.solve(sets, MARGIN, nodes) }).filter(holds).unwrap_or_default()
    }

    /// With no `sets` only the hyperplanes count, which is Corollary 1's bound.
    fn solve(&self, sets: &[RecoverySet], margin: f64, nodes: RangeInclusive<usize>) -> Answer {
        let demands = self.demands;
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let mut counter = |content| (content, problem.add_integer_var(1.0, (0, *nodes.end() as i32)));
        let counts: Vec<(usize, Variable)> = demands.masks().map(&mut counter).collect();
        let sum = |counted: &dyn Fn(usize) -> bool| -> Vec<(Variable, f64)> {
            counts.iter().filter(|(content, _)| counted(*content)).map(|&(_, count)| (count, 1.0)).collect()
        };
        problem.add_constraint(sum(&|_| true), ComparisonOp::Ge, *nodes.start() as f64);
        problem.add_constraint(sum(&|_| true), ComparisonOp::Le, *nodes.end() as f64);
        for hyperplane in demands.masks() {
            let least = demands.least_outside(hyperplane) as f64;
            problem.add_constraint(sum(&|content| is_outside(content, hyperplane)), ComparisonOp::Ge, least);
        }
        for rates in demands.vectors.iter().filter(|_| !sets.is_empty()) {
            let rates: Vec<f64> = rates.iter().map(|rate| rate.to_f64().unwrap_or(0.0)).collect();
            let mut served = vec![Vec::new(); rates.len()];
            let mut loads: Vec<_> = counts.iter().map(|&(_, count)| vec![(count, -1.0)]).collect();
            for set in sets.iter().filter(|set| rates[set.file] > 0.0) {
                let flow = (problem.add_var(0.0, (0.0, f64::INFINITY)), 1.0);
                served[set.file].push(flow);
                set.contents.iter().for_each(|content| loads[content - 1].push(flow));
            }
            for (flows, rate) in served.into_iter().zip(rates).filter(|(flows, _)| !flows.is_empty()) {
                problem.add_constraint(flows, ComparisonOp::Ge, rate + margin);
            }
            loads.into_iter().for_each(|load| problem.add_constraint(load, ComparisonOp::Le, 0.0));
        }

        let mut options = SolveOptions::default();
        options.time_limit = Some(self.deadline.saturating_duration_since(Instant::now()));
        match problem.solve_with(options) {
            Ok(outcome) => {
                let contents = outcome.solution().map(|solution| {
                    let copies =
                        |&(content, count)| std::iter::repeat_n(content, solution.var_value(count).round() as usize);
                    counts.iter().flat_map(copies).collect()
                });
                Answer { contents, is_proved: outcome.is_optimal() }
            }
            // After a numerical failure the scheme in hand stands, and the plan says that it is not proved best.
            Err(fault) => Answer { contents: None, is_proved: matches!(fault, microlp::Error::Infeasible) },
        }
    }
}
