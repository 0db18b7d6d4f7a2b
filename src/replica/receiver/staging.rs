//! The first part of a receive: reading the stream, and storing it beside the tree.

use bytes::Bytes;
use futures::stream::BoxStream;
use mendfs_base::boxed;
use mendfs_error::{Error, StreamError};
use mendfs_meta::comparison::Tree;
use mendfs_meta::{STAGING, SnapshotId};

use super::translation::{Batch, Translator};
use super::{Incoming, ReceiveOptions, Receiver, of_volume};
use crate::framing::Decoder;
use crate::record::{Header, Record, Start};

impl Receiver {
    /// Reads a stream to its end, and changes nothing in the tree. Returns the id of its snapshot.
    #[boxed]
    pub async fn stage<'a>(
        &'a self,
        input: BoxStream<'a, Bytes>,
        options: ReceiveOptions,
    ) -> Result<SnapshotId, Error> {
        let mut decoder = Decoder::new(input).await?;
        let (mut records, data) = decoder.piece().await?;
        let (Some(Record::Begin(header, start)), None, true) =
            (records.next().transpose()?, records.next(), data.is_empty())
        else {
            return Err(StreamError::Unsound("it has no header").into());
        };
        header.check()?;
        self.members.check_writable()?;
        let (base, _) = self.admit(&self.metadata.read(), &header, options)?;
        self.drift(base.as_ref(), Tree::Present, options).await?;

        let _turn = match self.turn.try_lock() {
            Ok(turn) => turn,
            Err(_) if self.incoming()?.is_none_or(|incoming| is_same_stream(&incoming.header, &header)) => {
                self.take_over().await
            }
            Err(_) => return Err(StreamError::Busy.into()),
        };
        let _pin = base.as_ref().map(|base| self.snapshotter.pin(base.number));
        let mut takeovers = self.takeovers.subscribe();
        let staged = async {
            let mut incoming = self.begin(header, start).await?;
            let mut translator = Translator::new(self.members.roster().config.clone(), base.map(|base| base.number));
            let mut policy = None;
            while !translator.has_ended() {
                let (records, data) = tokio::select! {
                    biased;
                    _ = takeovers.changed() => Err(StreamError::Superseded),
                    piece = decoder.piece() => piece,
                }?;
                let batch = translator.translate(records, data, &mut incoming)?;
                self.store(batch, &incoming, &mut policy).await?;
            }
            tokio::select! {
                biased;
                _ = takeovers.changed() => Err(StreamError::Superseded),
                end = decoder.expect_end() => end,
            }?;
            Ok(incoming.header.id)
        };
        match staged.await {
            Err(error) => Err(self.after_failure(error).await),
            staged => staged,
        }
    }

    /// Takes up what has arrived of this stream, or drops what has of another.
    async fn begin(&self, header: Header, start: Start) -> Result<Incoming, Error> {
        let earlier = self.incoming()?.filter(|incoming| is_same_stream(&incoming.header, &header));
        // The edits name the base by its number, which is another if it was deleted and received again.
        let base = self.admit(&self.metadata.read(), &header, ReceiveOptions { force: true, may_rename: true })?.0;
        let base = base.map(|base| base.number);
        let earlier = earlier.filter(|incoming| incoming.base == base);
        if start > earlier.as_ref().map_or_else(Start::default, |incoming| incoming.place.start()) {
            return Err(StreamError::Gap.into());
        } else if let Some(incoming) = earlier {
            return Ok(incoming);
        }
        self.discard().await?;
        let incoming = Incoming::new(header, base);
        let begun = self.tree.grow(|change| {
            change.staging_mut().prepare(None, (self.world.clock)())?;
            Ok::<_, Error>(change.pool_records_mut().set(&incoming)?)
        });
        begun.await.map(|()| incoming)
    }

    /// `policy` is the one that the staging file has been given. After a crash, data without its edits is overwritten.
    async fn store(&self, batch: Batch, incoming: &Incoming, policy: &mut Option<String>) -> Result<(), Error> {
        for run in batch.runs {
            if policy.as_ref() != Some(&run.policy) {
                let now = (self.world.clock)();
                self.tree
                    .change(|change| Ok::<_, Error>(change.staging_mut().prepare(Some(&run.policy), now)?))
                    .await?;
                *policy = Some(run.policy);
            }
            self.fs.write(STAGING, run.offset, &run.data, true).await.map_err(of_volume)?;
        }
        let stored = self.tree.grow(|change| {
            change.staging_mut().add(incoming.batches, &batch.edits)?;
            Ok(change.pool_records_mut().set(incoming)?)
        });
        stored.await
    }
}

fn is_same_stream(one: &Header, other: &Header) -> bool {
    let base = |header: &Header| header.base.as_ref().map(|(id, _)| *id);
    (one.id, base(one)) == (other.id, base(other))
}
