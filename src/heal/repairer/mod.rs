//! A pass of repair: every stripe with a chunk that some node could take anew, the most endangered first.

mod context;
mod newcomers;
mod queue;
mod rebuild;
mod room;
mod router;
mod throttle;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_base::budget::Allowance;
use mendfs_base::text::chain;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_jobs::bounded_tasks::BoundedTasks;
use mendfs_jobs::mover::Mover;
use mendfs_jobs::scheduler::{Job, Scheduler, Turn};
use mendfs_membership::{Members, Role, SURVEY_DEADLINE, Standing};
use mendfs_node::environment::World;
use mendfs_rebalance::Drainer;
use mendfs_store::{Activity, Checkpointer, CommitLog, Components, Gate, MetadataStore, Purpose, RecheckSignal};
use mendfs_stripe::LayoutId;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use self::context::RepairContext;
use self::newcomers::displaced;
use self::queue::RepairQueue;
use self::rebuild::{Outcome, Run};
use self::throttle::RepairThrottle;
use crate::inventory::Inventory;
use crate::rates::Rates;
use crate::replacer::NodeReplacer;
use crate::report::Mended;

/// The data of the stripes being repaired at once, in chunks, for every so many servers.
const CHUNKS_IN_FLIGHT: usize = 64;
const SERVERS_A_SHARE: usize = 16;
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(3600);
/// A disk that spoils each chunk as it is rebuilt must not keep `repair` from ending.
const MOST_PASSES: usize = 4;

/// Changes whenever there may be something new to repair.
type Signature = (u64, u64);

/// Stripes, by layout and bad chunks, under the further losses that they survive. Undecodable ones come last.
#[derive(Default)]
struct Backlog {
    ranks: BTreeMap<usize, BTreeSet<(LayoutId, Positions)>>,
    data_bytes: u64,
}

pub struct Repairer {
    world: World,
    members: Arc<Members>,
    activity: Arc<Activity>,
    recheck: Arc<RecheckSignal>,
    metadata: Arc<MetadataStore>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    gate: Arc<Gate>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,

    inventory: Arc<Inventory>,
    context: Arc<RepairContext>,
    /// Called when a pass begins, which changes the state that the pool shows.
    on_begin: Box<dyn Fn() + Send + Sync>,
    drainer: Arc<Drainer>,
    replacer: Arc<NodeReplacer>,
    /// The pass that last left something undone, when it ended, and the pause before the next like it.
    history: Mutex<Option<(Signature, Instant, Duration)>>,
    rebuilt_bytes: AtomicU64,
}

impl Repairer {
    pub fn new(
        store: &Components,
        scheduler: Arc<Scheduler>,
        mover: Arc<Mover>,
        inventory: Arc<Inventory>,
        rates: Arc<Rates>,
        (drainer, replacer): (Arc<Drainer>, Arc<NodeReplacer>),
        on_begin: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let Components { world, members, activity, recheck, metadata, log, checkpointer, gate, .. } = store.clone();
        Self {
            world,
            members,
            activity,
            recheck,
            metadata,
            log,
            checkpointer,
            gate,
            scheduler,
            context: RepairContext::new(store, mover.clone(), rates).into(),
            mover,
            inventory,
            on_begin: Box::new(on_begin),
            drainer,
            replacer,
            history: Mutex::default(),
            rebuilt_bytes: 0.into(),
        }
    }

    /// Repairs all that can be repaired, without waiting for nodes to return.
    #[boxed]
    pub async fn repair(&self) -> Result<Mended, Error> {
        let rebuilt_before = self.rebuilt_bytes();
        self.members.check_nodes(SURVEY_DEADLINE, true).await;
        // Beyond tolerance nothing is written, and the lost files can still be named.
        let roster = self.members.roster();
        if !matches!(roster.view.standing(&roster.present()), Standing::TooFew(_)) {
            self.replacer.take_over().await?;
        }
        let mut trouble = None;
        for _ in 0..MOST_PASSES {
            trouble = self.replacer.check_members(true).await.err();
            if !self.members.can_write() {
                break;
            }
            let before = self.signature();
            self.pass().await?;
            let drained = self.take_back_if_no_room(self.drainer.drain().await).await;
            trouble = trouble.or(drained.err()).or(self.checkpointer.mend().await.err());
            if before == self.signature() && !self.inventory.is_called_for() {
                break;
            }
        }
        let rebuilt_bytes = self.rebuilt_bytes() - rebuilt_before;
        let advice = trouble.map(|error| format!("Repair stopped short: {}.", chain(&error)));
        Ok(Mended { rebuilt_bytes, advice: advice.into_iter().collect(), ..Mended::default() })
    }

    pub(crate) fn memory(&self) -> &Allowance {
        &self.context.memory
    }

    /// By all passes so far, since a worker may do what a command asked for.
    pub fn rebuilt_bytes(&self) -> u64 {
        self.rebuilt_bytes.load(SeqCst)
    }

    #[boxed]
    pub async fn repair_in_background(&self) -> Result<(), Error> {
        let turn = self.scheduler.turn(Job::Repair).await;
        let is_old_news =
            |(signature, at, pause): (_, Instant, _)| signature == self.signature() && at.elapsed() < pause;
        if self.history.lock().is_some_and(is_old_news) || !self.members.can_write() {
            return Ok(());
        }
        self.pass_in(&turn).await
    }

