//! Stories of nodes that are away only for a while, of what is undone when they return, and of pauses.

use std::collections::BTreeSet;
use std::time::Duration;

use mendfs_core::report::{Health, NodeState, Replacement};
use mendfs_error::Error;
use mendfs_fs::Timestamp;
use mendfs_node::environment::Environment;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use tokio::time::sleep;

use super::filled::Filled;
use super::machine::{Ailment, Fault, Machine};
use super::network::announce_stop;
use super::pools::{CLUSTER, FOUR_PLUS_TWO, Pool, THREE_PLUS_ONE};
use super::run::ends;

const MINUTE: Duration = Duration::from_secs(60);

fn names(drives: &[usize]) -> Vec<String> {
    drives.iter().map(|drive| format!("n{drive}")).collect()
}

fn impatient() -> Pool {
    Pool { repair_after: "0s", ..Pool::new(FOUR_PLUS_TWO) }
}

impl Filled {
    fn chunk_paths(&self) -> BTreeSet<(usize, String)> {
        let state = self.machine.lock();
        let on_drives = state.drives.iter().enumerate();
        let files = on_drives.flat_map(|(at, drive)| drive.files().into_iter().map(move |(path, _)| (at, path)));
        files.filter(|(_, path)| path.contains("/chunks-")).collect()
    }

    fn is_given_up(&self, drive: usize) -> bool {
        matches!(self.volume.summary().nodes[&format!("n{drive}")].state, NodeState::Draining | NodeState::Retired)
    }

    async fn until_retired(&self, drives: &[usize]) {
        let names = names(drives);
        self.until("they are given up", |status| {
            names.iter().all(|name| status.nodes[name].state == NodeState::Retired)
        })
        .await;
    }

    async fn until_healthy(&self) {
        self.until("it is healthy", |status| status.state == Health::Healthy).await;
    }

    /// The share of the file's stripes that are this wide.
    async fn share_of_width(&self, width: usize) -> f64 {
        let stripes = self.volume.locate(self.file).await.unwrap().stripes;
        stripes.iter().filter(|stripe| stripe.nodes.len() == width).count() as f64 / stripes.len() as f64
    }

