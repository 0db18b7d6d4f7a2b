//! Answering the calls to a served node. It has no opinion on membership: the mount decides everything.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_base::format;
use mendfs_net::{Caller, Dial, Message, Responder};
use mendfs_node::protocol::{self, Call, Change, PIECE_BYTES, Token};
use mendfs_node::{Backend, Identity, NodeError, ServerReport, Survey, Version, asked_bytes};
use mendfs_stripe::orders::{Order, senseless};
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};

use super::counters::{Counters, ServerFigures};
use super::newcomer::Newcomer;
use super::owner_lock::{Open, OwnerLock};
use super::peers::Peers;
use super::probe;
use super::relay::Tunnels;

/// What has been read for all answers that are not sent yet. A longer one has it all to itself.
const OUTFLOW_BYTES: usize = 12 << 20;
/// Shorter answers do not queue behind the long ones.
const SMALL_ANSWER_BYTES: usize = 64 << 10;
/// A mount surveys its nodes twice a second.
const NOTICE_DEADLINE: Duration = Duration::from_secs(2);
/// For an answer to leave the machine.
const NOTICE_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Serving,
    Stopping,
    /// The holder has been answered that the server is stopping.
    Announced,
}

pub struct Service {
    /// For all that needs no lock.
    node: Arc<dyn Backend>,
    owner_lock: Arc<OwnerLock>,
    peers: Arc<Peers>,
    newcomer: Newcomer,
    tunnels: Tunnels,
    outflow: Arc<Semaphore>,
    counters: Counters,
    host: String,
    phase: watch::Sender<Phase>,
}

fn plain(value: impl Serialize) -> Message {
    protocol::answer(Ok(value), Vec::new())
}

fn report(value: impl Serialize, body: Vec<Bytes>) -> Message {
    protocol::answer(Ok(Bytes::from(format::encode(&value))), body)
}

impl Service {
    /// `epoch` must be unlike any that an earlier process had for this node.
    pub fn new(open: Open, dial: Dial, epoch: u64) -> Self {
        let (node, peers) = (open(), Arc::new(Peers::new(dial)));
        let owner_lock = Arc::new(OwnerLock::new(open, epoch));
        let newcomer = Newcomer::new(owner_lock.clone(), peers.clone());
        let (tunnels, outflow) = (Tunnels::new(owner_lock.clone()), Semaphore::new(OUTFLOW_BYTES).into());
        let (host, phase) = (String::new(), watch::Sender::new(Phase::Serving));
        Self { node, owner_lock, peers, newcomer, tunnels, outflow, counters: Counters::new(), host, phase }
    }

    /// Names the machine that it runs on.
    pub fn on_host(self, host: String) -> Self {
        Self { host, ..self }
    }

    /// Returns once the holder has heard that the server is about to stop, or has had its chance. Calls go on being
    /// answered.
    pub async fn announce_stop(&self) {
        self.phase.send_replace(Phase::Stopping);
        if self.owner_lock.holder().is_some() {
            let mut phase = self.phase.subscribe();
            timeout(NOTICE_DEADLINE, phase.wait_for(|phase| *phase == Phase::Announced)).await.ok();
            sleep(NOTICE_PAUSE).await;
        }
    }

    pub(super) fn figures(&self) -> ServerFigures {
        self.counters.figures(self.owner_lock.holder().is_some())
    }

