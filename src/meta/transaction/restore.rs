//! Taking the tree back to a snapshot, in bounded steps.
//!
//! From the first step on, readers see the snapshot in place of the tree, and other changes to the tree wait. So it is
//! atomic, across a crash too. Every step may be done twice, so one that is cut short starts again. The steps are
//! ordinary changes, and so every snapshot keeps what it has.
//!
//! While a later snapshot keeps the tree as it was, the old rows are copied back, which takes room. Once all later
//! snapshots are deleted they are moved back instead, which takes none. So a restore can always be finished.
//!
//! A *rewrite* uses the same state to change much of the tree at once. It begins to restore a snapshot of the present
//! tree, makes its own steps in place of the restore's, and ends. If it is given up or cut short, the restore undoes
//! it.

use bytes::Bytes;
use mendfs_base::file::{FileKind, Inode};
use mendfs_planner::config::DEFAULT_POLICY;

use super::Extent;
use super::past::{TREE_TABLES, past_key, serial_of};
use super::subjects::{Restore, RestoreMut};
use crate::error::IndexError;
use crate::keys::{Key, decode, row};
use crate::records::{Counter, Era, ExtentKey, InodeKey, InodeRecord, PreallocatedTotalKey, RecodeKey, SnapshotRecord};
use crate::rows::{row_bytes, successor};

const ROWS_A_STEP: usize = 512;

/// How far the way back to one snapshot is.
#[derive(Clone, Default)]
pub struct RestoreCursor {
    /// The newest era when it began, which tells one restoring from another.
    under: Era,
    stage: Stage,
    /// A step takes no further row once it has this many bytes of them.
    pub step_bytes: Option<usize>,
}

/// Each has the place to go on from.
#[derive(Clone, Default)]
enum Stage {
    #[default]
    Start,
    /// The extents of files that are newer than the snapshot.
    NewData(ExtentKey),
    /// The extents of older files that have changed, from this file and offset on.
    OldData(Inode, u64),
    OldRows(Bytes),
    /// By the table's place in the list.
    NewRows(usize, Option<Bytes>),
}

fn one_step<T>(
    rows: impl Iterator<Item = Result<T, IndexError>>,
    most_bytes: usize,
    bytes_of: impl Fn(&T) -> usize,
) -> Result<Vec<T>, IndexError> {
    let mut bytes = 0;
    let fits = |row: &Result<T, _>| {
        let is_full = bytes >= most_bytes;
        bytes += row.as_ref().map_or(0, &bytes_of);
        !is_full
    };
    rows.take(ROWS_A_STEP).take_while(fits).collect()
}

impl Restore<'_> {
    /// The era of the snapshot that the tree is being taken back to.
    pub fn era(self) -> Option<Era> {
        self.txn.eras.restoring
    }

    /// Whether the restore that is under way moves its rows back, and so needs no room.
    pub fn is_in_place(self) -> bool {
        self.txn.eras.restoring == Some(self.txn.eras.latest)
    }

    /// Whether `key` is the place of a restored file in the queue of those whose data has yet to follow their policy.
    fn must_stay_queued(self, key: &[u8]) -> Result<bool, IndexError> {
        let Some(RecodeKey { inode }) = RecodeKey::from_bytes(key) else { return Ok(false) };
        Ok(self.txn.files().get(inode)?.is_some_and(|record| self.may_have_strays(&record)))
    }

    /// A snapshot's data follows a file to another policy, and so may lie under one that the old file does not have.
    fn may_have_strays(self, record: &InodeRecord) -> bool {
        let own = record.policy.as_ref().map_or(DEFAULT_POLICY, |choice| &choice.name);
        record.data_bytes > 0 && self.txn.stats().layouts().any(|layout| layout.policy != own)
    }
}

impl RestoreMut<'_, '_> {
    /// To be called once a snapshot has been taken of the tree as it is.
    pub fn begin(&mut self, number: u32, snapshot: &SnapshotRecord) -> Result<(), IndexError> {
        self.txn.set_counter(Counter::Restoring, number.into());
        self.txn.eras.restoring = Some(snapshot.era);
        self.take_totals(Some(snapshot))
    }

    /// Those of a snapshot, or of a tree that has only its root.
    fn take_totals(&mut self, snapshot: Option<&SnapshotRecord>) -> Result<(), IndexError> {
        self.txn.set_counter(Counter::Files, snapshot.map_or(1, |snapshot| snapshot.files));
        self.txn.set_counter(Counter::JoiningQuota, snapshot.map_or(0, |snapshot| snapshot.joining_quota));
        self.txn.delete_all::<PreallocatedTotalKey>(None)?;
        for (policy, bytes) in snapshot.iter().flat_map(|snapshot| &snapshot.preallocated_totals) {
            self.txn.put(&PreallocatedTotalKey { policy: policy.clone().into() }, bytes);
        }
        Ok(())
    }