    async fn assert_is_widened(&self, width: usize) {
        sleep(MINUTE / 2).await;
        assert!(self.share_of_width(width).await > 0.8, "{:#?}", self.volume.summary());
        self.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_reboot_of_two_nodes_moves_no_chunk() {
    for (has_spare, passphrase) in [(false, None), (true, Some("open sesame"))] {
        let mut filled = Filled::of(Pool { has_spare, passphrase, ..impatient() }).await;
        filled.volume.fs().take_snapshot("before").await.unwrap();
        let before = filled.chunk_paths();
        assert!(filled.volume.hold_nodes(&names(&[4, 5]), 60 * MINUTE).await.unwrap().is_empty());
        filled.ail([4, 5], Ailment::Unmounted);
        filled.crash_and_mount().await;
        sleep(MINUTE).await;
        assert!(filled.volume.repair().await.unwrap().degraded_stripes > 0);
        filled.verify().await;
        filled.cure();
        filled.until_healthy().await;
        sleep(MINUTE / 2).await;
        assert_eq!(filled.chunk_paths(), before);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_ends_with_its_time_or_by_command() {
    let filled = Filled::of(impatient()).await;
    filled.volume.hold_nodes(&names(&[4]), MINUTE).await.unwrap();
    filled.volume.hold_nodes(&names(&[5]), 60 * MINUTE).await.unwrap();
    let unknown = filled.volume.release_nodes(&names(&[5, 9])).await;
    assert!(matches!(unknown, Err(Error::NoSuchNode { .. })), "{unknown:?}");
    [4, 5].into_iter().for_each(|drive| filled.strike(Fault::Wipe(drive)));
    let is_rebuilt = |drive| filled.chunk_paths().iter().any(|(at, _)| *at == drive);
    sleep(MINUTE / 2).await;
    assert!(!is_rebuilt(4) && !is_rebuilt(5));
    sleep(MINUTE).await;
    assert!(is_rebuilt(4) && !is_rebuilt(5));
    assert_eq!(filled.volume.release_nodes(&names(&[4, 5])).await.unwrap(), names(&[5]));
    filled.until_healthy().await;
}

#[tokio::test(start_paused = true)]
async fn the_next_owner_goes_by_its_own_clock_and_never_holds_longer_than_was_asked() {
    const START: i128 = 1 << 60;
    const DAY: i128 = 86_400_000_000_000;
    let clocks: [(fn() -> Timestamp, bool); 2] =
        [(|| Timestamp(START + DAY), false), (|| Timestamp(START - DAY), true)];
    for (clock, is_held) in clocks {
        let mut filled = Filled::of(impatient()).await;
        filled.volume.hold_nodes(&names(&[5]), MINUTE).await.unwrap();
        filled.strike(Fault::PowerCut);
        filled.ail([5], Ailment::Unmounted);
        let environment = Environment { clock, ..filled.pool.environment(&filled.machine) };
        let options = with!(OpenOptions::default(), background: true);
        filled.volume = Volume::open_in(filled.pool.file(), options, environment).await.unwrap();
        sleep(MINUTE / 2).await;
        assert_eq!(filled.is_given_up(5), !is_held);
        filled.until_retired(&[5]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn under_never_only_a_command_gives_a_node_up() {
    let mut filled = Filled::of(Pool { repair_after: "never", has_spare: true, ..Pool::new(FOUR_PLUS_TWO) }).await;
    filled.ail([5], Ailment::Unmounted);
    filled.crash_and_mount().await;
    filled.put("more", 1000).await.unwrap();
    tokio::time::advance(100_000 * MINUTE).await;
    sleep(MINUTE).await;
    assert!(!filled.is_given_up(5));
    assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
    assert!(filled.is_given_up(5));
}

/// Drives 4 and 5 are on one host, and each of the others on its own.
async fn served() -> Filled {
    let pool = Pool { first_served: Some(0), ..impatient() };
    let machine = Machine::new(0, pool.drives() + 1);
    machine.lock().drives[4..].iter_mut().for_each(|drive| drive.process.host = Some("shared".into()));
    let volume = pool.start(&machine).await;
    Filled::around(machine, pool, volume).await
}

#[tokio::test(start_paused = true)]
async fn servers_that_go_with_their_host_or_say_so_get_time_to_reboot() {
    for (drives, says_so, is_awaited) in [(&[4, 5][..], false, true), (&[3], true, true), (&[3, 4], false, false)] {
        let filled = served().await;
        if says_so {
            announce_stop(&filled.machine, drives[0]).await;
        }
        let before = filled.chunk_paths();
        filled.ail(drives.iter().copied(), Ailment::Deaf);
        sleep(MINUTE).await;
        assert_eq!((filled.is_given_up(drives[0]), filled.chunk_paths() == before), (!is_awaited, is_awaited));
        if is_awaited {
            // The first server of a host is back before the last.
            drives[1..].iter().for_each(|&drive| filled.machine.lock().cure(drive));
            sleep(MINUTE).await;
            assert!(!filled.is_given_up(drives[0]));
            sleep(14 * MINUTE).await;
            assert!(filled.is_given_up(drives[0]));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn only_narrowing_waits_longer_than_repair_after() {
    for (design, narrows) in [(FOUR_PLUS_TWO, true), (CLUSTER, false)] {
        let filled = Filled::of(Pool { repair_after: "5s", ..Pool::new(design) }).await;
        filled.ail([5], Ailment::Unmounted);
        sleep(MINUTE / 2).await;
        assert_eq!(filled.is_given_up(5), !narrows);
        sleep(MINUTE / 2).await;
        assert!(filled.is_given_up(5));
    }
}

#[tokio::test(start_paused = true)]
async fn narrowing_waits_for_a_node_that_is_held() {
    let filled = Filled::of(impatient()).await;
    filled.volume.hold_nodes(&names(&[4]), 60 * MINUTE).await.unwrap();
    filled.ail([4, 5], Ailment::Unmounted);
    sleep(MINUTE).await;
    assert!(!filled.is_given_up(5));
    filled.machine.lock().cure(4);
    filled.until_retired(&[5]).await;
    assert_eq!(filled.share_of_width(5).await, 1.0);
}

#[tokio::test(start_paused = true)]
async fn narrowing_is_undone_when_the_nodes_return_full_or_empty() {
    for is_emptied in [false, true] {
        let filled = Filled::of(impatient()).await;
        filled.volume.fs().take_snapshot("before").await.unwrap();
        filled.ail([4, 5], Ailment::Unmounted);
        filled.until_retired(&[4, 5]).await;
        assert_eq!(filled.share_of_width(4).await, 1.0);
        if is_emptied {
            filled.strike(Fault::Wipe(5));
        }
        filled.cure();
        filled.assert_is_widened(6).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_as_a_node_rejoins_does_not_leave_it_empty() {
    for changes in (0..200).step_by(25) {
        let mut filled = Filled::of(Pool { repair_after: "0s", ..Pool::new(THREE_PLUS_ONE) }).await;
        filled.ail([3], Ailment::Unmounted);
        filled.until_retired(&[3]).await;
        filled.cure();
        filled.machine.lock().strike_after(changes, Fault::PowerCut);
        sleep(Duration::from_secs(10)).await;
        assert!(filled.machine.lock().defuse().is_none());
        filled.mount().await;
        filled.assert_is_widened(4).await;
    }
}

#[tokio::test(start_paused = true)]
async fn what_was_written_narrow_during_a_reboot_is_widened_after_it() {
    let filled = Filled::new().await;
    filled.ail([4, 5], Ailment::Unmounted);
    sleep(Duration::from_secs(2)).await;
    filled.rewrite().await;
    assert_eq!(filled.share_of_width(4).await, 1.0);
    filled.cure();
    filled.assert_is_widened(6).await;
}

#[tokio::test(start_paused = true)]
async fn a_drained_node_is_taken_back_and_filled_by_one_command() {
    for (passphrase, is_wiped) in [(None, true), (Some("open sesame"), false)] {
        let filled = Filled::of(Pool { passphrase, has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
        assert_eq!(filled.volume.retire_node("n5", is_wiped).await.unwrap().is_wiped, is_wiped);
        let left = filled.machine.lock().drives[5].files();
        assert!(!is_wiped || left.iter().all(|(path, _)| !path.contains("/meta/") && !path.contains("/chunks-")));
        assert_eq!(filled.volume.replace_node("n5").await.unwrap().replacement, Some(Replacement::Rejoined));
        filled.assert_is_widened(6).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replaced_node_is_not_wiped_before_its_spare_is_filled() {
    let mut filled = Filled::of(Pool { has_spare: true, ..impatient() }).await;
    filled.ail([6], Ailment::Slow(Duration::from_secs(1)));
    filled.ail([5], Ailment::Unmounted);
    filled.until_retired(&[5]).await;
    sleep(Duration::from_secs(5)).await;
    filled.cure();
    filled.pool.has_background_work = false;
    filled.crash_and_mount().await;
    assert!(matches!(filled.volume.retire_node("n5", true).await, Err(Error::StillInUse(_))));
    assert!(filled.chunk_paths().iter().any(|(drive, _)| *drive == 5));
}

#[tokio::test(start_paused = true)]
async fn a_pause_outlasts_a_crash_and_stops_compaction_and_refilling_but_not_repair() {
    let mut filled = Filled::of(impatient()).await;
    assert!(filled.volume.set_paused(true).await.unwrap());
    filled.crash_and_mount().await;
    filled.ail([5], Ailment::Unmounted);
    filled.until_retired(&[5]).await;
    filled.cure();
    filled.strike(Fault::Wipe(0));
    sleep(MINUTE / 2).await;
    filled.until_healthy().await;
    let before = filled.chunk_paths();
    for offset in (0..filled.data.0.len()).step_by(3000) {
        filled.volume.fs().punch_hole(filled.file, offset as u64, 2000).await.unwrap();
    }
    ends(filled.volume.sync()).await.unwrap();
    sleep(MINUTE / 2).await;
    assert!(filled.chunk_paths().is_subset(&before) && filled.share_of_width(5).await == 1.0);

    assert!(filled.volume.set_paused(false).await.unwrap());
    sleep(MINUTE / 2).await;
    assert!(filled.chunk_paths().len() < before.len() / 2 && filled.share_of_width(6).await > 0.8);
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_can_be_held_and_paused_and_still_makes_room_for_a_writer() {
    let filled = Filled::small(THREE_PLUS_ONE).await;
    let size = filled.fill_file(filled.file, u64::MAX).await;
    filled.volume.hold_nodes(&names(&[0]), MINUTE).await.unwrap();
    filled.volume.set_paused(true).await.unwrap();
    for offset in (0..size).step_by(4000) {
        filled.volume.fs().punch_hole(filled.file, offset, 2000).await.unwrap();
    }
    let other = super::filled::create(&filled.volume, "other").await;
    assert_eq!(filled.fill_file(other, size / 4).await, size / 4);
}
