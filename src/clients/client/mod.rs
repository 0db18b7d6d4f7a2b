//! A client's end. It knows nothing of FUSE, and leaves checking permissions to its caller.
//!
//! A call waits for as long as there is no owner. Whoever needs several locks takes the phase first.

mod cache;
mod calls;
mod changes;
mod locking;
mod nodes;
mod reading;
mod replay_log;
mod sealing;
mod session;
mod tree;
mod writing;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::budget::Allowance;
use mendfs_base::file::Inode;
use mendfs_node::environment::{Connect, Environment, World};
use mendfs_planner::config::PoolFile;
use mendfs_stripe::{Layout, LayoutId, ReadMemory};
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::{Notify, watch};

use self::cache::Cache;
use self::calls::{Phase, Slots};
pub use self::changes::Changed;
use self::locking::OwnLocks;
use self::replay_log::ReplayLog;
pub use self::session::Keeper;
pub use self::tree::{Known, Listing};
use self::writing::Buffers;
use crate::ClientError;
use crate::protocol::{Call, Query, Reply};

/// The owner hears at once that a deleted file of this size is no longer held, and not only with the next call.
const URGENT_RELEASE_BYTES: u64 = 1 << 20;

/// A cache above the client's own, such as the kernel's.
pub trait CacheWatcher: Send + Sync {
    /// What is known of a file is out of date. This must not wait, and must not call the client.
    fn outdated(&self, inode: Inode);
}

/// One mount of a pool that has several. It does nothing until a [`Keeper`] has joined the owner.
pub struct Client {
    world: World,
    config: Arc<PoolFile>,
    machine: String,
    connect_to_node: Connect,
    phase: watch::Sender<Phase>,
    is_read_only: AtomicBool,
    slots: Slots,
    cache: Mutex<Cache>,
    log: Mutex<ReplayLog>,
    locks: Mutex<OwnLocks>,
    /// Some lock that this client waits for may be free.
    unlocked: Notify,
    buffers: Buffers,
    layouts: Mutex<BTreeMap<LayoutId, Arc<Layout>>>,
    read_memory: Arc<ReadMemory>,
    read_ahead: Allowance,
    traffic: Arc<nodes::Traffic>,
}

/// Keeps a file, even if it loses its last name on any machine.
pub struct OpenFile {
    client: Arc<Client>,
    inode: Inode,
    number: u64,
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let is_last = self.client.cache.lock().note_closed(self.inode);
        self.client.locks.lock().note_closed(self.inode, self.number);
        if is_last && self.client.buffers.is_written(self.inode) {
            self.client.start_flushing(Some(self.inode));
        }
    }
}

impl Client {
    /// Touches nothing. Must be called on a tokio runtime.
    pub fn new(config: PoolFile, machine: String) -> Arc<Self> {
        let environment = Environment::default();
        let budget = environment.budget(&config);
        mendfs_base::buffer::limit(budget.read_ahead_bytes(), budget.buffer_bytes());
        Self::new_in(config, machine, &environment)
    }

    /// The same in a world of the caller's making.
    #[doc(hidden)]
    pub fn new_in(config: PoolFile, machine: String, environment: &Environment) -> Arc<Self> {
        let world = World::new(environment, &config);
        let (is_read_only, log, locks, unlocked, buffers, layouts, traffic) = Default::default();
        Arc::new(Self {
            config: config.into(),
            machine,
            connect_to_node: environment.connect.clone(),
            phase: watch::Sender::new(Phase::Joining),
            slots: Slots::new(),
            cache: Cache::new(world.budget.client_cache_bytes()).into(),
            read_memory: ReadMemory::new(&world.budget),
            read_ahead: Allowance::new(world.budget.read_ahead_bytes()),
            world,
            is_read_only,
            log,
            locks,
            unlocked,
            buffers,
            layouts,
            traffic,
        })
    }

