use futures::future::join;
use rand::RngExt;

use crate::bench::Bench;

#[tokio::test(start_paused = true)]
async fn a_replay_gives_a_state_that_existed_and_none_older_than_the_last_commit() {
    for seed in 0..4 {
        let mut bench = Bench::new(seed, None).await;
        let file = bench.new_file();
        bench.store.log.commit().await.unwrap();
        // The file's content at the last commit, and every content since.
        let mut allowed = vec![Vec::new()];
        for step in 0..80u8 {
            let (store, mut now) = (bench.store.clone(), allowed[allowed.len() - 1].clone());
            let is_committed = match bench.random.random_range(0..12) {
                0..2 => store.log.commit().await.is_ok(),
                2 => store.log.relocate().await.is_ok(),
                3 => store.checkpointer.commit_tidily(true).await.is_ok(),
                4 => {
                    let drive = bench.random.random_range(0..6);
                    bench.fill(Some(drive).filter(|&drive| drive < 3));
                    false
                }
                5 => {
                    bench.cut_power_and_open().await;
                    now = bench.read(file).await;
                    assert!(allowed.contains(&now), "seed {seed}, step {step}");
                    true
                }
                _ => {
                    let data = vec![step; 1 << bench.random.random_range(0..14)];
                    if bench.write(file, now.len(), &data).await {
                        now.extend(data);
                    }
                    false
                }
            };
            allowed.retain(|_| !is_committed);
            allowed.push(now);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_journal_that_moves_by_choice_is_safe_all_the_while() {
    let bench = Bench::new(0, None).await;
    let (log, journal) = (&bench.store.log, || bench.store.members.roster().view.journal.id);
    let before = journal();
    let watch = async {
        while journal() == before {
            assert!(log.is_safe());
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    };
    join(log.relocate(), watch).await.0.unwrap();
}
