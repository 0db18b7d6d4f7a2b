//! `SEEK_DATA` and `SEEK_HOLE`. Programs expect holes of whole blocks, so a block with any data counts as data.

use fuser::Errno;
use mendfs_core::fs::{FsError, Inode, Seek};

use super::call::Call;
use super::convert::{BLOCK_BYTES, Outcome};

const BLOCK: u64 = BLOCK_BYTES as u64;

fn block_start(offset: u64) -> u64 {
    offset / BLOCK * BLOCK
}

impl Call {
    /// The kernel asks without writing its dirty pages back. So a hole is one only once they have been flushed.
    pub async fn seek(&self, inode: Inode, offset: u64, wanted: Seek) -> Outcome<u64> {
        let may_be_dirty = self.files.may_have_dirty_holes(inode);
        let found = self.seek_stored(inode, offset, wanted);
        if !may_be_dirty {
            return Ok(found?);
        }
        let size = self.fs.attributes(inode)?.size;
        let is_certain = match (wanted, &found) {
            (Seek::Data, Ok(data)) => *data == offset,
            // Under `writeback` the file may be longer than the daemon knows.
            (_, Ok(hole)) => !self.has_writeback && *hole == size,
            (_, Err(_)) => !self.has_writeback && offset >= size,
        };
        if is_certain {
            Ok(found?)
        } else if self.flush_pages().await? {
            Ok(self.seek_stored(inode, offset, wanted)?)
        } else if self.has_writeback {
            // As from a filesystem that knows no holes.
            Err(Errno::EINVAL.into())
        } else {
            Ok(if wanted == Seek::Data { offset } else { size })
        }
    }

    fn seek_stored(&self, inode: Inode, offset: u64, wanted: Seek) -> Result<u64, FsError> {
        let (size, mut block) = (self.fs.attributes(inode)?.size, block_start(offset));
        if offset >= size {
            return Err(FsError::PastEnd);
        } else if wanted == Seek::Data {
            return Ok(block_start(self.fs.seek(inode, block, Seek::Data)?).max(offset));
        }
        while block < size {
            match self.fs.seek(inode, block, Seek::Data) {
                Ok(data) if data < block + BLOCK => {
                    block = self.fs.seek(inode, data, Seek::Hole)?.max(data + 1).next_multiple_of(BLOCK)
                }
                Ok(_) | Err(FsError::PastEnd) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(block.clamp(offset, size))
    }
}
