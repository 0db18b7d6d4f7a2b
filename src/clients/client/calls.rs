//! Making calls. One that gets no answer is repeated, at this owner or the next, for as long as its session lasts.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mendfs_base::file::Inode;
use mendfs_base::format;
use mendfs_net::{Message, Wire};
use mendfs_store::Neighbours;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep};

use super::Client;
use super::nodes::Nodes;
use crate::protocol::{Action, Answer, Call, ClientId, Fact, Query, Recall, Refusal, Reply, Request, SLOTS, Tick};
use crate::{ClientError, LEASE, LOCAL_LEASE, Line};

pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// These are kept for storing buffered data, which the calls in the others may be waiting for.
const FLUSH_SLOTS: u16 = 8;

/// The way to one owner, in one session.
pub(super) struct Connection {
    pub line: Line,
    pub client: ClientId,
    pub term: u64,
    pub is_local: bool,
    pub nodes: Nodes,
    pub neighbours: Neighbours,
}

pub(super) fn lease(is_local: bool) -> Duration {
    if is_local { LOCAL_LEASE } else { LEASE }
}

#[derive(Clone)]
pub(super) enum Phase {
    /// Calls wait.
    Joining,
    /// With when the lease runs out.
    Joined(Arc<Connection>, Instant),
    Ended,
}

impl Phase {
    pub fn is(&self, connection: &Arc<Connection>) -> bool {
        matches!(self, Self::Joined(own, _) if Arc::ptr_eq(own, connection))
    }
}

/// Why a call has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    Refused(Refusal),
    Client(ClientError),
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        Self::Client(error)
    }
}

impl From<Failure> for ClientError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Client(error) => error,
            Failure::Refused(Refusal::Errno(errno)) => Self::Refused(errno),
            Failure::Refused(_) => Self::Garbled,
        }
    }
}

pub(super) struct Answered {
    pub reply: Reply,
    pub facts: Vec<Fact>,
    pub body: Vec<Bytes>,
}

struct SlotPool {
    free: Mutex<Vec<u16>>,
    permits: Semaphore,
}

/// The owner remembers the last call of each slot, so a call that is repeated takes effect once.
pub(super) struct Slots {
    pools: [SlotPool; 2],
    last_number: Mutex<u64>,
}

pub(super) struct Slot<'a> {
    pool: &'a SlotPool,
    pub slot: u16,
    pub number: u64,
    _permit: SemaphorePermit<'a>,
}

impl Slots {
    pub fn new() -> Self {
        let pool = |slots: std::ops::Range<u16>| SlotPool {
            permits: Semaphore::new(slots.len()),
            free: Mutex::new(slots.collect()),
        };
        Self { pools: [pool(FLUSH_SLOTS..SLOTS), pool(0..FLUSH_SLOTS)], last_number: Mutex::default() }
    }

    pub async fn take(&self, is_flush: bool) -> Slot<'_> {
        let pool = &self.pools[usize::from(is_flush)];
        let _permit = pool.permits.acquire().await.expect("it is never closed");
        let (slot, mut last) = (pool.free.lock().pop().expect("there is one for each permit"), self.last_number.lock());
        *last += 1;
        Slot { pool, slot, number: *last, _permit }
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.pool.free.lock().push(self.slot);
    }
}

/// Released files that go back on the list unless the owner is known to have heard of them.
struct Unheard<'a>(&'a Client, &'a Arc<Connection>, Vec<(Inode, Tick)>);

impl Drop for Unheard<'_> {
    fn drop(&mut self) {
        // The ticks mean nothing in another term or session.
        if let Phase::Joined(now, _) = &*self.0.phase.borrow()
            && !self.2.is_empty()
            && (now.client, now.term) == (self.1.client, self.1.term)
        {
            self.0.cache.lock().keep_news(std::mem::take(&mut self.2));
        }
    }
}

/// One try. `None` if there is no answer.
pub(super) async fn exchange(wire: &dyn Wire, request: &Request, body: Vec<Bytes>) -> Option<(Answer, Vec<Bytes>)> {
    let message = wire.call(Message::new(format::encode(request), body)).await;
    let message = message.inspect_err(|error| tracing::debug!(%error, "the owner did not answer")).ok()?;
    let garbled =
        || Answer { reply: Err(Refusal::Garbled), recalls: Vec::new(), as_of: 0, facts: Vec::new(), committed: 0 };
    Some((postcard::from_bytes(&message.head).unwrap_or_else(|_| garbled()), message.body))
}

