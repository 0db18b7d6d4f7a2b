//! One member as the rest of mendfs sees it: a back end with deadlines, a throttle and counters.

use std::future::Future;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use mendfs_base::boxed;
use mendfs_base::text::chain;
use mendfs_net::{Message, stall};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout};

use super::activity::{Activity, Calls, Timer};
use super::relay::Relay;
use super::server::ServerReport;
use super::throttle::Throttle;
use super::{Backend, Folder, Identity, Medium, NodeError, NodeId, ObjectName};

/// Bounds the threads and buffers that one hung node can hold.
const MOST_CALLS: usize = 32;
/// A call is given up when the node has neither answered it nor moved any bulk bytes for this long.
const CALL_DEADLINE: Duration = Duration::from_secs(60);
/// How long a node may take to say whether a long call is getting on.
const INQUIRY_DEADLINE: Duration = Duration::from_secs(10);
/// An order may move its bytes between other nodes, unseen from here.
const ORDER_DEADLINE: Duration = Duration::from_secs(900);
/// How long reads go round a node after it kept one waiting.
const SHUNNED_FOR: Duration = Duration::from_secs(10);
/// How long a node counts as full after it has said so. A quota shows in no other way.
const FULL_FOR: Duration = Duration::from_secs(2);

/// Why a member is not online.
#[derive(Clone, Debug)]
pub enum Absence {
    /// Its place is empty, or holds only its remains.
    Vacant,
    /// Its place holds what the text says.
    Foreign(&'static str),
    Forked,
    /// It has seen a later state of the pool than this process.
    Ahead,
    /// It was given up, and is back and fit to rejoin.
    Returned,
    Unreachable(Arc<NodeError>),
    /// The pool file has no place for it.
    Unlisted,
}

impl std::fmt::Display for Absence {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Vacant => formatter.write_str("its place is empty"),
            Self::Foreign(what) => write!(formatter, "its place holds {what}"),
            Self::Forked => formatter.write_str("it belongs to another history of this pool"),
            Self::Ahead => formatter.write_str("it holds a later state of this pool"),
            Self::Returned => formatter.write_str("it was given up, and is about to rejoin"),
            Self::Unreachable(error) => formatter.write_str(&chain(error)),
            Self::Unlisted => formatter.write_str("it is not in the pool file"),
        }
    }
}

/// Bytes moved since the pool was opened, and bytes held.
#[derive(Default)]
pub struct Counters {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    /// Chunks and shards, each of which takes an inode however short it is.
    pub written_files: AtomicU64,
    removals: AtomicU64,
    pub scrubbed_bytes: AtomicU64,
    /// Bytes that readers are waiting for.
    pub awaited_bytes: AtomicU64,
}

/// What a member has been given.
#[derive(Clone, Copy, Default)]
pub struct Written {
    pub bytes: u64,
    pub files: u64,
    /// Calls that have deleted something. Only a survey tells how much room that has made.
    pub removals: u64,
}

impl Written {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_sub(earlier.bytes),
            files: self.files.saturating_sub(earlier.files),
            removals: self.removals.saturating_sub(earlier.removals),
        }
    }
}

impl Counters {
    pub fn written(&self) -> Written {
        Written {
            bytes: self.written_bytes.load(Relaxed),
            files: self.written_files.load(Relaxed),
            removals: self.removals.load(Relaxed),
        }
    }
}

struct Condition {
    backend: Option<Arc<dyn Backend>>,
    away: Option<(Instant, Absence)>,
    /// When it last came online.
    admitted_at: Option<Instant>,
    /// A member that is away may still answer reads.
    is_readable: bool,
    shunned_until: Option<Instant>,
    full_until: Option<Instant>,
    /// When a served member last ceased to be online.
    cut_off_at: Option<Instant>,
    /// What it was last online on, or marked on.
    medium: Option<Medium>,
    errors: u64,
    last_error: Option<Arc<NodeError>>,
    dropouts: u64,
}

