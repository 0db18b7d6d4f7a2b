//! Taking inventory: finding out what the nodes lack, and what they have that they should not.
//!
//! The metadata on each node is checked every time. Chunks are listed only where the write intents are in doubt.

mod listing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Job, Scheduler, Turn};
use mendfs_membership::Members;
use mendfs_node::NodeId;
use mendfs_store::{Checkpointer, Components, Folders, MetadataStore, RecheckSignal, WriteIntents};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use self::listing::{Findings, Lister};

/// An inventory that lasts longer than this is repeated on request only after a rest.
const QUICK: Duration = Duration::from_secs(1);
const REST_FACTOR: u32 = 20;
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// Whatever has deleted chunks may still be at it, as a slow `rm -rf` is. So a node that has lost some is listed again
/// at pauses that double up to this, for as long as they find nothing.
const LAST_FOLLOW_UP: Duration = Duration::from_secs(64);
const FIRST_FOLLOW_UP: Duration = Duration::from_secs(2);
/// Bounds the memory of the listings.
const NODES_AT_ONCE: usize = 16;
/// The strays of a crash can lead from one folder to the next.
const MOST_ROUNDS: usize = 4;
/// Once this many chunks have been found missing, repair begins beside the inventory.
const MANY_LOSSES: u64 = 1024;

#[derive(Clone, Default)]
struct State {
    /// The count of admissions when it was last taken in full, or when the pool was opened.
    known_admissions: u64,
    /// The same, unless it has yet to be taken, or that was cut short.
    admissions: Option<u64>,
    rests_until: Option<Instant>,
    /// When to take it again unasked.
    retry_at: Option<Instant>,
    follow_up: Option<Duration>,
    /// The nodes that a follow-up lists.
    suspects: BTreeSet<NodeId>,
    /// The nodes that lacked metadata.
    short: BTreeSet<NodeId>,
    /// The count of faults found when it was last taken.
    faults_found: u64,
    /// Whether every node that was asked gave its list.
    is_complete: bool,
}

pub struct Inventory {
    listed_chunks: u64,
    members: Arc<Members>,
    recheck: Arc<RecheckSignal>,
    intents: Arc<WriteIntents>,
    metadata: Arc<MetadataStore>,
    checkpointer: Arc<Checkpointer>,
    scheduler: Arc<Scheduler>,
    lister: Lister,
    state: Mutex<State>,
    /// Whether the inventory under way has found many losses.
    has_found_much: watch::Sender<bool>,
}

