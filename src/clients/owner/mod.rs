//! The owner's end. It answers every client, its own mount among them, out of the one open pool.
//!
//! Whoever needs several locks takes a transaction first, and then the lock inside one of the parts below.

mod attempt;
mod changes;
mod facts;
mod leases;
mod locking;
mod queries;
mod recalls;
mod session;
mod sessions;
mod tenure;
mod uncommitted;

use lru::LruCache;
use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use mendfs_base::file::Inode;
use mendfs_base::tasks::{joined, start};
use mendfs_base::{boxed, format};
use mendfs_cipher::Encryption;
use mendfs_error::Error;
use mendfs_fs::{Filesystem, FsError};
use mendfs_membership::{Members, Roster};
use mendfs_net::{Caller, Message, NetError, Responder, Wire};
use mendfs_node::environment::World;
use mendfs_store::{Activity, Components, MetadataStore, TreeWriter};
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use self::facts::Facts;
use self::leases::Leases;
use self::locking::Locks;
use self::recalls::Recalls;
use self::session::{Phase, Session};
pub use self::sessions::{ClientStatus, wait_out_clients};
use self::tenure::Tenure;
use self::uncommitted::Uncommitted;
use crate::protocol::{Action, Answer, Call, Change, ClientId, Recall, Refusal, Reply, Request};
use crate::{Line, POLL_PERIOD};

const MOST_APPENDED_FILES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Carries out a command that a client has passed on, and gives its outcome.
pub type Commands = Box<dyn Fn(Bytes) -> BoxFuture<'static, Bytes> + Send + Sync>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The former owner's clients are reclaiming their files and locks, and replaying their changes.
    Grace,
    Serving,
    Closed,
}

/// Serves the clients of an open pool.
pub struct Owner {
    world: World,
    members: Arc<Members>,
    activity: Arc<Activity>,
    metadata: Arc<MetadataStore>,
    tree: Arc<TreeWriter>,
    fs: Filesystem,
    /// Tells this owner from every other.
    term: u64,
    stage: watch::Sender<Stage>,
    sessions: Mutex<BTreeMap<ClientId, Arc<Session>>>,
    evicted: Mutex<BTreeSet<ClientId>>,
    tenure: Tenure,
    recalls: Arc<Recalls>,
    uncommitted: Arc<Uncommitted>,
    leases: Leases,
    locks: Locks,
    appended: Mutex<LruCache<Inode, ()>>,
    commands: OnceLock<Commands>,
}

impl Owner {
    /// To be called before anything deletes a file that has no name. [`Self::tend`] must run from then on.
    pub fn new(store: &Components, fs: Filesystem) -> Result<Arc<Self>, Error> {
        let (Components { world, members, activity, metadata, tree, .. }, recalls) = (store.clone(), Arc::default());
        let (sessions, evicted, uncommitted, commands) = Default::default();
        let owner = Self {
            term: world.entropy.next(),
            stage: watch::Sender::new(Stage::Grace),
            tenure: Tenure::new(members.clone()),
            appended: LruCache::new(MOST_APPENDED_FILES).into(),
            leases: Leases::new(store),
            locks: Locks::new(Arc::clone(&recalls)),
            world,
            members,
            activity,
            metadata,
            tree,
            fs,
            sessions,
            evicted,
            recalls,
            uncommitted,
            commands,
        };
        owner.metadata.set_watcher(owner.recalls.clone());
        owner.await_former_clients()?;
        Ok(owner.into())
    }

    pub(crate) fn roster(&self) -> Arc<Roster> {
        self.members.roster()
    }

    pub(crate) fn cipher(&self) -> Encryption {
        self.members.cipher()
    }

    /// Answers clients on other machines.
    pub fn responder(self: &Arc<Self>) -> Arc<dyn Responder> {
        Arc::new(Door { owner: self.clone(), is_local: false })
    }

    /// For a client in this process, which reads and writes through the owner.
    pub(crate) fn line(self: &Arc<Self>) -> Line {
        let wire: Arc<dyn Wire> = Arc::new(Door { owner: self.clone(), is_local: true });
        let (calls, polls) = (wire.clone(), wire.clone());
        Line { calls, polls, nodes: Arc::new(move |_| wire.clone()), cipher: None }
    }

