//! How repair shares the nodes with readers.

use std::time::Duration;

use mendfs_node::NodeId;
use mendfs_volume::simulated::Simulated;
use tokio::time::sleep;

use super::filled::Filled;
use super::machine::{Ailment, Fault};
use super::pools::{FOUR_PLUS_TWO, Pool};

/// How many stripes use a helper at once, as a mean, while these nodes are rebuilt beside a reader that the repair
/// delays or does not.
async fn queue_depth(lost: &[usize], delays_reads: bool) -> f64 {
    let mut filled = Filled::of(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
    filled.data.0 = filled.data.0.repeat(8).into();
    filled.rewrite().await;
    let (usual, delayed) = (Ailment::Slow(Duration::from_millis(2)), Ailment::Slow(Duration::from_millis(10)));
    filled.ail(0..6, usual);
    let read = async || filled.volume.fs().read(filled.file, 0, 100).await.unwrap();
    for _ in 0..50 {
        read().await;
    }
    lost.iter().for_each(|&drive| filled.strike(Fault::Wipe(drive)));
    let (waits, mut depths) = (&filled.volume.components().activity.waits, Vec::new());
    let reader = async {
        loop {
            let depth = waits.steps_at(NodeId(1));
            depths.extend((depth > 0).then_some(depth));
            filled.ail(0..4, if delays_reads && depth > 0 { delayed } else { usual });
            read().await;
            sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        biased;
        mended = filled.volume.repair() => assert_eq!(mended.unwrap().degraded_stripes, 0),
        () = reader => {}
    }
    depths.iter().sum::<usize>() as f64 / depths.len() as f64
}

#[tokio::test(start_paused = true)]
async fn repair_shortens_the_queue_only_where_it_delays_readers_and_not_when_data_is_in_danger() {
    let (unfelt, felt, urgent) =
        (queue_depth(&[5], false).await, queue_depth(&[5], true).await, queue_depth(&[4, 5], true).await);
    assert!((2.0..5.0).contains(&felt) && unfelt > 2.0 * felt && urgent > 2.0 * felt, "{unfelt} {felt} {urgent}");
}
