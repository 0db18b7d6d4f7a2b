//! Answering the calls to a served node. It has no opinion on membership: the mount decides everything.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_base::format;
use mendfs_net::{Caller, Dial, Message, Responder};
use mendfs_node::protocol::{self, Call, Change, PIECE_BYTES, Token};
use mendfs_node::{Backend, Identity, NodeError, Survey, asked_bytes};
use mendfs_stripe::orders::{Order, senseless};
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::newcomer::Newcomer;
use super::owner_lock::{Open, OwnerLock};
use super::peers::Peers;
use super::probe;

/// What has been read for all answers that are not sent yet. A longer one has it all to itself.
const OUTFLOW_BYTES: usize = 12 << 20;
/// Shorter answers do not queue behind the long ones.
const SMALL_ANSWER_BYTES: usize = 64 << 10;

pub struct Service {
    /// For all that needs no lock.
    node: Arc<dyn Backend>,
    owner_lock: Arc<OwnerLock>,
    peers: Arc<Peers>,
    newcomer: Newcomer,
    outflow: Arc<Semaphore>,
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
        Self { node, owner_lock, peers, newcomer, outflow: Semaphore::new(OUTFLOW_BYTES).into() }
    }

    async fn carry_out(&self, caller: Caller, request: Message) -> Result<Message, NodeError> {
        Ok(match postcard::from_bytes(&request.head).map_err(|_| senseless())? {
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
        })
    }

    /// With whether `token` holds the lock.
    async fn survey(&self, token: Token, caller: Caller, reads_marker: bool) -> Result<(Survey, bool), NodeError> {
        self.peers.forget_idle();
        let held = self.owner_lock.held_by(token, caller).ok().flatten();
        let node = held.as_ref().unwrap_or(&self.node);
        if reads_marker {
            node.forget_marker();
        }
        Ok((Survey { machine: protocol::this_machine(), ..node.survey().await? }, held.is_some()))
    }

    async fn work(&self, order: Order) -> Result<Message, NodeError> {
        Ok(match order {
            Order::Send(share) => {
                let room = self.reserve_stripe(share.work_bytes()).await;
                let (sent, symbols) = share.carry_out(&*self.node).await?;
                Message { room, ..report(sent, symbols) }
            }
            Order::Rebuild(order) => report(self.newcomer.rebuild(order).await?, Vec::new()),
            Order::Probe(address) => report(probe::rate_from(&self.peers.at(&address).remote).await?, Vec::new()),
            Order::Fill(bytes) => report((), probe::filler(bytes as usize)),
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
        let outcome = self.carry_out(caller, request).await;
        // Reads have a back end of their own. The holder's must not go on vouching for a marker that they find damaged.
        if matches!(outcome, Err(NodeError::Gone)) {
            self.owner_lock.backend().inspect(|backend| backend.forget_marker());
        }
        outcome.unwrap_or_else(|error| protocol::answer(Err::<(), _>(error), Vec::new()))
    }

    fn hang_up(&self, caller: Caller) {
        self.owner_lock.hang_up(caller);
    }
}
