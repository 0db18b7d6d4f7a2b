//! Making the kernel forget a tree that a snapshot has replaced.

use std::sync::Arc;

use mendfs_core::fs::{FsError, Inode};

use super::Shared;
use super::kernel_cache::END;

const ENTRIES_A_STEP: usize = 4096;

/// What the kernel may know of the tree.
pub struct CachedTree(pub(super) Arc<Shared>);

impl CachedTree {
    /// Runs `replace`, and forgets all that was cached, whether or not it succeeds.
    pub async fn across<T>(&self, replace: impl Future<Output = T>) -> T {
        let mut names = self.root_names().unwrap_or_default();
        let outcome = replace.await;
        names.extend(self.root_names().unwrap_or_default());
        let shared = self.0.clone();
        // Each waits for locks that a request may hold.
        let forget = move || {
            shared.kernel.forget_names();
            // All that is not in use under a name goes with it.
            names.iter().for_each(|name| drop(shared.kernel.forget_name(Inode::ROOT, name)));
            for inode in shared.fs.remembered().into_iter().chain([Inode::ROOT]) {
                shared.kernel.evict_now(inode, 0..END).ok();
            }
        };
        tokio::task::spawn_blocking(forget).await.ok();
        outcome
    }

    fn root_names(&self) -> Result<Vec<Vec<u8>>, FsError> {
        let (mut names, mut after) = (Vec::new(), 0);
        loop {
            let entries = self.0.fs.list(Inode::ROOT, after, u64::MAX, ENTRIES_A_STEP)?;
            let Some(last) = entries.last() else { return Ok(names) };
            after = last.cookie;
            names.extend(entries.into_iter().map(|entry| entry.name));
        }
    }
}
