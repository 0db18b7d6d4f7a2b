//! Stories of pools that run out of room.

use std::time::Duration;

use futures::future::join;
use mendfs_core::report::{Health, NodeState};
use mendfs_fs::{AttrChange, Inode, RenameMode};
use mendfs_store::unless_short_of_room;
use mendfs_volume::simulated::Simulated;
use rand::SeedableRng;
use tokio::time::sleep;

use super::client::{Seen, is_no_space};
use super::filled::{Filled, create};
use super::filling::{add_file, add_files, delete_fillers, is_taken};
use super::machine::{Ailment, Fault, Machine};
use super::pools::{
    Design, FOUR_PLUS_TWO, FUNCTIONAL_REPAIR, MIRROR, Pool, THREE_PLUS_ONE, TWO_PLUS_ONE, WITH_SCRATCH,
};
use super::run::ends;
use super::steps::WRITE_BACK;
use super::{Random, workload};

const DISK_BYTES: u64 = 600_000;
/// As in a real pool, so that headers and the planner's margins weigh as little.
const LONG_CHUNK_BYTES: usize = 1 << 20;
const LONG_DISK_BYTES: u64 = 64 << 20;
const PIECE_BYTES: usize = 10_000;

impl Filled {
    /// A pool with an empty file, on disks of these sizes and any further ones of the last.
    pub(super) async fn on_disks(mut pool: Pool, sizes: &[u64]) -> Self {
        pool.tuning.checkpoint_bytes = 8000;
        let machine = Machine::new(0, pool.drives() + 1);
        for (at, drive) in machine.lock().drives.iter_mut().enumerate() {
            drive.size_bytes = sizes.get(at).or(sizes.last()).copied();
        }
        let volume = pool.start(&machine).await;
        let (file, data) = (create(&volume, "file").await, workload::data(&mut Random::seed_from_u64(0), PIECE_BYTES));
        Self { machine, pool, volume, file, data }
    }

    pub(super) async fn small(design: Design) -> Self {
        Self::on_disks(Pool::new(design), &[DISK_BYTES]).await
    }

    async fn with_long_chunks() -> Self {
        let mut pool = Pool::new(FOUR_PLUS_TWO);
        pool.tuning.chunk_bytes = LONG_CHUNK_BYTES;
        Self::on_disks(pool, &[LONG_DISK_BYTES]).await
    }

    /// Writes to a file from its start, up to `most_bytes` or until there is no room. Returns how much.
    pub(super) async fn fill_file(&self, file: Inode, most_bytes: u64) -> u64 {
        let mut size = 0;
        while size < most_bytes {
            let piece = self.data.within(0, (most_bytes - size).min(PIECE_BYTES as u64) as usize);
            if !is_taken(self.volume.fs().write(file, size, piece, true).await) {
                break;
            }
            size += piece.len() as u64;
        }
        size
    }

