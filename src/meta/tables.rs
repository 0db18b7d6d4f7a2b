//! Typed reads and writes. Changes wait in memory, in two layers over the index, until the journal has them.
//!
//! So the index never holds anything that the nodes do not.

use std::ops::Bound;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::keys::{Field, Key};
use super::rows::{Row, overlay, row_bytes};
use super::{Changes, Counter, CounterKey, Index, IndexError};
use crate::format;

/// Long values are cut into pieces of this length, so that no block is much longer than another.
const PART_BYTES: usize = 2048;

pub(crate) struct Tables {
    /// Changed since the last cut.
    fresh: Changes,
    /// About what `fresh` would take in a frame.
    fresh_bytes: usize,
    /// Cut, and on its way into the journal and then the index.
    committing: Arc<Changes>,
    index: Index,
    /// The first fault. An operation may have stopped halfway, so nothing is committed after it.
    fault: OnceLock<IndexError>,
}

impl Tables {
    pub(crate) fn new(index: Index) -> Self {
        Self { fresh: Changes::new(), fresh_bytes: 0, committing: Arc::default(), index, fault: OnceLock::new() }
    }

    pub(crate) fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>, IndexError> {
        let key = key.to_bytes();
        let value = match self.fresh.get(&key[..]).or_else(|| self.committing.get(&key[..])) {
            Some(changed) => Ok(changed.as_deref().map(postcard::from_bytes)),
            None => self.index.get(&key).map(|stored| stored.as_deref().map(postcard::from_bytes)),
        };
        self.watched(value.and_then(|value| value.transpose().map_err(IndexError::Malformed)))
    }

    /// A record that another record points to.
    pub(crate) fn require<K: Key>(&self, key: &K) -> Result<K::Value, IndexError> {
        self.watched(self.get(key)?.ok_or(IndexError::Inconsistent { table: K::TABLE }))
    }

    pub(crate) fn put<K: Key>(&mut self, key: &K, value: &K::Value) {
        self.change(row(key, value));
    }

    pub(crate) fn delete<K: Key>(&mut self, key: &K) {
        self.change((key.to_bytes().into(), None));
    }

    fn change(&mut self, (key, value): (Bytes, Option<Bytes>)) {
        let key_bytes = key.len();
        self.fresh_bytes += row_bytes(&key, value.as_ref());
        if let Some(replaced) = self.fresh.insert(key, value) {
            self.fresh_bytes -= key_bytes + row_bytes(&[], replaced.as_ref());
        }
    }

    pub(crate) fn counter(&self, counter: Counter) -> Result<u64, IndexError> {
        Ok(self.get(&CounterKey { counter: counter as u8 })?.unwrap_or(0))
    }

    pub(crate) fn set_counter(&mut self, counter: Counter, value: u64) {
        self.put(&CounterKey { counter: counter as u8 }, &value);
    }

    /// Adds to a counter, and returns its new value.
    pub(crate) fn count(&mut self, counter: Counter, step: i64) -> Result<u64, IndexError> {
        let value = self.counter(counter)?.saturating_add_signed(step);
        self.set_counter(counter, value);
        Ok(value)
    }

