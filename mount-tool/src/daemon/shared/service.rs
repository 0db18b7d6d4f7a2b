//! Answering commands: about the mount by itself, and about the pool as its owner or by asking that.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, anyhow, ensure};
use mendfs_core::Volume;
use mendfs_core::clients::{Client, ClientError, LEASE};
use mendfs_core::config::PoolFile;
use mendfs_core::report::Progress;
use mendfs_fuse::runtime::RUNTIME;
use mendfs_fuse::{ClientSession, Options, Task};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, SetOnce, watch};

use crate::cluster::Observation;
use crate::control::{self, Answer, Host, MachineRequest, Owner, Request};
use crate::daemon::mount_point::MountPoint;
use crate::monitor::{Metrics, Role, RoleHook};
use crate::output::one_line;

type Owned = (Volume, Option<watch::Receiver<Observation>>);

pub(super) struct Service {
    pub client: Arc<Client>,
    pub metrics: Arc<Metrics>,
    pub hook: Arc<RoleHook>,
    itself: Owner,
    options: Options,
    point: SetOnce<MountPoint>,
    set_sync: OnceLock<Box<dyn Fn(bool) + Send + Sync>>,
    /// While this process is the owner.
    owned: Mutex<Option<Owned>>,
    is_stopping: SetOnce<()>,
    role_outcome: SetOnce<Result<(), String>>,
    closed: OnceCell<Result<(), String>>,
}

impl Service {
    pub fn new(pool: &PoolFile, point: &Path, client: Arc<Client>, options: Options) -> Self {
        let (metrics, hook, itself) = (Metrics::new(), RoleHook::new(pool, point).into(), Owner::this(pool));
        let (point, set_sync, owned, is_stopping, role_outcome, closed) = Default::default();
        Self { client, metrics, hook, itself, options, point, set_sync, owned, is_stopping, role_outcome, closed }
    }

    /// Runs the role, which is to end once this is [stopping](Self::stopping).
    pub fn start(self: &Arc<Self>, role: impl Future<Output = Result<()>> + Send + 'static) {
        let service = self.clone();
        RUNTIME.spawn(async move {
            let outcome = role.await.map_err(|error| one_line(&error));
            if let (Err(why), true) = (&outcome, service.point.initialized() && !service.is_stopping.initialized()) {
                tracing::error!("this machine can no longer be the pool's owner: {why}");
            }
            service.role_outcome.set(outcome).ok();
        });
    }

    pub async fn stopping(&self) {
        self.is_stopping.wait().await;
    }

    pub async fn role_ended(&self) {
        self.role_outcome.wait().await;
    }

    pub fn note_mounted(&self, session: &ClientSession) {
        self.set_sync.get_or_init(|| Box::new(session.sync_switch()));
        self.point.set(MountPoint::new(session.mounted())).ok();
    }

    pub async fn mounted(&self) -> &MountPoint {
        self.point.wait().await
    }

    pub async fn unmounted_by_command(&self) {
        self.mounted().await.unmounted_by_command().await;
    }

    /// With `None`, this process has ceased to be the owner.
    pub fn take_pool(self: &Arc<Self>, volume: Option<&Volume>, observation: Option<watch::Receiver<Observation>>) {
        self.metrics.show_volume(volume);
        observation.clone().into_iter().for_each(|observation| self.metrics.show_election(observation));
        *self.owned.lock() = volume.map(|volume| (volume.clone(), observation));
        let service = self.clone();
        let answer = move |line: bytes::Bytes| -> std::pin::Pin<Box<dyn Future<Output = _> + Send>> {
            let service = service.clone();
            Box::pin(async move { control::answer_forwarded(&*service, &line).await })
        };
        volume.and_then(Volume::owner).inspect(|owner| owner.take_commands(Box::new(answer)));
    }

    /// Takes the mount down even if programs are using it.
    pub async fn force_unmount(&self) {
        self.tell_hook(Role::Standby).await;
        if let Err(error) = self.mounted().await.unmount(Task::Detach).await {
            tracing::warn!("{}", one_line(&error));
        }
    }

    async fn tell_hook(&self, role: Role) {
        if self.owned.lock().is_some() {
            self.hook.tell(role).await;
        }
    }

    /// Ends the session and the role, and lets waiting commands hear how that went.
    pub async fn finish(&self) -> Result<()> {
        let outcome = self.close().await;
        if let Some(point) = self.point.get() {
            point.all_answered().await;
            tracing::info!("unmounted");
        }
        outcome
    }

    async fn close(&self) -> Result<()> {
        let close = || async {
            let left = tokio::select! {
                biased;
                left = self.client.clone().leave() => left,
                () = self.client.abandoned(LEASE) => Err(ClientError::Expired),
            };
            self.is_stopping.set(()).ok();
            let closed = self.role_outcome.wait().await.clone();
            closed
                .and(left.map_err(|error| format!("unmounted, but changes since the last fsync may be lost: {error}")))
        };
        self.closed.get_or_init(close).await.clone().map_err(|message| anyhow!(message))
    }

    async fn answer_as_owner(
        &self,
        (volume, observation): Owned,
        request: &Request,
        report: impl FnMut(Progress) + Send,
    ) -> Result<Answer> {
        let owner = volume.owner().context("the pool was not opened for clients")?;
        match request {
            Request::Roles => Ok(Answer::Roles(observation.map(|observation| observation.borrow().roles()))),
            Request::Machines(MachineRequest::Owner) => Ok(Answer::Other(serde_json::to_value(&self.itself)?)),
            // These must work while a client holds everybody up.
            Request::Status | Request::Events | Request::Machines(_) => request.run(&volume, report).await,
            _ => {
                owner.grace_ended().await;
                if request.needs_dirty_pages() {
                    owner.flush_clients().await;
                }
                let outcome = request.run(&volume, report).await;
                if request.rewrites_the_tree() {
                    let _clients_drop_all_that_they_have = volume.replication().take_stale().await;
                }
                if !request.is_read_only() {
                    owner.settle().await;
                }
                outcome
            }
        }
    }
}

impl Host for Service {
    async fn answer(&self, request: &Request, report: impl FnMut(Progress) + Send) -> Result<Answer> {
        let owned = self.owned.lock().clone();
        match (request, owned) {
            (Request::MountPoint, _) => Ok(self.mounted().await.path()),
            (Request::OpenRoot, _) => self.mounted().await.root().await,
            (&Request::Remount { read_only, sync }, _) => {
                let is_opened_so = self.options.is_read_only() && self.client.is_read_only();
                ensure!(read_only || !is_opened_so, "the pool was opened with `ro`; unmount it to write");
                self.set_sync.get().inspect(|set_sync| set_sync(sync));
                Ok(Answer::Nothing(self.client.clone().sync(None).await?))
            }
            (Request::Unmount, _) => {
                // The hook first, since what it has started may keep the mount busy.
                if let Err(refusal) = self.mounted().await.unmount_for_command(self.tell_hook(Role::Standby)).await {
                    self.tell_hook(Role::Owner).await;
                    return Err(refusal);
                }
                self.close().await.map(Answer::Nothing)
            }
            (_, Some(owned)) => self.answer_as_owner(owned, request, report).await,
            (_, None) => control::forward(&self.client, request).await,
        }
    }

    fn answered(&self, request: &Request) {
        self.point.get().filter(|_| *request == Request::Unmount).inspect(|point| point.note_answered());
    }
}
