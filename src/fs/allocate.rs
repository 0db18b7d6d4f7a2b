//! What `fallocate` does: keeping room for holes, and making holes.

use std::ops::Range;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_meta::Transaction;
use mendfs_store::{Purpose, policy_of};

use super::data::{EXTENTS_A_STEP, PAGE_BYTES, span, untaken_bytes};
use super::{Filesystem, FsError, Inode, flags, quotas, regular};

/// What an allocation does besides keeping room.
#[derive(Clone, Copy)]
struct AllocateMode {
    keeps_size: bool,
    clears_data: bool,
}

impl Filesystem {
    /// Keeps room for the first write to each hole in the range, and lengthens the file unless `keep_size` is set.
    ///
    /// The kernel writes whole pages, up to the end of the file, so the range is widened to those.
    #[cfg_attr(not(doc), boxed)]
    pub async fn allocate(&self, inode: Inode, offset: u64, len: u64, keep_size: bool) -> Result<(), FsError> {
        self.keep_room(inode, span(offset, len)?, AllocateMode { keeps_size: keep_size, clears_data: false }).await
    }

    /// As [`Self::allocate`], after turning the whole range into a hole.
    #[cfg_attr(not(doc), boxed)]
    pub async fn zero_range(&self, inode: Inode, offset: u64, len: u64, keep_size: bool) -> Result<(), FsError> {
        self.keep_room(inode, span(offset, len)?, AllocateMode { keeps_size: keep_size, clears_data: true }).await
    }

    async fn keep_room(&self, inode: Inode, mut range: Range<u64>, mode: AllocateMode) -> Result<(), FsError> {
        let mut search = None;
        loop {
            let policy = policy_of(&regular(&self.inner.metadata.read(), inode)?, &self.inner.members.roster().config)
                .to_owned();
            match (self.keep_some(inode, range.clone(), mode, &policy).await, &mut search) {
                (Err(FsError::Volume(Error::NoSpace)), None) => {
                    search = Some(self.inner.reclaimer.search_for_space().await)
                }
                (Err(FsError::Volume(Error::NoSpace)), Some(search)) => search.widen(&policy, Purpose::Write).await?,
                (Ok(end), _) if end < range.end => range.start = end,
                (outcome, _) => return outcome.map(drop),
            }
        }
    }

    /// Returns where to go on.
    async fn keep_some(
        &self,
        inode: Inode,
        range: Range<u64>,
        mode: AllocateMode,
        policy: &str,
    ) -> Result<u64, FsError> {
        let _promising = self.inner.space.turn_to_promise().await;
        self.inner.gate.admit().await?;
        let spare_bytes = self.inner.space.spare_bytes(policy);
        let keep = |txn: &mut Transaction, now| {
            let mut record = regular(txn, inode)?;
            if mode.clears_data { flags::check_unprotected(&record) } else { flags::check_extensible(&record) }?;
            let step = range.start..txn.extents().step_end(inode, &record, range.clone(), EXTENTS_A_STEP)?;
            let pages = step.start / PAGE_BYTES * PAGE_BYTES
                ..step.end.next_multiple_of(PAGE_BYTES).min(record.size).max(step.end);
            let more_bytes = untaken_bytes(txn, inode, &record, pages.clone())?;
            quotas::check_growth(txn, &record, more_bytes)?;
            if more_bytes > spare_bytes {
                return Err(Error::NoSpace.into());
            }
            if mode.clears_data {
                txn.extents_mut().clear(inode, &mut record, step.clone())?;
            }
            txn.preallocations_mut().add(inode, &mut record, pages, policy)?;
            self.inner.space.forget_spare();
            if !mode.keeps_size {
                record.size = record.size.max(step.end);
            }
            record.touch(now);
            txn.files_mut().put(inode, &record);
            Ok(step.end)
        };
        let kept = self.within_quotas(|| self.change(keep)).await;
        self.inner.space.lay_out_preallocations();
        kept
    }

    /// Turns a range into a hole, which is not preallocated. The file keeps its size.
    #[cfg_attr(not(doc), boxed)]
    pub async fn punch_hole(&self, inode: Inode, offset: u64, len: u64) -> Result<(), FsError> {
        let mut range = offset..offset.saturating_add(len);
        while !range.is_empty() {
            let step = self.change(|txn, now| {
                let mut record = regular(txn, inode)?;
                flags::check_unprotected(&record)?;
                let step = range.start..txn.extents().step_end(inode, &record, range.clone(), EXTENTS_A_STEP)?;
                txn.extents_mut().clear(inode, &mut record, step.clone())?;
                txn.preallocations_mut().remove(inode, &mut record, step.clone())?;
                record.touch(now);
                txn.files_mut().put(inode, &record);
                Ok(step.end)
            });
            range.start = step.await?;
        }
        Ok(())
    }

    /// The preallocated ranges of a file, and the preallocated bytes of the whole pool.
    #[doc(hidden)]
    #[cfg(feature = "test-support")]
    pub fn preallocated_space(&self, inode: Inode) -> (Vec<Range<u64>>, u64) {
        let txn = self.inner.metadata.read();
        let ranges = txn.preallocations().overlapping(inode, 0..u64::MAX).map(|row| row.unwrap().0).collect();
        (ranges, txn.preallocations().totals().unwrap().iter().map(|(_, bytes)| bytes).sum())
    }
}
