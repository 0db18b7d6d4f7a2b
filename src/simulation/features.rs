//! The features that a run dwells on. Each is drawn by itself, so that every combination comes up.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Random;
use super::model::{Change, Tree};
use super::workload::{self, Album};

/// This many changes in ten are of a feature that the run dwells on.
const DWELLING_TENTHS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Feature {
    Snapshots,
    Copies,
    Quotas,
    Preallocation,
}

pub(super) struct Features {
    drawn: Vec<Feature>,
    album: Album,
}

impl Features {
    pub(super) fn draw(random: &mut Random) -> Self {
        let all = [Feature::Snapshots, Feature::Copies, Feature::Quotas, Feature::Preallocation];
        let drawn = all.into_iter().filter(|_| random.random_ratio(3, 5)).collect();
        tracing::info!("dwells on {drawn:?}");
        Self { drawn, album: Album::default() }
    }

    /// Whether quotas may refuse changes.
    pub(super) fn has_tight_quotas(&self) -> bool {
        self.drawn.contains(&Feature::Quotas)
    }

    pub(super) fn change(&mut self, random: &mut Random, tree: &Tree) -> Change {
        match self.drawn.choose(random).filter(|_| random.random_ratio(DWELLING_TENTHS, 10)) {
            Some(Feature::Snapshots) => self.album.change(random, tree),
            Some(Feature::Quotas) if random.random_ratio(1, 3) => workload::tight_quota(random, tree),
            Some(Feature::Copies) => change_like(random, tree, |change| matches!(change, Change::Copy { .. })),
            Some(Feature::Preallocation) => {
                change_like(random, tree, |change| matches!(change, Change::Allocate { .. }))
            }
            _ => workload::change(random, tree),
        }
    }
}

/// A change that is `wanted`, or else one that gives the tree a file for it.
fn change_like(random: &mut Random, tree: &Tree, wanted: impl Fn(&Change) -> bool) -> Change {
    loop {
        let change = workload::change(random, tree);
        if wanted(&change) || tree.0.values().all(|file| file.written.total() == 0) {
            return change;
        }
    }
}
