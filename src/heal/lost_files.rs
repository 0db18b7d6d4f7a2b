//! Naming the files whose data cannot be read.

use std::collections::{BTreeMap, BTreeSet};

use super::{Healer, Walk};
use crate::error::Error;
use crate::file::Inode;
use crate::meta::{EntryKey, IndexError, InodeKey};
use crate::stripe::Layout;

/// Bounds the memory of an answer.
const MOST_NAMED: usize = 100_000;
const ROWS_A_STEP: usize = 4096;

impl Healer {
    /// The paths of the lost files, and how many more there are.
    pub(super) async fn lost_paths(&self) -> Result<(Vec<Vec<u8>>, usize), Error> {
        let roster = self.store.roster();
        let (mut walk, mut lost, mut unnamed) = (Walk::all(), BTreeSet::new(), 0);
        let is_in_doubt = |layout: &Layout, bad| !layout.code.decodable(roster.online(&layout.nodes) - bad);
        let is_whole = !self.store.lock().census.classes().any(|(layout, bad, _)| is_in_doubt(layout, bad));
        let mut stripes = self.store.lock().lost_stripes();
        loop {
            for stripe in stripes {
                // Much of a stripe that cannot be decoded can still be read, so each extent is tried.
                let mut users = self.store.lock().users(stripe)?;
                users.retain(|extent| !lost.contains(&extent.inode));
                for (extent, outcome) in users.iter().zip(self.store.read_extents(&users, None).await) {
                    if outcome.is_err() && !self.store.lock().unchanged_parts(*extent)?.is_empty() {
                        if lost.len() < MOST_NAMED {
                            lost.insert(extent.inode);
                        } else {
                            unnamed += 1;
                        }
                    }
                }
            }
            match walk.step(&self.store, |_, record, layout| is_in_doubt(layout, record.bad))?.filter(|_| !is_whole) {
                Some(next) => stripes = next.into_iter().map(|(stripe, _)| stripe).collect(),
                None => break,
            }
        }
        Ok((self.paths(&lost).await?, unnamed))
    }

    /// Every path of each file, from the pool's root.
    async fn paths(&self, files: &BTreeSet<Inode>) -> Result<Vec<Vec<u8>>, IndexError> {
        let entries = self.entries_of(files).await?;
        let mut ancestors = BTreeSet::new();
        for (key, _) in &entries {
            let mut dir = Some(key.dir);
            while let Some(inode) = dir.filter(|&dir| dir != Inode::ROOT && ancestors.insert(dir)) {
                dir = self.store.lock().tables.get(&InodeKey { inode })?.and_then(|record| record.parent);
            }
        }
        let dirs: BTreeMap<Inode, EntryKey> =
            self.entries_of(&ancestors).await?.into_iter().map(|(key, dir)| (dir, key)).collect();
        let path = |(key, _): &(EntryKey, Inode)| {
            // Renames during the search could make a loop.
            let upwards = std::iter::successors(Some(key), |key| dirs.get(&key.dir)).take(dirs.len() + 1);
            let mut names: Vec<&[u8]> = upwards.map(|key| &key.name[..]).collect();
            names.reverse();
            names.join(&b'/')
        };
        let mut paths: Vec<Vec<u8>> = entries.iter().map(path).collect();
        paths.sort();
        Ok(paths)
    }

    /// Files do not record their names, so every entry is looked at.
    async fn entries_of(&self, files: &BTreeSet<Inode>) -> Result<Vec<(EntryKey, Inode)>, IndexError> {
        let (mut found, mut next) =
            (Vec::new(), (!files.is_empty()).then(|| EntryKey { dir: Inode::ROOT, name: Vec::new() }));
        while let Some(start) = next {
            let mut rows: Vec<_> =
                self.store.lock().tables.all(Some(&start)).take(ROWS_A_STEP + 1).collect::<Result<_, _>>()?;
            next = if rows.len() > ROWS_A_STEP { rows.pop().map(|(key, _)| key) } else { None };
            found.extend(
                rows.into_iter().map(|(key, entry)| (key, entry.inode)).filter(|(_, inode)| files.contains(inode)),
            );
            tokio::task::yield_now().await;
        }
        Ok(found)
    }
}
