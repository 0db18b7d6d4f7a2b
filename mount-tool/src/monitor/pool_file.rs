//! Showing an open pool its pool file as it is on disk, so that it can warn of edits that wait.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::output::one_line;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// The disk that holds the pool file may be the one that hangs.
const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// `None` if there is no telling: it does not answer, or was read from a pipe.
pub(super) async fn read_again(pool: Arc<PoolFile>) -> Option<Result<PoolFile>> {
    let read = move || {
        let is_pipe = std::fs::metadata(&pool.path).is_ok_and(|found| !found.is_file());
        (!is_pipe).then(|| Ok(pool.read_again()?))
    };
    timeout(READ_TIMEOUT, spawn_blocking(read)).await.ok()?.ok()?
}

pub async fn look(volume: &Volume) {
    if let Some(file) = read_again(volume.pool_file_in_force()).await {
        volume.note_pool_file(file.map_err(|error| one_line(&error)));
    }
}

/// Reads the file only when it has changed, so that its disk can spin down.
pub(super) async fn follow(volume: Volume) {
    let mut known = None;
    loop {
        let pool = volume.pool_file_in_force();
        let path = pool.path.clone();
        let stamp =
            move || std::fs::metadata(path).ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
        let stamp = spawn_blocking(stamp).await.ok();
        if !known.as_ref().is_some_and(|(former, former_stamp)| Arc::ptr_eq(former, &pool) && *former_stamp == stamp) {
            look(&volume).await;
            known = Some((pool, stamp));
        }
        sleep(POLL_INTERVAL).await;
    }
}
