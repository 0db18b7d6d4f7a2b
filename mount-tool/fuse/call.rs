//! One request that is being served, and the waits that it may give up.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use fuser::{Errno, Request};
use mendfs_core::fs::FsError;
use mendfs_core::report::Health;

use super::Shared;
use super::caller::Caller;
use super::convert::{Outcome, Refusal};
use super::durability::Subject;

/// What makes a call give up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GivesUp {
    OnFatalSignal,
    AlsoWhenStuck,
}

pub(super) struct Call {
    shared: Arc<Shared>,
    pub caller: Caller,
}

impl Deref for Call {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Call {
    pub fn new(shared: Arc<Shared>, request: &Request) -> Self {
        Self { shared, caller: Caller::of(request) }
    }

    /// Resolves when the call should give up.
    pub async fn interrupted(&self, when: GivesUp) {
        let began = Instant::now();
        self.caller.signalled(&self.waiting_calls).await;
        self.caller
            .gives_up(began, || when == GivesUp::AlsoWhenStuck && *self.health.borrow() != Health::Healthy)
            .await;
    }

    /// Waits for work that may be dropped.
    pub async fn wait<T, E>(&self, when: GivesUp, work: impl Future<Output = Result<T, E>>) -> Outcome<T>
    where
        Refusal: From<E>,
    {
        tokio::select! {
            biased;
            outcome = work => Ok(outcome?),
            () = self.interrupted(when) => Err(Refusal(Errno::EINTR)),
        }
    }

    /// Has the kernel write its dirty pages back. Returns whether it has.
    pub async fn flush_pages(&self) -> Outcome<bool> {
        let flushed = self.wait(GivesUp::AlsoWhenStuck, async { Ok::<_, Errno>(self.barrier.flush().await) }).await?;
        Ok(flushed.inspect_err(|error| tracing::warn!("{}", crate::errors::one_line(error))).unwrap_or(false))
    }

    /// Makes a change that may be dropped, and commits it if the mount asks for that.
    pub async fn change<T>(&self, subject: Subject, work: impl Future<Output = Result<T, FsError>>) -> Outcome<T> {
        let made = self.wait(GivesUp::AlsoWhenStuck, work).await?;
        self.commit_if_required(subject).await?;
        Ok(made)
    }

    /// To be called after every change. Commits it if that is asked for.
    pub async fn commit_if_required(&self, subject: Subject) -> Outcome<()> {
        if !self.durability.note(subject) {
            return Ok(());
        }
        // An error tells the kernel that nothing has changed, so a caller that dies gets none.
        tokio::select! {
            biased;
            outcome = self.durability.commit() => Ok(outcome.inspect_err(|_| drop(self.kernel.forget_names()))?),
            () = self.interrupted(GivesUp::OnFatalSignal) => Ok(()),
        }
    }

    pub async fn commit(&self) -> Outcome<()> {
        self.wait(GivesUp::AlsoWhenStuck, self.durability.commit()).await
    }
}
