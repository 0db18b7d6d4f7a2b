//! A client's links to the nodes. One that it cannot reach by itself is relayed by the owner.
//!
//! The owner decides which nodes are in service. A served node takes a client's chunks in the owner's epoch, so a
//! takeover fences a former owner's clients too.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_net::{Dial, Message, NetError, Wire};
use mendfs_node::environment::Connect;
use mendfs_node::{Absence, Backend, Folder, Identity, Link, Medium, NodeError, NodeId, ObjectName, Remote, Survey};
use mendfs_planner::config::PoolFile;
use mendfs_stripe::{ChunkId, Layout, Stripe};
use parking_lot::Mutex;
use rustix::io::Errno;
use std::sync::atomic::AtomicU64;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::Client;
use super::calls::exchange;
use crate::Line;
use crate::protocol::{Call, ClientId, Figures, NodeState, PlacedStripe, Query, Refusal, Reply, Request};

/// A node that could not be reached is tried again after this long.
const RELAYED_FOR: Duration = Duration::from_secs(30);
/// Leaves most of the connection's streams to other calls.
const MOST_RELAYED_CALLS: usize = 32;

/// What has moved between this client and the nodes, without the owner.
#[derive(Default)]
pub(super) struct Traffic {
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
}

struct Relay {
    wire: Arc<dyn Wire>,
    session: (ClientId, u64),
    calls: Semaphore,
}

struct Node {
    link: Arc<Link>,
    way: Arc<Way>,
    /// Where the owner finds it, if it is served.
    address: Option<String>,
}

pub(super) struct Nodes {
    config: Arc<PoolFile>,
    connect: Connect,
    dial: Dial,
    relay: Arc<Relay>,
    traffic: Arc<Traffic>,
    known: Mutex<BTreeMap<NodeId, Node>>,
}

impl Nodes {
    pub fn new(client: &Client, line: &Line, session: (ClientId, u64)) -> Self {
        Self {
            config: client.config.clone(),
            connect: client.connect_to_node.clone(),
            dial: line.nodes.clone(),
            relay: Arc::new(Relay { wire: line.calls.clone(), session, calls: Semaphore::new(MOST_RELAYED_CALLS) }),
            traffic: client.traffic.clone(),
            known: Mutex::default(),
        }
    }

    /// This machine's pool file may have another address for a server, and has the place of a bucket.
    fn node(&self, state: &NodeState) -> Node {
        let own = self.config.node(&state.name).map(|entry| &self.config.nodes[entry]);
        let address = state.contact.as_ref().map(|contact| contact.address.clone());
        let own_address = own.and_then(|node| Some(&node.server.as_ref()?.address));
        let server = address.as_ref().map(|address| Arc::new(Remote::new(own_address.unwrap_or(address), &self.dial)));
        let bucket = || (self.connect)(own.filter(|node| node.is_bucket())?).ok();
        let direct = server.clone().map(|server| server as Arc<dyn Backend>).or_else(bucket);
        let (relay, traffic, relayed_until) = (self.relay.clone(), self.traffic.clone(), Mutex::default());
        let way = Arc::new(Way { node: state.id, server, direct, relayed_until, relay, traffic });
        let link = Arc::new(Link::new(state.id, state.identity));
        link.bind(Some(way.clone()));
        Node { link, way, address }
    }

    pub fn update(&self, states: &[NodeState]) {
        let mut known = self.known.lock();
        let mut earlier = std::mem::take(&mut *known);
        for state in states {
            let address = state.contact.as_ref().map(|contact| &contact.address);
            let is_same = |node: &Node| (node.link.identity, node.address.as_ref()) == (state.identity, address);
            let node = earlier.remove(&state.id).filter(is_same).unwrap_or_else(|| self.node(state));
            node.way.server.iter().zip(&state.contact).for_each(|(server, contact)| server.borrow_epoch(contact.epoch));
            match (state.is_online, state.is_readable) {
                (true, _) if node.link.is_online() => {}
                (true, _) => node.link.set_online(),
                (false, true) => {
                    node.link.set_unwritable(Absence::Unlisted);
                    node.link.set_readable();
                }
                (false, false) => node.link.set_away(Absence::Unlisted),
            }
            known.insert(state.id, node);
        }
    }

    /// A handle for I/O. A member that this client has not heard of counts as away.
    pub fn stripe(&self, placed: &PlacedStripe, layout: Arc<Layout>) -> Option<Stripe> {
        let known = self.known.lock();
        let pool = known.values().next()?.link.identity.pool;
        let link = |&id: &NodeId| match known.get(&id) {
            Some(node) => node.link.clone(),
            None => Arc::new(Link::new(id, Identity { pool, node: id })),
        };
        Some(Stripe::new(placed.id, placed.record.clone(), layout, placed.holders.iter().map(link).collect()))
    }

