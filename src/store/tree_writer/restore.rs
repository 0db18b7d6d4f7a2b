//! Restoring a snapshot: finding its room first, and then taking its steps.
//!
//! A restore that runs out of room all the same, as when something else fills the disks, stops short of the room that
//! deleting needs. It goes on once there is more, and needs none once the later snapshots are deleted.

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_meta::{RestoreCursor, SnapshotRecord};

use super::TreeWriter;

impl TreeWriter {
    /// Refuses a restore whose rows, or whose preallocated space, the nodes have no room for.
    #[boxed]
    pub async fn check_room_to_restore(&self, snapshot: &SnapshotRecord) -> Result<(), Error> {
        self.finish_restoring().await?;
        let (mut cursor, mut row_bytes) = (RestoreCursor::default(), 0);
        cursor.step_bytes = Some(self.space.step_bytes());
        loop {
            let step = self.metadata.begin().restore_mut().measure_step(snapshot.era, &mut cursor)?;
            let Some(bytes) = step else { break };
            row_bytes += bytes;
            tokio::task::yield_now().await;
        }
        let lacking_bytes = || {
            let for_rows = self.checkpointer.lacking_for_rows(row_bytes)?;
            Ok::<_, Error>(for_rows.max(self.space.lacking_to_preallocate(&snapshot.preallocated_totals)))
        };
        if lacking_bytes()? > 0 {
            self.cleaner.reap_orphans().await?;
            self.cleaner.free_dead_rows().await?;
        }
        match lacking_bytes()? {
            0 => Ok(()),
            bytes => Err(Error::NoRoomToRestore(bytes)),
        }
    }

    /// Returns when the tree is that of the snapshot being restored, if one is. Whoever waits for that takes steps too.
    #[boxed]
    pub async fn finish_restoring(&self) -> Result<(), Error> {
        let mut has_freed = false;
        while self.metadata.read().restore().era().is_some() {
            self.rewriting.subscribe().wait_for(Option::is_none).await.ok();
            self.gate.admit().await?;
            if self.restore_step()? {
                has_freed = false;
            } else if std::mem::replace(&mut has_freed, true) {
                return Err(Error::NoSpace);
            } else {
                self.cleaner.free_dead_rows().await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Returns whether there was room for it.
    fn restore_step(&self) -> Result<bool, Error> {
        let mut change = self.metadata.begin();
        if self.rewriting.borrow().is_some() {
            return Ok(true);
        }
        let mut place = self.cursor.lock();
        let (mut next, is_in_place) = (place.clone(), change.restore().is_in_place());
        next.step_bytes = Some(self.space.step_bytes());
        change.restore_mut().step(&mut next)?;
        let fits = is_in_place || change.fits()?;
        if fits {
            // The snapshot may have files with no name.
            self.metadata.inode_refs.set_loose_orphans(true);
            change.publish();
            *place = next;
        }
        Ok(fits)
    }
}
