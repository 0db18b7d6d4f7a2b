//! Stories of nodes that are only partly gone, or that come back.

use std::ffi::OsStr;
use std::time::Duration;

use mendfs_core::report::{Health, NodeState, Status};
use tokio::time::sleep;

use super::filled::{Filled, create};
use super::machine::{Ailment, Fault};
use super::pools::{FOUR_PLUS_TWO, Pool, TWO_PLUS_ONE, WITH_HOT_POLICY};

fn is_whole(status: &Status) -> bool {
    status.state == Health::Healthy && status.nodes.values().all(|node| node.state == NodeState::Online)
}

impl Filled {
    /// Reads the file, unaided by caches, without these drives.
    async fn assert_survives(&mut self, drives: [usize; 2]) {
        self.ail(drives, Ailment::Unmounted);
        self.crash_and_mount().await;
        self.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_turned_read_only_is_still_read() {
    let mut filled = Filled::of(Pool::new(TWO_PLUS_ONE)).await;
    filled.ail([0], Ailment::ReadOnly);
    filled.put("more", 50_000).await.unwrap();
    filled.ail([2], Ailment::Unmounted);
    sleep(Duration::from_secs(5)).await;
    filled.verify().await;
    filled.crash_and_mount().await;
    filled.verify().await;
}

#[tokio::test(start_paused = true)]
async fn a_replaced_node_is_read_until_its_spare_is_filled_and_is_then_a_spare() {
    let mut filled = Filled::of(Pool { has_spare: true, repair_after: "0s", ..Pool::new(TWO_PLUS_ONE) }).await;
    filled.ail([3], Ailment::Slow(Duration::from_secs(1)));
    filled.ail([2], Ailment::Unmounted);
    filled.until("the spare is taken", |status| status.nodes["n2"].state == NodeState::Retired).await;
    sleep(Duration::from_secs(5)).await;
    filled.strike(Fault::PowerCut);
    filled.cure();
    filled.ail([1], Ailment::Unmounted);
    filled.pool.has_background_work = false;
    filled.mount().await;
    assert!(filled.volume.status().await.unwrap().nodes["n3"].missing_chunks > 0);
    filled.verify().await;

    filled.cure();
    filled.pool.has_background_work = true;
    filled.crash_and_mount().await;
    filled.until("it is a spare", |status| status.nodes["n2"].state == NodeState::Spare).await;
    filled.verify().await;
}

#[tokio::test(start_paused = true)]
async fn nodes_that_were_given_up_rejoin_when_they_come_back() {
    let mut filled = Filled::of(Pool { repair_after: "0s", ..Pool::new(FOUR_PLUS_TWO) }).await;
    for drive in [5, 4, 3, 5] {
        filled.ail([drive], Ailment::Unmounted);
        filled.until("it is given up", |status| status.nodes[&format!("n{drive}")].state == NodeState::Retired).await;
        filled.cure();
        filled.until("it has rejoined", is_whole).await;
    }
    filled.rewrite().await;
    assert!(filled.volume.locate(filled.file).await.unwrap().stripes.iter().all(|stripe| stripe.nodes.len() == 6));
    filled.assert_survives([0, 1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_swapped_for_a_stale_copy_between_two_looks_is_made_whole() {
    let mut filled = Filled::new().await;
    filled.machine.lock().drives[5].set_copy_aside();
    filled.rewrite().await;
    sleep(Duration::from_secs(5)).await;
    filled.strike(Fault::Restore(5));
    sleep(Duration::from_secs(10)).await;
    filled.until("it is whole", is_whole).await;
    filled.assert_survives([0, 1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_deletion_that_goes_on_behind_a_repair_is_noticed() {
    let mut filled = Filled::of(Pool { repair_after: "0s", ..Pool::new(FOUR_PLUS_TWO) }).await;
    let node = filled.machine.lock().drives[5].root.child("node").unwrap();
    let doomed = node.files();
    node.lock().bind(OsStr::new("mendfs-node"), None);
    for (path, _) in doomed.iter().filter(|(path, _)| path.contains("/chunks-")) {
        let (folders, name) = path.rsplit_once('/').unwrap();
        let folder = folders.split('/').try_fold(node.clone(), |folder, name| folder.child(name));
        folder.unwrap().lock().bind(OsStr::new(name), None);
        sleep(Duration::from_millis(700)).await;
    }
    sleep(Duration::from_secs(60)).await;
    filled.until("it is whole", is_whole).await;
    filled.assert_survives([0, 1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_drain_leaves_no_file_out_of_a_group_that_is_being_made() {
    for pause in [0, 10, 50, 200] {
        let filled = Filled::of(Pool::new(WITH_HOT_POLICY)).await;
        let (volume, files) = (&filled.volume, [filled.file, create(&filled.volume, "other").await]);
        volume.fs().write(files[1], 0, &filled.data.0, true).await.unwrap();
        volume.sync().await.unwrap();
        filled.ail([3], Ailment::Slow(Duration::from_millis(20)));
        let draining = async {
            sleep(Duration::from_millis(pause)).await;
            volume.drain_node("n5").await
        };
        let (grouped, drained) = tokio::join!(volume.hot("hot", &files), draining);
        grouped.and(drained).unwrap();
        for file in files {
            let found = volume.locate(file).await.unwrap();
            assert_eq!(found.grouped_bytes, found.size, "{pause} ms");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn apply_takes_in_a_new_node_that_was_given_up_half_marked() {
    for inodes in 0..4 {
        let mut filled = Filled::of(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
        filled.pool.has_grown = true;
        filled.ail([6], Ailment::FewInodes(inodes));
        filled.volume.apply(filled.pool.file(), false).await.unwrap_err();
        filled.volume.repair().await.unwrap();
        assert_eq!(filled.volume.summary().nodes["n6"].state, NodeState::Retired);
        filled.cure();
        filled.volume.apply(filled.pool.file(), false).await.unwrap();
        assert!(is_whole(&filled.volume.status().await.unwrap()), "{inodes} inodes");
        filled.assert_survives([0, 1]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_yet_to_join_costs_new_data_no_tolerance() {
    let mut filled = Filled::of(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
    filled.pool.has_grown = true;
    filled.ail([6], Ailment::ReadOnly);
    filled.volume.apply(filled.pool.file(), false).await.unwrap_err();
    filled.rewrite().await;
    filled.assert_survives([0, 1]).await;
}
