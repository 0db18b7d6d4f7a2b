//! An operator who holds nodes and pauses the pool between the other steps.

use std::collections::BTreeSet;
use std::time::Duration;

use mendfs_core::report::NodeState;
use mendfs_error::Error;
use mendfs_volume::Volume;
use rand::{RngExt, SeedableRng};

use crate::Random;
use crate::run::{NO_ROOM, Run};

/// One seed in this many has an operator.
const SEEDS_AN_OPERATOR: u64 = 4;
/// Longer than any run.
const HOLD: Duration = Duration::from_secs(1000 * 3600);

pub(crate) struct Operator {
    random: Option<Random>,
    /// The nodes whose hold was acknowledged while they were members.
    held: BTreeSet<String>,
    /// `None` after a command that failed or was cut short.
    is_paused: Option<bool>,
    pub has_paused: bool,
    has_acted: bool,
}

impl Operator {
    pub(crate) fn new(seed: u64) -> Self {
        let random = (seed % SEEDS_AN_OPERATOR == 1).then(|| Random::seed_from_u64(!seed));
        Self { random, held: BTreeSet::new(), is_paused: Some(false), has_paused: false, has_acted: false }
    }
}

impl Run {
    pub(super) async fn operate(&mut self, volume: &Volume) {
        let Some(random) = &mut self.operator.random else { return };
        let (choice, node) = (random.random_range(0..32), random.random_range(0..self.pool.design.nodes.len()));
        let (names, nodes) = ([format!("n{node}")], volume.summary().nodes);
        for name in self.operator.held.iter().filter(|_| !self.has_drained) {
            let is_given_up = matches!(nodes[name].state, NodeState::Draining | NodeState::Retired);
            assert!(!is_given_up, "{name} is held, and was given up");
        }
        self.operator.has_acted |= choice < 8;
        match choice {
            0..4 => {
                tracing::info!("hold {names:?}");
                if self.answered(volume.hold_nodes(&names, HOLD).await).is_some_and(|leaving| leaving.is_empty()) {
                    self.operator.held.extend(names);
                }
            }
            4 => {
                tracing::info!("release {names:?}");
                let was_held = self.operator.held.remove(&names[0]) && !self.has_drained;
                let released = self.answered(volume.release_nodes(&names).await);
                assert!(!was_held || released.is_none_or(|released| released == names), "a hold is forgotten");
            }
            5..8 => {
                let (pauses, was_paused) = (choice < 7, self.operator.is_paused.take());
                tracing::info!("set paused: {pauses}");
                self.operator.has_paused |= pauses;
                if let Some(has_changed) = self.answered(volume.set_paused(pauses).await) {
                    assert!(was_paused.is_none_or(|was| has_changed == (was != pauses)), "a pause is forgotten");
                    self.operator.is_paused = Some(pauses);
                }
            }
            _ => {}
        }
    }

    fn answered<T>(&self, outcome: Result<T, Error>) -> Option<T> {
        self.excuse(outcome.map_err(|error| match error {
            Error::NoSpace => format!("{NO_ROOM} an operator's word: NoSpace"),
            error => format!("{error:?}"),
        }))
    }

    /// For a pool whose faults have stopped.
    pub(crate) async fn lift_holds_and_pause(&mut self, volume: &Volume) {
        if !self.operator.has_acted {
            return;
        }
        tracing::info!("release every node, and resume");
        (self.operator.held, self.operator.is_paused) = Default::default();
        let names: Vec<_> = (0..self.pool.design.nodes.len()).map(|node| format!("n{node}")).collect();
        if volume.release_nodes(&names).await.is_err() {
            // The nodes that were destroyed may have been the majority.
            volume.repair().await.unwrap();
            volume.release_nodes(&names).await.unwrap();
        }
        volume.set_paused(false).await.unwrap();
        (self.operator.is_paused, self.operator.has_acted) = (Some(false), false);
    }
}
