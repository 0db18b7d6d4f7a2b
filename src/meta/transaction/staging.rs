//! What has arrived of a stream: its edits as rows, and its data in a file that has no name.
//!
//! Neither is part of the tree, so no snapshot keeps them and no restore touches them.

use mendfs_base::file::{FileKind, NewFile, Timestamp};
use mendfs_base::format;

use super::edits::Edit;
use super::subjects::{Staging, StagingMut};
use crate::error::IndexError;
use crate::records::{Counter, InodeKey, InodeRecord, PolicyChoice, STAGING, ShareKey, StagedKey};

const ROWS_A_STEP: usize = 256;

/// A pass, and the number of a batch.
pub type BatchId = (u8, u64);

impl Staging<'_> {
    /// Each stream has keys of its own, so that no search passes over the deleted rows of an earlier one.
    fn keys(self, (pass, batch): BatchId) -> Result<impl Fn(u16) -> StagedKey + use<>, IndexError> {
        let stream = self.txn.counter(Counter::LastStream)?;
        Ok(move |part| StagedKey { stream, pass, batch, part })
    }

    /// The bytes of data that are staged; `None` if nothing at all is.
    pub fn data_bytes(self) -> Result<Option<u64>, IndexError> {
        Ok(self.txn.files().get(STAGING)?.map(|record| record.data_bytes))
    }

    /// The first batch from `start` on, in the order that the edits are to be made.
    pub fn batch_from(self, start: BatchId) -> Result<Option<(BatchId, Vec<Edit>)>, IndexError> {
        let Some((first, _)) = self.txn.onward(&self.keys(start)?(0)).next().transpose()? else { return Ok(None) };
        let id = (first.pass, first.batch);
        let stored = self.txn.get_long(self.keys(id)?)?.unwrap_or_default();
        Ok(Some((id, postcard::from_bytes(&stored).map_err(IndexError::Malformed)?)))
    }
}

impl StagingMut<'_, '_> {
    /// Makes the staging file, or gives it another policy for the data that follows.
    pub fn prepare(&mut self, policy: Option<&str>, now: Timestamp) -> Result<(), IndexError> {
        let file = NewFile { kind: FileKind::Regular, mode: 0, uid: 0, gid: 0, device: 0, target: &[] };
        let record = match self.txn.files().get(STAGING)? {
            Some(record) => record,
            None => self.txn.count(Counter::LastStream, 1).map(|_| InodeRecord::new(&file, now))?,
        };
        let policy = policy.map(|name| PolicyChoice { name: name.into(), serial: 0 });
        self.txn.files_mut().put(STAGING, &InodeRecord { links: 0, policy, changed: now, ..record });
        Ok(())
    }

    /// Stores edits under a number that is above those of all earlier batches.
    pub fn add(&mut self, batch: u64, edits: &[Edit]) -> Result<(), IndexError> {
        for pass in 0..Edit::PASSES {
            let own: Vec<&Edit> = edits.iter().filter(|edit| edit.pass() == pass).collect();
            if !own.is_empty() {
                self.txn.put_long(self.txn.staging().keys((pass, batch))?, &format::encode(&own))?;
            }
        }
        Ok(())
    }

    /// One step of deleting all that is staged, from an offset of the data and a batch on. Returns whether it is gone.
    pub fn discard_some(&mut self, (offset, batch): &mut (u64, BatchId)) -> Result<bool, IndexError> {
        let Some(mut record) = self.txn.files().get(STAGING)? else { return Ok(true) };
        if record.data_bytes > 0
            && let Some(&extent) = self.txn.extents().parts(STAGING, *offset..u64::MAX, 1)?.first()
        {
            // One extent may hold the data of very many files, and has a row for each that shares it.
            let shares = self.txn.onward(&ShareKey { stripe: extent.stripe, end: extent.offset + 1 });
            let last = shares.take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?.into_iter().nth(ROWS_A_STEP - 1);
            *offset = extent.within_stripe(0..last.map_or(u32::MAX, |(key, _)| key.end) as usize).end();
            self.txn.extents_mut().clear(STAGING, &mut record, extent.start..*offset)?;
            self.txn.files_mut().put(STAGING, &record);
            return Ok(false);
        }
        let rows =
            self.txn.onward(&self.txn.staging().keys(*batch)?(0)).take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?;
        rows.iter().for_each(|(key, _)| self.txn.delete(key));
        match rows.last() {
            Some((last, _)) => *batch = (last.pass, last.batch),
            None => self.txn.delete(&InodeKey { inode: STAGING }),
        }
        Ok(rows.is_empty())
    }
}
