//! Turning the records of a stream into edits. Those that an earlier attempt has staged are left out.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::file::Inode;
use mendfs_error::StreamError;
use mendfs_meta::STAGING;
use mendfs_meta::edits::Edit;
use mendfs_planner::config::{DEFAULT_POLICY, PoolFile};
use mendfs_store::known_policy;

use super::Incoming;
use crate::framing::Records;
use crate::record::{Place, Record, Source, ensure};

const MOST_MISSING_POLICIES: usize = 16;

/// Data that goes into the staging file under one policy.
pub struct Run {
    pub policy: String,
    pub offset: u64,
    pub data: Bytes,
}

/// What one piece adds to the staged stream.
#[derive(Default)]
pub struct Batch {
    pub runs: Vec<Run>,
    pub edits: Vec<Edit>,
}

pub struct Translator {
    config: Arc<PoolFile>,
    /// The number of the base in this pool.
    base: Option<u32>,
    /// That of the last record, whether or not it was left out.
    place: Place,
    /// That of the last file record.
    file: Inode,
    policy: String,
    /// The ranges of the piece's data that are to be staged.
    runs: Vec<(String, Range<usize>)>,
    edits: Vec<Edit>,
}

impl Translator {
    pub fn new(config: Arc<PoolFile>, base: Option<u32>) -> Self {
        let (place, policy, runs, edits) = Default::default();
        Self { config, base, place, file: STAGING, policy, runs, edits }
    }

    pub fn has_ended(&self) -> bool {
        self.place.is_end()
    }

    /// Moves `incoming` on to the end of the piece.
    pub fn translate(&mut self, records: Records, data: Bytes, incoming: &mut Incoming) -> Result<Batch, StreamError> {
        const WRONG_LENGTH: &str = "a piece's data is not as long as its records say";
        let (mut offset, mut taken) = (incoming.data_bytes, 0);
        for record in records {
            let record = record?;
            let place = self.follow(&record, incoming)?;
            if let Record::Content { start, end, source: Source::Data } = record {
                ensure(end - start <= (data.len() - taken) as u64, WRONG_LENGTH)?;
                taken += (end - start) as usize;
            }
            if place > incoming.place {
                self.add(record, taken, incoming)?;
                incoming.place = place;
            }
        }
        ensure(taken == data.len(), WRONG_LENGTH)?;
        incoming.batches += 1;
        let run = |(policy, range): (String, Range<usize>)| {
            offset += range.len() as u64;
            Run { policy, offset: offset - range.len() as u64, data: data.slice(range) }
        };
        Ok(Batch { runs: self.runs.drain(..).map(run).collect(), edits: std::mem::take(&mut self.edits) })
    }

    /// Checks a record and its order, and returns its place.
    fn follow(&mut self, record: &Record, incoming: &mut Incoming) -> Result<Place, StreamError> {
        record.check(&incoming.header)?;
        let place = record.place(self.file);
        let is_in_order = match record {
            Record::Xattr { .. } | Record::Preallocated { .. } => self.file != STAGING,
            Record::Content { start, .. } => self.file != STAGING && self.place.content_end(self.file) <= Some(*start),
            _ => true,
        };
        ensure(is_in_order && place > self.place, "its records are out of order")?;
        if let Record::File { inode, state, .. } = record {
            let name = state.policy.as_ref().map_or(DEFAULT_POLICY, |choice| &choice.name);
            (self.file, self.policy) = (*inode, known_policy(name, &self.config).into());
            if self.policy != name && incoming.missing_policies.len() < MOST_MISSING_POLICIES {
                incoming.missing_policies.insert(name.into());
            }
        }
        self.place = place.clone();
        Ok(place)
    }

    /// Any data of the record ends at `data_end` in its piece.
    fn add(&mut self, record: Record, data_end: usize, incoming: &mut Incoming) -> Result<(), StreamError> {
        let (inode, edits) = (self.file, &mut self.edits);
        match record {
            Record::Begin(..) | Record::End => {}
            Record::Quota { quota, dir, outer, limits } => edits.extend([
                Edit::DetachQuota { quota },
                Edit::AttachQuota { quota, outer },
                Edit::SettleQuota { quota, dir, limits },
            ]),
            Record::Joining { quota, dir, cookie } => edits.push(Edit::Joining { quota, dir, cookie }),
            Record::Spreading { dir, owner } => edits.push(Edit::Spreading { dir, owner }),
            Record::File { is_new: true, state, target, .. } => edits.push(Edit::Create { inode, state, target }),
            Record::File { state, .. } => edits.push(Edit::Update { inode, state }),
            Record::Xattr { name, value } => edits.push(Edit::Xattr { inode, name, value }),
            Record::Entry { dir, name, replaces, entry } => {
                edits.extend(replaces.then(|| Edit::Unlink { dir, name: name.clone() }));
                edits.extend(entry.map(|entry| Edit::Link { dir, name, entry }));
            }
            Record::Preallocated { start, end } => edits.push(Edit::Preallocate { inode, start, end }),
            Record::Content { start, end, source } => self.add_content(start..end, source, data_end, incoming)?,
        }
        Ok(())
    }

    fn add_content(
        &mut self,
        range: Range<u64>,
        source: Source,
        data_end: usize,
        incoming: &mut Incoming,
    ) -> Result<(), StreamError> {
        // Two runs of `send` may cut a file at different places.
        let (inode, end) = (self.file, range.end);
        let start = incoming.place.content_end(inode).map_or(range.start, |staged| staged.max(range.start));
        let (from, from_start) = match source {
            Source::Hole => {
                self.edits.push(Edit::Hole { inode, start, end });
                return Ok(());
            }
            Source::Data => {
                let data = data_end - (end - start) as usize..data_end;
                match self.runs.last_mut().filter(|(policy, _)| *policy == self.policy) {
                    Some((_, run)) => run.end = data.end,
                    None => self.runs.push((self.policy.clone(), data)),
                }
                incoming.data_bytes += end - start;
                (STAGING, incoming.data_bytes - (end - start))
            }
            Source::Base { inode, start: from } => {
                let base = self.base.ok_or(StreamError::Unsound("it shares data with a base, and has none"))?;
                (inode.in_snapshot(base), from + (start - range.start))
            }
            Source::Earlier { inode, start: from } => (inode, from + (start - range.start)),
        };
        self.edits.push(Edit::Share { inode, start, end, from, from_start });
        Ok(())
    }
}
