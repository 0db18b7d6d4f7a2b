//! Quick and slow disks in one pool.

use std::collections::BTreeSet;
use std::time::Duration;

use mendfs_core::report::Health;
use mendfs_fs::{AttrChange, Inode, Timestamp};
use tokio::time::{Instant, sleep};

use super::filled::{FILE_BYTES, Filled, create};
use super::machine::{Ailment, Fault};
use super::pools::{Pool, TIERED};

const SLOW: std::ops::Range<usize> = 0..3;
/// At 2+1, with headers as long as these short chunks.
const STORED_A_BYTE: usize = 3;
/// Every round of the ager, and of the checkpointer after it, is over by then.
const A_WHILE: Duration = Duration::from_secs(60);

async fn tiered() -> Filled {
    let ageing = "move_to = 'other'\nmove_after = '20s'\nkeep_below = 1000";
    Filled::of(Pool { slow_drives: SLOW.end, ageing, ..Pool::new(TIERED) }).await
}

impl Filled {
    /// The simulated day never ends, so a file is aged by its time of change.
    async fn age(&self, file: Inode) {
        let change = with!(AttrChange::default(), changed: Some(Timestamp(0)));
        self.volume.fs().set_attributes(file, change).await.unwrap();
    }

    async fn policies_under(&self, file: Inode) -> Vec<String> {
        let stripes = self.volume.locate(file).await.unwrap().stripes;
        stripes.into_iter().map(|stripe| stripe.policy).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn bytes_in(&self, drives: impl IntoIterator<Item = usize>, kind: &str) -> usize {
        let files: Vec<_> = drives.into_iter().flat_map(|drive| self.machine.lock().drives[drive].files()).collect();
        files.iter().filter(|(path, _)| path.contains(kind)).map(|(_, file)| file.lock().bytes.len()).sum()
    }

    fn calls_to_slow_disks(&self) -> u64 {
        self.machine.lock().drives[SLOW].iter().map(|drive| drive.calls).sum()
    }
}

#[tokio::test(start_paused = true)]
async fn old_files_move_and_small_or_new_data_stays() {
    let mut filled = tiered().await;
    let (small, young) = (filled.put("small", 999).await.unwrap(), filled.put("young", 50_000).await.unwrap());
    filled.age(filled.file).await;
    filled.age(small).await;
    sleep(A_WHILE).await;
    assert_eq!(filled.policies_under(filled.file).await, ["other"]);
    assert_eq!([filled.policies_under(small).await, filled.policies_under(young).await], [["default"]; 2]);
    assert!(filled.bytes_in(3..6, "chunks-") < STORED_A_BYTE * 60_000);

    filled.volume.set_policy(Inode::ROOT, "default").await.unwrap();
    assert_eq!(filled.policies_under(filled.file).await, ["other"]);
    filled.volume.fs().write(filled.file, 0, &filled.data.0[..5000], true).await.unwrap();
    sleep(A_WHILE).await;
    assert_eq!(filled.policies_under(filled.file).await, ["default", "other"]);
    filled.crash_and_mount().await;
    filled.verify().await;
    assert!(filled.has("small", 999).await && filled.has("young", 50_000).await);
}

#[tokio::test(start_paused = true)]
async fn what_copies_and_snapshots_share_moves_once() {
    let filled = tiered().await;
    let (fs, copy) = (filled.volume.fs(), create(&filled.volume, "copy").await);
    fs.copy_until((filled.file, 0), (copy, 0), FILE_BYTES as u64, std::future::pending()).await.1.unwrap();
    fs.take_snapshot("before").await.unwrap();
    filled.age(filled.file).await;
    sleep(A_WHILE).await;
    let later = create(&filled.volume, "later").await;
    fs.copy_until((copy, 0), (later, 0), FILE_BYTES as u64, std::future::pending()).await.1.unwrap();
    assert_eq!([filled.policies_under(copy).await, filled.policies_under(later).await], [["other"]; 2]);
    assert_eq!(filled.bytes_in(3..6, "chunks-"), 0);
    assert!(filled.bytes_in(SLOW, "chunks-") < STORED_A_BYTE * FILE_BYTES * 11 / 10);
    filled.verify().await;
}

#[tokio::test(start_paused = true)]
async fn a_writer_goes_on_when_the_quick_disks_are_full() {
    let mut filled = tiered().await;
    filled.volume.close().await.unwrap();
    filled.machine.lock().drives[3..6].iter_mut().for_each(|drive| drive.size_bytes = Some(1_500_000));
    // Planning takes no account of headers that are as long as their chunks.
    filled.pool.tuning.chunk_bytes = 32_768;
    filled.pool.has_background_work = false;
    filled.mount().await;
    assert!(filled.volume.fs().usage().free_bytes > 1 << 30);
    for number in 0..8 {
        filled.put(&format!("{number}"), FILE_BYTES).await.unwrap();
    }
    filled.volume.close().await.unwrap();
    filled.pool.has_background_work = true;
    filled.mount().await;
    // With nobody waiting, room is made ahead of need.
    for number in 0..20 {
        sleep(Duration::from_secs(10)).await;
        // A pause stops the moves that nobody waits for, and not those of a writer.
        filled.volume.set_paused(true).await.unwrap();
        let moved_bytes = filled.bytes_in(SLOW, "chunks-");
        filled.put(&format!("later {number}"), FILE_BYTES / 10).await.unwrap();
        assert_eq!(filled.bytes_in(SLOW, "chunks-"), moved_bytes);
        filled.volume.set_paused(false).await.unwrap();
    }
    for number in 0..8 {
        assert!(filled.has(&format!("{number}"), FILE_BYTES).await);
    }
}

#[tokio::test(start_paused = true)]
async fn fsync_waits_for_no_slow_disk_once_the_quick_ones_are_there() {
    let filled = tiered().await;
    filled.ail([3], Ailment::Unmounted);
    filled.put("meanwhile", 100).await.unwrap();
    filled.cure();
    filled.until("it is whole", |status| status.state == Health::Healthy).await;
    filled.volume.sync().await.unwrap();
    assert_eq!(filled.bytes_in(SLOW, "journal-"), 0);

    filled.ail(SLOW, Ailment::Slow(Duration::from_secs(1)));
    let began = Instant::now();
    for number in 0..10 {
        filled.put(&format!("{number}"), 100).await.unwrap();
    }
    assert!(began.elapsed() < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn the_journal_leaves_disks_that_come_to_be_called_slow() {
    let mut filled = Filled::of(Pool::new(TIERED)).await;
    filled.volume.close().await.unwrap();
    assert!(filled.bytes_in(SLOW, "journal-") > 0);
    filled.pool.slow_drives = SLOW.end;
    filled.mount().await;
    filled.put("new", 100).await.unwrap();
    assert_eq!(filled.bytes_in(SLOW, "journal-"), 0);
}

#[tokio::test(start_paused = true)]
async fn an_idle_pool_leaves_its_slow_disks_alone_and_heals_them_when_it_needs_them() {
    let filled = Filled::of(Pool { repair_after: "0s", ..tiered().await.pool }).await;
    filled.age(filled.file).await;
    sleep(2 * A_WHILE).await;
    let calls = filled.calls_to_slow_disks();
    sleep(10 * A_WHILE).await;
    assert_eq!(filled.calls_to_slow_disks(), calls);

    filled.strike(Fault::Wipe(0));
    filled.verify().await;
    sleep(A_WHILE).await;
    assert!(filled.volume.summary().state == Health::Healthy && filled.bytes_in([0], "chunks-") >= FILE_BYTES / 2);
}

#[tokio::test(start_paused = true)]
async fn files_of_different_ages_do_not_take_their_shared_data_back_and_forth() {
    let filled = tiered().await;
    let young = create(&filled.volume, "young").await;
    filled.volume.fs().copy_range(filled.file, 0, young, 0, 50_000).await.unwrap();
    filled.age(filled.file).await;
    tokio::time::timeout(A_WHILE, filled.volume.set_policy(Inode::ROOT, "default")).await.unwrap().unwrap();
    assert_eq!(filled.volume.summary().data_bytes, FILE_BYTES as u64);
}
