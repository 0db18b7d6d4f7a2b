//! Faults of the index.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

/// Why the index cannot be used. The nodes still hold everything that was committed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IndexError {
    /// Its folder cannot be used.
    #[error("cannot use the index at {0:?}")]
    Folder(PathBuf, #[source] Arc<io::Error>),
    /// Another process has it open.
    #[error("another mendfs process is using the index folder {0:?}")]
    InUse(PathBuf),
    /// The folder holds a `db` that is not an index.
    #[error("{0:?} is not a mendfs index; move it, or set `index` in the pool file")]
    Foreign(PathBuf),
    /// One of its files fails its checksum.
    #[error("a file of the index is damaged; the next mount takes it from the nodes again")]
    Damaged,
    /// A part of the checkpoint is on too few of the nodes that are there.
    #[error("a part of the metadata cannot be read from the nodes that are there")]
    Missing,
    /// A record cannot be decoded.
    #[error("the metadata holds a record that cannot be decoded")]
    Malformed(#[source] postcard::Error),
    /// A record is missing or misplaced.
    #[error("table {table} of the metadata is inconsistent")]
    Inconsistent {
        /// The table's number.
        table: u8,
    },
    /// The volume was closed.
    #[error("the pool is closed")]
    Closed,
}
