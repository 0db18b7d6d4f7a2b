//! A node that a server offers.
//!
//! Its lock lasts as long as the connection that took it, or a later one that has asked after it in time. A change that
//! gets no answer leaves the member away until it has been admitted again, in a new epoch. So nothing that was sent
//! before can take effect after that.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_net::{Dial, Message, NetError, Wire};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::backend::{Backend, Folder, Identity, MOST_READ_BYTES, Medium, NodeError, ObjectName, Survey, Worker};
use super::protocol::{self, Call, Change, PIECE_BYTES, Token, Trailing};
use super::relay::Relay;
use super::server::ServerReport;

pub struct Remote {
    address: String,
    dial: Dial,
    wire: Arc<dyn Wire>,
    token: Token,
    has_locked: AtomicBool,
    distrusts_marker: AtomicBool,
    epoch: Mutex<Option<u64>>,
    server: Mutex<Option<ServerReport>>,
}

impl Remote {
    /// Touches nothing.
    pub fn new(address: &str, dial: &Dial) -> Self {
        let (has_locked, distrusts_marker, epoch, server) = Default::default();
        Self {
            address: address.into(),
            dial: dial.clone(),
            wire: dial(address),
            token: rand::random(),
            has_locked,
            distrusts_marker,
            epoch,
            server,
        }
    }

    /// Makes later changes in the epoch of the process that has the node.
    pub fn borrow_epoch(&self, epoch: Option<u64>) {
        *self.epoch.lock() = epoch;
    }

    /// Makes a change in an epoch that may be another process's.
    #[boxed]
    pub async fn change_in(
        &self,
        epoch: u64,
        home: Identity,
        change: Change,
        body: Vec<Bytes>,
    ) -> Result<(), NodeError> {
        let call = Call::Change { epoch, home, change };
        protocol::ask(&*self.wire, &self.address, &call, body).await.map(|((), _)| ())
    }

    async fn change(&self, home: Identity, change: Change, body: Vec<Bytes>) -> Result<(), NodeError> {
        self.change_in(self.epoch().ok_or(NodeError::Fenced)?, home, change, body).await
    }

    async fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T, NodeError> {
        Ok(protocol::ask(&*self.wire, &self.address, &call, Vec::new()).await?.0)
    }

    async fn read_at_once(
        &self,
        home: Identity,
        name: &ObjectName,
        ranges: &[Range<u64>],
    ) -> Result<Vec<Bytes>, NodeError> {
        let call = Call::Read { home, name: name.clone(), ranges: ranges.to_vec() };
        let (lengths, mut body): (Vec<usize>, _) = protocol::ask(&*self.wire, &self.address, &call, Vec::new()).await?;
        let pieces = lengths.into_iter().map(|len| (len <= body.len()).then(|| body.split_to(len)));
        let pieces = pieces.collect::<Option<Vec<_>>>().filter(|pieces| pieces.len() == ranges.len());
        pieces.ok_or_else(|| NodeError::Network { address: self.address.clone(), source: NetError::Garbled })
    }

    async fn read_in_pieces(&self, home: Identity, name: &ObjectName, range: &Range<u64>) -> Result<Bytes, NodeError> {
        let mut whole = Vec::new();
        loop {
            let start = range.start + whole.len() as u64;
            let wanted = start..range.end.min(start.saturating_add(PIECE_BYTES));
            let piece = self.read_at_once(home, name, &[wanted]).await?.remove(0);
            whole.extend_from_slice(&piece);
            if whole.len() as u64 > MOST_READ_BYTES {
                return Err(NodeError::TooLarge(name.file.clone()));
            } else if (piece.len() as u64) < PIECE_BYTES {
                return Ok(whole.into());
            }
        }
    }
}

/// What `ranges` ask for in all.
pub fn asked_bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end.saturating_sub(range.start)).fold(0, u64::saturating_add)
}

#[async_trait]
impl Backend for Remote {
    async fn prepare(&self) {
        self.wire.prepare().await;
    }

