//! The records of a stream, in their order. Only a bounded number of them is held at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::file::{FileKind, Inode, Limits};
use mendfs_error::Error;
use mendfs_meta::comparison::{ChangedEntry, ChangedRange, Step, Tree, Versions};
use mendfs_meta::edits::FileState;
use mendfs_meta::{Extent, QuotaId};
use mendfs_snapshot::{Differences, Kept};
use mendfs_store::MetadataStore;

use super::origins::Origins;
use crate::framing::MOST_DATA_BYTES;
use crate::record::{Record, Source, Start};

const RANGES_A_STEP: usize = 512;

/// A record, and where its data is.
pub struct Item {
    pub record: Record,
    pub data: Option<Extent>,
}

/// What comes next, with the place to go on from.
enum Stage {
    Quotas(QuotaId),
    Joining(Inode),
    Spreading(Inode),
    File,
    /// The last comes first.
    Xattrs(Box<Versions>, Vec<Vec<u8>>),
    Entries(Box<Versions>, Vec<u8>),
    Content(Box<Versions>, u64),
    Preallocated(Inode, u64),
    Done,
}

pub struct Walk {
    differences: Differences,
    origins: Origins,
    new: Tree,
    joining_quota: QuotaId,
    start: Start,
    stage: Stage,
    /// Ranges of the current file that are not items yet.
    ranges: VecDeque<ChangedRange>,
    items: VecDeque<Item>,
}

impl Walk {
    pub fn new(metadata: &Arc<MetadataStore>, old: Option<Kept>, new: Kept, start: Start) -> Self {
        let trees = (old.as_ref().map_or(Tree::Nothing, |old| Tree::Snapshot(old.number)), Tree::Snapshot(new.number));
        Self {
            differences: Differences::starting_at(metadata, trees.0, trees.1, Inode(start.inode).max(Inode::ROOT)),
            origins: Origins::new(old.map(|old| old.record.era), new.record.era),
            new: trees.1,
            joining_quota: new.record.joining_quota,
            start,
            stage: if start.inode == 0 { Stage::Quotas(Inode::ROOT.0) } else { Stage::File },
            ranges: VecDeque::new(),
            items: VecDeque::new(),
        }
    }

    pub async fn next(&mut self) -> Result<Option<Item>, Error> {
        while self.items.is_empty() {
            if let Some(changed) = self.ranges.pop_front() {
                self.add_content(changed).await?;
                continue;
            }
            self.stage = match std::mem::replace(&mut self.stage, Stage::Done) {
                Stage::Quotas(start) => self.quotas(start)?,
                Stage::Joining(start) => {
                    let (Step { found, next }, quota) =
                        (self.differences.look(|_, both| both.joining(start))?, self.joining_quota);
                    self.add(found.into_iter().filter(|_| quota != 0).map(|(dir, cookie)| Record::Joining {
                        quota,
                        dir,
                        cookie,
                    }));
                    next.map_or(Stage::Spreading(Inode::ROOT), Stage::Joining)
                }
                Stage::Spreading(start) => {
                    let Step { found, next } = self.differences.look(|_, both| both.spreading(start))?;
                    self.add(found.into_iter().map(|(dir, owner)| Record::Spreading { dir, owner }));
                    next.map_or(Stage::File, Stage::Spreading)
                }
                Stage::File => self.file().await?,
                Stage::Xattrs(file, names) => self.xattr(file, names)?,
                Stage::Entries(file, start) => self.entries(file, &start)?,
                Stage::Content(file, start) => self.content(file, start)?,
                Stage::Preallocated(inode, start) => self.preallocated(inode, start)?,
                Stage::Done => return Ok(None),
            };
            tokio::task::coop::consume_budget().await;
        }
        Ok(self.items.pop_front())
    }

    fn add(&mut self, records: impl IntoIterator<Item = Record>) {
        self.items.extend(records.into_iter().map(|record| Item { record, data: None }));
    }

    /// All of them, changed or not: files may move between any two.
    fn quotas(&mut self, start: QuotaId) -> Result<Stage, Error> {
        let Step { found, next } = self.differences.look(|_, both| both.quotas(start))?;
        for quota in found {
            let [_, new] = self.differences.look(|_, both| both.quota(quota))?;
            let (dir, outer, limits) =
                new.map_or((None, None, Limits::default()), |new| (new.dir, new.outer, new.limits));
            self.add([Record::Quota { quota, dir, outer, limits }]);
        }
        Ok(next.map_or(Stage::Joining(Inode::ROOT), Stage::Quotas))
    }

