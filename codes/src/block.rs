//! The unit that symbols are measured and aligned in.

/// Symbol lengths are multiples of this, and recipes treat each such block of columns on its own.
pub(super) const BLOCK_BYTES: usize = 64;

/// `len` bytes of `backing` that start on a cache line, growing it if need be.
pub(super) fn aligned(backing: &mut Vec<u8>, len: usize) -> &mut [u8] {
    if backing.len() < len + BLOCK_BYTES {
        *backing = vec![0; len + BLOCK_BYTES];
    }
    let start = backing.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
    &mut backing[start..start + len]
}
