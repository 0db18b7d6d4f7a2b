//! The directory back end with a fault between each two of its system calls.

use std::collections::BTreeSet;

use bytes::Bytes;
use mendfs_node::contract::{self, OURS, chunk, claim, log, occupant, pattern, read_whole};
use mendfs_node::{Backend, Folder, NodeError, ObjectName, Occupant};

use super::machine::{Ailment, Fault, Machine};
use super::runtime;

/// How many of its steps [`script`] has had acknowledged.
type Steps = usize;

const ALL_STEPS: Steps = 5;

async fn script(machine: &Machine, steps: &mut Steps) -> Result<(), NodeError> {
    let node = machine.node(0);
    for step in 0..ALL_STEPS {
        match step {
            0 => claim(&node, OURS).await?,
            1 => node.put(OURS, &chunk("a"), vec![pattern(4096)]).await?,
            2 => node.put(OURS, &chunk("a"), vec![pattern(5000)]).await?,
            3 => node.append(OURS, &log(), 0, pattern(700)).await?,
            _ => node.append(OURS, &log(), 700, pattern(2000)).await?,
        }
        *steps += 1;
        let drive = &machine.lock().drives[0];
        assert!(drive.ailment.is_none() && !drive.files().is_empty(), "step {step} succeeded on a node that is gone");
    }
    Ok(())
}

/// Runs the script with `fault` at each point in turn, and gives each outcome to `check`.
fn at_every_point(fault: Fault, seeds: u64, check: impl AsyncFn(&Machine, Steps, Option<NodeError>)) {
    for point in 0.. {
        for seed in 0..seeds {
            let machine = Machine::new(seed, 1);
            machine.lock().strike_after(point, fault);
            let mut steps = 0;
            let error = runtime().block_on(async {
                tokio::select! {
                    biased;
                    () = machine.until(|state| state.life > 0) => None,
                    outcome = script(&machine, &mut steps) => outcome.err(),
                }
            });
            if machine.lock().defuse().is_some() {
                assert!(steps == ALL_STEPS && point > 20);
                return runtime().block_on(async {
                    machine.lock().strike(fault);
                    if matches!(fault, Fault::PowerCut) {
                        check(&machine, steps, error).await;
                    }
                });
            }
            runtime().block_on(check(&machine, steps, error));
        }
    }
}

#[test]
fn keeps_the_contract_with_and_without_direct_io() {
    let machine = Machine::new(0, 2);
    (0..2).for_each(|drive| runtime().block_on(contract::check(&machine.node(drive))));
}

#[test]
fn a_power_cut_keeps_all_that_was_acknowledged() {
    at_every_point(Fault::PowerCut, 12, async |machine, steps, _| {
        let node = machine.node(0);
        assert!(steps == 0 || occupant(&node).await == Occupant::Marked(OURS));
        claim(&node, OURS).await.unwrap();
        let versions = [None, Some(pattern(4096)), Some(pattern(5000))];
        let allowed = &versions[steps.clamp(1, 3) - 1..=steps.min(2)];
        assert!(allowed.contains(&read_whole(&node, &chunk("a")).await.ok()), "after {steps} steps");
        let acknowledged = [pattern(700), pattern(2000)][..steps.saturating_sub(3)].concat();
        assert!(read_whole(&node, &log()).await.unwrap_or(Bytes::new()).starts_with(&acknowledged));
        assert!(machine.lock().drives[0].files().iter().all(|(path, _)| !path.contains("incoming")));
    });
}

#[test]
fn a_node_that_goes_during_a_call_is_reported_gone() {
    for fault in [Fault::Wipe(0), Fault::Ail(0, Ailment::Unmounted)] {
        at_every_point(fault, 1, async |machine, steps, error| {
            // Wiping a node that is still to be made changes nothing.
            if steps < ALL_STEPS {
                assert!(matches!(error, Some(NodeError::Gone)), "{error:?} after {steps} steps");
                assert_eq!(occupant(&machine.node(0)).await, Occupant::Vacant);
            }
        });
    }
}

#[test]
fn a_full_disk_says_so_and_keeps_no_part_of_the_object() {
    let machine = Machine::new(0, 1);
    let node = machine.node(0);
    runtime().block_on(async {
        claim(&node, OURS).await.unwrap();
        machine.lock().strike(Fault::Ail(0, Ailment::Full(5000)));
        assert!(matches!(node.put(OURS, &chunk("a"), vec![pattern(8192)]).await, Err(NodeError::Full(_))));
        node.put(OURS, &chunk("b"), vec![pattern(4096)]).await.unwrap();
    });
}

/// Whether the node passes for marked. If so, what it acknowledges must still be its own after a power cut.
async fn is_marked_for_good(machine: &Machine) -> bool {
    let node = machine.node(0);
    if occupant(&node).await != Occupant::Marked(OURS) {
        return false;
    }
    node.put(OURS, &chunk("b"), vec![pattern(4096)]).await.unwrap();
    machine.lock().strike(Fault::PowerCut);
    assert_eq!(occupant(&machine.node(0)).await, Occupant::Marked(OURS));
    true
}

