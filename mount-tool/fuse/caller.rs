//! Who made a request, and whether they still wait for it.
//!
//! The kernel reports any signal, but programs expect no `EINTR` from a local file. So a call gives up only if its
//! process is about to die, or if it has been asked to stop while the call is stuck on a pool that is not healthy.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{Errno, Request, RequestId};
use mendfs_core::fs::{AttrChange, Attributes, FileKind};
use parking_lot::Mutex;
use rustix::process::Signal;
use rustix::thread::CapabilitySet;
use tokio::sync::Notify;

use crate::process::Status;

const STOP_SIGNALS: [Signal; 5] = [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT, Signal::ALARM];
const STUCK_AFTER: Duration = Duration::from_secs(2);
/// The kernel reports only a call's first signal, so later ones are looked for.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

const SET_USER_ID: u16 = 0o4000;
const SET_GROUP_ID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

pub fn has_set_id(file: &Attributes) -> bool {
    file.kind == FileKind::Regular && file.mode & (SET_USER_ID | SET_GROUP_ID) != 0
}

/// The calls that an interrupt can reach: each for as long as it waits in [`Caller::signalled`].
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

struct Waiting<'a>(&'a WaitingCalls, RequestId);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1.0);
    }
}

#[derive(Clone, Copy)]
pub struct Caller {
    id: RequestId,
    /// 0 if it is outside the daemon's namespace.
    pub thread: u32,
    uid: Option<u32>,
    gid: Option<u32>,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { id: request.request_id(), thread: request.pid(), uid: request.uid(), gid: request.gid() }
    }

    pub fn is(&self, uid: u32) -> bool {
        self.uid == Some(uid)
    }

    /// The caller's, unless `/proc` hides it or is another namespace's.
    fn status(&self) -> Option<Status> {
        Status::of(self.thread).filter(|status| status.file_user() == self.uid)
    }

    /// Whether the caller may change a file and leave its set-id bits.
    fn keeps_set_id(&self) -> bool {
        self.status().map_or(self.is(0), |status| status.is_capable(CapabilitySet::FSETID))
    }

    /// Whether the caller may leave the set-group-id bit on a file of this group.
    fn keeps_set_group_id(&self, gid: u32) -> bool {
        self.gid == Some(gid) || self.status().is_some_and(|status| status.has_group(gid)) || self.keeps_set_id()
    }

    /// Where the group may not execute, set-group-id goes only if the caller is not of that group.
    pub fn mode_without_set_group_id(&self, file: &Attributes) -> Option<u16> {
        let goes = file.mode & (SET_GROUP_ID | GROUP_EXECUTE) == SET_GROUP_ID && !self.keeps_set_group_id(file.gid);
        goes.then_some(file.mode & !SET_GROUP_ID)
    }

    /// What clears a file's set-id bits before someone without privileges changes its data.
    pub fn change_before_write(&self, file: &Attributes) -> Option<AttrChange> {
        (has_set_id(file) && !self.keeps_set_id()).then(|| {
            let mut change = AttrChange::default();
            (change.drop_privileges, change.mode) = (true, self.mode_without_set_group_id(file));
            change
        })
    }

    /// An access list sets the mode, so it costs the set-group-id bit wherever `chmod` would. The bit goes first, so
    /// that no crash leaves it on a file that more users may run.
    pub fn change_before_access_list(&self, file: &Attributes) -> Option<AttrChange> {
        (file.mode & SET_GROUP_ID != 0 && !self.keeps_set_group_id(file.gid)).then(|| {
            let mut change = AttrChange::default();
            change.mode = Some(file.mode & !SET_GROUP_ID);
            change
        })
    }

    /// Resolves when the caller has got any signal.
    pub async fn signalled(&self, waiting: &WaitingCalls) {
        let signalled = Arc::new(Notify::new());
        waiting.0.lock().insert(self.id.0, signalled.clone());
        let _waiting = Waiting(waiting, self.id);
        signalled.notified().await;
    }

    /// Resolves when a call that `began` then, and whose caller has got a signal, should give up.
    pub async fn gives_up(&self, began: Instant, may_be_stuck: impl Fn() -> bool) {
        loop {
            let is_stuck = began.elapsed() >= STUCK_AFTER && may_be_stuck();
            let gives_up = |status: Status| status.has_fatal_signal() || (is_stuck && status.awaits(&STOP_SIGNALS));
            if Status::of(self.thread).map_or(is_stuck, gives_up) {
                return;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