    /// There can be only one.
    pub fn set_watcher(&self, watcher: Arc<dyn CacheWatcher>) {
        self.cache.lock().set_watcher(watcher);
    }

    /// Whether calls are being answered. If not they wait, or fail for good.
    pub fn has_lease(&self) -> bool {
        !self.lease_left().is_zero()
    }

    /// Whether the owner has answered the latest polls. The lease may last some seconds longer.
    pub fn is_in_touch(&self) -> bool {
        let Phase::Joined(connection, until) = &*self.phase.borrow() else { return false };
        tokio::time::Instant::now() + calls::lease(connection.is_local) < *until + 3 * crate::POLL_PERIOD
    }

    /// Whether the owner refuses all changes.
    pub fn is_read_only(&self) -> bool {
        self.is_read_only.load(Relaxed)
    }

    /// Fails with `ESTALE` if the file is gone.
    pub async fn open(self: &Arc<Self>, inode: Inode) -> Result<(OpenFile, Known), ClientError> {
        // First, so that the hold which the answer proves is not given up meanwhile.
        let is_first = self.cache.lock().note_open(inode);
        if is_first {
            self.log.lock().note_reopened(inode);
        }
        let file = OpenFile { client: self.clone(), inode, number: self.locks.lock().note_open(inode) };
        match self.attributes(inode).await {
            Err(error) if error == ClientError::of(Errno::NOENT) => Err(ClientError::of(Errno::STALE)),
            known => Ok((file, known?)),
        }
    }

    /// Gives a file a new [version](Known::version), for a cache above this one that holds what it should not.
    pub fn outdate(&self, inode: Inode) {
        self.cache.lock().outdate(inode, 0, true);
    }

    /// Says that nothing on this machine refers to a file any more. If this client has deleted it, that frees its room.
    pub fn forget(self: &Arc<Self>, inode: Inode) {
        if self.cache.lock().release_if_deleted(inode) >= URGENT_RELEASE_BYTES {
            self.start_releasing();
        }
    }

    fn start_releasing(self: &Arc<Self>) {
        let client = self.clone();
        self.world
            .runtime
            .spawn(async move { while client.cache.lock().has_news() && client.ask(Query::Nothing).await.is_ok() {} });
    }

    /// What is to be done every second or so.
    fn tidy(self: &Arc<Self>) {
        self.close_old_stripes();
        let has_news = {
            let mut cache = self.cache.lock();
            cache.release_lingering();
            cache.has_news()
        };
        if has_news {
            self.start_releasing();
        }
    }

    /// Has the owner's program carry out a command. It is sent once, since it may not be safe to repeat.
    #[boxed]
    pub async fn command(self: Arc<Self>, request: Bytes) -> Result<Bytes, ClientError> {
        let connection = self.connection().await?;
        match self.try_call(&connection, (Call::Command(request), Vec::new()), |_| ()).await {
            Some(Ok(calls::Answered { reply: Reply::Bytes(outcome), .. })) => Ok(outcome),
            _ => Err(ClientError::Expired),
        }
    }

    /// Makes all changes durable, and ends the session, so that nobody waits for its lease.
    #[boxed]
    pub async fn leave(self: Arc<Self>) -> Result<(), ClientError> {
        let synced = self.clone().sync(None).await;
        let before = self.phase.send_replace(Phase::Ended);
        self.cache.lock().reset();
        if let Phase::Joined(connection, _) = before {
            let leaving = session::call_plainly(
                &connection.line,
                (connection.client, connection.term),
                Call::Leave,
                Bytes::new(),
            );
            let _runs_out_by_itself = tokio::time::timeout(2 * crate::POLL_PERIOD, leaving).await;
        }
        synced
    }

    /// Resolves when there has been no owner for `patience`, counted from this call at the earliest.
    pub async fn abandoned(&self, patience: std::time::Duration) {
        while tokio::time::timeout(patience, self.connection()).await.is_ok() {
            tokio::time::sleep(crate::POLL_PERIOD).await;
        }
    }
}
