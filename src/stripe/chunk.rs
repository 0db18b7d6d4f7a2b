//! The bytes of one chunk: a header with a tag for each block, then the symbols.
//!
//! A tag is keyed by pool, stripe, position, generation and block, so a block that is sound but
//! belongs elsewhere fails like a damaged one.

use std::ops::Range;

use bytes::Bytes;
use mendfs_base::buffer::{Buffer, PAGE_BYTES};
use mendfs_base::cache::Cache;
use mendfs_base::format::{self, FormatError, Magic, PREAMBLE_BYTES};
use mendfs_node::{Folder, ObjectName, PoolId};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::StripeId;

const MAGIC: Magic = b"mendchnx";
/// That of chunks whose tags are BLAKE3 hashes of the blocks themselves. Every chunk's key is made from it.
const FIRST_MAGIC: Magic = b"mendchnk";
/// A disk reads this much about as quickly as a page, and a full chunk's tags fit in one.
pub(super) const BLOCK_BYTES: usize = 16 << 10;
const TAG_BYTES: usize = 16;
const SHARD_PREFIX: &str = "part-";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ChunkId {
    pub stripe: StripeId,
    pub position: u8,
    pub generation: u64,
}

impl ChunkId {
    pub fn name(self) -> ObjectName {
        let file = format!("{:x}-{:x}-{:016x}", self.stripe.0, self.position, self.generation);
        if self.stripe.is_shards() {
            ObjectName { folder: Folder::Meta, file: format!("{SHARD_PREFIX}{file}") }
        } else {
            ObjectName { folder: Folder::Chunks(self.stripe.folder()), file }
        }
    }

    /// The chunk with this file name, if it is one that mendfs would give.
    pub fn parse(file: &str) -> Option<Self> {
        let numbers = file.strip_prefix(SHARD_PREFIX).unwrap_or(file);
        let mut fields = numbers.split('-').map(|field| u64::from_str_radix(field, 16).ok());
        let (stripe, position, generation) = (fields.next()??, fields.next()??, fields.next()??);
        let id = Self { stripe: StripeId(stripe), position: position.try_into().ok()?, generation };
        (id.name().file == file).then_some(id)
    }

    pub(super) fn key(self, pool: PoolId) -> ChunkKey {
        let mut hasher = blake3::Hasher::new();
        hasher.update(FIRST_MAGIC).update(&pool.0.to_le_bytes()).update(&self.stripe.0.to_le_bytes());
        hasher.update(&[self.position]).update(&self.generation.to_le_bytes());
        ChunkKey(hasher.finalize().into())
    }
}

#[derive(Clone, Copy)]
pub(super) struct ChunkKey([u8; 32]);

/// The table of tags in a chunk's header.
#[derive(Clone)]
pub struct Tags {
    table: Bytes,
    /// Whether a tag is made from the block's XXH3 digest, which takes a tenth of the time.
    are_of_digests: bool,
}

impl Tags {
    pub(super) fn bytes(&self) -> usize {
        self.table.len()
    }

    fn fit(&self, key: ChunkKey, number: usize, block: &[u8]) -> bool {
        let tag = if self.are_of_digests { key.tag_of_digest(number, block) } else { key.tag(number, block) };
        self.table[number * TAG_BYTES..][..TAG_BYTES] == tag
    }
}

impl ChunkKey {
    fn tag_of_digest(self, block: usize, bytes: &[u8]) -> [u8; TAG_BYTES] {
        self.tag(block, &XxHash3_128::oneshot(bytes).to_le_bytes())
    }

    fn tag(self, block: usize, bytes: &[u8]) -> [u8; TAG_BYTES] {
        let mut key = self.0;
        key[..8].copy_from_slice(&(block as u64).to_le_bytes());
        let hash = blake3::keyed_hash(&key, bytes);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }
}

/// The shape of a chunk. Blocks never span symbols, so any symbol can be verified alone.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Geometry {
    pub symbols: usize,
    pub symbol_bytes: usize,
}

impl Geometry {
    pub fn payload_bytes(self) -> usize {
        self.symbols * self.symbol_bytes
    }

    pub fn file_bytes(self) -> u64 {
        (self.header_bytes() + self.payload_bytes()) as u64
    }

