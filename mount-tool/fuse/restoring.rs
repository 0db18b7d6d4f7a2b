//! Making the kernel forget what a restore has changed. All other names stay, and so does what is mounted on them.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use anyhow::{Context, Result};
use mendfs_core::fs::{DirEntry, Filesystem, FsError, Inode};

use super::Shared;
use super::helper::{self, HelperProcess, Task};
use super::revalidation::Walk;
use crate::errors::one_line;
use crate::mounts::Mounted;

const ENTRIES_A_STEP: usize = 1024;
/// The snapshot that a restore takes of the former tree has a name that begins so.
const FORMER_TREE: &[u8] = b"before-restore";

/// What the kernel may know of the tree.
pub struct CachedTree {
    pub(super) shared: Arc<Shared>,
    pub(super) mounted: Mounted,
}

impl CachedTree {
    /// Has the kernel write back whatever it may hold. Returns `false` if the mount is detached or covered.
    pub async fn flush_pages(&self) -> Result<bool> {
        if self.shared.files.may_any_have_dirty_pages() { self.shared.barrier.flush().await } else { Ok(true) }
    }

    /// Runs `restore`, and has the kernel forget what it changed, whether or not it succeeds.
    pub async fn across<T>(&self, restore: impl Future<Output = Result<T>>) -> Result<T> {
        let earlier_end = self.shared.fs.listing_end(Inode::ROOT)?;
        let outcome = restore.await;
        let forgotten = self.forget_changes(earlier_end).await.or_else(|error| {
            tracing::warn!("having the kernel forget all names, and mounts inside: {}", one_line(&error));
            self.shared.kernel.forget_names().map_err(|_| error)
        });
        let restored = outcome?;
        forgotten.context("restored, but the kernel may still show former files until the pool is mounted again")?;
        Ok(restored)
    }

    async fn forget_changes(&self, earlier_end: u64) -> Result<()> {
        let shared = self.shared.clone();
        let compare = move || {
            let cached: HashSet<Inode> = shared.fs.remembered().into_iter().chain([Inode::ROOT]).collect();
            // It fails only once the connection is gone.
            cached.iter().for_each(|&inode| drop(shared.kernel.forget_attributes(inode)));
            changed_names(&shared.fs, &cached, earlier_end)
        };
        let walk = tokio::task::spawn_blocking(compare).await??;
        if walk.steps().is_empty() {
            return Ok(());
        }
        let place = helper::mount_points(&self.mounted)?.into_iter().find(|place| place.shows_root);
        let place = place.context("the mount is detached or covered")?;
        HelperProcess::start(Task::RevalidateNames, &place.point)?.finish(walk.steps()).await
    }
}

/// The names in `cached` directories that differ from those of a tree which was replaced after `earlier_end`.
fn changed_names(fs: &Filesystem, cached: &HashSet<Inode>, earlier_end: u64) -> Result<Walk, FsError> {
    let mut on_the_way = HashSet::from([Inode::ROOT]);
    for mut dir in cached.iter().copied() {
        while let Ok(parent) = fs.parent(dir)
            && on_the_way.insert(dir)
        {
            dir = parent;
        }
    }
    let (mut walk, mut snapshots) = (Walk::default(), Listing::new(fs, Inode::SNAPSHOTS, earlier_end));
    while let Some(snapshot) = snapshots.next_if(|_| true)? {
        if snapshot.name.starts_with(FORMER_TREE) {
            // A snapshot's files are numbered from its root on, as the tree's are.
            let shift = snapshot.attributes.inode.0 - Inode::ROOT.0;
            Comparison { fs, cached, on_the_way: &on_the_way, shift }.add_to(&mut walk)?;
        }
    }
    Ok(walk)
}

/// Of the tree with a snapshot.
struct Comparison<'a> {
    fs: &'a Filesystem,
    cached: &'a HashSet<Inode>,
    /// The cached directories, and those above them.
    on_the_way: &'a HashSet<Inode>,
    /// How much higher a file's number is in the snapshot.
    shift: u64,
}

impl Comparison<'_> {
    fn add_to(&self, walk: &mut Walk) -> Result<(), FsError> {
        let mut levels = vec![self.compare(Inode::ROOT, walk)?];
        while let Some(level) = levels.last_mut() {
            if let Some(dir) = level.pop() {
                walk.enter(dir.name);
                levels.push(self.compare(dir.attributes.inode, walk)?);
            } else if levels.pop().is_some() && !levels.is_empty() {
                walk.leave();
            }
        }
        Ok(())
    }

    /// Checks the names that differ in one directory. Returns the directories in it that are on the way.
    fn compare(&self, dir: Inode, walk: &mut Walk) -> Result<Vec<DirEntry>, FsError> {
        let (mut former, mut present) =
            (Listing::new(self.fs, Inode(dir.0 + self.shift), 0), Listing::new(self.fs, dir, 0));
        let mut below = Vec::new();
        loop {
            let (entry, mut is_same) = (present.next_if(|_| true)?, false);
            let reach = entry.as_ref().map_or(u64::MAX, |entry| entry.cookie);
            while let Some(old) = former.next_if(|old| old.cookie <= reach)? {
                let inode = Inode(old.attributes.inode.0 - self.shift);
                is_same = entry.as_ref().is_some_and(|new| {
                    (&new.name, new.attributes.inode, new.attributes.revision)
                        == (&old.name, inode, old.attributes.revision)
                });
                if !is_same && self.cached.contains(&inode) {
                    walk.check(&old.name);
                }
            }
            let Some(entry) = entry else { return Ok(below) };
            // The kernel may remember that there is no such name.
            if !is_same {
                walk.check(&entry.name);
            }
            if self.on_the_way.contains(&entry.attributes.inode) {
                below.push(entry);
            }
        }
    }
}

/// A directory's entries in the order of their cookies. One that does not exist has none.
struct Listing<'a> {
    fs: &'a Filesystem,
    dir: Inode,
    after: u64,
    entries: VecDeque<DirEntry>,
    is_exhausted: bool,
}

impl<'a> Listing<'a> {
    fn new(fs: &'a Filesystem, dir: Inode, after: u64) -> Self {
        Self { fs, dir, after, entries: VecDeque::new(), is_exhausted: false }
    }

    fn next_if(&mut self, is_wanted: impl Fn(&DirEntry) -> bool) -> Result<Option<DirEntry>, FsError> {
        if self.entries.is_empty() && !self.is_exhausted {
            self.entries = match self.fs.list(self.dir, self.after, u64::MAX, ENTRIES_A_STEP) {
                Err(FsError::NotFound) => VecDeque::new(),
                entries => entries?.into(),
            };
            self.is_exhausted = self.entries.len() < ENTRIES_A_STEP;
            self.after = self.entries.back().map_or(self.after, |last| last.cookie);
        }
        Ok(if self.entries.front().is_some_and(is_wanted) { self.entries.pop_front() } else { None })
    }
}
