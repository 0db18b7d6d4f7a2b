//! Stories of served nodes: where a repair's bytes go, and what a network does to a pool.

use std::sync::Arc;
use std::time::Duration;

use mendfs_core::report::{Health, NodeBytes, Traffic};
use mendfs_fs::Inode;
use mendfs_node::contract::{OURS, chunk, claim, pattern};
use mendfs_node::{Backend, Link, Remote};
use mendfs_store::OpenOptions;
use mendfs_stripe::ChunkId;
use mendfs_stripe::orders::Flaw;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use tokio::time::{sleep, timeout};

use super::filled::{FILE_BYTES, Filled};
use super::machine::{Ailment, Fault, Machine};
use super::network::{Origin, dial};
use super::pools::{CLUSTER, DESIGNS, Design, FOUR_PLUS_TWO, Pool};

async fn served(design: Design) -> Filled {
    let mut pool = Pool { first_served: Some(0), has_background_work: false, ..Pool::new(design) };
    pool.tuning.chunk_bytes = 64 << 10;
    Filled::of(pool).await
}

fn total(bytes: &NodeBytes) -> f64 {
    bytes.values().sum::<u64>() as f64
}

impl Filled {
    /// The ledger, and the bytes that passed the mount.
    async fn lose_and_repair(&self, drives: &[usize]) -> (Traffic, u64) {
        self.volume.traffic(true).await.unwrap();
        drives.iter().for_each(|&drive| self.strike(Fault::Wipe(drive)));
        self.machine.lock().mount_bytes = 0;
        assert_eq!(self.volume.repair().await.unwrap().degraded_stripes, 0);
        let mount_bytes = self.machine.lock().mount_bytes;
        (self.volume.traffic(false).await.unwrap(), mount_bytes)
    }

    fn chunks_by_drive(&self) -> Vec<usize> {
        let chunks = |files: Vec<(String, _)>| files.iter().filter(|(path, _)| path.contains("/chunks-")).count();
        self.machine.lock().drives.iter().map(|drive| chunks(drive.files())).collect()
    }

