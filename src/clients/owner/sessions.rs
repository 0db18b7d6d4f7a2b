//! How sessions begin, pass from one owner to the next, and end.
//!
//! A session's row is committed before it begins, and deleted only when its lease has run out. So whoever opens the
//! pool next knows whom to wait for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_meta::IndexError;
use mendfs_store::{Components, MetadataStore};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::facts::Facts;
use super::session::{Phase, Session};
use super::tenure::CONFIRMED_FOR;
use super::{Owner, Stage};
use crate::locks::FileLock;
use crate::protocol::{self, ClientId, MOST_CLIENTS, NodeState, Recall, Refusal, Reply};
use crate::{LEASE, LEASE_MARGIN, POLL_PERIOD};

const TICK: Duration = Duration::from_millis(100);
/// No lease of a former owner lasts longer.
const GRACE: Duration = LEASE.saturating_add(CONFIRMED_FOR);
/// Clients keep their changes until these are committed.
const COMMIT_PERIOD: Duration = Duration::from_secs(2);
/// Far more numbers than the changes of two commits can take.
const SKIPPED_SERIALS: u64 = 1 << 20;

/// One mount of a pool that has several.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientStatus {
    /// What `mendfs client evict` takes.
    pub id: String,
    /// Where it runs.
    pub machine: String,
    /// `active`; `silent` while its lease runs out; `recovering` after a takeover; or `evicted`.
    pub state: String,
    /// The locks that it holds.
    pub locks: u64,
    /// What it has read from the nodes by itself, with any parity.
    pub read_bytes: u64,
    /// What it has written to them.
    pub written_bytes: u64,
    /// The data and chunks that have passed through the owner, in either direction.
    pub through_owner_bytes: u64,
    /// The nodes that it reaches only through the owner.
    pub relayed_nodes: Vec<String>,
}

/// The former owner's clients. If there are any, the numbers that it may have given them are never given again.
fn former_clients(metadata: &MetadataStore) -> Result<Vec<(u64, String)>, IndexError> {
    metadata.change(|change| {
        let (clients, last) = (change.clients().all()?, change.files().last_serial()?);
        change.clients_mut().remove_unlisted()?;
        if !clients.is_empty() {
            change.clients_mut().set_last_serial(last + SKIPPED_SERIALS);
        }
        Ok(clients)
    })
}

/// For a process that opens the pool for writing, and takes no clients. Returns once none can use its cache.
#[boxed]
pub async fn wait_out_clients(store: &Components) -> Result<(), Error> {
    let clients = former_clients(&store.metadata)?;
    if let [(_, machine), ..] = &clients[..] {
        tracing::warn!("machine {machine:?} may still have the pool mounted, so this waits for its lease to run out");
        sleep(GRACE + LEASE_MARGIN).await;
    }
    Ok(store.metadata.change(|change| clients.iter().try_for_each(|(id, _)| change.clients_mut().remove(*id)))?)
}

impl Owner {
    pub(super) fn await_former_clients(&self) -> Result<(), IndexError> {
        self.metadata.inode_refs.hold_all(true);
        let former = if self.is_read_only() { Vec::new() } else { former_clients(&self.metadata)? };
        for (id, machine) in former {
            let session = self.begin(ClientId(id), machine, Phase::Recovering);
            session.load_slots(self.metadata.read().clients().slots(id)?);
            session.extend(GRACE);
        }
        self.end_grace_if_due();
        Ok(())
    }

    fn begin(&self, id: ClientId, machine: String, phase: Phase) -> Arc<Session> {
        let new = || Arc::new(Session::new(id, machine, phase, self.recalls.add_client(id)));
        self.sessions.lock().entry(id).or_insert_with(new).clone()
    }

    fn end_grace_if_due(&self) {
        let sessions = self.all_sessions();
        if sessions.iter().all(|session| session.check() != Ok(Phase::Recovering)) {
            for session in sessions {
                // A call that is about to be repeated must find the file that it made.
                let made = std::mem::take(&mut *session.perhaps_made.lock());
                made.into_iter().for_each(|inode| self.hold_for(session.id, inode));
            }
            self.stage.send_if_modified(|stage| {
                let is_due = *stage == Stage::Grace;
                if is_due {
                    self.metadata.inode_refs.hold_all(false);
                    *stage = Stage::Serving;
                }
                is_due
            });
        }
    }

