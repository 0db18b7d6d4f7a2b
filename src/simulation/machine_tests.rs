//! What the owner knows of its servers, and commands that reach it through them.

use std::sync::Arc;
use std::time::Duration;

use mendfs_core::report::Version;
use mendfs_core::report::remote::{Holding, Pipe, Servers};
use mendfs_node::contract::{OURS, chunk, claim, pattern};
use mendfs_node::protocol::{Call, Refusal};
use mendfs_node::relay::{End, PIECE_BYTES, RelayCall};
use mendfs_node::{Backend, Link, NodeError, PoolId, Remote};
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::Random;
use super::filled::Filled;
use super::machine::{Ailment, Fault, Machine};
use super::network::{Origin, announce_stop, dial};
use super::pools::{FOUR_PLUS_TWO, Pool};

fn served() -> Pool {
    Pool { first_served: Some(0), ..Pool::new(FOUR_PLUS_TWO) }
}

fn warns_of_versions(filled: &Filled) -> bool {
    filled.volume.summary().warnings.iter().any(|warning| warning.kind == "mixed-versions")
}

/// The server of drive 0, held for writing.
async fn held_node(machine: &Machine) -> (Arc<Remote>, Link) {
    let node = Arc::new(Remote::new("n0:1", &dial(machine, Origin::Mount(None))));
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
        assert!(warns_of_versions(&filled));
        filled.strike(Fault::Restart(upgraded));
    }
    sleep(Duration::from_secs(5)).await;
    assert!(!warns_of_versions(&filled));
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

/// Has the pool's mount take tunnels, and gives those that it has taken.
async fn accept_tunnels(filled: &Filled) -> mpsc::UnboundedReceiver<Box<dyn Pipe>> {
    let (sender, accepted) = mpsc::unbounded_channel();
    let (taker, accepting) =
        (sender.clone(), filled.volume.accept_tunnels(Arc::new(move |pipe| drop(sender.send(pipe)))));
    tokio::spawn(async move {
        tokio::select! {
            () = accepting => {}
            () = taker.closed() => {}
        }
    });
    sleep(Duration::from_secs(1)).await;
    accepted
}

fn servers_of(filled: &Filled) -> Servers {
    Servers::new_in(&filled.pool.file(), filled.pool.environment(&filled.machine)).unwrap()
}

