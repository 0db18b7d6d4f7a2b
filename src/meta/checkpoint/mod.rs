//! A checkpoint: runs of parts, the newest run first. A run's parts are in order and share no key.
//!
//! A value never changes. Adding a run or merging gives a new one, which shares the parts that stay.

mod encryption;
mod merge;

use std::sync::Arc;

use bytes::Bytes;
use mendfs_cipher::Encryption;

pub use self::encryption::decrypted_manifest;
use super::filter::KeyHash;
use super::part::{Part, PartId, PartRecord};
use super::rows::{Row, Rows, overlay};
use super::{IndexError, IndexFolder};

type Run = Arc<[Arc<Part>]>;

/// A checkpoint as a view lists it.
pub type Manifest = Vec<Vec<PartRecord>>;

#[derive(Clone, Default)]
pub struct Checkpoint(Vec<Run>);

/// Makes new parts.
pub struct RunWriter<'a> {
    pub folder: &'a IndexFolder,
    /// How long a full part is.
    pub part_bytes: usize,
    pub new_id: &'a dyn Fn() -> u64,
}

impl RunWriter<'_> {
    /// Cuts sorted rows into parts.
    fn parts(&self, rows: impl Iterator<Item = Row>) -> Result<Vec<Arc<Part>>, IndexError> {
        let (mut parts, mut writer, mut rows) = (Vec::new(), self.folder.new_part(), rows.peekable());
        while let Some(row) = rows.next() {
            let (key, value) = row?;
            writer.push(key, value.as_deref());
            if writer.bytes() >= self.part_bytes || rows.peek().is_none() {
                let finished = std::mem::replace(&mut writer, self.folder.new_part()).finish(PartId((self.new_id)()));
                parts.extend(finished.map(|(record, bytes)| self.folder.keep(record, bytes)).transpose()?);
            }
        }
        Ok(parts)
    }
}

impl Checkpoint {
    pub fn new(runs: impl IntoIterator<Item = Vec<Arc<Part>>>) -> Self {
        Self(runs.into_iter().filter(|run| !run.is_empty()).map(Run::from).collect())
    }

    pub fn manifest(&self, cipher: &Encryption) -> Manifest {
        encryption::encrypted(
            self.0.iter().map(|run| run.iter().map(|part| part.record().clone()).collect()).collect(),
            cipher,
        )
    }

    fn runs(&self) -> &[Run] {
        &self.0
    }

    pub fn parts(&self) -> impl Iterator<Item = &Arc<Part>> {
        self.0.iter().flat_map(|run| run.iter())
    }

    /// The length of the parts that are not yet on the nodes.
    pub fn unplaced_bytes(&self) -> u64 {
        self.parts()
            .map(|part| part.record())
            .filter(|record| record.shards.is_none())
            .map(|record| u64::from(record.bytes))
            .sum()
    }

    /// With `part` in place of the one that has its id.
    pub fn replacing(&self, part: &Arc<Part>) -> Self {
        let newer = |old: &Arc<Part>| if old.record().id == part.record().id { part.clone() } else { old.clone() };
        Self::new(self.0.iter().map(|run| run.iter().map(newer).collect()))
    }

    /// With only the parts that pass `test`.
    pub fn only(&self, test: impl Fn(&PartRecord) -> bool) -> Self {
        Self::new(self.0.iter().map(|run| run.iter().filter(|part| test(part.record())).cloned().collect()))
    }

    /// With sorted rows as the newest run.
    pub(super) fn under(&self, rows: impl Iterator<Item = Row>, writer: &RunWriter) -> Result<Self, IndexError> {
        Ok(Self::new([writer.parts(rows)?].into_iter().chain(self.0.iter().map(|run| run.to_vec()))))
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Bytes>, IndexError> {
        let hash = KeyHash::of(key);
        for run in &self.0 {
            if let Some(part) = run.get(first_reaching(run, key)).filter(|part| part.record().first <= key)
                && let Some(value) = part.get(key, hash)?
            {
                return Ok(value);
            }
        }
        Ok(None)
    }

    /// The rows from `start` on, deletions too. They may end with the last that has `prefix`, which `start` has.
    pub(super) fn scan(&self, prefix: &Bytes, start: &Bytes) -> Rows<'static> {
        let mut rows: Option<Rows> = None;
        for run in self.0.iter().rev() {
            let has_prefix =
                |part: &Arc<Part>| part.record().first <= prefix || part.record().first.starts_with(prefix);
            let from = first_reaching(run, start);
            let to = from + run[from..].partition_point(has_prefix);
            if from < to {
                let (run, start) = (run.clone(), start.clone());
                let upper = (from..to).flat_map(move |at| run[at].clone().rows_from(&start));
                rows = Some(match rows {
                    Some(lower) => Box::new(overlay(upper, lower)),
                    None => Box::new(upper),
                });
            }
        }
        rows.unwrap_or_else(|| Box::new(std::iter::empty()))
    }
}

/// Where in a run the first part is whose last key is not below `key`.
fn first_reaching(run: &[Arc<Part>], key: &[u8]) -> usize {
    run.partition_point(|part| part.record().last < key)
}
