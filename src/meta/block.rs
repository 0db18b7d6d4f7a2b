//! A few sorted rows, packed together.
//!
//! A row is stored as the length that its key shares with the one before, the rest of its key, and its value, or none
//! for a deletion.

use bytes::Bytes;

use super::IndexError;

/// The length that a row's key shares with the one before, the rest of its key, and its value.
type Stored<'a> = (usize, &'a [u8], Option<&'a [u8]>);

/// A key that is good until the next step, and its value.
type Lent<'a> = (&'a [u8], Option<Bytes>);

/// Reads a block's rows in order.
#[derive(Default)]
pub(super) struct Cursor {
    block: Bytes,
    read_bytes: usize,
    key: Vec<u8>,
}

impl Cursor {
    /// Starts at the first row whose key is not below `least`.
    pub(super) fn at(block: Bytes, least: &[u8]) -> Result<Self, IndexError> {
        // No key is put together on the way: how much of `least` the last one matched is enough.
        let (mut rest, mut matched) = (&block[..], 0);
        while !rest.is_empty() {
            let ((shared, suffix, _), after) = take_row(rest)?;
            if shared <= matched {
                matched = shared + shared_len(suffix, &least[shared..]);
                if suffix.get(matched - shared) >= least.get(matched) {
                    break;
                }
            }
            rest = after;
        }
        let mut key = Vec::with_capacity(2 * least.len());
        key.extend_from_slice(least);
        Ok(Self { read_bytes: block.len() - rest.len(), block, key })
    }

    /// The next row.
    pub(super) fn step(&mut self) -> Result<Option<Lent<'_>>, IndexError> {
        if self.read_bytes == self.block.len() {
            return Ok(None);
        }
        let ((shared, suffix, value), rest) = take_row(&self.block[self.read_bytes..])?;
        self.read_bytes = self.block.len() - rest.len();
        self.key.truncate(shared);
        self.key.extend_from_slice(suffix);
        Ok(Some((&self.key, value.map(|value| self.block.slice_ref(value)))))
    }
}

fn take_row(bytes: &[u8]) -> Result<(Stored<'_>, &[u8]), IndexError> {
    // A lookup passes dozens of rows, and nearly every length in them takes one byte.
    if let [shared @ ..0x80, rest @ ..] = bytes
        && let Some((suffix, [has_value @ ..=1, rest @ ..])) = take_short(rest)
    {
        if *has_value == 0 {
            return Ok((((*shared).into(), suffix, None), rest));
        } else if let Some((value, rest)) = take_short(rest) {
            return Ok((((*shared).into(), suffix, Some(value)), rest));
        }
    }
    postcard::take_from_bytes(bytes).map_err(IndexError::Malformed)
}

fn take_short(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let [len @ ..0x80, rest @ ..] = bytes else { return None };
    rest.split_at_checked((*len).into())
}

fn shared_len(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take_while(|(left, right)| left == right).count()
}

/// Adds a row to a block that ends with the key `before`, which is empty at its start.
pub(super) fn push(block: &mut Vec<u8>, before: &[u8], key: &[u8], value: Option<&[u8]>) {
    let shared = shared_len(before, key);
    postcard::to_io(&(shared, Raw(&key[shared..]), value.map(Raw)), block).expect("a vector takes any length");
}

/// serde would write a plain slice one byte at a time.
struct Raw<'a>(&'a [u8]);

impl serde::Serialize for Raw<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_taken_as_postcard_takes_it_whole_or_cut_short() {
        let (lengths, key) = ([0, 1, 127, 128, 300], [7; 600]);
        for (shared, len) in lengths.into_iter().flat_map(|shared| lengths.map(|len| (shared, len))) {
            for value in lengths.map(|len| Some(&key[..len])).into_iter().chain([None]) {
                let mut row = Vec::new();
                push(&mut row, &key[..shared], &key[..shared + len], value);
                for end in 0..=row.len() {
                    assert_eq!(take_row(&row[..end]).ok(), postcard::take_from_bytes(&row[..end]).ok());
                }
            }
        }
    }

    #[test]
    fn a_cursor_starts_at_any_key_whether_or_not_the_block_has_it() {
        let mut keys: Vec<Vec<u8>> = (0..=3)
            .flat_map(|len| (0..27).map(move |number| [number / 9, number / 3 % 3, number % 3][..len].to_vec()))
            .collect();
        keys.sort();
        keys.dedup();
        for period in 1..5 {
            let (stored, mut block): (Vec<_>, _) = (keys.iter().skip(1).step_by(period).collect(), Vec::new());
            for (at, key) in stored.iter().enumerate() {
                push(&mut block, if at == 0 { &[] } else { stored[at - 1] }, key, Some(key));
            }
            for least in &keys {
                let mut cursor = Cursor::at(block.clone().into(), least).unwrap();
                for &key in stored.iter().filter(|&&key| key >= least) {
                    assert_eq!(cursor.step().unwrap(), Some((&key[..], Some(key.clone().into()))));
                }
                assert_eq!(cursor.step().unwrap(), None);
            }
        }
    }
}
