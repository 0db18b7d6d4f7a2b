//! Scrubbing: reading every chunk and every copy of the metadata, so that rot is found while it can be mended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::StreamExt;
use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Gauge, Job, Scheduler, Turn};
use mendfs_jobs::walk::Walk;
use mendfs_membership::Members;
use mendfs_node::Throttle;
use mendfs_node::environment::World;
use mendfs_store::{Checkpointer, CommitLog, Components, Folders, MetadataStore, OpenStripes, WriteIntents};
use mendfs_stripe::StripeId;

use crate::inventory::Inventory;
use crate::repairer::Repairer;
use crate::replacer::NodeReplacer;
use crate::report::Mended;

const STRIPES_AT_ONCE: usize = 3;

/// What a scrub has read and found.
#[derive(Default)]
struct Findings {
    verified_bytes: u64,
    damage: BTreeMap<String, u64>,
}

pub struct Scrubber {
    world: World,
    members: Arc<Members>,
    intents: Arc<WriteIntents>,
    metadata: Arc<MetadataStore>,
    open: Arc<OpenStripes>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    scheduler: Arc<Scheduler>,

    inventory: Arc<Inventory>,
    replacer: Arc<NodeReplacer>,
    repairer: Arc<Repairer>,
}

impl Scrubber {
    pub fn new(
        store: &Components,
        scheduler: Arc<Scheduler>,
        inventory: Arc<Inventory>,
        replacer: Arc<NodeReplacer>,
        repairer: Arc<Repairer>,
    ) -> Self {
        let Components { world, members, intents, metadata, open, log, checkpointer, .. } = store.clone();
        Self { world, members, intents, metadata, open, log, checkpointer, scheduler, inventory, replacer, repairer }
    }

    /// Verifies everything, starting with what an unfinished scrub did not reach, and mends what it can.
    #[boxed]
    pub async fn scrub(&self) -> Result<Mended, Error> {
        let scrubbing = self.scheduler.turn(Job::Scrub).await;
        let rebuilt_before = self.repairer.rebuilt_bytes();
        let mut findings = self.begin_scrub().await?;
        self.open.seal_all().await.ok();
        let (gauge, admissions) = (self.scrub_gauge(), self.members.admissions());
        let resumed = self.scrub_cursor()?;
        self.verify_stripes(resumed.unwrap_or(StripeId(0)), None, None, &gauge, &mut findings).await?;
        if resumed.is_some() {
            self.verify_stripes(StripeId(0), resumed, None, &gauge, &mut findings).await?;
        }
        self.end_scrub(&mut findings).await?;
        drop((gauge, scrubbing));
        if self.members.can_write() {
            self.repairer.pass().await?;
            self.checkpointer.mend().await?;
        }
        let mut mended = Mended {
            verified_bytes: findings.verified_bytes,
            damage_found: findings.damage,
            rebuilt_bytes: self.repairer.rebuilt_bytes() - rebuilt_before,
            ..Mended::default()
        };

        if admissions != self.members.admissions() {
            mended.advice.push("A node was away for part of this scrub; scrub again to verify all of it.".into());
        }
        Ok(mended)
    }

    /// Goes on with an unfinished scrub, or starts one if the schedule says so.
    #[boxed]
    pub async fn scrub_if_due(&self) -> Result<(), Error> {
        let turn = self.scheduler.turn(Job::Scrub).await;
        let ended = self.metadata.read().job_cursors().scrub_ended()?;
        let is_due = self
            .members
            .roster()
            .config
            .scrub_every
            .is_some_and(|period| self.seconds().abs_diff(ended) >= period.as_secs().max(1));
        let Some(start) = self.scrub_cursor()?.or(is_due.then_some(StripeId(0))).filter(|_| self.members.can_write())
        else {
            return Ok(());
        };
        let mut findings = self.begin_scrub().await?;
        if self.verify_stripes(start, None, Some(&turn), &self.scrub_gauge(), &mut findings).await? {
            self.end_scrub(&mut findings).await?;
            tracing::info!("scrub verified {}", bytesize::ByteSize(findings.verified_bytes));
        }
        Ok(())
    }

    /// Markers come first: a node is not read while its marker is damaged.
    async fn begin_scrub(&self) -> Result<Findings, Error> {
        let mut findings = Findings::default();
        self.members.distrust_markers().await;
        for name in self.replacer.mend_markers().await {
            self.note_damaged_metadata(name, &mut findings)?;
        }
        Ok(findings)
    }

