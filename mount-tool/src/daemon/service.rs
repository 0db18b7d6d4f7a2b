//! What only a daemon can do for a command: drain the kernel's dirty pages, and take the mount down.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::report::Progress;
use mendfs_fuse::mounts::Mounted;
use mendfs_fuse::{CachedTree, Durability, HelperProcess, Options, Session, Task, owner};
use rustix::fs::{Mode, OFlags};
use tokio::sync::{OnceCell, watch};
use tokio::time::timeout;

use crate::cluster::Observation;
use crate::control::{Answer, Host, MachineRequest, Owner, Request};
use crate::monitor::{Role, RoleHook};
use crate::output::one_line;

/// A signal asks for an end soon, so unsynced pages of files that are still open get only this long.
const FORCED_FLUSH_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an `unmount` command has to take its answer.
const UNMOUNT_REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// How far the `unmount` commands are.
#[derive(Clone, Copy, Default)]
struct UnmountRequests {
    unanswered: usize,
    unmounted: bool,
}

pub struct Service {
    volume: Volume,
    owner: Owner,
    mounted: Mounted,
    durability: Arc<Durability>,
    cached_tree: CachedTree,
    /// Those that the pool was opened for.
    options: Options,
    hook: Arc<RoleHook>,
    observation: Option<watch::Receiver<Observation>>,
    unmount_requests: watch::Sender<UnmountRequests>,
    closed: OnceCell<Result<(), String>>,
}

impl Service {
    pub fn new(
        volume: Volume,
        pool: &PoolFile,
        session: &Session,
        options: Options,
        hook: Arc<RoleHook>,
        observation: Option<watch::Receiver<Observation>>,
    ) -> Self {
        Self {
            volume,
            owner: Owner::this(pool),
            mounted: session.mounted.clone(),
            durability: session.durability(),
            cached_tree: session.cached_tree(),
            options,
            hook,
            observation,
            unmount_requests: watch::Sender::default(),
            closed: OnceCell::new(),
        }
    }

    /// Resolves when a command has taken the mount down.
    pub async fn unmounted_by_command(&self) {
        self.unmount_requests.subscribe().wait_for(|requests| requests.unmounted).await.ok();
    }

    /// Takes the mount down even if programs are using it, saving what they have written so far.
    pub async fn force_unmount(&self) {
        self.hook.tell(Role::Standby).await;
        let flushed = timeout(FORCED_FLUSH_TIMEOUT, self.flush_pages()).await;
        let flushed = flushed.unwrap_or_else(|_| Err(anyhow!("the nodes are not taking the kernel's dirty pages")));
        for outcome in [flushed, self.unmount(Task::Detach).await] {
            if let Err(error) = outcome {
                tracing::warn!("{}", one_line(&error));
            }
        }
    }

    /// Closes the pool, and lets waiting commands hear how that went.
    pub async fn finish(&self) -> Result<()> {
        self.hook.tell(Role::Standby).await;
        let outcome = self.close().await;
        timeout(UNMOUNT_REPLY_TIMEOUT, self.unmount_requests.subscribe().wait_for(|requests| requests.unanswered == 0))
            .await
            .ok();
        tracing::info!("unmounted");
        outcome
    }

    async fn close(&self) -> Result<()> {
        let close = || async { self.volume.close().await.map_err(|error| one_line(&error.into())) };
        let outcome = self.closed.get_or_init(close).await.clone();
        outcome.map_err(|message| anyhow!("unmounted, but changes since the last fsync may be lost: {message}"))
    }

    /// Closing a file waits for its dirty pages, so a mount that is not busy has none left.
    async fn unmount(&self, how: Task) -> Result<()> {
        for place in mendfs_fuse::mount_points(&self.mounted)?.iter().rev() {
            HelperProcess::start(how, &place.point)?.finish(&[]).await?;
        }
        Ok(())
    }

    async fn flush_pages(&self) -> Result<()> {
        if !self.cached_tree.flush_pages().await? {
            tracing::warn!("the mount is detached or covered, so pages of open files stay with the kernel");
        }
        Ok(())
    }
}

/// `O_PATH` asks nothing of the filesystem that it opens, so the daemon does not wait for its own mount.
fn open_root(mounted: &Mounted) -> Result<OwnedFd> {
    let place = mendfs_fuse::mount_points(mounted)?.into_iter().find(|place| place.shows_root);
    let point = place.context("the mount is detached or covered")?.point;
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(owner::as_invoker(|| rustix::fs::open(&point, flags, Mode::empty()))?)
}

impl Host for Service {
    async fn answer(&self, request: &Request, report: impl FnMut(Progress) + Send) -> Result<Answer> {
        match request {
            Request::MountPoint => Ok(Answer::Path(self.mounted.point.clone().into())),
            Request::OpenRoot => {
                let mounted = self.mounted.clone();
                Ok(Answer::Descriptor(tokio::task::spawn_blocking(move || open_root(&mounted)).await??))
            }
            Request::Roles => {
                Ok(Answer::Roles(self.observation.as_ref().map(|observation| observation.borrow().roles())))
            }
            Request::Machines(MachineRequest::Owner) => Ok(Answer::Other(serde_json::to_value(&self.owner)?)),
            Request::Remount { read_only, sync } => {
                ensure!(
                    *read_only || !self.options.is_read_only(),
                    "the pool was opened with `ro`; unmount it to write"
                );
                self.durability.set_sync(*sync);
                Ok(Answer::Nothing(self.volume.fs().fsync().await?))
            }
            Request::Unmount => {
                self.unmount_requests.send_modify(|requests| requests.unanswered += 1);
                // First, since what the hook has started may keep the mount busy.
                self.hook.tell(Role::Standby).await;
                if let Err(refusal) = self.unmount(Task::Unmount).await {
                    self.hook.tell(Role::Owner).await;
                    return Err(refusal);
                }
                self.unmount_requests.send_modify(|requests| requests.unmounted = true);
                self.close().await.map(Answer::Nothing)
            }
            _ => {
                if request.needs_dirty_pages() && !self.volume.is_read_only() {
                    self.flush_pages().await?;
                }
                let work = request.run(&self.volume, report);
                if matches!(request, Request::RestoreSnapshot { .. }) {
                    self.cached_tree.across(work).await
                } else if request.rewrites_the_tree() {
                    self.cached_tree.across_rewrite(&self.volume, work).await
                } else {
                    work.await
                }
            }
        }
    }

    fn answered(&self, request: &Request) {
        if *request == Request::Unmount {
            self.unmount_requests.send_modify(|requests| requests.unanswered -= 1);
        }
    }
}
