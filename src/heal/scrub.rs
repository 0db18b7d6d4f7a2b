//! Scrubbing: reading every chunk and every copy of the metadata, so that rot is found while it can be mended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::StreamExt;

use super::progress::{Gauge, Job};
use super::{Healer, Walk};
use crate::error::Error;
use crate::meta::{Counter, Key, StripeKey};
use crate::node::Throttle;
use crate::report::Mended;
use crate::stripe::StripeId;

const STRIPES_AT_ONCE: usize = 3;

/// What a scrub has read and found.
#[derive(Default)]
struct Findings {
    verified_bytes: u64,
    damage: BTreeMap<String, u64>,
}

impl Healer {
    /// Verifies everything, starting with what an unfinished scrub did not reach, and mends what it can.
    pub(crate) async fn scrub(self: &Arc<Self>) -> Result<Mended, Error> {
        self.scrubs_asked.fetch_add(1, Relaxed);
        let scrubbing = self.scrubbing.lock().await;
        self.scrubs_asked.fetch_sub(1, Relaxed);
        let rebuilt_before = self.rebuilt_bytes.load(Relaxed);
        let mut findings = self.begin_scrub().await?;
        self.store.seal_all().await.ok();
        let (gauge, admissions) = (self.scrub_gauge(), self.store.members.admissions.load(Relaxed));
        let resumed = self.scrub_cursor()?;
        self.verify_stripes(resumed.unwrap_or(StripeId(0)), None, false, &gauge, &mut findings).await?;
        if resumed.is_some() {
            self.verify_stripes(StripeId(0), resumed, false, &gauge, &mut findings).await?;
        }
        self.end_scrub(&mut findings).await?;
        drop((gauge, scrubbing));
        if self.store.check_writable().is_ok() {
            self.repair_pass(&mut *self.repairing.lock().await).await?;
            self.mend_checkpoint().await?;
        }
        let found = Mended {
            verified_bytes: findings.verified_bytes,
            damage_found: findings.damage,
            rebuilt_bytes: self.rebuilt_bytes.load(Relaxed) - rebuilt_before,
            ..Mended::default()
        };
        let mut mended = self.conclude(found).await?;
        if admissions != self.store.members.admissions.load(Relaxed) {
            mended.advice.push("A node was away for part of this scrub; scrub again to verify all of it.".into());
        }
        Ok(mended)
    }

    /// Goes on with an unfinished scrub, or starts one if the schedule says so.
    pub(super) async fn scrub_if_due(self: &Arc<Self>) -> Result<(), Error> {
        let (store, _scrubbing) = (&self.store, self.scrubbing.lock().await);
        let ended = store.lock().tables.counter(Counter::ScrubEnded)?;
        let is_due = store
            .roster()
            .config
            .scrub_every
            .is_some_and(|period| self.seconds().abs_diff(ended) >= period.as_secs().max(1));
        let Some(start) =
            self.scrub_cursor()?.or(is_due.then_some(StripeId(0))).filter(|_| store.check_writable().is_ok())
        else {
            return Ok(());
        };
        let mut findings = self.begin_scrub().await?;
        if self.verify_stripes(start, None, true, &self.scrub_gauge(), &mut findings).await? {
            self.end_scrub(&mut findings).await?;
            tracing::info!("scrub verified {}", bytesize::ByteSize(findings.verified_bytes));
        }
        Ok(())
    }

    /// Markers come first: a node is not read while its marker is damaged.
    async fn begin_scrub(&self) -> Result<Findings, Error> {
        let mut findings = Findings::default();
        self.store.members.distrust_markers().await;
        for name in self.mend_markers().await {
            self.note_damaged_metadata(name, &mut findings)?;
        }
        Ok(findings)
    }

    fn note_damaged_metadata(&self, node_name: String, findings: &mut Findings) -> Result<(), Error> {
        tracing::warn!("node {node_name:?} holds damaged metadata");
        self.store.lock().count_damage(&node_name)?;
        *findings.damage.entry(node_name).or_default() += 1;
        Ok(())
    }

    fn seconds(&self) -> u64 {
        (self.store.clock)().seconds()
    }

