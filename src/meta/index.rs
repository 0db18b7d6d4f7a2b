//! The committed metadata, as this machine holds it: the rows that the log has changed, over the checkpoint.
//!
//! The logged rows are *frozen* while they are being made into a run, and newer ones gather above them. Whatever the
//! layers are, together they always read as the same map.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::checkpoint::{Checkpoint, RunWriter};
use super::error::IndexError;
use super::placement::Delta;
use super::rows::{Changes, Row, Rows, overlay, row_bytes, successor};
use super::totals::Totals;

/// What a row takes in memory, beside its bytes.
const ROW_OVERHEAD_BYTES: usize = 160;

/// If the placement index falls further behind than this, it is built again.
const MOST_WAITING_EDITS: usize = 100_000;

/// What the placement index has yet to hear of.
#[derive(Default)]
struct Deltas {
    /// Of the flushes that have been taken up.
    waiting: Vec<Delta>,
    /// Of the last flush that was made.
    prepared: Option<Delta>,
}

#[derive(Default)]
struct Logged {
    rows: Changes,
    bytes: usize,
}

type Layer = Arc<RwLock<Logged>>;

#[derive(Clone, Default)]
struct Layers {
    logged: Layer,
    frozen: Option<Layer>,
    checkpoint: Checkpoint,
}

impl Layers {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, IndexError> {
        let logged = self.logged.read().rows.get(key).cloned();
        logged.map_or_else(|| self.get_older(key), Ok)
    }

    fn get_older(&self, key: &[u8]) -> Result<Option<Bytes>, IndexError> {
        let frozen = self.frozen.as_ref().and_then(|frozen| frozen.read().rows.get(key).cloned());
        frozen.map_or_else(|| self.checkpoint.get(key), Ok)
    }

    fn unflushed(&self, start: &Bytes) -> impl Iterator<Item = Row> + use<> {
        overlay(rows_of(Some(self.logged.clone()), start), rows_of(self.frozen.clone(), start))
    }
}

/// Each row is found anew, so that no lock is held between two.
fn rows_of(layer: Option<Layer>, start: &Bytes) -> impl Iterator<Item = Row> + use<> {
    let mut bound = Bound::Included(start.clone());
    std::iter::from_fn(move || {
        let layer = layer.as_ref()?.read();
        let (key, value) = layer.rows.range((bound.clone(), Bound::Unbounded)).next()?;
        bound = Bound::Excluded(key.clone());
        Some(Ok((key.clone(), value.clone())))
    })
}

/// Clones share the rows. No lock is held while a part is read.
#[derive(Clone)]
pub struct Index {
    layers: Arc<RwLock<Option<Arc<Layers>>>>,
    deltas: Arc<Mutex<Deltas>>,
}

impl Index {
    pub fn new(checkpoint: Checkpoint) -> Self {
        let layers = Arc::new(Some(Arc::new(Layers { checkpoint, ..Layers::default() })).into());
        Self { layers, deltas: Arc::default() }
    }

    /// Every later call on this index, or on a clone of it, fails.
    pub fn close(&self) {
        *self.layers.write() = None;
    }

    pub(super) fn is_open(&self) -> bool {
        self.layers.read().is_some()
    }

    pub(super) fn is_cold(&self) -> bool {
        self.layers
            .read()
            .as_ref()
            .and_then(|layers| layers.checkpoint.parts().next())
            .is_some_and(|part| part.is_cold())
    }

    fn layers(&self) -> Result<Arc<Layers>, IndexError> {
        self.layers.read().clone().ok_or(IndexError::Closed)
    }

    fn rearrange(&self, change: impl FnOnce(&mut Layers)) {
        self.layers.write().iter_mut().next().map(Arc::make_mut).map(change);
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Bytes>, IndexError> {
        self.layers()?.get(key)
    }

    /// The rows from `start` on, deletions too. They may end with the last that has `prefix`, which `start` has.
    pub(super) fn scan(&self, prefix: &Bytes, start: &Bytes) -> Rows<'static> {
        match self.layers() {
            Ok(layers) => Box::new(overlay(layers.unflushed(start), layers.checkpoint.scan(prefix, start))),
            Err(error) => Box::new([Err(error)].into_iter()),
        }
    }

