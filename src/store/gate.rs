//! Holding changes back while the log and the checkpoint are behind, so that both stay within their room and memory.

use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_membership::Members;

use super::checkpointer::Checkpointer;
use super::commit_log::CommitLog;
use super::metadata::MetadataStore;
use super::space::Space;

pub struct Gate {
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
}

impl Gate {
    pub(super) fn new(
        members: Arc<Members>,
        metadata: Arc<MetadataStore>,
        space: Arc<Space>,
        log: Arc<CommitLog>,
        checkpointer: Arc<Checkpointer>,
    ) -> Self {
        Self { members, metadata, space, log, checkpointer }
    }

    /// Returns when a change may be made.
    #[boxed]
    pub async fn admit(&self) -> Result<(), Error> {
        let mut waits_since = None;
        loop {
            match self.try_admit().await {
                Err(error) if self.members.outwait(&error, &mut waits_since).await => {}
                outcome => return outcome,
            }
        }
    }

    async fn try_admit(&self) -> Result<(), Error> {
        self.members.check_writable()?;
        let (mut has_flushed, mut has_waited) = (false, false);
        loop {
            let (most_rows, most_bytes) = (self.metadata.most_fresh_rows, self.space.log_limit() as usize);
            let ((rows, bytes), live_bytes) = {
                let seen = self.metadata.read();
                seen.check().map(|()| (seen.backlog(), seen.live_bytes()))?
            };
            if rows >= most_rows / 3 || bytes >= most_bytes / 3 || self.log.would_free_much(live_bytes) {
                self.log.wanted.notify_one();
            }
            if !has_flushed && self.checkpointer.is_behind() {
                // Boxed, since every operation on files holds this future and few come this way.
                Box::pin(self.checkpointer.catch_up()).await?;
                has_flushed = true;
            } else if rows < most_rows && bytes < most_bytes {
                return Ok(());
            } else if std::mem::replace(&mut has_waited, true) {
                self.checkpointer.commit().await?;
            } else {
                // A commit that is under way may have taken the changes already.
                drop(self.log.hold().await);
                tokio::task::yield_now().await;
            }
        }
    }
}