    pub(super) fn header_bytes(self) -> usize {
        let used = PREAMBLE_BYTES + self.table_bytes();
        if self.symbol_bytes.is_multiple_of(PAGE_BYTES) { used.next_multiple_of(PAGE_BYTES) } else { used }
    }

    fn table_bytes(self) -> usize {
        self.symbols * self.symbol_bytes.div_ceil(BLOCK_BYTES) * TAG_BYTES
    }

    /// The number and the payload range of the block that holds `offset`.
    pub(super) fn block_at(self, offset: usize) -> (usize, Range<usize>) {
        let (symbol, column) = (offset / self.symbol_bytes, offset % self.symbol_bytes / BLOCK_BYTES);
        let start = symbol * self.symbol_bytes + column * BLOCK_BYTES;
        let end = (start + BLOCK_BYTES).min((symbol + 1) * self.symbol_bytes);
        (symbol * self.symbol_bytes.div_ceil(BLOCK_BYTES) + column, start..end)
    }

    /// The whole blocks that cover a non-empty `range`.
    pub(super) fn cover(self, range: &Range<usize>) -> Range<usize> {
        self.block_at(range.start).1.start..self.block_at(range.end - 1).1.end
    }

    /// The payload ranges that hold the `columns` of some symbols, which are sorted.
    pub(super) fn runs(self, symbols: &[usize], columns: &Range<usize>) -> Vec<Range<usize>> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for symbol in symbols {
            let start = symbol * self.symbol_bytes + columns.start;
            match ranges.last_mut() {
                Some(last) if last.end == start => last.end += columns.len(),
                _ => ranges.push(start..start + columns.len()),
            }
        }
        ranges
    }

    /// Where payload ranges lie in the file, after the header if that is wanted too.
    pub(super) fn in_file(self, ranges: &[Range<usize>], with_header: bool) -> Vec<Range<u64>> {
        let header_bytes = self.header_bytes() as u64;
        let payload = ranges.iter().map(|range| header_bytes + range.start as u64..header_bytes + range.end as u64);
        with_header.then_some(0..header_bytes).into_iter().chain(payload).collect()
    }

    /// Cuts `bytes`, which are whole blocks from payload `offset` on, into numbered blocks.
    fn blocks(self, mut offset: usize, mut bytes: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
        std::iter::from_fn(move || {
            let (number, range) = self.block_at(offset);
            let (block, rest) = bytes.split_at_checked(range.len())?;
            (offset, bytes) = (range.end, rest);
            Some((number, block))
        })
    }

    /// The header for a payload that is given as runs of whole symbols.
    pub(super) fn header(self, key: ChunkKey, payload: &[Bytes]) -> Bytes {
        let mut header = Buffer::zeroed(self.header_bytes());
        header[..PREAMBLE_BYTES].copy_from_slice(&format::preamble(MAGIC));
        let mut offset = 0;
        for part in payload {
            for (number, block) in self.blocks(offset, part) {
                header[PREAMBLE_BYTES + number * TAG_BYTES..][..TAG_BYTES]
                    .copy_from_slice(&key.tag_of_digest(number, block));
            }
            offset += part.len();
        }
        assert_eq!(offset, self.payload_bytes());
        header.freeze()
    }

    /// The table of tags in a header as read.
    pub(super) fn tags(self, header: &[u8]) -> Result<Tags, FormatError> {
        let are_of_digests = !header.starts_with(FIRST_MAGIC);
        let rest = format::strip_preamble(if are_of_digests { MAGIC } else { FIRST_MAGIC }, header)?;
        match rest.split_at_checked(self.table_bytes()) {
            Some((table, padding)) if *padding == [0; PAGE_BYTES][..padding.len().min(PAGE_BYTES)] => {
                Ok(Tags { table: Bytes::copy_from_slice(table), are_of_digests })
            }
            _ => Err(FormatError::Damaged),
        }
    }

    pub(super) fn verify_all(self, key: ChunkKey, tags: &Tags, ranges: &[Range<usize>], parts: &[Bytes]) -> bool {
        ranges.len() == parts.len()
            && ranges.iter().zip(parts).all(|(range, bytes)| self.verify(key, tags, range, bytes))
    }

    /// Whether `bytes` are exactly what was stored at `range`, which is whole blocks.
    pub(super) fn verify(self, key: ChunkKey, tags: &Tags, range: &Range<usize>, bytes: &[u8]) -> bool {
        bytes.len() == range.len()
            && self.blocks(range.start, bytes).all(|(number, block)| tags.fit(key, number, block))
    }
}

