//! An ending in which the disks fill up with names and data, and the pool must still be emptied and used again.

use std::time::Duration;

use rand::RngExt;
use tokio::time::sleep;

use super::machine::{Ailment, Fault};
use super::run::{Mount, Run};
use super::workload::{self, pick};
use crate::Error;
use crate::fs::{FileFlags, FileKind, Filesystem, FsError, Inode, NewFile};

const MOST_FILES: usize = 3000;
const PREFIX: &[u8] = b"filler-";

/// Makes a file with a long name, and `data` in it.
async fn add_file(fs: &Filesystem, number: usize, data: &[u8]) -> Result<(), FsError> {
    let name = [PREFIX, format!("{number:0240}").as_bytes()].concat();
    let new = NewFile { kind: FileKind::Regular, mode: 0o600, uid: 0, gid: 0, device: 0, target: &[] };
    let file = fs.create(Inode::ROOT, &name, new).await?.inode;
    let written = fs.write(file, 0, data, true).await;
    fs.forget(file, 1);
    written
}

impl Run {
    /// Fills the pool with files that the model does not know, and may end in a crash.
    pub(super) async fn fill_up(&mut self, mount: &mut Mount) {
        // A long log takes thousands of names to fill.
        if self.random.random_ratio(7, 8) {
            self.pool.tuning.checkpoint_bytes = self.pool.tuning.checkpoint_bytes.min(30_000);
        }
        self.remount(mount).await;
        let (room_bytes, fs) = (pick(&mut self.random, &[60_000, 100_000]), mount.volume.fs());
        fs.set_flags(Inode::ROOT, FileFlags::default()).await.unwrap();
        let limits_inodes = self.random.random_ratio(1, 3);
        tracing::info!("fill up {room_bytes} bytes, or with {limits_inodes} inodes");
        for drive in 0..self.pool.drives() {
            let mut machine = self.machine.lock();
            let used_bytes = machine.drives[drive].root.used_bytes();
            machine.drives[drive].size_bytes = Some(used_bytes + room_bytes + self.pool.reserve().0);
            if limits_inodes {
                machine.strike(Fault::Ail(drive, Ailment::FewInodes(40 + self.pool.reserve().1)));
            }
        }
        self.has_filled = true;
        sleep(Duration::from_secs(1)).await;
        let most_bytes = pick(&mut self.random, &[0, 3000, 60_000]) * self.pool.tuning.chunk_bytes / 4096;
        let data = workload::data(&mut self.random, most_bytes);
        for number in 0..MOST_FILES {
            match add_file(fs, number, &data.0).await {
                Err(FsError::Volume(Error::NoSpace)) => break,
                outcome => outcome.unwrap(),
            }
        }
        fs.fsync().await.unwrap();
        if self.random.random() {
            self.machine.lock().strike(pick(&mut self.random, &[Fault::PowerCut, Fault::Kill]));
            std::future::pending::<()>().await;
        }
    }

    /// Deletes the filling, after which there must be room again.
    pub(super) async fn make_room(&mut self, mount: &Mount) {
        let fs = mount.volume.fs();
        for entry in fs.list(Inode::ROOT, 0, u64::MAX, usize::MAX).unwrap() {
            if entry.name.starts_with(PREFIX) {
                fs.unlink(Inode::ROOT, &entry.name).await.unwrap();
            }
        }
        mount.volume.sync().await.unwrap();
        sleep(Duration::from_secs(3)).await;
        add_file(fs, 0, &[1; 3000]).await.unwrap();
        mount.volume.sync().await.unwrap();
        mount.volume.close().await.unwrap();
    }
}
