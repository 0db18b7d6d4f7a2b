//! A few sorted rows, packed together.
//!
//! A row is stored as the length that its key shares with the one before, the rest of its key, and its value, or none
//! for a deletion.

use bytes::Bytes;

use super::IndexError;

/// Reads a block's rows in order.
#[derive(Default)]
pub(super) struct Cursor {
    block: Bytes,
    read_bytes: usize,
    key: Vec<u8>,
}

impl Cursor {
    pub(super) fn new(block: Bytes) -> Self {
        Self { block, read_bytes: 0, key: Vec::with_capacity(32) }
    }

    /// The key of the row that was last returned.
    pub(super) fn key(&self) -> &[u8] {
        &self.key
    }

    /// The value of the next row whose key is not below `least`.
    pub(super) fn next_from(&mut self, least: &[u8]) -> Result<Option<Option<Bytes>>, IndexError> {
        let mut rest = &self.block[self.read_bytes..];
        while !rest.is_empty() {
            let (shared, suffix, value): (usize, &[u8], Option<&[u8]>);
            ((shared, suffix, value), rest) = postcard::take_from_bytes(rest).map_err(IndexError::Malformed)?;
            self.key.truncate(shared);
            self.key.extend_from_slice(suffix);
            if self.key[..] >= *least {
                self.read_bytes = self.block.len() - rest.len();
                return Ok(Some(value.map(|value| self.block.slice_ref(value))));
            }
        }
        self.read_bytes = self.block.len();
        Ok(None)
    }
}

/// Adds a row to a block that ends with the key `before`, which is empty at its start.
pub(super) fn push(block: &mut Vec<u8>, before: &[u8], key: &[u8], value: Option<&[u8]>) {
    let shared = before.iter().zip(key).take_while(|(old, new)| old == new).count();
    postcard::to_io(&(shared, Raw(&key[shared..]), value.map(Raw)), block).expect("a vector takes any length");
}

/// serde would write a plain slice one byte at a time.
struct Raw<'a>(&'a [u8]);

impl serde::Serialize for Raw<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}
