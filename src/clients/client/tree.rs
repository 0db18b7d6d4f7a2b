//! Looking at the tree: from the cache while the lease runs, and otherwise by asking.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::file::{Inode, Usage};
use mendfs_fs::{Attributes, POLICY_XATTR, Seek};
use rustix::io::Errno;
use tokio::time::Instant;

use super::Client;
use super::cache::Entry;
use super::calls::Phase;
use super::writing::Unstored;
use crate::ClientError;
use crate::protocol::{Fact, FileState, Name, Page, Query, Reply};

const MOST_NAME_BYTES: usize = 255;

/// A file's attributes, and what a cache above this one needs to know of them.
#[derive(Clone, Copy, Debug)]
pub struct Known {
    /// With what this client has buffered.
    pub attributes: Attributes,
    /// A directory's.
    pub parent: Option<Inode>,
    /// Whether some machine has appended to it within the last minute.
    pub is_being_appended: bool,
    /// Stays the same only while the file does.
    pub version: u64,
    /// For this long, no other machine's change returns before the [watcher](super::CacheWatcher) has been told.
    pub valid_for: Duration,
}

/// Some entries of a directory.
pub struct Listing {
    /// Each with its cookie and its name.
    pub entries: Vec<(u64, Bytes, Known)>,
    /// A cookie that no entry so far is beyond.
    pub end: u64,
}

fn state_in(facts: &[Fact], inode: Inode) -> Option<FileState> {
    facts.iter().find_map(|fact| match fact {
        Fact::File(state) if state.attributes.inode == inode => Some(*state),
        _ => None,
    })
}

fn with_unstored(mut attributes: Attributes, unstored: Option<Unstored>) -> Attributes {
    if let Some(Unstored { end, bytes, modified }) = unstored {
        attributes.size = attributes.size.max(end);
        attributes.data_bytes = attributes.size.min(attributes.data_bytes + bytes);
        (attributes.modified, attributes.changed) = (modified, modified);
    }
    attributes
}

impl Client {
    /// What `look` finds in the cache, which is used only while the lease runs.
    pub(super) async fn cached<T>(
        &self,
        inode: Inode,
        look: impl FnOnce(&Entry) -> Option<T>,
    ) -> Result<Option<T>, ClientError> {
        self.connection().await?;
        let found = self.cache.lock().get(inode).and_then(look);
        // This process may have been paused meanwhile.
        Ok(found.filter(|_| !self.lease_left().is_zero()))
    }

    pub(super) fn lease_left(&self) -> Duration {
        match *self.phase.borrow() {
            Phase::Joined(_, until) => until.saturating_duration_since(Instant::now()),
            _ => Duration::ZERO,
        }
    }

    /// From the cache, or else from `facts` that were asked for after the caller's call began.
    ///
    /// Buffered data ceases to count only after the owner's word of it has been cached, so it is looked at first.
    pub(super) fn known(&self, inode: Inode, facts: &[Fact]) -> Option<Known> {
        let unstored = self.buffers.unstored(inode);
        let cached = self.cache.lock().get(inode).and_then(|entry| Some((entry.state?, entry.version)));
        let (state, version, valid_for) = match (cached, self.lease_left()) {
            (Some((state, version)), left) if !left.is_zero() => (state, version, left),
            _ => (state_in(facts, inode)?, self.cache.lock().new_version(), Duration::ZERO),
        };
        let is_recent = || (self.world.clock)().seconds() < state.attributes.changed.seconds() + 60;
        let (attributes, is_being_appended) =
            (with_unstored(state.attributes, unstored), state.is_appended && is_recent());
        Some(Known { attributes, parent: state.parent, is_being_appended, version, valid_for })
    }

    /// As [`Self::known`], and asks if neither has it, or if the answer may lack data that has been stored since.
    pub(super) async fn known_or_ask(self: &Arc<Self>, inode: Inode, facts: &[Fact]) -> Result<Known, ClientError> {
        let is_written = self.buffers.is_written(inode);
        if let Some(known) = self.known(inode, if is_written { &[] } else { facts }) {
            return Ok(known);
        }
        let unstored = self.buffers.unstored(inode);
        let known = self.known(inode, &self.ask(Query::File(inode)).await?.facts).ok_or(ClientError::Garbled)?;
        let unstored = unstored.filter(|_| known.valid_for.is_zero());
        Ok(Known { attributes: with_unstored(known.attributes, unstored), ..known })
    }

    /// Whether the [watcher](super::CacheWatcher) has yet to hear that this is out of date.
    pub fn is_current(&self, known: &Known) -> bool {
        let is_cached = self.cache.lock().get(known.attributes.inode).is_some_and(|it| it.version == known.version);
        // This process may have been paused since it was looked up.
        is_cached && self.has_lease()
    }

