//! Compressing and encrypting a stripe's data before it is coded, in frames that keep a small read small.
//!
//! Each lane is cut into frames of one length. They are stored side by side, then padding, then a table of their stored
//! lengths and tags. So frames that do not shrink stay where they would be in a plain stripe. A frame's own length
//! follows from its place: nothing stored can claim more memory.
//!
//! The stored lengths would identify a known file, so a key stream hides them and the padding. They need no tag of
//! their own, since a frame that is read with a wrong length fails its tag.

use std::ops::Range;

use blake3::OutputReader;
use bytes::Bytes;
use mendfs_base::buffer::Buffer;
use mendfs_cipher::{Cipher, Encryption, Key, Purpose, Salt, Tag};

use super::compress::{FrameCompressor, expand};
use super::packing::{Framing, LENGTH_BYTES, Packing};
use super::{Layout, StripeId, StripeRecord};

/// Data that would shrink by less than one part in this many is stored as it is.
const LEAST_SAVING_DIVISOR: usize = 32;

/// A stripe's data as it is to be coded.
pub struct Packed {
    pub bytes: Bytes,
    pub symbol_bytes: usize,
    /// `None` if it is stored as it is.
    pub salt: Option<Framing>,
}

/// `data` is the lanes side by side, `data_bytes` in all, and may go on with zeros.
pub fn pack(layout: &Layout, cipher: &Encryption, id: StripeId, data: Bytes, data_bytes: usize) -> Packed {
    let (packing, lanes) = (layout.packing, layout.lanes());
    let as_it_is = |bytes| Packed { bytes, symbol_bytes: layout.symbol_bytes(data_bytes), salt: None };
    if packing.is_plain() {
        return as_it_is(data);
    }
    let mut compressor = FrameCompressor::new(packing.compression);
    let mut squeezed = |lane| -> Vec<_> {
        <[u8]>::chunks(lane, packing.frame_bytes()).map(|frame| compressor.squeeze(frame)).collect()
    };
    let frames: Vec<_> = data[..data_bytes].chunks(data_bytes / lanes).map(&mut squeezed).collect();
    let table_bytes = packing.table_bytes(data_bytes / lanes);
    let longest = frames.iter().map(|lane| lane.iter().map(|frame| frame.len()).sum::<usize>()).max().unwrap_or(0);
    let packed_bytes = lanes * (longest + table_bytes);
    if !layout.is_always_framed() && packed_bytes + data_bytes / LEAST_SAVING_DIVISOR >= data_bytes {
        drop(frames);
        return as_it_is(data);
    }
    let cipher = packing.is_encrypted.then(|| cipher.as_deref().expect("an encrypted pool opens only with its key"));
    let salt = cipher.map(Cipher::salt).unwrap_or_default();
    let framing = Framing { salt, hides_lengths: cipher.is_some() };
    let (key, mut numbers) = (cipher.map(|cipher| stripe_key(cipher, id, &salt)), 0..);
    let mut buffer = Buffer::for_overwrite(layout.padded_bytes(packed_bytes));
    let stride = buffer.len() / lanes;
    for (lane_number, (stored, lane)) in buffer.chunks_mut(stride).zip(&frames).enumerate() {
        let (mut rest, table) = stored.split_at_mut(stride - table_bytes);
        for ((frame, entry), number) in lane.iter().zip(table.chunks_mut(packing.entry_bytes())).zip(&mut numbers) {
            let place;
            (place, rest) = rest.split_at_mut(frame.len());
            place.copy_from_slice(frame);
            entry[..LENGTH_BYTES].copy_from_slice(&(frame.len() as u16).to_le_bytes());
            key.as_ref().inspect(|key| entry[LENGTH_BYTES..].copy_from_slice(&key.encrypt(number, place)));
        }
        match lane_stream(cipher, id, &framing, lane_number) {
            Some(mut stream) => {
                mask_lengths(table, packing, &mut stream);
                stream.fill(rest);
            }
            None => rest.fill(0),
        }
    }
    Packed { bytes: buffer.freeze(), symbol_bytes: layout.symbol_bytes(packed_bytes), salt: Some(framing) }
}

fn stripe_key(cipher: &Cipher, id: StripeId, salt: &Salt) -> Key {
    cipher.key(Purpose::Stripe, salt, &id.0.to_le_bytes())
}

/// The key stream for a lane's lengths and then its padding, if those are hidden.
fn lane_stream(cipher: Option<&Cipher>, id: StripeId, framing: &Framing, lane: usize) -> Option<OutputReader> {
    let place = [id.0.to_le_bytes(), (lane as u64).to_le_bytes()];
    Some(cipher.filter(|_| framing.hides_lengths)?.key_stream(Purpose::FrameTable, &framing.salt, place.as_flattened()))
}

