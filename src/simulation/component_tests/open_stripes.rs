use std::time::Duration;

use rand::{Rng, RngExt};
use tokio::time::sleep;

use crate::bench::Bench;

#[tokio::test(start_paused = true)]
async fn what_was_taken_reads_back_whether_it_is_open_on_its_way_stuck_or_sealed() {
    for seed in 0..4 {
        let mut bench = Bench::new(seed, None).await;
        let (open, file, mut model) = (bench.store.open.clone(), bench.new_file(), Vec::new());
        for _ in 0..100 {
            match bench.random.random_range(0..10) {
                0 => drop(open.seal_all().await),
                1 => open.seal_idle(Duration::from_millis(5)).unwrap(),
                2 => sleep(Duration::from_millis(bench.random.random_range(0..10))).await,
                3 => {
                    let drive = bench.random.random_range(0..12);
                    bench.fill(Some(drive).filter(|&drive| drive < 6));
                }
                _ => {
                    let (offset, mut data) =
                        (bench.random.random_range(0..30_000), vec![0; 1 << bench.random.random_range(0..16)]);
                    bench.random.fill_bytes(&mut data);
                    if bench.write(file, offset, &data).await {
                        model.resize(model.len().max(offset + data.len()), 0);
                        model[offset..][..data.len()].copy_from_slice(&data);
                    }
                }
            }
            assert!(bench.read(file).await == model);
        }
        bench.fill(None);
        sleep(Duration::from_secs(3)).await;
        bench.store.cleaner.release_freed_space().await.unwrap();
        open.seal_all().await.unwrap();
        assert!(open.is_empty() && !model.is_empty() && bench.read(file).await == model);
        assert!(bench.store.space.reserved(&bench.store.members.roster()).iter().all(|(_, bytes)| bytes == 0));
    }
}
