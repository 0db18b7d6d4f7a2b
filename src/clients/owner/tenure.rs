//! Whether this process is still the owner. One that was paused or cut off may have been replaced without knowing it.

use std::sync::Arc;
use std::time::Duration;

use mendfs_membership::Members;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

const CHECK_PERIOD: Duration = Duration::from_millis(500);
/// An owner renews leases for this long after a health check has confirmed it.
pub(super) const CONFIRMED_FOR: Duration = Duration::from_secs(2);
/// A member counts as online until it has been silent for 5 s, and its server drops a silent owner after 10 s. So after
/// a longer gap between two checks, being online proves nothing.
const LONGEST_GAP: Duration = Duration::from_secs(4);

pub(super) struct Tenure {
    members: Arc<Members>,
    /// When the latest health check began, if it showed that there is no other owner.
    confirmed: Mutex<Option<Instant>>,
}

impl Tenure {
    pub fn new(members: Arc<Members>) -> Self {
        Self { members, confirmed: Some(Instant::now()).into() }
    }

    pub fn is_confirmed(&self) -> bool {
        self.confirmed.lock().is_some_and(|confirmed| confirmed.elapsed() < CONFIRMED_FOR)
    }

    /// Never returns.
    pub async fn keep_confirming(&self) {
        let (mut began, mut resumed) = (Instant::now(), None);
        loop {
            let follows_gap = began.elapsed() > LONGEST_GAP;
            began = Instant::now();
            if follows_gap {
                resumed = Some(began);
            }
            self.members.check_nodes(CHECK_PERIOD, follows_gap).await;
            let is_sole = !self.members.is_writable() || self.members.excludes_other_owners(resumed);
            let before = std::mem::replace(&mut *self.confirmed.lock(), is_sole.then_some(began));
            if before.is_some() && !is_sole {
                tracing::warn!("calls wait: too few nodes confirm that no other machine has taken over the pool");
            }
            sleep(CHECK_PERIOD).await;
        }
    }
}
