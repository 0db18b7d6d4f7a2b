//! Verified reads from single chunks. Every byte that leaves a node passes through here.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use mendfs_base::format::FormatError;
use mendfs_base::tasks::offload;
use mendfs_base::text::chain;
use mendfs_net::stall;
use mendfs_node::{Link, NodeError};
use tokio::time::timeout;

use super::Stripe;
use super::chunk::split_symbols;

/// How long a read that has other chunks to turn to waits for a node.
pub(super) const PATIENCE: Duration = Duration::from_millis(500);
const PATIENCE_WHILE_DATA_ARRIVES: Duration = Duration::from_secs(5);

/// Verifying is about this many times as quick as coding.
const VERIFYING_SPEED: usize = 10;

/// Why a chunk gave no bytes. The stripe's meter has the details.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Miss {
    Failed,
    Slow,
}

/// Counts bytes as awaited from a node, for readers that choose nodes by their load.
pub(super) struct Awaited<'a>(&'a Link, u64);

impl<'a> Awaited<'a> {
    pub(super) fn new(link: &'a Link, bytes: usize) -> Self {
        link.counters.awaited_bytes.fetch_add(bytes as u64, Relaxed);
        Self(link, bytes as u64)
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.counters.awaited_bytes.fetch_sub(self.1, Relaxed);
    }
}

impl Stripe {
    /// The `columns` of some symbols of one chunk. `columns` is whole blocks, and `symbols` is sorted.
    pub(super) async fn fetch_symbols(
        &self,
        position: usize,
        symbols: &[usize],
        columns: &Range<usize>,
        impatient: bool,
    ) -> Result<Vec<Bytes>, Miss> {
        let runs = self.fetch(position, self.geometry(position).runs(symbols, columns), impatient).await?;
        Ok(split_symbols(&runs, columns.len()))
    }

    /// Ranges of one chunk's payload, each of whole blocks. A chunk is the same wherever it lies, so if its holder
    /// fails, those that held it before are asked.
    pub(super) async fn fetch(
        &self,
        position: usize,
        ranges: Vec<Range<usize>>,
        impatient: bool,
    ) -> Result<Vec<Bytes>, Miss> {
        let mut outcome = self.fetch_from(&self.links[position], position, ranges.clone(), impatient).await;
        for (_, link) in self.former.iter().filter(|(held, _)| *held == position) {
            if outcome == Err(Miss::Failed) {
                outcome = self.fetch_from(link, position, ranges.clone(), impatient).await;
            }
        }
        outcome
    }

    async fn fetch_from(
        &self,
        link: &Link,
        position: usize,
        ranges: Vec<Range<usize>>,
        impatient: bool,
    ) -> Result<Vec<Bytes>, Miss> {
        let (chunk, geometry) = (self.chunk(position), self.geometry(position));
        let cached = self.caches().and_then(|caches| caches.tags.get(&chunk));
        let reading = link.read(chunk.name(), geometry.in_file(&ranges, cached.is_none()));
        let answer = if impatient {
            self.unless_slow(link, reading).await.ok_or(Miss::Slow).inspect_err(|_| link.shun())?
        } else {
            reading.await
        };
        let mut parts = answer.map_err(|error| self.note_error(link, position, &error))?;
        let read_bytes: usize = parts.iter().map(Bytes::len).sum();
        self.meter.lock().count(position, read_bytes as u64, read_bytes as u64);

        let tags = match &cached {
            Some(tags) => tags.clone(),
            None => geometry.tags(&parts.remove(0)).map_err(|error| self.note_damage(link, position, &error))?,
        };
        let (key, table) = (chunk.key(link.identity.pool), tags.clone());
        let verified = offload(read_bytes / VERIFYING_SPEED, move || {
            geometry.verify_all(key, &table, &ranges, &parts).then_some(parts)
        });
        let parts = verified.await.ok_or_else(|| self.note_damage(link, position, &FormatError::Damaged))?;
        if let (Some(cache), None) = (self.caches().map(|caches| &caches.tags), cached) {
            cache.insert(chunk, tags.clone(), tags.bytes());
        }
        Ok(parts)
    }

    async fn unless_slow<T>(&self, link: &Link, reading: impl Future<Output = T>) -> Option<T> {
        if !self.is_behind_one_link {
            return timeout(PATIENCE, reading).await.ok();
        }
        tokio::select! {
            biased;
            answer = timeout(PATIENCE_WHILE_DATA_ARRIVES, reading) => answer.ok(),
            () = stall(PATIENCE, || self.links.iter().filter_map(|link| link.progress()).max()) => None,
            // On a full link, a connection that has lost packets pauses for a while.
            () = stall(PATIENCE_WHILE_DATA_ARRIVES / 2, || link.progress()) => None,
        }
    }

    /// Whole blocks of a chunk that was read lately, on the calling thread. What is wrong is left for
    /// [`Self::fetch`] to find.
    pub(super) fn fetch_if_open(&self, position: usize, blocks: &Range<usize>) -> Option<Bytes> {
        let (link, chunk, geometry) = (&self.links[position], self.chunk(position), self.geometry(position));
        let tags = self.caches()?.tags.get(&chunk)?;
        let bytes = link.read_if_open(&chunk.name(), &geometry.in_file(std::slice::from_ref(blocks), false)[0])?;
        geometry.verify(chunk.key(link.identity.pool), &tags, blocks, &bytes).then_some(bytes)
    }

    /// Takes bytes across the link of the node at `position`.
    pub(super) async fn transmit(&self, position: usize, parts: &[Bytes]) {
        let bytes = parts.iter().map(|part| part.len() as u64).sum();
        self.links[position].throttle.pass(bytes).await;
        self.meter.lock().moved[position].sent_bytes += bytes;
    }

    /// Whether a fault of `link` says anything about the chunk that the record means.
    pub(super) fn answers_for(&self, link: &Link, position: usize) -> bool {
        link.id() == self.links[position].id() && link.is_online()
    }

    fn note_error(&self, link: &Link, position: usize, error: &NodeError) -> Miss {
        tracing::debug!(stripe = self.id.0, position, "cannot read a chunk: {}", chain(error));
        match error {
            _ if error.is_on_the_way() || !self.answers_for(link, position) => {}
            NodeError::NoSuchObject(_) => self.meter.lock().missing.insert(position),
            _ => self.meter.lock().damaged.insert(position),
        }
        Miss::Failed
    }

    fn note_damage(&self, link: &Link, position: usize, error: &FormatError) -> Miss {
        tracing::debug!(stripe = self.id.0, position, "cannot use a chunk: {error}");
        if let Some(caches) = self.caches() {
            caches.tags.remove(&self.chunk(position));
        }
        match error {
            _ if link.id() != self.links[position].id() => {}
            FormatError::UnknownVersion(_) => self.meter.lock().unknown.insert(position),
            _ => self.meter.lock().damaged.insert(position),
        }
        Miss::Failed
    }
}
