//! The locally repairable code with unequal locality: an outer code over all groups, and a Cauchy code in each.
//!
//! The outer code is a linearized Reed-Solomon code with one block for each group: the multi-block form of a
//! Gabidulin code, whose field needs a degree of only the largest locality, not the sum of them all. It gives the
//! *rank rule*: survivors decode exactly when, counting at most its locality in each group, they number `data`.

use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::circuit::{Circuit, Wire};
use super::error::{valid_width, within};
use super::family::{Family, Generator};
use super::layout::Layout;
use super::{CodeError, Group, Positions, Repair, RepairRequest, Scheme, Symbol};
use crate::gf::{Extension, Matrix};

/// Bounds the matrices that a decode inverts.
const MOST_DATA_SYMBOLS: usize = 1024;
/// Bounds the search for the outer code's field.
const LARGEST_OUTER_LOCALITY: usize = 32;

pub(super) struct LocalGroups {
    data: usize,
    /// Symbols in a chunk, which is the degree of the outer code's field.
    parts: usize,
    groups: Vec<Members>,
    layout: Layout,
    generator: OnceLock<Matrix>,
    repairs: Cache<(Scheme, Vec<Rebuild>), Repair>,
}

/// Lost positions, and the helpers that they are rebuilt from.
type Rebuild = (Positions, Vec<usize>);

struct Members {
    positions: Positions,
    locality: usize,
}

impl Members {
    /// The group's symbols in terms of its outer ones.
    fn local_code(&self, parts: usize) -> Matrix {
        Matrix::systematic_cauchy(self.positions.len(), self.locality).on_parts(parts)
    }

    /// The first members among `candidates` that give the whole group.
    fn first_sufficient(&self, candidates: &[usize]) -> Option<Vec<usize>> {
        let members = candidates.iter().copied().filter(|&position| self.positions.contains(position));
        Some(members.take(self.locality).collect::<Vec<_>>()).filter(|first| first.len() == self.locality)
    }
}

impl LocalGroups {
    pub(super) fn new(data: u8, groups: &[Group]) -> Result<Self, CodeError> {
        let width = valid_width(groups.iter().map(|group| usize::from(group.size)).sum())?;
        let mut members = Vec::new();
        let mut first = 0;
        for group in groups {
            let size = within("the size of a group", group.size, 1..=width)?;
            let locality = within("the locality of a group", group.locality, 1..=size)?;
            members.push(Members { positions: (first..first + size).collect(), locality });
            first += size;
        }
        let localities = members.iter().map(|group| group.locality);
        let outer_width = localities.clone().sum();
        let data = within("the number of data chunks", data, 1..=outer_width)?;
        // With no outer parity there is no outer code.
        let parts = if data == outer_width { 1 } else { localities.max().unwrap_or(1) };
        within("the largest locality", parts, 1..=LARGEST_OUTER_LOCALITY.min(MOST_DATA_SYMBOLS / data))?;
        let layout = Layout::uniform(width, parts);
        Ok(Self { data, parts, groups: members, layout, generator: OnceLock::new(), repairs: Cache::default() })
    }

    fn generator(&self) -> Generator<'_> {
        let matrix = self.generator.get_or_init(|| {
            let outer = self.outer_code();
            let mut matrix = Matrix::zero(0, self.data_symbols());
            let mut start = 0;
            for group in &self.groups {
                let end = start + group.locality * self.parts;
                matrix.append(&group.local_code(self.parts).times(&outer.select(start..end)));
                start = end;
            }
            matrix
        });
        Generator { matrix, layout: &self.layout }
    }

    /// The positions that store the outer code's symbols as they are.
    fn outer_positions(&self) -> impl Iterator<Item = usize> {
        self.groups.iter().flat_map(|group| group.positions.iter().take(group.locality))
    }

    /// The outer symbols in terms of the data, which are the first of them.
    fn outer_code(&self) -> Matrix {
        if self.outer_positions().count() == self.data {
            return Matrix::systematic_cauchy(self.data, self.data);
        }
        let field = Extension::new(self.parts);
        let mut elements = Vec::new();
        for (group, multiplier) in self.groups.iter().zip(field.with_distinct_norms()) {
            for exponent in 0..group.locality {
                let next = |last: &Vec<u8>| Some(field.multiply(&field.frobenius(last), &multiplier));
                elements.extend(std::iter::successors(Some(field.basis(exponent)), next).take(self.data).flatten());
            }
        }
        let evaluations = field.expand(&elements, self.data);
        evaluations.select(0..self.data_symbols()).express(&evaluations).expect("the outer code is MDS")
    }

    /// The first `data` candidates that count under the rank rule.
    fn first_decodable(&self, candidates: &[usize]) -> Option<Vec<usize>> {
        let mut taken = Positions::NONE;
        for &position in candidates {
            let has_room = |group: &Members| {
                group.positions.contains(position) && (group.positions & taken).len() < group.locality
            };
            if taken.len() < self.data && self.groups.iter().any(has_room) {
                taken.insert(position);
            }
        }
        (taken.len() == self.data).then(|| taken.iter().collect())
    }

    fn groups_touching(&self, positions: Positions) -> impl Iterator<Item = &Members> {
        self.groups.iter().filter(move |group| !(group.positions & positions).is_empty())
    }

    fn local_rebuild(request: &RepairRequest, group: &Members) -> Option<Rebuild> {
        let request = RepairRequest { lost: request.lost & group.positions, ..*request };
        let planned = request.usable_plan().and_then(|plan| group.first_sufficient(&plan.iter().collect::<Vec<_>>()));
        let cheapest = || group.first_sufficient(&request.cheapest_first(request.available & group.positions, 1.0));
        Some((request.lost, planned.or_else(cheapest)?))
    }
}

