//! Finding the metadata that a view names: the checkpoint's parts, and the log over them. It writes to no node.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_cipher::Encryption;
use mendfs_error::Error;
use mendfs_membership::{Member, Roster};
use mendfs_meta::{
    Checkpoint, Index, IndexError, IndexFolder, Part, PartRecord, Replay, Replayed, Replica, RunWriter,
    decrypted_manifest,
};
use mendfs_node::Folder;
use mendfs_node::environment::World;

/// The index's copies are checked in full up to this much. Beyond it, each block is checked when it is first needed.
const CHECKED_BYTES: u64 = 8 << 20;
const PARTS_AT_ONCE: usize = 4;
/// A log whose rows take this many times their usual memory is made into parts as it is replayed.
const SPILL_FACTOR: u64 = 4;

/// How to open a pool.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Writes nothing to the nodes.
    pub read_only: bool,
    /// Goes on although nodes that may hold the newest data are away. What only they hold is given up.
    pub accept_loss: bool,
    /// Repairs, compacts, re-encodes and scrubs without being asked.
    pub background: bool,
    /// How long to wait, up to a few seconds, for another process to let go of the nodes.
    pub lock_patience: Duration,
    /// Other machines may mount the pool through this process.
    #[doc(hidden)]
    pub serves_clients: bool,
}

impl OpenOptions {
    #[doc(hidden)]
    pub fn for_reading() -> Self {
        Self { read_only: true, ..Self::default() }
    }
}

/// The metadata as an open found it.
pub(super) struct Recovered {
    pub index: Index,
    pub replayed: Replayed,
    /// The log's last segment, if every copy that is there ends where the view says, so that it can go on.
    pub resumable: Option<Range<u64>>,
    /// Whether the index has parts that no view lists.
    pub has_spilled: bool,
    /// Whether commits are missing, as the options allow.
    pub is_behind: bool,
}

impl Recovered {
    pub(super) fn of(checkpoint: Checkpoint) -> Self {
        Self {
            index: Index::new(checkpoint),
            replayed: Replayed::default(),
            resumable: None,
            has_spilled: false,
            is_behind: false,
        }
    }
}

pub(super) struct Recovery<'a> {
    pub roster: &'a Roster,
    pub cipher: Encryption,
    pub folder: &'a Arc<IndexFolder>,
    pub world: &'a World,
    pub options: &'a OpenOptions,
}

/// The checkpoint's parts: from the index where it has them, and else from the nodes into the index.
struct PartCache<'a> {
    roster: &'a Roster,
    cipher: &'a Encryption,
    folder: &'a Arc<IndexFolder>,
    checked_bytes: u64,
    allows_gaps: bool,
}

impl PartCache<'_> {
    async fn checkpoint(&self) -> Result<Checkpoint, Error> {
        let (mut runs, mut bytes) = (Vec::new(), 0);
        let manifest = decrypted_manifest(&self.roster.view.checkpoint, self.cipher).ok_or(Error::Forged)?;
        for run in &manifest {
            let part = |record| {
                let record: &PartRecord = record;
                bytes += u64::from(record.bytes);
                self.part(record, bytes <= self.checked_bytes)
            };
            let parts: Vec<_> = run.iter().map(part).collect();
            runs.push(stream::iter(parts).buffered(PARTS_AT_ONCE).try_collect().await?);
        }
        Ok(Checkpoint::new(runs))
    }

    async fn part(&self, record: &PartRecord, checks: bool) -> Result<Arc<Part>, Error> {
        if let Some(part) = self.folder.find(record).filter(|part| !checks || part.whole().is_ok()) {
            return Ok(part);
        }
        let restored = match self.roster.fetch_part(record).await? {
            Some(bytes) => match self.restore(record, bytes).await {
                Err(IndexError::Missing) => self.restore_round_forgeries(record).await,
                restored => restored,
            },
            None => Err(IndexError::Missing),
        };
        match restored {
            Err(IndexError::Missing) if self.allows_gaps => Ok(self.folder.missing(record.clone())),
            restored => Ok(restored?),
        }
    }

    /// Fails with [`IndexError::Missing`] if the bytes are not the part's.
    async fn restore(&self, record: &PartRecord, bytes: Bytes) -> Result<Arc<Part>, IndexError> {
        let (folder, record) = (self.folder.clone(), record.clone());
        offload(usize::MAX, move || folder.restore(record, bytes)).await
    }

    /// Whoever can write to a node can give a changed shard the right checksums, but not the part its hash.
    async fn restore_round_forgeries(&self, record: &PartRecord) -> Result<Arc<Part>, IndexError> {
        let stripe = record.shards.as_ref().and_then(|shards| self.roster.shards(record, shards).ok());
        let stripe = stripe.ok_or(IndexError::Missing)?;
        for others in stripe.without_each_suspect() {
            let Some(bytes) = others.read_padded().await else { continue };
            match self.restore(record, bytes.slice(..record.bytes as usize)).await {
                Err(IndexError::Missing) => {}
                restored => return restored,
            }
        }
        Err(IndexError::Missing)
    }
}

