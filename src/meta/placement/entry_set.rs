//! A sorted set of entries, stored in blocks of a few hundred.
//!
//! sled keeps a record in memory for every sixteen keys, so a key for each stripe would not fit. A block is stored
//! under its upper bound, and holds its lower bound and a checksum. So one that is damaged or missing is noticed.

use std::ops::Range;

use bytes::Bytes;
use mendfs_base::format;
use twox_hash::XxHash3_128;

use super::entries::Edits;
use super::storage::{Fault, Storage};
use crate::block::{self, Cursor};
use crate::rows::successor;

const BLOCK_BYTES: usize = 2048;
/// Above every entry.
const LAST_BOUND: &[u8] = &[0xfe];
const STAMP_KEY: &[u8] = &[0xff];

pub(super) struct EntrySet(Storage);

/// The entries above `lower`, up to and with `upper`.
struct Block {
    lower: Vec<u8>,
    upper: Vec<u8>,
    entries: Vec<Vec<u8>>,
}

fn checksum(key: &[u8], body: &[u8]) -> [u8; 16] {
    XxHash3_128::oneshot_with_seed(XxHash3_128::oneshot(key) as u64, body).to_le_bytes()
}

impl EntrySet {
    /// The set that is stored, with its stamp, if it was left whole.
    pub(super) fn open(storage: Storage) -> Result<Option<(Self, u64)>, Fault> {
        let mut set = Self(storage);
        let stamp = set.read(STAMP_KEY)?.and_then(|(_, body)| Some(u64::from_le_bytes(*body.first_chunk()?)));
        Ok(stamp.map(|stamp| (set, stamp)))
    }

    /// `storage` must be empty.
    pub(super) fn create(storage: Storage) -> Result<Self, Fault> {
        let mut set = Self(storage);
        set.store(Block { lower: Vec::new(), upper: LAST_BOUND.to_vec(), entries: Vec::new() })?;
        Ok(set)
    }

    fn read(&mut self, least: &[u8]) -> Result<Option<(Vec<u8>, Bytes)>, Fault> {
        let Some((key, value)) = self.0.first_from(least)? else { return Ok(None) };
        let is_sound = value.split_first_chunk().is_some_and(|(check, body)| *check == checksum(&key, body));
        if is_sound { Ok(Some((key, value.slice(16..)))) } else { Err(Fault::Damaged) }
    }

    fn write(&mut self, key: &[u8], body: &[u8]) -> Result<(), Fault> {
        self.0.set(key, Some([&checksum(key, body), body].concat()))
    }

    /// The block that `entry` belongs in.
    fn load(&mut self, entry: &[u8]) -> Result<Block, Fault> {
        let (upper, body) = self.read(entry)?.filter(|(upper, _)| upper != STAMP_KEY).ok_or(Fault::Damaged)?;
        let (lower, rows): (Vec<u8>, _) = postcard::take_from_bytes(&body).map_err(|_| Fault::Damaged)?;
        if entry <= &lower[..] {
            return Err(Fault::Damaged);
        }
        let (mut cursor, mut entries) = (Cursor::at(body.slice_ref(rows), &[])?, Vec::new());
        while let Some((entry, _)) = cursor.step()? {
            entries.push(entry.to_vec());
        }
        Ok(Block { lower, upper, entries })
    }

    /// As several blocks, if it is long.
    fn store(&mut self, Block { mut lower, upper, entries }: Block) -> Result<(), Fault> {
        let (mut body, mut before) = (format::encode(&lower), &[][..]);
        for (number, entry) in entries.iter().enumerate() {
            block::push(&mut body, before, entry, None);
            before = entry;
            // Splitting a few entries off a full block at every change would leave mostly tiny blocks.
            if body.len() >= BLOCK_BYTES && entries.len() - number > BLOCK_BYTES / 32 {
                self.write(entry, &body)?;
                lower.clone_from(entry);
                (body, before) = (format::encode(&lower), &[]);
            }
        }
        self.write(&upper, &body)
    }

