//! An open pool: its files, and the commands that look after it.
//!
//! Their futures are boxed. An `async fn` is compiled anew, with all that it awaits, by every crate that awaits it.

mod alerts;
pub mod disks;
mod init;
mod jobs;
mod key;
mod locate;
mod lookout;
pub mod machines;
mod placement;
mod recover;
mod repair;
pub mod replication;
pub mod report;
mod salvage;
#[cfg(feature = "test-support")]
pub mod simulated;
mod workers;

use std::sync::Arc;

use futures::FutureExt;
use mendfs_base::buffer;
use mendfs_base::text::chain;
use mendfs_clients::{Owner, wait_out_clients};
use mendfs_error::Error;
use mendfs_fs::{Filesystem, Inode};
use mendfs_jobs::report::Progress;
use mendfs_node::environment::Environment;
use mendfs_planner::config::PoolFile;
use mendfs_rebalance::CompactionThreshold;
use mendfs_status::report::{Health, Status};
use mendfs_store::{Components, OpenOptions, Store};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;

pub use self::lookout::Lookout;
use crate::jobs::Jobs;

/// An open pool. Clones share it.
///
/// Dropping the last clone without [`Volume::close`] is like a crash: only what was synced is sure to last.
#[derive(Clone)]
pub struct Volume {
    store: Arc<Store>,
    jobs: Arc<Jobs>,
    fs: Filesystem,
    owner: Option<Arc<Owner>>,
    workers: Arc<Mutex<Option<JoinSet<()>>>>,
}

/// How firmly an open pool has its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Grip {
    /// Enough of them answer.
    Firm,
    /// Too few answer for any change to be acknowledged. They may come back.
    CutOff,
    /// Another process has gone on with them. No change is ever acknowledged again.
    Overtaken,
}

impl Volume {
    /// Opens a pool that no other process has open. Must be called on a tokio runtime.
    pub async fn open(config: PoolFile, options: OpenOptions) -> Result<Self, Error> {
        let environment = Environment::default();
        let budget = environment.budget(&config);
        buffer::limit(budget.read_ahead_bytes(), budget.buffer_bytes());
        open_in(config, options, environment).await
    }

    /// Makes everything durable, and lets go of the nodes. Later calls do nothing.
    pub fn close(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async move {
            let Some(mut workers) = self.workers.lock().take() else { return Ok(()) };
            self.owner.as_ref().inspect(|owner| owner.close());
            workers.shutdown().await;
            if let Err(error) = self.jobs.reporter.store_records() {
                tracing::warn!("cannot store the latest warnings and events: {}", chain(&error));
            }
            // Closing writes to the nodes, so it must still learn which of them hang.
            tokio::select! {
                biased;
                closed = self.store.close() => closed,
                () = workers::watch(self.jobs.clone()) => unreachable!("the watch never ends"),
            }
        }
        .boxed()
    }

    /// Lets go of the nodes and the index and writes nothing more, for a pool that another process has taken.
    #[doc(hidden)]
    pub fn abandon(&self) -> impl Future<Output = ()> + Send {
        async move {
            let Some(mut workers) = self.workers.lock().take() else { return };
            self.store().members.set_writable(false);
            self.owner.as_ref().inspect(|owner| owner.close());
            workers.shutdown().await;
            self.store.release().await;
        }
        .boxed()
    }

    fn store(&self) -> &Components {
        self.store.components()
    }

    /// The files.
    pub fn fs(&self) -> &Filesystem {
        &self.fs
    }

    /// What serves the mounts on other machines, if the pool was opened for that.
    #[doc(hidden)]
    pub fn owner(&self) -> Option<&Arc<Owner>> {
        self.owner.as_ref()
    }

    /// Whether changes are refused, because that was asked for or because too few nodes have been there so far.
    pub fn is_read_only(&self) -> bool {
        !self.store().members.is_writable()
    }

