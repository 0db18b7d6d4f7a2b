//! The rows as they have been published: two layers of changes, which wait in memory for the journal, over the index.
//!
//! So the index never holds anything that the nodes do not.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::error::IndexError;
use super::index::Index;
use super::keys::Key;
use super::recent::Recent;
use super::records::{ExtentKey, OrphanKey, UserKey};
use super::rows::{Changes, Row, layer, overlay, row_bytes};

pub(super) struct Tables {
    /// Changed since the last cut.
    fresh: Changes,
    /// About what `fresh` would take in a frame.
    fresh_bytes: usize,
    /// Cut, and on its way into the journal and then the index.
    committing: Arc<Changes>,
    index: Index,
    recent: Recent,
    /// The first fault. What has been published may rest on it, so nothing is committed afterwards.
    fault: OnceLock<IndexError>,
}

impl Tables {
    pub(super) fn new(index: Index) -> Self {
        Self {
            fresh: Changes::new(),
            fresh_bytes: 0,
            committing: Arc::default(),
            index,
            recent: Recent::new(),
            fault: OnceLock::new(),
        }
    }

    /// What `read` makes of a key's value.
    pub(super) fn get<T>(&self, key: &[u8], read: impl Fn(&[u8]) -> T) -> Result<Option<T>, IndexError> {
        if let Some(value) = self.recent.get(key).filter(|_| self.index.is_open()) {
            return Ok(value.as_deref().map(read));
        }
        let changed = self.fresh.get(key).or_else(|| self.committing.get(key));
        let value = changed.cloned().map_or_else(|| self.index.get(key), Ok)?;
        let found = value.as_deref().map(read);
        self.recent.put(key, value);
        Ok(found)
    }

    /// The rows from `start` on, deletions too. They may end with the last that has `prefix`, which `start` has.
    pub(super) fn scan(&self, prefix: &Bytes, start: &Bytes) -> impl Iterator<Item = Row> + use<'_> {
        overlay(layer(&self.fresh, start), overlay(layer(&self.committing, start), self.index.scan(prefix, start)))
    }

    /// The rows from `start` on that the index may not have yet.
    pub(super) fn uncommitted(&self, start: &Bytes) -> impl Iterator<Item = Row> + use<'_> {
        overlay(layer(&self.fresh, start), layer(&self.committing, start))
    }

    /// The keys that `changes` delete and that no cut has had, such as the old end of a file that is appended to. It may
    /// read the index.
    pub(super) fn transient(&self, changes: &Changes) -> Vec<Bytes> {
        // A commit may yet add the rows of a stripe to its cut, so only these tables are known in full.
        let is_known = |key: &Bytes| [ExtentKey::TABLE, UserKey::TABLE, OrphanKey::TABLE].contains(&key[0]);
        let is_uncut = |key: &Bytes| {
            matches!(self.fresh.get(key), Some(Some(_)))
                && !self.committing.contains_key(key)
                && matches!(self.index.get(key), Ok(None))
        };
        let deleted = changes.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| key);
        deleted.filter(|key| is_known(key) && is_uncut(key)).cloned().collect()
    }

    pub(super) fn change(&mut self, changes: Changes) {
        for (key, value) in changes {
            let key_bytes = key.len();
            self.recent.put(&key, value.clone());
            self.fresh_bytes += row_bytes(&key, value.as_ref());
            if let Some(replaced) = self.fresh.insert(key, value) {
                self.fresh_bytes -= key_bytes + row_bytes(&[], replaced.as_ref());
            }
        }
    }

    /// Lets go of the deletions of [`Self::transient`] keys, which hide nothing.
    pub(super) fn drop_deletions(&mut self, transient: &[Bytes]) {
        for key in transient {
            self.fresh.remove(key);
            self.fresh_bytes -= row_bytes(key, None);
        }
    }

    /// The rows that have changed since the last cut, and about their length.
    pub(super) fn fresh(&self) -> (&Changes, usize) {
        (&self.fresh, self.fresh_bytes)
    }

    pub(super) fn index(&self) -> &Index {
        &self.index
    }

    pub(super) fn is_committed(&self) -> bool {
        self.fresh.is_empty() && self.committing.is_empty()
    }

    /// Sets the changes so far aside for a commit, on top of any whose commit failed.
    pub(super) fn cut(&mut self) {
        Arc::make_mut(&mut self.committing).append(&mut self.fresh);
        self.fresh_bytes = 0;
    }

    /// Everything that was cut, with `late` rows added to it.
    pub(super) fn cut_changes(&mut self, late: Changes) -> Arc<Changes> {
        late.iter().for_each(|(key, value)| self.recent.put(key, self.fresh.get(key).unwrap_or(value).clone()));
        Arc::make_mut(&mut self.committing).extend(late);
        self.committing.clone()
    }

    /// Lets go of the changes that were cut, which the index has taken.
    pub(super) fn drop_committed(&mut self) -> Arc<Changes> {
        std::mem::take(&mut self.committing)
    }

    pub(super) fn check(&self) -> Result<(), IndexError> {
        self.fault.get().cloned().map_or(Ok(()), Err)
    }

    /// Keeps a fault.
    pub(super) fn watched<T>(&self, outcome: Result<T, IndexError>) -> Result<T, IndexError> {
        outcome.inspect_err(|error| {
            self.fault.get_or_init(|| error.clone());
        })
    }
}
