//! The commands that move data between nodes, or show it.

use std::collections::BTreeSet;

use futures::FutureExt;
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_jobs::ledger;
use mendfs_jobs::paths::paths_of;
use mendfs_jobs::report::Traffic;
use mendfs_jobs::walk::{Selection, users_in_steps};
use mendfs_meta::UserWalk;
use mendfs_planner::config::PoolFile;
use mendfs_rebalance::ApplyOptions;
use mendfs_rebalance::report::Rebalance;
use mendfs_store::Components;

use super::Volume;

impl Volume {
    /// Takes up an edited pool file and moves data to the new optimum; with `dry_run`, only says what would move.
    pub fn apply(&self, config: PoolFile, dry_run: bool) -> impl Future<Output = Result<Rebalance, Error>> + Send {
        let mut options = ApplyOptions::default();
        options.dry_run = dry_run;
        self.apply_with(config, options).map(|applied| applied.map_err(without_figure))
    }

    /// The same, on other terms. If the data would not fit, the error is [`Error::WouldNotFit`].
    pub fn apply_with(
        &self,
        config: PoolFile,
        options: ApplyOptions,
    ) -> impl Future<Output = Result<Rebalance, Error>> + Send {
        async move {
            self.store().members.check_new_secret(&config)?;
            let mut report = self.jobs.applier.take_up(config, options).await?;
            if !options.dry_run && !options.no_move {
                self.rebuild_for_leavers().await?;
                report.waits_for = self.jobs.applier.move_data().await?;
            }
            Ok(report)
        }
        .boxed()
    }

    /// Moves everything off a node, so that it can leave the pool file.
    pub fn drain_node<'a>(&'a self, name: &'a str) -> impl Future<Output = Result<(), Error>> + Send {
        self.drain(name, false).map(|drained| drained.map(drop).map_err(without_figure))
    }

    /// The same, and says what moved; with `dry_run`, only what would. If the data would not fit on the other nodes,
    /// the error is [`Error::WouldNotFit`].
    pub fn drain<'a>(&'a self, name: &'a str, dry_run: bool) -> impl Future<Output = Result<Rebalance, Error>> + Send {
        async move {
            let report = self.jobs.drainer.dismiss(name, dry_run).await?;
            if !dry_run {
                self.rebuild_for_leavers().await?;
                self.jobs.drainer.drain_persistently().await?;
                // Once it has left the pool file, no change of key can reach it.
                self.store().members.clear_former_members().await;
            }
            Ok(report)
        }
        .boxed()
    }

    /// The chunks of a leaver that is away cannot be copied, and rebuilding them moves far less than re-encoding.
    async fn rebuild_for_leavers(&self) -> Result<(), Error> {
        let members = &self.store().members;
        if members.roster().given_up().is_empty() || !members.can_write() {
            Ok(())
        } else {
            self.jobs.repairer.pass().await
        }
    }

    /// The paths, from the pool's root, of the files that have data or parity on a node.
    pub fn files_on<'a>(&'a self, name: &'a str) -> impl Future<Output = Result<Vec<Vec<u8>>, Error>> + Send {
        async move {
            let (roster, metadata) = (self.store().members.roster(), &self.store().metadata);
            let (node, mut files) = (roster.named(name)?.1.id, BTreeSet::new());
            let mut selection = Selection::of(metadata, |layout, _| roster.is_on(layout, &[node]));
            while let Some(stripes) = selection.step().await? {
                for users in stripes.into_iter().flat_map(|(id, _)| users_in_steps(metadata, UserWalk::new(id))) {
                    files.extend(users?.into_iter().filter(|user| !user.life.is_past()).map(|user| user.inode));
                }
            }
            Ok(paths_of(metadata, Inode::ROOT, files).await?)
        }
        .boxed()
    }

    /// The repair ledger. With `reset`, it then starts again from zero.
    pub fn traffic(&self, reset: bool) -> impl Future<Output = Result<Traffic, Error>> + Send {
        let Components { metadata, gate, log, .. } = self.store();
        ledger::traffic(metadata, gate, log, reset).boxed()
    }
}

/// Callers of the older functions look for `NoSpace`.
fn without_figure(error: Error) -> Error {
    if matches!(error, Error::WouldNotFit(_)) { Error::NoSpace } else { error }
}
