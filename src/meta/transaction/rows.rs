//! Rows by their typed keys. Nothing here is visible outside a transaction.

use bytes::Bytes;

use super::Transaction;
use crate::error::IndexError;
use crate::keys::{Key, LONG_VALUE_PIECE_BYTES, decode, long_rows, prefix, row};
use crate::records::{Counter, CounterKey};
use crate::rows::{Row, layer, overlay};

type Found<K> = Result<(K, <K as Key>::Value), IndexError>;

impl Transaction<'_> {
    pub(super) fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>, IndexError> {
        let (key, read) = (key.to_bytes(), |value: &[u8]| postcard::from_bytes(value));
        let value = if self.reads_the_past(&key) {
            self.past_value(&key).map(|value| value.as_deref().map(read))
        } else {
            self.stored(&key, read)
        };
        self.base.tables.watched(value.and_then(|value| value.transpose().map_err(IndexError::Malformed)))
    }

    /// What `read` makes of a key's value as it is now.
    pub(super) fn stored<T>(&self, key: &[u8], read: impl Fn(&[u8]) -> T) -> Result<Option<T>, IndexError> {
        match self.rows.get(key) {
            Some(own) => Ok(own.as_deref().map(read)),
            None => self.base.tables.watched(self.base.tables.get(key, read)),
        }
    }

    /// The rows with `prefix` as they are now, from `start` on, without deletions.
    pub(super) fn stored_rows(&self, prefix: Bytes, start: &Bytes) -> impl Iterator<Item = Row> + use<'_> {
        let tables = &self.base.tables;
        overlay(layer(&self.rows, start), tables.scan(&prefix, start))
            .take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&prefix)))
            .filter(|row| !matches!(row, Ok((_, None))))
            .map(|row| tables.watched(row))
    }

    /// The rows from `start` on that share its first `prefix_bytes`.
    fn scan<K: Key>(&self, start: Vec<u8>, prefix_bytes: usize) -> impl Iterator<Item = Found<K>> + use<'_, K> {
        let start = Bytes::from(start);
        let prefix = start.slice(..prefix_bytes);
        let (past, now) = if self.reads_the_past(&start) {
            (Some(self.past_rows(&prefix, &start)), None)
        } else {
            (None, Some(self.stored_rows(prefix, &start)))
        };
        let rows = past.into_iter().flatten().chain(now.into_iter().flatten());
        rows.filter_map(|row| {
            row.and_then(|(key, value)| value.map(|value| decode(&key, &value)).transpose()).transpose()
        })
        .map(|row| self.base.tables.watched(row))
    }

    pub(super) fn change(&mut self, (key, value): (Bytes, Option<Bytes>)) {
        // A fault stays with the index, and nothing is committed after it.
        self.keep_past(&key, value.is_none()).ok();
        self.rows.insert(key, value);
    }

    /// A record that another record points to.
    pub(super) fn require<K: Key>(&self, key: &K) -> Result<K::Value, IndexError> {
        self.base.tables.watched(self.get(key)?.ok_or(IndexError::Inconsistent { table: K::TABLE }))
    }

    pub(super) fn put<K: Key>(&mut self, key: &K, value: &K::Value) {
        self.change(row(key, value));
    }

    pub(super) fn delete<K: Key>(&mut self, key: &K) {
        self.change((key.to_bytes().into(), None));
    }

    /// A whole table, from `start` on if that is given.
    pub(super) fn all<K: Key>(&self, start: Option<&K>) -> impl Iterator<Item = Found<K>> + use<'_, K> {
        self.scan(start.map_or_else(|| vec![K::TABLE], K::to_bytes), 1)
    }

    /// The rows whose first field is `first`.
    pub(super) fn under<K: Key>(&self, first: &K::First) -> impl Iterator<Item = Found<K>> + use<'_, K> {
        let prefix = prefix::<K>(first);
        let len = prefix.len();
        self.scan(prefix, len)
    }

    /// The rows from `start` on that share its first field.
    pub(super) fn onward<K: Key>(&self, start: &K) -> impl Iterator<Item = Found<K>> + use<'_, K> {
        self.scan(start.to_bytes(), prefix::<K>(start.first()).len())
    }

    /// Deletes every row of a table, or those whose first field is `first`.
    pub(super) fn delete_all<K: Key>(&mut self, first: Option<&K::First>) -> Result<(), IndexError> {
        let rows: Result<Vec<(K, _)>, _> = match first {
            Some(first) => self.under(first).collect(),
            None => self.all(None).collect(),
        };
        for (key, _) in rows? {
            self.delete(&key);
        }
        Ok(())
    }

    pub(super) fn counter(&self, counter: Counter) -> Result<u64, IndexError> {
        Ok(self.get(&CounterKey { counter: counter as u8 })?.unwrap_or(0))
    }

    pub(super) fn set_counter(&mut self, counter: Counter, value: u64) {
        self.put(&CounterKey { counter: counter as u8 }, &value);
    }

    /// Adds to a counter, and returns its new value.
    pub(super) fn count(&mut self, counter: Counter, step: i64) -> Result<u64, IndexError> {
        let value = self.counter(counter)?.saturating_add_signed(step);
        self.set_counter(counter, value);
        Ok(value)
    }

    /// A value that was stored with [`Self::put_long`].
    pub(super) fn get_long<K: Key<Value = Bytes>>(
        &self,
        key: impl Fn(u16) -> K,
    ) -> Result<Option<Vec<u8>>, IndexError> {
        let mut value = Vec::new();
        for number in 0..=u16::MAX {
            let Some(piece) = self.get(&key(number))? else { break };
            value.extend_from_slice(&piece);
            if piece.len() < LONG_VALUE_PIECE_BYTES {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    pub(super) fn put_long<K: Key<Value = Bytes>>(
        &mut self,
        key: impl Fn(u16) -> K,
        value: &[u8],
    ) -> Result<(), IndexError> {
        self.delete_long(&key)?;
        long_rows(key, value).into_iter().for_each(|row| self.change(row));
        Ok(())
    }

    pub(super) fn delete_long<K: Key<Value = Bytes>>(&mut self, key: impl Fn(u16) -> K) -> Result<(), IndexError> {
        for key in (0..=u16::MAX).map(key) {
            if self.get(&key)?.is_none() {
                break;
            }
            self.delete(&key);
        }
        Ok(())
    }
}