    /// Row by row: readers see these rows in the layer above until all are in. Only one caller at a time may do so.
    pub fn apply(&self, changes: &Changes) -> Result<(), IndexError> {
        let layers = self.layers()?;
        for (key, value) in changes {
            // A deletion that hides nothing would only slow down scans.
            let is_needed = value.is_some() || !matches!(layers.get_older(key), Ok(None));
            let Logged { rows, bytes } = &mut *layers.logged.write();
            let old = if is_needed { rows.insert(key.clone(), value.clone()) } else { rows.remove(key) };
            let weight = |value: Option<&Bytes>| row_bytes(key, value) + ROW_OVERHEAD_BYTES;
            *bytes += if is_needed { weight(value.as_ref()) } else { 0 };
            *bytes -= old.map_or(0, |old| weight(old.as_ref()));
        }
        Ok(())
    }

    /// The memory of the rows that have been logged since the last freeze.
    pub fn logged_bytes(&self) -> usize {
        self.layers().map_or(0, |layers| layers.logged.read().bytes)
    }

    pub fn has_frozen(&self) -> bool {
        self.layers().is_ok_and(|layers| layers.frozen.is_some())
    }

    pub fn has_unflushed(&self) -> bool {
        self.logged_bytes() > 0 || self.has_frozen()
    }

    /// The rows that no part holds, in batches of about `batch_bytes`. Nothing may be applied meanwhile.
    pub fn unflushed(&self, batch_bytes: usize) -> Result<impl Iterator<Item = Changes> + use<>, IndexError> {
        let (layers, mut start) = (self.layers()?, Bytes::new());
        Ok(std::iter::from_fn(move || {
            let mut bytes = 0;
            let fits = |(key, value): &(Bytes, Option<Bytes>)| {
                let is_full = bytes >= batch_bytes;
                bytes += row_bytes(key, value.as_ref());
                !is_full
            };
            let batch: Changes = layers.unflushed(&start).flatten().take_while(fits).collect();
            start = successor(batch.last_key_value()?.0);
            Some(batch)
        }))
    }

    pub fn checkpoint(&self) -> Result<Checkpoint, IndexError> {
        Ok(self.layers()?.checkpoint.clone())
    }

    /// Sets the logged rows aside. None may be frozen already, and nothing be applied meanwhile.
    pub fn freeze(&self) {
        self.rearrange(|layers| {
            let earlier = layers.frozen.replace(std::mem::take(&mut layers.logged));
            assert!(earlier.is_none(), "frozen rows are flushed before the next are frozen");
        });
    }

    /// The checkpoint with the frozen rows as its newest run, and its totals brought up to date.
    pub fn flushed(&self, writer: &RunWriter) -> Result<Checkpoint, IndexError> {
        let Layers { frozen, checkpoint, .. } = &*self.layers()?;
        let mut derived = Totals::changes(checkpoint, |start| rows_of(frozen.clone(), start))?;
        let delta = frozen.as_ref().map(|frozen| Delta::of(checkpoint, &frozen.read().rows, writer.new_id));
        let delta = delta.transpose()?.flatten();
        derived.extend(delta.as_ref().map(Delta::stamp_row));
        self.deltas.lock().prepared = delta;
        checkpoint.under(overlay(derived.into_iter().map(Ok), rows_of(frozen.clone(), &Bytes::new())), writer)
    }

    /// Takes up a checkpoint that holds the same rows, and with `holds_frozen` the frozen ones too.
    pub fn install(&self, checkpoint: Checkpoint, holds_frozen: bool) {
        // Freeing the frozen rows takes a while, and must keep no reader waiting.
        let _replaced = self.layers();
        let Deltas { waiting, prepared } = &mut *self.deltas.lock();
        if waiting.iter().map(|delta| delta.edits.len()).sum::<usize>() > MOST_WAITING_EDITS {
            waiting.drain(..waiting.len() - 1);
        }
        waiting.extend(prepared.take_if(|_| holds_frozen));
        self.rearrange(|layers| {
            layers.checkpoint = checkpoint;
            layers.frozen.take_if(|_| holds_frozen);
        });
    }

    pub(super) fn has_deltas(&self) -> bool {
        !self.deltas.lock().waiting.is_empty()
    }

    /// What the flushes since the last call have changed, and the checkpoint that they have led to.
    pub(super) fn take_deltas(&self) -> Result<(Vec<Delta>, Checkpoint), IndexError> {
        let mut deltas = self.deltas.lock();
        Ok((std::mem::take(&mut deltas.waiting), self.checkpoint()?))
    }