    async fn carry_out(&self, caller: Caller, call: Option<Call>, request: Message) -> Result<Message, NodeError> {
        Ok(match call.ok_or_else(senseless)? {
            Call::Survey { token, reads_marker } => plain(self.survey(token, caller, reads_marker).await?),
            Call::Claim { token, identity, medium } => {
                let node = self.owner_lock.held_by(token, caller)?.unwrap_or_else(|| self.node.clone());
                node.claim(identity, medium).await.map(plain)?
            }
            Call::Lock { token, home } => self.owner_lock.lock(token, caller, home).await.map(plain)?,
            Call::Unlock { token } => {
                self.owner_lock.unlock(token);
                plain(())
            }
            Call::Own { token, home } => plain(self.owner_lock.own(token, caller, home).await?),
            Call::Read { name, ranges, .. } if asked_bytes(&ranges) > PIECE_BYTES => {
                Err(NodeError::TooLarge(name.file))?
            }
            Call::Read { home, name, ranges } => {
                let room = self.reserve_stripe(asked_bytes(&ranges) as usize).await;
                let pieces = self.node.read(home, &name, &ranges).await?;
                Message { room, ..protocol::answer(Ok(pieces.iter().map(Bytes::len).collect::<Vec<_>>()), pieces) }
            }
            Call::List { home, folder } => plain(self.node.list(home, folder).await?),
            Call::ChunkFolders { home } => plain(self.node.chunk_folders(home).await?),
            Call::Change { epoch, home, change } => {
                self.owner_lock.change(epoch, |node| make(node, home, change, request)).await.map(plain)?
            }
            Call::Work(order) => self.work(Order::decode(&order).ok_or_else(senseless)?).await?,
            Call::LongestPause => {
                let of_holder = self.owner_lock.backend().unwrap_or_else(|| self.node.clone());
                plain(self.node.longest_pause().await.max(of_holder.longest_pause().await))
            }
            Call::Relay(call) => self.tunnels.answer(caller, call).await,
        })
    }

    /// With whether `token` holds the lock.
    async fn survey(
        &self,
        token: Token,
        caller: Caller,
        reads_marker: bool,
    ) -> Result<(Survey, bool, ServerReport), NodeError> {
        self.peers.forget_idle();
        let held = self.owner_lock.held_by(token, caller).ok().flatten();
        let node = held.as_ref().unwrap_or(&self.node);
        if reads_marker {
            node.forget_marker();
        }
        let survey = Survey { machine: protocol::this_machine(), ..node.survey().await? };
        self.counters.note_space(survey.space);
        let is_stopping = *self.phase.borrow() != Phase::Serving;
        if is_stopping && held.is_some() {
            self.phase.send_replace(Phase::Announced);
        }
        Ok((survey, held.is_some(), ServerReport { host: self.host.clone(), version: Version::this(), is_stopping }))
    }

    async fn work(&self, order: Order) -> Result<Message, NodeError> {
        Ok(match order {
            Order::Send(share) => {
                let room = self.reserve_stripe(share.work_bytes()).await;
                let (sent, symbols) = share.carry_out(&*self.node).await?;
                Message { room, ..report(sent, symbols) }
            }
            Order::Probe(address) => report(probe::rate_from(&self.peers.at(&address).remote).await?, Vec::new()),
            Order::Fill(bytes) => report((), probe::filler(bytes as usize)),
            order => protocol::answer(Ok(self.newcomer.carry_out(order).await?), Vec::new()),
        })
    }

    async fn reserve_stripe(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let reserved_bytes = if bytes > SMALL_ANSWER_BYTES { bytes.min(OUTFLOW_BYTES) } else { 0 };
        self.outflow.clone().acquire_many_owned(reserved_bytes as u32).await.ok()
    }
}

async fn make(node: Arc<dyn Backend>, home: Identity, change: Change, request: Message) -> Result<(), NodeError> {
    match change {
        Change::Put(name) => node.put(home, &name, request.body).await,
        Change::Append(name, offset) => node.append(home, &name, offset, request.into_body()).await,
        Change::Remove(names) => node.remove(home, &names).await,
        Change::Disown => node.disown(home).await,
    }
}

#[async_trait]
impl Responder for Service {
    async fn answer(&self, caller: Caller, request: Message) -> Message {
        let (began, received_bytes, call) = (Instant::now(), request.bytes(), postcard::from_bytes(&request.head).ok());
        let kind = Counters::kind_of(call.as_ref());
        let outcome = self.carry_out(caller, call, request).await;
        // Reads have a back end of their own. The holder's must not go on vouching for a marker that they find damaged.
        if matches!(outcome, Err(NodeError::Gone)) {
            self.owner_lock.backend().inspect(|backend| backend.forget_marker());
        }
        let has_failed =
            !matches!(outcome, Ok(_) | Err(NodeError::NoSuchObject(_) | NodeError::InUse | NodeError::Fenced));
        let answer = outcome.unwrap_or_else(|error| protocol::answer(Err::<(), _>(error), Vec::new()));
        self.counters.count(kind, (received_bytes, answer.bytes()), began.elapsed(), has_failed);
        answer
    }

    fn hang_up(&self, caller: Caller) {
        self.owner_lock.hang_up(caller);
        self.tunnels.hang_up(caller);
    }
}