/// Gives the index every part that it lacks and that can be had, and reads none that it has.
#[boxed]
pub async fn fetch_checkpoint(
    roster: &Roster,
    cipher: &Encryption,
    folder: &Arc<IndexFolder>,
) -> Result<Checkpoint, Error> {
    PartCache { roster, cipher, folder, checked_bytes: 0, allows_gaps: true }.checkpoint().await
}

impl Recovery<'_> {
    pub(super) async fn run(&self) -> Result<Recovered, Error> {
        let (view, checkpoint) = (&self.roster.view, self.part_cache().checkpoint().await?);
        let takes_less = self.options.read_only || self.options.accept_loss;
        let failure = match self.replay(checkpoint.clone()).await {
            Ok(found) if !found.replayed.cut_short => return Ok(found),
            Ok(found) if takes_less && !view.is_closed && found.replayed.end >= view.journal.opening_end => {
                return Ok(Recovered { is_behind: true, resumable: None, ..found });
            }
            Ok(_) => Error::JournalCutShort,
            Err(error @ (Error::NoJournal(_) | Error::Replay(mendfs_meta::ReplayError::Unreadable(_)))) => error,
            Err(error) => return Err(error),
        };
        if view.is_closed || takes_less && !view.checkpoint.is_empty() {
            Ok(Recovered { is_behind: !view.is_closed, ..Recovered::of(checkpoint) })
        } else {
            Err(failure)
        }
    }

    fn part_cache(&self) -> PartCache<'_> {
        let Self { roster, cipher, folder, options, .. } = self;
        PartCache { roster, cipher, folder, checked_bytes: CHECKED_BYTES, allows_gaps: options.read_only }
    }

    async fn replay(&self, checkpoint: Checkpoint) -> Result<Recovered, Error> {
        let (place, replicas) = (&self.roster.view.journal, replicas(self.roster, &self.cipher).await);
        if replicas.iter().all(|replica| replica.last_segment().is_none()) {
            let holders: Vec<&Member> = place.holders.iter().map(|&node| self.roster.member(node)).collect();
            return Err(Error::NoJournal(Member::names(&holders)));
        }
        let last = replicas[0].last_segment();
        let is_at_rest =
            |replica: &Replica| replica.spans(place.start..place.least_end) && replica.last_segment() == last;
        let online = place.holders.iter().filter(|&&node| self.roster.link(node).is_online()).count();
        let resumable = last.clone().filter(|_| replicas.len() >= online && replicas.iter().all(is_at_rest));

        let (mut found, mut replay) = (Recovered::of(checkpoint), Replay::new(replicas, place.start));
        while let Some(frame) = replay.next().await? {
            let index = found.index.clone();
            offload(frame.weight(), move || index.apply(&frame.changes)).await?;
            if found.index.logged_bytes() as u64 > SPILL_FACTOR * self.world.tuning.checkpoint_bytes {
                self.spill(found.index.clone()).await?;
                found.has_spilled = true;
            }
        }
        let replayed = replay.finish(place.least_end).await;
        let is_plain = !found.has_spilled && replayed.unsealed.is_empty() && replayed.damaged.is_empty();
        // Any other writer may only be paused, with a frame on its way to this journal.
        Ok(Recovered { resumable: resumable.filter(|_| is_plain && self.roster.view.is_closed), replayed, ..found })
    }

    /// Makes the logged rows into parts that only the index has. The log of format 1 holds every row.
    async fn spill(&self, index: Index) -> Result<(), IndexError> {
        let (folder, entropy, part_bytes) =
            (self.folder.clone(), self.world.entropy.clone(), self.world.tuning.chunk_bytes);
        offload(usize::MAX, move || {
            index.freeze();
            let flushed = index.flushed(&RunWriter { folder: &folder, part_bytes, new_id: &|| entropy.next() })?;
            index.install(flushed, true);
            Ok(())
        })
        .await
    }
}

/// The copy of the log on each holder that answers.
pub(super) async fn replicas(roster: &Roster, cipher: &Encryption) -> Vec<Replica> {
    let place = &roster.view.journal;
    let list = place.holders.iter().map(|&node| roster.link(node)).map(|link| async {
        Some(Replica::among(link.clone(), place.first_segment(), &link.list(Folder::Meta).await.ok()?, cipher.clone()))
    });
    join_all(list.collect::<Vec<_>>()).await.into_iter().flatten().collect()
}
