//! Snapshots, and the directory that shows them. It is in no listing, so that nothing walks into it unasked.

use mendfs_base::boxed;
use mendfs_meta::{Listed, Transaction};
use mendfs_snapshot::report::Snapshot;

use super::{Filesystem, FsError, Inode};

/// The names of that directory in the root, from the first snapshot on. A real file of such a name hides it.
pub const SNAPSHOTS_NAMES: [&str; 2] = [".snapshots", ".mendfs-snapshots"];

/// What a name that has no entry stands for.
pub(super) fn find(txn: &Transaction, dir: Inode, name: &[u8]) -> Result<Option<Inode>, FsError> {
    Ok(match dir {
        Inode::ROOT if SNAPSHOTS_NAMES.iter().any(|own| own.as_bytes() == name) => {
            txn.snapshots().have_existed()?.then_some(Inode::SNAPSHOTS)
        }
        Inode::SNAPSHOTS => txn.snapshots().named(name)?.map(|(number, _)| Inode::ROOT.in_snapshot(number)),
        _ => None,
    })
}

/// The snapshots whose cookies are above `after`.
pub(super) fn listing<'a>(txn: &'a Transaction, after: u64) -> impl Iterator<Item = Listed> + use<'a> {
    let all = txn.snapshots().all();
    all[all.partition_point(|(_, snapshot)| snapshot.era <= after)..].iter().map(|(number, snapshot)| Listed {
        dir: Inode::SNAPSHOTS,
        name: snapshot.name.clone().into(),
        inode: Inode::ROOT.in_snapshot(*number),
        cookie: snapshot.era,
    })
}

impl Filesystem {
    /// Keeps the whole tree as it is, and returns once that is durable.
    #[cfg_attr(not(doc), boxed)]
    pub async fn take_snapshot(&self, name: &str) -> Result<(), FsError> {
        self.inner.snapshotter.take(name).await?;
        self.fsync().await
    }

    /// Returns once what only that snapshot held has been freed.
    #[cfg_attr(not(doc), boxed)]
    pub async fn delete_snapshot(&self, name: &str) -> Result<(), FsError> {
        Ok(self.inner.snapshotter.delete(name).await?)
    }

    /// Makes the tree what it was, all at once. Returns the name of a snapshot that is first taken of what it is.
    #[cfg_attr(not(doc), boxed)]
    pub async fn restore_snapshot(&self, name: &str) -> Result<String, FsError> {
        let kept = self.inner.snapshotter.restore(name).await?;
        self.fsync().await.map(|()| kept)
    }

    /// The oldest first.
    #[cfg_attr(not(doc), boxed)]
    pub async fn snapshots(&self) -> Result<Vec<Snapshot>, FsError> {
        Ok(self.inner.snapshotter.list().await?)
    }

    /// The files of the present tree that have been handed out and not forgotten.
    pub fn remembered(&self) -> Vec<Inode> {
        self.inner.metadata.inode_refs.held()
    }
}
