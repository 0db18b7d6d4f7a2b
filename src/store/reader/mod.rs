//! Reading extents, from memory or from the nodes.
//!
//! Every read, of a file or of data that is being moved, comes down to `read_stripe`.
//!
//! A read gives the bytes that its range had at one moment, or fails. Data that moves under it is followed.

mod ahead;
mod neighbours;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use mendfs_base::boxed;
use mendfs_base::buffer::{Buffer, slice};
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_membership::Members;
use mendfs_meta::{Extent, IndexError, Transaction};
use mendfs_node::environment::World;
use mendfs_stripe::{NodeTraffic, ReadMemory, StripeId};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::Instant;

pub use self::ahead::fetch_ahead;
pub use self::neighbours::Neighbours;
use super::metadata::MetadataStore;
use super::open_stripes::OpenStripes;
use super::signals::Activity;

/// Extents this close together in a stripe are fetched as one range.
const GAP_BYTES: usize = 32 << 10;
const PARALLEL_READS: usize = 24;
const MOST_PIECES: usize = 16;
/// Somebody waits for a read that is this short. A longer one is mostly made ahead of its reader.
const AWAITED_BYTES: usize = 128 << 10;

/// Bytes in pieces, or why they cannot be read.
pub(crate) type Fetched = Result<Vec<Bytes>, Error>;

/// Where to add up the traffic of reads, if anywhere.
type Tap<'a> = Option<&'a Mutex<NodeTraffic>>;

pub struct Reader {
    runtime: Handle,
    members: Arc<Members>,
    activity: Arc<Activity>,
    metadata: Arc<MetadataStore>,
    open: Arc<OpenStripes>,
    memory: Arc<ReadMemory>,
    ahead: ahead::ReadAhead,
    neighbours: Neighbours,
}

impl Reader {
    pub(super) fn new(
        World { runtime, budget, .. }: &World,
        members: Arc<Members>,
        activity: Arc<Activity>,
        metadata: Arc<MetadataStore>,
        open: Arc<OpenStripes>,
    ) -> Self {
        let (ahead, neighbours) = (ahead::ReadAhead::new(budget.read_ahead_bytes()), Default::default());
        let memory = ReadMemory::new(budget);
        Self { runtime: runtime.clone(), members, activity, metadata, open, memory, ahead, neighbours }
    }

    /// Up to `len` bytes of a file.
    pub fn read_file(self: &Arc<Self>, inode: Inode, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, Error>> {
        Box::pin(async move {
            let pieces = self.read_pieces(inode, offset, len).await?;
            Ok(if let [only] = &pieces[..] { only.clone() } else { Buffer::joined(&pieces, 0).freeze() })
        })
    }

    /// As [`Self::read_file`], in a few pieces.
    pub fn read_pieces(self: &Arc<Self>, inode: Inode, offset: u64, len: usize) -> BoxFuture<'_, Fetched> {
        Box::pin(async move {
            let mut failed: Option<(Vec<Extent>, Error)> = None;
            let mut waits_since = None;
            self.metadata.prefetch().data(inode, offset..offset.saturating_add(len as u64));
            loop {
                let (range, parts) = {
                    self.activity.note_served();
                    let seen = self.metadata.read();
                    let size = seen.files().get(inode)?.ok_or(Error::NoSuchFile)?.size;
                    let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
                    self.read_ahead(&seen, inode, &range, size)?;
                    let parts = seen.extents().parts(inode, range.clone(), usize::MAX)?;
                    parts.iter().try_for_each(|part| self.read_neighbours(&seen, part, size))?;
                    (range, parts)
                };
                // A stripe may be freed while it is being read, but only after its data has moved.
                if let Some((_, error)) = failed.filter(|(tried, _)| *tried == parts)
                    && !self.members.outwait(&error, &mut waits_since).await
                {
                    return Err(error);
                }
                match self.read_parts(&parts).await.into_iter().collect::<Result<Vec<_>, _>>() {
                    Ok(fetched) => return Ok(assemble(range, &parts, fetched)),
                    Err(error) => failed = Some((parts, error)),
                }
            }
        })
    }

    fn read_neighbours(self: &Arc<Self>, seen: &Transaction, part: &Extent, size: u64) -> Result<(), IndexError> {
        let placed = |record| {
            let layout = seen.stripes().layout_of(&record).clone();
            self.members.roster().stripe(part.stripe, record, layout)
        };
        let find = || Ok(seen.stripes().record(part.stripe)?.map(placed));
        self.neighbours.note_read((part, size), find, |span| self.start_fetch(part.stripe, span))
    }

