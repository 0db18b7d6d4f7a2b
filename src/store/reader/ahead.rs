//! Reading ahead of sequential readers, an extent at a time, so that all nodes work at once and a
//! degraded stripe is decoded only once.
//!
//! What is fetched is known by its place in a stripe. Stripes never change, so it cannot go stale.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use mendfs_base::budget::Allowance;
use mendfs_base::buffer::{SLOT_BYTES, slice};
use mendfs_base::file::Inode;
use mendfs_base::tasks::joined;
use mendfs_membership::Roster;
use mendfs_meta::{Extent, IndexError, Transaction};
use mendfs_node::Link;
use mendfs_stripe::{Stripe, StripeId};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::Reader;

const MOST_STREAMS: usize = 32;
/// Shorter reads and extents are left alone: the kernel lengthens the reads of a sequential reader.
const SHORTEST_BYTES: u64 = 64 << 10;
const EXTENTS_A_STEP: usize = 64;
/// The kernel's reads arrive out of order by up to this many requests.
const DISORDER: u64 = 4;
/// A read whose thread was held up may still come this many requests late.
const LATENESS: u64 = 16;
/// The kernel's writes arrive out of order too, which scatters a stripe's extents over this much of a file.
const SCATTER_BYTES: u64 = 32 << 20;
/// A stream that has been quiet this long leaves its share to the others.
const QUIET_AFTER: Duration = Duration::from_secs(1);
pub(super) const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);

/// Bytes that are being fetched ahead, with the memory that they take.
pub type Fetch = Shared<BoxFuture<'static, Option<Arc<(Vec<Bytes>, OwnedSemaphorePermit)>>>>;

pub fn fetch_ahead(
    runtime: &Handle,
    memory: OwnedSemaphorePermit,
    read: impl Future<Output = Option<Vec<Bytes>>> + Send + 'static,
) -> Fetch {
    joined(runtime.spawn(read.map(|pieces| Some(Arc::new((pieces?, memory)))))).boxed().shared()
}

struct Window {
    extent: Extent,
    unread_bytes: u32,
    /// May serve other windows of the same stripe.
    fetch: Fetch,
    /// Where in the stripe `fetch` starts.
    fetched_from: usize,
}

struct Stream {
    inode: Inode,
    began_at: u64,
    /// The end of the furthest read.
    next: u64,
    streamed_bytes: u64,
    fetched_to: u64,
    used: Instant,
    windows: VecDeque<Window>,
}

impl Stream {
    fn has_window_at(&self, offset: u64) -> bool {
        self.windows.iter().any(|window| window.extent.in_file().contains(&offset))
    }

    fn goes_on_with(&self, range: &Range<u64>) -> bool {
        let is_late = range.start < self.next && self.has_window_at(range.start);
        is_late || self.next.abs_diff(range.start) <= DISORDER * (range.end - range.start)
    }
}

pub(super) struct ReadAhead {
    /// The least recently used comes first.
    streams: Mutex<Vec<Stream>>,
    memory: Allowance,
}

impl ReadAhead {
    pub(super) fn new(bytes: usize) -> Self {
        Self { streams: Mutex::default(), memory: Allowance::new(bytes) }
    }

    /// The bytes of `part`, if they were fetched ahead.
    pub(super) async fn take(&self, part: Extent) -> Option<Vec<Bytes>> {
        let (fetch, start) = self.streams.lock().iter_mut().rev().find_map(|stream| {
            let holds = |window: &Window| window.extent.within(part.in_file()) == part;
            let at = stream.windows.iter().position(holds)?;
            let window = &mut stream.windows[at];
            let found = (window.fetch.clone(), part.in_stripe().start - window.fetched_from);
            window.unread_bytes = window.unread_bytes.saturating_sub(part.len);
            if window.unread_bytes == 0 {
                stream.windows.remove(at);
            }
            Some(found)
        })?;
        Some(slice(&fetch.await?.0, start..start + part.len as usize))
    }
}