    async fn file(&mut self) -> Result<Stage, Error> {
        let Some(file) = self.differences.next_file().await? else {
            self.add([Record::End]);
            return Ok(Stage::Done);
        };
        let Some(record) = &file.new else { return Ok(Stage::Entries(file.into(), Vec::new())) };
        let (inode, is_new) = (file.inode, file.of_one_file().is_none() && file.inode != Inode::ROOT);
        let (target, mut names) = self.differences.look(|seen, both| {
            let has_target = is_new && record.kind == FileKind::Symlink;
            let target = has_target.then(|| seen.files().target(self.new.place(inode))).transpose()?.flatten();
            Ok((target.unwrap_or_default().into(), both.xattrs(&file)?))
        })?;
        self.add([Record::File { inode, is_new, state: FileState::of(record), target }]);
        names.reverse();
        Ok(Stage::Xattrs(file.into(), names))
    }

    fn xattr(&mut self, file: Box<Versions>, mut names: Vec<Vec<u8>>) -> Result<Stage, Error> {
        let Some(name) = names.pop() else { return Ok(Stage::Entries(file, Vec::new())) };
        let value = self.differences.look(|seen, _| seen.files().xattr(self.new.place(file.inode), &name))?;
        self.add([Record::Xattr { name: name.into(), value: value.map(Bytes::from) }]);
        Ok(Stage::Xattrs(file, names))
    }

    fn entries(&mut self, file: Box<Versions>, start: &[u8]) -> Result<Stage, Error> {
        if file.has_directory() {
            let (Step { found, next }, dir) =
                (self.differences.look(|_, both| both.entries(&file, start))?, file.inode);
            self.add(found.into_iter().map(|ChangedEntry { name, old, new }| Record::Entry {
                dir,
                name: name.into(),
                replaces: old.is_some(),
                entry: new,
            }));
            if let Some(next) = next {
                return Ok(Stage::Entries(file, next));
            }
        }
        let offset = if file.inode.0 == self.start.inode { self.start.offset } else { 0 };
        let is_regular = file.new.as_ref().is_some_and(|record| record.kind == FileKind::Regular);
        Ok(if is_regular { Stage::Content(file, offset) } else { Stage::File })
    }

    fn content(&mut self, file: Box<Versions>, start: u64) -> Result<Stage, Error> {
        let Step { found, next } = self.differences.look(|_, both| both.content(&file, start))?;
        self.ranges = found.into();
        let has_preallocated = file.new.as_ref().is_some_and(|record| record.preallocated_bytes > 0);
        Ok(match next {
            Some(next) => Stage::Content(file, next),
            None if has_preallocated => Stage::Preallocated(file.inode, 0),
            None => Stage::File,
        })
    }

    /// Adds the first part of a range, and leaves the rest for later.
    async fn add_content(&mut self, changed: ChangedRange) -> Result<(), Error> {
        let Some(extent) = changed.new else {
            self.add([Record::Content { start: changed.range.start, end: changed.range.end, source: Source::Hole }]);
            return Ok(());
        };
        let (mut part, source) = self.origins.of_first_part(&self.differences, extent).await?;
        if source == Source::Data {
            // Reads that begin and end with the stripe's blocks fetch none of those twice.
            part = part.within_stripe(0..(part.in_stripe().start + 1).next_multiple_of(MOST_DATA_BYTES));
        }
        let record = Record::Content { start: part.start, end: part.end(), source };
        self.items.push_back(Item { record, data: (source == Source::Data).then_some(part) });
        if part.end() < extent.end() {
            let range = part.end()..extent.end();
            self.ranges.push_front(ChangedRange { new: Some(extent.within(range.clone())), old: None, range });
        }
        Ok(())
    }

    fn preallocated(&mut self, inode: Inode, start: u64) -> Result<Stage, Error> {
        let ranges: Vec<_> = self.differences.look(|seen, _| {
            seen.preallocations().overlapping(self.new.place(inode), start..u64::MAX).take(RANGES_A_STEP).collect()
        })?;
        let next = ranges.get(RANGES_A_STEP - 1).map(|(last, _)| last.end);
        self.add(ranges.into_iter().map(|(range, _)| Record::Preallocated { start: range.start, end: range.end }));
        Ok(next.map_or(Stage::File, |next| Stage::Preallocated(inode, next)))
    }
}
