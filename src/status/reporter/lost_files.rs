//! Naming the files whose data cannot be read.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_jobs::walk::{Walk, users_in_steps};
use mendfs_meta::{Extent, IndexError, Listed, SnapshotRecord, UserWalk};
use mendfs_stripe::Layout;

use super::Reporter;

/// Bounds the memory of an answer.
const MOST_NAMED: usize = 100_000;
const ROWS_A_STEP: usize = 4096;

impl Reporter {
    /// The paths of the lost files, and how many more there are.
    #[boxed]
    pub async fn lost_paths(&self) -> Result<(Vec<Vec<u8>>, usize), Error> {
        let roster = self.members.roster();
        let (mut walk, mut lost, mut unnamed) = (Walk::all(), BTreeSet::new(), 0);
        let is_in_doubt = |layout: &Layout, bad| !layout.code.decodable(roster.online(&layout.nodes) - bad);
        let is_whole = !self.metadata.read().stats().classes().any(|(layout, bad, _)| is_in_doubt(layout, bad));
        let snapshots = self.metadata.read().snapshots().all().to_vec();
        // The file, and its states in snapshots.
        let files_with = |&extent: &Extent| {
            let holders = extent.holders(&snapshots, |(_, snapshot)| snapshot.era).iter();
            let frozen = holders.map(move |(number, _)| extent.inode.in_snapshot(*number));
            frozen.chain((!extent.life.is_past()).then_some(extent.inode))
        };
        let mut stripes = self.metadata.read().stripes().lost();
        loop {
            for users in stripes.into_iter().flat_map(|stripe| users_in_steps(&self.metadata, UserWalk::new(stripe))) {
                // Much of a stripe that cannot be decoded can still be read, so each extent is tried.
                let mut users = users?;
                users.retain(|extent| files_with(extent).any(|inode| !lost.contains(&inode)));
                for (extent, outcome) in users.iter().zip(self.reader.read_extents(&users, None).await) {
                    if outcome.is_err() && !self.metadata.read().extents().unchanged_parts(*extent)?.is_empty() {
                        if lost.len() < MOST_NAMED {
                            lost.extend(files_with(extent));
                        } else {
                            unnamed += 1;
                        }
                    }
                }
            }
            match walk.step(&self.metadata, |_, record, layout| is_in_doubt(layout, record.bad))?.filter(|_| !is_whole)
            {
                Some(next) => stripes = next.into_iter().map(|(stripe, _)| stripe).collect(),
                None => break,
            }
        }
        let in_snapshot = |(number, snapshot): &(u32, SnapshotRecord)| {
            (Inode::ROOT.in_snapshot(*number), format!(".snapshots/{}/", snapshot.name))
        };
        let mut paths = Vec::new();
        for (root, prefix) in [(Inode::ROOT, String::new())].into_iter().chain(snapshots.iter().map(in_snapshot)) {
            let files = lost.iter().copied().filter(|inode| inode.snapshot() == root.snapshot()).collect();
            paths.extend(self.paths(root, &files).await?.into_iter().map(|path| [prefix.as_bytes(), &path].concat()));
        }
        Ok((paths, unnamed))
    }

    /// Every path of each file, from the root of their tree.
    async fn paths(&self, root: Inode, files: &BTreeSet<Inode>) -> Result<Vec<Vec<u8>>, IndexError> {
        let entries = self.entries_of(root, files).await?;
        let mut ancestors = BTreeSet::new();
        for entry in &entries {
            let mut dir = Some(entry.dir);
            while let Some(inode) = dir.filter(|&dir| dir != root && ancestors.insert(dir)) {
                dir = self.metadata.read().files().get(inode)?.and_then(|record| record.parent);
            }
        }
        let dirs: BTreeMap<Inode, Listed> =
            self.entries_of(root, &ancestors).await?.into_iter().map(|entry| (entry.inode, entry)).collect();
        let path = |entry: &Listed| {
            // Renames during the search could make a loop.
            let upwards = std::iter::successors(Some(entry), |entry| dirs.get(&entry.dir)).take(dirs.len() + 1);
            let mut names: Vec<&[u8]> = upwards.map(|entry| &entry.name[..]).collect();
            names.reverse();
            names.join(&b'/')
        };
        let mut paths: Vec<Vec<u8>> = entries.iter().map(path).collect();
        paths.sort();
        Ok(paths)
    }

    /// Files do not record their names, so every entry is looked at.
    async fn entries_of(&self, root: Inode, files: &BTreeSet<Inode>) -> Result<Vec<Listed>, IndexError> {
        let (mut found, mut next) = (Vec::new(), (!files.is_empty()).then_some((root, 0)));
        while let Some((dir, cookie)) = next {
            let mut entries: Vec<_> = self
                .metadata
                .read()
                .directories()
                .listings(dir, cookie)
                .take(ROWS_A_STEP + 1)
                .collect::<Result<_, _>>()?;
            next =
                if entries.len() > ROWS_A_STEP { entries.pop().map(|entry| (entry.dir, entry.cookie)) } else { None };
            found.extend(entries.into_iter().filter(|entry| files.contains(&entry.inode)));
            tokio::task::yield_now().await;
        }
        Ok(found)
    }
}
