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
