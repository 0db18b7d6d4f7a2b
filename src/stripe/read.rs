//! Reading a range of a stripe's data: straight from its chunks if possible, else by decoding.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_base::buffer::{Buffer, slice};
use mendfs_base::tasks::offload;
use mendfs_codes::{Positions, Reader, Recipe, Symbol};
use mendfs_node::{in_place, is_in_place};

use super::fetch::{Awaited, Miss};
use super::{Geometry, Stripe};

/// A node with no `bandwidth` is weighed as one of this many bytes a second.
const UNLIMITED_RATE: u64 = 1 << 30;

/// A decode that reads no more than this does not queue behind the long ones.
const SHORT_DECODE_BYTES: usize = 256 << 10;

/// The chunks that let an attempt down.
type Misses = Vec<(usize, Miss)>;

enum Route {
    /// Payload ranges by position, in the order of the data.
    Direct(Vec<(usize, Range<usize>)>),
    /// With the data symbols that its recipe gives. It reads the other wanted ones as they are.
    Decode(Arc<Reader>, Vec<usize>),
}

impl Stripe {
    /// The data at `range`, in pieces; `None` if too few chunks can be read.
    #[boxed]
    pub async fn read(&self, range: Range<usize>) -> Option<Vec<Bytes>> {
        if range.is_empty() || range.end > self.padded_bytes() {
            return range.is_empty().then(Vec::new);
        }
        if is_in_place()
            && let Some(bytes) = self.read_if_open(&range)
        {
            return Some(vec![bytes]);
        }
        // A short read across the edge of two symbols would otherwise decode both in full.
        let edge = (range.start + 1).next_multiple_of(self.symbol_bytes());
        let whole = if edge < range.end && range.len() < self.symbol_bytes() / 2 {
            let (before, after) = tokio::join!(self.read_around(range.start..edge), self.read_around(edge..range.end));
            before.zip(after).map(|(before, after)| [before, after].concat())
        } else {
            self.read_around(range.clone()).await
        };
        match whole {
            None if !self.meter().damaged.is_empty() => self.read_block_by_block(range).await,
            whole => whole,
        }
    }

    /// The shortcut for the commonest short read: from one sound chunk whose file is open, in one system call. `None`
    /// leaves any other read, and every fault, to the long way.
    fn read_if_open(&self, range: &Range<usize>) -> Option<Bytes> {
        // Hot data is read from whichever nodes are least busy.
        if self.layout.is_hot() {
            return None;
        }
        let spans = self.home_spans(
            Positions::all(self.links.len()) - self.record.bad - self.avoided,
            &self.symbols_of(range),
            range,
        )?;
        let [(position, span)] = &spans[..] else { return None };
        let blocks = self.geometry(*position).cover(span);
        Some(self.fetch_if_open(*position, &blocks)?.slice(span.start - blocks.start..span.end - blocks.start))
    }

    fn symbols_of(&self, range: &Range<usize>) -> Vec<usize> {
        (range.start / self.symbol_bytes()..range.end.div_ceil(self.symbol_bytes())).collect()
    }

    /// All the data with its padding, as one piece.
    #[boxed]
    pub async fn read_padded(&self) -> Option<Bytes> {
        let pieces = self.read(0..self.padded_bytes()).await?;
        Some(offload(self.padded_bytes(), move || Buffer::joined(&pieces, 0).freeze()).await)
    }

    /// More chunks may be damaged than the code can lose, as long as they are damaged in different blocks.
    async fn read_block_by_block(&self, mut range: Range<usize>) -> Option<Vec<Bytes>> {
        let mut pieces = Vec::new();
        while !range.is_empty() {
            let end = self.data_geometry().block_at(range.start).1.end.min(range.end);
            pieces.extend(self.read_around(range.start..end).await?);
            range.start = end;
        }
        Some(pieces)
    }

