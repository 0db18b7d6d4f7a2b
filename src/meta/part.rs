//! A part: an immutable file of sorted rows. It holds a preamble, blocks, and a directory of those blocks.
//!
//! Nothing is taken from a part unchecked. Its record has the hash of the directory, which has that of each block.
//! In an encrypted pool each of those is encrypted by itself, and the hashes are of what is stored.
//! A copy that fails a check is fetched from the nodes again, while its reader waits.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use mendfs_base::budget::Budget;
use mendfs_base::cache::Cache;
use mendfs_base::format::{self, Magic, PREAMBLE_BYTES};
use mendfs_cipher::{Encryption, Purpose};
use mendfs_node::NodeId;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::IndexError;
use super::block::{self, Cursor};
use super::filter::{self, KeyHash};
use super::part_source::{OpenFiles, Source, write_copy};
use super::rows::Row;

const MAGIC: Magic = b"mendpart";
/// A lookup reads through half a block.
const BLOCK_BYTES: usize = 2048;

type Digest = [u8; 16];

/// A random number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PartId(pub u64);

/// What a view says about a part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartRecord {
    pub id: PartId,
    /// The first row that counts. Those before it have been merged into an older run.
    pub first: Bytes,
    pub last: Bytes,
    pub bytes: u32,
    pub rows: u32,
    pub deletions: u32,
    directory_offset: u32,
    digest: Digest,
    /// `None` while only the index has the part.
    pub shards: Option<Shards>,
}

/// Where a part is on the nodes: as one Reed-Solomon stripe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shards {
    pub generation: u64,
    /// How many shards give the part.
    pub needed: u8,
    pub nodes: Vec<NodeId>,
}

#[derive(Serialize, Deserialize)]
struct Directory {
    /// Each block's last key, where it ends, and its hash.
    blocks: Vec<(Bytes, u32, Digest)>,
    filter: Bytes,
}

