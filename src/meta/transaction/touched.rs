//! What a transaction changes of the tree, for those who keep copies of it.

use mendfs_base::file::Inode;

use super::Transaction;
use crate::keys::Key;
use crate::records::{EntryKey, InodeKey};

/// A file's row changes whenever its data, its attributes or its entries do. Data that only moves is not noted.
#[derive(Clone, Debug, Default)]
pub struct Touched {
    pub files: Vec<Inode>,
    /// Each a directory and a name in it.
    pub names: Vec<(Inode, Vec<u8>)>,
    /// Whether a snapshot comes or goes.
    pub snapshots: bool,
    /// Whether readers are shown another tree from now on, as when a restore begins.
    pub whole_tree: bool,
}

impl Touched {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.names.is_empty() && !self.snapshots && !self.whole_tree
    }
}

impl Transaction<'_> {
    /// By the changes that have not been published.
    pub fn touched(&self) -> Touched {
        let keys = || self.rows.keys();
        Touched {
            files: keys().filter_map(|key| Some(InodeKey::from_bytes(key)?.inode)).collect(),
            names: keys().filter_map(|key| EntryKey::from_bytes(key)).map(|key| (key.dir, key.name)).collect(),
            snapshots: self.new_snapshots.is_some(),
            whole_tree: self.eras.restoring != self.base.eras.restoring,
        }
    }
}