    async fn assert_is_sound(&self) {
        let scrubbed = self.volume.scrub().await.unwrap();
        assert!(scrubbed.damage_found.is_empty() && scrubbed.verified_bytes > FILE_BYTES as u64, "{scrubbed:?}");
        self.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn in_every_family_helpers_send_what_the_code_counts_and_no_chunk_passes_the_mount() {
    for design in &DESIGNS[..6] {
        let filled = served(*design).await;
        let lost: &[usize] = if design.nodes.len() == 7 { &[1, 2] } else { &[2] };
        let (Traffic { total: flow, schemes, .. }, mount_bytes) = filled.lose_and_repair(lost).await;
        assert!(schemes.iter().all(|scheme| !scheme.fallback), "{schemes:?}");
        assert!((1.0..1.01).contains(&(total(&flow.wire_bytes) / total(&flow.sent_bytes))), "{flow:?}");
        assert_eq!(flow.passed_bytes.len(), if lost.len() == 2 { 2 } else { 0 }, "{flow:?}");
        assert!(mount_bytes < flow.rebuilt_bytes, "{mount_bytes} bytes passed the mount: {flow:?}");
        filled.machine.lock().mount_bytes = 0;
        filled.volume.scrub().await.unwrap();
        assert!(filled.machine.lock().mount_bytes < FILE_BYTES as u64 / 4);
        filled.assert_is_sound().await;
    }
}

async fn cluster_without_a_node() -> Filled {
    let mut pool = Pool { first_served: Some(0), has_background_work: false, ..Pool::new(CLUSTER) };
    pool.tuning.chunk_bytes = 2048;
    let filled = Filled::of(pool).await;
    filled.ail([0], Ailment::Unmounted);
    filled
}

#[tokio::test(start_paused = true)]
async fn all_the_others_share_the_rebuilding_of_a_node_that_stays_away_and_racks_may_still_be_lost() {
    let filled = cluster_without_a_node().await;
    let before = filled.chunks_by_drive();
    assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
    let (traffic, status) = (filled.volume.traffic(false).await.unwrap(), filled.volume.status().await.unwrap());
    assert!(traffic.schemes.iter().all(|scheme| !scheme.fallback), "{traffic:?}");
    assert_eq!(traffic.total.rebuilt_by_node.keys().collect::<Vec<_>>(), ["n0"]);
    assert_eq!(traffic.total.sent_bytes.len(), 11, "{traffic:?}");
    let newcomers = filled.chunks_by_drive().into_iter().zip(before).filter(|(now, before)| now > before).count();
    assert_eq!((newcomers, status.state, status.can_lose, status.can_lose_racks), (11, Health::Healthy, 2, 1));
    filled.assert_is_sound().await;
}

#[tokio::test(start_paused = true)]
async fn a_crash_or_a_second_loss_while_chunks_find_new_nodes_loses_nothing() {
    let faults = [Fault::Restart(4), Fault::Wipe(4), Fault::PowerCut];
    for (fault, changes) in faults.into_iter().flat_map(|fault| [150, 300, 450].map(|at| (fault, at))) {
        let mut filled = cluster_without_a_node().await;
        filled.machine.lock().strike_after(changes, fault);
        let _cut_short = timeout(Duration::from_secs(60), filled.volume.repair()).await;
        filled.machine.lock().defuse();
        filled.crash_and_mount().await;
        assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
        filled.assert_is_sound().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_helper_that_only_the_mount_reaches_makes_a_fallback_in_which_helpers_still_combine() {
    let filled = served(DESIGNS[5]).await;
    filled.ail([0], Ailment::Firewalled);
    let (traffic, _) = filled.lose_and_repair(&[2]).await;
    let [scheme] = &traffic.schemes[..] else { panic!("{traffic:?}") };
    assert_eq!((scheme.scheme.as_str(), scheme.fallback), ("cluster-relayed", true));
    assert!(total(&scheme.flow.wire_bytes) < total(&scheme.flow.read_bytes) / 2.0, "{scheme:?}");
    filled.assert_is_sound().await;
}

#[tokio::test(start_paused = true)]
async fn a_helper_verifies_what_it_sends() {
    let filled = served(FOUR_PLUS_TWO).await;
    for (_, file) in filled.machine.lock().drives[0].files().iter().filter(|(path, _)| path.contains("/chunks-")) {
        file.lock().bytes.iter_mut().skip(4096).step_by(1000).for_each(|byte| *byte ^= 1);
    }
    filled.lose_and_repair(&[2]).await;
    assert!(filled.volume.summary().nodes["n0"].damage_found > 0);
    filled.assert_is_sound().await;
}

#[tokio::test(start_paused = true)]
async fn servers_that_are_too_old_for_their_chunks_make_none_count_as_damaged_and_hide_no_damage() {
    for (design, flaw) in [(FOUR_PLUS_TWO, Flaw::Damaged), (DESIGNS[5], Flaw::LaterFormat)] {
        let filled = served(design).await;
        filled.machine.lock().drives[..4].iter_mut().for_each(|drive| drive.process.too_old = Some(flaw));
        filled.assert_is_sound().await;
        filled.lose_and_repair(&[5]).await;
        filled.assert_is_sound().await;
        assert!(filled.volume.summary().nodes.values().all(|node| node.damage_found == 0));

        let files = filled.machine.lock().drives[0].files();
        *files.iter().find(|(path, _)| path.contains("/chunks-")).unwrap().1.lock().bytes.last_mut().unwrap() ^= 1;
        assert_eq!(filled.volume.scrub().await.unwrap().damage_found, [("n0".to_owned(), 1)].into());
        filled.assert_is_sound().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_scrub_on_the_nodes_finds_a_chunk_that_is_wrong_under_sound_tags() {
    for design in &DESIGNS[..2] {
        let (filled, last) = (served(*design).await, design.nodes.len() - 1);
        let files = filled.machine.lock().drives[last].files();
        let (path, file) = files.iter().find(|(path, _)| path.contains("/chunks-")).unwrap();
        let chunk = ChunkId::parse(path.rsplit('/').next().unwrap()).unwrap();
        filled.volume.stripe(chunk.stripe).miscompute(chunk.position.into(), &mut file.lock().bytes);
        assert_eq!(filled.volume.scrub().await.unwrap().damage_found, [(format!("n{last}"), 1)].into());
        filled.assert_is_sound().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_helper_or_a_newcomer_that_dies_at_any_point_of_a_repair_loses_nothing() {
    for (victim, changes) in [0, 2].into_iter().flat_map(|victim| (0..90).step_by(6).map(move |at| (victim, at))) {
        let filled = served(DESIGNS[5]).await;
        filled.strike(Fault::Wipe(2));
        filled.machine.lock().strike_after(changes, Fault::Restart(victim));
        let _cut_short = filled.volume.repair().await;
        filled.machine.lock().defuse();
        assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
        filled.assert_is_sound().await;
    }
}

#[tokio::test(start_paused = true)]
async fn programs_wait_out_a_short_outage_of_all_servers_and_are_told_of_a_long_one() {
    for (seconds, passes) in [(20, true), (200, false)] {
        let filled = served(FOUR_PLUS_TWO).await;
        filled.ail(0..6, Ailment::Deaf);
        (0..6).for_each(|drive| filled.strike(Fault::Restart(drive)));
        let curing = async {
            sleep(Duration::from_secs(seconds)).await;
            filled.cure();
        };
        let (put, read, ()) = tokio::join!(filled.put("new", 3000), filled.volume.fs().read(filled.file, 0, 9), curing);
        assert_eq!((put.is_ok(), read.is_ok()), (passes, passes));
        sleep(Duration::from_secs(5)).await;
        filled.put("later", 3000).await.unwrap();
        assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
        assert_eq!(filled.volume.status().await.unwrap().state, Health::Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_keeps_restarting_holds_no_call_for_ever() {
    let filled = served(FOUR_PLUS_TWO).await;
    filled.ail(0..4, Ailment::Unmounted);
    let restarting = async {
        for _ in 0..20 {
            filled.strike(Fault::Restart(5));
            sleep(Duration::from_secs(5)).await;
        }
    };
    let calling = async { tokio::join!(filled.put("new", 3000), filled.volume.fs().read(filled.file, 0, 9)) };
    let (outcomes, ()) = tokio::join!(timeout(Duration::from_secs(40), calling), restarting);
    assert!(matches!(outcomes, Ok((Err(_), Err(_)))), "{outcomes:?}");
}

#[tokio::test(start_paused = true)]
async fn status_names_a_link_that_is_far_slower_than_its_cost() {
    for is_slow in [false, true] {
        let filled = served(DESIGNS[0]).await;
        for number in 1..40 {
            filled.volume.fs().write(filled.file, number * FILE_BYTES as u64, &filled.data.0, true).await.unwrap();
        }
        filled.volume.sync().await.unwrap();
        filled.ail(is_slow.then_some(0), Ailment::Lagging(Duration::from_millis(1500)));
        filled.lose_and_repair(&[4]).await;
        let advice = filled.volume.summary().advice.concat();
        assert_eq!(
            advice.contains("from \"n0\" at a cost of 1") && advice.contains("mendfs probe"),
            is_slow,
            "{advice}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_standby_sees_the_health_that_the_owner_does_and_waits_for_a_silent_node_only_once() {
    let filled = served(FOUR_PLUS_TWO).await;
    let lookout = Volume::lookout_in(filled.pool.file(), filled.pool.environment(&filled.machine));
    filled.put("unsealed", 3000).await.unwrap();
    assert_eq!(lookout.status().await.unwrap().state, Health::Healthy);
    filled.ail([0], Ailment::Deaf);
    let seen = timeout(Duration::from_secs(7), lookout.status()).await.unwrap().unwrap();
    assert_eq!((seen.state, seen.can_lose), (Health::Degraded, 1));
    assert!(lookout.warm_index().await.unwrap());
    filled.ail([1, 2], Ailment::Deaf);
    assert!(!lookout.warm_index().await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn an_open_may_wait_a_little_for_the_owner_to_let_go() {
    let filled = served(FOUR_PLUS_TWO).await;
    let patient = || filled.pool.open(&filled.machine, with!(OpenOptions::default(), lock_patience: Duration::MAX));
    assert!(patient().await.is_err_and(|error| error.is_in_use()));
    let leaving = async {
        sleep(Duration::from_secs(3)).await;
        filled.put("last", 3000).await.unwrap();
        filled.volume.close().await.unwrap();
    };
    let (opened, ()) = tokio::join!(patient(), leaving);
    assert!(opened.unwrap().fs().lookup(Inode::ROOT, b"last").is_ok());
}

/// A slow drive does its work halfway through a call, so that is when a listing advances.
#[tokio::test(start_paused = true)]
async fn a_listing_or_a_deletion_is_waited_for_as_long_as_it_advances_and_no_longer() {
    let cases = [(Ailment::Slow(Duration::from_secs(100)), true), (Ailment::Hung, false)];
    for ((ailment, ends), is_served) in cases.into_iter().flat_map(|case| [(case, false), (case, true)]) {
        let (machine, link) = (Machine::new(0, 1), Link::new(OURS.node, OURS));
        let remote = Remote::new("n0:1", &dial(&machine, Origin::Mount(None)));
        let node: Arc<dyn Backend> = if is_served { Arc::new(remote) } else { Arc::new(machine.node(0)) };
        claim(&*node, OURS).await.unwrap();
        node.lock(OURS).await.unwrap();
        node.own(OURS).await.unwrap();
        node.put(OURS, &chunk("a"), vec![pattern(9)]).await.unwrap();
        link.bind(Some(node));
        link.set_online();
        machine.lock().strike(Fault::Ail(0, ailment));
        let listed = timeout(Duration::from_secs(150), link.list(chunk("a").folder)).await.unwrap();
        assert_eq!(listed.ok(), ends.then(|| vec![("a".to_owned(), 9)]));
        assert_eq!((link.remove(vec![chunk("a")]).await.is_ok(), link.is_online()), (ends, ends));
    }
}
