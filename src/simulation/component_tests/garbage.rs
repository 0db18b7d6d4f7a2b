use std::collections::BTreeSet;

use mendfs_codes::Positions;
use mendfs_store::Purpose;
use mendfs_stripe::StripeId;
use rand::RngExt;

use crate::bench::Bench;

#[tokio::test(start_paused = true)]
async fn a_chunk_goes_only_after_a_later_cut_is_durable_and_takes_room_until_then() {
    let mut bench = Bench::new(1, None).await;
    let (store, all) = (bench.store.clone(), Positions::all(6));
    let (garbage, layout) =
        (&store.garbage, store.space.reserve_stripe("default", Purpose::Write).await.unwrap().layout().clone());
    let draft = |id| store.members.roster().draft(StripeId(id), &layout, 1000, 7);
    // The stripes that are recorded, discarded, cut and committed.
    let [mut recorded, mut fresh, mut cut, mut committed]: [Vec<u64>; 4] = Default::default();
    for id in 1..300 {
        match bench.random.random_range(0..7) {
            0..3 => {
                let stripe = draft(id);
                let unrecorded = garbage.expect(&stripe, all);
                assert!(garbage.expects(stripe.id));
                stripe.write(vec![1; 1000].into(), all).await;
                let is_recorded = bench.random.random();
                if is_recorded {
                    unrecorded.dismiss()
                } else {
                    drop(unrecorded)
                }
                assert!(!garbage.expects(stripe.id));
                if is_recorded { &mut recorded } else { &mut fresh }.push(id);
            }
            3 => {
                let dead = recorded.pop().inspect(|&id| garbage.discard(StripeId(id), &draft(id).record, &layout, all));
                fresh.extend(dead);
            }
            4 => {
                garbage.cut();
                cut.append(&mut fresh);
            }
            5 => {
                assert_eq!(garbage.mark_committed(), !cut.is_empty());
                committed.append(&mut cut);
            }
            _ => {
                garbage.clone().collect().await;
                committed.clear();
            }
        }
        let dead_chunks = [&fresh[..], &cut, &committed].concat();
        let chunks = recorded.iter().chain(&dead_chunks).flat_map(|&id| all.iter().map(move |at| draft(id).chunk(at)));
        assert_eq!(bench.chunks(), chunks.collect::<BTreeSet<_>>());
        assert_eq!(garbage.bytes().on(layout.nodes[0]), dead_chunks.len() as u64 * draft(id).geometry(0).file_bytes());
        assert_eq!(garbage.awaits_commit(), fresh.len() + cut.len() > 0);
    }
}
