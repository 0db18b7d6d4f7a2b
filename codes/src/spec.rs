//! What a stripe records about its code: all that is needed to decode it, whatever later planners do.
//!
//! These types are stored. Append variants; never reorder them or change their fields.

use serde::{Deserialize, Serialize};

/// The most sub-chunks that a code cuts a chunk into.
pub const MAX_SUB_CHUNKS: usize = 512;

/// The code of one stripe. Chunks are numbered by position, from 0.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CodeSpec {
    /// Reed-Solomon. The first `data` positions hold the data.
    ReedSolomon {
        /// Chunks of data.
        data: u8,
        /// Chunks of parity, which is how many may be lost.
        parity: u8,
    },
    /// A coupled-layer code. All but the last `parity` positions hold the data.
    Coupled {
        /// Chunks of parity, which is how many may be lost.
        parity: u8,
        /// Each position is a member of exactly one section.
        sections: Vec<Section>,
    },
    /// A locally repairable code. Positions run through the groups in order.
    LocalGroups {
        /// Chunks of data.
        data: u8,
        /// The groups, the one that takes data first at the front.
        groups: Vec<Group>,
    },
    /// Files coded across each other. Data symbol `j` belongs to file `j`.
    Xor {
        /// Files in the stripe.
        files: u8,
        /// For each position, a bit for each file in the XOR that it stores.
        stored: Vec<u32>,
    },
    /// A code whose coefficients change with each repair.
    Regenerating {
        /// Any this many positions decode the stripe.
        needed: u8,
        /// Data symbols in the stripe: the min-cut of `rule`.
        data_symbols: u16,
        /// How much each position stores, and who sends what in a repair.
        rule: RepairRule,
        /// The coefficients after a repair; `None` for the systematic ones that a stripe starts with.
        generator: Option<Vec<u8>>,
    },
    /// A minimum-storage code in which any number of positions share a digit of the plane, so that wide stripes need
    /// few sub-chunks. All but the last `parity` positions hold the data. [`Self::shared_digits`] draws one.
    SharedDigits {
        /// Chunks of parity, which is how many may be lost.
        parity: u8,
        /// Each position sits at exactly one digit. The first is the most significant.
        digits: Vec<Digit>,
    },
    /// An MDS code with one exact repair for each position. The first `needed` positions hold the data.
    Aligned {
        /// Any this many positions decode the stripe.
        needed: u8,
        /// Symbols that each position stores.
        stored: u8,
        /// For each parity symbol in turn, a coefficient for each data symbol.
        parity: Vec<u8>,
        /// `sent[lost][helper]` has `stored` coefficients for each symbol that `helper` sends to rebuild `lost`.
        sent: Vec<Vec<Vec<u8>>>,
    },
}

impl CodeSpec {
    /// The same seating with its digits moved `steps` places towards the most significant. Each position is rebuilt
    /// from the same amounts, but from other ranges: the later its digit, the more and shorter they are.
    #[must_use]
    pub fn turned(&self, steps: usize) -> Self {
        fn turn<T>(digits: &mut [T], steps: usize, is_cut: impl Fn(&T) -> bool) {
            let places: Vec<usize> = (0..digits.len()).filter(|&place| is_cut(&digits[place])).collect();
            for _ in 0..steps.checked_rem(places.len()).unwrap_or(0) {
                places.windows(2).for_each(|pair| digits.swap(pair[0], pair[1]));
            }
        }
        let mut turned = self.clone();
        match &mut turned {
            Self::Coupled { sections, .. } => turn(sections, steps, |section| section.seats > 1),
            Self::SharedDigits { digits, .. } => turn(digits, steps, |digit| digit.seats > 1),
            _ => {}
        }
        turned
    }

    /// What this has in common with all its turns, and with the codes that functional repairs make of it.
    #[must_use]
    pub fn original(mut self) -> Self {
        match &mut self {
            Self::Coupled { sections, .. } => sections.sort_by_key(|section| section.members.first().copied()),
            Self::SharedDigits { digits, .. } => {
                digits.sort_by_key(|digit| digit.members.first().map(|member| member.position));
            }
            Self::Regenerating { generator, .. } => *generator = None,
            _ => {}
        }
        self
    }
}

/// Positions that are rebuilt from the planes in which one digit names their seat.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digit {
    /// Its base. A member is rebuilt from one part in `seats` of each helper's chunk, and all of each twin's.
    pub seats: u8,
    /// Those in one seat are twins.
    pub members: Vec<DigitMember>,
}

/// One position at a [`Digit`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DigitMember {
    /// Its chunk.
    pub position: u8,
    /// The value of the digit that names it.
    pub seat: u8,
    /// A field element for each value of the digit. No element occurs twice in a code.
    pub points: Vec<u8>,
}

/// Positions of a coupled-layer code that are coupled with each other.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Section {
    /// A member is rebuilt from one part in `seats` of each helper's chunk.
    pub seats: u8,
    /// The positions in the first seats. The other seats are virtual and store zeros.
    pub members: Vec<u8>,
}

/// A local group of a locally repairable code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Group {
    /// Positions in the group.
    pub size: u8,
    /// Any this many of them rebuild the others.
    pub locality: u8,
}

/// The storage and traffic of a regenerating code, in symbols a stripe.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum RepairRule {
    /// `batch` newcomers all hear the same symbols from each of `helpers` helpers.
    Broadcast {
        /// Positions in the stripe.
        width: u8,
        /// Helpers in a repair.
        helpers: u8,
        /// Newcomers in a full round.
        batch: u8,
        /// Symbols that each position stores.
        stored: u16,
        /// Symbols that each helper sends in a full round.
        sent: u16,
    },
    /// Helpers send more inside a rack than across racks.
    Cluster {
        /// The rack of each position; `None` for a separate node.
        racks: Vec<Option<u8>>,
        /// Helpers outside the rack of a rack's newcomer.
        cross_helpers: u8,
        /// Symbols that each position stores.
        stored: u16,
        /// Symbols from each rack mate.
        sent_inside: u16,
        /// Symbols from each other helper.
        sent_across: u16,
    },
    /// Every amount is spelt out.
    Table {
        /// Symbols that each position stores.
        stored: Vec<u16>,
        /// `sent[lost][helper]` symbols cross from `helper` when `lost` is rebuilt.
        sent: Vec<Vec<u16>>,
    },
}
