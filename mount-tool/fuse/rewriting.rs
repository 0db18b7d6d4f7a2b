//! Making the kernel forget what a receive, or the restore of a path, has changed. That costs what has changed.

use anyhow::{Context, Result};
use mendfs_core::Volume;

use super::helper::{self, HelperProcess, Task};
use super::restoring::CachedTree;
use super::revalidation::Walk;
use crate::errors::one_line;

impl CachedTree {
    /// Runs `rewrite`, and has the kernel forget what it changed, whether or not it succeeds.
    pub async fn across_rewrite<T>(&self, volume: &Volume, rewrite: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = rewrite.await;
        let forgotten = self.forget_stale(volume).await.or_else(|error| {
            tracing::warn!("having the kernel forget all names, and mounts inside: {}", one_line(&error));
            self.shared.fs.remembered().into_iter().for_each(|inode| drop(self.shared.kernel.forget_attributes(inode)));
            self.shared.kernel.forget_names().map_err(|_| error)
        });
        let done = outcome?;
        forgotten.context("done, but the kernel may still show former files until the pool is mounted again")?;
        Ok(done)
    }

    async fn forget_stale(&self, volume: &Volume) -> Result<()> {
        let (stale, shared) = (volume.replication().take_stale().await?, self.shared.clone());
        // It fails only once the connection is gone.
        let forget = move || stale.files.into_iter().for_each(|inode| drop(shared.kernel.forget_attributes(inode)));
        tokio::task::spawn_blocking(forget).await?;
        if stale.paths.is_empty() {
            return Ok(());
        }
        let place = helper::mount_points(&self.mounted)?.into_iter().find(|place| place.shows_root);
        let place = place.context("the mount is detached or covered")?;
        HelperProcess::start(Task::RevalidateNames, &place.point)?.finish(walk_to(&stale.paths).steps()).await
    }
}

/// The paths are in order, so a directory's own name is checked before the walk enters it.
fn walk_to(paths: &[Vec<Vec<u8>>]) -> Walk {
    let (mut walk, mut here): (_, &[Vec<u8>]) = (Walk::default(), &[]);
    for (name, dirs) in paths.iter().filter_map(|path| path.split_last()) {
        let shared = here.iter().zip(dirs).take_while(|(one, other)| one == other).count();
        (shared..here.len()).for_each(|_| walk.leave());
        dirs[shared..].iter().for_each(|dir| walk.enter(dir.clone()));
        walk.check(name);
        here = dirs;
    }
    walk
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_directory_is_entered_once() {
        let paths = ["a", "a/b/c", "a/b/d", "a/e", "f"].map(|path| path.split('/').map(Vec::from).collect());
        assert_eq!(walk_to(&paths).steps(), b"?a\0>a\0>b\0?c\0?d\0<\0?e\0<\0?f\0");
    }
}