impl Reader {
    /// Takes note of a read, and starts to fetch what is likely to follow it.
    pub(super) fn read_ahead(
        self: &Arc<Self>,
        seen: &Transaction,
        inode: Inode,
        range: &Range<u64>,
        size: u64,
    ) -> Result<(), IndexError> {
        let len = range.end - range.start;
        if len < SHORTEST_BYTES {
            return Ok(());
        }
        let mut streams = self.ahead.streams.lock();
        let Some(at) = streams.iter().rposition(|stream| stream.inode == inode && stream.goes_on_with(range)) else {
            if streams.len() == MOST_STREAMS {
                streams.remove(0);
            }
            let (next, used) = (range.end, Instant::now());
            let (began_at, windows) = (range.start, VecDeque::new());
            streams.push(Stream { inode, began_at, next, streamed_bytes: len, fetched_to: next, used, windows });
            return Ok(());
        };
        let mut stream = streams.remove(at);
        // Many readers keep the nodes busy by themselves, and what is then fetched in vain delays them all.
        let is_reading = |other: &&Stream| other.streamed_bytes > len && other.used.elapsed() < QUIET_AFTER;
        let readers = streams.iter().filter(is_reading).count() as u64 + 1;
        // A quarter of the memory is left for the extents that readers are not done with.
        let depth = (2 * stream.streamed_bytes).min(self.ahead.memory.all_bytes() as u64 * 3 / 4 / readers.pow(2));
        // The kernel still has what another reader began with.
        let ahead = streams.iter().filter(|other| other.inode == inode && other.began_at >= range.end);
        let limit = ahead.filter(|other| other.streamed_bytes > len).map(|other| other.began_at).fold(size, u64::min);
        stream.fetched_to = stream.fetched_to.max(stream.next.max(range.start));
        (stream.next, stream.used) = (stream.next.max(range.end), Instant::now());
        stream.streamed_bytes += len;
        stream.windows.retain(|window| window.extent.end() + LATENESS * len > range.start);

        let end = (stream.next + depth).min(limit);
        'extents: for extent in seen.extents().overlapping(inode, stream.fetched_to..end).take(EXTENTS_A_STEP) {
            let mut rest = extent?.within(stream.fetched_to..limit);
            let is_worth_it = u64::from(rest.len) >= SHORTEST_BYTES && !stream.has_window_at(rest.start);
            let Some(record) = is_worth_it.then(|| seen.stripes().record(rest.stripe)).transpose()?.flatten() else {
                stream.fetched_to = rest.end();
                continue;
            };
            let (roster, layout) = (self.members.roster(), seen.stripes().layout_of(&record).clone());
            let stripe = roster.stripe(rest.stripe, record, layout);
            let mut others = Vec::new();
            if stripe.needs_decoding() {
                let beyond = rest.end()..(rest.end() + SCATTER_BYTES).min(limit);
                others = seen.extents().parts(inode, beyond, EXTENTS_A_STEP)?;
                others.retain(|part| part.stripe == rest.stripe && !stream.has_window_at(part.start));
            }
            let window_bytes = window_bytes(&stripe, &roster);
            while rest.len > 0 && rest.start < end {
                let offset = rest.in_stripe().start;
                let mut extents = vec![rest.within_stripe(offset..(offset + 1).next_multiple_of(window_bytes))];
                extents.append(&mut others);
                let Some(windows) = self.fetch_together(&extents) else {
                    streams.retain(|other| other.used.elapsed() < QUIET_AFTER);
                    break 'extents;
                };
                stream.windows.extend(windows);
                stream.fetched_to = extents[0].end();
                rest = rest.within(stream.fetched_to..limit);
            }
        }
        streams.push(stream);
        Ok(())
    }

    /// Starts one read for some extents of one stripe; `None` if there is no memory for it.
    fn fetch_together(self: &Arc<Self>, extents: &[Extent]) -> Option<Vec<Window>> {
        let spans = extents.iter().map(|extent| extent.in_stripe());
        let span = spans.reduce(|left, right| left.start.min(right.start)..left.end.max(right.end))?;
        let (fetched_from, fetch) = (span.start, self.start_fetch(extents[0].stripe, span)?);
        let window = |&extent: &Extent| Window { extent, unread_bytes: extent.len, fetch: fetch.clone(), fetched_from };
        Some(extents.iter().map(window).collect())
    }

    /// `None` if there is no memory for it.
    pub(super) fn start_fetch(self: &Arc<Self>, stripe: StripeId, span: Range<usize>) -> Option<Fetch> {
        let (reader, permit) = (self.clone(), self.ahead.memory.try_take(span.len())?);
        Some(fetch_ahead(&self.runtime, permit, async move { reader.read_stripe(stripe, span, None).await.ok() }))
    }

    pub(crate) fn forget_quiet_readers(&self) {
        self.neighbours.forget_quiet_scans();
        self.ahead.streams.lock().retain(|stream| stream.used.elapsed() < FORGOTTEN_AFTER);
    }
}

/// How much of a stripe is fetched at once. Long chunks are read in pieces that fit the buffers of the usual ones,
/// unless that would take more decoding, or requests that are dear.
fn window_bytes(stripe: &Stripe, roster: &Roster) -> usize {
    let are_dear = |link: &Arc<Link>| roster.node_config(link.id()).is_some_and(|node| node.wants_long_chunks());
    let is_long = stripe.geometry(0).payload_bytes() > SLOT_BYTES && stripe.record.salt.is_none();
    if is_long && !stripe.needs_decoding() && !stripe.links.iter().any(are_dear) {
        SLOT_BYTES
    } else {
        stripe.record.data_bytes as usize
    }
}
