//! What only a daemon can do for a command: drain the kernel's dirty pages, and take the mount down.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mendfs_core::Volume;
use mendfs_core::report::Progress;
use tokio::process::Command;
use tokio::sync::{Mutex, OnceCell, watch};
use tokio::time::timeout;

use crate::cluster::Outlook;
use crate::control::{Answer, Host, Request};
use crate::fuse::{Barrier, CachedTree, Durability, Options, Session};
use crate::monitor::{Role, RoleHook};
use crate::mounts::{self, Mounted, WhenBusy};
use crate::output::one_line;
use crate::owner;

/// A command that waits for dirty pages gives up after this long.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(600);
/// A signal asks for an end soon, so unsynced pages of files that are still open get less time.
const HASTY_FLUSH_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an `unmount` command has to take its answer.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);

/// How far the `unmount` commands are.
#[derive(Clone, Copy, Default)]
struct Leaving {
    unanswered: usize,
    unmounted: bool,
}

pub struct Service {
    volume: Volume,
    mounted: Mounted,
    /// Locked for the length of a flush.
    barrier: Mutex<Arc<Barrier>>,
    durability: Arc<Durability>,
    cached_tree: CachedTree,
    /// Those that the pool was opened for.
    options: Options,
    hook: Arc<RoleHook>,
    outlook: Option<watch::Receiver<Outlook>>,
    leaving: watch::Sender<Leaving>,
    closed: OnceCell<Result<(), String>>,
}

impl Service {
    pub fn new(
        volume: Volume,
        session: &Session,
        options: Options,
        hook: Arc<RoleHook>,
        outlook: Option<watch::Receiver<Outlook>>,
    ) -> Self {
        Self {
            volume,
            mounted: session.mounted.clone(),
            barrier: Mutex::new(session.barrier.clone()),
            durability: session.durability(),
            cached_tree: session.cached_tree(),
            options,
            hook,
            outlook,
            leaving: watch::Sender::default(),
            closed: OnceCell::new(),
        }
    }

    /// Resolves when a command has taken the mount down.
    pub async fn dismissed(&self) {
        self.leaving.subscribe().wait_for(|leaving| leaving.unmounted).await.ok();
    }

    /// Takes the mount down even if programs are using it, saving what they have written so far.
    pub async fn leave_in_haste(&self) {
        self.hook.tell(Role::Standby).await;
        for outcome in [self.flush_pages(HASTY_FLUSH_TIMEOUT).await, self.unmount(WhenBusy::Detach).await] {
            if let Err(error) = outcome {
                tracing::warn!("{}", one_line(&error));
            }
        }
    }

    /// Closes the pool, and lets waiting commands hear how that went.
    pub async fn finish(&self) -> Result<()> {
        self.hook.tell(Role::Standby).await;
        let outcome = self.close().await;
        timeout(FAREWELL_TIMEOUT, self.leaving.subscribe().wait_for(|leaving| leaving.unanswered == 0)).await.ok();
        tracing::info!("unmounted");
        outcome
    }

    async fn close(&self) -> Result<()> {
        let close = || async { self.volume.close().await.map_err(|error| one_line(&error.into())) };
        let outcome = self.closed.get_or_init(close).await.clone();
        outcome.map_err(|message| anyhow!("unmounted, but changes since the last fsync may be lost: {message}"))
    }

    /// Where the filesystem is mounted now, bind mounts included, leaving out places that other mounts cover.
    fn places(&self) -> Result<Vec<Mounted>> {
        let table = mounts::table()?;
        let is_visible = |place: &Mounted| table.iter().rfind(|other| other.point == place.point) == Some(place);
        Ok(table.iter().filter(|place| place.device == self.mounted.device && is_visible(place)).cloned().collect())
    }

    /// Closing a file waits for its dirty pages, so a mount that is not busy has none left.
    async fn unmount(&self, when_busy: WhenBusy) -> Result<()> {
        let places = self.places()?;
        tokio::task::spawn_blocking(move || places.iter().rev().try_for_each(|place| place.unmount(when_busy))).await?
    }

    /// Another process does the flushing: one that waits on its own mount cannot even be killed.
    async fn flush_pages(&self, patience: Duration) -> Result<()> {
        let Some(place) = self.places()?.into_iter().next() else {
            tracing::warn!("the mount is detached or covered, so pages of open files stay with the kernel");
            return Ok(());
        };
        let barrier = self.barrier.lock().await;
        let drained = barrier.raise();
        let flush = async {
            let mut helper = Command::new("/proc/self/exe");
            helper.arg0("mendfs").arg("flush-pages").arg(&place.point).stdin(Stdio::null()).kill_on_drop(true);
            helper.stdout(Stdio::null()).stderr(Stdio::piped());
            let output = owner::as_invoker(|| helper.spawn())?.wait_with_output().await?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
            Ok(drained.await?)
        };
        let outcome = timeout(patience, flush).await.unwrap_or_else(|_| Err(anyhow!("the nodes are not taking them")));
        barrier.lower();
        outcome.context("cannot flush the kernel's dirty pages")
    }
}

impl Host for Service {
    async fn answer(&self, request: &Request, report: impl FnMut(Progress) + Send) -> Result<Answer> {
        match request {
            Request::MountPoint => Ok(Answer::Path(self.mounted.point.clone().into())),
            Request::Roles => Ok(Answer::Roles(self.outlook.as_ref().map(|outlook| outlook.borrow().roles()))),
            Request::Remount { read_only, sync } => {
                ensure!(
                    *read_only || !self.options.is_read_only(),
                    "the pool was opened with `ro`; unmount it to write"
                );
                self.durability.set_sync(*sync);
                Ok(Answer::Nothing(self.volume.fs().fsync().await?))
            }
            Request::Unmount => {
                self.leaving.send_modify(|leaving| leaving.unanswered += 1);
                // First, since what the hook has started may keep the mount busy.
                self.hook.tell(Role::Standby).await;
                if let Err(refusal) = self.unmount(WhenBusy::Refuse).await {
                    self.hook.tell(Role::Owner).await;
                    return Err(refusal);
                }
                self.leaving.send_modify(|leaving| leaving.unmounted = true);
                self.close().await.map(Answer::Nothing)
            }
            _ => {
                if request.needs_dirty_pages() && !self.volume.is_read_only() {
                    self.flush_pages(FLUSH_TIMEOUT).await?;
                }
                let work = request.run(&self.volume, report);
                if matches!(request, Request::RestoreSnapshot { .. }) {
                    self.cached_tree.across(work).await
                } else {
                    work.await
                }
            }
        }
    }

    fn answered(&self, request: &Request) {
        if *request == Request::Unmount {
            self.leaving.send_modify(|leaving| leaving.unanswered -= 1);
        }
    }
}