    pub(super) fn all_sessions(&self) -> Vec<Arc<Session>> {
        self.sessions.lock().values().cloned().collect()
    }

    pub(super) fn session(&self, client: ClientId, term: u64, even_if_fenced: bool) -> Result<Arc<Session>, Refusal> {
        if term != self.term || *self.stage.borrow() == Stage::Closed {
            return Err(Refusal::OtherTerm);
        }
        let session = self.sessions.lock().get(&client).cloned();
        let ended = || if self.evicted.lock().contains(&client) { Refusal::Evicted } else { Refusal::Expired };
        let session = session.ok_or_else(ended)?;
        if even_if_fenced { Ok(session) } else { session.check().map(|_| session) }
    }

    pub(super) async fn join(
        &self,
        client: ClientId,
        machine: String,
        resumes: bool,
        is_local: bool,
    ) -> Result<Reply, Refusal> {
        if !is_local && !self.may_serve(false) {
            return Err(Refusal::OtherTerm);
        }
        let session = match self.session(client, self.term, false) {
            Err(Refusal::Expired) if !resumes && self.sessions.lock().len() >= MOST_CLIENTS => Err(Refusal::Crowded),
            Err(Refusal::Expired) if !resumes => Ok(self.begin(client, machine, Phase::Active)),
            known => known,
        }?;
        *session.is_local.lock() = is_local;
        if !resumes && !self.is_read_only() {
            self.store_row(&session)?;
            self.commit().await?;
        }
        let is_recovering = session.check()? == Phase::Recovering;
        let session = if is_recovering { protocol::Session::Recovering } else { protocol::Session::Active };
        Ok(Reply::Joined { term: self.term, session, is_read_only: self.is_read_only(), nodes: self.node_states() })
    }

    fn store_row(&self, session: &Session) -> Result<(), Refusal> {
        self.metadata.change(|change| {
            session.check()?;
            if session.is_local() {
                change.clients_mut().unlist(session.id.0);
            } else {
                change.clients_mut().add(session.id.0, &session.machine);
            }
            Ok(())
        })
    }

    pub(super) fn reclaim(
        &self,
        session: &Session,
        files: Vec<Inode>,
        locks: Vec<(Inode, FileLock)>,
    ) -> Result<Reply, Refusal> {
        if session.check()? != Phase::Recovering {
            return Err(Refusal::Superseded);
        }
        session.extend(LEASE);
        files.into_iter().for_each(|inode| self.hold_for(session.id, inode));
        let is_refused = |&(inode, lock): &(Inode, FileLock)| !matches!(self.locks.set(session, inode, lock), Ok(None));
        Ok(Reply::Files(locks.into_iter().filter(is_refused).map(|(inode, _)| inode).collect()))
    }

    /// The recall tells the client of the hold, which it gives up unless it uses the file.
    fn hold_for(&self, client: ClientId, inode: Inode) {
        self.fs.remember(inode);
        Facts::new(self, client).adopt(inode);
        self.recalls.tell(client, Recall::File(inode));
    }

    pub(super) async fn recovered(&self, session: &Session) -> Result<Reply, Refusal> {
        self.store_row(session)?;
        self.commit().await?;
        self.metadata.change(|_| session.check().map(|_| *session.phase.lock() = Phase::Active))?;
        session.extend(LEASE);
        self.end_grace_if_due();
        Ok(Reply::Done)
    }

    /// From here on it changes nothing, and what it had locked or leased is free.
    fn fence(&self, session: &Session, refusal: Refusal) {
        self.metadata.edit(|_| *session.phase.lock() = Phase::Fenced(refusal));
        self.locks.release_all(session.id);
        self.leases.end_all(session.id);
        session.is_wanted.notify_one();
    }

    /// Only for a client that can no longer use its cache.
    pub(super) fn end(&self, session: &Session, refusal: Refusal) {
        self.fence(session, refusal);
        self.sessions.lock().remove(&session.id);
        self.forget(self.recalls.remove_client(session.id));
        if !self.is_read_only() {
            // A fault of the index stays with it, and the next operation reports it.
            self.metadata.change(|change| change.clients_mut().remove(session.id.0)).ok();
        }
        self.end_grace_if_due();
    }

