//! What a rewrite has changed among the files that have been handed out, so that a cache of them can follow.

use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_meta::comparison::{ChangedEntry, Tree};
use parking_lot::Mutex;

use crate::paths::{NameSearch, Paths};
use crate::{Differences, Snapshotter};

/// The states that rewrites have replaced, and that a cache may still show.
#[derive(Default)]
pub(crate) struct FormerTrees(Mutex<Vec<Tree>>);

/// What a cache must ask for again.
#[derive(Debug, Default)]
pub struct Stale {
    /// Files whose attributes may have changed.
    pub files: Vec<Inode>,
    /// Paths that may mean another file, or none. Each is a list of names, and they are in order.
    pub paths: Vec<Vec<Vec<u8>>>,
}

impl Snapshotter {
    /// To be called when a rewrite has replaced a tree that was like this one.
    pub fn note_replaced(&self, former: Tree) {
        self.former_trees.0.lock().push(former);
    }

    /// What has gone stale since the last call.
    #[boxed]
    pub async fn take_stale(&self) -> Result<Stale, Error> {
        let is_held = |inode| inode == Inode::ROOT || self.metadata.inode_refs.is_held(inode);
        let (mut files, mut names, mut search) = (Vec::new(), Vec::new(), NameSearch::default());
        let former_trees = std::mem::take(&mut *self.former_trees.0.lock());
        for former in former_trees {
            let mut differences = Differences::new(&self.metadata, former, Tree::Present);
            while let Some(file) = differences.next_file().await? {
                if !is_held(file.inode) {
                    continue;
                }
                files.push(file.inode);
                let Some(record) = &file.new else { continue };
                search.want(file.inode, record);
                // A cache may also remember that there was no such name.
                let mut note = |entry: ChangedEntry| {
                    let matters = entry.new.is_some() || entry.old.is_some_and(|old| is_held(old.inode));
                    names.extend(matters.then_some((file.inode, entry.name)));
                };
                differences.entries(&file, &mut note).await?;
            }
        }
        names.extend(search.run(&self.metadata, Tree::Present).await?.into_iter().map(|(_, name)| name));
        let dirs = Paths::find(&self.metadata, Tree::Present, names.iter().map(|(dir, _)| *dir).collect()).await?;
        let components = names.iter().filter_map(|name| dirs.components(name));
        let mut paths: Vec<Vec<Vec<u8>>> = components.map(|path| path.into_iter().map(Vec::from).collect()).collect();
        paths.sort();
        paths.dedup();
        Ok(Stale { files, paths })
    }
}