    async fn survey(&self) -> Result<Survey, NodeError> {
        let (had_locked, reads_marker) = (self.has_locked.load(SeqCst), self.distrusts_marker.swap(false, SeqCst));
        let (mut survey, holds_lock, Trailing(said)): (Survey, bool, _) =
            self.ask(Call::Survey { token: self.token, reads_marker }).await?;
        *self.server.lock() = Some(ServerReport::complete(said, &self.address, self.version()));
        survey.has_changed_hands |= had_locked && !holds_lock;
        if survey.machine == protocol::this_machine() {
            survey.machine = 0;
        }
        Ok(survey)
    }

    fn forget_marker(&self) {
        self.distrusts_marker.store(true, SeqCst);
    }

    async fn claim(&self, identity: Identity, medium: Medium) -> Result<(), NodeError> {
        self.ask(Call::Claim { token: self.token, identity, medium }).await
    }

    async fn lock(&self, home: Identity) -> Result<(), NodeError> {
        self.ask(Call::Lock { token: self.token, home }).await.inspect(|()| self.has_locked.store(true, SeqCst))
    }

    async fn unlock(&self) {
        if self.has_locked.swap(false, SeqCst) {
            let _ends_with_the_connection = self.ask::<()>(Call::Unlock { token: self.token }).await;
        }
    }

    async fn own(&self, home: Identity) -> Result<(), NodeError> {
        let epoch = self.ask(Call::Own { token: self.token, home }).await?;
        *self.epoch.lock() = Some(epoch);
        Ok(())
    }

    async fn disown(&self, home: Identity) -> Result<(), NodeError> {
        self.change(home, Change::Disown, Vec::new()).await
    }

    fn progress(&self) -> Option<Instant> {
        self.wire.progress()
    }

    async fn longest_pause(&self) -> Option<Duration> {
        if self.version() >= 2 { self.ask(Call::LongestPause).await.ok()? } else { None }
    }

    fn server(&self) -> Option<ServerReport> {
        self.server.lock().clone()
    }

    fn relay(&self) -> Option<Relay> {
        Some(Relay { address: self.address.clone(), wire: (self.dial)(&self.address), token: self.token })
    }

    fn worker(&self) -> Option<&dyn Worker> {
        Some(self)
    }

    async fn read(&self, home: Identity, name: &ObjectName, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, NodeError> {
        if asked_bytes(ranges) <= PIECE_BYTES {
            return self.read_at_once(home, name, ranges).await;
        }
        let mut pieces = Vec::new();
        for range in ranges {
            pieces.push(self.read_in_pieces(home, name, range).await?);
        }
        Ok(pieces)
    }

    async fn put(&self, home: Identity, name: &ObjectName, parts: Vec<Bytes>) -> Result<(), NodeError> {
        self.change(home, Change::Put(name.clone()), parts).await
    }

    async fn append(
        &self,
        home: Identity,
        name: &ObjectName,
        mut offset: u64,
        mut bytes: Bytes,
    ) -> Result<(), NodeError> {
        loop {
            let piece = bytes.split_to(bytes.len().min(PIECE_BYTES as usize));
            let end = offset + piece.len() as u64;
            self.change(home, Change::Append(name.clone(), offset), vec![piece]).await?;
            if bytes.is_empty() {
                return Ok(());
            }
            offset = end;
        }
    }

    async fn list(&self, home: Identity, folder: Folder) -> Result<Vec<(String, u64)>, NodeError> {
        self.ask(Call::List { home, folder }).await
    }

    async fn chunk_folders(&self, home: Identity) -> Result<Vec<u8>, NodeError> {
        self.ask(Call::ChunkFolders { home }).await
    }

    async fn remove(&self, home: Identity, names: &[ObjectName]) -> Result<(), NodeError> {
        self.change(home, Change::Remove(names.to_vec()), Vec::new()).await
    }
}

#[async_trait]
impl Worker for Remote {
    fn address(&self) -> &str {
        &self.address
    }

    fn version(&self) -> u32 {
        self.wire.version()
    }

    fn epoch(&self) -> Option<u64> {
        *self.epoch.lock()
    }

    async fn work(&self, order: Bytes) -> Result<Message, NodeError> {
        let (report, body): (Bytes, _) =
            protocol::ask(&*self.wire, &self.address, &Call::Work(order), Vec::new()).await?;
        Ok(Message::new(report, vec![body]))
    }
}
