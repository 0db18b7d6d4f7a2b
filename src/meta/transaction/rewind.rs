//! Taking the tree back to a snapshot, in bounded steps.
//!
//! From the first step on, readers see the snapshot in place of the tree, and other changes to the tree wait. So it is
//! atomic, across a crash too. Every step may be done twice, so one that is cut short starts again. The steps are
//! ordinary changes, and so every snapshot keeps what it has.

use bytes::Bytes;

use super::past::{TREE_TABLES, past_key, serial_of};
use super::{Extent, Transaction};
use crate::file::{FileKind, Inode};
use crate::meta::error::IndexError;
use crate::meta::keys::{Key, decode, row};
use crate::meta::records::{Counter, Era, ExtentKey, InodeKey, KeptTotalKey, SnapshotRecord};

const ROWS_A_STEP: usize = 512;

/// How far the way back to one snapshot is.
#[derive(Default)]
pub(crate) struct Rewind {
    /// The newest era when it began, which tells one restoring from another.
    under: Era,
    stage: Stage,
}

/// Each has the place to go on from.
#[derive(Default)]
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

impl Transaction<'_> {
    /// The era of the snapshot that the tree is being taken back to.
    pub(crate) fn restoring(&self) -> Option<Era> {
        self.eras.restoring
    }

    /// To be called once a snapshot has been taken of the tree as it is.
    pub(crate) fn begin_rewind(&mut self, number: u32, snapshot: &SnapshotRecord) -> Result<(), IndexError> {
        self.set_counter(Counter::Restoring, number.into());
        self.eras.restoring = Some(snapshot.era);
        self.set_counter(Counter::Files, snapshot.files);
        self.set_counter(Counter::JoiningQuota, snapshot.joining_quota);
        self.delete_all::<KeptTotalKey>(None)?;
        for (policy, bytes) in &snapshot.kept_totals {
            self.put(&KeptTotalKey { policy: policy.clone().into() }, bytes);
        }
        Ok(())
    }

    pub(crate) fn rewind_some(&mut self, rewind: &mut Rewind) -> Result<(), IndexError> {
        let Some(era) = self.eras.restoring else { return Ok(()) };
        if rewind.under != self.eras.latest {
            *rewind = Rewind { under: self.eras.latest, stage: Stage::default() };
        }
        rewind.stage = match rewind.stage {
            Stage::Start => Stage::NewData(ExtentKey { inode: Inode(era + 1), end: 0 }),
            Stage::NewData(ref start) => self.drop_new_data(start)?,
            Stage::OldData(inode, offset) => self.bring_back_data(era, inode, offset)?,
            Stage::OldRows(ref start) => self.bring_back_rows(era, start)?,
            Stage::NewRows(table, ref start) => self.drop_new_rows(era, table, start.clone())?,
        };
        Ok(())
    }

    fn drop_new_data(&mut self, start: &ExtentKey) -> Result<Stage, IndexError> {
        let rows = self.all(Some(start)).take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?;
        for &(ExtentKey { inode, end }, record) in &rows {
            self.unmap(inode, Extent::stored(inode, None, end, record).in_file())?;
        }
        Ok(rows.last().map_or(Stage::OldData(Inode::ROOT, 0), |(last, _)| Stage::NewData(last.clone())))
    }

    fn bring_back_data(&mut self, era: Era, mut inode: Inode, mut offset: u64) -> Result<Stage, IndexError> {
        let mut rows_left = ROWS_A_STEP;
        while rows_left > 0 {
            let changed = self.past_from(era, &[InodeKey::TABLE], &InodeKey { inode }.to_bytes()).next().transpose()?;
            let Some(next) = changed.map(|past| Inode(serial_of(&past.key))).filter(|next| next.0 <= era) else {
                return Ok(Stage::OldRows(Bytes::new()));
            };
            let start = if next == inode { offset } else { 0 };
            let present = self.present_extents(next, start..u64::MAX).take(rows_left).collect::<Result<Vec<_>, _>>()?;
            let reach = |extents: &[Extent]| extents.get(rows_left - 1).map_or(u64::MAX, |last| last.end());
            let wanted = self
                .extents_in(Ok(era), next, start..reach(&present))
                .take(rows_left)
                .collect::<Result<Vec<_>, _>>()?;
            let window = start..reach(&present).min(reach(&wanted));
            for later in present.iter().filter(|extent| !extent.life.spans(era)) {
                self.unmap(next, later.within(window.clone()).in_file())?;
            }
            for lost in wanted.iter().filter(|extent| extent.life.is_past()).map(|extent| extent.within(window.clone()))
            {
                self.map(self.newborn(lost), lost.len)?;
            }
            (inode, offset) = if window.end == u64::MAX { (Inode(next.0 + 1), 0) } else { (next, window.end) };
            rows_left = rows_left.saturating_sub(1 + present.len() + wanted.len());
        }
        Ok(Stage::OldData(inode, offset))
    }

    fn bring_back_rows(&mut self, era: Era, start: &Bytes) -> Result<Stage, IndexError> {
        let rows = self.past_from(era, &[], start).take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?;
        let next = rows
            .last()
            .map_or(Stage::NewRows(0, None), |last| Stage::OldRows(past_key(&last.key, Era::MAX).slice(1..)));
        for past in rows.into_iter().filter(|past| serial_of(&past.key) <= era) {
            let change = match &past.value {
                Some(value) if past.key[0] == InodeKey::TABLE => self.revised(&past.key, value)?,
                _ => (past.key, past.value),
            };
            self.change(change);
        }
        Ok(next)
    }

    /// A file's old record under a new revision. A directory that has lived on keeps its own, and so its users.
    fn revised(&self, key: &[u8], value: &[u8]) -> Result<(Bytes, Option<Bytes>), IndexError> {
        let (key, mut record) = decode::<InodeKey>(key, value)?;
        let living = self.get(&key)?.filter(|now| now.kind == FileKind::Directory && now.links > 0);
        record.revision = living.map_or(self.counter(Counter::LastSnapshot)? as u32, |now| now.revision);
        Ok(row(&key, &record))
    }

    fn drop_new_rows(&mut self, era: Era, place: usize, start: Option<Bytes>) -> Result<Stage, IndexError> {
        let Some(&table) = TREE_TABLES.get(place) else {
            self.set_counter(Counter::Restoring, 0);
            self.eras.restoring = None;
            return Ok(Stage::default());
        };
        let start = start.unwrap_or_else(|| [&[table][..], &(era + 1).to_be_bytes()].concat().into());
        let rows = self.stored_rows(start.slice(..1), &start).take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?;
        let next =
            rows.last().map_or(Stage::NewRows(place + 1, None), |(last, _)| Stage::NewRows(place, Some(last.clone())));
        rows.into_iter().for_each(|(key, _)| self.change((key, None)));
        Ok(next)
    }
}
