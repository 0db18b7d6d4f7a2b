//! An ending in which the disks fill up with names, data and what snapshots keep, and the pool must still be emptied
//! and used again.

use std::time::Duration;

use mendfs_fs::{AttrChange, FileFlags, FileKind, Filesystem, FsError, Inode, NewFile, XattrMode};
use rand::RngExt;
use tokio::time::sleep;

use super::client::is_no_space;
use super::machine::{Ailment, Fault};
use super::run::{Mount, Run};
use super::workload::{self, pick};

const MOST_FILES: usize = 3000;
const PREFIX: &[u8] = b"filler-";
/// Their rows are several times a node's reserve.
const MANY_NAMES: usize = 200;
const MOST_SNAPSHOTS: usize = 30;

fn name(number: usize) -> Vec<u8> {
    [PREFIX, format!("{number:04}{:-<236}", "").as_bytes()].concat()
}

/// Makes a file with a long name, and `data` in it.
pub(super) async fn add_file(fs: &Filesystem, number: usize, data: &[u8]) -> Result<(), FsError> {
    let new = NewFile { kind: FileKind::Regular, mode: 0o600, uid: 0, gid: 0, device: 0, target: &[] };
    let file = fs.create(Inode::ROOT, &name(number), new).await?.inode;
    let written = fs.write(file, 0, data, true).await;
    fs.forget(file, 1);
    written
}

/// Whether a change was made. It may be refused only for want of room.
#[track_caller]
pub(super) fn is_taken<T>(outcome: Result<T, FsError>) -> bool {
    outcome.inspect_err(|error| assert!(is_no_space(error), "{error:?}")).is_ok()
}

/// Adds the files of these numbers, until one is refused.
pub(super) async fn add_files(fs: &Filesystem, numbers: std::ops::Range<usize>, data: &[u8]) {
    for number in numbers {
        if !is_taken(add_file(fs, number, data).await) {
            break;
        }
    }
}

fn fillers(fs: &Filesystem) -> Vec<(Vec<u8>, Inode)> {
    let entries = fs.list(Inode::ROOT, 0, u64::MAX, usize::MAX).unwrap().into_iter();
    entries.filter(|entry| entry.name.starts_with(PREFIX)).map(|entry| (entry.name, entry.attributes.inode)).collect()
}

/// Deletes every snapshot, the oldest first, and then the files that [`add_file`] made. None may be refused.
pub(super) async fn delete_fillers(fs: &Filesystem) {
    for snapshot in fs.snapshots().await.unwrap() {
        fs.delete_snapshot(&snapshot.name).await.unwrap();
    }
    fs.set_flags(Inode::ROOT, FileFlags::default()).await.unwrap();
    for (name, _) in fillers(fs) {
        fs.unlink(Inode::ROOT, &name).await.unwrap();
    }
}

/// Brings back many names after data has taken their room.
async fn restore_into_a_full_pool(fs: &Filesystem, data: &[u8]) {
    add_files(fs, 0..MANY_NAMES, &[]).await;
    if is_taken(fs.take_snapshot("names").await) {
        for (name, _) in fillers(fs) {
            is_taken(fs.unlink(Inode::ROOT, &name).await);
        }
        add_files(fs, MANY_NAMES..MOST_FILES, data).await;
        for (name, _) in fillers(fs).into_iter().rev().take(2) {
            is_taken(fs.unlink(Inode::ROOT, &name).await);
        }
        is_taken(fs.restore_snapshot("names").await);
    }
}

