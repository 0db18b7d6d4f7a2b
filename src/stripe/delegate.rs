//! The mount's side of the work that served nodes do: giving the orders, and taking their reports into the meter.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, select_all};
use mendfs_base::format;
use mendfs_base::tasks::offload;
use mendfs_codes::{Positions, Repair, Transmission};
use mendfs_net::MOST_HEAD_BYTES;
use mendfs_node::NodeId;

use super::chunk::split_symbols;
use super::orders::{Flaw, Order, Rebuild, Rebuilt, Sent, Share, Treatment};
use super::{Dispatcher, Stripe};

/// A helper and the newcomer that pulls from it.
pub type Hop = (NodeId, NodeId);

/// Why the newcomers did not rebuild their chunks by themselves.
#[derive(Debug, PartialEq, Eq)]
pub enum DelegationError {
    /// Some node is not served, or is known to be out of another's reach. No order was given.
    Unfit,
    /// A helper's chunk is no good, as the meter now says.
    BadHelper,
    /// Some nodes could not work with each other, or the newcomer failed. It may yet store its chunk.
    Failed,
}

impl Stripe {
    pub fn is_served(&self, position: usize) -> bool {
        self.links[position].contact().is_some()
    }

    pub(super) fn share(&self, position: usize, reads: Vec<usize>, treatment: Treatment) -> Share {
        let (home, chunk, geometry) = (self.links[position].identity, self.chunk(position), self.geometry(position));
        Share { home, chunk, geometry, reads, treatment }
    }

    fn share_in(&self, Transmission { helper, reads, combine, sent, .. }: &Transmission) -> Share {
        let combine = combine.as_ref().map(|recipe| Treatment::Combine(format::encode(recipe).into(), *sent));
        self.share(*helper, reads.clone(), combine.unwrap_or(Treatment::AsRead))
    }

    /// Has a served helper combine its symbols before it sends them.
    pub(super) async fn ask_to_combine(&self, transmission: &Transmission) -> Option<Vec<Bytes>> {
        self.ask_for(transmission.helper, self.share_in(transmission)).await
    }

    /// Has a served node verify its whole chunk, and send only the fingerprints.
    pub(super) async fn ask_to_fold(&self, position: usize, seed: u64) -> Option<Vec<Bytes>> {
        let all = (0..self.geometry(position).symbols).collect();
        self.ask_for(position, self.share(position, all, Treatment::Fold(seed))).await
    }

    async fn ask_for(&self, position: usize, share: Share) -> Option<Vec<Bytes>> {
        let (link, width, expected_bytes) = (&self.links[position], share.width(), share.sent_bytes());
        let report = link.order(Order::Send(share.clone()).encode()).await.ok()?;
        let sent: Sent = postcard::from_bytes(&report.head).ok()?;
        self.note_sent(position, sent, report.bytes());
        if sent.flaw.is_some_and(|flaw| !self.believes(position, flaw)) {
            let symbols = Box::pin(self.read_for_itself(position, &share.reads)).await?;
            let treated = offload(share.work_bytes(), move || share.treat(symbols)).await.ok()?;
            return Some(split_symbols(&treated, width));
        }
        Some(report.into_body()).filter(|body| body.len() == expected_bytes).map(|body| split_symbols(&[body], width))
    }

    /// A server may be too old for a chunk that is sound, and those of protocol 1 may even call it damaged.
    pub(super) fn believes(&self, position: usize, flaw: Flaw) -> bool {
        match flaw {
            Flaw::Missing => true,
            Flaw::Damaged => self.links[position].protocol_version() >= Some(2),
            Flaw::LaterFormat => false,
        }
    }

    /// Reads and judges here what a server has refused. `None` unless it is sound.
    async fn read_for_itself(&self, position: usize, reads: &[usize]) -> Option<Vec<Bytes>> {
        let symbols = self.fetch_symbols(position, reads, &(0..self.symbol_bytes()), false).await.ok();
        symbols.filter(|_| !self.faults().contains(position))
    }

    pub(super) fn note_sent(&self, position: usize, Sent { read_bytes, flaw }: Sent, wire_bytes: u64) {
        let (link, mut meter) = (&self.links[position], self.meter.lock());
        link.counters.read_bytes.fetch_add(read_bytes, Relaxed);
        meter.count(position, read_bytes, wire_bytes);
        match flaw.filter(|_| self.answers_for(link, position)).filter(|&flaw| self.believes(position, flaw)) {
            Some(Flaw::Missing) => meter.missing.insert(position),
            Some(Flaw::Damaged) => meter.damaged.insert(position),
            Some(Flaw::LaterFormat) | None => {}
        }
    }