    fn scrub_cursor(&self) -> Result<Option<StripeId>, Error> {
        Ok(self.store.lock().tables.counter(Counter::ScrubNext)?.checked_sub(1).map(StripeId))
    }

    fn scrub_gauge(&self) -> Gauge {
        self.jobs.begin(Job::Scrub, self.store.lock().census.classes().map(|(.., tally)| tally.data_bytes).sum())
    }

    /// Verifies the stripes from `start` to `end`. Returns `false` if it `yields` to a command before then.
    async fn verify_stripes(
        &self,
        start: StripeId,
        end: Option<StripeId>,
        yields: bool,
        gauge: &Gauge,
        findings: &mut Findings,
    ) -> Result<bool, Error> {
        let throttle = Throttle::default();
        throttle.set_rate(self.store.roster().config.scrub_rate);
        let end = end.map(|end| StripeKey::of(end).to_bytes());
        let mut walk = Walk::starting_at(start);
        while let Some(stripes) =
            walk.step(&self.store, |id, _, _| end.as_ref().is_none_or(|end| StripeKey::of(id).to_bytes() < *end))?
        {
            let checks: Vec<_> = stripes.into_iter().map(|(id, _)| self.verify_stripe(id, &throttle)).collect();
            let mut checks =
                futures::stream::iter(checks).buffered(if self.store.is_busy() { 1 } else { STRIPES_AT_ONCE });
            while let Some(checked) = checks.next().await {
                let (id, data_bytes, found) = checked?;
                gauge.advance(data_bytes);
                findings.verified_bytes += found.verified_bytes;
                found.damage.into_iter().for_each(|(name, chunks)| *findings.damage.entry(name).or_default() += chunks);
                if self.store.check_writable().is_ok() {
                    self.store.lock().tables.set_counter(Counter::ScrubNext, id.0 + 1);
                }
                if yields && self.scrubs_asked.load(Relaxed) > 0 {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    async fn verify_stripe(&self, id: StripeId, throttle: &Throttle) -> Result<(StripeId, u64, Findings), Error> {
        let (roster, mut findings) = (self.store.roster(), Findings::default());
        let stripe = {
            let state = self.store.lock();
            let Some(record) = state.record(id)? else { return Ok((id, 0, findings)) };
            state.stripe(&roster, id, record)
        };
        throttle.pass(stripe.online().iter().map(|position| stripe.geometry(position).file_bytes()).sum()).await;
        stripe.verify().await;
        self.store.note_faults(&stripe)?;
        let meter = stripe.meter();
        for (link, bytes) in stripe.links.iter().zip(&meter.read_bytes) {
            link.counters.scrubbed_bytes.fetch_add(*bytes, Relaxed);
            findings.verified_bytes += bytes;
        }
        // A chunk that went with its stripe, or gave way to a newer one, is no finding.
        let current = self.store.lock().record(id)?.map(|record| record.generations);
        let faults = (meter.damaged | (meter.missing - stripe.record.bad)).iter();
        for position in
            faults.filter(|&at| current.as_ref().is_some_and(|current| current[at] == stripe.record.generations[at]))
        {
            *findings.damage.entry(roster.member(stripe.links[position].id()).name.clone()).or_default() += 1;
        }
        Ok((id, stripe.record.data_bytes.into(), findings))
    }

    /// Checks the metadata and the lengths of chunks, and notes that the scrub is over.
    async fn end_scrub(self: &Arc<Self>, findings: &mut Findings) -> Result<(), Error> {
        let store = &self.store;
        for node in store.audit_metadata(true).await {
            self.note_damaged_metadata(store.roster().member(node).name.clone(), findings)?;
        }
        store.lock().stock_due = true;
        self.take_stock(&mut self.keeping.lock().await.stock, true).await?;
        if store.check_writable().is_err() {
            return Ok(());
        }
        {
            let tables = &mut store.lock().tables;
            tables.set_counter(Counter::ScrubNext, 0);
            tables.set_counter(Counter::ScrubEnded, self.seconds());
        }
        store.commit().await
    }
}
