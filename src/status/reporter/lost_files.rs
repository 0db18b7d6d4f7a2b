//! Naming the files whose data cannot be read.

use std::collections::BTreeSet;

use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_jobs::walk::{Selection, users_in_steps};
use mendfs_meta::{Extent, SnapshotRecord, UserWalk};
use mendfs_stripe::Layout;

use super::Reporter;
use mendfs_jobs::paths::paths_of;

/// Bounds the memory of an answer.
const MOST_NAMED: usize = 100_000;

impl Reporter {
    /// The paths of the lost files, and how many more there are.
    #[boxed]
    pub async fn lost_paths(&self) -> Result<(Vec<Vec<u8>>, usize), Error> {
        let roster = self.members.roster();
        let (mut lost, mut unnamed) = (BTreeSet::new(), 0);
        let is_in_doubt = |layout: &Layout, bad| !layout.code.decodable(roster.online(&layout.nodes) - bad);
        let mut in_doubt = Selection::of(&self.metadata, is_in_doubt);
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
            match in_doubt.step().await? {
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
            paths.extend(
                paths_of(&self.metadata, root, files)
                    .await?
                    .into_iter()
                    .map(|path| [prefix.as_bytes(), &path].concat()),
            );
        }
        Ok((paths, unnamed))
    }
}
