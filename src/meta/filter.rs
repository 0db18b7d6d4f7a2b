//! A Bloom filter over the keys of a part, which spares most lookups the parts that lack their key.

const BITS_A_KEY: usize = 10;
const PROBES: u64 = 6;

/// A key, hashed once for all filters. The function is stored: FNV-1a, and then the finaliser of SplitMix64.
#[derive(Clone, Copy)]
pub(super) struct KeyHash(u64);

impl KeyHash {
    pub(super) fn of(key: &[u8]) -> Self {
        let mut hash = key
            .iter()
            .fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(hash ^ hash >> 31)
    }

    pub(super) fn among(self, slots: usize) -> usize {
        (self.0 % slots as u64) as usize
    }

    fn bits(self, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
        let (first, step) = (self.0 >> 32, self.0 & 0xffff_ffff);
        (0..PROBES).map(move |probe| {
            let bit = (first + probe * step) % (8 * filter_bytes as u64);
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }

    pub(super) fn may_be_in(self, filter: &[u8]) -> bool {
        filter.is_empty() || self.bits(filter.len()).all(|(byte, mask)| filter[byte] & mask != 0)
    }
}

pub(super) fn build(keys: &[KeyHash]) -> Vec<u8> {
    let mut filter = vec![0; (keys.len() * BITS_A_KEY).div_ceil(8)];
    for key in keys {
        key.bits(filter.len()).for_each(|(byte, mask)| filter[byte] |= mask);
    }
    filter
}
