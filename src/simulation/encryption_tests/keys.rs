//! Changing the key: across a crash, on full disks, and with nodes that are away or have left.

use mendfs_cipher::KeyError;
use mendfs_error::Error;
use mendfs_membership::View;
use mendfs_planner::config::Passphrase;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;

use super::encrypted;
use crate::filled::Filled;
use crate::machine::{Ailment, Fault};
use crate::pools::Pool;
use crate::runtime;

fn new_key() -> Passphrase {
    Passphrase::new(b"new").unwrap()
}

#[test]
fn a_crash_at_any_point_of_a_change_of_key_leaves_one_of_the_two() {
    let mut opened_by = std::collections::BTreeSet::new();
    for changes in (0..240).step_by(12) {
        let (mut filled, is_done) = runtime().block_on(async {
            let filled = Filled::of(encrypted()).await;
            let life = filled.machine.lock().life;
            filled.machine.lock().strike_after(changes, Fault::PowerCut);
            let is_done = tokio::select! {
                () = filled.machine.until(|state| state.life != life) => false,
                outcome = filled.volume.change_key(Passphrase::new(b"new\r\n").unwrap()) => outcome.is_ok(),
            };
            (filled, is_done)
        });
        filled.machine.lock().defuse();
        filled.strike(Fault::PowerCut);
        runtime().block_on(async {
            filled.pool.passphrase = Some("new");
            match filled.pool.open(&filled.machine, OpenOptions::default()).await {
                Ok(volume) => filled.volume = volume,
                Err(error) => {
                    assert!(!is_done && matches!(error, Error::Key(KeyError::Wrong)), "{error}");
                    filled.pool.passphrase = Some("old");
                    filled.mount().await;
                }
            }
            filled.verify().await;
        });
        opened_by.insert(filled.pool.passphrase);
    }
    assert_eq!(opened_by, [Some("new"), Some("old")].into());
}

#[tokio::test(start_paused = true)]
async fn on_full_disks_a_change_of_key_finishes_or_changes_nothing() {
    for has_ballast in [true, false] {
        let mut filled = Filled::of(encrypted()).await;
        if !has_ballast {
            let files: Vec<_> = filled.machine.lock().drives.iter().flat_map(|drive| drive.files()).collect();
            files.iter().filter(|(path, _)| path.contains("ballast")).for_each(|(_, file)| file.lock().bytes.clear());
        }
        filled.ail(0..6, Ailment::Full(0));
        match filled.volume.replace_key(new_key()).await {
            Ok(unreached) => assert!(has_ballast && unreached.is_empty()),
            Err(error) => assert!(!has_ballast && matches!(error, Error::NoSpace), "{error}"),
        }
        filled.cure();
        filled.volume.close().await.unwrap();
        let (right, wrong) = if has_ballast { ("new", "old") } else { ("old", "new") };
        assert!(matches!(filled.refusal_under(Some(wrong)).await, Error::Key(KeyError::Wrong)));
        filled.pool.passphrase = Some(right);
        filled.mount().await;
        filled.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_of_key_that_loses_its_quorum_says_which_key_is_in_force() {
    let mut outcomes = std::collections::BTreeSet::new();
    for changes in (0..160).step_by(8) {
        let mut filled = Filled::of(encrypted()).await;
        filled.ail([0, 1], Ailment::Unmounted);
        filled.machine.lock().strike_after(changes, Fault::Ail(2, Ailment::ReadOnly));
        let outcome = filled.volume.replace_key(new_key()).await;
        filled.machine.lock().defuse();
        filled.cure();
        filled.until("all are back", |status| status.nodes.values().all(|node| node.problem.is_none())).await;
        let (said, in_force) = match outcome {
            Ok(_) => ("done", "new"),
            Err(Error::KeyUndecided(_)) => {
                filled.volume.change_key(new_key()).await.map(|()| ("retry", "new")).unwrap()
            }
            Err(_) => ("refused", "old"),
        };
        outcomes.insert(said);
        filled.pool.passphrase = Some(in_force);
        filled.crash_and_mount().await;
        filled.verify().await;
    }
    assert_eq!(outcomes, ["done", "refused", "retry"].into());
}

#[tokio::test(start_paused = true)]
async fn a_drained_node_keeps_no_lock_and_an_absent_one_is_named() {
    for first_served in [None, Some(0)] {
        let mut filled = Filled::of(Pool { first_served, ..encrypted() }).await;
        let former = filled.view(5);
        filled.volume.drain_node("n5").await.unwrap();
        assert!(filled.locks(5).is_empty());
        // As a drain that ends in the background leaves it.
        filled.plant(5, "view", &former.encode(&View::name(), &None));
        filled.ail([0], Ailment::Unmounted);
        assert_eq!(filled.volume.replace_key(new_key()).await.unwrap(), ["n0"]);
        assert!(filled.locks(5).is_empty() && (1..5).all(|drive| !filled.locks(drive).contains(&former.lock)));
        assert!(matches!(filled.volume.replace_key(new_key()).await, Err(Error::Key(KeyError::InForce))));
        filled.volume.close().await.unwrap();

        // The old lock on the node that was away opens, and that is not enough.
        filled.cure();
        assert!(filled.locks(0).contains(&former.lock));
        assert!(matches!(filled.refusal_under(Some("old")).await, Error::Key(KeyError::Wrong)));
        filled.pool.passphrase = Some("new");
        filled.mount().await;
        assert!(!filled.locks(0).contains(&former.lock));
        filled.volume.replace_node("n5").await.unwrap();
        filled.verify().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_standby_with_the_old_key_is_no_longer_ready() {
    let filled = Filled::of(encrypted()).await;
    let standby = Volume::lookout_in(filled.pool.file(), filled.pool.environment(&filled.machine));
    assert!(standby.warm_index().await.unwrap());
    filled.volume.change_key(new_key()).await.unwrap();
    assert!(matches!(standby.warm_index().await, Err(Error::Key(KeyError::Wrong))));
}
