//! Metadata: typed tables over an index, and the checkpoint and log on the nodes from which the index is made.
//!
//! Both hold plain keys and values, so reading them needs no knowledge of files.

mod block;
mod checkpoint;
mod filter;
mod frame;
mod index;
mod index_folder;
mod journal;
mod keys;
mod merge;
mod part;
mod records;
mod replay;
mod replica;
mod rows;
mod tables;
mod totals;

pub(crate) use checkpoint::{Checkpoint, Manifest, Press};
#[cfg(any(test, fuzzing))]
pub(crate) use frame::parse_untrusted as parse_untrusted_frame;
#[cfg(test)]
pub(crate) use frame::tamper;
pub(crate) use frame::{Frame, Piece};
pub(crate) use index::{Index, IndexError};
pub(crate) use index_folder::IndexFolder;
pub(crate) use journal::{Journal, JournalId, Refusals, Segment};
pub(crate) use keys::Key;
#[cfg(any(test, fuzzing))]
pub(crate) use part::parse_untrusted as parse_untrusted_part;
pub(crate) use part::{Part, PartId, PartRecord, Shards};
pub(crate) use records::*;
pub(crate) use replay::{Remnant, Replay, ReplayError, Replayed};
pub(crate) use replica::Replica;
pub(crate) use rows::Changes;
pub(crate) use tables::{Tables, parts, row};
#[cfg(any(test, fuzzing))]
pub(crate) use totals::{KindKey, LiveTotalKey};
pub(crate) use totals::{LostKey, Totals};
