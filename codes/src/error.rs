//! Why a specification describes no usable code.

/// A rule that a [`CodeSpec`](super::CodeSpec) breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// A count lies outside what the construction allows.
    #[error("{what} must be from {least} to {most}, not {found}")]
    OutOfRange {
        /// What was counted.
        what: &'static str,
        /// The count.
        found: usize,
        /// The least that works.
        least: usize,
        /// The most that works.
        most: usize,
    },
    /// The parts of the specification do not fit together.
    #[error("{0}")]
    Inconsistent(&'static str),
    /// A regenerating code stores more symbols than the field has points.
    #[error("too many symbols for GF(2^8): a stripe would store {found}, and at most {most} are possible")]
    TooManySymbols {
        /// Symbols over all positions.
        found: usize,
        /// The most that works.
        most: usize,
    },
    /// Proving a functional repair safe would take too long.
    #[error("the rank check would be too long: each repair would examine more than {most} sets of nodes")]
    CheckTooLong {
        /// The most sets that a repair may examine.
        most: usize,
    },
    /// Repairs at the given traffic would in time lose data.
    #[error("repairs of this size keep only {min_cut} data symbols a stripe alive, not {data_symbols}")]
    AboveMinCut {
        /// Data symbols asked for.
        data_symbols: usize,
        /// Data symbols that survive any sequence of repairs.
        min_cut: usize,
    },
}

/// Passes `found` on if it is within `range`.
pub(super) fn within(
    what: &'static str,
    found: impl Into<usize>,
    range: std::ops::RangeInclusive<usize>,
) -> Result<usize, CodeError> {
    let found = found.into();
    if range.contains(&found) {
        Ok(found)
    } else {
        Err(CodeError::OutOfRange { what, found, least: *range.start(), most: *range.end() })
    }
}

/// Passes `width` on if a stripe can have that many chunks.
pub(super) fn valid_width(width: usize) -> Result<usize, CodeError> {
    within("the number of chunks in a stripe", width, 1..=super::MAX_WIDTH)
}

pub(super) fn require(holds: bool, rule: &'static str) -> Result<(), CodeError> {
    if holds { Ok(()) } else { Err(CodeError::Inconsistent(rule)) }
}
