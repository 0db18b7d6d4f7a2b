//! Reading a file from the nodes, by a cached map of its extents.
//!
//! Every block is checked against its stripe and generation, so an outdated map gives the right bytes or none. Then the
//! map is asked for again. What is not sealed yet, or still cannot be read, comes through the owner.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use mendfs_base::boxed;
use mendfs_base::file::Inode;
use mendfs_meta::Extent;
use mendfs_store::{assemble, fetch_ahead};
use mendfs_stripe::{Layout, Stripe};

use super::Client;
use super::cache::Map;
use super::calls::Connection;
use crate::ClientError;
use crate::protocol::{Fact, MOST_READ_BYTES, PlacedStripe, Query};

const PARALLEL_READS: usize = 24;
const MOST_LAYOUTS: usize = 256;

impl Client {
    /// Up to `len` bytes, in a few pieces; fewer only at the end of the file.
    #[boxed]
    pub async fn read(self: Arc<Self>, inode: Inode, offset: u64, len: usize) -> Result<Vec<Bytes>, ClientError> {
        self.flush(inode).await;
        let (mut range, mut pieces) = (offset..offset.saturating_add(len as u64), Vec::new());
        while !range.is_empty() {
            let step = range.start..range.end.min(range.start.saturating_add(MOST_READ_BYTES as u64));
            let (read, is_at_end) = self.read_some(inode, step).await?;
            range.start += read.iter().map(|piece| piece.len() as u64).sum::<u64>();
            pieces.extend(read);
            if is_at_end {
                break;
            }
        }
        Ok(pieces)
    }

    /// The start of `range`, and whether the file ends there.
    async fn read_some(self: &Arc<Self>, inode: Inode, range: Range<u64>) -> Result<(Vec<Bytes>, bool), ClientError> {
        for is_second_try in [false, true] {
            let connection = self.connection_for(inode).await?;
            if connection.is_local {
                break;
            }
            let cached = self.cached(inode, |entry| entry.map(range.start)).await?;
            let (is_fresh, map) = match cached {
                Some(map) if !is_second_try => (false, map),
                _ => (true, self.fetch_map(inode, range.start).await?),
            };
            if let Some(read) = self.read_mapped(&connection, inode, &map, range.clone()).await {
                return Ok(read);
            } else if is_fresh && map.extents.stripes.is_empty() {
                break;
            }
        }
        let (offset, len) = (range.start, (range.end - range.start) as u32);
        let pieces = self.ask(Query::Read { inode, offset, len }).await?.body;
        let is_at_end = pieces.iter().map(Bytes::len).sum::<usize>() < len as usize;
        Ok((pieces, is_at_end))
    }

    async fn fetch_map(self: &Arc<Self>, inode: Inode, offset: u64) -> Result<Arc<Map>, ClientError> {
        self.cache.lock().forget_map(inode, offset);
        let facts = self.ask(Query::Map { inode, offset }).await?.facts;
        let map = facts.iter().find_map(|fact| if let Fact::Map(_, map) = fact { Some(map) } else { None });
        map.filter(|map| map.range.contains(&offset)).map(Map::new).ok_or(ClientError::Garbled)
    }

    async fn read_mapped(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        inode: Inode,
        map: &Arc<Map>,
        range: Range<u64>,
    ) -> Option<(Vec<Bytes>, bool)> {
        let (size, extents) = (map.extents.size, &map.extents.extents);
        let range = range.start.min(size)..range.end.min(size).min(map.extents.range.end);
        let from = extents.partition_point(|(_, piece)| piece.end() <= range.start);
        let overlapping = extents[from..].iter().take_while(|(_, piece)| piece.start < range.end);
        let parts: Vec<Extent> =
            overlapping.map(|(id, piece)| piece.extent(inode, *id).within(range.clone())).collect();
        let stripe_of = |part: &Extent| map.extents.stripes.binary_search_by_key(&part.stripe, |placed| placed.id).ok();
        let places: Vec<usize> = parts.iter().map(stripe_of).collect::<Option<_>>()?;
        let reads: Vec<_> =
            parts.iter().zip(places).map(|(part, at)| self.read_part(connection, map, at, *part)).collect();
        let fetched: Vec<_> = stream::iter(reads).buffered(PARALLEL_READS).collect().await;
        let pieces = assemble(range.clone(), &parts, fetched.into_iter().collect::<Option<_>>()?);
        Some((pieces, range.end == size))
    }

    /// `at` is the place of the part's stripe in the map.
    async fn read_part(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        map: &Arc<Map>,
        at: usize,
        part: Extent,
    ) -> Option<Vec<Bytes>> {
        let find = || Ok::<_, Infallible>(self.stripe(connection, map, at));
        let fetch = |span: Range<usize>| {
            let memory = self.read_ahead.try_take(span.len())?;
            let (client, connection, map) = (self.clone(), connection.clone(), map.clone());
            let read = async move { client.read_stripe(&connection, (&map, at), part, span).await };
            Some(fetch_ahead(&self.world.runtime, memory, read))
        };
        let Ok(()) = connection.neighbours.note_read((&part, map.extents.size), find, fetch);
        match connection.neighbours.take(part).await {
            None => self.read_stripe(connection, (map, at), part, part.in_stripe()).await,
            pieces => pieces,
        }
    }

    fn stripe(&self, connection: &Connection, map: &Map, at: usize) -> Option<Stripe> {
        let placed = &map.extents.stripes[at];
        let layout = map.layouts[at].get_or_init(|| self.layout_of(placed)).clone()?;
        Some(connection.nodes.stripe(placed, layout)?.behind_one_link().with_memory(self.read_memory.clone()))
    }

    /// Reads `span` for the sake of `part`, and reports any damage.
    async fn read_stripe(
        self: &Arc<Self>,
        connection: &Connection,
        (map, at): (&Map, usize),
        part: Extent,
        span: Range<usize>,
    ) -> Option<Vec<Bytes>> {
        let (placed, stripe) = (&map.extents.stripes[at], self.stripe(connection, map, at)?);
        let pieces = stripe.read_data(span, &connection.line.cipher).await;
        let meter = stripe.meter();
        if !((meter.missing | meter.damaged) - meter.unknown - placed.record.bad).is_empty() {
            let (missing, damaged) = (meter.missing - meter.unknown, meter.damaged - meter.unknown);
            let generations = placed.record.generations.clone();
            self.ask(Query::Faults { stripe: placed.id, generations, missing, damaged }).await.ok();
            // The next map has the chunk marked, or in its new place.
            self.cache.lock().forget_map(part.inode, part.start);
        }
        pieces
    }

    pub(super) fn layout_of(&self, placed: &PlacedStripe) -> Option<Arc<Layout>> {
        let mut layouts = self.layouts.lock();
        if layouts.len() >= MOST_LAYOUTS {
            layouts.clear();
        }
        let layout = layouts.get(&placed.record.layout).cloned().or_else(|| placed.layout())?;
        layouts.insert(layout.id, layout.clone());
        placed.has(&layout).then_some(layout)
    }
}