    fn note_damaged_metadata(&self, node_name: String, findings: &mut Findings) -> Result<(), Error> {
        tracing::warn!("node {node_name:?} holds damaged metadata");
        self.metadata.change(|change| change.ledger_mut().count_damage(&node_name))?;
        *findings.damage.entry(node_name).or_default() += 1;
        Ok(())
    }

    fn seconds(&self) -> u64 {
        (self.world.clock)().seconds()
    }

    fn scrub_cursor(&self) -> Result<Option<StripeId>, Error> {
        Ok(self.metadata.read().job_cursors().scrub_cursor()?)
    }

    fn scrub_gauge(&self) -> Gauge<'_> {
        self.scheduler.show(Job::Scrub, self.metadata.read().stats().data_bytes())
    }

    /// Verifies the stripes from `start` to `end`. Returns `false` if it `yields` to a command before then.
    async fn verify_stripes(
        &self,
        start: StripeId,
        end: Option<StripeId>,
        yields: Option<&Turn<'_>>,
        gauge: &Gauge<'_>,
        findings: &mut Findings,
    ) -> Result<bool, Error> {
        let throttle = Throttle::default();
        throttle.set_rate(self.members.roster().config.scrub_rate);
        let mut walk = Walk::starting_at(start);
        while let Some(stripes) =
            walk.step(&self.metadata, |id, _, _| end.is_none_or(|end| Walk::is_before(id, end)))?
        {
            let checks: Vec<_> = stripes.into_iter().map(|(id, _)| self.verify_stripe(id, &throttle)).collect();
            let mut checks =
                futures::stream::iter(checks).buffered(if self.scheduler.is_busy() { 1 } else { STRIPES_AT_ONCE });
            while let Some(checked) = checks.next().await {
                let (id, data_bytes, found) = checked?;
                gauge.advance(data_bytes);
                findings.verified_bytes += found.verified_bytes;
                found.damage.into_iter().for_each(|(name, chunks)| *findings.damage.entry(name).or_default() += chunks);
                if self.members.can_write() {
                    self.metadata.edit(|change| change.job_cursors_mut().set_scrub_cursor(id));
                }
                self.scheduler.until_resumed().await?;
                if yields.is_some_and(Turn::is_awaited) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    async fn verify_stripe(&self, id: StripeId, throttle: &Throttle) -> Result<(StripeId, u64, Findings), Error> {
        let (roster, mut findings) = (self.members.roster(), Findings::default());
        let Some(stripe) = self.metadata.stripe(id)? else { return Ok((id, 0, findings)) };
        let stored_bytes = stripe.online().iter().map(|position| stripe.geometry(position).file_bytes()).sum();
        throttle.pass(stored_bytes).await;
        let memory = self.repairer.memory().take(stored_bytes as usize).await;
        stripe.verify(self.world.entropy.next(), &self.members.cipher()).await;
        drop(memory);
        self.metadata.note_faults(&stripe)?;
        let meter = stripe.meter();
        for (link, moved) in stripe.links.iter().zip(&meter.moved) {
            link.counters.scrubbed_bytes.fetch_add(moved.read_bytes, Relaxed);
            findings.verified_bytes += moved.read_bytes;
        }
        // A chunk that went with its stripe, or gave way to a newer one, is no finding.
        let current = self.metadata.read().stripes().record(id)?.map(|record| record.generations);
        let faults = (meter.damaged | (meter.missing - stripe.record.bad)).iter();
        for position in
            faults.filter(|&at| current.as_ref().is_some_and(|current| current[at] == stripe.record.generations[at]))
        {
            *findings.damage.entry(roster.member(stripe.links[position].id()).name.clone()).or_default() += 1;
        }
        Ok((id, stripe.record.data_bytes.into(), findings))
    }

    /// Checks the metadata and the lengths of chunks, and notes that the scrub is over.
    async fn end_scrub(&self, findings: &mut Findings) -> Result<(), Error> {
        for node in self.checkpointer.audit(true).await {
            self.note_damaged_metadata(self.members.roster().member(node).name.clone(), findings)?;
        }
        self.intents.doubt_everywhere(Folders::ALL);
        self.inventory.take(true).await?;
        if !self.members.can_write() {
            return Ok(());
        }
        self.metadata.edit(|change| change.job_cursors_mut().end_scrub(self.seconds()));
        self.log.commit().await
    }
}