    /// Goes by the latest health check.
    pub fn grip(&self) -> Grip {
        let roster = self.store().members.roster();
        let answering = roster.members().filter(|(_, link)| link.is_readable()).map(|(member, _)| member.id);
        if roster.is_overtaken() && !self.is_read_only() {
            Grip::Overtaken
        } else if roster.view.check_quorum(&answering.collect()).is_ok() {
            Grip::Firm
        } else {
            Grip::CutOff
        }
    }

    /// Returns if a pool that is read-only for want of nodes learns that those which have appeared hold a later state.
    /// It then stays as it is, and opening it anew gives that state.
    pub async fn outdated(&self) {
        self.store().epoch.outdated().await;
    }

    /// Returns once all data written so far sits in coded stripes, and what has been deleted is freed.
    pub fn sync(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async move {
            if self.is_read_only() {
                return Ok(());
            }
            self.store().cleaner.reap_orphans().await?;
            self.store().cleaner.finish_sweeping().await?;
            let sealed = self.store().open.seal_all().await;
            self.store().log.commit().await?;
            sealed?;
            if self.store().members.roster().absent().is_empty()
                && !self.jobs.scheduler.is_paused()
                && let Err(error) = self.jobs.compactor.compact(CompactionThreshold::Idle).await
            {
                tracing::warn!("cannot compact: {}", chain(&error));
            }
            self.store().checkpointer.commit_tidily(false).await?;
            self.store().garbage.clone().collect().await;
            Ok(())
        }
        .boxed()
    }

    /// Checks the nodes, and reports.
    pub fn status(&self) -> impl Future<Output = Result<Status, Error>> + Send {
        async { Ok(self.with_warnings(self.jobs.reporter.status().await?)) }.boxed()
    }

    /// Reports what is known, without checking the nodes.
    pub fn summary(&self) -> Status {
        self.with_warnings(self.jobs.reporter.summary())
    }

    fn with_warnings(&self, mut status: Status) -> Status {
        status.advice.extend(self.store().members.warnings());
        status
    }

    /// Follows the pool's state.
    pub fn health(&self) -> watch::Receiver<Health> {
        self.jobs.reporter.health()
    }

    /// How far the most urgent long job is.
    pub fn progress(&self) -> Option<Progress> {
        self.jobs.scheduler.progress()
    }

    /// Sets the policy of a file or a tree, and returns when its data has been re-encoded.
    pub fn set_policy<'a>(&'a self, inode: Inode, policy: &'a str) -> impl Future<Output = Result<(), Error>> + Send {
        self.jobs.recoder.set_policy(inode, policy).boxed()
    }

    /// Codes files across each other under a `service-rate` policy, in the order of its demands.
    pub fn hot<'a>(&'a self, policy: &'a str, files: &'a [Inode]) -> impl Future<Output = Result<(), Error>> + Send {
        self.jobs.grouper.hot(policy, files).boxed()
    }
}

pub(crate) fn open_in(
    config: PoolFile,
    options: OpenOptions,
    environment: Environment,
) -> impl Future<Output = Result<Volume, Error>> + Send {
    async move {
        let store = Store::open(Arc::new(config), &options, &environment).await?;
        let jobs = Jobs::new(store.components());
        // The journal was begun under a pool file that asks for less than the applied one.
        let (members, log) = (&store.components().members, &store.components().log);
        if !members.roster().config.held_policies().is_empty()
            && members.can_write()
            && let Err(error) = log.relocate().await
        {
            tracing::warn!("cannot move the journal: {}", chain(&error));
        }
        let fs = jobs.fs.clone();
        let owner = options.serves_clients.then(|| Owner::new(store.components(), fs.clone())).transpose()?;
        if owner.is_none() && !options.read_only {
            wait_out_clients(store.components()).await?;
        }
        let mut workers = workers::start(&store, &jobs, options.background);
        owner.clone().map(|owner| workers.spawn(owner.tend()));
        Ok(Volume { fs, store: store.into(), jobs, owner, workers: Arc::new(Mutex::new(Some(workers))) })
    }
    .boxed()
}