/// Adds no name and no data once the pool is full, and changes every file between snapshots.
async fn change_between_snapshots(fs: &Filesystem, data: &[u8]) {
    add_files(fs, 0..MANY_NAMES / 2, &[]).await;
    for (_, file) in fillers(fs) {
        is_taken(fs.set_xattr(file, b"user.a", &[1; 200], XattrMode::Either).await);
    }
    add_files(fs, MANY_NAMES..MOST_FILES, data).await;
    for turn in 0..MOST_SNAPSHOTS {
        let mut goes_on = is_taken(fs.take_snapshot(&format!("turn {turn}")).await);
        for (_, file) in fillers(fs) {
            let change = with!(AttrChange::default(), mode: Some(0o600 + turn as u16));
            goes_on = goes_on && is_taken(fs.set_attributes(file, change).await);
        }
        if !goes_on {
            break;
        }
    }
}

impl Run {
    /// Fills the pool with files that the model does not know, and may end in a crash.
    pub(super) async fn fill_up(&mut self, mount: &mut Mount) {
        self.enlarge_disks(mount).await;
        let way = self.random.random_range(0..4);
        // A long log takes thousands of names to fill.
        if way < 2 {
            (self.pool.tuning.chunk_bytes, self.pool.tuning.checkpoint_bytes) = (4096, 8000);
        } else if self.random.random_ratio(7, 8) {
            self.pool.tuning.checkpoint_bytes = self.pool.tuning.checkpoint_bytes.min(30_000);
        }
        self.remount(mount).await;
        let (room_bytes, fs) = (pick(&mut self.random, &[60_000, 100_000]), mount.volume.fs());
        fs.set_flags(Inode::ROOT, FileFlags::default()).await.unwrap();
        for quota in fs.quotas().await.unwrap() {
            fs.remove_quota(quota.dir).await.unwrap();
        }
        let limits_inodes = way >= 2 && self.random.random_ratio(1, 2);
        tracing::info!("fill up {room_bytes} bytes in way {way}, or with {limits_inodes} inodes");
        // With their headers, short chunks take twice their length.
        let preallocated_bytes = 2 * fs.preallocated_space(Inode::ROOT).1;
        for drive in 0..self.pool.drives() {
            let mut machine = self.machine.lock();
            let used_bytes = machine.drives[drive].root.used_bytes() + self.pool.reserve().0 + preallocated_bytes;
            machine.drives[drive].size_bytes = Some(used_bytes + room_bytes * if way < 2 { 2 } else { 1 });
            machine.drives[drive].refusals = 0;
            if limits_inodes {
                machine.strike(Fault::Ail(
                    drive,
                    Ailment::FewInodes(40 + self.pool.reserve().1 + preallocated_bytes / 8192),
                ));
            }
        }
        self.has_filled = true;
        sleep(Duration::from_secs(1)).await;
        let most_bytes = if way < 2 { 30_000 } else { pick(&mut self.random, &[0, 3000, 60_000]) };
        let data = workload::data(&mut self.random, most_bytes * self.pool.tuning.chunk_bytes / 4096);
        match way {
            0 => restore_into_a_full_pool(fs, &data.0).await,
            1 => change_between_snapshots(fs, &data.0).await,
            _ => add_files(fs, 0..MOST_FILES, &data.0).await,
        }
        fs.fsync().await.unwrap();
        let refusals: Vec<u64> = self.machine.lock().drives.iter().map(|drive| drive.refusals).collect();
        assert!(refusals.iter().all(|&count| count == 0), "the pool has filled a disk to its end: {refusals:?}");
        if self.random.random() {
            self.machine.lock().strike(pick(&mut self.random, &[Fault::PowerCut, Fault::Kill]));
            std::future::pending::<()>().await;
        }
    }

    /// Deletes the filling, after which there must be room again.
    pub(super) async fn make_room(&mut self, mount: &Mount) {
        let fs = mount.volume.fs();
        delete_fillers(fs).await;
        mount.volume.sync().await.unwrap();
        sleep(Duration::from_secs(3)).await;
        let added = add_file(fs, 0, &[1; 3000]).await;
        assert!(added.is_ok(), "{added:?}: {:#?}", mount.volume.summary());
        mount.volume.sync().await.unwrap();
        mount.volume.close().await.unwrap();
    }
}
