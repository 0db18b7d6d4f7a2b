//! Starting the rebalancer once members are back, so that it fills them and widens what was narrowed without them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::FutureExt;
use mendfs_base::boxed;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Job, Turn};
use mendfs_membership::{Member, Role};
use mendfs_meta::PoolRecord;
use mendfs_store::Purpose;
use mendfs_stripe::LayoutId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::NodeReplacer;

/// Members that were given up together may come back a little apart, and stripes should be widened only once.
const MOST_STRAGGLING: Duration = Duration::from_secs(60);

/// Stored from before a member rejoins until the rebalancer has been started. The rebalancer's own flag would not do:
/// a round that began without the member clears it.
#[derive(Serialize, Deserialize)]
struct RefillDue;

impl PoolRecord for RefillDue {
    const NAME: &'static str = "refill";
}

#[derive(Default)]
pub(super) struct Refill {
    last_return: Option<Instant>,
    /// While members are away: the data in each layout when the first of them went.
    before_outage: Option<BTreeMap<LayoutId, u64>>,
}

impl NodeReplacer {
    /// A failure here must not keep a member out, so it is only logged.
    pub(super) async fn want_refill(&self) {
        self.refill.lock().last_return = Some(Instant::now());
        let stored = async {
            self.metadata.change(|change| change.pool_records_mut().set(&RefillDue))?;
            self.checkpointer.commit().await
        };
        if let Err(error) = stored.await {
            tracing::warn!("cannot record that nodes are to be filled again: {}", chain(&error));
        }
    }

    /// Starts the rebalancer if that is due, and if no other job is placing data.
    pub(super) async fn tend_refill(&self) -> Result<(), Error> {
        if self.has_narrow_writes().await && self.members.can_write() {
            self.want_refill().await;
        }
        let roster = self.members.roster();
        let may_follow = |member: &Member| member.given_up && matches!(member.role, Role::Draining | Role::Retired);
        let patience = roster.config.repair_after.min(MOST_STRAGGLING);
        let is_early = self.refill.lock().last_return.is_some_and(|at| at.elapsed() < patience);
        if is_early && roster.view.members.iter().any(may_follow) || !self.is_refill_due()? {
            return Ok(());
        }
        self.scheduler.turn(Job::Apply).now_or_never().map_or(Ok(()), |turn| self.start_refill(&turn))
    }

    /// The same, but waits for the other jobs and for no further member.
    #[boxed]
    pub async fn refill_now(&self) -> Result<(), Error> {
        self.start_refill(&self.scheduler.turn(Job::Apply).await)
    }

    /// Data moves only into stripes that have all their chunks, so it waits for every active member.
    fn is_refill_due(&self) -> Result<bool, Error> {
        let roster = self.members.roster();
        let are_all_there = roster.members().all(|(member, link)| member.role != Role::Active || link.is_online());
        Ok(are_all_there
            && self.members.can_write()
            && self.metadata.read().pool_records().get::<RefillDue>()?.is_some())
    }

    fn start_refill(&self, _no_member_joins_and_nothing_moves: &Turn<'_>) -> Result<(), Error> {
        if self.is_refill_due()? {
            self.metadata.change(|change| {
                change.job_cursors_mut().set_rebalancing(true);
                change.pool_records_mut().remove::<RefillDue>()
            })?;
        }
        Ok(())
    }

    /// Whether an outage has just ended in which stripes were written narrower than their policy would make them now.
    async fn has_narrow_writes(&self) -> bool {
        let is_outage = !self.members.roster().absent().is_empty();
        if is_outage == self.refill.lock().before_outage.is_some() {
            return false;
        }
        let (mut bytes, mut layouts) = (BTreeMap::new(), BTreeMap::new());
        for (layout, _, tally) in self.metadata.read().stats().classes() {
            *bytes.entry(layout.id).or_default() += tally.data_bytes;
            layouts.insert(layout.id, (layout.policy.clone(), layout.nodes.len()));
        }
        let before = std::mem::replace(&mut self.refill.lock().before_outage, is_outage.then(|| bytes.clone()));
        let Some(before) = before.filter(|_| !is_outage) else { return false };
        layouts.retain(|id, _| bytes.get(id) > before.get(id));
        for (policy, width) in layouts.into_values().collect::<BTreeSet<_>>() {
            let planned = self.space.allocator(&policy, Purpose::Write).await;
            if planned.is_ok_and(|planned| planned.layouts.iter().all(|layout| layout.nodes.len() > width)) {
                return true;
            }
        }
        false
    }
}
