//! Taking the bytes of a refused write out of the kernel's cache.
//!
//! The kernel copies a write into its pages before it asks the daemon, and Linux 7.3 goes on showing them whatever the
//! answer. It drops a file's pages when an `open` tells it to. So before the writer hears of the refusal, a helper
//! process opens the file anew, through the writer's own descriptor in `/proc`.

use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use anyhow::Result;
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use tokio::time::{sleep, timeout};

use super::call::Call;
use super::data::Write;
use super::helper::{HelperProcess, Task};
use crate::errors::one_line;
use crate::process::Status;

const TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// A helper that is found blocked this often in a row waits for the write itself.
const BLOCKED_POLLS: usize = 3;

impl Call {
    /// If the writer's descriptor is out of reach, the pages go when any program next opens the file.
    pub async fn drop_refused_pages(&self, write: Write) {
        self.kernel.mark_stale(write.file);
        // The kernel believes no page beyond the end of the file that a write fills only in part.
        let page_bytes = rustix::param::page_size() as u64;
        let is_beyond_end = |size: u64| write.offset >= size.next_multiple_of(page_bytes);
        if (write.len as u64) < page_bytes && self.fs.attributes(write.file).is_ok_and(|file| is_beyond_end(file.size))
        {
            return;
        }
        if let Ok(Err(error)) = timeout(TIMEOUT, self.reopen(write)).await {
            tracing::debug!("a refused write stays in the kernel's cache: {}", one_line(&error));
        }
    }

    /// The helper drops pages in order. The write's last one may be locked until the answer, but is then not believed.
    async fn reopen(&self, write: Write) -> Result<()> {
        let identity = format!("{} {}", self.barrier.mounted().device, write.file.0);
        let helper = HelperProcess::start(Task::Reopen, Path::new(&format!("/proc/{}/fd", self.caller.thread)))?;
        let is_blocked = {
            let pid = helper.pid();
            move || pid.and_then(Status::of).is_some_and(|status| status.is_blocked())
        };
        let ending = tokio::spawn(async move { helper.finish(identity.as_bytes()).await });
        let mut blocked_looks = 0;
        while !ending.is_finished() {
            sleep(POLL_INTERVAL).await;
            blocked_looks = if !self.kernel.is_stale(write.file) && is_blocked() { blocked_looks + 1 } else { 0 };
            if blocked_looks == BLOCKED_POLLS {
                return Ok(());
            }
        }
        ending.await?
    }
}

/// The helper process's part. `identity` is the file's device and number.
pub fn reopen(descriptors: &Path, identity: &str) -> io::Result<()> {
    for entry in fs::read_dir(descriptors)? {
        // Neither call opens a file, or waits for its filesystem.
        let Ok(place) = rustix::fs::open(entry?.path(), OFlags::PATH, Mode::empty()) else { continue };
        let found = rustix::fs::statx(&place, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::INO);
        if found.is_ok_and(|file| format!("{}:{} {}", file.stx_dev_major, file.stx_dev_minor, file.stx_ino) == identity)
        {
            let open = |access| rustix::fs::open(format!("/proc/self/fd/{}", place.as_raw_fd()), access, Mode::empty());
            return Ok(open(OFlags::RDONLY).or_else(|_| open(OFlags::WRONLY)).map(drop)?);
        }
    }
    Err(io::ErrorKind::NotFound.into())
}
