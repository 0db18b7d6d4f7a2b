//! Sending a snapshot. A walk over what has changed gives the records, and the data of several pieces is read at once.

mod origins;
mod walk;

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use mendfs_base::format;
use mendfs_base::tasks::joined;
use mendfs_error::{Error, StreamError};
use mendfs_meta::Extent;
use mendfs_node::environment::World;
use mendfs_snapshot::{Pin, Snapshotter};
use mendfs_store::{Components, MetadataStore, Reader};
use serde::{Deserialize, Serialize};

use self::walk::{Item, Walk};
use crate::framing::{Encoder, MOST_DATA_BYTES, Piece};
use crate::record::{Header, Record, Start};

/// A piece takes no further record once it has this many bytes of them. The receiver stores them in one transaction.
const RECORD_BYTES: usize = 32 << 10;
const MOST_READS: usize = 16;

/// Which stream to send.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SendOptions {
    /// The snapshot.
    pub name: String,
    /// An older snapshot, which the target has.
    pub since: Option<String>,
    /// The token of a receive that was broken off.
    pub resume: Option<String>,
}

pub struct Sender {
    world: World,
    metadata: Arc<MetadataStore>,
    reader: Arc<Reader>,
    snapshotter: Arc<Snapshotter>,
}

/// A piece whose data has yet to be read.
#[derive(Default)]
struct Outline {
    records: Vec<u8>,
    parts: Vec<Extent>,
    data_bytes: usize,
}

/// Cuts a walk into pieces.
struct Outliner {
    walk: Walk,
    /// It did not fit in the last piece.
    held_over: Option<Item>,
    _pins: Vec<Pin>,
}

impl Sender {
    pub fn new(store: &Components, snapshotter: Arc<Snapshotter>) -> Self {
        let Components { world, metadata, reader, .. } = store.clone();
        Self { world, metadata, reader, snapshotter }
    }

    /// The bytes of a stream, a piece at a time. It must not be read on after an error.
    pub fn send(&self, options: &SendOptions) -> Result<BoxStream<'static, Result<Vec<Bytes>, Error>>, Error> {
        let seen = self.metadata.read();
        let new = self.snapshotter.named(&seen, &options.name)?;
        let old = options.since.as_ref().map(|name| self.snapshotter.named(&seen, name)).transpose()?;
        if let Some(old) = old.as_ref().filter(|old| old.number >= new.number) {
            return Err(StreamError::NotOlder { old: old.record.name.clone(), new: new.record.name }.into());
        }
        let header = Header {
            id: new.id,
            name: new.record.name.clone(),
            created: new.record.created,
            is_scheduled: new.record.is_scheduled,
            is_for_replication: new.record.is_for_replication,
            last_serial: new.record.era,
            base: old.as_ref().map(|old| (old.id, old.record.name.clone())),
        };
        let start_of = |token: &String| header.start_of(token).ok_or_else(|| StreamError::WrongToken(token.clone()));
        let start = options.resume.as_ref().map_or(Ok(Start::default()), start_of)?;
        let _pins = old.iter().chain([&new]).map(|kept| self.snapshotter.pin(kept.number)).collect();
        let outliner = Outliner { walk: Walk::new(&self.metadata, old, new, start), held_over: None, _pins };

        let first = Outline { records: format::encode(&Record::Begin(header, start)), ..Outline::default() };
        let rest = stream::try_unfold(outliner, async |mut outliner| {
            Ok::<_, Error>(outliner.next().await?.map(|outline| (outline, outliner)))
        });
        let (runtime, reader, mut encoder) = (self.world.runtime.clone(), self.reader.clone(), Encoder::default());
        let pieces = stream::iter([Ok(first)]).chain(rest);
        let pieces = pieces.map_ok(move |outline| joined(runtime.spawn(read(reader.clone(), outline))));
        let reads = (self.world.budget.read_ahead_bytes() / 2 / MOST_DATA_BYTES).clamp(2, MOST_READS);
        Ok(pieces.try_buffered(reads).map_ok(move |piece| encoder.encode(piece)).boxed())
    }
}

impl Outliner {
    async fn next(&mut self) -> Result<Option<Outline>, Error> {
        let mut outline = Outline::default();
        while outline.records.len() < RECORD_BYTES {
            let item = if self.held_over.is_some() { self.held_over.take() } else { self.walk.next().await? };
            let Some(item) = item else { break };
            outline.data_bytes += item.data.map_or(0, |part| part.len as usize);
            if outline.data_bytes > MOST_DATA_BYTES {
                self.held_over = Some(item);
                break;
            }
            outline.records.extend(format::encode(&item.record));
            outline.parts.extend(item.data);
        }
        Ok(Some(outline).filter(|outline| !outline.records.is_empty()))
    }
}

async fn read(reader: Arc<Reader>, Outline { records, parts, .. }: Outline) -> Result<Piece, Error> {
    let mut data = Vec::new();
    for (part, fetched) in parts.iter().zip(reader.read_extents(&parts, None).await) {
        // The data may have moved since the walk saw it. Reading the file follows it.
        data.extend(match fetched {
            Ok(pieces) => pieces,
            Err(_) => reader
                .read_pieces(part.inode, part.start, part.len as usize)
                .await
                .map_err(|error| if matches!(error, Error::NoSuchFile) { Error::SnapshotGone } else { error })?,
        });
    }
    Ok(Piece::new(records.into(), data))
}
