//! Copying between files, one run of data or one hole at a time. Each such step is committed whole or not at all.

use std::pin::pin;

use super::data::{ATOMIC_WRITE_BYTES, EXTENTS_A_STEP, span};
use super::{Filesystem, FsError, Inode, flags, regular};

impl Filesystem {
    /// Copies up to `len` bytes between files, keeping holes. Returns how many; fewer only at the end of `from`.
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
            let len = len.min(regular(&self.store.read(), from)?.size.saturating_sub(from_offset));
            let target = span(to_offset, len)?;
            if from == to && from_offset < target.end && target.start < from_offset + len {
                return Err(FsError::Invalid);
            }
            while done < len {
                let (hole_bytes, data_bytes) = self.next_run(from, from_offset + done, len - done)?;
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
        let txn = self.store.read();
        let data_start = txn.parts(inode, offset..offset + len, 1)?.first().map_or(offset + len, |part| part.start);
        if data_start > offset {
            return Ok((data_start - offset, 0));
        }
        let parts = txn.parts(inode, offset..offset + len.min(ATOMIC_WRITE_BYTES as u64), EXTENTS_A_STEP)?;
        let end = parts.iter().fold(offset, |end, part| if part.start == end { part.end() } else { end });
        Ok((0, (end - offset) as usize))
    }

    /// Clears up to `len` bytes and lengthens the file over them, leaving any kept room. Returns how many.
    async fn copy_hole(&self, inode: Inode, offset: u64, len: u64) -> Result<u64, FsError> {
        self.change(|txn, now| {
            let mut record = regular(txn, inode)?;
            flags::check_unprotected(&record)?;
            let end = txn.step_end(inode, &record, offset..offset + len, EXTENTS_A_STEP)?;
            txn.clear(inode, &mut record, offset..end)?;
            record.size = record.size.max(end);
            record.touch(now);
            txn.put_file(inode, &record);
            Ok(end - offset)
        })
        .await
    }
}
