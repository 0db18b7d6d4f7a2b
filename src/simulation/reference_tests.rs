//! Random changes with no faults: after each, the filesystem must show the reference tree.

use mendfs_fs::Inode;
use mendfs_store::OpenOptions;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use rand::SeedableRng;

use super::client::{self, Seen};
use super::history::History;
use super::machine::Machine;
use super::pools::{DESIGNS, Pool};
use super::{Random, runtime, workload};

mod copies;
mod walks;

#[derive(Clone, Debug)]
enum Step {
    /// The seed from which a change is drawn to suit the tree. So any step can be shrunk away.
    Change(u64),
    TightQuota(u64),
    Snapshot(u64),
    SetPolicy(u64),
    Sync,
    Remount,
}

async fn follow(pool: Pool, steps: Vec<Step>) {
    let machine = Machine::new(0, pool.drives());
    let mut volume = pool.start(&machine).await;
    let (mut tree, mut album) = (History::new().now().clone(), workload::Album::default());
    for step in steps {
        match step {
            Step::Change(seed) | Step::TightQuota(seed) | Step::Snapshot(seed) => {
                let random = &mut Random::seed_from_u64(seed);
                let change = match step {
                    Step::Change(_) => workload::change(random, &tree),
                    Step::TightQuota(_) => workload::tight_quota(random, &tree),
                    _ => album.change(random, &tree),
                };
                // A clone, so that the model works out for itself where a copy stops.
                let outcome = client::apply(volume.fs(), &change.clone()).await;
                let named = outcome.as_ref().ok().copied().flatten();
                let expected = tree.after(&change, named.unwrap_or(Inode(0))).map(|after| tree = after);
                let expected = expected.map_err(|errno| errno.raw_os_error());
                assert_eq!(outcome.map(drop).map_err(|error| error.errno()), expected, "{change:?}");
                named.into_iter().for_each(|inode| volume.fs().forget(inode, 1));
            }
            Step::SetPolicy(seed) => {
                let (files, policy) = (tree.0.keys(), ["default", "other"][seed as usize % 2]);
                volume.set_policy(*files.clone().nth(seed as usize / 2 % files.len()).unwrap(), policy).await.unwrap();
            }
            Step::Sync => volume.sync().await.unwrap(),
            Step::Remount => {
                volume.close().await.unwrap();
                volume = pool.open(&machine, OpenOptions::default()).await.unwrap();
            }
        }
        assert_eq!(Seen::of(volume.fs()).await.tree, tree);
    }
}

fn step() -> impl Strategy<Value = Step> {
    let seed = || any::<u64>().no_shrink();
    prop_oneof![
        60 => seed().prop_map(Step::Change),
        2 => seed().prop_map(Step::TightQuota),
        2 => seed().prop_map(Step::Snapshot),
        2 => seed().prop_map(Step::SetPolicy),
        4 => Just(Step::Sync),
        2 => Just(Step::Remount),
    ]
}

proptest! {
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_filesystem_follows_the_reference_tree(design in 0..DESIGNS.len(), steps in prop::collection::vec(step(), 0..200)) {
        runtime().block_on(follow(Pool::new(DESIGNS[design]), steps));
    }
}
