//! Metadata: transactions over an index, and the checkpoint and log on the nodes from which the index is made.
//!
//! Both hold plain keys and values, so reading them needs no knowledge of files. No key is known outside this module.

mod block;
mod catalog;
mod checkpoint;
mod error;
mod filter;
mod frame;
mod index;
mod index_folder;
mod journal;
mod keys;
mod part;
mod part_source;
mod placement;
mod prefetch;
mod recent;
mod records;
mod replay;
mod replica;
mod rows;
mod stripe_stats;
mod tables;
mod totals;
mod transaction;

pub use catalog::{Catalog, Reading};
pub use checkpoint::{Checkpoint, Manifest, RunWriter, decrypted_manifest};
pub use error::IndexError;
#[cfg(feature = "test-support")]
pub use frame::tamper;
pub use frame::{Frame, JournalId, Piece};
pub use index::Index;
pub use index_folder::IndexFolder;
pub use journal::{Journal, Refusals, Segment};
pub use part::{Part, PartId, PartRecord, Shards};
pub use placement::{PlacementIndex, StripeClass};
pub use prefetch::Prefetch;
pub use records::{
    Entry, Helped, InodeRecord, PolicyChoice, QuotaId, QuotaRecord, Repaired, STAGING, SlotRecord, SnapshotId,
    SnapshotRecord,
};
pub use replay::{LoggedStripe, Replay, ReplayError, Replayed};
pub use replica::Replica;
pub use rows::Changes;
pub use stripe_stats::StripeStats;
pub use transaction::{
    Account, Effects, Extent, Life, Listed, PoolRecord, Recoding, RestoreCursor, Sweep, Touched, Transaction, UserWalk,
    stripe_rows,
};

pub use transaction::{comparison, edits, staging};

/// What the fuzzer needs.
#[cfg(feature = "test-support")]
pub mod raw {
    pub use super::frame::parse_untrusted as parse_frame;
    pub use super::keys::Key;
    pub use super::part::parse_untrusted as parse_part;
    pub use super::records::*;
}
