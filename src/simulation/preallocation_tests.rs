//! Stories of room that `fallocate` has promised: it is there when it is wanted, and costs others no more than that.

use mendfs_error::Error;
use mendfs_fs::{AttrChange, Inode};

use super::client::is_no_space;
use super::filled::{Filled, create};
use super::filling::{add_files, is_taken};
use super::pools::{DISJOINT, Pool, THREE_PLUS_ONE, TIERED, TWO_PLUS_ONE, WITH_NARROWER_OTHER};

const PREALLOCATED_BYTES: u64 = 250_000;

impl Filled {
    async fn preallocate(&self, bytes: u64) {
        self.volume.fs().allocate(self.file, 0, bytes, false).await.unwrap();
    }

    async fn file_under(&self, name: &str, policy: &str) -> Inode {
        let file = create(&self.volume, name).await;
        self.volume.set_policy(file, policy).await.unwrap();
        file
    }

    async fn assert_promise_holds(&self, bytes: u64) {
        assert_eq!(self.fill_file(self.file, bytes).await, bytes);
        self.volume.sync().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn preallocated_room_follows_its_file_to_another_policy() {
    let filled = Filled::small(DISJOINT).await;
    filled.preallocate(PREALLOCATED_BYTES).await;
    filled.volume.set_policy(filled.file, "other").await.unwrap();
    for policy in ["other", "default"] {
        let taken_bytes = filled.fill_file(filled.file_under(policy, policy).await, u64::MAX).await;
        assert_eq!(taken_bytes > PREALLOCATED_BYTES, policy == "default", "{taken_bytes} under {policy}");
    }
    filled.assert_promise_holds(PREALLOCATED_BYTES).await;
    assert!(filled.volume.locate(filled.file).await.unwrap().stripes.iter().all(|stripe| stripe.policy == "other"));
}

#[tokio::test(start_paused = true)]
async fn room_that_cannot_follow_is_still_there_and_its_data_follows_later() {
    let filled = Filled::small(DISJOINT).await;
    let hog = filled.file_under("hog", "other").await;
    filled.preallocate(PREALLOCATED_BYTES).await;
    let size = filled.fill_file(hog, u64::MAX).await;
    // A policy with no room for a single stripe could not even be chosen.
    filled.volume.fs().set_attributes(hog, with!(AttrChange::default(), size: Some(size - 50_000))).await.unwrap();
    filled.volume.sync().await.unwrap();
    assert!(matches!(filled.volume.set_policy(filled.file, "other").await, Err(Error::NoSpace)));
    filled.assert_promise_holds(PREALLOCATED_BYTES).await;
    filled.volume.fs().set_attributes(hog, with!(AttrChange::default(), size: Some(0))).await.unwrap();
    filled.volume.sync().await.unwrap();
    filled.volume.status().await.unwrap();
    filled.volume.set_policy(hog, "other").await.unwrap();
    assert!(filled.volume.locate(filled.file).await.unwrap().stripes.iter().all(|stripe| stripe.policy == "other"));
}

#[tokio::test(start_paused = true)]
async fn preallocated_room_holds_up_only_the_writers_on_its_own_nodes() {
    for design in [DISJOINT, WITH_NARROWER_OTHER] {
        let filled = Filled::small(design).await;
        let writer = filled.file_under("writer", "default").await;
        filled.volume.set_policy(filled.file, "other").await.unwrap();
        filled.preallocate(360_000).await;
        let taken_bytes = filled.fill_file(writer, u64::MAX).await;
        assert!(taken_bytes > 350_000, "{taken_bytes}");
        filled.assert_promise_holds(360_000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn neither_names_nor_moves_nor_a_drain_take_preallocated_room() {
    let filled = Filled::small(THREE_PLUS_ONE).await;
    let (fs, moved) = (filled.volume.fs(), create(&filled.volume, "moved").await);
    filled.fill_file(moved, 100_000).await;
    fs.copy_range(moved, 0, create(&filled.volume, "copy").await, 0, 100_000).await.unwrap();
    filled.volume.sync().await.unwrap();
    let preallocated_bytes = fs.usage().free_bytes - 30_000;
    filled.preallocate(preallocated_bytes).await;
    assert!(matches!(filled.volume.drain_node("n3").await, Err(Error::NoSpace)));
    assert!(matches!(filled.volume.set_policy(moved, "other").await, Err(Error::NoSpace)));
    add_files(fs, 0..3000, &[]).await;
    filled.assert_promise_holds(preallocated_bytes).await;
}

#[tokio::test(start_paused = true)]
async fn the_checkpoint_keeps_off_nodes_whose_room_is_preallocated() {
    let filled = Filled::on_disks(Pool::new(DISJOINT), &[600_000, 600_000, 600_000, 9_000_000]).await;
    // With chunks this short, the view that lists the parts takes several reserves.
    let preallocated_bytes = filled.volume.fs().usage().free_bytes - 100_000;
    filled.preallocate(preallocated_bytes).await;
    add_files(filled.volume.fs(), 0..600, &[]).await;
    filled.volume.sync().await.unwrap();

    let shard_bytes = |drive: usize| -> usize {
        let files = filled.machine.lock().drives[drive].files();
        files.iter().filter(|(path, _)| path.contains("part-")).map(|(_, file)| file.lock().bytes.len()).sum()
    };
    let [preallocated @ .., roomy] = [0, 1, 2, 3].map(shard_bytes);
    assert!(preallocated.iter().all(|&bytes| bytes < roomy / 2), "{preallocated:?} beside {roomy}");
    filled.assert_promise_holds(preallocated_bytes).await;
}

#[tokio::test(start_paused = true)]
async fn old_versions_for_snapshots_take_no_preallocated_room() {
    let filled = Filled::small(TWO_PLUS_ONE).await;
    let (fs, mut files) = (filled.volume.fs(), Vec::new());
    for number in 0..200 {
        files.push(create(&filled.volume, &number.to_string()).await);
    }

    let preallocated_bytes = 60_000;
    filled.preallocate(preallocated_bytes).await;
    filled.fill_file(create(&filled.volume, "hog").await, fs.usage().free_bytes - 30_000).await;
    let mut turns = files.iter().cycle().take(40_000).enumerate();
    loop {
        let (turn, &file) = turns.next().expect("the changes are refused in the end");
        if turn % files.len() == 0 {
            is_taken(fs.take_snapshot(&turn.to_string()).await);
        }
        let change = with!(AttrChange::default(), mode: Some(turn as u16 % 512));
        if !is_taken(fs.set_attributes(file, change).await) {
            break;
        }
    }
    filled.assert_promise_holds(preallocated_bytes).await;
}

#[tokio::test(start_paused = true)]
async fn a_restore_promises_no_room_that_the_pool_no_longer_has() {
    let filled = Filled::small(TWO_PLUS_ONE).await;
    let (fs, empty) = (filled.volume.fs(), with!(AttrChange::default(), size: Some(0)));
    filled.preallocate(PREALLOCATED_BYTES).await;
    fs.take_snapshot("promised").await.unwrap();
    fs.set_attributes(filled.file, empty).await.unwrap();
    let hog = create(&filled.volume, "hog").await;
    filled.fill_file(hog, PREALLOCATED_BYTES + 50_000).await;
    assert!(is_no_space(&fs.restore_snapshot("promised").await.unwrap_err()));
    fs.set_attributes(hog, empty).await.unwrap();
    fs.restore_snapshot("promised").await.unwrap();
    filled.fill_file(create(&filled.volume, "hog").await, u64::MAX).await;
    filled.assert_promise_holds(PREALLOCATED_BYTES).await;
}

#[tokio::test(start_paused = true)]
async fn df_counts_preallocated_room_once_in_a_tiered_pool() {
    let pool = Pool { slow_drives: 3, ageing: "move_to = 'other'\nmove_after = '1h'", ..Pool::new(TIERED) };
    let filled = Filled::on_disks(pool, &[9_000_000, 9_000_000, 9_000_000, 600_000]).await;
    filled.preallocate(PREALLOCATED_BYTES).await;
    let usage = filled.volume.fs().usage();
    assert_eq!(usage.total_bytes - usage.free_bytes, PREALLOCATED_BYTES);
}
