//! Stories in which a pool might come to have two histories, or lose its only one.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use mendfs_core::report::Health;
use mendfs_error::Error;
use mendfs_membership::View;
use mendfs_node::contract::{OURS, claim, log, pattern};
use mendfs_node::environment::Environment;
use mendfs_node::{Backend, NodeError, NodeId};
use mendfs_planner::config::PoolFile;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use tokio::time::{sleep, timeout};

use super::bench::Bench;
use super::filled::Filled;
use super::machine::{Ailment, Fault, Machine};
use super::pools::{DISJOINT, FOUR_PLUS_TWO, MIRROR, Pool, THREE_COPIES, TWO_SITES};

const NOTICE: Duration = Duration::from_secs(2);

#[tokio::test(start_paused = true)]
async fn what_one_side_acknowledges_outlives_a_mount_of_the_other() {
    for design in [THREE_COPIES, MIRROR, TWO_SITES, DISJOINT] {
        let drives = design.nodes.len();
        for cut in 1..drives {
            let mut filled = Filled::of(Pool::new(design)).await;
            filled.ail(cut..drives, Ailment::Unmounted);
            sleep(NOTICE).await;
            let is_acknowledged = filled.put("monday", 100).await.is_ok();
            assert_eq!(is_acknowledged, 2 * cut >= drives && drives - cut <= design.tolerate, "{cut} of {design:?}");

            filled.strike(Fault::Kill);
            filled.cure();
            filled.ail(0..cut, Ailment::Unmounted);
            let mut other_side_wrote = false;
            if let Ok(volume) = filled.pool.open(&filled.machine, OpenOptions::default()).await {
                filled.volume = volume;
                other_side_wrote = filled.put("tuesday", 100).await.is_ok();
            }
            filled.cure();
            filled.crash_and_mount().await;
            assert!(!is_acknowledged || filled.has("monday", 100).await, "{cut} of {design:?}");
            assert!(!other_side_wrote || filled.has("tuesday", 100).await, "{cut} of {design:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_minority_writes_again_when_its_nodes_return_or_are_given_up() {
    for is_given_up in [false, true] {
        let mut filled = Filled::of(Pool::new(THREE_COPIES)).await;
        filled.ail([1, 2], Ailment::Unmounted);
        sleep(NOTICE).await;
        assert!(filled.put("refused", 100).await.is_err());
        assert!(filled.volume.summary().advice.concat().contains("no majority"));
        if is_given_up {
            filled.volume.repair().await.unwrap();
        } else {
            filled.cure();
            sleep(NOTICE).await;
        }
        filled.put("taken", 100).await.unwrap();
        filled.cure();
        filled.crash_and_mount().await;
        assert!(filled.has("taken", 100).await);
        filled.until("it is healthy", |status| status.state == Health::Healthy && status.can_lose == 2).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_missed_more_views_than_are_listed_rolls_nothing_back() {
    let mut pool = Pool::new(MIRROR);
    pool.tuning.listed_ancestors = 3;
    let mut filled = Filled::of(pool).await;
    filled.ail([0], Ailment::Unmounted);
    sleep(NOTICE).await;
    for number in 0..20 {
        filled.put(&number.to_string(), 100).await.unwrap();
        filled.volume.sync().await.unwrap();
    }
    filled.cure();
    filled.crash_and_mount().await;
    assert!(filled.has("19", 100).await);
    filled.until("it is healthy", |status| status.state == Health::Healthy).await;
}

#[tokio::test(start_paused = true)]
async fn a_mount_without_a_majority_writes_once_it_has_one_or_learns_that_it_is_behind() {
    for others_went_on in [false, true] {
        let mut filled = Filled::of(Pool::new(THREE_COPIES)).await;
        if others_went_on {
            filled.ail([0], Ailment::Unmounted);
            filled.put("later", 100).await.unwrap();
        }
        filled.volume.close().await.unwrap();
        filled.cure();
        filled.ail([1, 2], Ailment::Unmounted);
        filled.mount().await;
        assert!(filled.volume.is_read_only());
        filled.cure();
        assert_eq!(timeout(5 * NOTICE, filled.volume.outdated()).await.is_ok(), others_went_on);
        assert_eq!(filled.put("new", 100).await.is_err(), others_went_on);
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_client_of_a_share_is_refused_until_the_first_is_silent_and_then_fences_it() {
    let mut filled = Filled::of(Pool { client: Some(1), ..Pool::new(FOUR_PLUS_TWO) }).await;
    filled.pool.client = Some(2);
    let refusal = filled.pool.open(&filled.machine, OpenOptions::default()).await.err();
    assert!(matches!(refusal, Some(Error::InUse { .. })), "{refusal:?}");
    filled.put("first", 100).await.unwrap();

    filled.machine.lock().cut_off(Some(1));
    let second = filled.pool.open(&filled.machine, OpenOptions::default()).await.unwrap();
    filled.machine.lock().cut_off(None);
    for pause in [Duration::ZERO, 5 * NOTICE] {
        sleep(pause).await;
        assert!(filled.put(&format!("after {pause:?}"), 100).await.is_err());
    }
    filled.volume = second;
    assert!(filled.has("first", 100).await);
    filled.put("second", 100).await.unwrap();
}

/// In a whole pool the new owner's view would stop the former owner too, but only once it is published.
#[tokio::test(start_paused = true)]
async fn a_node_that_another_client_has_taken_refuses_its_former_owner_at_once() {
    let machine = Machine::new(0, 1);
    let (first, second) = (machine.node_through(0, Some(1)), machine.node_through(0, Some(2)));
    claim(&first, OURS).await.unwrap();
    for client in [&first, &second] {
        client.lock(OURS).await.unwrap();
        client.own(OURS).await.unwrap();
    }
    let refused = first.append(OURS, &log(), 0, pattern(10)).await;
    assert!(matches!(refused, Err(NodeError::Gone)), "{refused:?}");
}

#[tokio::test(start_paused = true)]
async fn every_example_pool_heals_unasked_from_as_many_deleted_nodes_as_it_tolerates() {
    let examples = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../config")).unwrap();
    for path in examples.map(|entry| entry.unwrap().path()).filter(|path| path.extension() == Some("toml".as_ref())) {
        let (config, pool) = (PoolFile::load(&path).unwrap(), Pool::new(FOUR_PLUS_TWO));
        let names: Vec<String> = config.nodes.iter().map(|node| node.name.clone()).collect();
        let (machine, drives) = (Machine::new(0, names.len()), names.len());
        let (own, drive) = (machine.clone(), move |name: &str| names.iter().position(|own| own == name).unwrap());
        let connect =
            Arc::new(move |node: &mendfs_planner::config::NodeConfig| Ok(Arc::new(own.node(drive(&node.name))) as _));
        let environment = Environment { connect, ..pool.environment(&machine) };
        Volume::init_in(&config, &environment).await.unwrap();
        let options = with!(OpenOptions::default(), background: true);
        // With the same seed again, it could draw the ids that `init` did.
        let environment = Environment { seed: pool.environment(&machine).seed, ..environment };
        let filled = Filled::around(machine, pool, Volume::open_in(config, options, environment).await.unwrap()).await;

        let tolerated = filled.volume.status().await.unwrap().can_lose;
        assert!((1..drives).contains(&tolerated), "{path:?}");
        (0..tolerated).for_each(|drive| filled.strike(Fault::Wipe(drive)));
        sleep(NOTICE).await;
        filled.until("it has healed", |status| (status.state, status.can_lose) == (Health::Healthy, tolerated)).await;
        filled.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_while_a_member_gets_its_vote_does_not_count_it_as_lost() {
    for changes in 0.. {
        let mut bench = Bench::new(changes, None).await;
        let (log, newcomer) = (bench.store.log.clone(), NodeId(6));
        // As after a crash in the middle of `apply`: marked, and with neither a vote nor a view.
        log.change_view(move |view| view.member_mut(newcomer).written_off = true).await.unwrap();
        bench.store.members.roster().link(newcomer).remove(vec![View::name()]).await.unwrap();
        bench.machine.lock().strike(Fault::Ail(5, Ailment::Slow(Duration::from_millis(20))));
        bench.machine.lock().strike_after(changes, Fault::PowerCut);
        drop(timeout(NOTICE, log.change_view(|_| {})).await);
        if bench.machine.lock().defuse().is_some() {
            assert!(changes > 20 && bench.store.members.roster().member(newcomer).votes());
            return;
        }
        (0..2).for_each(|drive| bench.machine.lock().strike(Fault::Wipe(drive)));
        bench.cut_power_and_open().await;
    }
}
