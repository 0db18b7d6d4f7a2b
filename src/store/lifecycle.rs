//! Making, opening and closing a store.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::ahead::ReadAhead;
use super::epoch::Epoch;
use super::log::{Log, LogSummary};
use super::pressure::Pressure;
use super::recovery::{Recovered, Recovery};
use super::{State, Store};
use crate::config::PoolFile;
use crate::environment::{Entropy, Environment};
use crate::error::{Error, chain};
use crate::file::Inode;
use crate::membership::{self, Members, Standing, ViewId};
use crate::meta::{Checkpoint, Counter, IndexFolder, InodeKey, InodeRecord, Journal, JournalId, Segment, Tables};
use crate::node::NodeId;
use crate::stripe::TagCache;

const TAG_CACHE_BYTES: usize = 8 << 20;

/// How to open a pool.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Writes nothing to the nodes.
    pub read_only: bool,
    /// Goes on although nodes that may hold the newest data are away. What only they hold is given up.
    pub accept_loss: bool,
    /// Repairs, compacts, re-encodes and scrubs without being asked.
    pub background: bool,
}

/// What the open found.
pub(super) struct Opened {
    pub journal: JournalId,
    /// Where each copy of the log that was read ended, and where its last whole frame did.
    pub log_ends: BTreeMap<NodeId, u64>,
    pub replayed_end: u64,
    /// The view under which a file last may have been changed.
    changed_under: ViewId,
    is_behind: bool,
    /// Whether the index has taken rows that the log has not, while the store was read-only.
    pub has_noted_faults: AtomicBool,
}

/// What a store is made from, beside its metadata.
struct Setting<'a> {
    members: Arc<Members>,
    entropy: Arc<Entropy>,
    folder: Arc<IndexFolder>,
    environment: &'a Environment,
}

impl Store {
    /// Marks the nodes of a new pool, and stores its root directory.
    pub(crate) async fn create(
        config: Arc<PoolFile>,
        environment: &Environment,
        root: InodeRecord,
    ) -> Result<Arc<Self>, Error> {
        let entropy = Arc::new(Entropy::new(environment.seed));
        let members = membership::found(config, environment, &entropy).await?;
        members.take_possession(true).await?;
        let setting = Setting { members, entropy, folder: IndexFolder::in_memory().into(), environment };
        let store = setting.assemble(Recovered::of(Checkpoint::default()), Epoch::new(true, Standing::Current))?;
        {
            let tables = &mut store.lock().tables;
            tables.put(&InodeKey { inode: Inode::ROOT }, &root);
            tables.set_counter(Counter::Files, 1);
            // A listing's first two cookies are those of `.` and `..`.
            tables.set_counter(Counter::LastSerial, 2);
            tables.set_counter(Counter::ScrubEnded, root.changed.seconds());
        }
        store.members.writable.store(true, SeqCst);
        store.commit().await?;
        Ok(store)
    }

    pub(crate) async fn open(
        config: Arc<PoolFile>,
        options: &OpenOptions,
        environment: &Environment,
    ) -> Result<Arc<Self>, Error> {
        let (members, standing) = Members::elect(config, environment).await?;
        let opened = Self::open_elected(members.clone(), standing, options, environment).await;
        if opened.is_err() {
            members.release().await;
        }
        opened
    }

    async fn open_elected(
        members: Arc<Members>,
        mut standing: Standing,
        options: &OpenOptions,
        environment: &Environment,
    ) -> Result<Arc<Self>, Error> {
        if let (Standing::TooFew(names), false) = (&standing, options.read_only || options.accept_loss) {
            return Err(Error::TooFew(names.clone()));
        }
        let index_path = &members.roster().config.index;
        let folder = if environment.index_on_disk { IndexFolder::lock(index_path)? } else { IndexFolder::in_memory() };
        let may_write =
            |standing: &Standing| !options.read_only && (*standing == Standing::Current || options.accept_loss);
        if may_write(&standing) {
            standing = match members.take_possession(options.accept_loss).await {
                // Somebody wrote between the two looks, and may be gone by the next.
                Err(Error::Overtaken(names)) => Err(Error::InUse { name: names[0].clone() }),
                outcome => outcome,
            }?;
        }
        let (roster, entropy, folder) = (members.roster(), Arc::new(Entropy::new(environment.seed)), Arc::new(folder));
        let recovery =
            Recovery { roster: &roster, folder: &folder, entropy: &entropy, tuning: environment.tuning, options };
        let recovered = recovery.run().await?;
        let epoch = Epoch::new(!options.read_only, standing.clone());
        let store = Setting { members, entropy, folder, environment }.assemble(recovered, epoch)?;
        store.prune_index_folder();
        store.keep_dropped_policies();
        store.check_journal_room();
        if may_write(&standing) {
            store.begin_at_open(standing != Standing::Current).await?;
        }
        Ok(store)
    }