    /// Tries ever less promising sets of chunks, leaving out each that fails.
    async fn read_around(&self, range: Range<usize>) -> Option<Vec<Bytes>> {
        let wanted = self.symbols_of(&range);
        let (mut failed, mut slow) = (self.avoided, self.shunned());
        loop {
            let (candidates, sound) = (self.reachable() - failed, self.intact() - failed);
            let tiers = [sound - slow, sound, candidates];
            let (tier, route) = tiers
                .iter()
                .enumerate()
                .find_map(|(tier, &usable)| Some((tier, self.route(usable, sound - slow, &wanted, &range)?)))?;
            let impatient = tier == 0 && self.layout.code.margin(tiers[0]).is_some_and(|margin| margin > 0);
            let attempt = match route {
                Route::Direct(spans) => self.read_direct(spans, impatient).await,
                Route::Decode(reader, decoded) => self.decode(reader, &decoded, &range, impatient).await,
            };
            match attempt {
                Ok(pieces) => return Some(pieces),
                Err(misses) => misses.into_iter().for_each(|(position, miss)| match miss {
                    Miss::Failed => failed.insert(position),
                    Miss::Slow => slow.insert(position),
                }),
            }
        }
    }

    fn route(&self, usable: Positions, best: Positions, wanted: &[usize], range: &Range<usize>) -> Option<Route> {
        let chosen = match wanted {
            [symbol] => self.least_loaded_recovery_set(*symbol, usable, range.len()).unwrap_or(usable),
            _ => usable,
        };
        if let Some(spans) = self.home_spans(chosen, wanted, range) {
            return Some(Route::Direct(spans));
        }
        let preference: Vec<usize> = (chosen & best).iter().chain((chosen - best).iter()).collect();
        self.decoding_the_missing(&preference, wanted)
            .or_else(|| Some(Route::Decode(self.layout.code.reader(&preference, wanted)?, wanted.to_vec())))
    }

    /// Spares copying the symbols that are stored as they are, if decoding the others reads them all anyway.
    fn decoding_the_missing(&self, preference: &[usize], wanted: &[usize]) -> Option<Route> {
        let code = &self.layout.code;
        let usable_home = |symbol: usize| code.home(symbol).filter(|home| preference.contains(&home.position));
        let homes: Vec<Symbol> = wanted.iter().filter_map(|&symbol| usable_home(symbol)).collect();
        // A shorter read seldom needs all of them.
        if homes.is_empty() || wanted.len() < code.data_symbols() {
            return None;
        }
        let missing: Vec<usize> = wanted.iter().copied().filter(|&symbol| usable_home(symbol).is_none()).collect();
        let at_home: Positions = homes.iter().map(|home| home.position).collect();
        let reader = code.reader(&at_home.iter().chain(preference.iter().copied()).collect::<Vec<_>>(), &missing)?;
        homes.iter().all(|home| reader.reads.binary_search(home).is_ok()).then_some(Route::Decode(reader, missing))
    }

    /// Prices each node by how long its queue would take, so that readers converge on a split that serves them all.
    fn least_loaded_recovery_set(&self, symbol: usize, usable: Positions, bytes: usize) -> Option<Positions> {
        let seconds = |position: usize| {
            let link = &self.links[position];
            let queued_bytes = link.counters.awaited_bytes.load(Relaxed) + bytes as u64;
            queued_bytes as f64 / link.throttle.rate().unwrap_or(UNLIMITED_RATE) as f64
        };
        let sets = self.layout.code.recovery_sets(symbol).iter().filter(|&&set| (set - usable).is_empty());
        let priced = sets.map(|&set| (set.iter().map(seconds).sum::<f64>(), set));
        priced.min_by(|left, right| left.0.total_cmp(&right.0)).map(|(_, set)| set)
    }

    fn home_spans(
        &self,
        usable: Positions,
        wanted: &[usize],
        range: &Range<usize>,
    ) -> Option<Vec<(usize, Range<usize>)>> {
        let mut spans: Vec<(usize, Range<usize>)> = Vec::new();
        for &symbol in wanted {
            let home = self.layout.code.home(symbol).filter(|home| usable.contains(home.position))?;
            let (from, to) = (symbol * self.symbol_bytes(), home.index * self.symbol_bytes());
            let start = to + range.start.saturating_sub(from);
            let end = to + (range.end - from).min(self.symbol_bytes());
            match spans.last_mut() {
                Some((position, last)) if *position == home.position && last.end == start => last.end = end,
                _ => spans.push((home.position, start..end)),
            }
        }
        Some(spans)
    }

