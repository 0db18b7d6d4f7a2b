//! Stories about the metadata: that it replays, outlives the data, and leaves a way out of a full pool.

use std::path::Path;
use std::time::Duration;

use mendfs_core::report::Health;
use mendfs_fs::{AttrChange, Inode};
use mendfs_meta::Segment;
use mendfs_planner::config::PoolFile;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use tokio::time::sleep;

use super::filled::{FILE_BYTES, Filled};
use super::machine::{Ailment, Fault};
use super::pools::{FOUR_PLUS_TWO, Pool, TWO_PLUS_ONE};

#[tokio::test(start_paused = true)]
async fn a_stripe_that_dies_before_a_checkpoint_and_then_fails_to_seal_leaves_a_log_that_replays() {
    let mut pool = Pool::new(TWO_PLUS_ONE);
    pool.tuning.checkpoint_bytes = 2000;
    let mut filled = Filled::of(pool).await;
    let (doomed, fs) = (filled.put("doomed", 100).await.unwrap(), filled.volume.fs().clone());
    filled.ail([2], Ailment::Slow(Duration::from_secs(1)));
    fs.write(doomed, 100, &filled.data.0[..2 * 4096 - 100], true).await.unwrap();
    fs.set_attributes(doomed, with!(AttrChange::default(), size: Some(0))).await.unwrap();
    filled.ail([2], Ailment::Full(0));
    for number in 0..8 {
        filled.put(&number.to_string(), 900).await.unwrap();
    }
    filled.cure();
    filled.crash_and_mount().await;
    filled.verify().await;
    assert!(filled.has("0", 900).await && filled.has("7", 900).await);
    assert!(filled.volume.repair().await.unwrap().lost_paths.is_empty());
}