    /// Empties the members that are to leave. The chunks of those that are away are rebuilt on other nodes where that
    /// can be done, which moves far less than re-encoding their stripes.
    #[boxed]
    pub async fn empty_leavers(&self) -> Result<(), Error> {
        let roster = self.members.roster();
        let has_displaced =
            || self.metadata.read().stats().layouts().any(|layout| !displaced(&roster, layout).is_empty());
        if !roster.given_up().is_empty() && self.members.can_write() && has_displaced() {
            self.pass().await?;
        }
        let was_draining = |node| roster.view.member(node).is_some_and(|known| known.role == Role::Draining);
        self.take_back_if_no_room(self.drainer.drain_among(was_draining).await).await
    }

    /// If the others have no room for the data of a member that was given up, only its own place can heal the pool.
    async fn take_back_if_no_room(&self, drained: Result<(), Error>) -> Result<(), Error> {
        match drained {
            Err(Error::NoSpace) if self.replacer.take_back_emptied().await? => Ok(()),
            drained => drained,
        }
    }

    #[boxed]
    pub async fn pass(&self) -> Result<(), Error> {
        self.pass_in(&self.scheduler.turn(Job::Repair).await).await
    }

    fn signature(&self) -> Signature {
        (self.members.admissions(), self.recheck.faults_found())
    }

    fn backlog(&self) -> Backlog {
        let (roster, seen) = (self.members.roster(), self.metadata.read());
        let mut backlog = Backlog::default();
        let has_left_chunks = !roster.given_up().is_empty();
        for (layout, bad, tally) in seen.stats().classes().filter(|(_, bad, _)| has_left_chunks || !bad.is_empty()) {
            let online = roster.online(&layout.nodes);
            if !(bad & online & roster.staying(&layout.nodes) | displaced(&roster, layout)).is_empty() {
                let rank = layout.code.margin(online - bad).unwrap_or(usize::MAX);
                backlog.ranks.entry(rank).or_default().insert((layout.id, bad));
                backlog.data_bytes += tally.data_bytes;
            }
        }
        backlog
    }

    async fn pass_in(&self, _repairing: &Turn<'_>) -> Result<(), Error> {
        if self.backlog().ranks.is_empty() {
            *self.history.lock() = None;
            return Ok(());
        }
        self.inventory.take_before_repair().await?;
        let (signature, backlog) = (self.signature(), self.backlog());
        let pause = self
            .history
            .lock()
            .filter(|(earlier, ..)| *earlier == signature)
            .map_or(FIRST_RETRY, |(.., pause)| (2 * pause).min(LAST_RETRY));
        let gauge = self.scheduler.show(Job::Repair, backlog.data_bytes);
        (self.on_begin)();
        let run = Arc::new(Run::new(self.context.clone()).await);
        let servers = self.members.roster().members().filter(|(_, link)| link.contact().is_some()).count();
        let running = BoundedTasks::new((CHUNKS_IN_FLIGHT * self.world.tuning.chunk_bytes) as u64);
        let mut running = running.widened((servers / SERVERS_A_SHARE).max(1));
        let (mut rebuilt_bytes, mut undecodable) = (0, Vec::new());
        let mut note_outcome = |(data_bytes, outcome): (u64, Result<Outcome, Error>)| {
            gauge.advance(data_bytes);
            match outcome? {
                Outcome::Rebuilt(bytes) => rebuilt_bytes += bytes,
                Outcome::Undecodable(stripe) => undecodable.push(stripe),
            }
            Ok::<_, Error>(())
        };
        let throttle = RepairThrottle::new(&self.scheduler, &self.activity.waits);
        for (rank, classes) in backlog.ranks {
            let (mut queue, mut is_outranked) = (RepairQueue::new(&self.context, classes), false);
            while !is_outranked {
                if queue.refill().await? && self.signature() != signature {
                    is_outranked = self.backlog().ranks.keys().next().is_some_and(|&worst| worst < rank);
                }
                let Some(data_bytes) = queue.next_bytes() else { break };
                while let Some(ended) = running.make_room(data_bytes).await {
                    note_outcome(ended)?;
                }
                // A stripe that would not survive another loss waits for no reader.
                let Some(next) = queue.take_first(|next| rank == 0 || throttle.admits(&next.nodes)) else {
                    tokio::select! {
                        biased;
                        Some(ended) = running.next() => note_outcome(ended)?,
                        () = sleep(throttle::RETRY_AFTER) => {}
                    }
                    continue;
                };
                self.gate.admit().await?;
                let (run, step) = (run.clone(), self.activity.waits.step(next.nodes.clone()));
                running.start(next.data_bytes, async move {
                    let (_step, next) = (step, next);
                    run.repair_stripe(next.id).await
                });
            }
            // A stripe that is in flight may have come to belong to a later rank.
            while let Some(ended) = running.next().await {
                note_outcome(ended)?;
            }
            if is_outranked {
                break;
            }
        }
        self.rebuilt_bytes.fetch_add(rebuilt_bytes, SeqCst);
        *self.history.lock() = Some((signature, Instant::now(), pause));
        self.rescue(undecodable).await;
        self.log.commit().await?;
        if rebuilt_bytes > 0 {
            tracing::info!("rebuilt {}", bytesize::ByteSize(rebuilt_bytes));
        }
        Ok(())
    }

    /// Moves what can still be read out of stripes that cannot be rebuilt, so that it is safe again.
    async fn rescue(&self, undecodable: Vec<mendfs_stripe::StripeId>) {
        let mut moves = self.mover.begin(Purpose::Reclaim);
        let moved = async {
            for stripe in undecodable {
                moves.empty(stripe).await?;
            }
            moves.finish().await
        };
        if let Err(error) = moved.await {
            tracing::warn!("some data cannot be rebuilt: {}", chain(&error));
        }
    }
}