async fn connect(filled: &Filled) -> Option<Box<dyn Pipe>> {
    let servers = servers_of(filled);
    servers.connect(&servers.credentials(&filled.pool.file()).await.unwrap()).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn one_new_server_is_enough_to_reach_the_owner_also_after_a_crash() {
    let mut filled = Filled::of(Pool { passphrase: Some("open sesame"), ..served() }).await;
    for _ in 0..2 {
        filled.machine.lock().drives[..5].iter_mut().for_each(|drive| drive.process.speaks_version_2 = true);
        assert_eq!(servers_of(&filled).holding().await, Holding::Other);
        let mut accepted = accept_tunnels(&filled).await;
        assert_eq!(servers_of(&filled).holding().await, Holding::Mount);
        let (mut near, mut far) = (connect(&filled).await.unwrap(), accepted.recv().await.unwrap());
        // Longer than any one call waits.
        sleep(Duration::from_secs(100)).await;
        let (data, mut heard) = (&filled.data.0, Vec::new());
        let sending = async move { far.write_all(data).await.and(far.shutdown().await).unwrap() };
        tokio::join!(sending, near.read_to_end(&mut heard)).1.unwrap();
        assert!(heard == data[..]);
        drop((accepted, near));
        filled.crash_and_mount().await;
    }
    filled.volume.close().await.unwrap();
    assert_eq!(servers_of(&filled).holding().await, Holding::Nobody);
    assert!(connect(&filled).await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_tunnel_over_a_breaking_network_delivers_a_prefix_and_nothing_twice() {
    let filled = Filled::of(served()).await;
    let (mut accepted, servers, mut cut_short) = (accept_tunnels(&filled).await, servers_of(&filled), 0);
    let credentials = servers.credentials(&filled.pool.file()).await.unwrap();
    for _ in 0..20 {
        let mut near = servers.connect(&credentials).await.unwrap().unwrap();
        let (mut far, mut heard) = (accepted.recv().await.unwrap(), Vec::new());
        filled.ail(0..6, Ailment::Dropping);
        let data = &filled.data.0;
        let sending = async move { near.write_all(data).await.and(near.shutdown().await).ok() };
        let ending = tokio::join!(sending, timeout(Duration::from_secs(60), far.read_to_end(&mut heard))).1;
        assert!(data.starts_with(&heard));
        assert!(heard.len() == data.len() || !matches!(ending, Ok(Ok(_))), "a cut passed for the end");
        cut_short += usize::from(heard.len() < data.len());
        filled.cure();
        sleep(Duration::from_secs(10)).await;
    }
    assert!(cut_short > 0);
}

#[tokio::test(start_paused = true)]
async fn the_secret_alone_opens_no_tunnel_to_an_encrypted_pool() {
    let (plain, encrypted) = (served(), Pool { passphrase: Some("open sesame"), ..served() });
    for (pool, is_let_in) in [(plain, true), (encrypted, false)] {
        let filled = Filled::of(pool).await;
        let mut accepted = accept_tunnels(&filled).await;
        let relay = Remote::new("n0:1", &dial(&filled.machine, Origin::Mount(None))).relay().unwrap();
        let pool = relay.holder().await.unwrap().unwrap().pool;
        let without_key = mendfs_net::Secret::of(&[&pool.0.to_le_bytes()[..], &[0; 32]].concat());
        let _pipe = without_key.connect(relay.open(pool).await.unwrap()).await;
        assert_eq!(timeout(Duration::from_secs(60), accepted.recv()).await.is_ok(), is_let_in);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_relays_only_to_its_holder_and_only_so_many_tunnels() {
    let machine = Machine::new(0, 1);
    let (node, _link) = held_node(&machine).await;
    let stranger = Remote::new("n0:1", &dial(&machine, Origin::Mount(None))).relay().unwrap();
    assert!(matches!(timeout(Duration::from_secs(60), stranger.accept()).await, Ok(Err(NodeError::Fenced))));
    stranger.open(OURS.pool).await.unwrap_err();

    let holder = node.relay().unwrap();
    timeout(Duration::from_secs(1), holder.accept()).await.unwrap_err();
    stranger.open(PoolId(OURS.pool.0 + 1)).await.unwrap_err();
    let mut tunnels = Vec::new();
    while let Ok(near) = stranger.open(OURS.pool).await {
        tunnels.push((near, holder.accept().await.unwrap()));
        assert!(tunnels.len() <= 16);
    }
    assert_eq!(tunnels.len(), 16);

    // Calls from a third connection, sound or not, reach none of them.
    let (wire, mut random) = (dial(&machine, Origin::Mount(None))("n0:1"), Random::seed_from_u64(0));
    for round in 0..500 {
        let (end, piece) = (End(random.random_range(0..40)), pattern(if round == 0 { PIECE_BYTES + 1 } else { 3 }));
        let call = match round % 3 {
            0 => RelayCall::Send(end, piece),
            1 => RelayCall::Receive(end),
            _ => RelayCall::Close(end),
        };
        let mut head = mendfs_base::format::encode(&Call::Relay(call));
        if round % 2 == 1 {
            let at = random.random_range(1..head.len());
            head[at] = random.random_range(0..8);
        }
        let answer = wire.call(mendfs_net::Message::new(head, Vec::new())).await.unwrap();
        assert!(postcard::from_bytes::<Result<(), Refusal>>(&answer.head).is_ok());
    }
    for (near, far) in &mut tunnels {
        near.write_u8(7).await.unwrap();
        assert_eq!(far.read_u8().await.unwrap(), 7);
    }
    tunnels.pop();
    sleep(Duration::from_secs(1)).await;
    stranger.open(OURS.pool).await.unwrap();
}