    /// Frees the locks of the clients with this id or on this machine, and refuses them until they are mounted anew.
    /// Returns how many there were.
    pub fn evict(&self, name: &str) -> usize {
        let is_named = |session: &Arc<Session>| session.machine == name || id_text(session.id) == name;
        let named: Vec<_> = self.all_sessions().into_iter().filter(|it| is_named(it) && !it.is_local()).collect();
        for session in &named {
            tracing::warn!("evicting the mount on machine {:?}", session.machine);
            self.evicted.lock().insert(session.id);
            self.fence(session, Refusal::Evicted);
        }
        named.len()
    }

    /// All but the owner's own mount, by machine.
    pub fn clients(&self) -> Vec<ClientStatus> {
        let roster = self.roster();
        let status = |session: &Arc<Session>| {
            let figures = session.figures.lock().clone();
            let state = match *session.phase.lock() {
                Phase::Recovering => "recovering",
                Phase::Fenced(_) => "evicted",
                Phase::Active if session.lease_left() < LEASE - 2 * POLL_PERIOD => "silent",
                Phase::Active => "active",
            };
            let relayed = figures.relayed.iter().filter_map(|&node| Some(roster.view.member(node)?.name.clone()));
            ClientStatus {
                id: id_text(session.id),
                machine: session.machine.clone(),
                state: state.into(),
                locks: self.locks.count(session.id) as u64,
                read_bytes: figures.read_bytes,
                written_bytes: figures.written_bytes,
                through_owner_bytes: session.carried_bytes.load(Relaxed),
                relayed_nodes: relayed.collect(),
            }
        };
        let mut all: Vec<_> = self.all_sessions().iter().filter(|session| !session.is_local()).map(status).collect();
        all.sort_by(|left, right| left.machine.cmp(&right.machine));
        all
    }

    pub(super) fn node_states(&self) -> Vec<NodeState> {
        let roster = self.roster();
        let state = |(member, link): (&mendfs_membership::Member, &Arc<mendfs_node::Link>)| NodeState {
            id: member.id,
            name: member.name.clone(),
            identity: link.identity,
            contact: link.contact(),
            is_online: link.is_online(),
            is_readable: link.is_readable(),
        };
        roster.members().filter(|(member, link)| !member.has_left() || link.is_readable()).map(state).collect()
    }

    /// Whether enough nodes are this process's to do all that it may.
    pub(super) fn has_the_nodes(&self) -> bool {
        self.is_read_only() || self.members.can_write()
    }

    /// The owner's own mount is served even with too few nodes to write, so that what is left can be read.
    pub(super) fn may_serve(&self, is_local: bool) -> bool {
        self.tenure.is_confirmed() && (is_local || self.has_the_nodes())
    }

    /// Ends the sessions whose leases have run out, and commits what clients keep for a replay. Never returns.
    #[boxed]
    pub async fn tend(self: Arc<Self>) {
        let commit = async {
            loop {
                sleep(COMMIT_PERIOD).await;
                if self.uncommitted.last() > self.uncommitted.committed() {
                    let _the_flusher_reports = self.commit().await;
                }
            }
        };
        let expire = async {
            loop {
                sleep(TICK).await;
                self.expire();
            }
        };
        tokio::join!(self.tenure.keep_confirming(), commit, expire);
    }

    fn expire(&self) {
        for session in self.all_sessions() {
            if !self.may_serve(false) {
                // It is not the client's fault that no lease can be renewed.
                session.extend(LEASE);
            } else if session.lease_left().is_zero() {
                tracing::warn!("the mount on machine {:?} has lost its lease", session.machine);
                self.end(&session, Refusal::Expired);
            }
        }
    }

    /// Refuses all further calls, and leaves every client to the next owner. The caller then closes the pool.
    pub fn close(&self) {
        self.stage.send_replace(Stage::Closed);
        let sessions = self.all_sessions();
        self.metadata.inode_refs.hold_all(!sessions.is_empty());
        for session in sessions {
            *session.is_local.lock() = false;
            if !self.is_read_only()
                && let Err(Refusal::Errno(errno)) = self.store_row(&session)
            {
                tracing::warn!("cannot store a client: {}", chain(&std::io::Error::from_raw_os_error(errno)));
            }
            self.fence(&session, Refusal::OtherTerm);
        }
    }
}

fn id_text(id: ClientId) -> String {
    format!("{:016x}", id.0)
}