/// Encrypts or decrypts the lengths in a table.
fn mask_lengths(table: &mut [u8], packing: Packing, stream: &mut OutputReader) {
    let mut masks = vec![0; table.len() / packing.entry_bytes() * LENGTH_BYTES];
    stream.fill(&mut masks);
    for (entry, mask) in table.chunks_mut(packing.entry_bytes()).zip(masks.chunks(LENGTH_BYTES)) {
        entry.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
    }
}

/// One lane of a stripe that is cut into frames.
#[derive(Clone, Copy)]
pub(super) struct Lane {
    packing: Packing,
    number: usize,
    data_bytes: usize,
    stored_bytes: usize,
}

/// Where a lane's frames are.
pub struct Table {
    lane: Lane,
    key: Option<Key>,
    /// What the padding is, unless it is zeros.
    padding: Option<OutputReader>,
    /// Each frame's end in the stripe, and its tag.
    frames: Vec<(usize, Tag)>,
}

impl Lane {
    /// The lane that has this offset of the data.
    pub(super) fn at(layout: &Layout, record: &StripeRecord, offset: usize) -> Self {
        let (lanes, padded_bytes) = (layout.lanes(), record.symbol_bytes as usize * layout.code.data_symbols());
        let number = record.lane_of(offset as u32, lanes);
        Self {
            packing: layout.packing,
            number,
            data_bytes: record.data_bytes as usize / lanes,
            stored_bytes: padded_bytes / lanes,
        }
    }

    pub(super) fn in_data(self) -> Range<usize> {
        self.number * self.data_bytes..(self.number + 1) * self.data_bytes
    }

    pub(super) fn table_range(self) -> Range<usize> {
        let end = (self.number + 1) * self.stored_bytes;
        end - self.packing.table_bytes(self.data_bytes)..end
    }

    /// `None` if the frames would not fit before their table, or there is no key for them.
    pub(super) fn table(self, stored: &[u8], cipher: &Encryption, id: StripeId, framing: &Framing) -> Option<Table> {
        let cipher = if self.packing.is_encrypted { Some(cipher.as_deref()?) } else { None };
        let key = cipher.map(|cipher| stripe_key(cipher, id, &framing.salt));
        let (mut stored, mut padding) = (stored.to_vec(), lane_stream(cipher, id, framing, self.number));
        if let Some(stream) = &mut padding {
            mask_lengths(&mut stored, self.packing, stream);
        }
        let mut end = self.number * self.stored_bytes;
        let frame = |entry: &[u8]| {
            end += usize::from(u16::from_le_bytes([entry[0], entry[1]]));
            (end, entry[LENGTH_BYTES..].try_into().unwrap_or_default())
        };
        let frames = stored.chunks_exact(self.packing.entry_bytes()).map(frame).collect();
        (end <= self.table_range().start).then_some(Table { lane: self, key, padding, frames })
    }
}

impl Table {
    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.frames[..])
    }

    /// Whether this is what was written between the frames and the table.
    pub(super) fn is_padding(&self, found: &[u8]) -> bool {
        let mut written = vec![0; found.len()];
        if let Some(mut stream) = self.padding.clone() {
            stream.fill(&mut written);
        }
        found == written
    }

    /// The frames that hold `range` of the data, which lies in this lane.
    fn covering(&self, range: &Range<usize>) -> Range<usize> {
        let (start, frame_bytes) = (self.lane.in_data().start, self.lane.packing.frame_bytes());
        (range.start - start) / frame_bytes..(range.end - start).div_ceil(frame_bytes)
    }

    fn start_of(&self, frame: usize) -> usize {
        frame.checked_sub(1).map_or(self.lane.number * self.lane.stored_bytes, |before| self.frames[before].0)
    }

    /// What must be read for `range` of the data.
    pub(super) fn stored_range(&self, range: &Range<usize>) -> Range<usize> {
        let frames = self.covering(range);
        self.start_of(frames.start)..self.start_of(frames.end)
    }

    /// `range` of the data, from its stored range in pieces. `None` if a frame is not what was written.
    pub(super) fn unpack(&self, range: &Range<usize>, stored: Vec<Bytes>) -> Option<Bytes> {
        let (frames, frame_bytes) = (self.covering(range), self.lane.packing.frame_bytes());
        let span = frames.start * frame_bytes..(frames.end * frame_bytes).min(self.lane.data_bytes);
        let (mut data, mut squeezed) = (Buffer::for_overwrite(span.len()), Vec::new());
        let mut source = Pieces(stored.iter(), &[]);
        for (frame, target) in frames.zip(data.chunks_mut(frame_bytes)) {
            let ((end, tag), number) = (self.frames[frame], (self.lane.number * self.frames.len() + frame) as u64);
            let mut take = |bytes: &mut [u8]| {
                source.fill(bytes) && self.key.as_ref().is_none_or(|key| key.decrypt(number, bytes, tag))
            };
            let is_sound = match end - self.start_of(frame) {
                len if len == target.len() => take(target),
                len => {
                    squeezed.resize(len, 0);
                    take(&mut squeezed) && expand(self.lane.packing.compression, &squeezed, target)
                }
            };
            is_sound.then_some(())?;
        }
        let skipped = range.start - self.lane.in_data().start - span.start;
        Some(data.freeze().slice(skipped..skipped + range.len()))
    }
}

