//! Runs on disks so small that the pool is full, or nearly so, from its first step.
//!
//! Any change or move may then be refused for want of room. A commit, a mount or a deletion may not.

use mendfs_fs::{FileKind, Inode};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::model::{Change, Data, Slot};
use super::run::{Mount, Run};
use super::workload::{self, pick};

/// The reserve that each node keeps, in chunks, and the lengths of the log that a holder does.
const RESERVE_CHUNKS: u64 = 8;
const LOG_LIMITS: u64 = 8;
/// About what a node that has yet to join will take with nothing on it, most of which is its ballast.
const BARE_NODE_BYTES: u64 = 100_000;
const MOST_WRITES: usize = 40;

impl Run {
    /// Leaves each disk room for a few chunks beyond its reserve. The disks are unequal in half of the runs.
    pub(super) fn shrink_disks(&mut self) {
        let (tuning, are_equal) = (self.pool.tuning, self.random.random());
        let usual_chunks = self.random.random_range(4..12);
        for drive in &mut self.machine.lock().drives {
            let chunks = RESERVE_CHUNKS + if are_equal { usual_chunks } else { self.random.random_range(4..16) };
            let more_bytes = chunks * tuning.chunk_bytes as u64 + LOG_LIMITS * tuning.checkpoint_bytes;
            drive.size_bytes = Some(drive.root.used_bytes().max(BARE_NODE_BYTES) + more_bytes);
        }
        self.is_crowded = true;
    }

    /// As an operator who has bought larger disks.
    pub(super) async fn enlarge_disks(&mut self, mount: &Mount) {
        if std::mem::take(&mut self.is_crowded) {
            tracing::info!("enlarge the disks");
            self.machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = None);
            mount.volume.status().await.unwrap();
            tokio::time::sleep(std::time::Duration::from_secs(3)).await;
        }
    }

    /// Lengthens some file until that is refused, and perhaps takes a little back.
    pub(super) async fn crowd(&mut self, mount: &Mount) {
        tracing::info!("fill the pool");
        let at = Slot(Inode::ROOT, b"a".into());
        self.make(mount, Change::Create { at, kind: FileKind::Regular, mode: 0o600, target: Data::default() }).await;
        let Some(&file) = self.history.now().of_kind(FileKind::Regular).choose(&mut self.random) else { return };
        let size = |run: &Self| run.history.now().0[&file].data.0.len();
        for _ in 0..MOST_WRITES {
            let (offset, data) = (size(self), workload::data(&mut self.random, 12_000));
            self.make(mount, Change::Write { file, offset, data }).await;
            if size(self) == offset {
                break;
            }
        }
        let size = size(self).saturating_sub(pick(&mut self.random, &[0, 0, 15_000, 40_000]));
        self.make(mount, Change::Truncate { file, size }).await;
    }
}
