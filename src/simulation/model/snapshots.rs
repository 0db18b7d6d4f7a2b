//! Snapshots in the model: copies of the tree, which the root carries along.

use std::sync::Arc;

use mendfs_fs::Inode;

use super::{File, Ranges, Tree};

/// How the names of the snapshots that restoring takes begin. The model knows no more of them.
pub const BEFORE_RESTORE: &str = "before-restore";

impl Tree {
    pub fn snapshots(&self) -> &[(String, Self)] {
        &self.0[&Inode::ROOT].snapshots
    }

    /// As a snapshot shows it: with no preallocated space, no quotas and no snapshots.
    pub fn frozen(&self) -> Self {
        let frozen = |file: &File| File {
            preallocated: Ranges::default(),
            limits: None,
            counted_by: None,
            snapshots: Vec::new(),
            ..file.clone()
        };
        Self(self.0.iter().map(|(&inode, file)| (inode, Arc::new(frozen(file)))).collect())
    }

    pub fn restored(&self, earlier: &Self) -> Self {
        let mut tree = earlier.clone();
        tree.edit(Inode::ROOT).snapshots = [self.snapshots(), &[(BEFORE_RESTORE.into(), self.frozen())]].concat();
        tree
    }
}