    /// Lets readers see the tree again.
    pub fn end(&mut self) -> Result<(), IndexError> {
        let restored = self.txn.snapshots().being_restored()?;
        self.txn.set_counter(Counter::Restoring, 0);
        self.txn.eras.restoring = None;
        match restored.filter(|(_, snapshot)| snapshot.is_deleted()) {
            Some((number, _)) => self.txn.snapshots_mut().delete(number),
            None => Ok(()),
        }
    }

    /// A step of a rewrite that takes the tree back to an earlier snapshot, or with `None` to its bare root. Returns
    /// whether it is there.
    pub fn rewind(&mut self, to: Option<&SnapshotRecord>, cursor: &mut RestoreCursor) -> Result<bool, IndexError> {
        if matches!(cursor.stage, Stage::Start) {
            self.take_totals(to)?;
            if to.is_none() {
                let root = self.txn.files().known(Inode::ROOT)?;
                self.txn.files_mut().put(Inode::ROOT, &InodeRecord { links: 2, quota: None, own_quota: None, ..root });
            }
        }
        self.advance(to.map_or(0, |snapshot| snapshot.era), cursor)
    }

    /// What the next step of a restore to `era` would add to the metadata; `None` after the last. Changes nothing.
    pub fn measure_step(&mut self, era: Era, cursor: &mut RestoreCursor) -> Result<Option<u64>, IndexError> {
        // As if the snapshot that keeps the present tree had been taken.
        (self.txn.eras.latest, self.txn.eras.restoring) = (self.txn.files().last_serial()? + 1, Some(era));
        cursor.under = self.txn.eras.latest;
        let is_last = matches!(cursor.stage, Stage::NewRows(place, _) if place == TREE_TABLES.len());
        let step = (!is_last).then(|| self.step(cursor).and_then(|()| self.txn.growth_bytes()));
        self.txn.undo();
        Ok(step.transpose()?.map(|bytes| bytes.max(0) as u64))
    }

    pub fn step(&mut self, cursor: &mut RestoreCursor) -> Result<(), IndexError> {
        let Some(era) = self.txn.eras.restoring else { return Ok(()) };
        if cursor.under != self.txn.eras.latest {
            (cursor.under, cursor.stage) = (self.txn.eras.latest, Stage::default());
        }
        // A rewrite that is being undone has changed the totals.
        if let (Stage::Start, Some((_, snapshot))) = (&cursor.stage, self.txn.snapshots().being_restored()?) {
            self.take_totals(Some(&snapshot))?;
        }
        if self.advance(era, cursor)? { self.end() } else { Ok(()) }
    }

    /// Returns whether the tree is as the snapshot of `era` has it.
    fn advance(&mut self, era: Era, cursor: &mut RestoreCursor) -> Result<bool, IndexError> {
        let most_bytes = cursor.step_bytes.unwrap_or(usize::MAX);
        cursor.stage = match cursor.stage {
            Stage::Start => Stage::NewData(ExtentKey { inode: Inode(era + 1), end: 0 }),
            Stage::NewData(ref start) => self.drop_new_data(era, start)?,
            Stage::OldData(inode, offset) => self.bring_back_data(era, inode, offset)?,
            Stage::OldRows(ref start) => self.bring_back_rows(era, start, most_bytes)?,
            Stage::NewRows(place, _) if place == TREE_TABLES.len() => Stage::Start,
            Stage::NewRows(place, ref start) => self.drop_new_rows(era, place, start.clone(), most_bytes)?,
        };
        Ok(matches!(cursor.stage, Stage::Start))
    }

    /// To be called before a file's extents change. A rewind may be undone before it has come to the file's record, and
    /// the restore that undoes it finds the files that have changed by those.
    fn note_changed(&mut self, era: Era, inode: Inode) -> Result<(), IndexError> {
        let is_rewinding = self.txn.eras.restoring != Some(era);
        if is_rewinding { self.txn.keep_past(&InodeKey { inode }.to_bytes(), false) } else { Ok(()) }
    }

    fn drop_new_data(&mut self, era: Era, start: &ExtentKey) -> Result<Stage, IndexError> {
        let rows = self.txn.all(Some(start)).take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?;
        for &(ExtentKey { inode, end }, record) in &rows {
            self.note_changed(era, inode)?;
            self.txn.extents_mut().unmap(inode, Extent::stored(inode, None, end, record).in_file())?;
        }
        let after = |last: &ExtentKey| Stage::NewData(ExtentKey { inode: last.inode, end: last.end + 1 });
        Ok(rows.last().map_or(Stage::OldData(Inode::ROOT, 0), |(last, _)| after(last)))
    }