    /// Until this is called, commands are refused.
    pub fn take_commands(&self, commands: Commands) {
        self.commands.get_or_init(|| commands);
    }

    /// Returns when every write that a client has accepted so far has reached the owner, or its client has lost its
    /// lease. Clients also let go of the deleted files that they do not have open.
    #[boxed]
    pub async fn flush_clients(&self) {
        let (leases, clients) = (self.leases.select(|_| true), self.all_sessions());
        let told = clients.iter().filter_map(|session| self.recalls.tell(session.id, Recall::Flush(None)));
        self.recalls.acknowledged(told.collect()).await;
        self.leases.ended(&leases).await;
    }

    /// Returns when every client shows all changes so far, those that no client has made included.
    #[boxed]
    pub async fn settle(&self) {
        self.recalls.settle_all().await;
    }

    /// Returns when the former owner's clients have made their changes again, or have lost their leases.
    #[boxed]
    pub async fn grace_ended(&self) {
        self.stage.subscribe().wait_for(|stage| *stage != Stage::Grace).await.ok();
    }

    /// Makes all changes so far durable.
    async fn commit(&self) -> Result<(), FsError> {
        // A change gets its number before it is published.
        let last = (self.metadata.begin(), self.uncommitted.last()).1;
        self.fs.fsync().await.map(|()| self.uncommitted.note_committed(last))
    }

    /// Returns when what a client has learnt of these files holds on every machine, and through a crash.
    async fn make_shareable(&self, client: ClientId, files: &[Inode]) {
        if self.uncommitted.has_others(client, files.iter().copied()) {
            // A pool that cannot commit can still be read.
            let _the_flusher_reports = self.commit().await;
        }
        self.recalls.settle(client, files.iter().copied()).await;
    }

    fn forget(&self, files: Vec<Inode>) {
        files.into_iter().for_each(|inode| self.fs.forget(inode, 1));
    }

    async fn answer(self: &Arc<Self>, message: Message, is_local: bool) -> Message {
        let (request, mut body) = (Request::decode(&message.head), message.body);
        let mut answer =
            Answer { reply: Ok(Reply::Done), recalls: Vec::new(), as_of: 0, facts: Vec::new(), committed: 0 };
        answer.reply = match request {
            None => Err(Refusal::Garbled),
            Some(Request { client, call: Call::Join { machine, resumes }, .. }) => {
                self.join(client, machine, resumes, is_local).await
            }
            Some(request) => self.serve(request, &mut body, &mut answer).await,
        };
        let has_failed =
            answer.reply.as_ref().is_err_and(|refusal| *refusal == Refusal::Errno(Errno::IO.raw_os_error()));
        if has_failed && !is_local && !self.has_the_nodes() {
            answer.reply = Err(Refusal::OtherTerm);
        }
        let has_body = matches!(answer.reply, Ok(Reply::Pieces(_)));
        Message::new(format::encode(&answer), if has_body { body } else { Vec::new() })
    }

    async fn serve(
        self: &Arc<Self>,
        request: Request,
        body: &mut Vec<Bytes>,
        answer: &mut Answer,
    ) -> Result<Reply, Refusal> {
        let Request { client, term, acknowledged, released, call } = request;
        let session = self.session(client, term, matches!(call, Call::Leave))?;
        self.forget(self.recalls.hear(client, acknowledged, &released));
        if matches!(call, Call::Ask(_) | Call::Command(_) | Call::Do { .. }) {
            self.admit(&session, matches!(call, Call::Do { action: Action::Change(_, Some(_)), .. })).await?;
        }
        let body_bytes = |body: &[Bytes]| body.iter().map(Bytes::len).sum();
        session.count_carried(body_bytes(body));
        let mut facts = None;
        let reply = match call {
            Call::Join { .. } => Err(Refusal::Garbled),
            Call::Reclaim { files, locks } => self.reclaim(&session, files, locks),
            Call::Recovered => self.recovered(&session).await,
            Call::Leave => {
                self.end(&session, Refusal::Expired);
                self.commit().await.map(|()| Reply::Done).map_err(Into::into)
            }
            Call::Poll(figures) => {
                *session.figures.lock() = figures;
                self.poll(&session).await
            }
            Call::Command(request) => {
                let work = self.commands.get().ok_or(Refusal::OtherTerm)?(request);
                Ok(Reply::Bytes(joined(self.world.runtime.spawn(work)).await))
            }
            Call::Ask(query) => {
                let reply = self.ask(&session, query, facts.insert(Facts::new(self, client)), body).await;
                session.count_carried(body_bytes(body));
                reply
            }
            Call::Do { slot, number, action } => {
                let data = Message::new(Bytes::new(), std::mem::take(body)).into_body();
                self.act_once(&session, (slot, number), action, data, &mut facts).await
            }
        };
        if let Some(Facts { as_of, list, shown, .. }) = facts {
            self.make_shareable(client, &Vec::from_iter(shown)).await;
            (answer.as_of, answer.facts) = (as_of, list);
        }
        (answer.recalls, answer.committed) = (self.recalls.unacknowledged(client), self.uncommitted.committed());
        // After the recalls have been read: a session that has ended has none.
        session.check().and(reply)
    }

