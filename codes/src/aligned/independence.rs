//! Proves a code MDS from its parity checks: a set of losses decodes exactly when its columns are independent.

use std::ops::Range;

use crate::CodeError;
use crate::error::within;
use crate::gf::Matrix;
use crate::regenerating::binomial;

/// Bounds the work of the proof, which eliminates about one column for each symbol of a chunk and each set.
const MOST_ELIMINATIONS: usize = 1 << 15;

pub(super) fn check_length(width: usize, parity: usize, stored: usize) -> Result<(), CodeError> {
    // Sets share their prefixes, and this counts those.
    let eliminations = usize::try_from(binomial(width + 1, parity) * stored as u128).unwrap_or(usize::MAX);
    within("the number of steps in the rank check", eliminations, 1..=MOST_ELIMINATIONS).map(drop)
}

/// Whether any `count` of the `positions`, each with `stored` columns of `checks`, have independent columns.
pub(super) fn every_set_is_independent(checks: &Matrix, stored: usize, positions: Range<usize>, count: usize) -> bool {
    let starts_only_good_sets = |first: usize| {
        let mut quotient = checks.clone();
        quotient.divide_by_columns(first * stored..(first + 1) * stored);
        quotient.rows() + stored == checks.rows()
            && every_set_is_independent(&quotient, stored, first + 1..positions.end, count - 1)
    };
    count == 0 || (positions.start..positions.end + 1 - count).all(starts_only_good_sets)
}
