//! Rebuilding chunks on the node that lost one: pulling from the helpers, computing, and storing.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use mendfs_base::format;
use mendfs_base::tasks::offload;
use mendfs_base::text::chain;
use mendfs_net::NetError;
use mendfs_node::protocol::Change;
use mendfs_node::{Contact, NodeError, ObjectName, Worker};
use mendfs_stripe::orders::{Order, Pull, Rebuild, Rebuilt, Sent, Share, senseless};
use tokio::sync::Semaphore;

use super::owner_lock::OwnerLock;
use super::peers::Peers;

/// What is heard and computed for all stripes at once. A larger one has it all to itself.
const WORK_BYTES: usize = 16 << 20;

pub(super) struct Newcomer {
    owner_lock: Arc<OwnerLock>,
    peers: Arc<Peers>,
    /// Apart from the memory for helping, so that two nodes never wait for each other.
    room: Semaphore,
}

impl Newcomer {
    pub(super) fn new(owner_lock: Arc<OwnerLock>, peers: Arc<Peers>) -> Self {
        Self { owner_lock, peers, room: Semaphore::new(WORK_BYTES) }
    }

    /// Returns the encoded report.
    pub(super) async fn carry_out(&self, order: Order) -> Result<Bytes, NodeError> {
        match order {
            Order::Rebuild(order) => Ok(format::encode(&self.rebuild(order).await?).into()),
            Order::Run(run) => {
                let rebuilding = run.into_rebuilds().map(|order| async { self.rebuild(order).await.ok() });
                Ok(format::encode(&join_all(rebuilding.collect::<Vec<_>>()).await).into())
            }
            _ => Err(senseless()),
        }
    }

    async fn rebuild(&self, order: Rebuild) -> Result<Rebuilt, NodeError> {
        let (order, work_bytes) = (Arc::new(order), |order: &Rebuild| order.work_bytes().min(WORK_BYTES));
        let _room = self.room.acquire_many(work_bytes(&order) as u32).await;
        let pulling = order.helpers.iter().map(|(address, share)| self.pull(address, share));
        let pulled = join_all(pulling.collect::<Vec<_>>()).await;
        let pulls = pulled.iter().map(|pulled| pulled.as_ref().map(|(pull, _)| *pull)).collect();
        let is_whole = |(pull, _): &(Pull, Bytes)| pull.sent.flaw.is_none();
        let heard: Option<Vec<Bytes>> = pulled.into_iter().map(|pulled| Some(pulled.filter(is_whole)?.1)).collect();
        let Some(heard) = heard else { return Ok(Rebuilt { pulls, ..Rebuilt::default() }) };

        let computing = order.clone();
        let files = offload(work_bytes(&order), move || computing.compute(&heard)).await?;
        let storing = order.newcomers.iter().zip(files).enumerate();
        let storing = storing
            .map(|(turn, ((contact, chunk, _), file))| self.store(contact, turn == order.lead, chunk.name(), file));
        let stored = join_all(storing.collect::<Vec<_>>()).await;
        let passed = order.newcomers.iter().enumerate().filter(|(turn, _)| *turn != order.lead && stored[*turn]);
        Ok(Rebuilt { pulls, passed_bytes: passed.map(|(_, (_, _, geometry))| geometry.file_bytes()).sum(), stored })
    }

    async fn pull(&self, address: &str, share: &Share) -> Option<(Pull, Bytes)> {
        let peer = self.peers.at(address);
        let ask = || peer.watch(peer.remote.work(Order::Send(share.clone()).encode()));
        let report = match ask().await {
            // A congested link breaks a connection now and then, which is no reason to go through the mount.
            Err(NodeError::Network { source: NetError::Broken(_), .. }) => ask().await,
            report => report,
        };
        let report = report.inspect_err(|error| tracing::debug!("cannot pull a share: {}", chain(error))).ok()?;
        let sent: Sent = postcard::from_bytes(&report.head).ok()?;
        let pull = Pull { sent, wire_bytes: report.bytes(), busy_micros: peer.take_busy_time().as_micros() as u64 };
        let symbols = report.into_body();
        (sent.flaw.is_some() || symbols.len() == share.sent_bytes()).then_some((pull, symbols))
    }

    /// Returns whether the chunk is durable.
    async fn store(&self, to: &Contact, is_here: bool, name: ObjectName, file: Vec<Bytes>) -> bool {
        let (Some(epoch), home) = (to.epoch, to.home) else { return false };
        let stored = if is_here {
            self.owner_lock.change(epoch, |node| async move { node.put(home, &name, file).await }).await
        } else {
            let peer = self.peers.at(&to.address);
            peer.watch(peer.remote.change_in(epoch, home, Change::Put(name), file)).await
        };
        stored.inspect_err(|error| tracing::debug!("cannot store a rebuilt chunk: {}", chain(error))).is_ok()
    }
}
