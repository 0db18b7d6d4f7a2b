//! What two pools tell each other, and the next stream that follows from it.

use mendfs_meta::SnapshotId;
use serde::{Deserialize, Serialize};

use crate::SendOptions;

/// What a pool has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Site {
    /// The same for no other pool.
    pub pool: [u8; 16],
    /// The oldest first.
    pub snapshots: Vec<SiteSnapshot>,
    pub partial: Option<Partial>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteSnapshot {
    pub id: SnapshotId,
    pub name: String,
    /// Whether this pool took it only to replicate itself.
    pub is_transient: bool,
}

/// A stream of which a part has arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    pub id: SnapshotId,
    pub base: Option<SnapshotId>,
    pub token: String,
}

/// One stream that a target needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub id: SnapshotId,
    pub base: Option<SnapshotId>,
    pub options: SendOptions,
}

impl Site {
    fn position(&self, id: SnapshotId) -> Option<usize> {
        self.snapshots.iter().position(|snapshot| snapshot.id == id)
    }

    /// The newest of this pool's snapshots that the target has too.
    pub fn newest_common(&self, target: &Self) -> Option<&SiteSnapshot> {
        let theirs: std::collections::BTreeSet<SnapshotId> =
            target.snapshots.iter().map(|snapshot| snapshot.id).collect();
        self.snapshots.iter().rfind(|snapshot| theirs.contains(&snapshot.id))
    }

    /// The snapshots without which the target could not go on from where it is.
    pub fn needed_by(&self, target: &Self) -> Vec<SnapshotId> {
        let common = self.newest_common(target).map(|common| common.id);
        common.into_iter().chain(target.partial.as_ref().map(|partial| partial.id)).collect()
    }

    /// The next stream on the target's way to the snapshot `goal`; `None` if it is there, or that is gone.
    ///
    /// A stream that was broken off comes first. Then come the snapshots in between, unless `skips_history`.
    pub fn next_transfer(&self, target: &Self, goal: SnapshotId, skips_history: bool) -> Option<Transfer> {
        let base = self.newest_common(target);
        let first = base.and_then(|base| self.position(base.id)).map_or(0, |at| at + 1);
        let lacking = self.snapshots.get(first..=self.position(goal)?)?;
        let partial = target.partial.as_ref().filter(|partial| partial.base == base.map(|base| base.id));
        let resumed = partial.and_then(|partial| lacking.iter().find(|snapshot| snapshot.id == partial.id));
        let is_wanted = |snapshot: &&SiteSnapshot| snapshot.id == goal || !(skips_history || snapshot.is_transient);
        let next = resumed.or_else(|| lacking.iter().find(is_wanted))?;
        let resume = resumed.and(partial).map(|partial| partial.token.clone());
        let options = SendOptions { name: next.name.clone(), since: base.map(|base| base.name.clone()), resume };
        Some(Transfer { id: next.id, base: base.map(|base| base.id), options })
    }
}