impl Condition {
    fn server(&self) -> Option<ServerReport> {
        self.backend.as_ref()?.server()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum CallKind {
    Plain,
    /// A member that fails it takes no more writes.
    Vital,
    /// It goes through any number of objects, and is waited for as long as it advances.
    Long,
}

/// How another served node reaches a member.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Contact {
    pub address: String,
    pub home: Identity,
    pub epoch: Option<u64>,
}

pub struct Link {
    id: NodeId,
    pub identity: Identity,
    pub counters: Counters,
    pub throttle: Throttle,
    condition: Mutex<Condition>,
    went_away: Notify,
    calls: Arc<Semaphore>,
    was_called: AtomicBool,
    reads: Mutex<Calls>,
    writes: Mutex<Calls>,
}

impl Link {
    pub fn new(id: NodeId, identity: Identity) -> Self {
        let away = Some((Instant::now(), Absence::Unlisted));
        Self {
            id,
            identity,
            counters: Counters::default(),
            throttle: Throttle::default(),
            condition: Mutex::new(Condition {
                backend: None,
                away,
                admitted_at: None,
                is_readable: false,
                shunned_until: None,
                full_until: None,
                cut_off_at: None,
                medium: None,
                errors: 0,
                last_error: None,
                dropouts: 0,
            }),
            went_away: Notify::new(),
            calls: Arc::new(Semaphore::new(MOST_CALLS)),
            was_called: false.into(),
            reads: Mutex::default(),
            writes: Mutex::default(),
        }
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn bind(&self, backend: Option<Arc<dyn Backend>>) {
        self.condition.lock().backend = backend;
    }

    pub fn is_online(&self) -> bool {
        self.condition.lock().away.is_none()
    }

    pub fn has_been_online_since(&self, moment: Instant) -> bool {
        let condition = self.condition.lock();
        condition.away.is_none() && condition.admitted_at.is_some_and(|admitted| admitted <= moment)
    }

    pub fn note_medium(&self, medium: Medium) {
        self.condition.lock().medium = Some(medium);
    }

    /// What this process last found the member on, which the view may not say yet.
    pub fn last_medium(&self) -> Option<Medium> {
        self.condition.lock().medium
    }

    /// Since when, and why, the member is away.
    pub fn absence(&self) -> Option<(Instant, Absence)> {
        self.condition.lock().away.clone()
    }

    pub fn is_readable(&self) -> bool {
        self.condition.lock().is_readable
    }

    pub fn set_readable(&self) {
        self.condition.lock().is_readable = true;
    }

    pub fn set_online(&self) {
        let mut condition = self.condition.lock();
        (condition.away, condition.is_readable, condition.admitted_at) = (None, true, Some(Instant::now()));
    }

    /// The member is away, and stays as readable as it was.
    pub fn set_unwritable(&self, why: Absence) {
        self.withdraw(why, true);
    }

    pub fn set_away(&self, why: Absence) {
        self.withdraw(why, false);
    }

    fn withdraw(&self, why: Absence, stays_readable: bool) {
        let mut condition = self.condition.lock();
        let (since, was_readable) = (condition.away.as_ref().map(|(since, _)| *since), condition.is_readable);
        let is_served = condition.backend.as_ref().is_some_and(|backend| backend.worker().is_some());
        let is_announced = || condition.server().is_some_and(|server| server.is_stopping);
        let is_dropout = since.is_none() && matches!(why, Absence::Unreachable(_)) && !is_announced();
        condition.dropouts += u64::from(is_dropout);
        condition.cut_off_at = match (&why, since) {
            (Absence::Unreachable(_), None) if is_served => Some(Instant::now()),
            (Absence::Unreachable(_), _) => condition.cut_off_at,
            _ => None,
        };
        condition.away = Some((since.unwrap_or_else(Instant::now), why));
        condition.is_readable &= stays_readable;
        if was_readable && !stays_readable {
            self.went_away.notify_waiters();
        }
    }

    /// When a served member was last cut off, unless it has turned out to be away for another reason.
    pub fn cut_off_at(&self) -> Option<Instant> {
        self.condition.lock().cut_off_at
    }

    /// Returns once the member cannot be read.
    #[boxed]
    pub async fn departure(&self) {
        let went_away = self.went_away.notified();
        if self.is_readable() {
            went_away.await;
        }
    }

    /// `None` unless the member is served.
    pub fn contact(&self) -> Option<Contact> {
        let backend = self.condition.lock().backend.clone()?;
        let worker = backend.worker()?;
        Some(Contact { address: worker.address().to_owned(), home: self.identity, epoch: worker.epoch() })
    }

    /// The version that its connection has agreed on, or the oldest while there is none. `None` unless it is served.
    pub fn protocol_version(&self) -> Option<u32> {
        Some(self.condition.lock().backend.as_ref()?.worker()?.version())
    }

    /// What a served member's server last said of itself. It stays known while the member is away.
    pub fn server(&self) -> Option<ServerReport> {
        self.condition.lock().server()
    }

    /// The machine that a served member was last seen on.
    pub fn host(&self) -> Option<String> {
        Some(self.server()?.host)
    }

    /// Whether the last word of a served member's server was that it had been told to stop.
    pub fn is_shutting_down(&self) -> bool {
        self.server().is_some_and(|server| server.is_stopping)
    }

    /// A new connection for tunnels. `None` unless the member is served.
    pub fn relay(&self) -> Option<Relay> {
        let backend = self.condition.lock().backend.clone();
        backend?.relay()
    }

    pub fn activity(&self) -> Activity {
        let (reads, writes) = (*self.reads.lock(), *self.writes.lock());
        let condition = self.condition.lock();
        Activity {
            read_bytes: self.counters.read_bytes.load(Relaxed),
            written_bytes: self.counters.written_bytes.load(Relaxed),
            reads,
            writes,
            calls_under_way: MOST_CALLS - self.calls.available_permits(),
            errors: condition.errors,
            last_error: condition.last_error.clone(),
            dropouts: condition.dropouts,
        }
    }

    /// Gives a served member an order, which it abandons if the future is dropped.
    #[boxed]
    pub async fn order(&self, order: Bytes) -> Result<Message, Arc<NodeError>> {
        let backend = self.condition.lock().backend.clone().ok_or(NodeError::Gone)?;
        let outcome = tokio::select! {
            biased;
            () = self.departure() => return Err(NodeError::Gone.into()),
            outcome = backend.worker().ok_or(NodeError::Gone)?.work(order) => outcome,
            () = tokio::time::sleep(ORDER_DEADLINE) => Err(NodeError::TimedOut(ORDER_DEADLINE)),
        };
        outcome.map_err(|error| self.note_failure(error, false))
    }

    /// Takes note of a chunk that another node has had the member store.
    pub fn note_stored(&self, bytes: u64) {
        self.counters.written_files.fetch_add(1, Relaxed);
        self.counters.written_bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether the member has just refused a write for lack of room, and nothing has been deleted from it since.
    pub fn is_full(&self) -> bool {
        self.condition.lock().full_until.is_some_and(|until| Instant::now() < until)
    }

    /// Whether every call has really ended, those that were given up on included.
    pub fn is_quiet(&self) -> bool {
        self.calls.available_permits() == MOST_CALLS
    }

    /// Whether no call has been under way since this was last asked.
    pub fn take_unused(&self) -> bool {
        !self.was_called.swap(false, Relaxed) && self.is_quiet()
    }

    /// Returns once [`Self::is_quiet`] has held.
    #[boxed]
    pub async fn fall_quiet(&self) {
        drop(self.calls.acquire_many(MOST_CALLS as u32).await);
    }

    /// When data last moved to or from it.
    pub fn progress(&self) -> Option<Instant> {
        self.condition.lock().backend.clone()?.progress()
    }

    pub fn shun(&self) {
        self.condition.lock().shunned_until = Some(Instant::now() + SHUNNED_FOR);
    }

    pub fn is_shunned(&self) -> bool {
        self.condition.lock().shunned_until.is_some_and(|until| Instant::now() < until)
    }

    #[boxed]
    pub async fn read(&self, name: ObjectName, ranges: Vec<Range<u64>>) -> Result<Vec<Bytes>, Arc<NodeError>> {
        let parts = self.ask(move |node, home| async move { node.read(home, &name, &ranges).await }).await?;
        self.counters.read_bytes.fetch_add(total_bytes(&parts), Relaxed);
        Ok(parts)
    }

    /// Reads on the calling thread, with no deadline, if nothing speaks against the member and it has the object open.
    pub fn read_if_open(&self, name: &ObjectName, range: &Range<u64>) -> Option<Bytes> {
        if !self.is_online() || self.is_shunned() || self.throttle.rate().is_some() {
            return None;
        }
        let (_call, backend) = (self.calls.try_acquire().ok()?, self.condition.lock().backend.clone()?);
        let began = Instant::now();
        let bytes = backend.read_if_open(self.identity, name, range)?;
        drop(Timer::new(&self.reads, began));
        self.was_called.store(true, Relaxed);
        self.counters.read_bytes.fetch_add(bytes.len() as u64, Relaxed);
        Some(bytes)
    }

    #[boxed]
    pub async fn read_range(&self, name: ObjectName, range: Range<u64>) -> Result<Bytes, Arc<NodeError>> {
        Ok(self.read(name, Vec::from([range])).await?.pop().unwrap_or_default())
    }

    #[boxed]
    pub async fn put(&self, name: ObjectName, parts: Vec<Bytes>) -> Result<(), Arc<NodeError>> {
        let (bytes, files) = (total_bytes(&parts), u64::from(name.folder != Folder::Meta));
        self.call(CallKind::Vital, move |node, home| async move { node.put(home, &name, parts).await }).await?;
        self.counters.written_files.fetch_add(files, Relaxed);
        self.counters.written_bytes.fetch_add(bytes, Relaxed);
        Ok(())
    }

    #[boxed]
    pub async fn append(&self, name: ObjectName, offset: u64, bytes: Bytes) -> Result<(), Arc<NodeError>> {
        let len = bytes.len() as u64;
        self.call(CallKind::Vital, move |node, home| async move { node.append(home, &name, offset, bytes).await })
            .await?;
        self.counters.written_bytes.fetch_add(len, Relaxed);
        Ok(())
    }

    #[boxed]
    pub async fn list(&self, folder: Folder) -> Result<Vec<(String, u64)>, Arc<NodeError>> {
        if !self.is_readable() {
            return Err(NodeError::Gone.into());
        }
        self.call_even_if_away(CallKind::Long, move |node, home| async move { node.list(home, folder).await }).await
    }

    #[boxed]
    pub async fn chunk_folders(&self) -> Result<Vec<u8>, Arc<NodeError>> {
        self.ask(move |node, home| async move { node.chunk_folders(home).await }).await
    }

    #[boxed]
    pub async fn remove(&self, names: Vec<ObjectName>) -> Result<(), Arc<NodeError>> {
        self.call(CallKind::Long, move |node, home| async move { node.remove(home, &names).await }).await?;
        self.condition.lock().full_until = None;
        self.counters.removals.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Takes the node for writing, also while it is still away. A full disk may have no room to note that.
    #[boxed]
    pub async fn own(&self) -> Result<(), Arc<NodeError>> {
        match self.call_even_if_away(CallKind::Vital, |node, home| async move { node.own(home).await }).await {
            Err(error) if matches!(*error, NodeError::Full(_)) => Ok(()),
            outcome => outcome,
        }
    }

    #[boxed]
    pub async fn disown(&self) -> Result<(), Arc<NodeError>> {
        self.call(CallKind::Plain, |node, home| async move { node.disown(home).await }).await
    }

    /// Makes a call that changes nothing.
    pub async fn ask<T: Send + 'static, F>(
        &self,
        start: impl FnOnce(Arc<dyn Backend>, Identity) -> F,
    ) -> Result<T, Arc<NodeError>>
    where
        F: Future<Output = Result<T, NodeError>> + Send + 'static,
    {
        if self.is_readable() {
            self.call_even_if_away(CallKind::Plain, start).await
        } else {
            Err(NodeError::Gone.into())
        }
    }

    /// Writes to a member that is still away, to prove that it takes writes.
    #[boxed]
    pub async fn put_on_trial(&self, name: ObjectName, bytes: Bytes) -> Result<(), Arc<NodeError>> {
        self.call_even_if_away(
            CallKind::Vital,
            move |node, home| async move { node.put(home, &name, vec![bytes]).await },
        )
        .await
    }

    /// Fails at once if the member is away: nothing would cut the wait short if it hangs.
    async fn call<T: Send + 'static, F>(
        &self,
        kind: CallKind,
        start: impl FnOnce(Arc<dyn Backend>, Identity) -> F,
    ) -> Result<T, Arc<NodeError>>
    where
        F: Future<Output = Result<T, NodeError>> + Send + 'static,
    {
        if self.is_online() { self.call_even_if_away(kind, start).await } else { Err(NodeError::Gone.into()) }
    }

    /// Makes one call. A node that is gone, silent, or fails a vital call is away until the watcher readmits it.
    async fn call_even_if_away<T: Send + 'static, F>(
        &self,
        kind: CallKind,
        start: impl FnOnce(Arc<dyn Backend>, Identity) -> F,
    ) -> Result<T, Arc<NodeError>>
    where
        F: Future<Output = Result<T, NodeError>> + Send + 'static,
    {
        let went_away = self.went_away.notified();
        let backend = self.condition.lock().backend.clone().ok_or(NodeError::Gone)?;
        let _timer = match kind {
            CallKind::Plain => Some(Timer::new(&self.reads, Instant::now())),
            CallKind::Vital => Some(Timer::new(&self.writes, Instant::now())),
            CallKind::Long => None,
        };
        let call = start(backend.clone(), self.identity);
        let admitted = async {
            let permit = self.calls.clone().acquire_owned().await;
            RunsToEnd(Some(Box::pin(async move { (call.await, permit) }))).finish().await.0
        };
        let outcome = tokio::select! {
            biased;
            outcome = admitted => outcome,
            () = went_away => return Err(NodeError::Gone.into()),
            () = silence(&*backend, kind) => Err(NodeError::TimedOut(CALL_DEADLINE)),
        };
        self.was_called.store(true, Relaxed);
        outcome.map_err(|error| self.note_failure(error, kind == CallKind::Vital))
    }

