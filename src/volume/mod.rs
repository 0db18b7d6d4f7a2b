//! An open pool: its files, and the commands that look after it.

mod init;
mod locate;
mod salvage;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::config::PoolFile;
use crate::environment::Environment;
use crate::error::Error;
use crate::fs::{Filesystem, Inode};
use crate::heal::{Healer, Zeal, ledger, workers};
use crate::report::{Health, Mended, Progress, Rebalance, Status, Traffic};
use crate::store::{OpenOptions, Store};
use crate::text::chain;

/// An open pool. Clones share it.
///
/// Dropping the last clone without [`Volume::close`] is like a crash: only what was synced is sure to last.
#[derive(Clone)]
pub struct Volume {
    store: Arc<Store>,
    healer: Arc<Healer>,
    fs: Filesystem,
    workers: Arc<Mutex<Option<JoinSet<()>>>>,
}

impl Volume {
    /// Opens a pool that no other process has open. Must be called on a tokio runtime.
    pub async fn open(config: PoolFile, options: OpenOptions) -> Result<Self, Error> {
        Self::open_in(config, options, Environment::default()).await
    }

    pub(crate) async fn open_in(
        config: PoolFile,
        options: OpenOptions,
        environment: Environment,
    ) -> Result<Self, Error> {
        let store = Store::open(Arc::new(config), &options, &environment).await?;
        let healer = Healer::new(store.clone());
        let workers = Arc::new(Mutex::new(Some(workers::start(&healer, options.background))));
        Ok(Self { fs: Filesystem::new(store.clone(), healer.reclaimer.clone()), store, healer, workers })
    }

    /// Makes everything durable, and lets go of the nodes. Later calls do nothing.
    pub async fn close(&self) -> Result<(), Error> {
        let Some(mut workers) = self.workers.lock().take() else { return Ok(()) };
        workers.shutdown().await;
        // Closing writes to the nodes, so it must still learn which of them hang.
        tokio::select! {
            biased;
            closed = self.store.close() => closed,
            () = workers::watch(self.healer.clone()) => unreachable!("the watch never ends"),
        }
    }

    /// The files.
    pub fn fs(&self) -> &Filesystem {
        &self.fs
    }

    /// Whether changes are refused, because that was asked for or because too few nodes have been there so far.
    pub fn is_read_only(&self) -> bool {
        !self.store.members.is_writable()
    }

    /// Returns if a pool that is read-only for want of nodes learns that those which have appeared hold a later state.
    /// It then stays as it is, and opening it anew gives that state.
    pub async fn outdated(&self) {
        self.store.epoch.outdated().await;
    }

    #[cfg(test)]
    pub(crate) fn voters(&self) -> usize {
        self.store.roster().view.members.iter().filter(|member| member.votes()).count()
    }

    /// Returns once all data written so far sits in coded stripes, and what has been deleted is freed.
    pub async fn sync(&self) -> Result<(), Error> {
        if self.is_read_only() {
            return Ok(());
        }
        self.store.reap_orphans().await?;
        let sealed = self.store.open.seal_all().await;
        self.store.log.commit().await?;
        sealed?;
        if self.store.roster().absent().is_empty()
            && let Err(error) = self.healer.compactor.compact(Zeal::Idle).await
        {
            tracing::warn!("cannot compact: {}", chain(&error));
        }
        self.store.checkpointer.commit_tidily(false).await?;
        self.store.garbage.clone().collect().await;
        Ok(())
    }

    /// Looks at the nodes, and reports.
    pub async fn status(&self) -> Result<Status, Error> {
        self.healer.reporter.status().await
    }

    /// Reports what is known, without a look at the nodes.
    pub fn summary(&self) -> Status {
        self.healer.reporter.summary()
    }

    /// Follows the pool's state.
    pub fn health(&self) -> watch::Receiver<Health> {
        self.healer.reporter.health()
    }

    /// How far the most urgent long job is.
    pub fn progress(&self) -> Option<Progress> {
        self.healer.scheduler.progress()
    }

    /// Repairs now, without waiting for nodes to return.
    pub async fn repair(&self) -> Result<Mended, Error> {
        self.healer.repairer.repair().await
    }

    /// Reads and verifies everything, and mends what it can.
    pub async fn scrub(&self) -> Result<Mended, Error> {
        self.healer.scrubber.scrub().await
    }

    /// The repair ledger. With `reset`, it then starts again from zero.
    pub async fn traffic(&self, reset: bool) -> Result<Traffic, Error> {
        ledger::traffic(&self.store, reset).await
    }

    /// Sets the policy of a file or a tree, and returns when its data has been re-encoded.
    pub async fn set_policy(&self, inode: Inode, policy: &str) -> Result<(), Error> {
        self.healer.recoder.set_policy(inode, policy).await
    }

    /// Codes files across each other under a `service-rate` policy, in the order of its demands.
    pub async fn hot(&self, policy: &str, files: &[Inode]) -> Result<(), Error> {
        self.healer.grouper.hot(policy, files).await
    }

    /// Takes up an edited pool file and moves data to the new optimum; with `dry_run`, only says what would move.
    pub async fn apply(&self, config: PoolFile, dry_run: bool) -> Result<Rebalance, Error> {
        self.healer.rebalancer.apply(config, dry_run).await
    }

    /// Adopts the empty place that a node has now, and rebuilds into it.
    pub async fn replace_node(&self, name: &str) -> Result<Mended, Error> {
        self.store.roster().named(name)?;
        self.healer.keeper.take_over().await?;
        self.healer.keeper.adopt(name).await?;
        self.healer.repairer.repair().await
    }

    /// Moves everything off a node, so that it can leave the pool file.
    pub async fn drain_node(&self, name: &str) -> Result<(), Error> {
        self.healer.drainer.drain_node(name).await
    }
}
