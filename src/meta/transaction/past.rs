//! The rows of the tree as snapshots have them.
//!
//! The first change to a row in an era stores what the row was, or that it was absent. A snapshot reads the first such
//! past row from its own era on, or else the row as it is. Each of these keys begins with a serial number, so what is
//! newer than a snapshot is known without any past row, and new files cost nothing.
//!
//! Each past row of a file's record is also listed under its era, so that a comparison costs what has changed.

use bytes::Bytes;
use mendfs_base::file::Inode;

use super::Transaction;
use crate::error::IndexError;
use crate::keys::Key;
use crate::records::{
    ChangedKey, EntryKey, Era, InodeKey, JoiningKey, ListingKey, OrphanKey, PAST_ROWS_TABLE, PreallocationKey,
    QuotaKey, RecodeKey, STAGING, SnapshotRecord, TargetKey, XattrKey,
};
use crate::rows::{Row, overlay};

pub(super) const TREE_TABLES: [u8; 10] = [
    InodeKey::TABLE,
    EntryKey::TABLE,
    ListingKey::TABLE,
    XattrKey::TABLE,
    TargetKey::TABLE,
    OrphanKey::TABLE,
    RecodeKey::TABLE,
    PreallocationKey::TABLE,
    QuotaKey::TABLE,
    JoiningKey::TABLE,
];

const SERIAL: std::ops::Range<usize> = 1..9;

/// One row as it was at the end of an era.
pub(super) struct PastRow {
    pub key: Bytes,
    pub era: Era,
    pub value: Option<Bytes>,
}

/// The number that a key of the tree begins with; 0 for the bare table.
pub(super) fn serial_of(key: &[u8]) -> u64 {
    key.get(SERIAL).and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_be_bytes)
}

fn with_serial(key: &[u8], Inode(serial): Inode) -> Bytes {
    let mut key = key.to_vec();
    key.get_mut(SERIAL).into_iter().for_each(|field| field.copy_from_slice(&serial.to_be_bytes()));
    key.into()
}

fn is_of_the_tree(key: &[u8]) -> bool {
    key.first().is_some_and(|table| TREE_TABLES.contains(table))
}

pub(super) fn past_key(key: &[u8], era: Era) -> Bytes {
    [&[PAST_ROWS_TABLE], key, &era.to_be_bytes()].concat().into()
}

fn changed_key(key: &[u8], era: Era) -> Option<Bytes> {
    InodeKey::from_bytes(key).map(|InodeKey { inode }| ChangedKey { era, inode }.to_bytes().into())
}

