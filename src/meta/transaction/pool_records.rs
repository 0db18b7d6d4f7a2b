//! Small values about the pool as a whole. Each is read and replaced in one piece, and no snapshot keeps it.

use mendfs_base::format;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::subjects::{PoolRecords, PoolRecordsMut};
use crate::error::IndexError;
use crate::records::PoolRecordKey;

/// A stored value: add fields only at its end, with `unless_ended`.
pub trait PoolRecord: Serialize + DeserializeOwned {
    /// Unlike that of any other such value.
    const NAME: &'static str;
}

fn key<R: PoolRecord>(part: u16) -> PoolRecordKey {
    PoolRecordKey { name: R::NAME.into(), part }
}

impl PoolRecords<'_> {
    pub fn get<R: PoolRecord>(self) -> Result<Option<R>, IndexError> {
        let stored = self.txn.get_long(key::<R>)?;
        stored.map(|stored| postcard::from_bytes(&stored).map_err(IndexError::Malformed)).transpose()
    }
}

impl PoolRecordsMut<'_, '_> {
    pub fn set<R: PoolRecord>(&mut self, record: &R) -> Result<(), IndexError> {
        self.txn.put_long(key::<R>, &format::encode(record))
    }

    pub fn remove<R: PoolRecord>(&mut self) -> Result<(), IndexError> {
        self.txn.delete_long(key::<R>)
    }
}
