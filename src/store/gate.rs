//! Holding changes back while the log and the checkpoint are behind, so that both stay within their room and memory.

use std::sync::Arc;

use super::books::{Books, MOST_FRESH_ROWS};
use super::checkpointer::Checkpointer;
use super::commit_log::CommitLog;
use super::space::Space;
use crate::error::Error;
use crate::membership::Members;

/// With this many rows changed, a commit starts at once.
const COMMIT_ROWS: usize = 20_000;

pub(crate) struct Gate {
    members: Arc<Members>,
    books: Arc<Books>,
    space: Arc<Space>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
}

impl Gate {
    pub(super) fn new(
        members: Arc<Members>,
        books: Arc<Books>,
        space: Arc<Space>,
        log: Arc<CommitLog>,
        checkpointer: Arc<Checkpointer>,
    ) -> Self {
        Self { members, books, space, log, checkpointer }
    }

    /// Returns when a change may be made.
    pub(crate) async fn admit(&self) -> Result<(), Error> {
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
            let most_bytes = self.space.log_limit() as usize;
            let (rows, bytes) = {
                let seen = self.books.read();
                seen.check().map(|()| seen.backlog())?
            };
            if rows >= COMMIT_ROWS || bytes >= most_bytes / 3 {
                self.log.wanted.notify_one();
            }
            if !has_flushed && self.checkpointer.is_behind() {
                // Boxed, since every operation on files holds this future and few come this way.
                Box::pin(self.checkpointer.catch_up()).await?;
                has_flushed = true;
            } else if rows < MOST_FRESH_ROWS && bytes < most_bytes {
                return Ok(());
            } else if std::mem::replace(&mut has_waited, true) {
                self.log.commit().await?;
            } else {
                // A commit that is under way may have taken the changes already.
                drop(self.log.hold().await);
                tokio::task::yield_now().await;
            }
        }
    }
}
