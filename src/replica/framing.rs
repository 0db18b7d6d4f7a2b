//! A stream's bytes: a preamble, and then pieces of bounded length that each hold records and their data.
//!
//! Each piece's checksum covers the one before, so a piece that is missing, repeated or from another stream is damage.

use bytes::{Buf, Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::BoxStream;
use mendfs_base::format::{self, FormatError, Magic, PREAMBLE_BYTES};
use mendfs_error::StreamError;
use twox_hash::XxHash3_128;

use crate::record::Record;

const MAGIC: Magic = b"mendsend";
const VERSION: u32 = 3;
pub const MOST_RECORD_BYTES: usize = 256 << 10;
pub const MOST_DATA_BYTES: usize = 1 << 20;
/// Two lengths, and a check of them.
const LENGTHS_BYTES: usize = 12;
const CHECK_BYTES: usize = 16;

type Check = [u8; CHECK_BYTES];

pub struct Piece {
    records: Bytes,
    data: Vec<Bytes>,
    digest: u128,
}

impl Piece {
    /// Hashes it.
    pub fn new(records: Bytes, data: Vec<Bytes>) -> Self {
        let mut hasher = XxHash3_128::new();
        [&records].into_iter().chain(&data).for_each(|bytes| hasher.write(bytes));
        Self { records, data, digest: hasher.finish_128() }
    }

    fn lengths(&self) -> [u8; LENGTHS_BYTES] {
        lengths(self.records.len() as u32, self.data.iter().map(Bytes::len).sum::<usize>() as u32)
    }

    fn check(&self, before: Check) -> Check {
        let hash = blake3::hash(&[&before[..], &self.lengths(), &self.digest.to_le_bytes()].concat());
        std::array::from_fn(|at| hash.as_bytes()[at])
    }
}

fn lengths(record_bytes: u32, data_bytes: u32) -> [u8; LENGTHS_BYTES] {
    let both = [record_bytes.to_le_bytes(), data_bytes.to_le_bytes()].concat();
    let check = blake3::hash(&both);
    std::array::from_fn(|at| both.get(at).copied().unwrap_or_else(|| check.as_bytes()[at - both.len()]))
}

#[derive(Default)]
pub struct Encoder {
    /// `None` before the first piece.
    last: Option<Check>,
}

impl Encoder {
    pub fn encode(&mut self, piece: Piece) -> Vec<Bytes> {
        let preamble = self.last.is_none().then(|| format::versioned_preamble(MAGIC, VERSION));
        let check = piece.check(self.last.unwrap_or_default());
        let head = [preamble.as_ref().map_or(&[][..], |preamble| preamble), &piece.lengths(), &check, &piece.records];
        self.last = Some(check);
        [head.concat().into()].into_iter().chain(piece.data).collect()
    }
}

/// The records of a piece that has passed its check, decoded one at a time.
pub struct Records(Bytes);

impl Iterator for Records {
    type Item = Result<Record, StreamError>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = Some(std::mem::take(&mut self.0)).filter(|bytes| !bytes.is_empty())?;
        let Ok((record, rest)) = postcard::take_from_bytes(&bytes) else {
            return Some(Err(StreamError::Unsound("it has a record that cannot be decoded")));
        };
        self.0 = bytes.slice_ref(rest);
        Some(Ok(record))
    }
}

pub struct Decoder<'a> {
    input: BoxStream<'a, Bytes>,
    unread: Bytes,
    /// How many bytes have been taken.
    offset: u64,
    last: Check,
}

impl<'a> Decoder<'a> {
    /// Reads the preamble.
    pub async fn new(input: BoxStream<'a, Bytes>) -> Result<Self, StreamError> {
        let mut this = Self { input, unread: Bytes::new(), offset: 0, last: Check::default() };
        match format::strip_preamble(MAGIC, &this.take(PREAMBLE_BYTES).await?) {
            Ok(_) => Ok(this),
            Err(FormatError::UnknownVersion(version)) => Err(StreamError::UnknownVersion(version)),
            Err(_) => Err(StreamError::NotAStream),
        }
    }

    async fn has_more(&mut self) -> bool {
        while self.unread.is_empty() {
            let Some(bytes) = self.input.next().await else { return false };
            self.unread = bytes;
        }
        true
    }

    async fn take(&mut self, len: usize) -> Result<Bytes, StreamError> {
        let mut joined = BytesMut::new();
        while joined.len() < len {
            if !self.has_more().await {
                return Err(StreamError::Cut { bytes: self.offset, token: None });
            }
            let part = self.unread.split_to(self.unread.len().min(len - joined.len()));
            self.offset += part.len() as u64;
            if part.len() == len {
                return Ok(part);
            }
            joined.reserve(len - joined.len());
            joined.extend_from_slice(&part);
        }
        Ok(joined.freeze())
    }

    /// The next piece's records and data.
    pub async fn piece(&mut self) -> Result<(Records, Bytes), StreamError> {
        let damaged = StreamError::Damaged { offset: self.offset, token: None };
        let head = self.take(LENGTHS_BYTES + CHECK_BYTES).await?;
        let (record_bytes, data_bytes) = ((&head[..]).get_u32_le(), (&head[4..]).get_u32_le());
        if head[..LENGTHS_BYTES] != lengths(record_bytes, data_bytes) {
            return Err(damaged);
        } else if record_bytes as usize > MOST_RECORD_BYTES || data_bytes as usize > MOST_DATA_BYTES {
            return Err(StreamError::Unsound("it has a piece that is too long"));
        }
        let (records, data) = (self.take(record_bytes as usize).await?, self.take(data_bytes as usize).await?);
        self.last = Piece::new(records.clone(), vec![data.clone()]).check(self.last);
        if head[LENGTHS_BYTES..] == self.last { Ok((Records(records), data)) } else { Err(damaged) }
    }

    pub async fn expect_end(&mut self) -> Result<(), StreamError> {
        if self.has_more().await { Err(StreamError::Unsound("other bytes follow its end")) } else { Ok(()) }
    }
}

/// A stream with right checksums, whatever these records and their data say.
#[cfg(feature = "test-support")]
pub fn encode_stream(pieces: &[(Vec<u8>, Bytes)]) -> Vec<u8> {
    let mut encoder = Encoder::default();
    let encode =
        |(records, data): &(Vec<u8>, Bytes)| encoder.encode(Piece::new(records.clone().into(), vec![data.clone()]));
    pieces.iter().flat_map(encode).collect::<Vec<_>>().concat()
}

#[cfg(feature = "test-support")]
pub async fn read_pieces(stream: Bytes) -> Result<Vec<(Records, Bytes)>, StreamError> {
    let (mut decoder, mut pieces) = (Decoder::new(futures::stream::iter([stream]).fuse().boxed()).await?, Vec::new());
    while decoder.has_more().await {
        pieces.push(decoder.piece().await?);
    }
    Ok(pieces)
}

/// The records and the data of each piece of a sound stream.
#[cfg(feature = "test-support")]
pub async fn decode_stream(stream: Bytes) -> Result<Vec<(Vec<Record>, Bytes)>, StreamError> {
    read_pieces(stream)
        .await?
        .into_iter()
        .map(|(records, data)| Ok((records.collect::<Result<_, _>>()?, data)))
        .collect()
}