impl Family for LocalGroups {
    fn name(&self) -> String {
        format!("lrc {} of {}", self.data, self.layout.width())
    }

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn data_symbols(&self) -> usize {
        self.data * self.parts
    }

    fn home(&self, data_symbol: usize) -> Option<Symbol> {
        let position = self.outer_positions().nth(data_symbol / self.parts)?;
        Some(Symbol { position, index: data_symbol % self.parts })
    }

    /// Losses in a group lower the rank only once its spare survivors are gone, so the worst case is a knapsack:
    /// the groups with the fewest spares among those that together hold enough rank.
    fn margin(&self, available: Positions) -> Option<usize> {
        let survivors = |group: &Members| (group.positions & available).len();
        let rank_of = |group: &Members| survivors(group).min(group.locality);
        let excess = self.groups.iter().map(rank_of).sum::<usize>().checked_sub(self.data)?;
        let mut spares_to_expose = vec![usize::MAX; excess + 2];
        spares_to_expose[0] = 0;
        for group in &self.groups {
            let (rank, spares) = (rank_of(group), survivors(group) - rank_of(group));
            for exposed in (1..=excess + 1).rev() {
                let with_group = spares_to_expose[exposed.saturating_sub(rank)].saturating_add(spares);
                spares_to_expose[exposed] = spares_to_expose[exposed].min(with_group);
            }
        }
        Some(excess + spares_to_expose[excess + 1])
    }

    /// In two stages, since a local parity is far cheaper from its group than from all the data.
    fn encode(&self, circuit: &mut Circuit, outputs: &[usize]) -> Vec<Wire> {
        let mut outer = self.generator().encode(circuit, &self.layout.numbers(self.outer_positions())).into_iter();
        let mut stored = Vec::new();
        for group in &self.groups {
            let own: Vec<Wire> = outer.by_ref().take(group.locality * self.parts).collect();
            stored.extend(circuit.multiply(&group.local_code(self.parts), &own));
        }
        outputs.iter().map(|&number| stored[number]).collect()
    }

    fn sources(&self, preference: &[usize], missing: &[usize]) -> Option<Vec<usize>> {
        let homes = missing.iter().filter_map(|&data_symbol| self.home(data_symbol));
        let groups = self.groups_touching(homes.map(|home| home.position).collect());
        let local: Option<Vec<_>> = groups.map(|group| group.first_sufficient(preference)).collect();
        local.map(|sets| sets.concat()).or_else(|| self.first_decodable(preference))
    }

    fn decode(&self, circuit: &mut Circuit, sources: &[usize], missing: &[usize]) -> Option<Vec<Wire>> {
        self.generator().decode(circuit, sources, missing)
    }

    fn repair(&self, request: &RepairRequest) -> Option<Arc<Repair>> {
        let local = self.groups_touching(request.lost).map(|group| Self::local_rebuild(request, group)).collect();
        let route = match local {
            Some(rebuilds) => (Scheme::LocalGroup, rebuilds),
            None => {
                let helpers = self.first_decodable(&request.cheapest_first(request.available, 1.0))?;
                // A global parity is a group of one, and has no other way.
                let is_global = self.groups_touching(request.lost).all(|group| group.positions.len() == 1);
                (if is_global { Scheme::WholeChunks } else { Scheme::FullDecode }, vec![(request.lost, helpers)])
            }
        };
        self.repairs.get_or_build(route, |(scheme, rebuilds)| {
            Repair::exact(*scheme, &self.layout, |circuit| {
                let rebuild = |(lost, helpers): &Rebuild| self.generator().rebuild(circuit, helpers, *lost);
                Some(rebuilds.iter().map(rebuild).collect::<Option<Vec<_>>>()?.concat())
            })
        })
    }
}
