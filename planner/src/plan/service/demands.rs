//! What a `service-rate` policy asks for, and the lower bounds of Kazemi, Kurz, Soljanin and Sprintson.
//!
//! A node's *content* is a bit mask of the files whose XOR it stores. A set of files names a hyperplane: the contents
//! that hold an even number of them. Every read of one of those files touches a node outside it (Lemma 4).

use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};

/// Up to this many files, recovery sets of every size are considered.
pub(super) const MOST_EXACT_FILES: usize = mendfs_codes::MAX_RECOVERY_SET;

#[derive(Clone, PartialEq)]
pub(super) struct Demands {
    /// Each has one rate a file.
    pub vectors: Vec<Vec<BigRational>>,
    pub tolerate: usize,
}

/// Contents whose XOR is one file, with none to spare.
pub(super) struct RecoverySet {
    pub file: usize,
    pub contents: Vec<usize>,
}

fn ceiling(number: &BigRational) -> usize {
    number.ceil().to_usize().expect("rates are small and not negative")
}

pub(super) fn is_outside(content: usize, hyperplane: usize) -> bool {
    (content & hyperplane).count_ones() % 2 == 1
}

/// The recovery sets of at most `largest` of the `contents`, which are distinct and rising.
pub(super) fn recovery_sets(contents: &[usize], largest: usize) -> Vec<RecoverySet> {
    let mut found = Vec::new();
    // Independent sets so far, each with its span.
    let mut sets = vec![(Vec::new(), vec![0])];
    for _ in 0..largest {
        let mut longer = Vec::new();
        for (set, span) in &sets {
            for &next in contents.iter().filter(|&next| Some(next) > set.last() && !span.contains(next)) {
                let span: Vec<usize> = span.iter().copied().chain(span.iter().map(|sum| sum ^ next)).collect();
                let (set, sum) = ([&set[..], &[next]].concat(), span[span.len() - 1]);
                if sum.is_power_of_two() {
                    found.push(RecoverySet { file: sum.trailing_zeros() as usize, contents: set.clone() });
                }
                longer.push((set, span));
            }
        }
        sets = longer;
    }
    found
}

impl Demands {
    pub fn files(&self) -> usize {
        self.vectors[0].len()
    }

    /// Every content, which is also every hyperplane.
    pub fn masks(&self) -> std::ops::Range<usize> {
        1..1 << self.files()
    }

    /// The same demands on some of the files alone.
    pub fn only(&self, files: std::ops::Range<usize>) -> Self {
        Self { vectors: self.vectors.iter().map(|rates| rates[files.clone()].to_vec()).collect(), ..*self }
    }

    /// The most that one demand asks of these files together.
    fn peak(&self, files: usize) -> BigRational {
        let asked = |rates: &Vec<BigRational>| {
            (0..rates.len()).filter(|file| files >> file & 1 == 1).map(|at| &rates[at]).sum()
        };
        self.vectors.iter().map(asked).max().unwrap_or_else(BigRational::zero)
    }

    /// The fewest nodes outside a hyperplane: enough to serve its files, and to outlast the losses.
    pub fn least_outside(&self, hyperplane: usize) -> usize {
        ceiling(&self.peak(hyperplane)).max(self.tolerate + 1)
    }

    /// Plain copies of each file, as many as its own peak needs.
    pub fn copies(&self) -> Vec<usize> {
        (0..self.files()).flat_map(|file| std::iter::repeat_n(1 << file, self.least_outside(1 << file))).collect()
    }

    /// Theorems 1 to 3, which add up Lemma 4 over families of hyperplanes. The last two need two files.
    pub fn theorem_bounds(&self) -> Vec<(&'static str, usize)> {
        let outside: Vec<(usize, usize)> = self.masks().map(|mask| (mask, self.least_outside(mask))).collect();
        let total = |counts: &dyn Fn(usize) -> bool| -> usize {
            outside.iter().filter(|(hyperplane, _)| counts(*hyperplane)).map(|(_, nodes)| nodes).sum()
        };
        let mut bounds = vec![("theorem 1", total(&|_| true).div_ceil(1 << (self.files() - 1)))];
        if let Some(quarter) = self.files().checked_sub(2).map(|power| 1 << power) {
            let side =
                |content, is_out| total(&|hyperplane| is_outside(content, hyperplane) == is_out).div_ceil(quarter);
            let split_by = |file: usize| (side(1 << file, false) + side(1 << file, true)).div_ceil(2);
            bounds.extend((0..self.files()).map(split_by).max().map(|nodes| ("theorem 2", nodes)));
            bounds.extend(self.masks().map(|content| side(content, false)).max().map(|nodes| ("theorem 3", nodes)));
        }
        bounds
    }
}
