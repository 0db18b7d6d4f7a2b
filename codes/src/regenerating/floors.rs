//! The rank that each set of positions must keep, so that every later repair can succeed too.
//!
//! A set's *floor* is its min-cut in the information flow graph, over all histories of repairs. Checking only that
//! every `needed` positions decode is not enough away from the minimum-storage point: a smaller set that falls below
//! its floor passes that check, and makes a later repair impossible.
//!
//! Suppose that all sets are at their floors or above. By Rado's theorem, generic coefficients keep it so if, for
//! every set U of old positions, the helpers outside U send at least floor(U and the newcomers) - floor(U).

use super::rule::Rule;
use crate::{CodeError, Positions};

/// Sets that differ only within the rule's classes are of one *kind*. This bounds the table of kinds.
const MOST_KINDS: usize = 1 << 16;
/// Bounds the work of checking one draw.
const MOST_CHECKED_SETS: usize = 20_000;

pub(super) struct Floors {
    classes: Vec<Class>,
    by_kind: Vec<usize>,
    /// The kinds whose floors follow from no other set's.
    binding: Vec<usize>,
}

struct Class {
    members: Positions,
    /// What one more member adds to the number of a kind.
    weight: usize,
    /// For each count, that many of the first members.
    prefixes: Vec<Positions>,
}

impl Class {
    fn count_in(&self, kind: usize) -> usize {
        kind / self.weight % self.prefixes.len()
    }
}

/// The conditions on the helpers' amounts for one set of losses.
pub(super) struct Demands {
    /// The members of each class that are not lost.
    classes: Vec<Positions>,
    /// Any helpers, so many from each class, must together send so much.
    needs: Vec<(Vec<usize>, usize)>,
}

impl Floors {
    pub(super) fn new(rule: &Rule, needed: usize, data_symbols: usize) -> Result<Self, CodeError> {
        let too_long = CodeError::CheckTooLong { most: MOST_CHECKED_SETS };
        let mut classes = Vec::new();
        let mut kinds = 1;
        for &members in &rule.classes {
            let prefixes = (0..=members.len()).map(|count| members.iter().take(count).collect()).collect();
            classes.push(Class { members, weight: kinds, prefixes });
            kinds *= members.len() + 1;
            if kinds > MOST_KINDS {
                return Err(too_long);
            }
        }
        let mut floors = Self { classes, by_kind: vec![0; kinds], binding: Vec::new() };
        floors.fill(rule, data_symbols);

        let decoding_kinds = (0..kinds).filter(|&kind| floors.example(kind).len() >= needed);
        let min_cut = decoding_kinds.map(|kind| floors.by_kind[kind]).min().unwrap_or(0);
        if min_cut < data_symbols {
            return Err(CodeError::AboveMinCut { data_symbols, min_cut });
        }
        floors.binding = (1..kinds).filter(|&kind| floors.binds(rule, kind)).collect();
        let sets_of = |&kind: &usize| {
            floors.classes.iter().map(|class| binomial(class.members.len(), class.count_in(kind))).product::<u128>()
        };
        if floors.binding.iter().map(sets_of).sum::<u128>() > MOST_CHECKED_SETS as u128 {
            return Err(too_long);
        }
        Ok(floors)
    }

    /// A set's last newcomers add what they store or what they heard from outside it, whichever is less.
    fn fill(&mut self, rule: &Rule, data_symbols: usize) {
        for kind in 1..self.by_kind.len() {
            let set = self.example(kind);
            let mut floor = data_symbols;
            for class in &self.classes {
                let count = class.count_in(kind);
                for newcomers in 1..=count.min(rule.batch) {
                    let last = class.prefixes[count] - class.prefixes[count - newcomers];
                    let newcomer = last.iter().next().expect("there is a newcomer");
                    let added = rule.heard_from_outside(newcomer, set - last).min(newcomers * rule.stored[newcomer]);
                    floor = floor.min(self.by_kind[kind - newcomers * class.weight] + added);
                }
            }
            self.by_kind[kind] = floor;
        }
        // A cut around a larger set also cuts off the smaller one.
        for kind in (1..self.by_kind.len()).rev() {
            for class in self.classes.iter().filter(|class| class.count_in(kind) > 0) {
                self.by_kind[kind - class.weight] = self.by_kind[kind - class.weight].min(self.by_kind[kind]);
            }
        }
    }

