//! Work in steps that takes several components.

use std::time::Duration;

use super::Store;
use crate::error::Error;
use crate::file::Inode;
use crate::meta::IndexError;

const LOOK_PATIENCE: Duration = Duration::from_secs(1);

impl Store {
    /// Deletes the orphans that nobody holds.
    pub(crate) async fn reap_orphans(&self) -> Result<(), Error> {
        let holds = &self.books.holds;
        if !self.members.is_writable() || !holds.set_loose_orphans(false) {
            return Ok(());
        }
        let mut next = Some(Inode::ROOT);
        while let Some(start) = next {
            self.gate.admit().await.inspect_err(|_| _ = holds.set_loose_orphans(true))?;
            next = self.books.change(|change| {
                let is_loose = |orphan: &Result<Inode, _>| orphan.as_ref().map_or(true, |&inode| !holds.is_held(inode));
                let orphan = change.orphans_from(start).find(is_loose).transpose()?;
                orphan.map(|inode| change.reap_some(inode)).transpose()?;
                Ok::<_, IndexError>(orphan)
            })?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Returns when every quota counts its whole tree. The work left is a table, so it goes on after a restart.
    pub(crate) async fn finish_joining(&self) -> Result<(), Error> {
        let mut next = Inode::ROOT;
        while self.read().is_joining()? {
            self.gate.admit().await?;
            next = self.books.change(|change| change.join_some(next))?;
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