/// The rest of some pieces, and of the one in hand.
struct Pieces<'a>(std::slice::Iter<'a, Bytes>, &'a [u8]);

impl Pieces<'_> {
    fn fill(&mut self, mut target: &mut [u8]) -> bool {
        while !target.is_empty() {
            if self.1.is_empty() {
                let Some(next) = self.0.next() else { return false };
                self.1 = next;
            }
            let len = self.1.len().min(target.len());
            let front;
            (front, target) = target.split_at_mut(len);
            front.copy_from_slice(&self.1[..len]);
            self.1 = &self.1[len..];
        }
        true
    }
}

/// Reads `stored` as a lane of `data_bytes`: whole, and then one byte of it. Returns whether all of it was sound.
#[cfg(feature = "test-support")]
pub fn parse_untrusted(packing: Packing, framing: Framing, data_bytes: usize, stored: &[u8]) -> bool {
    let lane = Lane { packing, number: 0, data_bytes, stored_bytes: stored.len() };
    // No layout holds a record that has no data, or no room for its table.
    if !(1..=stored.len()).contains(&packing.table_bytes(data_bytes)) {
        return false;
    }
    let cipher = Some(Cipher::new([1; 32], [2; 32]).into());
    let Some(table) = lane.table(&stored[lane.table_range()], &cipher, StripeId(1), &framing) else { return false };
    let read = |range: Range<usize>| {
        let frames = &stored[table.stored_range(&range)];
        let (front, back) = frames.split_at(frames.len() / 2);
        table.unpack(&range, [front, back].map(Bytes::copy_from_slice).into())
    };
    let (middle, padding) = (data_bytes / 2, table.stored_range(&lane.in_data()).end..lane.table_range().start);
    let (whole, byte) = (read(lane.in_data()), read(middle..middle + 1));
    whole.is_some_and(|whole| {
        assert_eq!((whole.len(), byte), (data_bytes, Some(whole.slice(middle..=middle))));
        table.is_padding(&stored[padding])
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::LayoutRecord;
    use mendfs_codes::CodeSpec;
    use mendfs_node::NodeId;
    use mendfs_planner::config::Compression;

    #[test]
    fn only_the_key_shows_how_far_each_frame_has_shrunk() {
        let packing = Packing { compression: Compression::Lz4, is_encrypted: true };
        let (code, nodes) = (CodeSpec::ReedSolomon { data: 2, parity: 1 }, (1..=3).map(NodeId).collect());
        let layout = Layout::new(LayoutRecord { policy: "p".into(), code, nodes, packing }).unwrap();
        let cipher = Some(Cipher::new([1; 32], [2; 32]).into());
        let data = Bytes::from(vec![7; 9 * packing.frame_bytes()]);
        let Packed { bytes, salt, .. } = pack(&layout, &cipher, StripeId(1), data.clone(), data.len());
        assert!(parse_untrusted(packing, salt.unwrap(), data.len(), &bytes));

        // The frames are alike, so in clear their lengths would be too.
        let (frames, table) = bytes.split_at(bytes.len() - packing.table_bytes(data.len()));
        let lengths: std::collections::BTreeSet<_> =
            table.chunks(packing.entry_bytes()).map(|entry| &entry[..LENGTH_BYTES]).collect();
        assert_eq!(lengths.len(), 9);
        let frame_bytes = FrameCompressor::new(Compression::Lz4).squeeze(&data[..packing.frame_bytes()]).len();
        assert!(frames[9 * frame_bytes..].iter().any(|&byte| byte != 0), "the padding shows where the frames end");
    }
}
