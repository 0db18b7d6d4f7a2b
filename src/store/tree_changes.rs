//! The way in for every change to the tree. A change is published only if the nodes have room for its rows.

use futures::future::BoxFuture;
use mendfs_error::Error;

use super::Store;
use super::metadata::Change;
use super::row_room::RowRoom;

/// For work that goes on by itself once there is room.
pub fn unless_short_of_room(outcome: Result<(), Error>) -> Result<(), Error> {
    outcome.or_else(|error| if matches!(error, Error::NoSpace) { Ok(()) } else { Err(error) })
}

impl Store {
    /// Makes one change when its turn has come, and any snapshot that is being restored has been. If it does not fit,
    /// it is undone; it is made again if room can be freed.
    pub async fn change_tree<T, E: From<Error>>(
        &self,
        mut make: impl FnMut(&mut Change) -> Result<T, E>,
    ) -> Result<T, E> {
        self.publish_with_room(|change| {
            let made = make(change)?;
            Ok(change.fits().map_err(Error::from)?.then_some(made))
        })
        .await
    }

    /// The same for a change that adds something new. It is not even begun unless there is plenty of room.
    pub async fn grow_tree<T, E: From<Error>>(
        &self,
        mut make: impl FnMut(&mut Change) -> Result<T, E>,
    ) -> Result<T, E> {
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
                self.free_dead_rows().await?;
            }
        }
    }

    /// Lets all that is dead in the metadata give its room back, and works out anew how much there is.
    pub fn free_dead_rows(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            self.finish_sweeping().await?;
            self.checkpointer.commit_tidily(true).await?;
            self.release_freed_space().await?;
            if self.checkpointer.check_room() {
                self.log.relocate().await?;
                self.checkpointer.check_room();
            }
            Ok(())
        })
    }
}