    /// The rows from `start` on that no part holds.
    pub(super) fn logged_from(&self, start: &Bytes) -> Result<impl Iterator<Item = Row> + use<>, IndexError> {
        Ok(self.layers()?.unflushed(start))
    }

    /// The totals over all rows, from the checkpoint's and the few rows above it.
    pub fn totals(&self) -> Result<Totals, IndexError> {
        let layers = self.layers()?;
        Totals::of(&layers.checkpoint, |start| layers.unflushed(start))
    }

    /// The keys with `prefix` that the log has given a value.
    pub(super) fn logged_keys(&self, prefix: Bytes) -> Result<Vec<Bytes>, IndexError> {
        let rows = self.logged_from(&prefix)?.flatten().take_while(|(key, _)| key.starts_with(&prefix));
        Ok(rows.filter_map(|(key, value)| value.map(|_| key)).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::IndexFolder;
    use mendfs_node::environment::Entropy;

    const PART_BYTES: usize = 3000;

    /// Below the numbers of the tables that have totals.
    fn key(random: &mut StdRng) -> Bytes {
        (0..random.random_range(1..7)).map(|_| [0, 1, 2, 3][random.random_range(0..4)]).collect()
    }

    #[test]
    fn the_layers_read_as_one_map_while_they_are_flushed_and_merged() {
        let (mut random, entropy, folder) = (StdRng::seed_from_u64(1), Entropy::new(Some(1)), IndexFolder::in_memory());
        let writer = RunWriter { folder: &folder, part_bytes: PART_BYTES, new_id: &|| entropy.next() };
        let (index, mut model) = (Index::new(Checkpoint::default()), BTreeMap::new());
        let mut is_frozen = false;
        for round in 0..240 {
            let kept_share = if round % 80 < 50 { 0.9 } else { 0.02 };
            let change = |_| {
                let value = vec![round; [0, 9, 40, 300][random.random_range(0..4)]];
                (key(&mut random), random.random_bool(kept_share).then(|| value.into()))
            };
            let changes: Changes = (0..[1, 5, 300][usize::from(round % 3)]).map(change).collect();
            index.apply(&changes).unwrap();
            model.extend(changes.clone());
            model.retain(|_, value| value.is_some());

            match (random.random_range(0..3), is_frozen) {
                (0, false) => index.freeze(),
                (0, true) => index.install(index.flushed(&writer).unwrap(), true),
                _ => {}
            }
            is_frozen = index.has_frozen();
            for _ in 0..random.random_range(0..12) {
                let before = index.checkpoint().unwrap();
                let Some(run) = before.due_run(PART_BYTES, round % 7 == 0) else { break };
                let after = before.merged(run, &writer).unwrap();
                let is_new = |part: &&Arc<_>| before.parts().all(|old| !Arc::ptr_eq(old, part));
                let written: usize = after.parts().filter(is_new).map(|part| part.record().bytes as usize).sum();
                assert!(written < 7 * PART_BYTES, "one step wrote {written} bytes");
                index.install(after, false);
            }

            changes.keys().for_each(|key| assert_eq!(index.get(key).unwrap(), model.get(key).cloned().flatten()));
            let start = key(&mut random);
            let prefix = start.slice(..start.len().min(random.random_range(0..3)));
            let has_prefix = |(key, _): &(Bytes, _)| key.starts_with(&prefix);
            let found = index.scan(&prefix, &start).map(Result::unwrap).take_while(has_prefix);
            let expected = model.clone().split_off(&start).into_iter().take_while(has_prefix);
            assert!(found.filter(|(_, value)| value.is_some()).eq(expected), "round {round}");
        }

        if is_frozen {
            index.install(index.flushed(&writer).unwrap(), true);
        }
        index.apply(&model.into_keys().map(|key| (key, None)).collect()).unwrap();
        index.freeze();
        let mut checkpoint = index.flushed(&writer).unwrap();
        while let Some(run) = checkpoint.due_run(PART_BYTES, true) {
            checkpoint = checkpoint.merged(run, &writer).unwrap();
        }
        assert_eq!(checkpoint.parts().count(), 0, "deleted rows leave nothing behind");
    }
}
