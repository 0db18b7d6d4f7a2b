//! The commands that move data between nodes, or show it.

use futures::FutureExt;
use mendfs_error::Error;
use mendfs_jobs::ledger;
use mendfs_jobs::report::Traffic;
use mendfs_planner::config::PoolFile;
use mendfs_rebalance::report::Rebalance;
use mendfs_store::Components;

use super::Volume;

impl Volume {
    /// Takes up an edited pool file and moves data to the new optimum; with `dry_run`, only says what would move.
    pub fn apply(&self, config: PoolFile, dry_run: bool) -> impl Future<Output = Result<Rebalance, Error>> + Send {
        async move {
            self.store().members.check_new_secret(&config)?;
            self.jobs.applier.apply(config, dry_run).await
        }
        .boxed()
    }

    /// Moves everything off a node, so that it can leave the pool file.
    pub fn drain_node<'a>(&'a self, name: &'a str) -> impl Future<Output = Result<(), Error>> + Send {
        async move {
            self.jobs.drainer.drain_node(name).await?;
            // Once it has left the pool file, no change of key can reach it.
            self.store().members.clear_former_members().await;
            Ok(())
        }
        .boxed()
    }

    /// The repair ledger. With `reset`, it then starts again from zero.
    pub fn traffic(&self, reset: bool) -> impl Future<Output = Result<Traffic, Error>> + Send {
        let Components { metadata, gate, log, .. } = self.store();
        ledger::traffic(metadata, gate, log, reset).boxed()
    }
}
