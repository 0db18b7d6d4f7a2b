//! `snapshot diff`: the differences between two states of the tree, by path.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_base::boxed;
use mendfs_base::file::{FileKind, Inode};
use mendfs_error::Error;
use mendfs_meta::comparison::{ChangedEntry, Tree, Versions};

use crate::paths::{Name, NameSearch, Paths};
use crate::report::{Change, ChangeKind};
use crate::{Differences, Snapshotter};

/// The names that one number has lost and gained.
#[derive(Default)]
struct Names {
    lost: Vec<Name>,
    gained: Vec<Name>,
}

/// What is known before any path is.
#[derive(Default)]
struct Findings {
    names: BTreeMap<Inode, Names>,
    modified: NameSearch,
    is_root_modified: bool,
}

impl Snapshotter {
    /// In the order of the paths. With no `new`, the present tree takes its place.
    #[boxed]
    pub async fn diff<'a>(&'a self, old: &'a str, new: Option<&'a str>) -> Result<Vec<Change>, Error> {
        let tree = |name| self.named(&self.metadata.read(), name).map(|kept| Tree::Snapshot(kept.number));
        let (old, new) = (tree(old)?, new.map_or(Ok(Tree::Present), tree)?);
        let mut differences = Differences::new(&self.metadata, old, new);
        let Findings { names, modified, is_root_modified } = find(&mut differences).await?;
        let modified = modified.run(&self.metadata, new).await?;

        let old_dirs = names.values().flat_map(|names| &names.lost).map(|(dir, _)| *dir).collect();
        let new_names = names.values().flat_map(|names| &names.gained).chain(modified.iter().map(|(_, name)| name));
        let new_paths = Paths::find(&self.metadata, new, new_names.map(|(dir, _)| *dir).collect()).await?;
        let old_paths = Paths::find(&self.metadata, old, old_dirs).await?;

        let mut changes = Changes::default();
        changes.modified.extend(modified.iter().filter_map(|(_, name)| new_paths.path(name)));
        changes.modified.extend(is_root_modified.then(|| b".".to_vec()));
        for (inode, names) in names {
            changes.add(&differences.look(|_, both| both.versions(inode))?, names, [&old_paths, &new_paths]);
            tokio::task::coop::consume_budget().await;
        }
        Ok(changes.listed())
    }
}

async fn find(differences: &mut Differences) -> Result<Findings, Error> {
    let mut findings = Findings::default();
    while let Some(file) = differences.next_file().await? {
        let mut note = |ChangedEntry { name, old, new }| {
            if let Some(entry) = old {
                findings.names.entry(entry.inode).or_default().lost.push((file.inode, name.clone()));
            }
            if let Some(entry) = new {
                findings.names.entry(entry.inode).or_default().gained.push((file.inode, name));
            }
        };
        differences.entries(&file, &mut note).await?;
        if let Some((old, new)) = file.of_one_file()
            && differences.is_modified(&file, old, new).await?
        {
            findings.is_root_modified |= file.inode == Inode::ROOT;
            findings.modified.want(file.inode, new);
        }
    }
    Ok(findings)
}

#[derive(Default)]
struct Changes {
    removed: BTreeMap<Vec<u8>, FileKind>,
    added: BTreeMap<Vec<u8>, FileKind>,
    renamed: Vec<(Vec<u8>, Vec<u8>)>,
    modified: BTreeSet<Vec<u8>>,
}

impl Changes {
    /// A file that has lost one name and gained another was renamed.
    fn add(&mut self, file: &Versions, Names { mut lost, mut gained }: Names, [old, new]: [&Paths; 2]) {
        let is_one = file.of_one_file().is_some();
        if is_one {
            let kept = &BTreeSet::from_iter(lost.clone()) & &BTreeSet::from_iter(gained.clone());
            [&mut lost, &mut gained].into_iter().for_each(|names| names.retain(|name| !kept.contains(name)));
        }
        let mut lost = lost.iter().filter_map(|name| old.path(name)).peekable();
        let mut gained = gained.iter().filter_map(|name| new.path(name)).peekable();
        while is_one && lost.peek().is_some() && gained.peek().is_some() {
            self.renamed.extend(lost.next().zip(gained.next()));
        }
        self.removed.extend(lost.zip(file.old.iter().map(|record| record.kind).cycle()));
        self.added.extend(gained.zip(file.new.iter().map(|record| record.kind).cycle()));
    }

    fn listed(mut self) -> Vec<Change> {
        let plain = |change, path: &[u8]| Change { path: path.into(), change, from: None };
        let mut all = Vec::new();
        for (path, kind) in &self.added {
            // An editor saves by putting a new file in the old one's place.
            let is_replaced = *kind != FileKind::Directory && self.removed.get(path) == Some(kind);
            if is_replaced {
                self.removed.remove(path);
            }
            self.modified.remove(path);
            all.push(plain(if is_replaced { ChangeKind::Modified } else { ChangeKind::Added }, path));
        }
        all.extend(self.removed.keys().map(|path| plain(ChangeKind::Removed, path)));
        all.extend(self.modified.iter().map(|path| plain(ChangeKind::Modified, path)));
        let renamed = self.renamed.iter();
        all.extend(renamed.map(|(from, path)| Change { from: Some(from.clone()), ..plain(ChangeKind::Renamed, path) }));
        all.sort();
        all
    }
}
