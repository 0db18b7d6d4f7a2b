//! The rates that a scheme can serve, in exact arithmetic. This is what checks the floating-point solver.

use num_rational::BigRational;
use num_traits::{One, Signed, Zero};

use super::demands::{Demands, RecoverySet, is_outside, recovery_sets};
use mendfs_codes::MAX_RECOVERY_SET;

/// Past these, which four files never reach, the largest recovery sets are left out. That can only understate rates.
const MOST_CONTENTS: usize = 32;
const MOST_SETS: usize = 600;

pub(super) struct Region {
    files: usize,
    /// Each content, and how many nodes store it.
    nodes: Vec<(usize, usize)>,
    sets: Vec<RecoverySet>,
}

impl Region {
    /// `scheme` has the content of each node.
    pub fn new(files: usize, scheme: &[usize]) -> Self {
        let mut sorted = scheme.to_vec();
        sorted.sort_unstable();
        let nodes = sorted.chunk_by(PartialEq::eq).map(|same| (same[0], same.len())).collect();
        sorted.dedup();
        let mut sets = recovery_sets(&sorted, if sorted.len() <= MOST_CONTENTS { MAX_RECOVERY_SET } else { 2 });
        sets.truncate(MOST_SETS);
        Self { files, nodes, sets }
    }

    pub fn meets(&self, demands: &Demands) -> bool {
        let outside = |hyperplane| -> usize {
            self.nodes.iter().filter(|(content, _)| is_outside(*content, hyperplane)).map(|(_, count)| count).sum()
        };
        let all = vec![BigRational::one(); self.files];
        demands.masks().all(|hyperplane| outside(hyperplane) > demands.tolerate)
            && demands.vectors.iter().all(|rates| self.best_rates(&all, rates) == *rates)
    }

    /// The corners of the region of the first two files while the others are idle, from the origin round to the
    /// second file's axis. There must be two files.
    pub fn outline(&self) -> Vec<[BigRational; 2]> {
        let all_nodes = BigRational::from_integer(self.nodes.iter().map(|(_, count)| count).sum::<usize>().into());
        let padded = |pair: &[BigRational; 2]| {
            pair.iter().cloned().chain(std::iter::repeat(BigRational::zero())).take(self.files).collect::<Vec<_>>()
        };
        let limits = padded(&[all_nodes.clone(), all_nodes]);
        let furthest = |direction: &[BigRational; 2]| {
            let rates = self.best_rates(&padded(direction), &limits);
            [rates[0].clone(), rates[1].clone()]
        };
        let (zero, one) = (BigRational::zero, BigRational::one);
        let mut corners = vec![[zero(), zero()], furthest(&[one(), zero()]), furthest(&[zero(), one()])];
        let mut edge = 1;
        while let Some([from, to]) = corners.get(edge..edge + 2) {
            let outward = [&to[1] - &from[1], &from[0] - &to[0]];
            let reach = |point: &[BigRational; 2]| &point[0] * &outward[0] + &point[1] * &outward[1];
            let found = furthest(&outward);
            if reach(&found) > reach(from) { corners.insert(edge + 1, found) } else { edge += 1 }
        }
        corners
    }

    /// The rates, each within its limit, with the largest weighted sum.
    fn best_rates(&self, weights: &[BigRational], limits: &[BigRational]) -> Vec<BigRational> {
        let sets: Vec<&RecoverySet> = self.sets.iter().filter(|set| limits[set.file].is_positive()).collect();
        let row = |is_in: &dyn Fn(&RecoverySet) -> bool| sets.iter().map(|set| is_in(set)).collect();
        let of_node = |&(content, count): &(usize, usize)| {
            (row(&|set| set.contents.contains(&content)), BigRational::from_integer(count.into()))
        };
        let of_file = |file: usize| (row(&|set| set.file == file), limits[file].clone());
        let rows = self.nodes.iter().map(of_node).chain((0..self.files).map(of_file)).collect();
        let flows = pack(sets.iter().map(|set| weights[set.file].clone()).collect(), rows);
        let mut rates = vec![BigRational::zero(); self.files];
        sets.iter().zip(flows).for_each(|(set, flow)| rates[set.file] += flow);
        rates
    }
}

/// The amounts with the largest gain, where each row caps the sum of some of them and every amount is in some row.
/// The simplex method with Bland's rule, which cannot cycle.
fn pack(mut gains: Vec<BigRational>, rows: Vec<(Vec<bool>, BigRational)>) -> Vec<BigRational> {
    let (amounts, columns) = (gains.len(), gains.len() + rows.len());
    let number = |is_one: bool| if is_one { BigRational::one() } else { BigRational::zero() };
    let with_slack = |(row, (members, cap)): (usize, (Vec<bool>, BigRational))| {
        members
            .into_iter()
            .chain((amounts..columns).map(|column| column == amounts + row))
            .map(number)
            .chain([cap])
            .collect()
    };
    let mut table: Vec<Vec<BigRational>> = rows.into_iter().enumerate().map(with_slack).collect();
    let mut basis: Vec<usize> = (amounts..columns).collect();
    gains.resize(columns, BigRational::zero());
    while let Some(entering) = gains.iter().position(Signed::is_positive) {
        let leaving = (0..table.len())
            .filter(|&row| table[row][entering].is_positive())
            .min_by_key(|&row| (&table[row][columns] / &table[row][entering], basis[row]))
            .expect("every amount is capped");
        let pivot: Vec<BigRational> = table[leaving].iter().map(|entry| entry / &table[leaving][entering]).collect();
        for row in table.iter_mut().chain([&mut gains]).filter(|row| !row[entering].is_zero()) {
            let factor = row[entering].clone();
            row.iter_mut().zip(&pivot).filter(|(_, by)| !by.is_zero()).for_each(|(entry, by)| *entry -= &factor * by);
        }
        (table[leaving], basis[leaving]) = (pivot, entering);
    }
    let value = |amount| basis.iter().position(|&basic| basic == amount).map(|row| table[row][columns].clone());
    (0..amounts).map(|amount| value(amount).unwrap_or_else(BigRational::zero)).collect()
}
