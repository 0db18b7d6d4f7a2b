//! Short stand-ins for symbols, by which a scrub checks the parities of chunks that stay on their servers.
//!
//! The mount compares fingerprints that different releases have made, so every step here is part of the protocol. That
//! is why the generator is written out: `rand` may change its output in any release, or by a feature.

use bytes::Bytes;

use crate::layout::SYMBOL_GRAIN_BYTES;

/// A fingerprint is one part in this many of its symbol, within the bounds below.
const DIVISOR: usize = 64;
const FEWEST_GRAINS: usize = 4;
const MOST_GRAINS: usize = 16;

pub(crate) fn fingerprint_bytes(symbol_bytes: usize) -> usize {
    (symbol_bytes / SYMBOL_GRAIN_BYTES / DIVISOR).clamp(FEWEST_GRAINS, MOST_GRAINS) * SYMBOL_GRAIN_BYTES
}

/// The fingerprints of symbols, side by side. Each grain of a symbol is added to one of its fingerprint, which the seed
/// picks alike for all symbols. Every code treats each grain on its own and linearly, so the fingerprints of a stripe
/// are a stripe too.
pub(crate) fn fingerprints(symbols: &[Bytes], seed: u64) -> Bytes {
    let symbol_bytes = symbols.first().map_or(0, Bytes::len);
    let (width, mut picker) = (fingerprint_bytes(symbol_bytes), Picker::new(seed));
    let grains = (width / SYMBOL_GRAIN_BYTES) as u32;
    let picks: Vec<u8> = (0..symbol_bytes / SYMBOL_GRAIN_BYTES).map(|_| picker.below(grains) as u8).collect();
    let mut folded = vec![0; symbols.len() * width];
    for (symbol, print) in symbols.iter().zip(folded.chunks_mut(width)) {
        let print = print.as_chunks_mut::<SYMBOL_GRAIN_BYTES>().0;
        for (grain, &pick) in symbol.as_chunks::<SYMBOL_GRAIN_BYTES>().0.iter().zip(&picks) {
            print[usize::from(pick)].iter_mut().zip(grain).for_each(|(sum, byte)| *sum ^= byte);
        }
    }
    folded.into()
}

/// Blackman and Vigna's xoshiro256++, seeded by SplitMix64.
struct Picker([u64; 4]);

impl Picker {
    fn new(seed: u64) -> Self {
        let stir = |word: u64, shift: u32, factor: u64| (word ^ word >> shift).wrapping_mul(factor);
        Self([1u64, 2, 3, 4].map(|step| {
            let counter = seed.wrapping_add(step.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            stir(stir(stir(counter, 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb), 31, 1)
        }))
    }

    /// The upper half of the next output.
    fn draw(&mut self) -> u32 {
        let [a, b, c, d] = self.0;
        self.0 = [a ^ b ^ d, a ^ b ^ c, a ^ c ^ b << 17, (b ^ d).rotate_left(45)];
        (a.wrapping_add(d).rotate_left(23).wrapping_add(a) >> 32) as u32
    }

    /// Canon's method: `count` times a random fraction, which gets 32 more bits only if they could change the result.
    fn below(&mut self, count: u32) -> u32 {
        let mut product = u64::from(self.draw()) * u64::from(count);
        if product as u32 > count.wrapping_neg() {
            product += (u64::from(self.draw()) * u64::from(count)) >> 32;
        }
        (product >> 32) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mendfs_node::contract::pattern;

    #[test]
    fn fingerprints_are_those_of_every_release() {
        let mut all = blake3::Hasher::new();
        for grains in [1, 3, 320, 448, 832, 1024, 4096] {
            let symbol_bytes = grains * SYMBOL_GRAIN_BYTES;
            let data = pattern(2 * symbol_bytes);
            for seed in [0, 1, u64::MAX] {
                all.update(&fingerprints(&[data.slice(..symbol_bytes), data.slice(symbol_bytes..)], seed));
            }
        }
        assert_eq!(&all.finalize().to_hex()[..32], "aab6f67a81daba6e8490f6e78e4f1ee2");
    }

    /// With a count that a fingerprint has, that happens once in some hundred million picks.
    #[test]
    fn picks_that_take_a_second_draw_are_those_of_every_release() {
        let mut picker = Picker::new(7);
        let sum: u64 = (0..1000).map(|_| u64::from(picker.below(3_000_000_001))).sum();
        assert_eq!(sum, 1_467_607_750_237);
    }
}
