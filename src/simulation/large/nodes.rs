//! Served nodes that keep only the names and lengths of chunks. Their metadata is real, in directories.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_base::format;
use mendfs_net::Message;
use mendfs_node::{Backend, CHUNK_FOLDERS, Folder, Identity, Medium, NodeError, ObjectName, Space, Survey, Worker};
use mendfs_stripe::ChunkId;
use mendfs_stripe::orders::{Order, Pull, Rebuild, Rebuilt, Sent, senseless};

const DISK_BYTES: u64 = 20 << 40;
/// Far less than moving a chunk takes, so that the owner is the limit.
const ORDER_TIME: Duration = Duration::from_millis(1);

/// What all nodes together have been asked.
#[derive(Default)]
pub struct Requests {
    pub listed_chunks: AtomicU64,
    pub orders: AtomicU64,
    pub ordered_chunks: AtomicU64,
    pub first_order: OnceLock<Instant>,
}

/// A file for each folder of a node, with a record for each chunk that came or went. The process keeps none in memory.
pub struct Names(pub PathBuf);

impl Names {
    /// A length of 0 deletes.
    pub fn record(chunk: ChunkId, bytes: u64, into: &mut Vec<u8>) {
        into.extend(format::encode(&(chunk, bytes)));
    }

    fn path(&self, folder: u8) -> PathBuf {
        self.0.join(folder.to_string())
    }

    pub fn append(&self, folder: u8, records: &[u8]) {
        fs::create_dir_all(&self.0).unwrap();
        File::options().append(true).create(true).open(self.path(folder)).unwrap().write_all(records).unwrap();
    }

    fn set(&self, chunk: ChunkId, bytes: u64) {
        let mut record = Vec::new();
        Self::record(chunk, bytes, &mut record);
        self.append(chunk.stripe.folder(), &record);
    }

    pub fn list(&self, folder: u8) -> BTreeMap<ChunkId, u64> {
        let (records, mut chunks) = (fs::read(self.path(folder)).unwrap_or_default(), BTreeMap::new());
        let mut rest = &records[..];
        while let Ok(((chunk, bytes), later)) = postcard::take_from_bytes(rest) {
            _ = if bytes == 0 { chunks.remove(&chunk) } else { chunks.insert(chunk, bytes) };
            rest = later;
        }
        chunks
    }
}

pub struct Node {
    pub number: u64,
    pub address: String,
    pub is_dead: bool,
    pub directory: Arc<dyn Backend>,
    pub names: Names,
    pub requests: Arc<Requests>,
}

fn chunk_of(name: &ObjectName) -> Option<ChunkId> {
    ChunkId::parse(&name.file).filter(|_| name.folder != Folder::Meta)
}

impl Node {
    /// Takes the chunk's name at once, as if its helpers had sent their parts.
    fn rebuild(&self, order: Rebuild) -> Rebuilt {
        let [(_, chunk, geometry)] = &order.newcomers[..] else { return Rebuilt::default() };
        self.names.set(*chunk, geometry.file_bytes());
        self.requests.ordered_chunks.fetch_add(1, Relaxed);
        let pull =
            |bytes| Some(Pull { sent: Sent { read_bytes: bytes, flaw: None }, wire_bytes: bytes, busy_micros: 0 });
        let pulls = order.helpers.iter().map(|(_, share)| pull(share.sent_bytes() as u64)).collect();
        Rebuilt { pulls, stored: vec![true], passed_bytes: 0 }
    }
}

#[async_trait]
impl Worker for Node {
    fn address(&self) -> &str {
        &self.address
    }

    fn version(&self) -> u32 {
        mendfs_net::VERSION
    }

    fn epoch(&self) -> Option<u64> {
        Some(1)
    }

    async fn work(&self, order: Bytes) -> Result<Message, NodeError> {
        let Some(Order::Run(run)) = Order::decode(&order) else { return Err(senseless()) };
        self.requests.first_order.get_or_init(Instant::now);
        self.requests.orders.fetch_add(1, Relaxed);
        tokio::time::sleep(ORDER_TIME).await;
        let reports: Vec<_> = run.into_rebuilds().map(|order| Some(self.rebuild(order))).collect();
        Ok(Message::new(format::encode(&reports), Vec::new()))
    }
}

#[async_trait]
impl Backend for Node {
    async fn survey(&self) -> Result<Survey, NodeError> {
        if self.is_dead {
            return Err(NodeError::Gone);
        }
        let space = Space { free_bytes: DISK_BYTES, total_bytes: DISK_BYTES, free_inodes: None };
        Ok(Survey { space: Some(space), machine: self.number + 1, ..self.directory.survey().await? })
    }

    fn forget_marker(&self) {
        self.directory.forget_marker();
    }

    async fn claim(&self, identity: Identity, medium: Medium) -> Result<(), NodeError> {
        self.directory.claim(identity, medium).await
    }

    async fn lock(&self, home: Identity) -> Result<(), NodeError> {
        self.directory.lock(home).await
    }

    fn worker(&self) -> Option<&dyn Worker> {
        Some(self)
    }

    async fn read(&self, home: Identity, name: &ObjectName, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, NodeError> {
        assert!(chunk_of(name).is_none(), "a chunk passes through the mount");
        self.directory.read(home, name, ranges).await
    }

    async fn put(&self, home: Identity, name: &ObjectName, parts: Vec<Bytes>) -> Result<(), NodeError> {
        let Some(chunk) = chunk_of(name) else { return self.directory.put(home, name, parts).await };
        self.names.set(chunk, parts.iter().map(|part| part.len() as u64).sum());
        Ok(())
    }

    async fn append(&self, home: Identity, name: &ObjectName, offset: u64, bytes: Bytes) -> Result<(), NodeError> {
        self.directory.append(home, name, offset, bytes).await
    }

    async fn list(&self, home: Identity, folder: Folder) -> Result<Vec<(String, u64)>, NodeError> {
        let Folder::Chunks(number) = folder else { return self.directory.list(home, folder).await };
        let chunks = self.names.list(number);
        self.requests.listed_chunks.fetch_add(chunks.len() as u64, Relaxed);
        Ok(chunks.into_iter().map(|(chunk, bytes)| (chunk.name().file, bytes)).collect())
    }

    async fn chunk_folders(&self, _home: Identity) -> Result<Vec<u8>, NodeError> {
        Ok((0..CHUNK_FOLDERS).filter(|&folder| self.names.path(folder).exists()).collect())
    }

    async fn remove(&self, home: Identity, names: &[ObjectName]) -> Result<(), NodeError> {
        names.iter().filter_map(chunk_of).for_each(|chunk| self.names.set(chunk, 0));
        let others: Vec<ObjectName> = names.iter().filter(|name| chunk_of(name).is_none()).cloned().collect();
        if others.is_empty() { Ok(()) } else { self.directory.remove(home, &others).await }
    }
}