    async fn read_direct(&self, spans: Vec<(usize, Range<usize>)>, impatient: bool) -> Result<Vec<Bytes>, Misses> {
        let reads = spans.into_iter().map(|(position, span)| async move {
            let _awaited = Awaited::new(&self.links[position], span.len());
            let blocks = self.geometry(position).cover(&span);
            let wanted = span.start - blocks.start..span.end - blocks.start;
            let fetched =
                self.fetch(position, Vec::from([blocks]), impatient).await.map_err(|miss| (position, miss))?;
            let piece = vec![fetched[0].slice(wanted)];
            self.transmit(position, &piece).await;
            Ok(piece)
        });
        all_or_misses(join_all(reads).await)
    }

    async fn decode(
        &self,
        reader: Arc<Reader>,
        decoded: &[usize],
        range: &Range<usize>,
        impatient: bool,
    ) -> Result<Vec<Bytes>, Misses> {
        let (offset, wanted) = (range.start % self.symbol_bytes(), self.symbols_of(range));
        let columns = if wanted.len() == 1 {
            self.data_geometry().cover(&(offset..offset + range.len()))
        } else {
            0..self.symbol_bytes()
        };
        let (width, input_bytes) = (columns.len(), reader.reads.len() * columns.len());
        // Hot data is decoded from a few chunks, which were chosen by their queues as they are now.
        let takes_turns = input_bytes > SHORT_DECODE_BYTES && !self.layout.is_hot();
        let _memory = match self.memory.as_ref().filter(|_| takes_turns) {
            Some(memory) => Some(memory.decoding.take(input_bytes).await),
            None => None,
        };
        let reads = reader.reads.chunk_by(|left, right| left.position == right.position).map(|run| {
            let (position, columns) = (run[0].position, &columns);
            let indexes: Vec<usize> = run.iter().map(|symbol| symbol.index).collect();
            async move {
                let _awaited = Awaited::new(&self.links[position], indexes.len() * columns.len());
                let fetched = self.fetch_symbols(position, &indexes, columns, impatient).await;
                let fetched = fetched.map_err(|miss| (position, miss))?;
                self.transmit(position, &fetched).await;
                Ok(fetched)
            }
        });
        let inputs = all_or_misses(in_place(false, join_all(reads.collect::<Vec<_>>())).await)?;
        let (own, count) = (reader.clone(), decoded.len());
        let (outputs, inputs) = offload(input_bytes, move || (run(&own.recipe, &inputs, count, width), inputs)).await;
        let piece = |symbol: &usize| match decoded.binary_search(symbol) {
            Ok(output) => outputs.slice(output * width..(output + 1) * width),
            Err(_) => {
                let input = self.layout.code.home(*symbol).and_then(|home| reader.reads.binary_search(&home).ok());
                inputs[input.expect("the route reads what it does not decode")].clone()
            }
        };
        let pieces: Vec<Bytes> =
            if count == wanted.len() { vec![outputs.clone()] } else { wanted.iter().map(piece).collect() };
        Ok(slice(&pieces, offset - columns.start..offset - columns.start + range.len()))
    }

    /// The stripe's data, seen as one long chunk.
    fn data_geometry(&self) -> Geometry {
        Geometry { symbols: self.layout.code.data_symbols(), symbol_bytes: self.symbol_bytes() }
    }
}

/// Runs a recipe, and returns its `outputs` symbols of `width` bytes side by side.
pub(super) fn run(recipe: &Recipe, inputs: &[Bytes], outputs: usize, width: usize) -> Bytes {
    let mut buffer = Buffer::for_overwrite(outputs * width);
    let inputs: Vec<&[u8]> = inputs.iter().map(|input| &input[..]).collect();
    recipe.run(&inputs, &mut buffer.chunks_mut(width).collect::<Vec<_>>());
    buffer.freeze()
}

fn all_or_misses(outcomes: Vec<Result<Vec<Bytes>, (usize, Miss)>>) -> Result<Vec<Bytes>, Misses> {
    let misses: Misses = outcomes.iter().filter_map(|outcome| outcome.as_ref().err().copied()).collect();
    if misses.is_empty() { Ok(outcomes.into_iter().flatten().flatten().collect()) } else { Err(misses) }
}
