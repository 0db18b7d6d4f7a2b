//! Compressing single frames, and giving up on data that does not shrink.

use std::borrow::Cow;
use std::cell::RefCell;

use mendfs_planner::config::Compression;
use zstd::bulk::{Compressor, Decompressor};

const ZSTD_LEVEL: i32 = 3;
/// After each frame in a row that does not shrink, twice as many go untried, up to this many.
const MOST_UNTRIED: usize = 8;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(ZSTD_LEVEL).ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub(super) struct FrameCompressor {
    compression: Compression,
    /// How many frames went untried after the last failure, and how many are yet to.
    pause: usize,
    left: usize,
}

impl FrameCompressor {
    pub(super) fn new(compression: Compression) -> Self {
        Self { compression, pause: 0, left: 0 }
    }

    /// Something shorter than the frame, or else the frame.
    pub(super) fn squeeze<'a>(&mut self, frame: &'a [u8]) -> Cow<'a, [u8]> {
        if self.left > 0 {
            self.left -= 1;
            return frame.into();
        }
        let squeezed = match self.compression {
            Compression::Lz4 => Some(lz4_flex::block::compress(frame)),
            Compression::Zstd => COMPRESSOR.with_borrow_mut(|zstd| zstd.as_mut()?.compress(frame).ok()),
            _ => None,
        };
        let squeezed = squeezed.filter(|squeezed| squeezed.len() < frame.len());
        self.pause = if squeezed.is_some() { 0 } else { (2 * self.pause).clamp(1, MOST_UNTRIED) };
        self.left = self.pause;
        squeezed.map_or(frame.into(), Cow::Owned)
    }
}

/// Whether `squeezed` gives exactly as much as `frame` takes. It never gives more, whatever it claims.
pub(super) fn expand(compression: Compression, squeezed: &[u8], frame: &mut [u8]) -> bool {
    let len = match compression {
        Compression::Lz4 => lz4_flex::block::decompress_into(squeezed, frame).ok(),
        Compression::Zstd => DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(squeezed, frame).ok()),
        _ => None,
    };
    len == Some(frame.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_claims_more_or_less_than_its_place_is_refused() {
        for compression in [Compression::Lz4, Compression::Zstd] {
            let squeezed = |len| FrameCompressor::new(compression).squeeze(&vec![7; len]).into_owned();
            let mut frame = [0; 1000];
            assert!(expand(compression, &squeezed(1000), &mut frame) && frame == [7; 1000]);
            assert!([999, 1001, 1 << 22].iter().all(|&len| !expand(compression, &squeezed(len), &mut frame)));
        }
        // The header of a zstd frame of an exbibyte.
        assert!(!expand(Compression::Zstd, b"\x28\xb5\x2f\xfd\xe0\0\0\0\0\0\0\0\x10\x01\0\0", &mut [0; 1000]));
    }

    #[test]
    fn noise_is_given_up_on_and_text_after_it_is_not() {
        let (mut compressor, mut noise) = (FrameCompressor::new(Compression::Zstd), [0; 4096]);
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let tried =
            (0..128).filter(|_| (compressor.left == 0) & (compressor.squeeze(&noise).len() == noise.len())).count();
        assert!((14..20).contains(&tried), "{tried}");
        assert!((0..128).filter(|_| compressor.squeeze(&[0; 4096]).len() < 100).count() >= 128 - MOST_UNTRIED);
    }
}
