//! Finding the paths of files. A file does not record its names, so the placement index does.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::BoxFuture;
use mendfs_base::file::Inode;
use mendfs_meta::{IndexError, Listed};
use mendfs_store::MetadataStore;

const ROWS_A_STEP: usize = 4096;

/// Every path of each file, in order, from the `root` of their tree.
pub fn paths_of(
    metadata: &Arc<MetadataStore>,
    root: Inode,
    files: BTreeSet<Inode>,
) -> BoxFuture<'_, Result<Vec<Vec<u8>>, IndexError>> {
    Box::pin(async move {
        let entries = entries_of(metadata, root, files.into()).await?;
        let mut ancestors = BTreeSet::new();
        for entry in &entries {
            let mut dir = Some(entry.dir);
            while let Some(inode) = dir.filter(|&dir| dir != root && ancestors.insert(dir)) {
                dir = metadata.read().files().get(inode)?.and_then(|record| record.parent);
            }
        }
        let dirs = entries_of(metadata, root, ancestors.into()).await?;
        let dirs: BTreeMap<Inode, Listed> = dirs.into_iter().map(|entry| (entry.inode, entry)).collect();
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
    })
}

async fn entries_of(
    metadata: &Arc<MetadataStore>,
    root: Inode,
    files: Arc<BTreeSet<Inode>>,
) -> Result<Vec<Listed>, IndexError> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    // The index knows only the present tree.
    let (is_present, asked) = (!root.is_frozen() && metadata.read().restore().era().is_none(), files.clone());
    let listings =
        metadata.ask_placement(move |placement, catalog| is_present.then(|| placement.listings(catalog, &asked))?);
    let Some(listings) = listings.await else { return scan(metadata, root, &files).await };
    let mut found = Vec::new();
    for (dir, cookie) in listings {
        found.extend(metadata.read().directories().listed(dir, cookie)?.filter(|entry| files.contains(&entry.inode)));
        tokio::task::coop::consume_budget().await;
    }
    Ok(found)
}

async fn scan(metadata: &MetadataStore, root: Inode, files: &BTreeSet<Inode>) -> Result<Vec<Listed>, IndexError> {
    let (mut found, mut next) = (Vec::new(), Some((root, 0)));
    while let Some((dir, cookie)) = next {
        let mut entries: Vec<_> =
            metadata.read().directories().listings(dir, cookie).take(ROWS_A_STEP + 1).collect::<Result<_, _>>()?;
        next = if entries.len() > ROWS_A_STEP { entries.pop().map(|entry| (entry.dir, entry.cookie)) } else { None };
        found.extend(entries.into_iter().filter(|entry| files.contains(&entry.inode)));
        tokio::task::yield_now().await;
    }
    Ok(found)
}
