//! Metadata: transactions over an index, and the checkpoint and log on the nodes from which the index is made.
//!
//! Both hold plain keys and values, so reading them needs no knowledge of files. No key is known outside this module.

mod block;
mod catalog;
mod census;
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
mod recent;
mod records;
mod replay;
mod replica;
mod rows;
mod tables;
mod totals;
mod transaction;

pub(crate) use catalog::{Catalog, Reading};
pub(crate) use census::Census;
pub(crate) use checkpoint::{Checkpoint, Manifest, Press, unveiled};
pub(crate) use error::IndexError;
#[cfg(test)]
pub(crate) use frame::tamper;
pub(crate) use frame::{Frame, JournalId, Piece};
pub(crate) use index::Index;
pub(crate) use index_folder::IndexFolder;
pub(crate) use journal::{Journal, Refusals, Segment};
pub(crate) use part::{Part, PartId, PartRecord, Shards};
pub(crate) use records::{Entry, Helped, InodeRecord, QuotaId, QuotaRecord, Repaired, SnapshotRecord};
pub(crate) use replay::{Remnant, Replay, ReplayError, Replayed};
pub(crate) use replica::Replica;
pub(crate) use rows::Changes;
pub(crate) use transaction::{
    Account, Extent, Life, Listed, Recoding, Rewind, Sweep, Transaction, UserWalk, stripe_rows,
};

/// What the fuzzer needs.
#[cfg(any(test, fuzzing))]
pub(crate) mod raw {
    pub(crate) use super::frame::parse_untrusted as parse_frame;
    pub(crate) use super::keys::Key;
    pub(crate) use super::part::parse_untrusted as parse_part;
    pub(crate) use super::records::*;
}