fn digest(bytes: &[u8]) -> Digest {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

fn opened(cipher: &Encryption, stored: Bytes) -> Option<Bytes> {
    match cipher {
        Some(cipher) => cipher.decrypt(Purpose::Part, &[], &stored).map(Bytes::from),
        None => Some(stored),
    }
}

/// Packs rows that come in order.
pub(super) struct PartWriter {
    cipher: Encryption,
    bytes: Vec<u8>,
    block_start: usize,
    blocks: Vec<(Bytes, u32, Digest)>,
    keys: Vec<KeyHash>,
    deletions: u32,
    first: Bytes,
    last: Bytes,
}

impl PartWriter {
    pub(super) fn new(cipher: Encryption) -> Self {
        let (bytes, first, last) = (format::preamble(MAGIC).to_vec(), Bytes::new(), Bytes::new());
        Self {
            cipher,
            block_start: bytes.len(),
            bytes,
            blocks: Vec::new(),
            keys: Vec::new(),
            deletions: 0,
            first,
            last,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn push(&mut self, key: Bytes, value: Option<&[u8]>) {
        let before = if self.bytes.len() == self.block_start { &[] } else { &self.last[..] };
        block::push(&mut self.bytes, before, &key, value);
        if self.keys.is_empty() {
            self.first = key.clone();
        }
        self.keys.push(KeyHash::of(&key));
        self.deletions += u32::from(value.is_none());
        self.last = key;
        if self.bytes.len() - self.block_start >= BLOCK_BYTES {
            self.end_block();
        }
    }

    fn end_block(&mut self) {
        if self.bytes.len() > self.block_start {
            self.cipher
                .as_ref()
                .inspect(|cipher| cipher.encrypt(Purpose::Part, &[], &mut self.bytes, self.block_start));
            self.blocks.push((self.last.clone(), self.bytes.len() as u32, digest(&self.bytes[self.block_start..])));
            self.block_start = self.bytes.len();
        }
    }

    /// `None` if there were no rows.
    pub(super) fn finish(mut self, id: PartId) -> Option<(PartRecord, Bytes)> {
        self.end_block();
        let Self { mut bytes, blocks, keys, deletions, first, last, cipher, .. } = self;
        let mut directory = format::encode(&Directory { blocks, filter: filter::build(&keys).into() });
        cipher.inspect(|cipher| cipher.encrypt(Purpose::Part, &[], &mut directory, 0));
        let (directory_offset, digest) = (bytes.len() as u32, digest(&directory));
        bytes.extend(directory);
        let (len, rows) = (bytes.len() as u32, keys.len() as u32);
        let record =
            PartRecord { id, first, last, bytes: len, rows, deletions, directory_offset, digest, shards: None };
        (rows > 0).then(|| (record, bytes.into()))
    }
}

/// A read that takes longer has waited for the disk. The index counts as cached after this many calls with none.
const SLOW_READ: Duration = Duration::from_micros(40);
const COLD_CALLS: u32 = 256;

/// Gives a part from the nodes.
pub(crate) type Refetch = Box<dyn Fn(PartId) -> Option<Bytes> + Send + Sync>;

/// What all parts of an index have read lately, the key that they are read with, and the way to a sound copy.
pub(super) struct Caches {
    directories: Cache<PartId, Arc<Directory>>,
    blocks: Cache<(PartId, usize), Bytes>,
    pub(super) cipher: Encryption,
    pub(super) refetch: OnceLock<Refetch>,
    pub(super) open_files: OpenFiles,
    /// How many more calls are to prefetch.
    cold_calls: AtomicU32,
}

impl Caches {
    pub(super) fn new(cipher: Encryption, budget: Budget) -> Self {
        Self {
            cipher,
            directories: Cache::new(budget.directory_bytes()),
            blocks: Cache::new(budget.block_bytes()),
            refetch: OnceLock::new(),
            open_files: OpenFiles::new(),
            cold_calls: COLD_CALLS.into(),
        }
    }
}

pub struct Part {
    record: PartRecord,
    source: Arc<RwLock<Source>>,
    caches: Arc<Caches>,
}

impl Part {
    pub(super) fn new(record: PartRecord, source: Source, caches: Arc<Caches>) -> Arc<Self> {
        Arc::new(Self { record, source: Arc::new(source.into()), caches })
    }

    pub fn record(&self) -> &PartRecord {
        &self.record
    }

    pub(super) fn source(&self) -> Weak<RwLock<Source>> {
        Arc::downgrade(&self.source)
    }

    /// The same bytes, as they are stored in `shards`.
    pub fn placed(&self, shards: Shards) -> Arc<Self> {
        self.with(PartRecord { shards: Some(shards), ..self.record.clone() })
    }

    /// The same bytes, of which only the rows from `first` on count.
    pub(super) fn trimmed(&self, first: Bytes) -> Arc<Self> {
        self.with(PartRecord { first, ..self.record.clone() })
    }

    fn with(&self, record: PartRecord) -> Arc<Self> {
        Arc::new(Self { record, source: self.source.clone(), caches: self.caches.clone() })
    }

    /// Whether its index has waited for the disk lately. Asking counts as one call.
    pub(super) fn is_cold(&self) -> bool {
        self.caches.cold_calls.fetch_update(Relaxed, Relaxed, |calls| calls.checked_sub(1)).is_ok()
    }

    /// The row with this key, if there is one.
    pub(super) fn get(&self, key: &[u8], hash: KeyHash) -> Result<Option<Option<Bytes>>, IndexError> {
        let directory = self.directory()?;
        if !hash.may_be_in(&directory.filter) {
            return Ok(None);
        }
        let Some(block) = self.block(&directory, directory.block_for(key))? else { return Ok(None) };
        Ok(Cursor::at(block, key)?.step()?.and_then(|(found, value)| (found == key).then_some(value)))
    }

    /// The rows that count, from `start` on. An error is the last item.
    pub(super) fn rows_from(self: Arc<Self>, start: &Bytes) -> impl Iterator<Item = Row> + use<> {
        let least = start.max(&self.record.first).clone();
        let (mut cursor, mut place, mut has_failed) = (Cursor::default(), None, false);
        let mut next = move || loop {
            if let Some((key, value)) = cursor.step()? {
                return Ok(Some((Bytes::copy_from_slice(key), value)));
            }
            let (directory, number) = match place.take() {
                Some(place) => place,
                None => self.directory().map(|directory| (directory.clone(), directory.block_for(&least)))?,
            };
            let Some(block) = self.block(&directory, number)? else { return Ok(None) };
            (cursor, place) = (Cursor::at(block, &least)?, Some((directory, number + 1)));
        };
        let rows = std::iter::from_fn(move || {
            let row: Option<Row> = if has_failed { None } else { next().transpose() };
            has_failed = matches!(row, Some(Err(_)));
            row
        });
        rows.fuse()
    }

    /// All its bytes, checked.
    pub fn whole(&self) -> Result<Bytes, IndexError> {
        self.read(0..self.record.bytes, |bytes| self.if_whole(bytes))
    }

    fn if_whole(&self, bytes: Bytes) -> Option<Bytes> {
        self.record.describes(&bytes, &self.caches.cipher).then_some(bytes)
    }

    fn directory(&self) -> Result<Arc<Directory>, IndexError> {
        if let Some(directory) = self.caches.directories.get(&self.record.id) {
            return Ok(directory);
        }
        let span = self.record.directory_offset..self.record.bytes;
        let directory = Arc::new(self.read(span.clone(), |bytes| self.record.directory(&bytes, &self.caches.cipher))?);
        let weight = span.len() + directory.blocks.len() * size_of::<Bytes>();
        self.caches.directories.insert(self.record.id, directory.clone(), weight);
        Ok(directory)
    }

    /// `None` past the last block.
    fn block(&self, directory: &Directory, number: usize) -> Result<Option<Bytes>, IndexError> {
        let Some((span, hash)) = directory.span(number) else { return Ok(None) };
        if let Some(block) = self.caches.blocks.get(&(self.record.id, number)) {
            return Ok(Some(block));
        }
        let block = self.read(span, |block| opened(&self.caches.cipher, (digest(&block) == hash).then_some(block)?))?;
        self.caches.blocks.insert((self.record.id, number), block.clone(), block.len());
        Ok(Some(block))
    }

    /// What `check` makes of some bytes of the part. It gives `None` for those that are damaged.
    fn read<T>(&self, span: Range<u32>, check: impl Fn(Bytes) -> Option<T>) -> Result<T, IndexError> {
        if span.start > span.end || span.end > self.record.bytes {
            return Err(IndexError::Damaged);
        }
        let attempt = || {
            let (began, bytes) = (Instant::now(), self.source.read().bytes(span.clone(), &self.caches.open_files)?);
            if began.elapsed() > SLOW_READ {
                self.caches.cold_calls.store(COLD_CALLS, Relaxed);
            }
            check(bytes).ok_or(IndexError::Damaged)
        };
        attempt().or_else(|error| if self.replace_copy() { attempt() } else { Err(error) })
    }

    /// Returns whether the copy is sound now. If not, it is deleted, so that the next mount takes it from the nodes.
    fn replace_copy(&self) -> bool {
        let mut source = self.source.write();
        // Another reader may have come first.
        if source.bytes(0..self.record.bytes, &self.caches.open_files).is_ok_and(|bytes| self.if_whole(bytes).is_some())
        {
            return true;
        }
        let (Source::File(path) | Source::Deleted(_, path)) = &*source else { return false };
        self.caches.open_files.close(path);
        std::fs::remove_file(path).ok();
        let Some(bytes) = self.caches.refetch.get().and_then(|refetch| self.if_whole(refetch(self.record.id)?)) else {
            return false;
        };
        tracing::warn!("{path:?} of the index was damaged, and has been taken from the nodes again");
        // The disk that damaged it may take nothing.
        let written = write_copy(path, &bytes).map(|file| {
            self.caches.open_files.insert(path, file);
            Source::File(path.clone())
        });
        *source = written.unwrap_or(Source::Memory(bytes));
        true
    }
}

impl PartRecord {
    /// Whether `bytes` are this part.
    pub(super) fn describes(&self, bytes: &[u8], cipher: &Encryption) -> bool {
        let Some(directory) = bytes.get(self.directory_offset as usize..).and_then(|tail| self.directory(tail, cipher))
        else {
            return false;
        };
        let is_sound = |(span, hash): (Range<u32>, Digest)| {
            bytes.get(span.start as usize..span.end as usize).is_some_and(|block| digest(block) == hash)
        };
        bytes.len() == self.bytes as usize
            && format::strip_preamble(MAGIC, bytes).is_ok()
            && (0..).map_while(|number| directory.span(number)).all(is_sound)
    }

    fn directory(&self, bytes: &[u8], cipher: &Encryption) -> Option<Directory> {
        let stored = (digest(bytes) == self.digest).then(|| Bytes::copy_from_slice(bytes))?;
        postcard::from_bytes(&opened(cipher, stored)?).ok()
    }
}

impl Directory {
    fn block_for(&self, key: &[u8]) -> usize {
        self.blocks.partition_point(|(last, ..)| &last[..] < key)
    }

    fn span(&self, number: usize) -> Option<(Range<u32>, Digest)> {
        let &(_, end, hash) = self.blocks.get(number)?;
        Some((number.checked_sub(1).map_or(PREAMBLE_BYTES as u32, |before| self.blocks[before].1)..end, hash))
    }
}

/// Reads `bytes` as a part's directory, and again as its one block, each under hashes that hold. Returns whether
/// either gave rows and no error.
#[cfg(feature = "test-support")]
pub fn parse_untrusted(bytes: &[u8]) -> bool {
    let body = [&format::preamble(MAGIC), bytes].concat();
    let last = Bytes::from_static(&[u8::MAX]);
    let listed = Directory { blocks: vec![(last.clone(), body.len() as u32, digest(bytes))], filter: Bytes::new() };
    let has_rows = |directory: &[u8]| {
        let (whole, directory_offset) = (Bytes::from([&body, directory].concat()), body.len() as u32);
        let (id, first, last, bytes) = (PartId(1), Bytes::new(), last.clone(), whole.len() as u32);
        let digest = digest(directory);
        let record =
            PartRecord { id, first, last, bytes, rows: 1, deletions: 0, directory_offset, digest, shards: None };
        let part = Part::new(record, Source::Memory(whole), Arc::new(Caches::new(None, Budget::usual())));
        let is_usable = part.whole().is_ok() & part.get(b"key", KeyHash::of(b"key")).is_ok();
        part.rows_from(&Bytes::new()).last().is_some_and(|row| row.is_ok()) && is_usable
    };
    has_rows(bytes) | has_rows(&format::encode(&listed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flipped_bit_gives_a_wrong_row() {
        let rows: Vec<(Bytes, Option<Bytes>)> = (0..300u16)
            .map(|number| (number.to_be_bytes().to_vec().into(), (number % 3 > 0).then(|| vec![7; 20].into())))
            .collect();
        let mut writer = PartWriter::new(None);
        rows.iter().for_each(|(key, value)| writer.push(key.clone(), value.as_deref()));
        let (record, sound) = writer.finish(PartId(1)).unwrap();
        assert!(record.describes(&sound, &None) && (record.rows, record.deletions) == (300, 100));
        for at in (0..sound.len()).step_by(7) {
            let mut bytes = sound.to_vec();
            bytes[at] ^= 1;
            let part =
                Part::new(record.clone(), Source::Memory(bytes.into()), Arc::new(Caches::new(None, Budget::usual())));
            assert!(part.whole().is_err(), "byte {at}");
            let read: Vec<_> = part.rows_from(&Bytes::new()).collect();
            assert!(read.iter().zip(&rows).all(|(found, row)| found.as_ref().ok().is_none_or(|found| found == row)));
            assert!(read.last().unwrap().is_err() || at < PREAMBLE_BYTES, "byte {at}");
        }
    }
}
