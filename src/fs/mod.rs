//! Files and directories. Knows nothing of FUSE, and leaves checking permissions to its caller.
//!
//! Each operation checks everything before it changes anything, under one hold of the store's
//! lock, so it is committed whole or not at all. One that changes no data may be dropped while it waits, and has
//! then changed nothing.

mod access_list;
mod allocate;
mod attributes;
mod clock;
mod copy;
mod create;
mod data;
mod error;
mod flags;
mod headroom;
mod listing;
mod names;
mod quotas;
mod rename;
mod xattrs;

use std::sync::Arc;

use tokio::time::Instant;

pub use self::access_list::{ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR};
pub use self::error::FsError;
pub use self::xattrs::POLICY_XATTR;
use crate::config::DEFAULT_POLICY;
use crate::environment::joined;
use crate::error::Error;
pub use crate::file::{
    AttrChange, Attributes, DirEntry, FileFlags, FileKind, Inode, Limits, NewFile, Quota, RenameMode, Seek, Timestamp,
    Usage, XattrMode,
};
use crate::heal::Healer;
use crate::meta::{InodeKey, InodeRecord};
use crate::store::{State, Store};

/// The files of an open volume.
#[derive(Clone)]
pub struct Filesystem {
    store: Arc<Store>,
    healer: Arc<Healer>,
    headroom: Arc<headroom::Headroom>,
}

impl Filesystem {
    pub(crate) fn new(healer: Arc<Healer>) -> Self {
        Self { store: healer.store.clone(), healer, headroom: Arc::default() }
    }

    /// Returns once every change so far, to any file, is durable.
    pub async fn fsync(&self) -> Result<(), FsError> {
        match self.store.commit().await {
            // Data that is coded takes less room than its copies in the journal.
            Err(Error::NoSpace) if self.store.seal_all().await.is_ok() => Ok(self.store.commit().await?),
            outcome => Ok(outcome?),
        }
    }

    /// What `df` shows.
    pub fn usage(&self) -> Usage {
        self.store.usage()
    }

    /// Counts one more reference to a file. A file with no name lives until all are forgotten.
    ///
    /// [`Self::lookup`], [`Self::create`] and [`Self::link`] count one themselves.
    pub fn remember(&self, inode: Inode) {
        self.store.lock().holds.remember(inode);
    }

    /// Gives up `count` references to a file.
    pub fn forget(&self, inode: Inode, count: u64) {
        let (is_writable, mut state) = (self.store.check_writable().is_ok(), self.store.lock());
        state.holds.forget(inode, count);
        // A fault of the index stays with it, and the next operation reports it.
        if !is_writable || state.reap_soon(inode).is_err() {
            state.holds.has_loose_orphans = true;
        }
    }

    /// Makes one change, given the present moment.
    async fn change<T>(&self, make: impl FnOnce(&mut State, Timestamp) -> Result<T, FsError>) -> Result<T, FsError> {
        self.store.admit().await?;
        let mut state = self.store.lock();
        state.changed = Some(Instant::now());
        make(&mut state, self.now())
    }

    /// Makes one change that adds to the metadata, if the journal has room for that.
    async fn grow<T>(&self, make: impl Fn(&mut State, Timestamp) -> Result<T, FsError>) -> Result<T, FsError> {
        if self.store.lock().is_cramped() {
            self.store.check_writable()?;
            // In a task of its own, so that a caller that gives up leaves no move half done.
            joined(self.store.runtime.spawn(self.clone().uncramp())).await?;
        }
        self.change_within_quotas(make).await
    }

    async fn uncramp(self) -> Result<(), Error> {
        let mut search = self.healer.search_for_space().await;
        while self.store.lock().is_cramped() {
            search.widen(DEFAULT_POLICY).await?;
        }
        Ok(())
    }
}

fn file(state: &State, inode: Inode) -> Result<InodeRecord, FsError> {
    state.tables.get(&InodeKey { inode })?.ok_or(FsError::NotFound)
}

fn directory(state: &State, inode: Inode) -> Result<InodeRecord, FsError> {
    Some(file(state, inode)?).filter(|record| record.kind == FileKind::Directory).ok_or(FsError::NotDirectory)
}

fn regular(state: &State, inode: Inode) -> Result<InodeRecord, FsError> {
    let record = file(state, inode)?;
    match record.kind {
        FileKind::Regular => Ok(record),
        FileKind::Directory => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}

fn store(state: &mut State, inode: Inode, record: &InodeRecord) {
    state.tables.put(&InodeKey { inode }, record);
}