    /// Has the newcomers at `lost` pull from the helpers, and store their chunks of `next`. Returns how long each link
    /// was in use, and for how many bytes.
    pub async fn rebuild_on_newcomers(
        &self,
        repair: &Repair,
        next: &Self,
        lost: Positions,
        dispatcher: &Dispatcher,
    ) -> Result<Vec<(Hop, u64, Duration)>, DelegationError> {
        // The newcomers take turns, so that all of their links and processors work.
        let (newcomers, turn): (Vec<usize>, _) = (lost.iter().collect(), self.id.0 as usize % lost.len());
        let (lead, helpers) = (newcomers[turn], repair.transmissions.iter().map(|sent| sent.helper));
        let hop = |position: usize| (self.links[position].id(), self.links[lead].id());
        let order = self
            .order_for(repair, next, lost, turn)
            .filter(|_| !helpers.clone().chain(lost.iter()).map(hop).any(|hop| dispatcher.is_cut(hop)));
        let (rebuild, encoded_bytes) = order.ok_or(DelegationError::Unfit)?;
        let ordering = dispatcher.order(&self.links[lead], rebuild, encoded_bytes);
        let sent_bytes = |sent: &Transmission| (sent.sent * self.symbol_bytes()) as u64;
        let throttled = repair.transmissions.iter().map(|sent| self.links[sent.helper].throttle.pass(sent_bytes(sent)));
        let departures = helpers.clone().chain(lost.iter()).map(|position| Box::pin(self.links[position].departure()));
        let (throttled, departures) =
            (join_all(throttled.collect::<Vec<_>>()), select_all(departures.collect::<Vec<_>>()));
        let report = tokio::select! {
                    biased;
                    (report, _) = futures::future::join(ordering, throttled) => report,
        _ = departures => None,
                };
        let Rebuilt { pulls, stored, passed_bytes } = report.unwrap_or_default();

        let (mut uses, mut cuts, mut has_bad_helper) = (Vec::new(), Vec::new(), false);
        for (sent, pull) in repair.transmissions.iter().zip(pulls) {
            let Some(pull) = pull else {
                cuts.push(hop(sent.helper));
                continue;
            };
            self.note_sent(sent.helper, pull.sent, pull.wire_bytes);
            if let Some(flaw) = pull.sent.flaw {
                let is_sound = !self.believes(sent.helper, flaw)
                    && Box::pin(self.read_for_itself(sent.helper, &sent.reads)).await.is_some();
                // A helper that is too old to send its chunk can still have it read through the mount.
                cuts.extend(is_sound.then(|| hop(sent.helper)));
                has_bad_helper |= !is_sound;
            }
            self.meter.lock().moved[sent.helper].sent_bytes +=
                if pull.sent.flaw.is_none() { sent_bytes(sent) } else { 0 };
            uses.push((hop(sent.helper), pull.wire_bytes, Duration::from_micros(pull.busy_micros)));
        }
        self.meter.lock().moved[lead].passed_bytes += passed_bytes;
        for (&position, &is_stored) in newcomers.iter().zip(&stored) {
            if is_stored {
                self.links[position].note_stored(next.geometry(position).file_bytes());
            } else {
                cuts.push(hop(position));
            }
        }
        match (has_bad_helper, cuts.is_empty() && stored.len() == newcomers.len()) {
            (true, _) => Err(DelegationError::BadHelper),
            (_, true) => Ok(uses),
            _ => {
                dispatcher.note_cuts(&cuts);
                Err(DelegationError::Failed)
            }
        }
    }

    /// With its length. `None` unless every node in the repair is served.
    fn order_for(&self, repair: &Repair, next: &Self, lost: Positions, lead: usize) -> Option<(Rebuild, usize)> {
        let newcomer = |at: usize| Some((self.links[at].contact()?, next.chunk(at), next.geometry(at)));
        let helper = |sent: &Transmission| Some((self.links[sent.helper].contact()?.address, self.share_in(sent)));
        let newcomers = lost.iter().map(newcomer).collect::<Option<_>>()?;
        let helpers = repair.transmissions.iter().map(helper).collect::<Option<_>>()?;
        let rebuild = Rebuild { helpers, recipe: format::encode(&repair.rebuild).into(), newcomers, lead };
        let encoded_bytes = format::encode(&rebuild).len();
        (encoded_bytes < MOST_HEAD_BYTES / 2).then_some((rebuild, encoded_bytes))
    }
}
