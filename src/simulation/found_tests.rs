//! Faults that have been found, each told on its own: a seed's story changes with the code.

use std::time::Duration;

use mendfs_core::report::{Health, NodeState};
use mendfs_error::Error;
use mendfs_fs::FsError;
use mendfs_node::{Backend, NodeError, NodeId, Occupant};
use tokio::time::sleep;

use super::bench::Bench;
use super::filled::{FILE_BYTES, Filled, create};
use super::machine::{Ailment, Fault};
use super::pools::{FOUR_PLUS_TWO, Pool, TWO_VALUED, WITH_HOT_POLICY};
use super::run::ends;

impl Filled {
    async fn assert_healthy(&self) {
        let status = self.volume.status().await.unwrap();
        assert_eq!((status.state, status.can_lose), (Health::Healthy, 2), "{status:#?}");
        self.verify().await;
    }

    fn flip_in_marker(&self, drive: usize, at: usize) {
        let files = self.machine.lock().drives[drive].files();
        files.iter().find(|(path, _)| path == "mendfs-node").unwrap().1.lock().bytes[at] ^= 8;
    }
}

#[tokio::test(start_paused = true)]
async fn no_spare_replaces_a_node_that_a_stripe_cannot_do_without() {
    let filled = Filled::of(Pool { has_spare: true, has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
    // Two nodes lack their chunks, and a third leaves before they are rebuilt.
    filled.ail([2], Ailment::Unmounted);
    for drive in [0, 1] {
        let files = filled.machine.lock().drives[drive].files();
        files.iter().filter(|(path, _)| path.contains("/chunks-")).for_each(|(_, file)| file.lock().bytes.clear());
    }
    assert!(!filled.volume.repair().await.unwrap().lost_paths.is_empty());
    filled.machine.lock().cure_all();
    assert!(filled.volume.repair().await.unwrap().lost_paths.is_empty());
    filled.assert_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn a_spare_stands_in_for_any_node_of_a_two_valued_pool() {
    for drive in 0..5 {
        let filled = Filled::of(Pool { has_spare: true, ..Pool::new(TWO_VALUED) }).await;
        filled.ail([drive], Ailment::Unmounted);
        filled.volume.repair().await.unwrap();
        filled.rewrite().await;
        filled.assert_healthy().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stripe_that_dies_while_it_is_sealed_does_not_outlive_a_crash() {
    let mut filled = Filled::of(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
    let fs = filled.volume.fs();
    fs.write(filled.file, 0, &filled.data.0[..FILE_BYTES / 4], true).await.unwrap();
    fs.punch_hole(filled.file, 0, FILE_BYTES as u64).await.unwrap();
    fs.fsync().await.unwrap();
    filled.strike(Fault::PowerCut);
    filled.mount().await;
    filled.volume.sync().await.unwrap();
    assert_eq!(filled.volume.status().await.unwrap().stripes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_in_a_markers_version_is_damage() {
    let mut filled = Filled::new().await;
    filled.volume.close().await.unwrap();
    filled.flip_in_marker(0, "mendfs node, format ".len());
    filled.mount().await;
    assert_eq!(filled.volume.repair().await.unwrap().rebuilt_bytes, 0);
    filled.assert_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn scrub_mends_a_marker_and_reads_the_chunks_behind_it() {
    let filled = Filled::new().await;
    let verified_bytes = filled.volume.scrub().await.unwrap().verified_bytes;
    filled.flip_in_marker(0, 30);
    let mended = filled.volume.scrub().await.unwrap();
    assert_eq!((mended.verified_bytes, mended.damage_found.get("n0")), (verified_bytes, Some(&1)));
    filled.assert_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_lost_only_its_journal_stays_online() {
    let filled = Filled::of(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
    let files = filled.machine.lock().drives[0].files();
    files.iter().find(|(path, _)| path.contains("/journal-")).unwrap().1.lock().bytes.clear();
    filled.volume.fs().allocate(filled.file, 0, 2 * FILE_BYTES as u64, false).await.unwrap();
    filled.volume.fs().fsync().await.unwrap();
    assert_eq!(filled.volume.summary().nodes["n0"].state, NodeState::Online);
    filled.assert_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn a_closed_pool_opens_again_whatever_was_under_way() {
    let mut filled = Filled::new().await;
    for pause in 490..530 {
        sleep(Duration::from_millis(pause)).await;
        filled.volume.close().await.unwrap();
        filled.mount().await;
    }
    filled.assert_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn compaction_takes_nothing_from_files_that_are_being_grouped() {
    for pause in [1, 7, 30, 70] {
        let filled = Filled::of(Pool::new(WITH_HOT_POLICY)).await;
        let (volume, files) = (&filled.volume, [filled.file, create(&filled.volume, "other").await]);
        // A hole at the start makes grouping leave the old stripes partly live as it goes.
        volume.fs().write(files[1], 0, &filled.data.0, true).await.unwrap();
        for file in files {
            volume.fs().punch_hole(file, 0, 2000).await.unwrap();
        }
        volume.sync().await.unwrap();
        filled.ail([5], Ailment::Slow(Duration::from_millis(20)));
        let compacting = async {
            loop {
                sleep(Duration::from_millis(pause)).await;
                volume.sync().await.unwrap();
            }
        };
        tokio::select! {
            grouped = volume.hot("hot", &files) => grouped.unwrap(),
            () = compacting => {}
        }
        for file in files {
            assert_eq!(volume.locate(file).await.unwrap().grouped_bytes, FILE_BYTES as u64 - 2000, "{pause} ms");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_of_several_stripes_ends_however_little_room_is_left() {
    for (write_bytes, least_writes) in [(20_000, 40), (70_000, 11), (FILE_BYTES, 2)] {
        let mut filled = Filled::new().await;
        filled.volume.close().await.unwrap();
        filled.pool.tuning.checkpoint_bytes = 7500;
        // A search for space seals the open stripe as it is, which may take one chunk more.
        filled.ail(0..6, Ailment::Full(405_000));
        filled.mount().await;
        let (fs, data) = (filled.volume.fs(), &filled.data.0[..write_bytes]);
        let (file, offset) = (create(&filled.volume, "filler").await, |write: usize| (write * write_bytes) as u64);
        let mut writes = 0;
        let refusal = loop {
            match ends(fs.write(file, offset(writes), data, true)).await {
                Ok(()) => writes += 1,
                Err(refusal) => break refusal,
            }
        };
        assert!(matches!(refusal, FsError::Volume(Error::NoSpace)), "{refusal:?}");
        assert!(writes >= least_writes, "{writes} writes of {write_bytes} bytes");
        filled.volume.sync().await.unwrap();
        for write in 0..writes {
            assert!(fs.read(file, offset(write), write_bytes).await.unwrap() == data);
        }
        filled.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn no_node_is_given_up_that_an_unfinished_drain_needs() {
    let filled = Filled::of(Pool { has_background_work: false, ..Pool::new(WITH_HOT_POLICY) }).await;
    let (volume, files) = (&filled.volume, [filled.file, create(&filled.volume, "other").await]);
    volume.fs().write(files[1], 0, &filled.data.0, true).await.unwrap();
    volume.hot("hot", &files).await.unwrap();
    // The hot files need five nodes. A drain of one of those is cut short, and then the sixth node goes.
    filled.ail([1], Ailment::Slow(Duration::from_millis(200)));
    let begun = async {
        while volume.summary().nodes["n0"].state != NodeState::Draining {
            sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        outcome = volume.drain_node("n0") => panic!("the drain was not cut short: {outcome:?}"),
        () = begun => {}
    }
    filled.machine.lock().cure_all();
    filled.ail([5], Ailment::Unmounted);
    volume.repair().await.unwrap();
    filled.machine.lock().cure_all();
    volume.repair().await.unwrap();
    let nodes = volume.summary().nodes;
    assert_eq!((nodes["n0"].state, nodes["n5"].state), (NodeState::Retired, NodeState::Online));
    filled.assert_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn a_stripe_goes_round_a_full_node_from_which_something_was_deleted_meanwhile() {
    let bench = Bench::new(0, None).await;
    let (file, data) = (bench.new_file(), [7; 3000]);
    assert!(bench.write(file, 0, &data).await);
    bench.fill(Some(3));
    bench.machine.lock().strike(Fault::Ail(5, Ailment::Slow(Duration::from_millis(400))));
    let link = bench.store.members.roster().link(NodeId(4)).clone();
    let deleting = async {
        sleep(Duration::from_millis(100)).await;
        assert!(link.is_full());
        link.remove(Vec::new()).await.unwrap();
    };
    tokio::join!(bench.store.open.seal_all(), deleting).0.unwrap();
    assert_eq!(bench.read(file).await, data);
}

#[tokio::test(start_paused = true)]
async fn a_node_whose_owner_file_was_damaged_keeps_a_rival_out_after_a_scrub() {
    for first_served in [None, Some(0)] {
        let filled = Filled::of(Pool { client: Some(1), first_served, ..Pool::new(FOUR_PLUS_TWO) }).await;
        sleep(Duration::from_secs(2)).await;
        let files = filled.machine.lock().drives[0].files();
        files.iter().find(|(path, _)| path.ends_with("/owner")).unwrap().1.lock().bytes[20] ^= 8;
        filled.volume.scrub().await.unwrap();
        filled.assert_healthy().await;
        let rival = filled.machine.node_through(0, Some(2));
        let Occupant::Marked(home) = rival.survey().await.unwrap().occupant else { panic!("the node is gone") };
        assert!(matches!(rival.own(home).await, Err(NodeError::InUse)));
    }
}
