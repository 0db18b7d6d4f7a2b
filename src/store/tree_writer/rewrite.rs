//! Changing much of the tree at once, in steps.
//!
//! Until a rewrite ends, readers see a snapshot of the tree as it was, and other changes wait. One that is dropped, or
//! cut short by a crash, leaves that snapshot being restored, which undoes it and needs no room.

use mendfs_base::boxed;
use mendfs_base::file::Timestamp;
use mendfs_error::Error;
use mendfs_meta::{RestoreCursor, SnapshotRecord, Transaction};

use super::TreeWriter;
use crate::row_room::RowRoom;

/// Few rows are longer.
const LONG_ROW_BYTES: usize = 1024;
const MOST_ROWS_A_STEP: usize = 1024;

/// A bounded piece of work, which says whether it was the last.
type Work<'a> = &'a mut (dyn FnMut(&mut Transaction) -> Result<bool, Error> + Send);

pub struct Rewrite<'a> {
    writer: &'a TreeWriter,
    before: u32,
}

impl TreeWriter {
    /// The snapshot that it takes has no name, and is deleted at the end unless it has been given one.
    #[boxed]
    pub async fn begin_rewrite<'a>(&'a self, now: Timestamp) -> Result<Rewrite<'a>, Error> {
        self.grow(|change| {
            if !change.snapshots_mut().take("", now, false)? {
                return Err(Error::TooManySnapshots);
            }
            let before = change.snapshots().last_number()?;
            let snapshot = change.snapshots().get(before)?.expect("it has just been taken");
            change.restore_mut().begin(before, &snapshot)?;
            self.rewriting.send_replace(Some(before));
            Ok(Rewrite { writer: self, before })
        })
        .await
    }
}

impl Rewrite<'_> {
    /// The number of the snapshot of the tree as it was.
    pub fn before(&self) -> u32 {
        self.before
    }

    /// Calls `work` until it is done. After an error, the rewrite can only be undone.
    #[boxed]
    pub async fn run<'w>(&'w self, work: Work<'w>) -> Result<(), Error> {
        let TreeWriter { metadata, space, gate, cleaner, .. } = self.writer;
        loop {
            gate.admit().await?;
            if metadata.row_room() > RowRoom::Low {
                cleaner.free_dead_rows().await?;
            }
            let most_rows = (space.step_bytes() / LONG_ROW_BYTES).clamp(1, MOST_ROWS_A_STEP);
            let is_done = metadata.change(|change| {
                let (mut is_done, mut calls) = (false, 0);
                while !is_done && change.changed_rows() < most_rows && calls < MOST_ROWS_A_STEP {
                    (is_done, calls) = (work(change)?, calls + 1);
                }
                if change.fits()? { Ok(is_done) } else { Err(Error::NoSpace) }
            })?;
            if is_done {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    /// Takes the tree back to an earlier snapshot, or with `None` to its bare root.
    #[boxed]
    pub async fn rewind(&self, to: Option<(u32, SnapshotRecord)>) -> Result<(), Error> {
        let mut cursor = RestoreCursor::default();
        cursor.step_bytes = Some(self.writer.space.step_bytes());
        self.run(&mut |change| {
            if let Some((number, _)) = to {
                change.snapshots().get(number)?.ok_or(Error::SnapshotGone)?;
            }
            Ok(change.restore_mut().rewind(to.as_ref().map(|(_, snapshot)| snapshot), &mut cursor)?)
        })
        .await
    }

    /// Refuses a tree whose preallocated space has grown beyond the room that there is.
    pub fn check_preallocations(&self) -> Result<(), Error> {
        // Only a writer sees the new totals.
        let totals = self.writer.metadata.begin().preallocations().totals()?;
        if self.writer.space.lacking_to_preallocate(&totals) == 0 { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Shows the new tree to readers, together with what `last` changes. With `kept_as`, the old one stays as a
    /// snapshot of that name.
    pub fn end<T>(
        &self,
        kept_as: Option<&str>,
        last: impl FnOnce(&mut Transaction) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let made = self.writer.metadata.change(|change| {
            if let Some(name) = kept_as {
                change.snapshots_mut().amend_newest(|record| record.name = name.into())?;
            }
            change.restore_mut().end()?;
            self.writer.space.forget_spare();
            last(change)
        });
        self.writer.space.lay_out_preallocations();
        made
    }
}

impl Drop for Rewrite<'_> {
    fn drop(&mut self) {
        self.writer.rewriting.send_modify(|shown| _ = shown.take_if(|shown| *shown == self.before));
    }
}
