//! Keeping track of the filesystem that each member is on.
//!
//! An empty place is rebuilt only on that filesystem. If a member has moved to a new disk and the view still names the
//! old one, the bare mount point would pass for its place.

use std::convert::Infallible;
use std::time::Duration;

use mendfs_base::text::chain;
use mendfs_membership::Member;
use mendfs_node::{Link, Medium};
use tokio::time::{Instant, sleep};

use super::{NodeReplacer, RETRY_AFTER};

const LOOK_PERIOD: Duration = Duration::from_millis(500);

/// What a member was last on, even if no view could be written since.
pub(super) fn last_medium(member: &Member, link: &Link) -> Medium {
    link.last_medium().unwrap_or(member.medium)
}

impl NodeReplacer {
    /// Writes a view if some member has moved to another filesystem.
    pub(super) async fn record_media(&self) {
        let roster = self.members.roster();
        let moved = roster.members().filter(|(member, link)| !last_medium(member, link).is(member.medium));
        let moved: Vec<_> = moved.map(|(member, link)| (member.id, link.clone())).collect();
        let has_just_failed = self.recording_failed.lock().is_some_and(|at| at.elapsed() < RETRY_AFTER);
        if moved.is_empty() || has_just_failed || !self.members.can_write() {
            return;
        }
        let recording = self.log.change_view(move |view| {
            for (node, link) in moved {
                let member = view.member_mut(node);
                member.medium = last_medium(member, &link);
            }
        });
        if let Err(error) = recording.await {
            tracing::warn!("cannot record that a node is on another disk: {}", chain(&error));
            *self.recording_failed.lock() = Some(Instant::now());
        }
    }

    pub(super) async fn keep_watching(&self) -> Infallible {
        loop {
            sleep(LOOK_PERIOD).await;
            self.record_media().await;
            self.note_reboots();
        }
    }
}
