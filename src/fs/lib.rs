//! Files and directories. Knows nothing of FUSE, and leaves checking permissions to its caller.
//!
//! Each operation is one transaction, so it is committed whole or not at all. One that changes no data may be dropped
//! while it waits, and has then changed nothing.

mod access_list;
mod allocate;
mod attributes;
mod clock;
mod copy;
mod create;
mod data;
mod error;
mod flags;
mod listing;
mod names;
mod observer;
mod quotas;
mod rename;
mod snapshots;
mod values;
mod write;
mod xattrs;

use std::sync::Arc;

use mendfs_base::boxed;
pub use mendfs_base::file::{FileFlags, FileKind, Inode, Limits, NewFile, Timestamp, Usage};
use mendfs_base::tasks::joined;
use mendfs_error::Error;
use mendfs_membership::Members;
use mendfs_meta::{InodeRecord, Transaction};
use mendfs_node::environment::World;
use mendfs_planner::config::DEFAULT_POLICY;
use mendfs_rebalance::Reclaimer;
use mendfs_snapshot::Snapshotter;
use mendfs_store::{
    Activity, Checkpointer, Cleaner, CommitLog, Components, Gate, MetadataStore, OpenStripes, Purpose, Reader, RowRoom,
    Space, TreeWriter,
};

pub use self::access_list::{ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR};
pub use self::error::FsError;
pub use self::observer::Observer;
pub use self::snapshots::SNAPSHOTS_NAMES;
pub use self::values::{AttrChange, Attributes, DirEntry, Quota, RenameMode, Seek, XattrMode};
pub use self::xattrs::POLICY_XATTR;

/// The files of an open volume.
#[derive(Clone)]
pub struct Filesystem {
    inner: Arc<Inner>,
    observer: Option<Arc<dyn Observer>>,
}

struct Inner {
    world: World,
    members: Arc<Members>,
    activity: Arc<Activity>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    reader: Arc<Reader>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    gate: Arc<Gate>,
    cleaner: Arc<Cleaner>,
    tree: Arc<TreeWriter>,
    reclaimer: Arc<Reclaimer>,
    snapshotter: Arc<Snapshotter>,
}

impl Filesystem {
    #[doc(hidden)]
    pub fn new(store: &Components, reclaimer: Arc<Reclaimer>, snapshotter: Arc<Snapshotter>) -> Self {
        let Components {
            world,
            members,
            activity,
            metadata,
            space,
            open,
            reader,
            log,
            checkpointer,
            gate,
            cleaner,
            tree,
            ..
        } = store.clone();
        Self {
            inner: Arc::new(Inner {
                world,
                members,
                activity,
                metadata,
                space,
                open,
                reader,
                log,
                checkpointer,
                gate,
                cleaner,
                tree,
                reclaimer,
                snapshotter,
            }),
            observer: None,
        }
    }

    /// Returns once every change so far, to any file, is durable.
    #[cfg_attr(not(doc), boxed)]
    pub async fn fsync(&self) -> Result<(), FsError> {
        let mut waits_since = None;
        loop {
            match self.inner.log.commit().await {
                Err(Error::NoSpace) => {
                    // Data that is coded takes less room than its copies in the journal.
                    let _the_commit_tells = self.inner.open.seal_all().await;
                    return Ok(self.inner.checkpointer.commit().await?);
                }
                Err(error) if self.inner.members.outwait(&error, &mut waits_since).await => {}
                outcome => return Ok(outcome?),
            }
        }
    }

    /// What `df` shows.
    pub fn usage(&self) -> Usage {
        self.inner.space.usage()
    }

    /// With those that are held and have no name.
    #[doc(hidden)]
    #[cfg(feature = "test-support")]
    pub fn file_count(&self) -> u64 {
        self.inner.metadata.read().files().count().unwrap()
    }

    /// Counts one more reference to a file. A file with no name lives until all are forgotten.
    ///
    /// [`Self::lookup`], [`Self::create`] and [`Self::link`] count one themselves.
    pub fn remember(&self, inode: Inode) {
        self.inner.metadata.inode_refs.remember(inode);
    }

    /// Gives up `count` references to a file.
    pub fn forget(&self, inode: Inode, count: u64) {
        self.inner.metadata.forget(inode, count);
    }

    /// Makes one change, given the present moment. It is made again if it had to be undone for want of room.
    async fn change<T>(&self, make: impl Fn(&mut Transaction, Timestamp) -> Result<T, FsError>) -> Result<T, FsError> {
        self.inner.tree.change(|change| self.stamped(change, &make)).await
    }

    /// Makes one change that adds something new to the metadata, if the nodes have room for that.
    async fn grow<T>(&self, make: impl Fn(&mut Transaction, Timestamp) -> Result<T, FsError>) -> Result<T, FsError> {
        if self.inner.metadata.row_room() > RowRoom::Plenty {
            self.inner.members.check_writable()?;
            // In a task of its own, so that a caller that gives up leaves no move half done.
            joined(self.inner.world.runtime.spawn(self.clone().make_room_for_rows())).await?;
        }
        self.within_quotas(|| self.inner.tree.grow(|change| self.stamped(change, &make))).await
    }

    fn stamped<T>(
        &self,
        change: &mut Transaction,
        make: impl FnOnce(&mut Transaction, Timestamp) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        self.inner.activity.note_changed();
        match &self.observer {
            None => make(change, self.now()),
            Some(observer) => observer::around(&**observer, change, self.now(), make),
        }
    }

    async fn make_room_for_rows(self) -> Result<(), Error> {
        let mut search = self.inner.reclaimer.search_for_space().await;
        while self.inner.metadata.row_room() > RowRoom::Plenty {
            search.widen(DEFAULT_POLICY, Purpose::Rows).await?;
        }
        Ok(())
    }
}

fn file(txn: &Transaction, inode: Inode) -> Result<InodeRecord, FsError> {
    txn.files().get(inode)?.ok_or(FsError::NotFound)
}

fn directory(txn: &Transaction, inode: Inode) -> Result<InodeRecord, FsError> {
    Some(file(txn, inode)?).filter(|record| record.kind == FileKind::Directory).ok_or(FsError::NotDirectory)
}

fn regular(txn: &Transaction, inode: Inode) -> Result<InodeRecord, FsError> {
    let record = file(txn, inode)?;
    match record.kind {
        FileKind::Regular => Ok(record),
        FileKind::Directory => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}