    /// What `stat` shows.
    pub async fn attributes(self: &Arc<Self>, inode: Inode) -> Result<Known, ClientError> {
        self.known_or_ask(inode, &[]).await
    }

    /// The file that has a name, if any.
    pub async fn lookup(self: &Arc<Self>, dir: Inode, name: &[u8]) -> Result<Option<Known>, ClientError> {
        if name.len() > MOST_NAME_BYTES {
            return Err(ClientError::of(Errno::NAMETOOLONG));
        }
        match self.cached(dir, |entry| entry.name(name)).await? {
            Some(None) => return Ok(None),
            Some(Some(inode)) if let Some(known) = self.known(inode, &[]) => return Ok(Some(known)),
            _ => {}
        }
        let facts = self.ask(Query::Lookup(Name::new(dir, name))).await?.facts;
        match facts.last() {
            Some(Fact::Name(_, Some(inode))) => self.known_or_ask(*inode, &facts).await.map(Some),
            Some(Fact::Name(_, None)) => Ok(None),
            _ => Err(ClientError::Garbled),
        }
    }

    /// At least one of the entries with cookies above `after`, if there is any, and up to `limit`.
    #[boxed]
    pub async fn list(self: Arc<Self>, dir: Inode, after: u64, limit: usize) -> Result<Listing, ClientError> {
        if let Some(Page { entries, end, .. }) = self.cached(dir, |entry| entry.page(after, limit)).await? {
            let known = |(cookie, name, inode)| Some((cookie, name, self.known(inode, &[])?));
            if let Some(entries) = entries.into_iter().map(known).collect() {
                return Ok(Listing { entries, end });
            }
        }
        let facts = self.ask(Query::List { dir, after }).await?.facts;
        let Some(Fact::Page(_, page)) = facts.last() else { return Err(ClientError::Garbled) };
        let mut entries = Vec::new();
        for (cookie, name, inode) in page.entries.iter().take(limit) {
            entries.push((*cookie, name.clone(), self.known_or_ask(*inode, &facts).await?));
        }
        Ok(Listing { entries, end: page.end })
    }

    /// A symlink's target.
    #[boxed]
    pub async fn read_link(self: Arc<Self>, inode: Inode) -> Result<Bytes, ClientError> {
        if let Some(target) = self.cached(inode, Entry::target).await? {
            return Ok(target);
        }
        match self.ask(Query::Target(inode)).await?.facts.pop() {
            Some(Fact::Target(_, target)) => Ok(target),
            _ => Err(ClientError::Garbled),
        }
    }

    /// The value of an extended attribute, if the file has it.
    pub async fn xattr(self: &Arc<Self>, inode: Inode, name: &[u8]) -> Result<Option<Bytes>, ClientError> {
        // A policy is not stored as an attribute, and may change with the pool file.
        let is_stored = name != POLICY_XATTR.as_bytes() && (1..=MOST_NAME_BYTES).contains(&name.len());
        if let Some(value) = self.cached(inode, |entry| entry.xattr(name).filter(|_| is_stored)).await? {
            return Ok(value);
        }
        match self.ask(Query::Xattr(inode, Bytes::copy_from_slice(name))).await?.facts.pop() {
            Some(Fact::Xattr(.., value)) => Ok(value),
            _ => Err(ClientError::Garbled),
        }
    }

    /// The names of a file's extended attributes.
    #[boxed]
    pub async fn xattr_names(self: Arc<Self>, inode: Inode) -> Result<Vec<Bytes>, ClientError> {
        if let Some(names) = self.cached(inode, Entry::xattr_names).await? {
            return Ok(names);
        }
        match self.ask(Query::XattrNames(inode)).await?.facts.pop() {
            Some(Fact::XattrNames(_, names)) => Ok(names),
            _ => Err(ClientError::Garbled),
        }
    }

    /// The first data, or the first hole, at or after `offset`.
    #[boxed]
    pub async fn seek(self: Arc<Self>, inode: Inode, offset: u64, wanted: Seek) -> Result<u64, ClientError> {
        self.flush(inode).await;
        match self.ask(Query::Seek(inode, offset, wanted)).await?.reply {
            Reply::Number(offset) => Ok(offset),
            _ => Err(ClientError::Garbled),
        }
    }

    /// What `df` shows for a file.
    #[boxed]
    pub async fn usage(self: Arc<Self>, inode: Inode) -> Result<Usage, ClientError> {
        match self.ask(Query::Usage(inode)).await?.reply {
            Reply::Usage(usage) => Ok(usage),
            _ => Err(ClientError::Garbled),
        }
    }
}