    /// A whole table, from `start` on if that is given.
    pub(crate) fn all<K: Key>(
        &self,
        start: Option<&K>,
    ) -> impl Iterator<Item = Result<(K, K::Value), IndexError>> + use<'_, K> {
        self.scan(vec![K::TABLE], start.map(K::to_bytes))
    }

    /// The rows whose first field is `first`.
    pub(crate) fn under<K: Key>(
        &self,
        first: &K::First,
    ) -> impl Iterator<Item = Result<(K, K::Value), IndexError>> + use<'_, K> {
        self.scan(prefix::<K>(first), None)
    }

    /// The rows from `start` on that share its first field.
    pub(crate) fn onward<K: Key>(
        &self,
        start: &K,
    ) -> impl Iterator<Item = Result<(K, K::Value), IndexError>> + use<'_, K> {
        self.scan(prefix::<K>(start.first()), Some(start.to_bytes()))
    }

    /// Deletes every row of a table, or those whose first field is `first`.
    pub(crate) fn clear<K: Key>(&mut self, first: Option<&K::First>) -> Result<(), IndexError> {
        let rows = self.scan::<K>(first.map_or(vec![K::TABLE], prefix::<K>), None);
        for (key, _) in rows.collect::<Result<Vec<_>, _>>()? {
            self.delete(&key);
        }
        Ok(())
    }

    fn scan<K: Key>(
        &self,
        prefix: Vec<u8>,
        start: Option<Vec<u8>>,
    ) -> impl Iterator<Item = Result<(K, K::Value), IndexError>> + use<'_, K> {
        let prefix = Bytes::from(prefix);
        let start = start.map_or_else(|| prefix.clone(), Bytes::from);
        let stored = self.index.scan(&prefix, &start);
        overlay(layer(&self.fresh, &start), overlay(layer(&self.committing, &start), stored))
            .take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&prefix)))
            .filter_map(|row| {
                row.and_then(|(key, value)| value.map(|value| decode(&key, &value)).transpose()).transpose()
            })
            .map(|row| self.watched(row))
    }

    /// A value that was stored with [`Self::put_long`].
    pub(crate) fn get_long<K: Key<Value = Bytes>>(
        &self,
        key: impl Fn(u16) -> K,
    ) -> Result<Option<Vec<u8>>, IndexError> {
        let mut value = Vec::new();
        for number in 0..=u16::MAX {
            let Some(part) = self.get(&key(number))? else { break };
            value.extend_from_slice(&part);
            if part.len() < PART_BYTES {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    pub(crate) fn put_long<K: Key<Value = Bytes>>(
        &mut self,
        key: impl Fn(u16) -> K,
        value: &[u8],
    ) -> Result<(), IndexError> {
        self.delete_long(&key)?;
        parts(key, value).into_iter().for_each(|row| self.change(row));
        Ok(())
    }

    pub(crate) fn delete_long<K: Key<Value = Bytes>>(&mut self, key: impl Fn(u16) -> K) -> Result<(), IndexError> {
        for key in (0..=u16::MAX).map(key) {
            if self.get(&key)?.is_none() {
                break;
            }
            self.delete(&key);
        }
        Ok(())
    }

    /// Rows that have changed since the last cut.
    pub(crate) fn fresh_rows(&self) -> usize {
        self.fresh.len()
    }

    pub(crate) fn fresh_bytes(&self) -> usize {
        self.fresh_bytes
    }

    /// The keys of a table that have been given a value since the last cut.
    pub(crate) fn fresh_keys<K: Key>(&self) -> impl Iterator<Item = K> {
        let rows = layer(&self.fresh, &[K::TABLE]).flatten().take_while(|(key, _)| key.first() == Some(&K::TABLE));
        rows.filter_map(|(key, value)| value.and_then(|_| K::from_bytes(&key)))
    }

    /// The keys of a table whose value is in the log and in no part.
    pub(crate) fn logged_keys<K: Key>(&self) -> Result<Vec<K>, IndexError> {
        Ok(self.index.logged_keys(vec![K::TABLE].into())?.iter().filter_map(|key| K::from_bytes(key)).collect())
    }

    pub(crate) fn is_committed(&self) -> bool {
        self.fresh.is_empty() && self.committing.is_empty()
    }

    /// Sets the changes so far aside for a commit, on top of any whose commit failed.
    pub(crate) fn cut(&mut self) -> Result<(), IndexError> {
        self.check()?;
        Arc::make_mut(&mut self.committing).append(&mut self.fresh);
        self.fresh_bytes = 0;
        Ok(())
    }

    /// Everything that was cut, with `late` rows added to it.
    pub(crate) fn cut_changes(&mut self, late: Changes) -> Arc<Changes> {
        Arc::make_mut(&mut self.committing).extend(late);
        self.committing.clone()
    }

    /// Takes note of whether the index took the changes that were cut.
    pub(crate) fn settle(&mut self, applied: Result<(), IndexError>) {
        if self.watched(applied).is_ok() {
            self.committing = Arc::default();
        }
    }

    /// Gives up the index. Every later read fails.
    pub(crate) fn close(&mut self) {
        self.index.close();
    }

    /// Keeps what has changed so far, and whatever follows, from being committed.
    pub(crate) fn condemn<K: Key>(&self) -> Result<(), IndexError> {
        self.watched(Err(IndexError::Inconsistent { table: K::TABLE }))
    }

    pub(crate) fn check(&self) -> Result<(), IndexError> {
        self.fault.get().cloned().map_or(Ok(()), Err)
    }

    fn watched<T>(&self, outcome: Result<T, IndexError>) -> Result<T, IndexError> {
        outcome.inspect_err(|error| {
            self.fault.get_or_init(|| error.clone());
        })
    }
}

/// The change that stores `value` under `key`.
pub(crate) fn row<K: Key>(key: &K, value: &K::Value) -> (Bytes, Option<Bytes>) {
    (key.to_bytes().into(), Some(format::encode(value).into()))
}

/// The changes that store a long value. The last part is short, so that a reader knows where to stop.
pub(crate) fn parts<K: Key<Value = Bytes>>(key: impl Fn(u16) -> K, value: &[u8]) -> Changes {
    let last = value.len().is_multiple_of(PART_BYTES).then_some(&[][..]);
    (0..)
        .zip(value.chunks(PART_BYTES).chain(last))
        .map(|(number, part)| row(&key(number), &Bytes::copy_from_slice(part)))
        .collect()
}

fn prefix<K: Key>(first: &K::First) -> Vec<u8> {
    let mut prefix = vec![K::TABLE];
    first.write(&mut prefix);
    prefix
}

pub(super) fn decode<K: Key>(key: &[u8], value: &[u8]) -> Result<(K, K::Value), IndexError> {
    let key = K::from_bytes(key).ok_or(IndexError::Inconsistent { table: K::TABLE })?;
    Ok((key, postcard::from_bytes(value).map_err(IndexError::Malformed)?))
}

fn layer<'a>(changes: &'a Changes, start: &[u8]) -> impl Iterator<Item = Row> + use<'a> {
    changes
        .range::<[u8], _>((Bound::Included(start), Bound::Unbounded))
        .map(|(key, value)| Ok((key.clone(), value.clone())))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::file::Inode;
    use crate::meta::{Checkpoint, ListingKey, TargetKey};

    #[test]
    fn the_layers_read_as_one_map() {
        let mut random = StdRng::seed_from_u64(1);
        let (mut tables, mut model) = (Tables::new(Index::new(Checkpoint::default())), BTreeMap::new());
        for step in 0..3000 {
            let key = ListingKey { dir: Inode(random.random_range(1..4)), cookie: random.random_range(250..270) };
            match random.random_range(0..20) {
                0 => tables.cut().unwrap(),
                1 => {
                    let applied = tables.index.clone().apply(&tables.cut_changes(Changes::new()));
                    tables.settle(applied);
                }
                2..10 => {
                    tables.delete(&key);
                    model.remove(&(key.dir, key.cookie));
                }
                _ => {
                    tables.put(&key, &(Bytes::new(), Inode(step)));
                    model.insert((key.dir, key.cookie), Inode(step));
                }
            }
            let found: Vec<_> =
                tables.onward(&key).map(Result::unwrap).map(|(key, value)| (key.cookie, value.1)).collect();
            let expected = model.range((key.dir, key.cookie)..(key.dir, u64::MAX)).map(|(key, value)| (key.1, *value));
            assert_eq!(found, expected.collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_long_value_replaces_a_longer_one() {
        let mut tables = Tables::new(Index::new(Checkpoint::default()));
        let key = |part| TargetKey { inode: Inode(2), part };
        for len in [3 * PART_BYTES + 1, 2 * PART_BYTES, PART_BYTES - 1, 0] {
            tables.put_long(key, &vec![len as u8; len]).unwrap();
            assert_eq!(tables.get_long(key).unwrap(), Some(vec![len as u8; len]));
        }
        tables.delete_long(key).unwrap();
        assert_eq!(tables.all::<TargetKey>(None).count(), 0);
    }
}
