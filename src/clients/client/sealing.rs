//! A leased stripe: filling it, coding it onto the nodes, and having the owner record it.
//!
//! Its data is kept until the record is committed. If that cannot be, the data goes through the owner instead.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::buffer::Buffer;
use mendfs_base::file::Inode;
use mendfs_codes::Positions;
use mendfs_store::packed;
use mendfs_stripe::{Layout, Packed, StripeRecord};
use tokio::time::Instant;

use super::Client;
use crate::ClientError;
use crate::protocol::{Action, Change, ClientId, MOST_ITEMS, MOST_WRITE_BYTES, Piece, PlacedStripe};

/// Less than one part in this many of a chunk goes through the owner, which packs it with other data.
const SHORT_CHUNK_DIVISOR: usize = 4;

pub(super) struct LeasedStripe {
    pub session: ClientId,
    pub leased: Instant,
    placed: PlacedStripe,
    layout: Arc<Layout>,
    buffer: Buffer,
    pieces: Vec<Piece>,
}

impl LeasedStripe {
    pub fn new(session: ClientId, placed: PlacedStripe, layout: Arc<Layout>) -> Self {
        let buffer = Buffer::for_overwrite(placed.record.data_bytes as usize);
        Self { session, leased: Instant::now(), placed, layout, buffer, pieces: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.pieces.last().map_or(0, |last| (last.offset + last.len) as usize)
    }

    pub fn buffer_bytes(&self) -> usize {
        self.buffer.len()
    }

    pub fn room(&self) -> usize {
        if self.pieces.len() < MOST_ITEMS { self.buffer.len() - self.len() } else { 0 }
    }

    /// Copies as much as fits, and returns how much.
    pub fn take(&mut self, start: u64, data: &[u8]) -> usize {
        let (offset, len) = (self.len(), data.len().min(self.room()));
        self.buffer[offset..][..len].copy_from_slice(&data[..len]);
        match self.pieces.last_mut() {
            Some(last) if last.end() == start => last.len += len as u32,
            _ => self.pieces.extend((len > 0).then_some(Piece { start, len: len as u32, offset: offset as u32 })),
        }
        len
    }
}

impl Client {
    /// Stores a stripe's data, and points the file at it once the `earlier` stripes have been. Ends the lease.
    pub(super) async fn seal(self: &Arc<Self>, inode: Inode, stripe: LeasedStripe, earlier: impl Future<Output = ()>) {
        let len = stripe.len();
        let LeasedStripe { session, placed, layout, mut buffer, pieces, .. } = stripe;
        let padded_bytes = layout.padded_bytes(len).min(buffer.len());
        buffer[len..padded_bytes].fill(0);
        buffer.truncate(padded_bytes);
        let (id, data) = (placed.id, buffer.freeze());
        let is_worth_coding = len >= self.world.tuning.chunk_bytes / SHORT_CHUNK_DIVISOR;
        let record =
            if is_worth_coding { self.write_chunks(session, placed, layout, (data.clone(), len)).await } else { None };
        earlier.await;
        if let Some(record) = record {
            let recording = Change::Record(inode, id, record, pieces.clone());
            match self.change_unflushed(session, recording, Bytes::new()).await {
                Ok(_) => return,
                Err(error) => tracing::debug!(%error, stripe = id.0, "a stripe goes through the owner"),
            }
        }
        if let Err(error) = self.write_through(session, inode, &pieces, &data).await {
            tracing::error!(%error, inode = inode.0, "writes that had returned success are lost");
            self.log.lock().note_lost(&[inode]);
        }
        // Only now, so that nobody else takes its room first. In a later session the owner just looks for its chunks.
        if let Ok(connection) = self.connection().await {
            let ending = (Action::EndLease(id, is_worth_coding), Vec::new());
            let _ends_with_the_session = self.act(connection.client, ending, |_, _, _| ()).await;
        }
    }

    /// The stripe's record, if enough nodes have taken their chunks.
    async fn write_chunks(
        &self,
        session: ClientId,
        mut placed: PlacedStripe,
        layout: Arc<Layout>,
        (data, len): (Bytes, usize),
    ) -> Option<StripeRecord> {
        let connection = self.connection().await.ok().filter(|it| it.client == session && !it.is_local)?;
        let Packed { bytes, symbol_bytes, salt } =
            packed(placed.id, &layout, connection.line.cipher.clone(), data, len).await;
        placed.record =
            StripeRecord { data_bytes: len as u32, symbol_bytes: symbol_bytes as u32, salt, ..placed.record };
        let (stripe, all) = (connection.nodes.stripe(&placed, layout)?, Positions::all(placed.holders.len()));
        // Where the owner has planned for fewer failures than there are now, it should plan again.
        let expected = stripe.online();
        let put = stripe.write(bytes, all).await;
        let is_enough =
            put.full.is_empty() && (expected - put.stored).is_empty() && stripe.layout.code.decodable(put.stored);
        is_enough.then(|| StripeRecord { bad: all - put.stored, ..stripe.record })
    }

    async fn write_through(
        self: &Arc<Self>,
        session: ClientId,
        inode: Inode,
        pieces: &[Piece],
        data: &Bytes,
    ) -> Result<(), ClientError> {
        for piece in pieces {
            let data = &data[piece.offset as usize..][..piece.len as usize];
            for (offset, part) in (piece.start..).step_by(MOST_WRITE_BYTES).zip(data.chunks(MOST_WRITE_BYTES)) {
                // A copy, since the replay log would keep the whole buffer for it.
                self.change_unflushed(session, Change::WriteAccepted(inode, offset), Bytes::copy_from_slice(part))
                    .await?;
            }
        }
        Ok(())
    }
}