#[tokio::test(start_paused = true)]
async fn frames_that_make_no_sense_cost_only_the_files_that_they_touch() {
    for (misfiled_pieces, lost) in [(1, &["early"][..]), (2, &["early", "late"])] {
        let mut filled = Filled::new().await;
        filled.put("early", 100).await.unwrap();
        filled.put("late", 200).await.unwrap();
        filled.strike(Fault::Kill);
        for (path, file) in filled.machine.lock().drives.iter().flat_map(|drive| drive.files()) {
            let (Some(segment), mut left) = (path.rsplit('/').next().and_then(Segment::parse), 0..misfiled_pieces)
            else {
                continue;
            };
            mendfs_meta::tamper(segment.journal, segment.start, &mut file.lock().bytes, |frame| {
                frame.pieces.iter_mut().zip(&mut left).for_each(|(piece, _)| piece.stripe.0 ^= 64);
            });
        }
        // The second mount finds the loss in the checkpoint.
        for _ in 0..2 {
            filled.mount().await;
            filled.verify().await;
            assert_eq!((filled.has("early", 100).await, filled.has("late", 200).await), (false, misfiled_pieces == 1));
            assert_eq!(
                filled.volume.repair().await.unwrap().lost_paths,
                lost.iter().map(|path| path.as_bytes()).collect::<Vec<_>>()
            );
            filled.volume.close().await.unwrap();
        }
        filled.mount().await;
        for path in lost {
            filled.volume.fs().unlink(Inode::ROOT, path.as_bytes()).await.unwrap();
        }
        filled.volume.sync().await.unwrap();
        assert_eq!(filled.volume.status().await.unwrap().state, Health::Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn any_third_of_the_nodes_gives_the_names_that_a_checkpoint_holds() {
    for is_closed in [true, false] {
        let filled = Filled::new().await;
        filled.put("name", 100).await.unwrap();
        if is_closed {
            filled.volume.close().await.unwrap();
        } else {
            sleep(Duration::from_secs(35)).await;
            filled.strike(Fault::PowerCut);
        }
        for kept in (0..6).flat_map(|first| (0..first).map(move |second| [first, second])) {
            filled.cure();
            filled.ail((0..6).filter(|drive| !kept.contains(drive)), Ailment::Unmounted);
            let options = OpenOptions::for_reading();
            let volume = filled.pool.open(&filled.machine, options).await.unwrap();
            assert_eq!(volume.fs().lookup(Inode::ROOT, b"name").unwrap().size, 100, "{kept:?}");
            volume.close().await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_out_of_inodes_stops_no_write() {
    for drive in [0, 5] {
        let mut filled = Filled::new().await;
        filled.ail([drive], Ailment::FewInodes(0));
        filled.put("more", FILE_BYTES).await.unwrap();
        filled.volume.sync().await.unwrap();
        filled.crash_and_mount().await;
        assert!(filled.has("more", FILE_BYTES).await);
    }
}

#[tokio::test(start_paused = true)]
async fn no_more_space_is_promised_than_the_inodes_can_hold() {
    let (filled, inodes) = (Filled::new().await, 200);
    filled.ail(0..6, Ailment::FewInodes(inodes));
    sleep(Duration::from_secs(2)).await;
    let stripe_bytes = 4 * filled.pool.tuning.chunk_bytes as u64;
    let promised_stripes = filled.volume.fs().usage().free_bytes / stripe_bytes;
    assert!((inodes / 2..inodes).contains(&promised_stripes), "{promised_stripes}");
}

#[tokio::test(start_paused = true)]
async fn disks_that_others_have_filled_can_be_emptied_after_a_crash() {
    for ailment in [Ailment::Full(0), Ailment::FewInodes(0)] {
        let mut filled = Filled::new().await;
        let names = ["one", "two", "three"];
        for name in names {
            filled.put(name, FILE_BYTES).await.unwrap();
        }
        filled.volume.sync().await.unwrap();
        filled.put("unsealed", 3000).await.unwrap();
        filled.ail(0..6, ailment);
        filled.crash_and_mount().await;
        for name in names.into_iter().chain(["file"]) {
            filled.volume.fs().unlink(Inode::ROOT, name.as_bytes()).await.unwrap();
        }
        sleep(Duration::from_secs(10)).await;
        filled.volume.sync().await.unwrap();
        filled.put("new", 3000).await.unwrap();
        assert!(filled.has("unsealed", 3000).await);
    }
}

#[tokio::test(start_paused = true)]
async fn data_keeps_its_tolerance_when_its_policy_is_renamed() {
    let filled = Filled::of(Pool::new(FOUR_PLUS_TWO)).await;
    let pool_file = |safest: &str| {
        let nodes: String = (0..6).map(|node| format!("[[node]]\nname = 'n{node}'\npath = 'n{node}'\n")).collect();
        let policies =
            format!("[policy.default]\ncode = 'rs'\ntolerate = 1\n[policy.{safest}]\ncode = 'rs'\ntolerate = 3");
        PoolFile::parse(&(nodes + &policies), Path::new("/pool/pool.toml")).unwrap()
    };
    let keeps_three = async |volume: &Volume| {
        volume.drain_node("n5").await.unwrap();
        volume.fs().write(filled.file, 0, &filled.data.0[..50_000], true).await.unwrap();
        volume.sync().await.unwrap();
        let status = volume.status().await.unwrap();
        assert!(status.can_lose == 3 && status.advice.concat().contains("\"archive\""), "{status:#?}");
        volume.close().await.unwrap();
    };
    filled.volume.apply(pool_file("archive"), false).await.unwrap();
    filled.volume.set_policy(filled.file, "archive").await.unwrap();
    filled.volume.apply(pool_file("photos"), false).await.unwrap();
    keeps_three(&filled.volume).await;
    let environment = filled.pool.environment(&filled.machine);
    keeps_three(&Volume::open_in(pool_file("albums"), OpenOptions::default(), environment).await.unwrap()).await;
}

#[tokio::test(start_paused = true)]
async fn dead_space_comes_back_while_a_log_keeps_the_pool_from_being_idle() {
    let filled = Filled::new().await;
    let (fs, log) = (filled.volume.fs(), filled.put("log", 0).await.unwrap());
    fs.punch_hole(filled.file, 0, FILE_BYTES as u64).await.unwrap();
    for line in 0..60 {
        // Each stripe is held by a line of the log alone.
        if line < 40 {
            fs.write(filled.file, 0, &filled.data.0[..16_000], true).await.unwrap();
        }
        fs.write(log, 10 * line, &[1; 10], true).await.unwrap();
        sleep(Duration::from_millis(if line < 40 { 10 } else { 1000 })).await;
    }
    let stripes = filled.volume.summary().stripes;
    assert!(stripes <= 4, "{stripes} stripes are left");
}

#[tokio::test(start_paused = true)]
async fn a_crowd_of_writers_that_wait_for_slow_disks_leaves_kept_room_alone() {
    // The headers of these chunks take about the part that they take of real ones.
    let (mut pool, stripe_bytes) = (Pool::new(FOUR_PLUS_TWO), 4 * 28_672);
    pool.tuning.chunk_bytes = stripe_bytes / 4;
    let filled = Filled::of(pool).await;
    filled.machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = Some(3_000_000));
    filled.ail(0..6, Ailment::Slow(Duration::from_millis(20)));
    sleep(Duration::from_secs(2)).await;
    let (fs, kept, filler) =
        (filled.volume.fs(), filled.put("kept", 0).await.unwrap(), filled.put("filler", 0).await.unwrap());
    let data = &filled.data.0[..3 * stripe_bytes];
    fs.allocate(kept, 0, data.len() as u64, false).await.unwrap();
    let fill = async |writer: u64| {
        let mut offset = writer << 30;
        while fs.write(filler, offset, &filled.data.0[..stripe_bytes], true).await.is_ok() {
            offset += stripe_bytes as u64;
        }
    };
    futures::future::join_all((0..64).map(fill)).await;
    fs.write(kept, 0, data, true).await.unwrap();
    fs.fsync().await.unwrap();
}