    fn bring_back_data(&mut self, era: Era, mut inode: Inode, mut offset: u64) -> Result<Stage, IndexError> {
        let mut rows_left = ROWS_A_STEP;
        while rows_left > 0 {
            let changed =
                self.txn.past_from(era, &[InodeKey::TABLE], &InodeKey { inode }.to_bytes()).next().transpose()?;
            let Some(next) = changed.map(|past| Inode(serial_of(&past.key))).filter(|next| next.0 <= era) else {
                return Ok(Stage::OldRows(Bytes::new()));
            };
            self.note_changed(era, next)?;
            let start = if next == inode { offset } else { 0 };
            let present =
                self.txn.extents().present(next, start..u64::MAX).take(rows_left).collect::<Result<Vec<_>, _>>()?;
            let reach = |extents: &[Extent]| extents.get(rows_left - 1).map_or(u64::MAX, |last| last.end());
            let wanted = self
                .txn
                .extents()
                .in_era(Ok(era), next, start..reach(&present))
                .take(rows_left)
                .collect::<Result<Vec<_>, _>>()?;
            let window = start..reach(&present).min(reach(&wanted));
            for later in present.iter().filter(|extent| !extent.life.spans(era)) {
                self.txn.extents_mut().unmap(next, later.within(window.clone()).in_file())?;
            }
            for lost in wanted.iter().filter(|extent| extent.life.is_past()).map(|extent| extent.within(window.clone()))
            {
                if era == self.txn.eras.latest {
                    self.txn.extents_mut().revive(lost)?;
                } else {
                    let copy = self.txn.extents().newborn(lost);
                    self.txn.extents_mut().map(copy, lost.len)?;
                }
            }
            (inode, offset) = if window.end == u64::MAX { (Inode(next.0 + 1), 0) } else { (next, window.end) };
            rows_left = rows_left.saturating_sub(1 + present.len() + wanted.len());
        }
        Ok(Stage::OldData(inode, offset))
    }

    fn bring_back_rows(&mut self, era: Era, start: &Bytes, most_bytes: usize) -> Result<Stage, IndexError> {
        let rows = one_step(self.txn.past_from(era, &[], start), most_bytes, |past| {
            row_bytes(&past.key, past.value.as_ref())
        })?;
        let next = rows
            .last()
            .map_or(Stage::NewRows(0, None), |last| Stage::OldRows(past_key(&last.key, Era::MAX).slice(1..)));
        for past in rows.into_iter().filter(|past| serial_of(&past.key) <= era) {
            let value = match past.value {
                Some(value) if past.key[0] == InodeKey::TABLE => self.revised(&past.key, &value)?,
                None if self.txn.restore().must_stay_queued(&past.key)? => continue,
                value => value,
            };
            self.txn.change((past.key.clone(), value));
            if era == self.txn.eras.latest {
                let copies =
                    self.txn.all_past(&past.key, &past_key(&past.key, era)[1..]).collect::<Result<Vec<_>, _>>()?;
                copies.iter().for_each(|copy| self.txn.drop_past(&copy.key, copy.era));
            }
        }
        Ok(next)
    }

    /// A file's old record under a new revision. A directory that has lived on keeps its own, and so its users.
    fn revised(&mut self, key: &[u8], value: &[u8]) -> Result<Option<Bytes>, IndexError> {
        let (key, mut record) = decode::<InodeKey>(key, value)?;
        let living = self.txn.get(&key)?.filter(|now| now.kind == FileKind::Directory && now.links > 0);
        record.revision = living.map_or(self.txn.counter(Counter::LastSnapshot)? as u32, |now| now.revision);
        if self.txn.restore().may_have_strays(&record) {
            self.txn.policies_mut().queue_strays(key.inode);
        }
        Ok(row(&key, &record).1)
    }

    fn drop_new_rows(
        &mut self,
        era: Era,
        place: usize,
        start: Option<Bytes>,
        most_bytes: usize,
    ) -> Result<Stage, IndexError> {
        let table = TREE_TABLES[place];
        // Every tree has the root's record.
        let last_kept = if table == InodeKey::TABLE { era.max(Inode::ROOT.0) } else { era };
        let start = start.unwrap_or_else(|| [&[table][..], &(last_kept + 1).to_be_bytes()].concat().into());
        let rows = one_step(self.txn.stored_rows(start.slice(..1), &start), most_bytes, |(key, value)| {
            row_bytes(key, value.as_ref())
        })?;
        let next = rows
            .last()
            .map_or(Stage::NewRows(place + 1, None), |(last, _)| Stage::NewRows(place, Some(successor(last))));
        rows.into_iter().for_each(|(key, _)| self.txn.change((key, None)));
        Ok(next)
    }
}
