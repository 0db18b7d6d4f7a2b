//! The paths of files in any one state of the tree.
//!
//! A file records how many names it has, and not which. So cheap ways to find them are tried first, until none lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::file::{FileKind, Inode};
use mendfs_error::Error;
use mendfs_meta::InodeRecord;
use mendfs_meta::comparison::{ChangedEntry, Tree};
use mendfs_store::MetadataStore;

use crate::Differences;

const ROWS_A_STEP: usize = 4096;

/// A directory, and a name in it.
pub(crate) type Name = (Inode, Vec<u8>);

/// Files whose names are wanted.
#[derive(Default)]
pub(crate) struct NameSearch {
    /// How many names each has yet to be found under.
    lacking: BTreeMap<Inode, u32>,
    found: BTreeSet<(Inode, Name)>,
}

impl NameSearch {
    pub(crate) fn want(&mut self, inode: Inode, record: &InodeRecord) {
        if inode != Inode::ROOT {
            self.lacking.insert(inode, if record.kind == FileKind::Directory { 1 } else { record.links });
        }
    }

    fn note(&mut self, inode: Inode, name: Name) {
        if let Some(lacking) = self.lacking.get_mut(&inode)
            && self.found.insert((inode, name))
        {
            *lacking = lacking.saturating_sub(1);
            if *lacking == 0 {
                self.lacking.remove(&inode);
            }
        }
    }

    fn check(&mut self, metadata: &MetadataStore, tree: Tree, (dir, cookie): (Inode, u64)) -> Result<(), Error> {
        let listed = metadata.read().directories().listed(tree.place(dir), cookie)?;
        listed.into_iter().for_each(|listed| self.note(listed.inode.plain(), (dir, listed.name)));
        Ok(())
    }

    /// Each file with each of its names.
    pub(crate) async fn run(
        mut self,
        metadata: &Arc<MetadataStore>,
        tree: Tree,
    ) -> Result<BTreeSet<(Inode, Name)>, Error> {
        if self.lacking.is_empty() {
            return Ok(self.found);
        }
        // The placement index knows the present tree. What that has lost since is among the differences.
        let files = self.lacking.keys().copied().collect();
        let listings = metadata.ask_placement(move |placement, catalog| placement.listings(catalog, &files)).await;
        for &listing in listings.iter().flatten() {
            self.check(metadata, tree, listing)?;
            tokio::task::coop::consume_budget().await;
        }
        let mut since = Differences::new(metadata, tree, Tree::Present);
        while listings.is_some()
            && !self.lacking.is_empty()
            && let Some(dir) = since.next_file().await?
        {
            let mut note = |entry: ChangedEntry| {
                entry.old.into_iter().for_each(|old| self.note(old.inode, (dir.inode, entry.name.clone())));
            };
            since.entries(&dir, &mut note).await?;
        }
        let mut next = Some((tree.place(Inode::ROOT), 0));
        while let Some((dir, cookie)) = next.filter(|_| !self.lacking.is_empty()) {
            let rows: Vec<_> =
                since.look(|seen, _| seen.directories().listings(dir, cookie).take(ROWS_A_STEP).collect())?;
            next = rows.get(ROWS_A_STEP - 1).map(|last| (last.dir, last.cookie + 1));
            rows.into_iter().for_each(|row| self.note(row.inode.plain(), (row.dir.plain(), row.name)));
            tokio::task::yield_now().await;
        }
        Ok(self.found)
    }
}

/// The names of some directories, and of all above them.
pub(crate) struct Paths(BTreeMap<Inode, Name>);

impl Paths {
    pub(crate) async fn find(metadata: &Arc<MetadataStore>, tree: Tree, dirs: BTreeSet<Inode>) -> Result<Self, Error> {
        let (mut search, mut seen) = (NameSearch::default(), BTreeSet::new());
        for mut dir in dirs {
            while seen.insert(dir) {
                let record = metadata.read().files().get(tree.place(dir))?.filter(|_| dir != Inode::ROOT);
                let Some((parent, record)) = record.and_then(|record| Some((record.parent?.plain(), record))) else {
                    break;
                };
                search.want(dir, &record);
                // Until it is renamed, its number is its cookie.
                search.check(metadata, tree, (parent, dir.0))?;
                dir = parent;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(Self(search.run(metadata, tree).await?.into_iter().collect()))
    }

    /// The names on the way from the root. `None` if the present tree has lost a directory during the search.
    pub(crate) fn components<'a>(&'a self, name: &'a Name) -> Option<Vec<&'a [u8]>> {
        let upwards: Vec<&Name> =
            std::iter::successors(Some(name), |(dir, _)| self.0.get(dir)).take(self.0.len() + 1).collect();
        (upwards.last()?.0 == Inode::ROOT).then(|| upwards.into_iter().rev().map(|(_, name)| &name[..]).collect())
    }

    pub(crate) fn path(&self, name: &Name) -> Option<Vec<u8>> {
        self.components(name).map(|components| components.join(&b'/'))
    }
}