#[test]
fn a_marker_whose_maker_was_killed_is_synced_before_a_write() {
    at_every_point(Fault::Kill, 12, async |machine, steps, _| {
        assert!(is_marked_for_good(machine).await || steps == 0);
    });
}

#[test]
fn a_marker_whose_sync_failed_is_synced_before_a_write() {
    let leaves_a_marker = async |seed| {
        let machine = Machine::new(seed, 1);
        machine.lock().strike(Fault::Ail(0, Ailment::FailedSyncs));
        let has_failed = claim(&machine.node(0), OURS).await.is_err();
        machine.lock().cure_all();
        has_failed && is_marked_for_good(&machine).await
    };
    assert!((0..1000).filter(|&seed| runtime().block_on(leaves_a_marker(seed))).count() >= 10);
}

fn journal() -> ObjectName {
    ObjectName { folder: Folder::Meta, file: format!("{}1", ObjectName::LOG_PREFIX) }
}

/// Some end in zeros, and one is longer than the room that is laid out.
fn entries() -> impl Iterator<Item = Bytes> {
    (0..40).map(|turn| {
        [&pattern(if turn == 30 { 3000 } else { 70 + turn * 7 })[..], &vec![0; turn % 3 * 50]].concat().into()
    })
}

async fn listed_bytes(node: &dyn Backend) -> u64 {
    node.list(OURS, Folder::Meta).await.unwrap().pop().map_or(0, |(_, len)| len)
}

#[test]
fn a_log_with_room_laid_out_keeps_its_length() {
    let (machine, mut end, mut file_lengths) = (Machine::new(0, 1), 0, BTreeSet::new());
    let node = machine.node(0);
    runtime().block_on(async {
        claim(&node, OURS).await.unwrap();
        for entry in entries() {
            let before = end;
            node.append(OURS, &journal(), end, entry.clone()).await.unwrap();
            end += entry.len() as u64;
            let files = machine.lock().drives[0].files();
            let file_bytes =
                files.iter().find(|(path, _)| path.contains("journal")).unwrap().1.lock().bytes.len() as u64;
            file_lengths.insert(file_bytes);
            assert_eq!(listed_bytes(&node).await, end);
            for wrong in [before, end - 1, end + 1, file_bytes, u64::MAX].into_iter().filter(|&offset| offset != end) {
                let refused = node.append(OURS, &journal(), wrong, pattern(1)).await;
                assert!(matches!(refused, Err(NodeError::LogLength { found, .. }) if found == end), "{refused:?}");
            }
        }
        assert!(read_whole(&node, &journal()).await.unwrap().starts_with(&entries().collect::<Vec<_>>().concat()));
    });
    assert!(file_lengths.len() < 25, "most appends lengthen the file");
}

#[test]
fn no_power_cut_makes_a_log_with_room_seem_shorter_than_was_acknowledged() {
    for point in 0..200 {
        let (machine, mut acknowledged) = (Machine::new(point, 1), Vec::new());
        runtime().block_on(claim(&machine.node(0), OURS)).unwrap();
        machine.lock().strike_after(point % 100 + 25, Fault::PowerCut);
        let node = machine.node(0);
        let appends = async {
            for entry in entries() {
                node.append(OURS, &journal(), acknowledged.len() as u64, entry.clone()).await.ok()?;
                acknowledged.extend(entry);
            }
            Some(())
        };
        runtime().block_on(async {
            tokio::select! { biased; () = machine.until(|state| state.life > 0) => {}, _ = appends => {} }
        });
        runtime().block_on(async {
            assert!(listed_bytes(&machine.node(0)).await >= acknowledged.len() as u64);
            assert!(read_whole(&machine.node(0), &journal()).await.unwrap().starts_with(&acknowledged));
        });
    }
}

#[test]
fn a_chunk_that_stays_open_gives_way_to_its_successor() {
    let machine = Machine::new(0, 1);
    let (node, name) = (machine.node(0), chunk("a"));
    let second_page = async || node.read(OURS, &name, std::slice::from_ref(&(4096..8192))).await;
    let calls = || machine.lock().drives[0].calls;
    runtime().block_on(async {
        claim(&node, OURS).await.unwrap();
        for len in [8192, 12288] {
            node.put(OURS, &name, vec![pattern(len)]).await.unwrap();
            assert_eq!(second_page().await.unwrap(), [pattern(len).slice(4096..8192)]);
            let before = calls();
            assert_eq!(second_page().await.unwrap(), [pattern(len).slice(4096..8192)]);
            assert_eq!(calls(), before + 1);
        }
        node.remove(OURS, std::slice::from_ref(&name)).await.unwrap();
        assert!(matches!(second_page().await, Err(NodeError::NoSuchObject(_))));
        node.put(OURS, &name, vec![pattern(8192)]).await.unwrap();
        second_page().await.unwrap();
        machine.lock().strike(Fault::Wipe(0));
        assert_eq!(occupant(&node).await, Occupant::Vacant);
        assert!(matches!(second_page().await, Err(NodeError::Gone)));
    });
}