    /// A floor follows from a subset's that is as high, or from a superset's that is higher by all that it adds.
    fn binds(&self, rule: &Rule, kind: usize) -> bool {
        let floor = self.by_kind[kind];
        self.classes.iter().all(|class| {
            let count = class.count_in(kind);
            let from_subset = count > 0 && self.by_kind[kind - class.weight] >= floor;
            let from_superset = (class.members.iter().nth(count))
                .is_some_and(|added| self.by_kind[kind + class.weight] >= floor + rule.stored[added]);
            !from_subset && !from_superset
        })
    }

    fn example(&self, kind: usize) -> Positions {
        self.classes.iter().fold(Positions::NONE, |set, class| set | class.prefixes[class.count_in(kind)])
    }

    /// The sets whose rank must be checked after `newcomers` are rebuilt, each with its floor.
    pub(super) fn sets_to_check(&self, newcomers: Positions) -> Vec<(Positions, usize)> {
        let mut checks = Vec::new();
        for &kind in &self.binding {
            let mut sets = vec![Positions::NONE];
            for class in &self.classes {
                let choices = subsets(class.members, class.count_in(kind));
                sets = sets.iter().flat_map(|&set| choices.iter().map(move |&choice| set | choice)).collect();
            }
            let changed = sets.into_iter().filter(|&set| !(set & newcomers).is_empty());
            checks.extend(changed.map(|set| (set, self.by_kind[kind])));
        }
        checks
    }

    pub(super) fn demands(&self, lost: Positions) -> Demands {
        let classes: Vec<Positions> = self.classes.iter().map(|class| class.members - lost).collect();
        let lost_kind: usize = self.classes.iter().map(|class| (class.members & lost).len() * class.weight).sum();
        let need = |kind: usize| {
            let outside =
                self.classes.iter().zip(&classes).map(|(class, old)| old.len().checked_sub(class.count_in(kind)));
            let outside = outside.collect::<Option<Vec<usize>>>()?;
            Some((outside, self.by_kind[kind + lost_kind] - self.by_kind[kind])).filter(|&(_, rise)| rise > 0)
        };
        let needs = (0..self.by_kind.len()).filter_map(need).collect();
        Demands { classes, needs }
    }
}

impl Demands {
    /// Whether a repair in which each position sends its amount can keep every floor.
    pub(super) fn are_met_by(&self, amounts: &[usize]) -> bool {
        let least_sums = |class: &Positions| {
            let mut sums: Vec<usize> = class.iter().map(|member| amounts[member]).chain([0]).collect();
            sums.sort_unstable();
            (1..sums.len()).for_each(|count| sums[count] += sums[count - 1]);
            sums
        };
        let least: Vec<Vec<usize>> = self.classes.iter().map(least_sums).collect();
        let sent_by = |counts: &[usize]| counts.iter().zip(&least).map(|(&count, sums)| sums[count]).sum::<usize>();
        self.needs.iter().all(|(counts, rise)| sent_by(counts) >= *rise)
    }
}

pub(crate) fn binomial(all: usize, chosen: usize) -> u128 {
    (0..chosen).fold(1, |ways, taken| ways * (all - taken) as u128 / (taken + 1) as u128)
}

fn subsets(members: Positions, count: usize) -> Vec<Positions> {
    match members.iter().next().map(Positions::only) {
        _ if count == members.len() => vec![members],
        Some(first) if count > 0 => {
            let with_first = subsets(members - first, count - 1).into_iter().map(|set| set | first);
            with_first.chain(subsets(members - first, count)).collect()
        }
        _ => vec![Positions::NONE],
    }
}