impl Inventory {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>) -> Self {
        let Components { world, members, recheck, intents, metadata, checkpointer, .. } = store.clone();
        let state = State { known_admissions: members.admissions(), ..State::default() }.into();
        let (listed_chunks, lister, has_found_much) =
            (world.tuning.listed_chunks, Lister::new(store), watch::Sender::new(false));
        Self {
            listed_chunks,
            members,
            recheck,
            intents,
            metadata,
            checkpointer,
            scheduler,
            lister,
            state,
            has_found_much,
        }
    }

    /// Whether a node has come online, and it is not yet known what it holds.
    pub fn is_awaited(&self) -> bool {
        self.state.lock().known_admissions != self.members.admissions()
    }

    /// Whether something has happened that calls for another.
    pub(crate) fn is_called_for(&self) -> bool {
        self.recheck.is_inventory_due() || self.intents.are_in_doubt()
    }

    /// Whether the records say what each member that is online lacks.
    pub fn is_current(&self) -> bool {
        let State { is_complete, admissions, .. } = *self.state.lock();
        is_complete && admissions == Some(self.members.admissions()) && !self.is_called_for()
    }

    /// Takes inventory if nodes or chunks may have changed, or if it is `asked` for.
    #[boxed]
    pub async fn take(&self, asked: bool) -> Result<(), Error> {
        self.take_in(&self.scheduler.turn(Job::Members).await, asked).await
    }

    /// The same for a repair, which should see the losses that belong together. A long inventory is not waited for: it
    /// marks those of one stripe at once.
    pub(crate) async fn take_before_repair(&self) -> Result<(), Error> {
        let mut has_found_much = self.has_found_much.subscribe();
        let turn = tokio::select! {
            biased;
            turn = self.scheduler.turn(Job::Members) => turn,
            _ = async { has_found_much.wait_for(|&much| much).await.is_ok() } => return Ok(()),
        };
        self.take_in(&turn, false).await
    }

    pub(crate) async fn take_in(&self, _turn: &Turn<'_>, asked: bool) -> Result<(), Error> {
        self.has_found_much.send_replace(false);
        let (began, admissions, mut state) = (Instant::now(), self.members.admissions(), self.state.lock().clone());
        let is_a_retry = state.retry_at.is_some_and(|at| began >= at);
        let is_due = self.recheck.take_inventory_due()
            || state.admissions != Some(admissions)
            || is_a_retry
            || self.intents.are_in_doubt();
        let is_asked = asked && state.rests_until.is_none_or(|until| began >= until);
        if !is_due && !is_asked {
            return Ok(());
        }
        // If this is cut short, the next call starts again.
        self.state.lock().admissions = None;

        // A node that has lost metadata has seldom lost only that.
        let short = self.checkpointer.audit(false).await;
        let followed_up = state.suspects.iter().filter(|_| is_a_retry || is_asked);
        short.difference(&state.short).chain(followed_up).for_each(|&node| self.intents.doubt(node, Folders::ALL));
        let (findings, listed_whole) = self.list(is_asked).await?;
        self.has_found_much.send_replace(false);

        let (took, faults_found, is_complete) =
            (began.elapsed(), self.recheck.faults_found(), findings.silent.is_empty());
        let mut retry_at = state.retry_at;
        let has_news = faults_found != state.faults_found && !(listed_whole.is_empty() && findings.losses.is_empty());
        let is_settled = is_complete && findings.undecided.is_empty();
        if has_news || is_a_retry || !is_settled {
            state.follow_up = if has_news {
                state.suspects.extend(listed_whole.into_iter().chain(findings.losses.into_keys()));
                Some(FIRST_FOLLOW_UP)
            } else {
                state.follow_up.map(|pause| 2 * pause).filter(|&pause| pause <= LAST_FOLLOW_UP)
            };
            let pause = if is_settled { state.follow_up } else { Some(RETRY_AFTER) };
            retry_at = pause.map(|pause| Instant::now() + pause.max(REST_FACTOR * took));
        }
        state.suspects.retain(|_| state.follow_up.is_some());
        *self.state.lock() = State {
            known_admissions: admissions,
            admissions: Some(admissions),
            rests_until: (took > QUICK).then(|| Instant::now() + REST_FACTOR * took),
            retry_at,
            short,
            faults_found,
            is_complete,
            ..state
        };
        Ok(())
    }

    /// Lists what is in doubt. Also returns the nodes for which that was everything.
    async fn list(&self, is_asked: bool) -> Result<(Findings, BTreeSet<NodeId>), Error> {
        let (mut findings, mut listed_whole) = (Findings::default(), BTreeSet::new());
        let in_use = self.folders_in_use().await;
        let online: BTreeSet<NodeId> = in_use.keys().copied().collect();
        let mut doubts = self.intents.take_on(&online);
        let lists_all = is_asked && self.is_small_and_whole();
        for _ in 0..MOST_ROUNDS {
            listed_whole.extend(doubts.iter().filter(|(_, folders)| **folders == Folders::ALL).map(|(&node, _)| node));
            self.settle(&doubts, &in_use, &mut findings).await?;
            if !self.intents.are_in_doubt() || !findings.silent.is_empty() {
                break;
            }
            doubts = self.intents.take_on(&online);
        }
        let rest: Vec<NodeId> = online.difference(&listed_whole).copied().collect();
        if lists_all && findings.losses.is_empty() && !rest.is_empty() {
            for folder in Folders::ALL.iter() {
                self.lister.check(folder, &rest, &[], &mut findings).await?;
            }
        }
        Ok((findings, listed_whole))
    }

    async fn settle(
        &self,
        doubts: &BTreeMap<NodeId, Folders>,
        in_use: &BTreeMap<NodeId, Folders>,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        // Strays can be deleted only by a mount that writes, so until then the doubts stay.
        let may_sweep = self.members.is_writable();
        for folder in Folders::ALL.iter() {
            let nodes: Vec<NodeId> =
                doubts.iter().filter(|(_, folders)| folders.contains(folder)).map(|(&node, _)| node).collect();
            for nodes in nodes.chunks(NODES_AT_ONCE) {
                let swept: Vec<NodeId> =
                    nodes.iter().copied().filter(|node| may_sweep && in_use[node].contains(folder)).collect();
                self.lister.check(folder, nodes, &swept, findings).await?;
                let settled = nodes.iter().filter(|&&node| {
                    may_sweep && !findings.silent.contains(&node) && !findings.undecided.contains(&(node, folder))
                });
                settled.for_each(|&node| self.intents.settle(node, folder));
            }
            if !nodes.is_empty() && findings.losses.values().sum::<u64>() >= MANY_LOSSES {
                self.has_found_much.send_replace(true);
                self.scheduler.repair_wanted.notify_one();
            }
        }
        Ok(())
    }

    /// For each member that is online, the folders that it has or may have. One that should have chunks and has no
    /// folder is put in doubt.
    async fn folders_in_use(&self) -> BTreeMap<NodeId, Folders> {
        let roster = self.members.roster();
        let [placed, owed] = {
            let seen = self.metadata.read();
            [roster.on_holders(seen.stats().placed_in_all()), roster.owed(seen.stats())]
        };
        let online = roster.members().filter(|(member, link)| !member.has_left() && link.is_online());
        let answers = online.map(|(member, link)| async {
            (member.id, link.chunk_folders().await.map_or(Folders::ALL, Folders::from_iter))
        });
        let in_use: BTreeMap<NodeId, Folders> = join_all(answers.collect::<Vec<_>>()).await.into_iter().collect();
        let emptied =
            in_use.iter().filter(|&(&node, &folders)| folders == Folders::NONE && placed.on(node) > owed.on(node));
        emptied.for_each(|(&node, _)| self.intents.doubt(node, Folders::ALL));
        in_use
    }

    /// In such a pool a look at every chunk costs next to nothing, and no repair waits for it.
    fn is_small_and_whole(&self) -> bool {
        let (seen, mut chunks) = (self.metadata.read(), 0);
        let is_whole = seen.stats().classes().all(|(layout, bad, tally)| {
            chunks += tally.stripes * layout.nodes.len() as u64;
            bad.is_empty()
        });
        is_whole && chunks <= self.listed_chunks && self.members.roster().absent().is_empty()
    }
}