    /// Whether commits are missing that could not be read.
    pub(crate) fn is_behind(&self) -> bool {
        self.opened.is_behind
    }

    /// Makes everything durable, and lets go of the nodes and the index.
    pub(crate) async fn close(self: &Arc<Self>) -> Result<(), Error> {
        self.lock().holds.forget_all();
        if self.check_writable().is_ok()
            && let Err(error) = self.reap_orphans().await.and(self.seal_all().await)
        {
            tracing::warn!("some data stays in the journal until the next mount: {}", chain(&error));
        }
        let committed = self.commit().await;
        if committed.is_ok()
            && self.check_writable().is_ok()
            && let Err(error) = self.tidy_up().await
        {
            tracing::warn!("the next mount will replay the journal: {}", chain(&error));
        }
        let _no_work_is_under_way = (self.checkpointer.turn().await, self.log.lock().await);
        self.members.release().await;
        self.lock().tables.close();
        self.folder.unlock();
        committed
    }

    /// Frees what can be freed, and tells the nodes where the log ends, so that a shorter copy is known for one.
    async fn tidy_up(self: &Arc<Self>) -> Result<(), Error> {
        // Deleting garbage and moving the log can leave a few more rows.
        for _ in 0..2 {
            self.commit_tidily(false).await?;
            self.clone().collect_garbage().await;
        }
        let store = self.clone();
        self.change_view(move |view| {
            let state = store.lock();
            view.is_closed = !store.index.has_unflushed() && state.tables.is_committed() && state.unsealed.is_empty();
            view.unchanged_since = state.changed.is_none().then_some(store.opened.changed_under);
        })
        .await
    }
}

impl Setting<'_> {
    fn assemble(self, recovered: Recovered, epoch: Epoch) -> Result<Arc<Store>, Error> {
        let Self { members, entropy, folder, environment } = self;
        let Recovered { index, replayed, resumable, has_spilled, is_behind } = recovered;
        let roster = members.roster();
        let (view, place) = (&roster.view, &roster.view.journal);
        let last = resumable.clone().unwrap_or(place.start..replayed.end.max(place.start));
        let holders = place.holders.iter().map(|&node| roster.link(node).clone()).collect();
        let mut log = Log::new(Journal::new(Segment { journal: place.id, start: last.start }, last.end, holders));
        if resumable.is_none() {
            log.distrust(false);
        }
        let pressure = Arc::new(Pressure::new(environment.tuning.checkpoint_bytes));
        let mut state = State::new(Tables::new(index.clone()), log.summary(), pressure.clone());
        state.has_spilled = has_spilled;
        state.load(&roster, index.totals()?, replayed.unsealed, has_spilled || is_behind)?;
        for &holder in &replayed.damaged {
            state.count_damage(&roster.member(holder).name)?;
        }
        let opened = Opened {
            journal: place.id,
            log_ends: replayed.copy_ends,
            replayed_end: replayed.end,
            changed_under: view.unchanged_since.unwrap_or(view.lineage.id),
            is_behind,
            has_noted_faults: false.into(),
        };
        Ok(Arc::new(Store {
            members,
            entropy,
            clock: environment.clock,
            tuning: environment.tuning,
            runtime: Handle::current(),
            commit_wanted: Notify::new(),
            checkpoint_wanted: Notify::new(),
            state: Mutex::new(state),
            log: log.into(),
            index,
            folder,
            checkpointer: Default::default(),
            gaps: Default::default(),
            pressure,
            epoch,
            opened,
            planning: ().into(),
            sweeping: ().into(),
            tags: Arc::new(TagCache::new(TAG_CACHE_BYTES)),
            ahead: ReadAhead::new(),
        }))
    }
}

impl State {
    fn new(tables: Tables, log: LogSummary, pressure: Arc<Pressure>) -> Self {
        let mut holds = super::orphans::Holds::default();
        holds.forget_all();
        Self {
            tables,
            census: super::Census::default(),
            live_bytes: 0,
            worn: BTreeSet::new(),
            has_new_wear: false,
            busy: BTreeSet::new(),
            lost: BTreeSet::new(),
            stock_due: true,
            faults_found: 0,
            served: None,
            changed: None,
            holds,
            unsealed: BTreeMap::new(),
            filling: BTreeMap::new(),
            plans: BTreeMap::new(),
            booked: super::room::Bookings::default(),
            garbage: super::garbage::Garbage::default(),
            log,
            cuts: 0,
            has_spilled: false,
            pressure,
        }
    }
}
