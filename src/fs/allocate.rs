//! What `fallocate` does: keeping room for holes, and making holes.

use std::ops::Range;

use super::data::{EXTENTS_A_STEP, PAGE_BYTES, span};
use super::{Filesystem, FsError, Inode, flags, quotas, regular};
use crate::error::Error;
use crate::meta::InodeRecord;
use crate::store::{State, policy_of};

/// How much of `range` neither has data nor is kept.
pub(super) fn untaken_bytes(
    state: &State,
    inode: Inode,
    record: &InodeRecord,
    range: Range<u64>,
) -> Result<u64, FsError> {
    let data = state.parts(inode, range.start..range.end.min(record.size), usize::MAX)?;
    let data_bytes: u64 = data.iter().map(|part| u64::from(part.len)).sum();
    Ok(range.end - range.start - data_bytes - state.kept_within(inode, record, range)?)
}

/// What an allocation does besides keeping room.
#[derive(Clone, Copy)]
struct Manner {
    keeps_size: bool,
    clears_data: bool,
}

impl Filesystem {
    /// Keeps room for the first write to each hole in the range, and lengthens the file unless `keep_size` is set.
    ///
    /// The kernel writes whole pages, up to the end of the file, so the range is widened to those.
    pub async fn allocate(&self, inode: Inode, offset: u64, len: u64, keep_size: bool) -> Result<(), FsError> {
        self.keep_room(inode, span(offset, len)?, Manner { keeps_size: keep_size, clears_data: false }).await
    }

    /// As [`Self::allocate`], after turning the whole range into a hole.
    pub async fn zero_range(&self, inode: Inode, offset: u64, len: u64, keep_size: bool) -> Result<(), FsError> {
        self.keep_room(inode, span(offset, len)?, Manner { keeps_size: keep_size, clears_data: true }).await
    }

    async fn keep_room(&self, inode: Inode, mut range: Range<u64>, manner: Manner) -> Result<(), FsError> {
        let mut search = None;
        loop {
            let policy = policy_of(&regular(&self.store.lock(), inode)?, &self.store.roster().config).to_owned();
            match (self.keep_some(inode, range.clone(), manner, &policy).await, &mut search) {
                (Err(FsError::Volume(Error::NoSpace)), None) => search = Some(self.healer.search_for_space().await),
                (Err(FsError::Volume(Error::NoSpace)), Some(search)) => search.widen(&policy).await?,
                (Ok(end), _) if end < range.end => range.start = end,
                (outcome, _) => return outcome.map(drop),
            }
        }
    }

    /// Returns where to go on.
    async fn keep_some(&self, inode: Inode, range: Range<u64>, manner: Manner, policy: &str) -> Result<u64, FsError> {
        let _promising = self.headroom.promising.lock().await;
        self.store.admit().await?;
        let spare_bytes = self.store.spare_bytes(policy);
        self.change_within_quotas(|state, now| {
            let mut record = regular(state, inode)?;
            if manner.clears_data { flags::check_unprotected(&record) } else { flags::check_extensible(&record) }?;
            let step = range.start..state.step_end(inode, &record, range.clone(), EXTENTS_A_STEP)?;
            let pages = step.start / PAGE_BYTES * PAGE_BYTES
                ..step.end.next_multiple_of(PAGE_BYTES).min(record.size).max(step.end);
            let more_bytes = untaken_bytes(state, inode, &record, pages.clone())?;
            quotas::check_growth(state, &record, more_bytes)?;
            if more_bytes > spare_bytes {
                return Err(Error::NoSpace.into());
            }
            let bytes_before = record.taken_bytes();
            if manner.clears_data {
                record.data_bytes -= state.unmap(inode, step.clone())?;
                record.touch(now);
            }
            state.keep(inode, &mut record, pages, policy)?;
            self.headroom.forget();
            if !manner.keeps_size && step.end > record.size {
                record.size = step.end;
                record.touch(now);
            }
            state.store_file(inode, &record, bytes_before)?;
            Ok(step.end)
        })
        .await
    }

    /// Turns a range into a hole, with no room kept for it. The file keeps its size.
    pub async fn punch_hole(&self, inode: Inode, offset: u64, len: u64) -> Result<(), FsError> {
        let mut range = offset..offset.saturating_add(len);
        while !range.is_empty() {
            let step = self.change(|state, now| {
                let mut record = regular(state, inode)?;
                flags::check_unprotected(&record)?;
                let step = range.start..state.step_end(inode, &record, range.clone(), EXTENTS_A_STEP)?;
                let bytes_before = record.taken_bytes();
                record.data_bytes -= state.unmap(inode, step.clone())?;
                state.stop_keeping(inode, &mut record, step.clone())?;
                record.touch(now);
                state.store_file(inode, &record, bytes_before)?;
                Ok(step.end)
            });
            range.start = step.await?;
        }
        Ok(())
    }

    /// The ranges of a file that room is kept for, and the kept bytes of the whole pool.
    #[cfg(test)]
    pub(crate) fn kept_room(&self, inode: Inode) -> (Vec<Range<u64>>, u64) {
        let state = self.store.lock();
        let ranges = state.kept(inode, 0..u64::MAX).map(|row| row.unwrap().0).collect();
        (ranges, state.kept_totals().unwrap().iter().map(|(_, bytes)| bytes).sum())
    }
}
