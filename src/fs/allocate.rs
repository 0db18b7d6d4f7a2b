//! What `fallocate` does: keeping room for holes, and making holes.

use std::ops::Range;

use super::data::{EXTENTS_A_STEP, span};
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

impl Filesystem {
    /// Keeps room for the first write to each hole in the range, and lengthens the file unless `keep_size` is set.
    pub async fn allocate(&self, inode: Inode, offset: u64, len: u64, keep_size: bool) -> Result<(), FsError> {
        let mut range = span(offset, len)?;
        let mut search = None;
        loop {
            let policy = policy_of(&regular(&self.store.lock(), inode)?, &self.store.roster().config).to_owned();
            match (self.allocate_some(inode, range.clone(), keep_size, &policy).await, &mut search) {
                (Err(FsError::Volume(Error::NoSpace)), None) => search = Some(self.healer.search_for_space().await),
                (Err(FsError::Volume(Error::NoSpace)), Some(search)) => search.widen(&policy).await?,
                (Ok(end), _) if end < range.end => range.start = end,
                (outcome, _) => return outcome.map(drop),
            }
        }
    }

    /// Returns where to go on.
    async fn allocate_some(
        &self,
        inode: Inode,
        range: Range<u64>,
        keep_size: bool,
        policy: &str,
    ) -> Result<u64, FsError> {
        let _promising = self.headroom.promising.lock().await;
        self.store.admit().await?;
        let spare_bytes = self.store.spare_bytes(policy);
        self.change_within_quotas(|state, now| {
            let mut record = regular(state, inode)?;
            flags::check_extensible(&record)?;
            let end = state.step_end(inode, &record, range.clone(), EXTENTS_A_STEP)?;
            let more_bytes = untaken_bytes(state, inode, &record, range.start..end)?;
            quotas::check_growth(state, &record, more_bytes)?;
            if more_bytes > spare_bytes {
                return Err(Error::NoSpace.into());
            }
            let bytes_before = record.taken_bytes();
            state.keep(inode, &mut record, range.start..end, policy)?;
            self.headroom.forget();
            if !keep_size && end > record.size {
                record.size = end;
                record.touch(now);
            }
            state.store_file(inode, &record, bytes_before)?;
            Ok(end)
        })
        .await
    }

    /// Turns a range into a hole, with no room kept for it. The file keeps its size.
    pub async fn punch_hole(&self, inode: Inode, offset: u64, len: u64) -> Result<(), FsError> {
        self.clear(inode, offset..offset.saturating_add(len), false).await
    }

    /// Turns a range into a hole that room is kept for, and lengthens the file unless `keep_size` is set.
    pub async fn zero_range(&self, inode: Inode, offset: u64, len: u64, keep_size: bool) -> Result<(), FsError> {
        flags::check_unprotected(&regular(&self.store.lock(), inode)?)?;
        self.allocate(inode, offset, len, keep_size).await?;
        self.clear(inode, span(offset, len)?, true).await
    }

    async fn clear(&self, inode: Inode, mut range: Range<u64>, keeps_room: bool) -> Result<(), FsError> {
        while !range.is_empty() {
            let step = self.change(|state, now| {
                let mut record = regular(state, inode)?;
                flags::check_unprotected(&record)?;
                let step = range.start..state.step_end(inode, &record, range.clone(), EXTENTS_A_STEP)?;
                let bytes_before = record.taken_bytes();
                record.data_bytes -= state.unmap(inode, step.clone())?;
                if keeps_room {
                    let policy = policy_of(&record, &self.store.roster().config).to_owned();
                    state.keep(inode, &mut record, step.clone(), &policy)?;
                    self.headroom.forget();
                } else {
                    state.stop_keeping(inode, &mut record, step.clone())?;
                }
                record.touch(now);
                state.store_file(inode, &record, bytes_before)?;
                Ok(step.end)
            });
            range.start = step.await?;
        }
        Ok(())
    }
}