    pub fn figures(&self) -> Figures {
        let known = self.known.lock();
        let relayed = known.values().filter(|node| node.link.is_online() && node.way.direct().is_none());
        Figures {
            read_bytes: self.traffic.read_bytes.load(Relaxed),
            written_bytes: self.traffic.written_bytes.load(Relaxed),
            relayed: relayed.map(|node| node.link.id()).collect(),
        }
    }
}

/// Reads and stores the chunks of one node, and does nothing else.
struct Way {
    node: NodeId,
    server: Option<Arc<Remote>>,
    direct: Option<Arc<dyn Backend>>,
    relayed_until: Mutex<Option<Instant>>,
    relay: Arc<Relay>,
    traffic: Arc<Traffic>,
}

fn total_bytes(parts: &[Bytes]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}

impl Way {
    fn direct(&self) -> Option<&Arc<dyn Backend>> {
        self.direct.as_ref().filter(|_| self.relayed_until.lock().is_none_or(|until| until <= Instant::now()))
    }

    /// A node counts as relayed only if the owner has just reached it and this client has not.
    async fn relay(&self, query: Query, body: Vec<Bytes>, missed: Option<NodeError>) -> Result<Vec<Bytes>, NodeError> {
        let (Relay { wire, session: (client, term), calls }, call) = (&*self.relay, Call::Ask(query));
        let _turn = calls.acquire().await;
        let request = Request { client: *client, term: *term, acknowledged: 0, released: Vec::new(), call };
        let no_way = || NodeError::Network { address: "the owner".into(), source: NetError::Garbled };
        let (answer, body) = exchange(&**wire, &request, body).await.ok_or_else(no_way)?;
        let pieces = match answer.reply {
            Ok(Reply::Done) => Vec::new(),
            Ok(Reply::Pieces(lengths)) => cut(body, lengths).ok_or_else(no_way)?,
            Err(Refusal::Errno(errno)) if errno == Errno::NOENT.raw_os_error() => {
                return Err(NodeError::NoSuchObject("a relayed chunk".into()));
            }
            Err(Refusal::Errno(errno)) if errno == Errno::NOSPC.raw_os_error() => {
                return Err(NodeError::Full(Errno::NOSPC.into()));
            }
            _ => return Err(no_way()),
        };
        // An epoch that is out of date is put right by the next poll.
        if let Some(error) = missed.filter(|error| !matches!(error, NodeError::Fenced)) {
            tracing::debug!(%error, node = self.node.0, "the owner relays a node");
            *self.relayed_until.lock() = Some(Instant::now() + RELAYED_FOR);
        }
        Ok(pieces)
    }
}

fn cut(body: Vec<Bytes>, lengths: Vec<usize>) -> Option<Vec<Bytes>> {
    let mut body = Message::new(Bytes::new(), body).into_body();
    lengths.into_iter().map(|len| (len <= body.len()).then(|| body.split_to(len))).collect()
}

fn chunk_of(name: &ObjectName) -> Result<ChunkId, NodeError> {
    ChunkId::parse(&name.file).ok_or(NodeError::ReadOnlyBackend)
}

#[async_trait]
impl Backend for Way {
    async fn read(&self, home: Identity, name: &ObjectName, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, NodeError> {
        let mut missed = None;
        if let Some(direct) = self.direct() {
            match direct.read(home, name, ranges).await {
                Ok(parts) => {
                    return Ok(parts)
                        .inspect(|parts| _ = self.traffic.read_bytes.fetch_add(total_bytes(parts), Relaxed));
                }
                // A bucket at a wrong place has no chunk either.
                Err(error) => missed = Some(error),
            }
        }
        self.relay(Query::ReadChunk(self.node, chunk_of(name)?, ranges.to_vec()), Vec::new(), missed).await
    }

    async fn put(&self, home: Identity, name: &ObjectName, parts: Vec<Bytes>) -> Result<(), NodeError> {
        let mut missed = None;
        if let Some(direct) = self.direct() {
            match direct.put(home, name, parts.clone()).await {
                Ok(()) => return Ok(_ = self.traffic.written_bytes.fetch_add(total_bytes(&parts), Relaxed)),
                Err(error @ NodeError::Full(_)) => return Err(error),
                Err(error) => missed = Some(error),
            }
        }
        self.relay(Query::PutChunk(chunk_of(name)?), parts, missed).await.map(drop)
    }

    fn progress(&self) -> Option<Instant> {
        self.direct.as_ref().and_then(|direct| direct.progress()).max(self.relay.wire.progress())
    }

    fn forget_marker(&self) {}

    async fn survey(&self) -> Result<Survey, NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn claim(&self, _: Identity, _: Medium) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn lock(&self, _: Identity) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn append(&self, _: Identity, _: &ObjectName, _: u64, _: Bytes) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn list(&self, _: Identity, _: Folder) -> Result<Vec<(String, u64)>, NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn chunk_folders(&self, _: Identity) -> Result<Vec<u8>, NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }

    async fn remove(&self, _: Identity, _: &[ObjectName]) -> Result<(), NodeError> {
        Err(NodeError::ReadOnlyBackend)
    }
}
