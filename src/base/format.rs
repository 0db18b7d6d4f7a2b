//! The preamble that opens every stored object and says what it is and in which format version.
//!
//! The preamble has a checksum of its own, so that a flipped bit is never taken for a later version.

use serde::{Deserialize, Deserializer};

/// The version of the pools that this build stores. It reads every earlier one too.
pub const VERSION: u32 = 3;
pub const PREAMBLE_BYTES: usize = 16;

/// Eight bytes that name a kind of object.
pub type Magic = &'static [u8; 8];

/// Why stored bytes cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    /// The bytes are cut short or fail their checksum.
    #[error("it fails its checksum")]
    Damaged,
    /// A later mendfs wrote them.
    #[error("it has format version {0}, and this mendfs knows none past {VERSION}")]
    UnknownVersion(u32),
    /// The checksum holds and the content makes no sense.
    #[error("it cannot be decoded")]
    Malformed(#[from] postcard::Error),
}

pub fn preamble(magic: Magic) -> [u8; PREAMBLE_BYTES] {
    // A server parses these, and they are as they were. So one that knows only format 2 can still serve the pool.
    let is_unchanged = matches!(magic, b"mendchnx" | b"mendownr");
    versioned_preamble(magic, if is_unchanged { 2 } else { VERSION })
}

pub fn versioned_preamble(magic: Magic, version: u32) -> [u8; PREAMBLE_BYTES] {
    let mut bytes = [0; PREAMBLE_BYTES];
    bytes[..8].copy_from_slice(magic);
    bytes[8..12].copy_from_slice(&version.to_le_bytes());
    let check = blake3::hash(&bytes[..12]);
    bytes[12..].copy_from_slice(&check.as_bytes()[..4]);
    bytes
}

/// Checks the preamble and returns what follows it.
pub fn strip_preamble(magic: Magic, bytes: &[u8]) -> Result<&[u8], FormatError> {
    split_version(magic, bytes).map(|(_, rest)| rest)
}

fn split_version(magic: Magic, bytes: &[u8]) -> Result<(u32, &[u8]), FormatError> {
    let (found, rest) = bytes.split_first_chunk::<PREAMBLE_BYTES>().ok_or(FormatError::Damaged)?;
    let version = u32::from_le_bytes([found[8], found[9], found[10], found[11]]);
    if *found != versioned_preamble(magic, version) {
        Err(FormatError::Damaged)
    } else if (1..=VERSION).contains(&version) {
        Ok((version, rest))
    } else {
        Err(FormatError::UnknownVersion(version))
    }
}

pub fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("stored types have lengths known in advance")
}

/// Reads a field that older records end before.
pub fn unless_ended<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(record: D) -> Result<T, D::Error> {
    Ok(T::deserialize(record).unwrap_or_default())
}

/// A small object that is read whole: preamble, checksum, value.
pub fn wrap(magic: Magic, value: &impl serde::Serialize) -> Vec<u8> {
    wrap_encoded(preamble(magic), &encode(value))
}

pub fn wrap_encoded(preamble: [u8; PREAMBLE_BYTES], body: &[u8]) -> Vec<u8> {
    [&preamble[..], blake3::hash(body).as_bytes(), body].concat()
}

/// The version of a wrapped object, and its value still encoded.
pub fn unwrap(magic: Magic, bytes: &[u8]) -> Result<(u32, &[u8]), FormatError> {
    let (version, rest) = split_version(magic, bytes)?;
    let (check, body) = rest.split_first_chunk::<32>().ok_or(FormatError::Damaged)?;
    if blake3::hash(body) == *check { Ok((version, body)) } else { Err(FormatError::Damaged) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAGIC: Magic = b"mendtest";

    #[test]
    fn any_flipped_bit_is_damage_and_never_another_version() {
        let stored = wrap(MAGIC, &"hello");
        assert_eq!(unwrap(MAGIC, &stored).unwrap(), (VERSION, &encode(&"hello")[..]));
        for bit in 0..stored.len() * 8 {
            let mut flipped = stored.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(unwrap(MAGIC, &flipped), Err(FormatError::Damaged)), "bit {bit}");
        }
    }

    #[test]
    fn a_later_version_is_refused_as_such() {
        let later = versioned_preamble(MAGIC, VERSION + 1);
        assert!(matches!(strip_preamble(MAGIC, &later), Err(FormatError::UnknownVersion(4))));
    }

    #[test]
    fn what_a_server_parses_keeps_version_2() {
        for (magic, version) in [(b"mendchnx", 2), (b"mendownr", 2), (b"mendview", 3), (b"mendjrnl", 3)] {
            assert_eq!(preamble(magic), versioned_preamble(magic, version));
        }
    }
}
