//! What only a daemon can do for a command: drain the kernel's dirty pages, and take the mount down.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::report::Progress;
use mendfs_fuse::{CachedTree, Durability, Options, Session, Task};
use tokio::sync::{OnceCell, watch};
use tokio::time::timeout;

use super::mount_point::MountPoint;
use crate::cluster::Observation;
use crate::control::{Answer, Host, MachineRequest, Owner, Request};
use crate::monitor::{Role, RoleHook};
use crate::output::one_line;

/// A signal asks for an end soon, so unsynced pages of files that are still open get only this long.
const FORCED_FLUSH_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Service {
    volume: Volume,
    owner: Owner,
    pub point: MountPoint,
    durability: Arc<Durability>,
    cached_tree: CachedTree,
    /// Those that the pool was opened for.
    options: Options,
    hook: Arc<RoleHook>,
    observation: Option<watch::Receiver<Observation>>,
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
            point: MountPoint::new(&session.mounted),
            durability: session.durability(),
            cached_tree: session.cached_tree(),
            options,
            hook,
            observation,
            closed: OnceCell::new(),
        }
    }

    /// Takes the mount down even if programs are using it, saving what they have written so far.
    pub async fn force_unmount(&self) {
        self.hook.tell(Role::Standby).await;
        let flushed = timeout(FORCED_FLUSH_TIMEOUT, self.flush_pages()).await;
        let flushed = flushed.unwrap_or_else(|_| Err(anyhow!("the nodes are not taking the kernel's dirty pages")));
        for outcome in [flushed, self.point.unmount(Task::Detach).await] {
            if let Err(error) = outcome {
                tracing::warn!("{}", one_line(&error));
            }
        }
    }

    /// Closes the pool, and lets waiting commands hear how that went.
    pub async fn finish(&self) -> Result<()> {
        self.hook.tell(Role::Standby).await;
        let outcome = self.close().await;
        self.point.all_answered().await;
        tracing::info!("unmounted");
        outcome
    }

    async fn close(&self) -> Result<()> {
        let close = || async { self.volume.close().await.map_err(|error| one_line(&error.into())) };
        let outcome = self.closed.get_or_init(close).await.clone();
        outcome.map_err(|message| anyhow!("unmounted, but changes since the last fsync may be lost: {message}"))
    }

    async fn flush_pages(&self) -> Result<()> {
        if !self.cached_tree.flush_pages().await? {
            tracing::warn!("the mount is detached or covered, so pages of open files stay with the kernel");
        }
        Ok(())
    }
}

impl Host for Service {
    async fn answer(&self, request: &Request, report: impl FnMut(Progress) + Send) -> Result<Answer> {
        match request {
            Request::MountPoint => Ok(self.point.path()),
            Request::OpenRoot => self.point.root().await,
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
                // The hook first, since what it has started may keep the mount busy.
                if let Err(refusal) = self.point.unmount_for_command(self.hook.tell(Role::Standby)).await {
                    self.hook.tell(Role::Owner).await;
                    return Err(refusal);
                }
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
            self.point.note_answered();
        }
    }
}
