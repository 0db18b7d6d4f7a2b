//! A log whose file is longer than it is.
//!
//! Syncing a write that lengthens a file makes its filesystem sync its own metadata too. So once a log has seen many
//! short appends, zeros are laid out beyond it, and appends overwrite those. Each then ends with a *mark*, which says
//! that the log ends there, and which the next overwrites. A file with no mark before its last zeros is all log.
//!
//! The file is opened for each append. Left open for writing, it would keep its disk from being remounted read-only.

use std::io;

use bytes::Bytes;

use crate::backend::ObjectName;
use crate::disk::Disk;

/// It comes last, so that a mark never ends in a zero.
const MAGIC: &[u8; 8] = b"mendlend";
const CHECK_BYTES: usize = 16;
const MARK_BYTES: u64 = (CHECK_BYTES + MAGIC.len()) as u64;
/// A log gets one part in this many of its length laid out, which is from one grain up to the most.
const ROOM_DIVISOR: u64 = 4;
const MOST_GRAINS: u64 = 16;
/// Fresh memory would take a page fault for each page of zeros.
static ZEROS: [u8; 64 << 10] = [0; _];

/// No file's data can pass for a mark, since the name of a log is random.
fn mark(name: &ObjectName, end: u64) -> Vec<u8> {
    let check = blake3::Hasher::new().update(&end.to_le_bytes()).update(name.file.as_bytes()).finalize();
    [&check.as_bytes()[..CHECK_BYTES], MAGIC].concat()
}

/// The open file of a log, and its length.
pub(super) struct LogFile<'a, D: Disk> {
    pub disk: &'a D,
    pub name: &'a ObjectName,
    pub file: &'a D::Handle,
    pub len: u64,
}

impl<D: Disk> LogFile<'_, D> {
    pub(super) fn may_have_room(name: &ObjectName, len: u64) -> bool {
        name.is_log() && len > ROOM_DIVISOR * D::LOG_GRAIN_BYTES
    }

    fn is_marked_at(&self, end: u64) -> io::Result<bool> {
        let mut found = [0; MARK_BYTES as usize];
        self.disk.read_at(self.file, end, &mut found)?;
        Ok(found[..] == mark(self.name, end))
    }

    pub(super) fn ends_at(&self, end: u64) -> io::Result<bool> {
        if end < self.len { self.is_marked_at(end) } else { self.end().map(|found| found == end) }
    }

    /// Where the log ends. An append that a crash has torn may make that the end of the file.
    pub(super) fn end(&self) -> io::Result<u64> {
        if !Self::may_have_room(self.name, self.len) {
            return Ok(self.len);
        }
        let least = self.len.saturating_sub((MOST_GRAINS + 2) * D::LOG_GRAIN_BYTES);
        // A file that has no room ends in its first short step.
        let (mut to, mut step) = (self.len, MARK_BYTES);
        while to > least {
            let from = to.saturating_sub(step);
            let mut bytes = vec![0; (to - from) as usize];
            self.disk.read_at(self.file, from, &mut bytes)?;
            if let Some(last) = bytes.iter().rposition(|&byte| byte != 0) {
                let end = (from + last as u64 + 1).saturating_sub(MARK_BYTES);
                return Ok(if self.is_marked_at(end)? { end } else { self.len });
            }
            (to, step) = (from, D::LOG_GRAIN_BYTES);
        }
        Ok(self.len)
    }

    /// Writes `bytes` where the log ends.
    pub(super) fn write(&self, offset: u64, bytes: &Bytes) -> io::Result<()> {
        let (grain, end) = (D::LOG_GRAIN_BYTES, offset + bytes.len() as u64);
        let mut parts = vec![bytes.clone(), mark(self.name, end).into()];
        if end + MARK_BYTES > self.len && bytes.len() as u64 <= grain && Self::may_have_room(self.name, offset) {
            let laid_end = (end + (offset / ROOM_DIVISOR).min(MOST_GRAINS * grain)).next_multiple_of(grain);
            let room = (end + MARK_BYTES..laid_end).step_by(ZEROS.len());
            parts.extend(room.map(|start| Bytes::from_static(&ZEROS[..ZEROS.len().min((laid_end - start) as usize)])));
            // A disk that is nearly full takes the append without the room.
            if self.disk.write_at(self.file, offset, &parts).is_ok() {
                return Ok(());
            }
            parts.truncate(1);
        } else if end >= self.len {
            parts.pop();
        }
        self.disk.write_at(self.file, offset, &parts)
    }
}
