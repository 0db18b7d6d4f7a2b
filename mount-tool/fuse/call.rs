//! One request that is being served: who made it, and whether they still wait for it.
//!
//! The kernel reports any signal, but programs expect no `EINTR` from a local file. So a call gives up only if its
//! process is about to die, or if it has been asked to stop while the call is stuck on a pool that is not healthy.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, Request, RequestId};
use mendfs_core::fs::FsError;
use mendfs_core::report::Health;
use parking_lot::Mutex;
use rustix::process::Signal;
use rustix::thread::CapabilitySet;
use tokio::sync::Notify;

use super::Shared;
use super::convert::{Outcome, Refusal};
use super::durability::Subject;
use crate::process::Status;

const STOP_SIGNALS: [Signal; 5] = [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT, Signal::ALARM];
const STUCK_AFTER: Duration = Duration::from_secs(2);
/// The kernel reports only a call's first signal, so later ones are looked for.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The calls that an interrupt can reach: each for as long as it waits in [`Call::interrupted`].
#[derive(Default)]
pub struct WaitingCalls(Mutex<HashMap<u64, Arc<Notify>>>);

impl WaitingCalls {
    /// `EAGAIN` has fuser try again later, for as long as the request is unanswered.
    pub fn interrupt(&self, request: RequestId) -> Result<(), Errno> {
        self.0.lock().get(&request.0).ok_or(Errno::EAGAIN)?.notify_one();
        // The call may go on to wait for something else.
        Err(Errno::EAGAIN)
    }
}

struct Waiting<'a>(&'a Call);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting_calls.0.lock().remove(&self.0.id.0);
    }
}

/// What makes a call give up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GivesUp {
    OnFatalSignal,
    AlsoWhenStuck,
}

pub(super) struct Call {
    shared: Arc<Shared>,
    id: RequestId,
    /// 0 if it is outside the daemon's namespace.
    pub thread: u32,
    uid: Option<u32>,
    gid: Option<u32>,
}

impl Deref for Call {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Call {
    pub fn new(shared: Arc<Shared>, request: &Request) -> Self {
        Self { shared, id: request.request_id(), thread: request.pid(), uid: request.uid(), gid: request.gid() }
    }

    pub fn is_by(&self, uid: u32) -> bool {
        self.uid == Some(uid)
    }

    /// The caller's, unless `/proc` hides it or is another namespace's.
    fn status(&self) -> Option<Status> {
        Status::of(self.thread).filter(|status| status.file_user() == self.uid)
    }

    /// Whether the caller may change a file and leave its set-id bits.
    pub fn keeps_set_id(&self) -> bool {
        self.status().map_or(self.is_by(0), |status| status.is_capable(CapabilitySet::FSETID))
    }

    /// Whether the caller may leave the set-group-id bit on a file of this group.
    pub fn keeps_set_group_id(&self, gid: u32) -> bool {
        self.gid == Some(gid) || self.status().is_some_and(|status| status.has_group(gid)) || self.keeps_set_id()
    }

    /// Resolves when the call should give up.
    pub async fn interrupted(&self, when: GivesUp) {
        let (began, signalled) = (Instant::now(), Arc::new(Notify::new()));
        self.waiting_calls.0.lock().insert(self.id.0, signalled.clone());
        let _waiting = Waiting(self);
        signalled.notified().await;
        loop {
            let is_stuck = when == GivesUp::AlsoWhenStuck
                && began.elapsed() >= STUCK_AFTER
                && *self.health.borrow() != Health::Healthy;
            let gives_up = |status: Status| status.has_fatal_signal() || (is_stuck && status.awaits(&STOP_SIGNALS));
            if Status::of(self.thread).map_or(is_stuck, gives_up) {
                return;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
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
