//! Keeping what the nodes hold about the pool itself up to date: its warnings, its events and its pool file.

use std::time::Duration;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_membership::ViewId;
use mendfs_planner::config::PoolFile;
use mendfs_stripe::StripeId;
use tokio::time::Instant;

use super::Reporter;
use crate::report::{Event, Health, Warning};
use crate::warnings::{MONTH, Standbys};

/// A review works out the free space, so a pool in which nothing seems to change gets one only this often.
const QUIET_REVIEW_PERIOD: Duration = Duration::from_secs(30);

/// Changes with most things that may raise a warning, and costs next to nothing.
#[derive(PartialEq)]
pub(super) struct Signature {
    view: ViewId,
    health: Health,
    online: usize,
    faults: u64,
    bytes: [u64; 2],
}

impl Reporter {
    /// To be called every second or so. It writes only if something has happened.
    #[boxed]
    pub async fn tend(&self) -> Result<(), Error> {
        let (roster, health) = (self.members.roster(), *self.health.borrow());
        let signature = Signature {
            view: roster.view.lineage.id,
            health,
            online: roster.present().len(),
            faults: self.recheck.faults_found(),
            bytes: {
                let seen = self.metadata.read();
                [seen.live_bytes(), seen.stats().data_bytes()]
            },
        };
        let is_known = |(known, at): &(Signature, Instant)| *known == signature && at.elapsed() < QUIET_REVIEW_PERIOD;
        if self.warnings.watch_nodes(&roster, &self.replacer.holds())
            || self.warnings.is_unsettled()
            || !self.reviewed.lock().as_ref().is_some_and(is_known)
        {
            *self.reviewed.lock() = Some((signature, Instant::now()));
            self.widths.revise(roster.clone(), &self.metadata, &self.space).await;
            self.summary();
        }
        self.store(roster.absent().is_empty() || self.log.awaits_commit())
    }

    /// Writes what has changed, unless the pool is read-only. It is durable with the next commit.
    pub fn store_records(&self) -> Result<(), Error> {
        if self.members.can_write() {
            self.summary();
        }
        self.store(true)
    }

    fn store(&self, is_cheap: bool) -> Result<(), Error> {
        if !self.members.can_write() {
            return Ok(());
        }
        self.applied.store().and(self.warnings.store()).and(self.events.store(is_cheap))
    }

    /// Has the scrubber begin, if the pool file leaves the schedule open and a month has passed.
    pub fn schedule_default_scrub(&self) -> Result<(), Error> {
        let (config, record) = (self.members.roster().config.clone(), self.applied.record());
        if config.scrub_every.is_some() || config.description().sets("scrub_every") || !record.scrubs_by_default {
            return Ok(());
        }
        let (ended, cursor) = {
            let seen = self.metadata.read();
            (seen.job_cursors().scrub_ended()?, seen.job_cursors().scrub_cursor()?)
        };
        // A clock that was set back must not stop the schedule.
        let waited = (self.world.clock)().seconds().abs_diff(if ended > 0 { ended } else { record.since });
        if waited >= MONTH.as_secs() && cursor.is_none() && self.members.can_write() {
            self.metadata.edit(|change| change.job_cursors_mut().set_scrub_cursor(StripeId(0)));
        }
        Ok(())
    }

    /// Oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.events.all()
    }

    /// Returns the warnings that it took off show, once that is durable.
    #[boxed]
    pub async fn acknowledge(&self, kind: Option<&str>, node: Option<&str>) -> Result<Vec<Warning>, Error> {
        self.members.check_writable()?;
        self.status().await?;
        let acknowledged = self.warnings.acknowledge(&self.members.roster(), kind, node);
        self.warnings.store()?;
        self.events.store(true)?;
        self.checkpointer.commit().await.map(|()| acknowledged)
    }

    pub fn untold_warnings(&self) -> Vec<Warning> {
        self.warnings.untold(&self.members.roster())
    }

    pub fn note_told(&self, warning: &Warning) {
        self.warnings.note_told(warning);
    }

    /// The pool file that was last applied, as the nodes hold it.
    pub fn applied_pool_file(&self) -> String {
        self.applied.text()
    }

    /// Takes note of the pool file as it is on disk now, or of why it cannot be read.
    pub fn note_pool_file(&self, file: Result<PoolFile, String>) {
        self.applied.note_on_disk(file);
        *self.reviewed.lock() = None;
    }

    pub fn note_standbys(&self, standbys: Standbys) {
        if std::mem::replace(&mut *self.warnings.standbys.lock(), standbys.clone()) != standbys {
            *self.reviewed.lock() = None;
        }
    }
}
