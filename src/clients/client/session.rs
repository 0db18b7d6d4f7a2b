//! Keeping a session: finding the owner, renewing the lease, and recovering at a new owner.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::text::chain;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Client;
use super::calls::{Connection, Phase, RETRY_PAUSE, exchange, lease};
use super::nodes::Nodes;
use crate::protocol::{Action, Call, ClientId, MOST_ITEMS, Refusal, Reply, Request, Session};
use crate::{Connect, JoinError, LEASE, Line, POLL_PERIOD, Route};

/// After this long without an answer to a poll, the owner is looked for anew.
const POLL_DEADLINE: Duration = POLL_PERIOD.saturating_add(Duration::from_secs(3));

/// Keeps a client's session for as long as it [runs](Self::run).
pub struct Keeper {
    client: Arc<Client>,
    route: watch::Receiver<Route>,
    connect: Arc<dyn Connect>,
    session: Option<ClientId>,
    /// That of the last owner that has heard of all its changes.
    term: u64,
}

impl Keeper {
    /// Follows `route` to the owner.
    pub fn new(client: &Arc<Client>, route: watch::Receiver<Route>, connect: Arc<dyn Connect>) -> Self {
        Self { client: client.clone(), route, connect, session: None, term: 0 }
    }

    /// Makes one attempt to begin a session, or to go on with it.
    #[boxed]
    pub async fn join(&mut self) -> Result<(), JoinError> {
        let route = self.route.borrow_and_update().clone();
        let (line, is_local) = match route {
            Route::Unknown => return Err(JoinError::NoOwner),
            Route::At(address) => (self.connect.connect(&address).await?, false),
            Route::Here(owner) => (owner.line(), true),
        };
        let (client, resumes) = (&self.client, self.session.is_some());
        let id = self.session.unwrap_or_else(|| ClientId(client.world.entropy.next()));
        let (asked, call) = (Instant::now(), Call::Join { machine: client.machine.clone(), resumes });
        let (term, session, is_read_only, nodes) = match call_plainly(&line, (id, 0), call, Bytes::new()).await? {
            Ok(Reply::Joined { term, session, is_read_only, nodes }) => (term, session, is_read_only, nodes),
            Err(Refusal::Expired) => return Err(self.lose_session()),
            Err(Refusal::Evicted) => return Err(self.leave_evicted(&line).await),
            Err(Refusal::Crowded) => return Err(JoinError::Crowded),
            _ => return Err(JoinError::Unavailable),
        };
        // Otherwise only a poll renews the lease, since it brings the recalls that may have been missed.
        let mut until = if resumes && session == Session::Active { asked } else { asked + lease(is_local) };
        if resumes && self.term == term && session == Session::Active {
            until = if let Phase::Joined(_, until) = *client.phase.borrow() { until } else { asked };
        } else {
            client.suspend();
            if session == Session::Recovering {
                self.recover(&line, (id, term)).await?;
            } else if !resumes && self.term != term {
                self.lose_changes();
            }
            // Beginning a session commits, and so does the end of a recovery.
            client.log.lock().note_committed(u64::MAX);
        }
        (self.session, self.term) = (Some(id), term);
        client.is_read_only.store(is_read_only, Relaxed);
        let (reached, neighbours) = (Nodes::new(client, &line, (id, term)), Default::default());
        reached.update(&nodes);
        let connection = Connection { nodes: reached, neighbours, line, client: id, term, is_local };
        client.resume(connection, until);
        if !resumes {
            client.hold_open_files();
        }
        Ok(())
    }

    /// Makes the changes that the former owner may not have committed, and then claims what is open or locked.
    async fn recover(&self, line: &Line, session: (ClientId, u64)) -> Result<(), JoinError> {
        let client = &self.client;
        let call = async |call, data| match call_plainly(line, session, call, data).await? {
            Err(Refusal::OtherTerm | Refusal::Expired | Refusal::Evicted) => Err(JoinError::Unavailable),
            reply => Ok(reply),
        };
        let changes = client.log.lock().all();
        for logged in changes {
            let Some((change, data)) = logged.replay else { continue };
            let (slot, number, action) = (logged.slot, logged.number, Action::Change(change, Some(logged.stamp)));
            if let Err(refusal @ Refusal::Errno(_)) = call(Call::Do { slot, number, action }, data).await? {
                tracing::error!(?refusal, "the new owner refuses a change that the former one had accepted");
                client.log.lock().note_lost(&logged.files);
            }
        }
        let files = Vec::from_iter(client.cache.lock().open_files());
        for files in files.chunks(MOST_ITEMS) {
            call(Call::Reclaim { files: files.to_vec(), locks: Vec::new() }, Bytes::new()).await?.ok();
        }
        let locks: Vec<_> = client.locks.lock().table.of(session.0).collect();
        for locks in locks.chunks(MOST_ITEMS) {
            let reply = call(Call::Reclaim { files: Vec::new(), locks: locks.to_vec() }, Bytes::new()).await?;
            if let Ok(Reply::Files(refused)) = reply {
                refused.into_iter().for_each(|inode| client.locks.lock().note_lost(inode));
            }
        }
        call(Call::Recovered, Bytes::new()).await?.map(drop).map_err(|_| JoinError::Unavailable)
    }

