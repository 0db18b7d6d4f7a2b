//! The steps of Reed-Solomon recipes, which work in GF(2^16) through reed-solomon-simd.
//!
//! That crate's decoder has a large fixed cost and runs several times slower than its encoder. So it runs once for
//! each pattern of losses, on unit vectors, and the matrix that it reveals is then applied to the data directly.

use std::cell::RefCell;

use reed_solomon_simd::engine::{DefaultEngine, Engine, tables};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use serde::{Deserialize, Serialize};

use super::MAX_WIDTH;
use super::block::{BLOCK_BYTES, aligned};
use crate::gf::Multiplier;

/// A block holds the low bytes of this many elements, then their high bytes.
const ELEMENTS_IN_BLOCK: usize = BLOCK_BYTES / 2;
/// One element for each source of the widest stripe.
const PROBE_BYTES: usize = 2 * MAX_WIDTH;
/// What the products for one target should fit in: the first-level cache.
const PRODUCTS_BYTES: usize = 16 << 10;

const VALID_SHARDS: &str = "the counts and lengths of shards were validated";

thread_local! {
    static ENCODER: RefCell<Option<ReedSolomonEncoder>> = const { RefCell::new(None) };
    static PRODUCTS: RefCell<(DefaultEngine, Vec<u8>)> = RefCell::new((DefaultEngine::new(), Vec::new()));
}

#[derive(Serialize, Deserialize)]
pub(super) enum WideOperation {
    /// All data chunks to all parity chunks.
    Encode,
    /// A matrix with no zeros.
    Multiply { logarithms: Vec<u16>, adder: Multiplier },
}

impl WideOperation {
    /// Derives the chunks at `targets` from those at `sources`: `data` other positions of a `data` + `parity` code.
    pub(super) fn interpolate(data: usize, parity: usize, sources: &[usize], targets: &[usize]) -> Self {
        let low_byte = |element: usize| element / ELEMENTS_IN_BLOCK * BLOCK_BYTES + element % ELEMENTS_IN_BLOCK;
        let mut chunks = vec![[0; PROBE_BYTES]; data + parity];
        let mut decoder = ReedSolomonDecoder::new(data, parity, PROBE_BYTES).expect(VALID_SHARDS);
        for (element, &source) in sources.iter().enumerate() {
            chunks[source][low_byte(element)] = 1;
            match source.checked_sub(data) {
                None => decoder.add_original_shard(source, chunks[source]),
                Some(index) => decoder.add_recovery_shard(index, chunks[source]),
            }
            .expect(VALID_SHARDS);
        }
        for (position, restored) in decoder.decode().expect(VALID_SHARDS).restored_original_iter() {
            chunks[position].copy_from_slice(restored);
        }
        let (data_chunks, parity_chunks) = chunks.split_at_mut(data);
        encode(
            &data_chunks.iter().map(|chunk| chunk.as_slice()).collect::<Vec<_>>(),
            &mut parity_chunks.iter_mut().map(|chunk| chunk.as_mut_slice()).collect::<Vec<_>>(),
        );

        let mut logarithms = Vec::with_capacity(targets.len() * data);
        for chunk in targets.iter().map(|&target| &chunks[target]) {
            for low in (0..data).map(low_byte) {
                let factor = u16::from_le_bytes([chunk[low], chunk[low + ELEMENTS_IN_BLOCK]]);
                assert_ne!(factor, 0, "in an MDS code every source counts");
                logarithms.push(tables::get_exp_log().log[usize::from(factor)]);
            }
        }
        Self::Multiply { logarithms, adder: Multiplier::new(&vec![1; data]) }
    }

    pub(super) fn takes(&self, sources: usize, targets: usize) -> bool {
        let is_shaped = match self {
            Self::Encode => true,
            Self::Multiply { logarithms, adder } => (logarithms.len(), adder.cells()) == (sources * targets, sources),
        };
        is_shaped && sources > 0 && targets > 0 && sources + targets <= MAX_WIDTH
    }

    pub(super) fn apply(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        match self {
            Self::Encode => encode(sources, targets),
            Self::Multiply { logarithms, adder } => {
                for (target, logarithms) in targets.iter_mut().zip(logarithms.chunks(sources.len())) {
                    combine(sources, logarithms, adder, target);
                }
            }
        }
    }
}

fn encode(data: &[&[u8]], parity: &mut [&mut [u8]]) {
    ENCODER.with_borrow_mut(|kept| {
        let encoder = kept.get_or_insert_with(|| ReedSolomonEncoder::new(1, 1, BLOCK_BYTES).expect(VALID_SHARDS));
        encoder.reset(data.len(), parity.len(), data[0].len()).expect(VALID_SHARDS);
        for chunk in data {
            encoder.add_original_shard(chunk).expect(VALID_SHARDS);
        }
        for (chunk, computed) in parity.iter_mut().zip(encoder.encode().expect(VALID_SHARDS).recovery_iter()) {
            chunk.copy_from_slice(computed);
        }
    });
}

/// The engine multiplies only in place, so each source is copied and scaled, and the copies are added up.
fn combine(sources: &[&[u8]], logarithms: &[u16], adder: &Multiplier, target: &mut [u8]) {
    let piece_bytes = (PRODUCTS_BYTES / sources.len()).next_multiple_of(16 * BLOCK_BYTES);
    PRODUCTS.with_borrow_mut(|(engine, backing)| {
        for (start, piece) in (0..).step_by(piece_bytes).zip(target.chunks_mut(piece_bytes)) {
            let mut products: [&[u8]; MAX_WIDTH] = [&[]; MAX_WIDTH];
            let buffers = aligned(backing, sources.len() * piece.len()).chunks_mut(piece.len());
            for (term, buffer) in buffers.enumerate() {
                buffer.copy_from_slice(&sources[term][start..start + piece.len()]);
                engine.mul(buffer.as_chunks_mut().0, logarithms[term]);
                products[term] = buffer;
            }
            adder.apply(&products[..sources.len()], &mut [piece]);
        }
    });
}