impl Client {
    /// Waits until the lease runs.
    pub(super) async fn connection(&self) -> Result<Arc<Connection>, ClientError> {
        let usable = |phase: &Phase| match phase {
            Phase::Joined(connection, until) if Instant::now() < *until => Some(Ok(connection.clone())),
            Phase::Ended => Some(Err(ClientError::Ended)),
            _ => None,
        };
        if let Some(outcome) = usable(&self.phase.borrow()) {
            return outcome;
        }
        let mut outcome = None;
        let is_decided = |phase: &Phase| {
            outcome = usable(phase);
            outcome.is_some()
        };
        self.phase.subscribe().wait_for(is_decided).await.ok();
        outcome.unwrap_or(Err(ClientError::Ended))
    }

    /// One try, on one connection. `None` if it is to be repeated.
    ///
    /// `note` gets the reply before a recovery can begin, which goes by what has been noted.
    pub(super) async fn try_call(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        (call, body): (Call, Vec<Bytes>),
        note: impl FnOnce(&Reply),
    ) -> Option<Result<Answered, Refusal>> {
        let wire = if matches!(call, Call::Poll(_)) { &connection.line.polls } else { &connection.line.calls };
        let (acknowledged, released) = {
            let phase = self.phase.borrow();
            phase.is(connection).then(|| self.cache.lock().news())?
        };
        let mut unheard = Unheard(self, connection, released.clone());
        let request = Request { client: connection.client, term: connection.term, acknowledged, released, call };
        let mut phase = self.phase.subscribe();
        let (answer, body) = tokio::select! {
            biased;
            answer = exchange(&**wire, &request, body) => answer?,
            _ = phase.wait_for(|phase| !phase.is(connection)) => return None,
        };
        if let Err(refusal @ (Refusal::OtherTerm | Refusal::Expired | Refusal::Evicted)) = answer.reply {
            return Some(Err(refusal));
        }
        unheard.2.clear();
        let others = {
            let phase = phase.borrow();
            if !phase.is(connection) {
                return None;
            }
            let others = {
                let mut cache = self.cache.lock();
                let others = cache.recall(&answer.recalls);
                cache.learn(answer.as_of, &answer.facts);
                others
            };
            answer.reply.as_ref().inspect(|reply| note(reply)).ok();
            self.log.lock().note_committed(answer.committed);
            others
        };
        others.into_iter().for_each(|recall| self.obey(recall));
        Some(answer.reply.map(|reply| Answered { reply, facts: answer.facts, body }))
    }

    fn obey(self: &Arc<Self>, recall: Recall) {
        if !matches!(recall, Recall::Flush(_)) {
            self.unlocked.notify_waiters();
        }
        match recall {
            Recall::Flush(inode) => self.start_flushing(inode),
            Recall::Everything => self.start_flushing(None),
            _ => {}
        }
    }

    /// Fails if the session ends first, unless `session` is `None`.
    async fn call(
        self: &Arc<Self>,
        session: Option<ClientId>,
        (call, body): (Call, Vec<Bytes>),
        note: impl Fn(&Connection, &Reply),
    ) -> Result<Answered, Failure> {
        loop {
            let connection = self.connection().await?;
            if session.is_some_and(|session| session != connection.client) {
                return Err(ClientError::Expired.into());
            }
            match self.try_call(&connection, (call.clone(), body.clone()), |reply| note(&connection, reply)).await {
                // The poll hears the same, and acts on it.
                None | Some(Err(Refusal::OtherTerm | Refusal::Expired | Refusal::Evicted)) => sleep(RETRY_PAUSE).await,
                Some(outcome) => return outcome.map_err(Failure::Refused),
            }
        }
    }

    pub(super) async fn ask(self: &Arc<Self>, query: Query) -> Result<Answered, ClientError> {
        Ok(self.call(None, (Call::Ask(query), Vec::new()), |_, _| ()).await?)
    }

    /// An action in one session. `note` gets the call's slot and number too.
    pub(super) async fn act(
        self: &Arc<Self>,
        session: ClientId,
        (action, body): (Action, Vec<Bytes>),
        note: impl Fn(&Connection, &Reply, (u16, u64)),
    ) -> Result<Answered, Failure> {
        let is_flush = match &action {
            Action::Change(change, _) => change.is_flush(),
            Action::Lease(..) | Action::EndLease(..) | Action::Lock(..) => true,
        };
        let taken = self.slots.take(is_flush).await;
        let (slot, number) = (taken.slot, taken.number);
        let call = Call::Do { slot, number, action };
        self.call(Some(session), (call, body), |connection, reply| note(connection, reply, (slot, number))).await
    }
}