    fn note_failure(&self, error: NodeError, vital: bool) -> Arc<NodeError> {
        let error = Arc::new(error);
        if !matches!(*error, NodeError::NoSuchObject(_) | NodeError::Full(_)) && !self.is_shutting_down() {
            let mut condition = self.condition.lock();
            (condition.errors, condition.last_error) = (condition.errors + 1, Some(error.clone()));
        }
        match *error {
            NodeError::Gone | NodeError::TimedOut(_) | NodeError::Network { .. } | NodeError::Fenced => {
                self.set_away(Absence::Unreachable(error.clone()));
            }
            NodeError::Full(_) => self.condition.lock().full_until = Some(Instant::now() + FULL_FOR),
            // The node has answered, and can take a new log in place of one that it has lost.
            NodeError::NoSuchObject(_) | NodeError::LogLength { .. } => {}
            _ if vital => self.set_unwritable(Absence::Unreachable(error.clone())),
            _ => {}
        }
        error
    }
}

/// Returns when a call is to be given up.
async fn silence(backend: &dyn Backend, kind: CallKind) {
    loop {
        stall(CALL_DEADLINE, || backend.progress()).await;
        if kind != CallKind::Long {
            return;
        }
        match timeout(INQUIRY_DEADLINE, backend.longest_pause()).await {
            Ok(Some(pause)) if pause < CALL_DEADLINE => {}
            // It may just have ended, with its answer on the way.
            Ok(None) => return stall(INQUIRY_DEADLINE, || backend.progress()).await,
            _ => return,
        }
    }
}

fn total_bytes(parts: &[Bytes]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}

/// A call that carries on in the background if its caller leaves, since a system call cannot be recalled.
struct RunsToEnd<T: Send + 'static>(Option<BoxFuture<'static, T>>);

impl<T: Send + 'static> RunsToEnd<T> {
    async fn finish(mut self) -> T {
        let value = self.0.as_mut().expect("only dropping takes the call").await;
        self.0 = None;
        value
    }
}

impl<T: Send + 'static> Drop for RunsToEnd<T> {
    fn drop(&mut self) {
        if let (Some(call), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(call);
        }
    }
}
