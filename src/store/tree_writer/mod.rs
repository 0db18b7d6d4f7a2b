//! The way in for every change to the tree. A change is published only if the nodes have room for its rows.

mod restore;
mod rewrite;

use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_meta::RestoreCursor;
use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::rewrite::Rewrite;
use super::metadata::Change;
use super::row_room::RowRoom;
use super::{Checkpointer, Cleaner, Gate, MetadataStore, Space};

/// For work that goes on by itself once there is room.
pub fn unless_short_of_room(outcome: Result<(), Error>) -> Result<(), Error> {
    outcome.or_else(|error| if matches!(error, Error::NoSpace) { Ok(()) } else { Err(error) })
}

pub struct TreeWriter {
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    checkpointer: Arc<Checkpointer>,
    gate: Arc<Gate>,
    cleaner: Arc<Cleaner>,
    /// How far the restoring of a snapshot is. Locked only under a transaction.
    cursor: Mutex<RestoreCursor>,
    /// The snapshot that readers see while a rewrite is at work. Set only under a transaction.
    rewriting: watch::Sender<Option<u32>>,
}

impl TreeWriter {
    pub(crate) fn new(
        metadata: Arc<MetadataStore>,
        space: Arc<Space>,
        checkpointer: Arc<Checkpointer>,
        gate: Arc<Gate>,
        cleaner: Arc<Cleaner>,
    ) -> Self {
        Self {
            metadata,
            space,
            checkpointer,
            gate,
            cleaner,
            cursor: Mutex::default(),
            rewriting: watch::Sender::default(),
        }
    }

    /// Makes one change when its turn has come, and any snapshot that is being restored has been. If it does not fit,
    /// it is undone; it is made again if room can be freed.
    pub async fn change<T, E: From<Error>>(&self, mut make: impl FnMut(&mut Change) -> Result<T, E>) -> Result<T, E> {
        self.publish_with_room(|change| {
            let made = make(change)?;
            Ok(change.fits().map_err(Error::from)?.then_some(made))
        })
        .await
    }

    /// The same for a change that adds something new. It is not even begun unless there is plenty of room.
    pub async fn grow<T, E: From<Error>>(&self, mut make: impl FnMut(&mut Change) -> Result<T, E>) -> Result<T, E> {
        self.publish_with_room(|change| (self.metadata.row_room() == RowRoom::Plenty).then(|| make(change)).transpose())
            .await
    }

    /// `attempt` gives `None` for want of room.
    async fn publish_with_room<T, E: From<Error>>(
        &self,
        mut attempt: impl FnMut(&mut Change) -> Result<Option<T>, E>,
    ) -> Result<T, E> {
        let mut has_freed = false;
        loop {
            self.gate.admit().await?;
            let is_restoring = {
                let mut change = self.metadata.begin();
                let is_restoring = change.restore().era().is_some();
                if !is_restoring && let Some(made) = attempt(&mut change)? {
                    change.publish();
                    return Ok(made);
                }
                is_restoring
            };
            if is_restoring {
                self.finish_restoring().await?;
            } else if std::mem::replace(&mut has_freed, true) {
                return Err(Error::NoSpace.into());
            } else {
                self.cleaner.free_dead_rows().await?;
            }
        }
    }

    /// Returns when every quota counts its whole tree. The work left is a table, so it goes on after a restart.
    #[boxed]
    pub async fn finish_joining(&self) -> Result<(), Error> {
        let mut next = Inode::ROOT;
        while self.metadata.read().quotas().is_joining()? {
            next = self.change(|change| Ok::<_, Error>(change.quotas_mut().join_some(next)?)).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}
