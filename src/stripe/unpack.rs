//! Reading a stripe's data as it was written, whether or not it is cut into frames.
//!
//! Whoever can write to a node can give a changed chunk the right checksums, but not the right tags for its frames.
//! Such a chunk is read round, and a scrub finds out which it is.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::buffer::Buffer;
use mendfs_base::tasks::offload;
use mendfs_cipher::Encryption;
use mendfs_codes::Positions;

use super::Stripe;
use super::frames::Lane;
use super::write::encode;

enum Fault {
    Unreadable,
    Forged,
}

impl Stripe {
    /// The data at `range`, in pieces; `None` if too few chunks can be read.
    #[boxed]
    pub async fn read_data(&self, range: Range<usize>, cipher: &Encryption) -> Option<Vec<Bytes>> {
        if self.record.salt.is_none() {
            return self.read(range).await;
        }
        // Boxed, since a plain read has no use for so large a future.
        Box::pin(async {
            match self.read_frames(range.clone(), cipher).await {
                Err(Fault::Forged) => {
                    tracing::warn!("stripe {} is not what was written; `mendfs scrub` mends it", self.id.0)
                }
                outcome => return outcome.ok(),
            }
            for others in self.without_each_suspect() {
                if let Ok(pieces) = others.read_frames(range.clone(), cipher).await {
                    return Some(pieces);
                }
            }
            None
        })
        .await
    }

    /// The ways to read round one forged chunk, and then round two.
    pub fn without_each_suspect(&self) -> impl Iterator<Item = Self> + use<'_> {
        self.suspects().skip(1).map(|suspect| self.avoiding(suspect))
    }

    /// No chunk, then each one, then each pair, as far as the others decode.
    fn suspects(&self) -> impl Iterator<Item = Positions> + use<'_> {
        let all = self.reachable();
        let pairs = all.iter().flat_map(move |last| {
            all.iter().take_while(move |&at| at < last).map(move |at| [at, last].into_iter().collect())
        });
        let sets = std::iter::once(Positions::NONE).chain(all.iter().map(Positions::only)).chain(pairs);
        sets.filter(move |&set| self.layout.code.decodable(all - set))
    }

    async fn read_frames(&self, mut range: Range<usize>, cipher: &Encryption) -> Result<Vec<Bytes>, Fault> {
        let tables = self.caches().map(|caches| &caches.tables);
        let (framing, mut pieces) = (self.record.salt.unwrap_or_default(), Vec::new());
        while !range.is_empty() {
            let lane = Lane::at(&self.layout, &self.record, range.start);
            let (part, key) =
                (range.start..range.end.min(lane.in_data().end), (self.id, framing.salt, lane.in_data().start));
            if part.is_empty() {
                return Err(Fault::Unreadable);
            }
            let table = match tables.and_then(|tables| tables.get(&key)) {
                Some(table) => table,
                None => {
                    let stored = self.read(lane.table_range()).await.ok_or(Fault::Unreadable)?.concat();
                    let table = Arc::new(lane.table(&stored, cipher, self.id, &framing).ok_or(Fault::Forged)?);
                    tables.inspect(|tables| tables.insert(key, table.clone(), table.memory_bytes()));
                    table
                }
            };
            let stored = self.read(table.stored_range(&part)).await.ok_or(Fault::Unreadable)?;
            range.start = part.end;
            let piece = offload(part.len(), move || table.unpack(&part, stored)).await;
            // The table may be what is wrong.
            tables.filter(|_| piece.is_none()).inspect(|tables| tables.remove(&key));
            pieces.push(piece.ok_or(Fault::Forged)?);
        }
        Ok(pieces)
    }

    /// Of chunks that disagree, those that differ from the data which has the right tags. None if no data has.
    pub(super) async fn forged(&self, cipher: &Encryption) -> Positions {
        for suspect in self.suspects() {
            let Some(stored) = self.avoiding(suspect).read_padded().await else { continue };
            let (layout, record, id, cipher) = (self.layout.clone(), self.record.clone(), self.id, cipher.clone());
            let chunks = offload(stored.len(), move || {
                let lane_is_sound = |start: usize| {
                    let lane = Lane::at(&layout, &record, start);
                    let table = lane.table(&stored[lane.table_range()], &cipher, id, &record.salt?)?;
                    let frames = table.stored_range(&lane.in_data());
                    table.is_padding(&stored[frames.end..lane.table_range().start]).then_some(())?;
                    table.unpack(&lane.in_data(), vec![stored.slice(frames)])
                };
                let mut starts = (0..record.data_bytes as usize).step_by(record.data_bytes as usize / layout.lanes());
                let is_sound = starts.all(|start| lane_is_sound(start).is_some());
                is_sound.then(|| encode(&layout.code, stored, record.symbol_bytes as usize))
            });
            let Some(chunks) = chunks.await else { continue };
            let mut forged = Positions::NONE;
            for position in self.online().iter() {
                let whole = 0..self.geometry(position).payload_bytes();
                let Ok(found) = self.fetch(position, vec![whole], false).await else { continue };
                if Buffer::joined(&found, 0)[..] != Buffer::joined(&chunks[position], 0)[..] {
                    forged.insert(position);
                }
            }
            return forged;
        }
        tracing::error!("too many chunks of stripe {} are not what was written", self.id.0);
        Positions::NONE
    }
}
