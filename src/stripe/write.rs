//! Encoding a stripe and storing its chunks.

use std::ops::Range;

use bytes::Bytes;
use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_base::buffer::Buffer;
use mendfs_base::tasks::offload;
use mendfs_base::text::chain;
use mendfs_codes::{Code, Positions, Symbol};
use mendfs_node::NodeError;

use super::Stripe;
use super::read::run;

/// Which chunks a write made durable.
#[derive(Default)]
pub struct PutOutcome {
    pub stored: Positions,
    /// Those that their node refused for lack of space.
    pub full: Positions,
}

/// A chunk's payload, as runs of whole symbols.
pub(super) type Payload = Vec<Bytes>;

impl Stripe {
    /// Encodes `data` and stores the chunks at `positions`. Bytes of `data` past the record's length are padding.
    #[boxed]
    pub async fn write(&self, data: Bytes, positions: Positions) -> PutOutcome {
        let (code, symbol_bytes) = (self.layout.code.clone(), self.symbol_bytes());
        self.put(positions, self.padded_bytes(), move || {
            let mut payloads = encode(&code, data, symbol_bytes);
            positions.iter().map(|position| std::mem::take(&mut payloads[position])).collect()
        })
        .await
    }

    /// Flips a bit of a chunk's file, and gives it the tags to match.
    #[cfg(feature = "test-support")]
    pub fn miscompute(&self, position: usize, file: &mut Vec<u8>) {
        let (geometry, key) = (self.geometry(position), self.chunk(position).key(self.links[position].identity.pool));
        let mut payload = file.split_off(geometry.header_bytes());
        let at = 100.min(payload.len() - 1);
        payload[at] ^= 1;
        *file = [&geometry.header(key, &[payload.clone().into()])[..], &payload].concat();
    }

    /// Stores the payloads that `make` computes from `work_bytes` of input, one for each of `positions`.
    ///
    /// Coding and hashing share one trip to another thread, while the bytes are still in its cache.
    pub(super) async fn put(
        &self,
        positions: Positions,
        work_bytes: usize,
        make: impl FnOnce() -> Vec<Payload> + Send + 'static,
    ) -> PutOutcome {
        let shapes: Vec<_> =
            positions.iter().map(|at| (self.geometry(at), self.chunk(at).key(self.links[at].identity.pool))).collect();
        let files = offload(work_bytes, move || {
            let with_header = |(mut parts, (geometry, key)): (Payload, (super::Geometry, _))| {
                parts.insert(0, geometry.header(key, &parts));
                parts
            };
            make().into_iter().zip(shapes).map(with_header).collect::<Vec<_>>()
        });
        let puts = positions.iter().zip(files.await).map(|(position, parts)| async move {
            (position, self.links[position].put(self.chunk(position).name(), parts).await)
        });
        let mut outcome = PutOutcome::default();
        for (position, put) in join_all(puts.collect::<Vec<_>>()).await {
            match put {
                Ok(()) => outcome.stored.insert(position),
                Err(error) => {
                    tracing::debug!(stripe = self.id.0, position, "cannot store a chunk: {}", chain(&error));
                    if matches!(*error, NodeError::Full(_)) {
                        outcome.full.insert(position);
                    }
                }
            }
        }
        outcome
    }
}

/// The payload of every position. Data symbols are shared with `data`, not copied.
pub(super) fn encode(code: &Code, data: Bytes, symbol_bytes: usize) -> Vec<Payload> {
    let padded_bytes = symbol_bytes * code.data_symbols();
    let data = if data.len() >= padded_bytes { data } else { Buffer::joined(&[data], padded_bytes).freeze() };
    let span = |symbols: Range<usize>| symbols.start * symbol_bytes..symbols.end * symbol_bytes;
    let inputs: Vec<Bytes> = (0..code.data_symbols()).map(|symbol| data.slice(span(symbol..symbol + 1))).collect();
    let encoder = code.encoder();
    let coded = run(&encoder.recipe, &inputs, encoder.outputs.len(), symbol_bytes);

    let newcomers = (0..code.data_symbols()).filter_map(|symbol| Some((code.home(symbol)?, false, symbol)));
    let outputs = encoder.outputs.iter().enumerate().map(|(output, &stored)| (stored, true, output));
    let mut sources: Vec<(Symbol, bool, usize)> = newcomers.chain(outputs).collect();
    sources.sort_unstable();
    let mut payloads = vec![Payload::new(); code.width()];
    let follows = |left: &(Symbol, bool, usize), right: &(Symbol, bool, usize)| {
        (left.0.position, left.1, left.2 + 1) == (right.0.position, right.1, right.2)
    };
    for run in sources.chunk_by(follows) {
        let (stored, is_coded, first) = run[0];
        payloads[stored.position].push(if is_coded { &coded } else { &data }.slice(span(first..first + run.len())));
    }
    payloads
}