    async fn read_parts(&self, parts: &[Extent]) -> Vec<Fetched> {
        let mut ready = Vec::with_capacity(parts.len());
        for &part in parts {
            ready.push(match self.ahead.take(part).await {
                None => self.neighbours.take(part).await,
                pieces => pieces,
            });
        }
        let rest: Vec<Extent> =
            parts.iter().zip(&ready).filter(|(_, ready)| ready.is_none()).map(|(&part, _)| part).collect();
        let mut fetched = self.read_extents(&rest, None).await.into_iter();
        ready.into_iter().filter_map(|ready| ready.map(Ok).or_else(|| fetched.next())).collect()
    }

    /// The bytes of each extent. Those that lie close together are fetched at once.
    #[boxed]
    pub async fn read_extents(&self, extents: &[Extent], tap: Option<&Mutex<NodeTraffic>>) -> Vec<Fetched> {
        if let [only] = extents {
            return vec![self.read_stripe(only.stripe, only.in_stripe(), tap).await];
        }
        let mut order: Vec<(usize, Extent)> = extents.iter().copied().enumerate().collect();
        order.sort_by_key(|(_, extent)| (extent.stripe, extent.offset));
        let is_near = |(_, left): &(usize, Extent), (_, right): &(usize, Extent)| {
            left.stripe == right.stripe && right.in_stripe().start <= left.in_stripe().end + GAP_BYTES
        };
        let runs: Vec<_> = order.chunk_by(is_near).map(|run| self.read_run(run, tap)).collect();
        let mut fetched: Vec<(usize, Fetched)> =
            futures::stream::iter(runs).buffer_unordered(PARALLEL_READS).concat().await;
        fetched.sort_by_key(|(turn, _)| *turn);
        fetched.into_iter().map(|(_, outcome)| outcome).collect()
    }

    async fn read_run(&self, run: &[(usize, Extent)], tap: Tap<'_>) -> Vec<(usize, Fetched)> {
        let (stripe, start) = (run[0].1.stripe, run[0].1.in_stripe().start);
        let end = run.iter().map(|(_, extent)| extent.in_stripe().end).max().unwrap_or(start);
        let whole = self.read_stripe(stripe, start..end, tap).await;
        let mut fetched = Vec::with_capacity(run.len());
        for &(turn, extent) in run {
            let range = extent.in_stripe();
            let outcome = match &whole {
                Ok(pieces) => Ok(detached(slice(pieces, range.start - start..range.end - start))),
                Err(error) if run.len() == 1 => Err(error.clone()),
                // Damage elsewhere in the run must not cost this extent.
                Err(_) => self.read_stripe(stripe, range, tap).await,
            };
            fetched.push((turn, outcome));
        }
        fetched
    }

    async fn read_stripe(&self, id: StripeId, range: Range<usize>, tap: Tap<'_>) -> Fetched {
        let unreadable = || Error::Unreadable(id.0);
        let mut tried = None;
        loop {
            if let Some(outcome) = self.open.read(id, range.clone()) {
                return outcome.map(|bytes| vec![bytes]);
            }
            let stripe = self.metadata.stripe(id)?.ok_or_else(unreadable)?.with_memory(self.memory.clone());
            // A repair may have replaced the chunks meanwhile, or a node may have returned.
            let chunks = Some((stripe.record.generations.clone(), stripe.online()));
            if chunks == tried {
                return Err(unreadable());
            }
            let began = Instant::now();
            let outcome = stripe.read_data(range.clone(), &self.members.cipher()).await;
            if tap.is_none() && range.len() <= AWAITED_BYTES {
                self.activity.waits.note_read(began, &stripe.nodes_read());
            }
            tap.inspect(|tap| stripe.add_traffic_to(&mut tap.lock()));
            self.metadata.note_faults(&stripe)?;
            match outcome {
                Some(pieces) => return Ok(pieces),
                None => tried = chunks,
            }
        }
    }
}

/// Copies short pieces, each of which would keep all the blocks around it in memory.
fn detached(pieces: Vec<Bytes>) -> Vec<Bytes> {
    pieces
        .into_iter()
        .map(|piece| if piece.len() < GAP_BYTES { Bytes::copy_from_slice(&piece) } else { piece })
        .collect()
}

/// A range of a file from the bytes of its extents, with zeros for its holes.
pub fn assemble(range: Range<u64>, parts: &[Extent], fetched: Vec<Vec<Bytes>>) -> Vec<Bytes> {
    let (len, pieces) = ((range.end - range.start) as usize, || fetched.iter().flatten());
    if pieces().count() <= MOST_PIECES && pieces().map(Bytes::len).sum::<usize>() == len {
        return fetched.into_iter().flatten().collect();
    }
    let (mut buffer, mut filled) = (Buffer::for_overwrite(len), 0);
    for (part, pieces) in parts.iter().zip(fetched) {
        let start = (part.start - range.start) as usize;
        buffer[filled..start].fill(0);
        filled = start;
        for piece in pieces {
            buffer[filled..filled + piece.len()].copy_from_slice(&piece);
            filled += piece.len();
        }
    }
    buffer[filled..].fill(0);
    vec![buffer.freeze()]
}
