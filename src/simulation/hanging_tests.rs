//! Nodes that are slow or hang. Durations are simulated, so they are the same on every machine.

use std::time::Duration;

use mendfs_core::report::{Health, NodeState};
use mendfs_store::OpenOptions;
use tokio::time::{Instant, timeout};

use super::client::Seen;
use super::filled::{FILE_BYTES, Filled};
use super::machine::{Ailment, Fault};
use super::pools::{Pool, SIX_PLUS_THREE};
use super::run::ends;

const PIECE_BYTES: usize = 20_000;

impl Filled {
    async fn time_to_read(&self) -> Duration {
        let start = Instant::now();
        for offset in (0..FILE_BYTES).step_by(PIECE_BYTES) {
            let bytes = self.volume.fs().read(self.file, offset as u64, PIECE_BYTES).await.unwrap();
            assert!(bytes == self.data.within(offset, PIECE_BYTES));
        }
        start.elapsed()
    }
}

#[tokio::test(start_paused = true)]
async fn reads_go_round_a_node_that_is_slow_or_hangs() {
    for ailment in [Ailment::Slow(Duration::from_secs(2)), Ailment::Hung] {
        let filled = Filled::new().await;
        filled.ail([0], ailment);
        let taken = filled.time_to_read().await;
        assert!(taken < Duration::from_secs(2), "twenty reads take {taken:?} with a node {ailment:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_repair_goes_round_a_helper_that_has_been_slow_without_a_decode() {
    let filled = Filled::of(Pool { has_background_work: false, ..Pool::new(SIX_PLUS_THREE) }).await;
    filled.ail([4], Ailment::Slow(Duration::from_millis(600)));
    filled.time_to_read().await;
    filled.strike(Fault::Wipe(0));
    assert_eq!(filled.volume.repair().await.unwrap().degraded_stripes, 0);
    let traffic = filled.volume.traffic(false).await.unwrap();
    let sent = |node: &str| traffic.total.sent_bytes.get(node).copied().unwrap_or(0);
    assert!(4 * sent("n4") < sent("n8") && traffic.schemes.iter().all(|scheme| !scheme.fallback), "{traffic:?}");
}

#[tokio::test(start_paused = true)]
async fn writes_go_on_without_a_node_that_hangs_and_it_catches_up() {
    for drive in 0..6 {
        let Filled { machine, volume, file, data, .. } = Filled::new().await;
        machine.lock().strike(Fault::Ail(drive, Ailment::Hung));
        let write = async {
            volume.fs().write(file, FILE_BYTES as u64, &data.0, true).await.unwrap();
            volume.fs().fsync().await.unwrap();
        };
        timeout(Duration::from_secs(10), write).await.unwrap();
        assert_eq!(volume.status().await.unwrap().nodes[&format!("n{drive}")].state, NodeState::Unreachable);
        machine.lock().cure_all();
        tokio::time::sleep(Duration::from_secs(10)).await;
        let status = volume.status().await.unwrap();
        assert_eq!((status.state, status.can_lose), (Health::Healthy, 2), "{status:#?}");
    }
}

#[tokio::test(start_paused = true)]
async fn when_all_nodes_hang_writes_are_held_back_and_commands_answer() {
    const MOST_HELD_BYTES: usize = 256 << 20;
    let filled = Filled::new().await;
    filled.ail(0..6, Ailment::Hung);
    let Filled { machine, pool, volume, file, data } = filled;
    let mut end = FILE_BYTES;
    while ends(volume.fs().write(file, end as u64, &data.0, true)).await.is_ok() {
        end += FILE_BYTES;
        assert!(end < MOST_HELD_BYTES, "writes pile up in memory");
    }
    assert!(volume.fs().usage().total_bytes > 0);
    let status = timeout(Duration::from_secs(15), volume.status()).await.unwrap().unwrap();
    assert!(status.nodes.values().all(|node| node.state == NodeState::Unreachable), "{status:#?}");
    assert!(
        timeout(Duration::from_secs(30), volume.close()).await.unwrap().is_err(),
        "unsynced data is lost in silence"
    );

    machine.lock().strike(Fault::Kill);
    machine.lock().cure_all();
    let volume = pool.open(&machine, OpenOptions::default()).await.unwrap();
    assert_eq!(Seen::of(volume.fs()).await.tree.0[&file].data, data);
}
