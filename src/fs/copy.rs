//! Copying between files, one run of data or one hole at a time. Each such step is committed whole or not at all.
//!
//! Data that is stored under the target's policy, or one that it comes to with age, is shared, not copied.

use std::pin::pin;

use futures::FutureExt;
use mendfs_base::boxed;
use mendfs_meta::Extent;
use mendfs_store::{leads_to, policy_of};

use super::data::{ATOMIC_WRITE_BYTES, EXTENTS_A_STEP, span, untaken_bytes};
use super::{Filesystem, FsError, Inode, flags, quotas, regular};

impl Filesystem {
    /// Copies up to `len` bytes between files, keeping holes. Returns how many; fewer only at the end of `from`.
    #[cfg_attr(not(doc), boxed)]
    pub async fn copy_range(
        &self,
        from: Inode,
        from_offset: u64,
        to: Inode,
        to_offset: u64,
        len: u64,
    ) -> Result<u64, FsError> {
        let (done, outcome) = self.copy_until((from, from_offset), (to, to_offset), len, std::future::pending()).await;
        outcome.map(|()| done)
    }

    /// As [`Self::copy_range`], and gives up when `stop` resolves. `from` and `to` are each a file and an offset.
    /// Returns how many bytes were copied even if it then failed.
    pub async fn copy_until(
        &self,
        (from, from_offset): (Inode, u64),
        (to, to_offset): (Inode, u64),
        len: u64,
        stop: impl Future<Output = ()>,
    ) -> (u64, Result<(), FsError>) {
        let (mut done, mut stop) = (0, pin!(stop));
        let steps = async {
            let len = len.min(regular(&self.inner.metadata.read(), from)?.size.saturating_sub(from_offset));
            let target = span(to_offset, len)?;
            if from == to && from_offset < target.end && target.start < from_offset + len {
                return Err(FsError::Invalid);
            }
            while done < len {
                let (hole_bytes, data_bytes) = self.next_run(from, from_offset + done, len - done)?;
                if data_bytes > 0 && stop.as_mut().now_or_never().is_some() {
                    break;
                } else if data_bytes > 0
                    && self.share((from, from_offset + done), (to, to_offset + done), data_bytes as u64).await?
                {
                    done += data_bytes as u64;
                    tokio::task::coop::consume_budget().await;
                    continue;
                }
                let data = tokio::select! {
                    biased;
                    () = &mut stop => break,
                    data = self.read(from, from_offset + done, data_bytes) => data?,
                };
                if hole_bytes > 0 {
                    done += self.copy_hole(to, to_offset + done, hole_bytes).await?;
                } else if data.is_empty() {
                    break;
                } else {
                    self.write(to, to_offset + done, &data, true).await?;
                    done += data.len() as u64;
                }
            }
            Ok(())
        };
        let outcome = steps.await;
        (done, outcome)
    }

    /// The length of the hole at `offset`, or else of the data there that one write can take, within `len`.
    fn next_run(&self, inode: Inode, offset: u64, len: u64) -> Result<(u64, usize), FsError> {
        let txn = self.inner.metadata.read();
        let data_start =
            txn.extents().parts(inode, offset..offset + len, 1)?.first().map_or(offset + len, |part| part.start);
        if data_start > offset {
            return Ok((data_start - offset, 0));
        }
        let end = txn.extents().data_end(inode, offset..offset + len.min(ATOMIC_WRITE_BYTES as u64), EXTENTS_A_STEP)?;
        Ok((0, (end - offset) as usize))
    }

    /// Gives `to` the extents of a run of `from`. Returns `false` if it takes a real copy.
    async fn share(
        &self,
        (from, from_offset): (Inode, u64),
        (to, to_offset): (Inode, u64),
        len: u64,
    ) -> Result<bool, FsError> {
        self.grow(|txn, now| {
            let (mut record, parts) =
                (regular(txn, to)?, txn.extents().parts(from, from_offset..from_offset + len, EXTENTS_A_STEP)?);
            flags::check_extensible(&record)?;
            let (config, mut shared_bytes) = (self.inner.members.roster().config.clone(), 0);
            for part in &parts {
                let stored = self.inner.open.policy_at(txn, part.stripe)?;
                let fits = stored.is_some_and(|stored| leads_to(policy_of(&record, &config), &stored, &config));
                shared_bytes += if fits { part.len.into() } else { 0 };
            }
            if shared_bytes < len || (record.flags.append_only && to_offset < record.size) {
                return Ok(false);
            }
            quotas::check_growth(txn, &record, untaken_bytes(txn, to, &record, to_offset..to_offset + len)?)?;
            for part in parts {
                txn.extents_mut().write_shared(
                    &mut record,
                    Extent { inode: to, start: to_offset + (part.start - from_offset), ..part },
                )?;
            }
            record.touch(now);
            txn.files_mut().put(to, &record);
            Ok(true)
        })
        .await
    }

    /// Clears up to `len` bytes and lengthens the file over them, leaving any preallocated space. Returns how many.
    async fn copy_hole(&self, inode: Inode, offset: u64, len: u64) -> Result<u64, FsError> {
        self.change(|txn, now| {
            let mut record = regular(txn, inode)?;
            flags::check_unprotected(&record)?;
            let end = txn.extents().step_end(inode, &record, offset..offset + len, EXTENTS_A_STEP)?;
            txn.extents_mut().clear(inode, &mut record, offset..end)?;
            record.size = record.size.max(end);
            record.touch(now);
            txn.files_mut().put(inode, &record);
            Ok(end - offset)
        })
        .await
    }
}
