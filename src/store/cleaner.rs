//! Freeing the space of what has been deleted: orphans, the rows of deleted snapshots, and dead chunks.

use std::sync::Arc;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_membership::Members;
use mendfs_meta::{IndexError, Sweep};

use super::{Checkpointer, CommitLog, Garbage, Gate, MetadataStore, Space};

/// How long to wait for the disks to say what they have free.
pub const CHECK_PATIENCE: Duration = Duration::from_secs(1);

/// Its work is done in bounded steps, so that other changes go on between them.
pub struct Cleaner {
    members: Arc<Members>,
    garbage: Arc<Garbage>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    gate: Arc<Gate>,
}

impl Cleaner {
    pub(crate) fn new(
        members: Arc<Members>,
        garbage: Arc<Garbage>,
        metadata: Arc<MetadataStore>,
        space: Arc<Space>,
        log: Arc<CommitLog>,
        checkpointer: Arc<Checkpointer>,
        gate: Arc<Gate>,
    ) -> Self {
        Self { members, garbage, metadata, space, log, checkpointer, gate }
    }

    /// Returns when what only deleted snapshots had is gone.
    #[boxed]
    pub async fn finish_sweeping(&self) -> Result<(), Error> {
        let mut sweep = Sweep::default();
        while self.metadata.read().snapshots().is_sweeping() {
            self.gate.admit().await?;
            self.metadata.change(|change| change.snapshots_mut().sweep_some(&mut sweep, self.space.step_bytes()))?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Deletes the orphans that nobody holds. Those that must wait for room, or for a restore, are left for next time.
    #[boxed]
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

    /// Commits, deletes the garbage, and learns what the disks have free then.
    #[boxed]
    pub async fn release_freed_space(&self) -> Result<(), Error> {
        self.checkpointer.commit().await?;
        self.garbage.clone().collect().await;
        self.members.check_nodes(CHECK_PATIENCE, false).await;
        Ok(())
    }

    /// Lets all that is dead in the metadata give its room back, and works out anew how much there is.
    #[boxed]
    pub async fn free_dead_rows(&self) -> Result<(), Error> {
        self.finish_sweeping().await?;
        self.checkpointer.commit_tidily(true).await?;
        self.release_freed_space().await?;
        if self.checkpointer.check_room() {
            self.log.relocate().await?;
            self.checkpointer.check_room();
        }
        Ok(())
    }
}
