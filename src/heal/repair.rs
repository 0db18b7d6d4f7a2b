//! A pass of repair: every stripe with a bad chunk on a node that is online, the most endangered first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::mover::{Flights, Movers};
use super::progress::Job;
use super::rebuild::{Outcome, Run};
use super::{Healer, Walk};
use crate::code::Positions;
use crate::error::{Error, chain};
use crate::membership::{SURVEY_DEADLINE, Standing};
use crate::report::Mended;
use crate::store::Purpose;
use crate::stripe::LayoutId;

/// The data of the stripes being repaired at once, in chunks.
const CHUNKS_IN_FLIGHT: u64 = 64;
/// While files are in use, one stripe is repaired at a time, with this pause between.
const COURTESY: Duration = Duration::from_millis(10);
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(3600);
/// A disk that spoils each chunk as it is rebuilt must not keep `repair` from ending.
const MOST_PASSES: usize = 4;

/// Changes whenever there may be something new to repair.
type Signature = (u64, u64);

/// The pass that last left something undone.
#[derive(Default)]
pub(super) struct History(Option<(Signature, Instant, Duration)>);

/// Stripes, by layout and bad chunks, under the further losses that they survive. Undecodable ones come last.
#[derive(Default)]
struct Backlog {
    ranks: BTreeMap<usize, BTreeSet<(LayoutId, Positions)>>,
    data_bytes: u64,
}

impl Healer {
    /// Repairs all that can be repaired, without waiting for nodes to return.
    pub(crate) async fn repair(self: &Arc<Self>) -> Result<Mended, Error> {
        let rebuilt_before = self.rebuilt_bytes.load(SeqCst);
        self.store.members.look(SURVEY_DEADLINE, true).await;
        // Beyond tolerance nothing is written, and the lost files can still be named.
        let roster = self.store.roster();
        if !matches!(roster.view.standing(&roster.present()), Standing::TooFew(_)) {
            self.take_over().await?;
        }
        let mut trouble = None;
        for _ in 0..MOST_PASSES {
            trouble = self.keep(true).await.err();
            if self.store.check_writable().is_err() {
                break;
            }
            let before = self.signature();
            self.repair_pass(&mut *self.repairing.lock().await).await?;
            trouble = trouble.or(self.drain().await.err()).or(self.mend_checkpoint().await.err());
            if before == self.signature() && !self.store.lock().stock_due {
                break;
            }
        }
        let rebuilt_bytes = self.rebuilt_bytes.load(SeqCst) - rebuilt_before;
        let mut mended = self.conclude(Mended { rebuilt_bytes, ..Mended::default() }).await?;
        mended.advice.extend(trouble.map(|error| format!("Repair stopped short: {}.", chain(&error))));
        Ok(mended)
    }

    /// Commits what was mended, and says what is left.
    pub(super) async fn conclude(self: &Arc<Self>, mended: Mended) -> Result<Mended, Error> {
        if self.store.check_writable().is_ok() {
            self.store.commit().await?;
            self.store.clone().collect_garbage().await;
        }
        let (lost_paths, unnamed) = self.lost_paths().await?;
        let mut status = self.summary();
        status.advice.extend((unnamed > 0).then(|| format!("{unnamed} more files are lost than are named here.")));
        self.announce();
        Ok(Mended { lost_paths, degraded_stripes: status.degraded_stripes, advice: status.advice, ..mended })
    }

    /// Declares the absent half of the members gone, if that is what keeps the pool read-only.
    pub(crate) async fn take_over(self: &Arc<Self>) -> Result<(), Error> {
        let _keeping = self.keeping.lock().await;
        self.store.take_over().await
    }

    /// Puts the checkpoint's shards where they should be.
    pub(super) async fn mend_checkpoint(&self) -> Result<(), Error> {
        while self.store.replace_some_shards().await? {}
        Ok(())
    }

    pub(super) async fn repair_in_background(self: &Arc<Self>) -> Result<(), Error> {
        let mut history = self.repairing.lock().await;
        let is_old_news =
            history.0.is_some_and(|(signature, at, pause)| signature == self.signature() && at.elapsed() < pause);
        if is_old_news || self.store.check_writable().is_err() {
            return Ok(());
        }
        self.repair_pass(&mut history).await
    }

