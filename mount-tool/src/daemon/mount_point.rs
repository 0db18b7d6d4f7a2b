//! A daemon's mount, as commands reach it and take it down.

use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result};
use mendfs_fuse::mounts::Mounted;
use mendfs_fuse::{HelperProcess, Task, owner};
use rustix::fs::{Mode, OFlags};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::control::Answer;

/// How long an `unmount` command has to take its answer.
const UNMOUNT_REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// How far the `unmount` commands are.
#[derive(Clone, Copy, Default)]
struct UnmountRequests {
    unanswered: usize,
    unmounted: bool,
}

pub struct MountPoint {
    mounted: Mounted,
    requests: watch::Sender<UnmountRequests>,
}

impl MountPoint {
    pub fn new(mounted: &Mounted) -> Self {
        Self { mounted: mounted.clone(), requests: watch::Sender::default() }
    }

    pub fn path(&self) -> Answer {
        Answer::Path(self.mounted.point.clone().into())
    }

    pub async fn root(&self) -> Result<Answer> {
        let mounted = self.mounted.clone();
        Ok(Answer::Descriptor(tokio::task::spawn_blocking(move || open_root(&mounted)).await??))
    }

    /// Closing a file waits for its dirty pages, so a mount that is not busy has none left.
    pub async fn unmount(&self, how: Task) -> Result<()> {
        for place in mendfs_fuse::mount_points(&self.mounted)?.iter().rev() {
            HelperProcess::start(how, &place.point)?.finish(&[]).await?;
        }
        Ok(())
    }

    /// Unmounts after `prepare`, unless the mount is busy. [`Self::note_answered`] must follow.
    pub async fn unmount_for_command(&self, prepare: impl Future<Output = ()>) -> Result<()> {
        self.requests.send_modify(|requests| requests.unanswered += 1);
        prepare.await;
        self.unmount(Task::Unmount).await.map(|()| self.requests.send_modify(|requests| requests.unmounted = true))
    }

    pub fn note_answered(&self) {
        self.requests.send_modify(|requests| requests.unanswered -= 1);
    }

    /// Resolves when a command has taken the mount down.
    pub async fn unmounted_by_command(&self) {
        self.requests.subscribe().wait_for(|requests| requests.unmounted).await.ok();
    }

    /// Lets waiting commands hear how the unmount went.
    pub async fn all_answered(&self) {
        timeout(UNMOUNT_REPLY_TIMEOUT, self.requests.subscribe().wait_for(|it| it.unanswered == 0)).await.ok();
    }
}

/// `O_PATH` asks nothing of the filesystem that it opens, so the daemon does not wait for its own mount.
fn open_root(mounted: &Mounted) -> Result<OwnedFd> {
    let place = mendfs_fuse::mount_points(mounted)?.into_iter().find(|place| place.shows_root);
    let point = place.context("the mount is detached or covered")?.point;
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(owner::as_invoker(|| rustix::fs::open(&point, flags, Mode::empty()))?)
}
