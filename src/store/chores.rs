//! Work in steps that takes several components.

use std::time::Duration;

use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_meta::{IndexError, Sweep};

use super::Store;

/// How long to wait for the disks to say what they have free.
pub const CHECK_PATIENCE: Duration = Duration::from_secs(1);

impl Store {
    /// How many bytes of rows one step may take on. The gate looks only between steps, and the log must hold them.
    pub(super) fn step_bytes(&self) -> usize {
        self.space.log_limit() as usize / 4
    }

    /// Returns when what only deleted snapshots had is gone.
    pub async fn finish_sweeping(&self) -> Result<(), Error> {
        let mut sweep = Sweep::default();
        while self.read().snapshots().is_sweeping() {
            self.gate.admit().await?;
            self.metadata.change(|change| change.snapshots_mut().sweep_some(&mut sweep, self.step_bytes()))?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Deletes the orphans that nobody holds. Those that must wait for room, or for a restore, are left for next time.
    pub async fn reap_orphans(&self) -> Result<(), Error> {
        let inode_refs = &self.metadata.inode_refs;
        if !self.members.is_writable() || !inode_refs.set_loose_orphans(false) {
            return Ok(());
        }
        let mut next = Some(Inode::ROOT);
        while let Some(start) = next {
            let step = self.gate.admit().await.and_then(|()| Ok(self.reap_from(start)?));
            next = step.inspect_err(|_| _ = inode_refs.set_loose_orphans(true))?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// One step of that. Returns the orphan to go on from.
    fn reap_from(&self, start: Inode) -> Result<Option<Inode>, IndexError> {
        let (inode_refs, mut change) = (&self.metadata.inode_refs, self.metadata.begin());
        if change.restore().era().is_some() {
            inode_refs.set_loose_orphans(true);
            return Ok(None);
        }
        let is_loose = |orphan: &Result<Inode, _>| orphan.as_ref().map_or(true, |&inode| !inode_refs.is_held(inode));
        let Some(orphan) = change.orphans().starting_at(start).find(is_loose).transpose()? else { return Ok(None) };
        if change.reap_step(orphan)?.is_some() {
            return Ok(Some(orphan));
        }
        inode_refs.set_loose_orphans(true);
        Ok(Some(Inode(orphan.0 + 1)))
    }

    /// Returns when every quota counts its whole tree. The work left is a table, so it goes on after a restart.
    pub async fn finish_joining(&self) -> Result<(), Error> {
        let mut next = Inode::ROOT;
        while self.read().quotas().is_joining()? {
            next = self.change_tree(|change| Ok::<_, Error>(change.quotas_mut().join_some(next)?)).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Commits, deletes the garbage, and learns what the disks have free then.
    pub async fn release_freed_space(&self) -> Result<(), Error> {
        self.checkpointer.commit().await?;
        self.garbage.clone().collect().await;
        self.members.check_nodes(CHECK_PATIENCE, false).await;
        Ok(())
    }
}
