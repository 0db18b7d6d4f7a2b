//! What a transaction would add to the metadata. It is known before anything is published, so that a change which does
//! not fit can be undone.

use super::Transaction;
use crate::error::IndexError;
use crate::keys::Key;
use crate::records::{InodeKey, OrphanKey};
use crate::rows::row_bytes;

/// A row may lengthen by this much unnoticed, as when a number in it takes another byte. So clearing a flag or a
/// mode, which deleting may need first, always fits.
const LENGTHENING_BYTES: i64 = 16;

impl Transaction<'_> {
    /// How many rows have changed since the last publication.
    pub fn changed_rows(&self) -> usize {
        self.rows.len()
    }

    /// By how much those changes lengthen the checkpoint once it is merged. The past rows that snapshots keep count.
    pub fn growth_bytes(&self) -> Result<i64, IndexError> {
        let (tables, mut total) = (&self.base.tables, 0);
        let published_bytes =
            |key: &[u8]| tables.watched(tables.get(key, |value| (row_bytes(key, None) + value.len()) as i64));
        for (key, value) in &self.rows {
            let new_bytes = value.as_ref().map(|value| row_bytes(key, Some(value)) as i64);
            total += match (published_bytes(key)?, new_bytes) {
                (Some(old), Some(new)) if (0..=LENGTHENING_BYTES).contains(&(new - old)) => 0,
                (old, new) => new.unwrap_or(0) - old.unwrap_or(0),
            };
        }
        // A file that no snapshot has is about to leave nothing behind.
        for &inode in self.effects.orphans.iter().filter(|inode| inode.0 > self.eras.latest) {
            total -= published_bytes(&InodeKey { inode }.to_bytes())?.unwrap_or(0);
            total -= row_bytes(&OrphanKey { inode }.to_bytes(), None) as i64;
        }
        Ok(total)
    }
}