    fn signature(&self) -> Signature {
        (self.store.members.admissions.load(SeqCst), self.store.lock().faults_found)
    }

    fn backlog(&self) -> Backlog {
        let (roster, state) = (self.store.roster(), self.store.lock());
        let mut backlog = Backlog::default();
        for (layout, bad, tally) in state.census.classes().filter(|(_, bad, _)| !bad.is_empty()) {
            let online = roster.online(&layout.nodes);
            if !(bad & online & roster.staying(&layout.nodes)).is_empty() {
                let rank = layout.code.margin(online - bad).unwrap_or(usize::MAX);
                backlog.ranks.entry(rank).or_default().insert((layout.id, bad));
                backlog.data_bytes += tally.data_bytes;
            }
        }
        backlog
    }

    pub(super) async fn repair_pass(self: &Arc<Self>, history: &mut History) -> Result<(), Error> {
        if self.backlog().ranks.is_empty() {
            history.0 = None;
            return Ok(());
        }
        self.take_stock(&mut self.keeping.lock().await.stock, false).await?;
        let (signature, backlog) = (self.signature(), self.backlog());
        let pause = history
            .0
            .filter(|(earlier, ..)| *earlier == signature)
            .map_or(FIRST_RETRY, |(.., pause)| (2 * pause).min(LAST_RETRY));
        let gauge = self.jobs.begin(Job::Repair, backlog.data_bytes);
        self.announce();
        let run = Arc::new(Run::new(self.store.clone()).await);
        let mut flights = Flights::new(CHUNKS_IN_FLIGHT * self.store.tuning.chunk_bytes as u64);
        let (mut rebuilt_bytes, mut wrecks) = (0, Vec::new());
        let mut land = |(data_bytes, outcome): (u64, Result<Outcome, Error>)| {
            gauge.advance(data_bytes);
            match outcome? {
                Outcome::Rebuilt(bytes) => rebuilt_bytes += bytes,
                Outcome::Wrecked(stripe) => wrecks.push(stripe),
            }
            Ok::<_, Error>(())
        };
        'ranks: for (&rank, classes) in &backlog.ranks {
            let mut walk = Walk::all();
            while let Some(stripes) =
                walk.step(&self.store, |_, record, _| classes.contains(&(record.layout, record.bad)))?
            {
                for (id, record) in stripes {
                    let (is_busy, data_bytes) = (self.store.is_busy(), u64::from(record.data_bytes));
                    while let Some(landed) =
                        if is_busy { flights.next().await } else { flights.make_room(data_bytes).await }
                    {
                        land(landed)?;
                    }
                    if is_busy {
                        sleep(COURTESY).await;
                    }
                    self.store.admit().await?;
                    flights.launch(data_bytes, run.clone().repair_stripe(id));
                }
                if self.signature() != signature
                    && self.backlog().ranks.keys().next().is_some_and(|&worst| worst < rank)
                {
                    break 'ranks;
                }
            }
        }
        while let Some(landed) = flights.next().await {
            land(landed)?;
        }
        self.rebuilt_bytes.fetch_add(rebuilt_bytes, SeqCst);
        history.0 = Some((signature, Instant::now(), pause));
        self.rescue(wrecks).await;
        self.store.commit().await?;
        if rebuilt_bytes > 0 {
            tracing::info!("rebuilt {}", bytesize::ByteSize(rebuilt_bytes));
        }
        Ok(())
    }

    /// Moves what can still be read out of stripes that cannot be rebuilt, so that it is safe again.
    async fn rescue(&self, wrecks: Vec<crate::stripe::StripeId>) {
        let mut movers = Movers::new(&self.store, Purpose::Move);
        let moved = async {
            for stripe in wrecks {
                movers.empty(stripe).await?;
            }
            movers.finish().await
        };
        if let Err(error) = moved.await {
            tracing::warn!("some data cannot be rebuilt: {}", chain(&error));
        }
    }
}
