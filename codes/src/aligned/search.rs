//! Finds an aligned code with given traffic. Candidates are seeded and few, so one that exists may be missed.

use std::sync::LazyLock;

use super::shape::Shape;
use super::solver::{self, Fit};
use super::{check_shape, product_matrix};
use crate::CodeSpec;
use crate::cache::{Cache, Footprint};
use crate::gf::Matrix;

impl CodeSpec {
    /// An [`Aligned`](Self::Aligned) code with `stored` symbols in a chunk, in which `sent[lost][helper]` of them cross
    /// in a repair; `None` if a bounded search finds none. One question always gets one answer, which is cached.
    pub fn find_aligned(needed: usize, stored: usize, sent: &[Vec<usize>]) -> Option<Self> {
        static FOUND: LazyLock<Cache<Shape, Option<CodeSpec>>> = LazyLock::new(Cache::default);
        check_shape(sent.len(), needed, stored).ok()?;
        let shape = Shape { needed, stored, sent: sent.to_vec() };
        FOUND.get_or_build(shape, |shape| Some(shape.search()))?.as_ref().clone()
    }
}

impl Shape {
    pub(super) fn width(&self) -> usize {
        self.sent.len()
    }

    /// The quickest sources of candidates come first.
    fn search(&self) -> Option<CodeSpec> {
        if !self.is_possible() {
            return None;
        }
        solver::find(self, Fit::Loose).or_else(|| product_matrix::find(self)).or_else(|| solver::find(self, Fit::Tight))
    }

    /// The cut-set bound: beside any `needed` - 1 helpers, the others must send a chunk.
    fn is_possible(&self) -> bool {
        self.sent.iter().enumerate().all(|(lost, row)| {
            let mut amounts = row.clone();
            amounts.sort_unstable();
            let is_sound = row.len() == self.width() && row[lost] == 0 && amounts[row.len() - 1] <= self.stored;
            is_sound && amounts[..=self.width() - self.needed].iter().sum::<usize>() >= self.stored
        })
    }

    /// The code with these parity rows and with each `combination(lost, helper)`, if it passes every check.
    pub(super) fn checked(&self, parity: &Matrix, combination: impl Fn(usize, usize) -> Matrix) -> Option<CodeSpec> {
        let flat = |matrix: &Matrix| (0..matrix.rows()).flat_map(|row| matrix.row(row)).copied().collect();
        let from = |lost, helper| if lost == helper { Vec::new() } else { flat(&combination(lost, helper)) };
        let sent = (0..self.width()).map(|lost| (0..self.width()).map(|helper| from(lost, helper)).collect()).collect();
        let (needed, stored) = (self.needed as u8, self.stored as u8);
        Some(CodeSpec::Aligned { needed, stored, parity: flat(parity), sent }).filter(|spec| spec.check().is_ok())
    }
}

impl Footprint for Option<CodeSpec> {
    fn memory_bytes(&self) -> usize {
        let Some(CodeSpec::Aligned { parity, sent, .. }) = self else { return 0 };
        parity.len() + sent.iter().flatten().map(|rows| size_of_val(rows) + rows.len()).sum::<usize>()
    }
}