    /// Something else takes all the room that the disks have.
    fn take_all_room(&self) {
        self.machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = Some(drive.root.used_bytes()));
    }

    /// Leaves a snapshot called `names` with many names that the tree no longer has.
    async fn keep_names_in_a_snapshot(&self) {
        let fs = self.volume.fs();
        add_files(fs, 0..200, &[]).await;
        fs.take_snapshot("names").await.unwrap();
        for entry in fs.list(Inode::ROOT, 0, u64::MAX, usize::MAX).unwrap().into_iter().skip(1) {
            fs.unlink(Inode::ROOT, &entry.name).await.unwrap();
        }
        self.volume.sync().await.unwrap();
    }

    async fn assert_can_be_emptied(&self) {
        let fs = self.volume.fs();
        delete_fillers(fs).await;
        fs.set_attributes(self.file, with!(AttrChange::default(), size: Some(0))).await.unwrap();
        self.volume.sync().await.unwrap();
        self.until("it is healthy", |status| status.state == Health::Healthy).await;
        add_file(fs, 0, &self.data.0).await.unwrap();
        self.volume.sync().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_restore_that_would_not_fit_is_refused_and_changes_nothing() {
    let filled = Filled::small(TWO_PLUS_ONE).await;
    let fs = filled.volume.fs();
    filled.keep_names_in_a_snapshot().await;
    filled.fill_file(filled.file, u64::MAX).await;
    let before = Seen::of(fs).await;
    assert!(is_no_space(&fs.restore_snapshot("names").await.unwrap_err()));
    assert!(Seen::of(fs).await.agrees_with(&before.tree));
    fs.set_attributes(filled.file, with!(AttrChange::default(), size: Some(0))).await.unwrap();
    fs.restore_snapshot("names").await.unwrap();
    assert_eq!(fs.file_count(), 202);
}

#[tokio::test(start_paused = true)]
async fn a_restore_that_loses_its_room_ends_in_place_once_the_snapshots_are_deleted() {
    for (design, oldest_first) in [(MIRROR, true), (FOUR_PLUS_TWO, false)] {
        let mut filled =
            Filled::on_disks(Pool { has_background_work: false, ..Pool::new(design) }, &[DISK_BYTES]).await;
        filled.fill_file(filled.file, 30_000).await;
        filled.keep_names_in_a_snapshot().await;
        let wanted = Seen::of(filled.volume.fs()).await.tree.snapshots()[0].1.clone();
        filled.volume.fs().punch_hole(filled.file, 5000, 20_000).await.unwrap();
        filled.volume.restore_in_part("names", 3);
        filled.volume.fs().fsync().await.unwrap();
        // Only the reserve is left.
        filled
            .machine
            .lock()
            .drives
            .iter_mut()
            .for_each(|drive| drive.size_bytes = Some(drive.root.used_bytes() + 78_000));
        filled.crash_and_mount().await;
        let fs = filled.volume.fs();
        assert!(is_no_space(&fs.unlink(Inode::ROOT, b"file").await.unwrap_err()));
        assert!(filled.volume.summary().advice.iter().any(|line| line.contains("A restore waits for room")));
        let names = if oldest_first { &["names", "before-restore"][..] } else { &["before-restore"] };
        for name in names {
            fs.delete_snapshot(name).await.unwrap();
        }
        let seen = Seen::of(fs).await;
        assert!(seen.tree.frozen() == wanted && seen.tree.snapshots().iter().all(|(_, tree)| *tree == wanted));
        assert_eq!(seen.tree.snapshots().len(), 2 - names.len());
        filled.assert_can_be_emptied().await;
        assert_eq!(filled.volume.past_rows(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_room_for_past_rows_a_file_that_no_snapshot_has_can_still_be_deleted() {
    let filled = Filled::small(TWO_PLUS_ONE).await;
    let fs = filled.volume.fs();
    add_files(fs, 0..200, &[]).await;
    fs.take_snapshot("names").await.unwrap();
    let newer = create(&filled.volume, "newer").await;
    filled.fill_file(newer, u64::MAX).await;
    fs.forget(newer, 1);
    let mut refusals = 0;
    for old in fs.list(Inode::ROOT, 0, newer.0 - 1, usize::MAX).unwrap() {
        let new_name = [&old.name[..], b"~"].concat();
        refusals += usize::from(!is_taken(
            fs.rename(Inode::ROOT, &old.name, Inode::ROOT, &new_name, RenameMode::Replace).await,
        ));
    }
    assert!(refusals > 0);
    fs.unlink(Inode::ROOT, b"newer").await.unwrap();
    add_file(fs, 1000, &filled.data.0).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn disks_with_no_room_to_copy_the_journal_do_without_surplus_shards_for_a_while() {
    for design in [TWO_PLUS_ONE, FOUR_PLUS_TWO] {
        let mut filled = Filled::with_a_long_journal_on_full_disks(design).await;
        filled.crash_and_mount().await;
        let status = filled.volume.status().await.unwrap();
        assert_eq!((status.read_only, status.state, status.can_lose), (false, Health::Degraded, design.tolerate));
        filled.assert_can_be_emptied().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_mirror_with_no_room_to_copy_the_journal_is_freed_by_one_more_node() {
    let mut filled = Filled::with_a_long_journal_on_full_disks(MIRROR).await;
    filled.crash_and_mount().await;
    assert!(filled.volume.is_read_only());
    (filled.pool.has_grown, filled.machine.lock().drives[2].size_bytes) = (true, None);
    filled.volume.apply(filled.pool.file(), false).await.unwrap();
    filled.assert_can_be_emptied().await;
}

impl Filled {
    /// As an earlier release could leave a pool: the journal is longer than the ballast, and no disk has a byte left.
    async fn with_a_long_journal_on_full_disks(design: Design) -> Self {
        let mut filled = Self::on_disks(Pool::new(design), &[u64::MAX >> 20]).await;
        filled.volume.close().await.unwrap();
        (filled.pool.tuning.chunk_bytes, filled.pool.tuning.checkpoint_bytes) = (16_384, 1 << 20);
        filled.mount().await;
        filled.fill_file(filled.file, 500_000).await;
        add_files(filled.volume.fs(), 0..1500, &[]).await;
        filled.volume.sync().await.unwrap();
        add_files(filled.volume.fs(), 3000..3200, &[]).await;
        filled.volume.fs().fsync().await.unwrap();
        filled.take_all_room();
        filled.pool.tuning.checkpoint_bytes = 16_000;
        filled
    }
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_is_away_adds_no_room_before_or_after_a_mount() {
    let mut filled = Filled::on_disks(Pool::new(THREE_PLUS_ONE), &[300_000, DISK_BYTES]).await;
    filled.fill_file(filled.file, 20_000).await;
    sleep(WRITE_BACK).await;
    filled.volume.sync().await.unwrap();
    let before = filled.volume.status().await.unwrap();
    filled.ail([0], Ailment::Unmounted);
    let assert_no_more = async |filled: &Filled| {
        let now = filled.volume.status().await.unwrap();
        assert!(now.free_bytes <= before.free_bytes * 21 / 20, "{} after {}", now.free_bytes, before.free_bytes);
        assert!(now.nodes["n0"].capacity_bytes <= before.nodes["n0"].capacity_bytes);
    };
    assert_no_more(&filled).await;
    filled.crash_and_mount().await;
    assert_no_more(&filled).await;
    filled.fill_file(filled.file, u64::MAX).await;
    filled.volume.sync().await.unwrap();
    filled.cure();
    assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0, "it has room for what it missed");
}

#[tokio::test(start_paused = true)]
async fn ballast_that_a_power_cut_has_lost_is_no_free_room() {
    let mut filled = Filled::small(MIRROR).await;
    filled.volume.sync().await.unwrap();
    let before = filled.volume.status().await.unwrap().free_bytes;
    filled.strike(Fault::PowerCut);
    let files: Vec<_> = filled.machine.lock().drives.iter().flat_map(|drive| drive.files()).collect();
    files.iter().filter(|(path, _)| path.contains("ballast")).for_each(|(_, file)| file.lock().bytes.clear());
    filled.mount().await;
    let now = filled.volume.fs().usage().free_bytes;
    assert!(now.abs_diff(before) <= before / 20, "{now} after {before}");
    filled.fill_file(filled.file, u64::MAX).await;
    filled.assert_can_be_emptied().await;
}

#[tokio::test(start_paused = true)]
async fn an_emptied_disk_keeps_room_for_its_ballast_and_for_what_it_held() {
    let filled = Filled::on_disks(Pool::new(FOUR_PLUS_TWO), &[350_000, 900_000]).await;
    assert_eq!(filled.fill_file(filled.file, 300_000).await, 300_000);
    filled.volume.sync().await.unwrap();
    filled.strike(Fault::Wipe(0));
    filled.until("it is missed", |status| status.nodes["n0"].state == NodeState::Missing).await;
    assert!(filled.fill_file(create(&filled.volume, "more").await, u64::MAX).await > 300_000);
    filled.volume.sync().await.unwrap();
    assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_has_lost_only_its_marker_has_the_room_that_it_had() {
    let filled = Filled::small(MIRROR).await;
    filled.fill_file(filled.file, 100_000).await;
    filled.volume.sync().await.unwrap();
    let before = filled.volume.status().await.unwrap().free_bytes;
    let files = filled.machine.lock().drives[1].files();
    files.iter().filter(|(path, _)| path == "mendfs-node").for_each(|(_, marker)| marker.lock().bytes.clear());
    filled.until("it is missed", |status| status.nodes["n1"].state == NodeState::Missing).await;
    let now = filled.volume.fs().usage().free_bytes;
    assert!(now >= before * 19 / 20, "{now} after {before}");
}

#[tokio::test(start_paused = true)]
async fn what_is_written_while_a_slow_disk_is_surveyed_still_takes_room() {
    let filled = Filled::on_disks(Pool::new(MIRROR), &[9_000_000, 2_000_000]).await;
    let (fs, mut least_bytes) = (filled.volume.fs(), u64::MAX);
    filled.ail([1], Ailment::Slow(Duration::from_millis(200)));
    for offset in (0..600_000).step_by(PIECE_BYTES) {
        fs.write(filled.file, offset, &filled.data.0, true).await.unwrap();
        sleep(Duration::from_millis(50)).await;
        let free_bytes = fs.usage().free_bytes;
        least_bytes = least_bytes.min(free_bytes);
        // A flush of the log gives a little back.
        assert!(free_bytes <= least_bytes + 20_000, "{free_bytes} after {least_bytes}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_given_up_is_rebuilt_in_place_if_the_others_run_out_of_room() {
    for has_background_work in [false, true] {
        let filled = Filled::on_disks(Pool { has_background_work, ..Pool::new(THREE_PLUS_ONE) }, &[DISK_BYTES]).await;
        filled.fill_file(filled.file, 200_000).await;
        filled.volume.sync().await.unwrap();
        filled.strike(Fault::Wipe(1));
        filled.ail([1], Ailment::ReadOnly);
        let leave_only_the_reserve = async {
            while !filled.volume.summary().advice.iter().any(|line| line.contains("rebuilt on the others")) {
                sleep(Duration::from_millis(1)).await;
            }
            for at in [0, 2, 3] {
                let drive = &mut filled.machine.lock().drives[at];
                drive.size_bytes = Some(drive.root.used_bytes() + 15_000);
            }
        };
        let (mended, ()) = ends(join(filled.volume.repair(), leave_only_the_reserve)).await;
        assert!(mended.unwrap().degraded_stripes > 0);
        filled.cure();
        if !has_background_work {
            assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
        }
        filled
            .until("it is whole", |now| now.degraded_stripes == 0 && now.nodes["n1"].state == NodeState::Online)
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn data_from_the_journal_takes_some_reserve_before_it_is_sealed_narrower() {
    let mut filled = Filled::small(FOUR_PLUS_TWO).await;
    filled.fill_file(filled.file, 7000).await;
    filled.volume.fs().fsync().await.unwrap();
    for drive in &mut filled.machine.lock().drives[3..] {
        drive.size_bytes = Some(drive.root.used_bytes() + 30_000);
    }
    filled.crash_and_mount().await;
    assert_eq!(filled.volume.locate(filled.file).await.unwrap().unsealed_bytes, 7000);
    filled.volume.sync().await.unwrap();
    let stripes = filled.volume.locate(filled.file).await.unwrap().stripes;
    assert!(stripes.len() == 1 && stripes[0].nodes.len() > 3, "{stripes:?}");
}

#[tokio::test(start_paused = true)]
async fn a_busy_journal_does_not_make_its_holders_look_full() {
    let filled = Filled::with_long_chunks().await;
    let (fs, piece) = (filled.volume.fs(), vec![7; 2 * LONG_CHUNK_BYTES]);
    for offset in (0..LONG_DISK_BYTES * 3 / 2).step_by(piece.len()) {
        fs.write(filled.file, offset, &piece, true).await.unwrap();
        fs.fsync().await.unwrap();
    }
    let stripes = filled.volume.locate(filled.file).await.unwrap().stripes;
    assert_eq!(stripes.iter().map(|stripe| stripe.nodes.len()).min(), Some(6));
}

#[tokio::test(start_paused = true)]
async fn stripes_that_were_written_narrow_cost_no_room_once_the_disks_have_it_again() {
    // Other programs fill some disks while a part of the pool is written, then others, and then none.
    for turns in [[(&[0][..], 3), (&[1, 5], 1), (&[], 1)], [(&[2], 5), (&[1, 2, 5], 1), (&[], 1)]] {
        let (filled, mut taken_bytes) = (Filled::with_long_chunks().await, 0);
        let files = [create(&filled.volume, "first").await, create(&filled.volume, "second").await, filled.file];
        let promised_bytes = filled.volume.fs().usage().free_bytes;
        for ((squeezed, divisor), file) in turns.into_iter().zip(files) {
            for (at, drive) in filled.machine.lock().drives.iter_mut().enumerate() {
                let tight_bytes = LONG_DISK_BYTES.min(drive.root.used_bytes() + 10 * LONG_CHUNK_BYTES as u64);
                drive.size_bytes = Some(if squeezed.contains(&at) { tight_bytes } else { LONG_DISK_BYTES });
            }
            sleep(Duration::from_secs(3)).await;
            taken_bytes += filled.fill_file(file, promised_bytes / divisor).await;
        }
        assert!(taken_bytes > promised_bytes * 19 / 20, "{turns:?}: {taken_bytes} of {promised_bytes}");
    }
}

#[tokio::test(start_paused = true)]
async fn sync_finds_room_that_has_been_freed_since_the_last_survey() {
    let mut filled = Filled::small(MIRROR).await;
    filled.fill_file(filled.file, 3000).await;
    filled.volume.fs().fsync().await.unwrap();
    filled.machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = Some(drive.root.used_bytes() + 70_000));
    filled.crash_and_mount().await;
    filled.machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = Some(DISK_BYTES));
    filled.volume.sync().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_seal_that_a_full_disk_refuses_leaves_no_chunk_behind() {
    let filled = Filled::small(TWO_PLUS_ONE).await;
    filled.fill_file(filled.file, 7000).await;
    filled.ail([2], Ailment::Full(0));
    // This fills the stripe. The next commit is seconds away.
    filled.volume.fs().write(filled.file, 7000, filled.data.within(0, 2000), true).await.unwrap();
    sleep(Duration::from_millis(300)).await;
    let drives = &filled.machine.lock().drives;
    assert!(drives[2].refusals > 0);
    assert!(drives.iter().flat_map(|drive| drive.files()).all(|(path, _)| !path.contains("/chunks-")));
}

/// One disk has died, and its successor is too small for what it held.
async fn with_a_smaller_disk(design: Design, data_bytes: u64) -> Filled {
    let filled = Filled::on_disks(Pool { has_background_work: false, ..Pool::new(design) }, &[DISK_BYTES]).await;
    assert_eq!(filled.fill_file(filled.file, data_bytes).await, data_bytes);
    filled.volume.sync().await.unwrap();
    filled.strike(Fault::Wipe(1));
    // Its ballast comes first, which is as large here as all its chunks. In the end the journal leaves it.
    for size_bytes in [150_000, 330_000, 330_000] {
        filled.machine.lock().drives[1].size_bytes = Some(size_bytes);

        assert!(filled.volume.repair().await.unwrap().degraded_stripes > 0);
    }
    filled
}

#[tokio::test(start_paused = true)]
async fn apply_heals_before_it_tidies_and_nothing_else_takes_the_room_for_that() {
    let filled = with_a_smaller_disk(THREE_PLUS_ONE, 400_000).await;
    let (fs, copy) = (filled.volume.fs(), create(&filled.volume, "copy").await);
    fs.copy_range(filled.file, 0, copy, 0, 400_000).await.unwrap();
    assert!(matches!(filled.volume.set_policy(copy, "other").await, Err(mendfs_error::Error::NoSpace)));
    // There may be no room for tidying afterwards.
    unless_short_of_room(filled.volume.apply(filled.pool.file(), false).await.map(drop)).unwrap();
    assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
}

#[tokio::test(start_paused = true)]
async fn repair_leaves_a_disk_that_is_too_small_the_room_to_delete() {
    let mut filled = with_a_smaller_disk(MIRROR, 170_000).await;
    assert!(filled.machine.lock().drives[1].free_bytes() > Some(7 * filled.pool.tuning.checkpoint_bytes));
    filled.crash_and_mount().await;
    filled.volume.fs().unlink(Inode::ROOT, b"file").await.unwrap();
    filled.volume.sync().await.unwrap();
    assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_mends_more_damaged_chunks_than_its_reserve_holds() {
    let filled = Filled::small(FOUR_PLUS_TWO).await;
    filled.fill_file(filled.file, u64::MAX).await;
    filled.volume.sync().await.unwrap();
    filled.strike(Fault::Rot(5, 100));
    filled.strike(Fault::Wipe(0));
    filled.volume.repair().await.unwrap();
    assert_eq!(filled.volume.scrub().await.unwrap().degraded_stripes, 0);
    filled.until("it is healthy", |status| status.state == Health::Healthy).await;
}

#[tokio::test(start_paused = true)]
async fn repairs_under_new_names_free_the_damaged_chunks_as_they_go() {
    let filled = Filled::small(FUNCTIONAL_REPAIR).await;
    filled.fill_file(filled.file, u64::MAX).await;
    filled.volume.sync().await.unwrap();
    // `Fault::Rot` may draw only metadata.
    let files = filled.machine.lock().drives[5].files();
    for (_, chunk) in files.iter().filter(|(path, _)| path.contains("/chunks-")).take(100) {
        chunk.lock().rot(&mut filled.machine.lock().random);
    }
    let mended = filled.volume.scrub().await.unwrap();
    assert!(mended.degraded_stripes == 0 && mended.damage_found["n5"] > 20, "{mended:?}");
}

#[tokio::test(start_paused = true)]
async fn a_policy_whose_nodes_take_nothing_holds_up_no_other() {
    let filled = Filled::of(Pool { memory: "96 MiB", ..Pool::new(WITH_SCRATCH) }).await;
    let (fs, stuck) = (filled.volume.fs().clone(), create(&filled.volume, "stuck").await);
    filled.volume.set_policy(stuck, "other").await.unwrap();
    filled.ail([5], Ailment::Hung);
    let data = filled.data.clone();
    let writer = tokio::spawn(async move {
        for offset in (0..).step_by(100_000) {
            fs.write(stuck, offset, data.within(0, 100_000), true).await?;
        }
        Ok::<_, mendfs_fs::FsError>(())
    });
    for turn in 0..4 {
        let writing = filled.volume.fs().write(filled.file, 0, &filled.data.0, true);
        tokio::time::timeout(Duration::from_secs(5), writing).await.unwrap().unwrap();
        sleep(Duration::from_secs(20 * turn)).await;
    }
    assert!(writer.await.unwrap().is_err());
    filled.put("safe", 1000).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_change_is_stored_within_five_seconds_whenever_it_is_made() {
    let mut filled = Filled::new().await;
    for phase in 0..12 {
        sleep(Duration::from_millis(370 * phase)).await;
        let (name, fs) = (format!("unsynced {phase}"), filled.volume.fs());
        fs.write(create(&filled.volume, &name).await, 0, filled.data.within(0, 100), true).await.unwrap();
        sleep(WRITE_BACK).await;
        filled.crash_and_mount().await;
        assert!(filled.has(&name, 100).await, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn compaction_finds_more_worn_stripes_than_it_can_keep_in_mind() {
    let filled = Filled::on_disks(Pool::new(MIRROR), &[u64::MAX >> 20]).await;
    let (chunk_bytes, stripes) = (filled.pool.tuning.chunk_bytes as u64, 700);
    filled.fill_file(filled.file, stripes * chunk_bytes).await;
    filled.volume.sync().await.unwrap();
    // The first ones are not worth it, and must not crowd the others out.
    for stripe in 0..stripes {
        let dead_bytes = if stripe < 300 { chunk_bytes / 10 } else { chunk_bytes * 3 / 4 };
        filled.volume.fs().punch_hole(filled.file, stripe * chunk_bytes, dead_bytes).await.unwrap();
    }
    filled.until("the dead space is back", |status| status.stripes <= 300 + 400 / 4 + 4).await;
}
