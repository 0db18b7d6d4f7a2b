//! One commit as bytes: preamble, length, a check of those, a hash of the body, and the body.
//!
//! Both checks are keyed by the journal and the frame's offset, so a frame is valid in one place only.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::format::{self, FormatError, Magic, PREAMBLE_BYTES};
use mendfs_cipher::{Encryption, Purpose};
use mendfs_stripe::StripeId;
use serde::{Deserialize, Serialize};

use super::keys::Key;
use super::records::StripeKey;
use super::rows::{Changes, row_bytes};

pub(super) const MAGIC: Magic = b"mendjrnl";
pub(super) const HEADER_BYTES: usize = 64;
const LENGTH_END: usize = PREAMBLE_BYTES + 4;
const CHECK_END: usize = HEADER_BYTES - blake3::OUT_LEN;

/// A random number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalId(pub u64);

/// Data of a stripe that is not yet on its nodes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub stripe: StripeId,
    pub policy: String,
    pub offset: u32,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub changes: Arc<Changes>,
    pub pieces: Vec<Piece>,
}

/// Where a frame lies.
#[derive(Clone, Copy)]
pub(super) struct FramePosition {
    pub journal: JournalId,
    pub offset: u64,
}

impl FramePosition {
    fn key(self) -> [u8; 32] {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&self.journal.0.to_le_bytes());
        key[8..16].copy_from_slice(&self.offset.to_le_bytes());
        key
    }

    fn hash(self, bytes: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(&self.key(), bytes)
    }

    /// The length of the frame whose header `bytes` start with.
    pub(super) fn frame_bytes(self, bytes: &[u8]) -> Result<usize, FormatError> {
        let header = bytes.first_chunk::<HEADER_BYTES>().ok_or(FormatError::Damaged)?;
        if header[LENGTH_END..CHECK_END] != self.hash(&header[..LENGTH_END]).as_bytes()[..CHECK_END - LENGTH_END] {
            return Err(FormatError::Damaged);
        }
        let length = format::strip_preamble(MAGIC, header)?;
        Ok(HEADER_BYTES + u32::from_le_bytes([length[0], length[1], length[2], length[3]]) as usize)
    }
}

impl Frame {
    /// About how long the frame is.
    pub fn weight(&self) -> usize {
        let rows = self.changes.iter().map(|(key, value)| row_bytes(key, value.as_ref()));
        rows.chain(self.pieces.iter().map(|piece| piece.bytes.len())).sum()
    }

    /// Whether it stores or deletes a stripe's record, which ends the log's care for that stripe's data.
    pub fn supersedes(&self, stripe: StripeId) -> bool {
        self.changes.contains_key(&StripeKey::of(stripe).to_bytes()[..])
    }

    pub(super) fn encode(&self, position: FramePosition, cipher: &Encryption) -> Bytes {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + self.weight());
        bytes.resize(HEADER_BYTES, 0);
        let mut bytes = postcard::to_io(&(&*self.changes, &self.pieces), bytes).expect("a vector takes any length");
        if let Some(cipher) = cipher {
            cipher.encrypt(Purpose::Journal, &position.key(), &mut bytes, HEADER_BYTES);
        }
        finish(&mut bytes, position);
        bytes.into()
    }

    pub(super) fn decode(position: FramePosition, bytes: &[u8], cipher: &Encryption) -> Result<Self, FormatError> {
        let whole = bytes.get(..position.frame_bytes(bytes)?).ok_or(FormatError::Damaged)?;
        let (header, body) = whole.split_at(HEADER_BYTES);
        if position.hash(body) != header[CHECK_END..] {
            return Err(FormatError::Damaged);
        }
        let opened = cipher
            .as_ref()
            .map(|cipher| cipher.decrypt(Purpose::Journal, &position.key(), body).ok_or(FormatError::Damaged));
        let (changes, pieces) = postcard::from_bytes(opened.transpose()?.as_deref().unwrap_or(body))?;
        Ok(Self { changes: Arc::new(changes), pieces })
    }
}

/// Fills in the header of a frame whose body is in place.
fn finish(frame: &mut [u8], position: FramePosition) {
    let (header, body) = frame.split_at_mut(HEADER_BYTES);
    let length = u32::try_from(body.len()).expect("back-pressure keeps a commit far below 4 GiB");
    header[..PREAMBLE_BYTES].copy_from_slice(&format::preamble(MAGIC));
    header[PREAMBLE_BYTES..LENGTH_END].copy_from_slice(&length.to_le_bytes());
    let check = position.hash(&header[..LENGTH_END]);
    header[LENGTH_END..CHECK_END].copy_from_slice(&check.as_bytes()[..CHECK_END - LENGTH_END]);
    header[CHECK_END..].copy_from_slice(position.hash(body).as_bytes());
}

/// Decodes `bytes` as a frame, and again as the body of a frame whose checks hold.
#[cfg(feature = "test-support")]
pub fn parse_untrusted(bytes: &[u8]) -> [Result<Frame, FormatError>; 2] {
    let position = FramePosition { journal: JournalId(1), offset: 0 };
    let mut framed = [&[0; HEADER_BYTES][..], bytes].concat();
    finish(&mut framed, position);
    [Frame::decode(position, bytes, &None), Frame::decode(position, &framed, &None)]
}

/// Edits the frames of a segment in a way that keeps their lengths, and mends their checks.
#[cfg(feature = "test-support")]
pub fn tamper(journal: JournalId, start: u64, bytes: &mut [u8], mut edit: impl FnMut(&mut Frame)) {
    let mut at = 0;
    while let position = (FramePosition { journal, offset: start + at as u64 })
        && let Ok(mut frame) = Frame::decode(position, &bytes[at..], &None)
    {
        edit(&mut frame);
        let edited = frame.encode(position, &None);
        bytes[at..at + edited.len()].copy_from_slice(&edited);
        at += edited.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_valid_only_whole_and_in_its_own_place() {
        let piece = Piece { stripe: StripeId(1), policy: "default".into(), offset: 3, bytes: "data".into() };
        let changes = Arc::new(Changes::from([("kept".into(), Some("value".into())), ("gone".into(), None)]));
        let (frame, position) =
            (Frame { changes, pieces: vec![piece] }, FramePosition { journal: JournalId(7), offset: 64 });
        let bytes = frame.encode(position, &None);
        assert_eq!(Frame::decode(position, &bytes, &None).unwrap(), frame);
        assert!(Frame::decode(FramePosition { offset: 65, ..position }, &bytes, &None).is_err());
        assert!(Frame::decode(FramePosition { journal: JournalId(8), ..position }, &bytes, &None).is_err());
        for at in 0..bytes.len() {
            let mut flipped = bytes.to_vec();
            flipped[at] ^= 4;
            assert!(matches!(Frame::decode(position, &flipped, &None), Err(FormatError::Damaged)), "byte {at}");
            assert!(matches!(Frame::decode(position, &bytes[..at], &None), Err(FormatError::Damaged)), "length {at}");
        }
    }
}