/// Cuts runs of symbols into single ones.
pub(super) fn split_symbols(runs: &[Bytes], width: usize) -> Vec<Bytes> {
    runs.iter().flat_map(|run| run.chunks(width).map(|symbol| run.slice_ref(symbol))).collect()
}

/// The tags of chunks read lately, which spare a small read its second I/O.
pub type TagCache = Cache<ChunkId, Tags>;

/// Reads `bytes` as the shape of a chunk and then the chunk: as they are, and again behind a sound preamble.
/// Returns whether a header was accepted.
#[cfg(feature = "test-support")]
pub fn parse_untrusted(bytes: &[u8]) -> bool {
    let [symbols, grains, chunk @ ..] = bytes else { return false };
    let geometry = Geometry { symbols: usize::from(*symbols) + 1, symbol_bytes: (usize::from(*grains) + 1) * 128 };
    let key = ChunkId { stripe: StripeId(1), position: 0, generation: 0 }.key(PoolId(1));
    let has_header = |chunk: &[u8]| {
        let (header, payload) = chunk.split_at(geometry.header_bytes().min(chunk.len()));
        let Ok(tags) = geometry.tags(header) else { return false };
        let blocks = geometry.cover(&(0..payload.len().clamp(1, geometry.payload_bytes())));
        assert!(!geometry.verify(key, &tags, &blocks, payload), "a block passes with a tag that was made up");
        true
    };
    has_header(chunk) | has_header(&[&format::preamble(MAGIC), chunk].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHUNK: ChunkId = ChunkId { stripe: StripeId(77), position: 3, generation: 9 };

    #[test]
    fn a_block_verifies_only_in_its_own_place() {
        let geometry = Geometry { symbols: 2, symbol_bytes: BLOCK_BYTES + 64 };
        let payload = Bytes::from(vec![7; geometry.payload_bytes()]);
        let key = CHUNK.key(PoolId(1));
        let tags = geometry.tags(&geometry.header(key, std::slice::from_ref(&payload))).unwrap();
        let whole = 0..payload.len();
        assert!(geometry.verify(key, &tags, &whole, &payload));
        assert!(!geometry.verify(key, &tags, &whole, &payload[1..]));
        assert_ne!(tags.table[..TAG_BYTES], tags.table[2 * TAG_BYTES..3 * TAG_BYTES], "equal blocks in other places");
        for other in [
            CHUNK.key(PoolId(2)),
            ChunkId { stripe: StripeId(78), ..CHUNK }.key(PoolId(1)),
            ChunkId { position: 4, ..CHUNK }.key(PoolId(1)),
            ChunkId { generation: 10, ..CHUNK }.key(PoolId(1)),
        ] {
            assert!(!geometry.verify(other, &tags, &whole, &payload));
        }
    }

    #[test]
    fn no_flipped_bit_of_a_block_passes() {
        let (geometry, key) = (Geometry { symbols: 1, symbol_bytes: 2048 }, CHUNK.key(PoolId(1)));
        let tags = geometry.tags(&geometry.header(key, &[vec![0; 2048].into()])).unwrap();
        for bit in (0..8 * 2048).step_by(3) {
            let mut block = [0; 2048];
            block[bit / 8] = 1 << (bit % 8);
            assert!(!geometry.verify(key, &tags, &(0..2048), &block), "bit {bit}");
        }
    }

    #[test]
    fn only_our_own_names_parse() {
        assert_eq!(ChunkId::parse(&CHUNK.name().file), Some(CHUNK));
        for name in ["", "4d-3", "4d-3-9", "04d-3-0000000000000009", "4d-3-0000000000000009-1", "notes"] {
            assert_eq!(ChunkId::parse(name), None, "{name}");
        }
    }
}