    /// Gives up what only the session vouched for. The next attempt begins another.
    fn lose_session(&mut self) -> JoinError {
        if let Some(id) = self.session.take() {
            self.client.suspend();
            let locks = self.client.lose_locks(id);
            tracing::warn!(locks, "this mount has lost its lease");
        }
        JoinError::Unavailable
    }

    fn lose_changes(&self) {
        if let changes @ 1.. = self.client.log.lock().lose_all() {
            tracing::error!(changes, "the last changes of this mount may not have been stored");
        }
    }

    async fn leave_evicted(&mut self, line: &Line) -> JoinError {
        let session = self.session.map(|id| (id, self.term));
        self.lose_session();
        self.client.phase.send_replace(Phase::Ended);
        if let Some(session) = session {
            // Nobody need wait for its lease then.
            let _runs_out_by_itself = call_plainly(line, session, Call::Leave, Bytes::new()).await;
        }
        JoinError::Evicted
    }

    /// Renews the lease until that fails.
    async fn poll(&self) {
        let (client, phase) = (&self.client, self.client.phase.borrow().clone());
        let Phase::Joined(connection, _) = phase else { return };
        loop {
            let (asked, call) = (Instant::now(), Call::Poll(connection.nodes.figures()));
            let polled = timeout(POLL_DEADLINE, client.try_call(&connection, (call, Vec::new()), |_| ())).await;
            let Ok(Some(Ok(answered))) = polled else { return };
            let Reply::Polled { is_renewed, is_read_only, nodes } = answered.reply else { return };
            client.is_read_only.store(is_read_only, Relaxed);
            if is_renewed {
                client.renew(&connection, asked + lease(connection.is_local));
            }
            if let Some(nodes) = nodes {
                connection.nodes.update(&nodes);
                connection.neighbours.forget_quiet_scans();
                client.tidy();
            }
        }
    }

    /// Returns only once the client has left, or has been evicted.
    #[boxed]
    pub async fn run(mut self) {
        let (mut route, mut complaint) = (self.route.clone(), None);
        let mut moved = async || {
            if route.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        };
        while !matches!(*self.client.phase.borrow(), Phase::Ended) {
            tokio::select! {
                biased;
                () = moved() => {}
                () = self.poll() => {}
            }
            while !matches!(*self.client.phase.borrow(), Phase::Ended) {
                let outcome = tokio::select! {
                    biased;
                    () = moved() => continue,
                    outcome = self.join() => outcome.map_err(|error| chain(&error)),
                };
                match (std::mem::replace(&mut complaint, outcome.clone().err()), outcome) {
                    (before, Err(why)) if before.as_ref() != Some(&why) => tracing::warn!("calls wait: {why}"),
                    (_, Err(_)) => {}
                    (before, Ok(())) => {
                        before.inspect(|_| tracing::info!("joined the owner again"));
                        break;
                    }
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// A call that neither uses nor fills the cache.
pub(super) async fn call_plainly(
    line: &Line,
    (client, term): (ClientId, u64),
    call: Call,
    data: Bytes,
) -> Result<Result<Reply, Refusal>, JoinError> {
    let request = Request { client, term, acknowledged: 0, released: Vec::new(), call };
    let answer = timeout(LEASE, exchange(&*line.polls, &request, vec![data])).await;
    Ok(answer.ok().flatten().ok_or(JoinError::Unavailable)?.0.reply)
}

impl Client {
    /// Holds all calls back, and forgets all that is cached.
    pub(super) fn suspend(&self) {
        self.phase.send_if_modified(|phase| {
            self.cache.lock().reset();
            !matches!(phase, Phase::Ended) && matches!(std::mem::replace(phase, Phase::Joining), Phase::Joined(..))
        });
    }

    fn resume(&self, connection: Connection, until: Instant) {
        self.phase.send_modify(|phase| {
            if !matches!(phase, Phase::Ended) {
                *phase = Phase::Joined(connection.into(), until);
            }
        });
        // A new owner does not know who waits for a lock.
        self.unlocked.notify_waiters();
    }

    fn hold_open_files(self: &Arc<Self>) {
        let (client, files) = (self.clone(), self.cache.lock().open_files());
        self.world.runtime.spawn(async move {
            for inode in files {
                let _its_users_find_out = client.attributes(inode).await;
            }
        });
    }

    fn renew(&self, connection: &Arc<Connection>, new_end: Instant) {
        self.phase.send_if_modified(|phase| match phase {
            Phase::Joined(own, until) if Arc::ptr_eq(own, connection) => {
                std::mem::replace(until, new_end.max(*until)) <= Instant::now()
            }
            _ => false,
        });
    }
}
