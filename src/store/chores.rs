//! Work in steps that takes several components.

use std::time::Duration;

use futures::future::BoxFuture;

use super::Store;
use super::books::Change;
use crate::error::Error;
use crate::file::Inode;
use crate::meta::Sweep;

const LOOK_PATIENCE: Duration = Duration::from_secs(1);

impl Store {
    /// Makes one change to the tree when its turn has come, and any snapshot that is being restored has been.
    pub(crate) async fn change_tree<T, E: From<Error>>(
        &self,
        make: impl FnOnce(&mut Change) -> Result<T, E>,
    ) -> Result<T, E> {
        loop {
            self.gate.admit().await?;
            {
                let mut change = self.books.begin();
                if change.restoring().is_none() {
                    return make(&mut change).inspect(|_| change.publish());
                }
            }
            self.finish_restoring().await?;
        }
    }

    /// Returns when the tree is that of the snapshot being restored, if one is. Whoever waits for that lends a hand.
    pub(crate) fn finish_restoring(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            while self.read().restoring().is_some() {
                self.gate.admit().await?;
                self.books.change(|change| {
                    // The snapshot may have files with no name.
                    self.books.holds.set_loose_orphans(true);
                    change.rewind_some(&mut self.rewind.lock())
                })?;
                tokio::task::coop::consume_budget().await;
            }
            Ok(())
        })
    }

    /// Returns when what only deleted snapshots had is gone.
    pub(crate) async fn finish_sweeping(&self) -> Result<(), Error> {
        let mut sweep = Sweep::default();
        while self.read().is_sweeping() {
            self.gate.admit().await?;
            self.books.change(|change| change.sweep_some(&mut sweep))?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Deletes the orphans that nobody holds.
    pub(crate) async fn reap_orphans(&self) -> Result<(), Error> {
        let holds = &self.books.holds;
        if !self.members.is_writable() || !holds.set_loose_orphans(false) {
            return Ok(());
        }
        let mut next = Some(Inode::ROOT);
        while let Some(start) = next {
            let step = self.change_tree(|change| {
                let is_loose = |orphan: &Result<Inode, _>| orphan.as_ref().map_or(true, |&inode| !holds.is_held(inode));
                let orphan = change.orphans_from(start).find(is_loose).transpose()?;
                orphan.map(|inode| change.reap_some(inode)).transpose()?;
                Ok::<_, Error>(orphan)
            });
            next = step.await.inspect_err(|_| _ = holds.set_loose_orphans(true))?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Returns when every quota counts its whole tree. The work left is a table, so it goes on after a restart.
    pub(crate) async fn finish_joining(&self) -> Result<(), Error> {
        let mut next = Inode::ROOT;
        while self.read().is_joining()? {
            next = self.change_tree(|change| Ok::<_, Error>(change.join_some(next)?)).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Commits, deletes the garbage, and learns what the disks have free then.
    pub(crate) async fn settle_space(&self) -> Result<(), Error> {
        self.log.commit().await?;
        self.garbage.clone().collect().await;
        self.members.look(LOOK_PATIENCE, false).await;
        Ok(())
    }
}
