//! What the owner knows of its servers, and commands that reach it through them.

use std::time::Duration;

use mendfs_core::report::Version;
use mendfs_node::contract::{OURS, chunk, claim, pattern};
use mendfs_node::{Backend, Link, Remote};
use tokio::time::sleep;

use super::filled::Filled;
use super::machine::{Ailment, Fault, Machine};
use super::network::{Origin, announce_stop, dial};
use super::pools::{FOUR_PLUS_TWO, Pool};

fn served() -> Pool {
    Pool { first_served: Some(0), ..Pool::new(FOUR_PLUS_TWO) }
}

/// The server of drive 0, held for writing.
async fn held_node(machine: &Machine) -> (std::sync::Arc<Remote>, Link) {
    let node = std::sync::Arc::new(Remote::new("n0:1", &dial(machine, Origin::Mount(None))));
    claim(&*node, OURS).await.unwrap();
    node.lock(OURS).await.unwrap();
    node.own(OURS).await.unwrap();
    let link = Link::new(OURS.node, OURS);
    link.bind(Some(node.clone()));
    link.set_online();
    (node, link)
}

#[tokio::test(start_paused = true)]
async fn the_owner_knows_each_servers_version_as_they_are_upgraded_one_by_one() {
    let filled = Filled::of(served()).await;
    filled.machine.lock().drives.iter_mut().for_each(|drive| drive.process.speaks_version_2 = true);
    for upgraded in 0..6 {
        sleep(Duration::from_secs(5)).await;
        filled.rewrite().await;
        let servers = filled.volume.servers();
        assert_eq!(servers.values().filter(|server| server.version == Version::this()).count(), upgraded);
        assert_eq!(servers["n5"].version.to_string(), "an earlier release (protocol 2)");
        assert_eq!(servers["n5"].machine, "n5");
        filled.strike(Fault::Restart(upgraded));
    }
    filled.verify().await;
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_told_to_stop_says_so_and_its_absence_is_no_failure() {
    let machine = Machine::new(0, 1);
    machine.lock().drives[0].process.host = Some("attic".into());
    let (node, link) = held_node(&machine).await;
    node.survey().await.unwrap();
    assert!(!link.is_shutting_down());
    let surveying = async {
        sleep(Duration::from_millis(500)).await;
        node.survey().await.unwrap();
    };
    tokio::join!(announce_stop(&machine, 0), surveying);
    machine.lock().strike(Fault::Ail(0, Ailment::Deaf));
    link.put(chunk("a"), vec![pattern(9)]).await.unwrap_err();
    assert!(!link.is_online() && link.is_shutting_down());
    assert_eq!((link.host().as_deref(), link.activity().errors, link.activity().dropouts), (Some("attic"), 0, 0));

    machine.lock().cure_all();
    machine.lock().strike(Fault::Restart(0));
    node.survey().await.unwrap();
    assert!(!link.is_shutting_down());
}

#[tokio::test(start_paused = true)]
async fn a_link_counts_its_calls_their_waits_and_their_failures() {
    let machine = Machine::new(0, 1);
    let (_node, link) = held_node(&machine).await;
    machine.lock().strike(Fault::Ail(0, Ailment::Lagging(Duration::from_secs(2))));
    link.put(chunk("a"), vec![pattern(9)]).await.unwrap();
    link.read_range(chunk("a"), 0..4).await.unwrap();
    link.read_range(chunk("missing"), 0..4).await.unwrap_err();
    let seen = link.activity();
    assert_eq!((seen.written_bytes, seen.writes.count, seen.read_bytes, seen.reads.count), (9, 1, 4, 2));
    assert_eq!((seen.reads.mean_wait().unwrap().as_secs(), seen.errors, seen.calls_under_way), (2, 0, 0));

    machine.lock().strike(Fault::Ail(0, Ailment::Deaf));
    link.read_range(chunk("a"), 0..4).await.unwrap_err();
    assert_eq!((link.activity().errors, link.activity().dropouts), (1, 1));
}