    /// Leaves the set with no stamp.
    pub(super) fn edit(&mut self, edits: Edits) -> Result<(), Fault> {
        self.0.set(STAMP_KEY, None)?;
        let mut edits = edits.into_iter().peekable();
        while let Some((first, _)) = edits.peek() {
            let mut block = self.load(first)?;
            let mut old = std::mem::take(&mut block.entries).into_iter().peekable();
            while let Some((entry, is_there)) = edits.next_if(|(entry, _)| *entry <= block.upper) {
                block.entries.extend(std::iter::from_fn(|| old.next_if(|old| *old < entry)));
                old.next_if_eq(&entry);
                block.entries.extend(is_there.then_some(entry));
            }
            block.entries.extend(old);
            if block.entries.is_empty() && block.upper != LAST_BOUND {
                let next = self.load(&successor(&block.upper))?;
                self.0.set(&block.upper, None)?;
                block = Block { lower: block.lower, ..next };
            }
            self.store(block)?;
        }
        Ok(())
    }

    /// Makes the set durable as that of the checkpoint with this stamp.
    pub(super) fn stamp(&mut self, stamp: u64) -> Result<(), Fault> {
        self.write(STAMP_KEY, &stamp.to_le_bytes())?;
        self.0.flush()
    }

    /// Up to `limit` entries that lie in the ranges, which are in order.
    pub(super) fn within(&mut self, ranges: &[Range<Vec<u8>>], limit: usize) -> Result<Vec<Vec<u8>>, Fault> {
        let (mut found, mut loaded) = (Vec::new(), None::<Block>);
        for range in ranges {
            let mut next = range.start.clone();
            while next < range.end && found.len() < limit {
                let block = match loaded.take().filter(|block| next <= block.upper) {
                    Some(block) => block,
                    None => self.load(&next)?,
                };
                let later = &block.entries[block.entries.partition_point(|entry| *entry < next)..];
                found.extend(later.iter().take_while(|&entry| *entry < range.end).take(limit - found.len()).cloned());
                next = successor(&block.upper).into();
                loaded = Some(block);
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn entry(number: u32) -> Vec<u8> {
        [&[1][..], &number.to_be_bytes()].concat()
    }

    #[test]
    fn it_reads_as_a_set_while_blocks_split_and_empty_and_sled_is_closed_to_bound_its_cache() {
        let (dir, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let storage = || Storage::at(Some(dir.path()), 400_000);
        let (mut set, mut model) = (EntrySet::create(storage()).unwrap(), BTreeSet::new());
        for round in 0..16 {
            let (start, kept_share) = (random.random_range(0..6000), [0.9, 0.5, 0.9, 0.0][round % 4]);
            let edits: Edits = (start..start + 3000).map(|at| (entry(at), random.random_bool(kept_share))).collect();
            for (entry, &is_there) in &edits {
                _ = if is_there { model.insert(entry.clone()) } else { model.remove(entry) };
            }
            set.edit(edits).unwrap();
            let ranges =
                [entry(0)..entry(start), entry(start + 10)..entry(start + 11), entry(start + 500)..entry(9000)];
            let expected = ranges.iter().flat_map(|range| model.range(range.clone()).cloned()).take(4000);
            assert!(set.within(&ranges, 4000).unwrap().into_iter().eq(expected), "round {round}");
        }
        set.stamp(7).unwrap();
        drop(set);
        let (mut set, stamp) = EntrySet::open(storage()).unwrap().unwrap();
        assert_eq!((set.within(&[entry(0)..entry(9000)], 9000).unwrap(), stamp), (Vec::from_iter(model), 7));
        set.edit(Edits::from([(entry(1), true)])).unwrap();
        drop(set);
        assert!(EntrySet::open(storage()).unwrap().is_none(), "an edit that was cut short leaves no stamp");
    }

    #[test]
    fn a_block_that_is_missing_or_changed_is_noticed() {
        for is_removed in [true, false] {
            let mut set = EntrySet::create(Storage::at(None, 0)).unwrap();
            set.edit((0..3000).map(|at| (entry(at), true)).collect()).unwrap();
            let (key, value) = set.0.first_from(&entry(1000)).unwrap().unwrap();
            set.0.set(&key, (!is_removed).then(|| value[..value.len() - 4].to_vec())).unwrap();
            assert!(matches!(set.within(&[entry(0)..entry(3000)], 3000), Err(Fault::Damaged)));
        }
    }
}
