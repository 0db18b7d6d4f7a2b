//! How repair shares the nodes with readers.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::filled::Filled;
use super::machine::{Ailment, Fault};
use super::pools::{FOUR_PLUS_TWO, Pool};

/// How long it takes to rebuild these nodes beside a reader, which the repair delays or does not.
async fn repair_time(lost: &[usize], delays_reads: bool) -> Duration {
    let filled = Filled::of(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await;
    let (usual, delayed) = (Ailment::Slow(Duration::from_millis(2)), Ailment::Slow(Duration::from_millis(10)));
    filled.ail(0..6, usual);
    let read = async || filled.volume.fs().read(filled.file, 0, 100).await.unwrap();
    for _ in 0..50 {
        read().await;
    }
    lost.iter().for_each(|&drive| filled.strike(Fault::Wipe(drive)));
    let reader = async {
        let mut calls = 0;
        loop {
            let before = std::mem::replace(&mut calls, filled.machine.lock().drives[5].calls);
            let is_repairing = calls != before && filled.volume.progress().is_some();
            filled.ail(0..4, if delays_reads && is_repairing { delayed } else { usual });
            read().await;
            sleep(Duration::from_millis(1)).await;
        }
    };
    let began = Instant::now();
    tokio::select! {
        biased;
        mended = filled.volume.repair() => assert_eq!(mended.unwrap().degraded_stripes, 0),
        () = reader => {}
    }
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn repair_gives_way_only_to_readers_that_it_delays_and_hardly_when_data_is_in_danger() {
    let (unfelt, felt, urgent) =
        (repair_time(&[5], false).await, repair_time(&[5], true).await, repair_time(&[4, 5], true).await);
    assert!(felt > 2 * unfelt && felt > 2 * urgent && felt < Duration::from_secs(10), "{unfelt:?} {felt:?} {urgent:?}");
}