impl Transaction<'_> {
    /// The era whose state of a file a read gives; `None` for the present. A deleted snapshot has nothing, as era 0
    /// has.
    ///
    /// While the tree is being taken back to a snapshot, readers see that snapshot in its place.
    pub(super) fn era_of(&self, inode: Inode) -> Result<Option<Era>, IndexError> {
        match inode.snapshot() {
            Some(number) => Ok(Some(self.snapshots().get(number)?.map_or(0, |snapshot| snapshot.era))),
            None => Ok(self.shown_era()),
        }
    }

    pub(super) fn shown_era(&self) -> Option<Era> {
        self.eras.restoring.filter(|_| matches!(self.base, super::Base::Reading(_)))
    }

    /// The snapshot that readers see in place of the tree. Its totals go with it.
    pub(super) fn shown_snapshot(&self) -> Result<Option<SnapshotRecord>, IndexError> {
        if self.shown_era().is_none() {
            return Ok(None);
        }
        Ok(self.snapshots().being_restored()?.map(|(_, snapshot)| snapshot))
    }

    pub(super) fn reads_the_past(&self, key: &[u8]) -> bool {
        (self.shown_era().is_some() || Inode(serial_of(key)).is_frozen()) && is_of_the_tree(key)
    }

    pub(super) fn past_value(&self, key: &[u8]) -> Result<Option<Bytes>, IndexError> {
        let asked = Inode(serial_of(key));
        let Some(era) = self.era_of(asked)?.filter(|&era| asked.plain().0 <= era) else { return Ok(None) };
        let key = with_serial(key, asked.plain());
        match self.first_past(&key, era)? {
            Some(past) => Ok(past.value),
            None => self.stored(&key, Bytes::copy_from_slice),
        }
    }

    /// As [`Self::stored_rows`] for the snapshot that `start` lies in, with deletions.
    pub(super) fn past_rows(&self, prefix: &Bytes, start: &Bytes) -> Box<dyn Iterator<Item = Row> + '_> {
        let asked = Inode(serial_of(start));
        let era = match self.era_of(asked) {
            Ok(era) => era.unwrap_or(0),
            Err(error) => return Box::new(std::iter::once(Err(error))),
        };
        let (prefix, start) = (with_serial(prefix, asked.plain()), with_serial(start, asked.plain()));
        let past = self.past_from(era, &prefix, &start).map(|row| row.map(|past| (past.key, past.value)));
        let rows = overlay(past, self.stored_rows(prefix, &start));
        let shown = move |(key, value): (Bytes, _)| (with_serial(&key, Inode(serial_of(&key)).beside(asked)), value);
        let older = rows.take_while(move |row| row.as_ref().map_or(true, |(key, _)| serial_of(key) <= era));
        Box::new(older.map(move |row| row.map(shown)))
    }

    /// Every past row of the keys with `prefix`, from the key `start` on, by key and then by era.
    pub(super) fn all_past(
        &self,
        prefix: &[u8],
        start: &[u8],
    ) -> impl Iterator<Item = Result<PastRow, IndexError>> + use<'_> {
        let under = |key: &[u8]| Bytes::from([&[PAST_ROWS_TABLE], key].concat());
        self.stored_rows(under(prefix), &under(start)).map(|row| {
            let (key, value) = row?;
            let misshapen = || IndexError::Inconsistent { table: PAST_ROWS_TABLE };
            let (own, era) = key[1..].split_last_chunk().ok_or_else(misshapen)?;
            let value = postcard::from_bytes(&value.unwrap_or_default()).map_err(IndexError::Malformed)?;
            Ok(PastRow { key: key.slice_ref(own), era: Era::from_be_bytes(*era), value })
        })
    }

    /// Of those, the one that the snapshot of `era` reads for each key.
    pub(super) fn past_from(
        &self,
        era: Era,
        prefix: &[u8],
        start: &[u8],
    ) -> impl Iterator<Item = Result<PastRow, IndexError>> + use<'_> {
        let mut last = None;
        self.all_past(prefix, start).filter(move |row| match row {
            Ok(past) => past.era >= era && last.replace(past.key.clone()).as_ref() != Some(&past.key),
            Err(_) => true,
        })
    }

    fn first_past(&self, key: &[u8], era: Era) -> Result<Option<PastRow>, IndexError> {
        self.all_past(key, &past_key(key, era)[1..]).next().transpose()
    }

    /// To be called before a row changes, or `is_deleted`.
    pub(super) fn keep_past(&mut self, key: &[u8], is_deleted: bool) -> Result<(), IndexError> {
        let (serial, era) = (serial_of(key), self.eras.latest);
        if !is_of_the_tree(key) {
            return Ok(());
        } else if Inode(serial).is_frozen() {
            return self.base.tables.watched(Err(IndexError::Inconsistent { table: key[0] }));
        } else if serial > era || serial == STAGING.0 {
            return Ok(());
        } else if [EntryKey::TABLE, XattrKey::TABLE].contains(&key[0]) {
            // What has changed is found by the file's record, whether or not that changes too.
            self.keep_past(&InodeKey { inode: Inode(serial) }.to_bytes(), false)?;
        }
        let own = past_key(key, era);
        match self.stored(&own, |value| value == [0])? {
            // A name that came and went within one era leaves nothing. Before a sweep, a later past row might show.
            Some(true) if is_deleted && !self.eras.is_sweeping => self.drop_past(key, era),
            Some(_) => {}
            None if self.first_past(key, era)?.is_some() => {}
            None => {
                let before = self.stored(key, Bytes::copy_from_slice)?;
                self.rows.insert(own, Some(mendfs_base::format::encode(&before).into()));
                self.rows.extend(changed_key(key, era).map(|listed| (listed, Some(Bytes::new()))));
            }
        }
        Ok(())
    }

    pub(super) fn drop_past(&mut self, key: &[u8], era: Era) {
        self.rows.insert(past_key(key, era), None);
        self.rows.extend(changed_key(key, era).map(|listed| (listed, None)));
    }
}