    /// Waits for the end of the grace period, unless the call is part of a recovery.
    async fn admit(&self, session: &Session, is_replay: bool) -> Result<(), Refusal> {
        match (session.check()?, is_replay) {
            (Phase::Recovering, true) => session.extend(crate::LEASE),
            (Phase::Active, false) if *self.stage.borrow() != Stage::Grace => {}
            (Phase::Active, false) => self.grace_ended().await,
            (Phase::Active, true) => return Err(Refusal::Superseded),
            _ => return Err(Refusal::OtherTerm),
        }
        if self.may_serve(session.is_local()) { session.check().map(drop) } else { Err(Refusal::OtherTerm) }
    }

    async fn act_once<'a>(
        self: &'a Arc<Self>,
        session: &Arc<Session>,
        (slot, number): (u16, u64),
        action: Action,
        data: Bytes,
        facts: &mut Option<Facts<'a>>,
    ) -> Result<Reply, Refusal> {
        let (is_new_change, creates) =
            (matches!(action, Action::Change(_, None)), matches!(action, Action::Change(Change::Create { .. }, _)));
        let work = self.clone().act(session.clone(), (slot, number), action, data);
        let (outcome, is_new) = session.once(slot, number, work.boxed())?;
        if is_new {
            // It goes on if the connection breaks.
            start(&self.world.runtime, outcome.clone().map(drop));
        }
        let done = outcome.await;
        if is_new_change && let Ok(Reply::Changed(stamp, _)) = &done.reply {
            let facts = facts.insert(Facts::new(self, session.id));
            facts.after(&done.touched);
            let made = stamp.filter(|_| creates).map(|stamp| Inode(stamp.serial + 1));
            if let Some(dir) = made.filter(|&made| facts.is_directory(made)) {
                // So that its author knows which names it lacks.
                let _asked_for_later = facts.page(dir, 0);
            }
        }
        done.reply
    }

    async fn poll(&self, session: &Session) -> Result<Reply, Refusal> {
        let is_renewed = session.renew(self.recalls.oldest_unacknowledged(session.id));
        // A client's own changes bring it their recalls. Others wake it if they have to wait for those.
        let _nothing_new = timeout(POLL_PERIOD, session.is_wanted.notified()).await;
        let (is_renewed, is_read_only) = (is_renewed && self.may_serve(session.is_local()), self.is_read_only());
        Ok(Reply::Polled { is_renewed, is_read_only, nodes: session.is_due_for_nodes().then(|| self.node_states()) })
    }

    fn is_read_only(&self) -> bool {
        !self.members.is_writable()
    }
}

struct Door {
    owner: Arc<Owner>,
    is_local: bool,
}

#[async_trait]
impl Responder for Door {
    async fn answer(&self, _: Caller, request: Message) -> Message {
        self.owner.answer(request, self.is_local).await
    }

    fn hang_up(&self, _: Caller) {}
}

#[async_trait]
impl Wire for Door {
    async fn call(&self, request: Message) -> Result<Message, NetError> {
        Ok(self.owner.answer(request, self.is_local).await)
    }

    fn progress(&self) -> Option<Instant> {
        None
    }
}
