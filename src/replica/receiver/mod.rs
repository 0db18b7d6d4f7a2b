//! Receiving a stream, in two parts.
//!
//! First it is *staged*: its data and its edits are stored beside the tree, which stays in use. That survives a break
//! or a crash, and resumes. Then one rewrite makes the edits, and shows the new tree all at once.

mod applying;
#[cfg(feature = "test-support")]
pub mod fuzzing;
mod staging;
mod translation;

use std::collections::BTreeSet;
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_error::{Error, StreamError};
use mendfs_fs::Filesystem;
use mendfs_jobs::scheduler::Scheduler;
use mendfs_membership::Members;
use mendfs_meta::comparison::Tree;
use mendfs_meta::{PoolRecord, SnapshotId, Transaction};
use mendfs_node::environment::World;
use mendfs_snapshot::{Differences, Drift, Kept, Snapshotter};
use mendfs_store::{Cleaner, Components, Gate, MetadataStore, TreeWriter};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard, watch};

use crate::record::{Header, Place};
use crate::{Partial, Site, SiteSnapshot};

/// What a receive may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReceiveOptions {
    /// Overwrite what has changed since the stream's base, and keep it in a snapshot.
    pub force: bool,
    /// Give the snapshot another name if its own is taken.
    pub may_rename: bool,
}

/// What a receive has done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Received {
    /// The name of the new snapshot.
    pub snapshot: String,
    /// The snapshot that keeps the work which was overwritten, if any was.
    pub overwritten: Option<String>,
    /// Policies that the stream's files have, and this pool lacks.
    pub missing_policies: BTreeSet<String>,
}

/// The stream that is staged. It changes in one transaction with each batch of edits.
#[derive(Clone, Serialize, Deserialize)]
struct Incoming {
    header: Header,
    /// The number that its base has in this pool.
    base: Option<u32>,
    /// That of the last record.
    place: Place,
    /// Where the next data goes in the staging file.
    data_bytes: u64,
    batches: u64,
    missing_policies: BTreeSet<String>,
}

impl PoolRecord for Incoming {
    const NAME: &'static str = "incoming";
}

impl Incoming {
    fn new(header: Header, base: Option<u32>) -> Self {
        Self { header, base, place: Place::default(), data_bytes: 0, batches: 0, missing_policies: BTreeSet::new() }
    }

    fn token(&self) -> String {
        self.header.token(self.place.start())
    }
}

pub struct Receiver {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    gate: Arc<Gate>,
    cleaner: Arc<Cleaner>,
    tree: Arc<TreeWriter>,
    scheduler: Arc<Scheduler>,
    snapshotter: Arc<Snapshotter>,
    fs: Filesystem,
    /// Held by whoever changes what is staged.
    turn: Mutex<()>,
    /// Tells a receive that waits for input to give way. Its connection may be dead without anybody knowing.
    takeovers: watch::Sender<()>,
}

impl Receiver {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, snapshotter: Arc<Snapshotter>, fs: Filesystem) -> Self {
        let Components { world, members, metadata, gate, cleaner, tree, .. } = store.clone();
        let (turn, takeovers) = Default::default();
        Self { world, members, metadata, gate, cleaner, tree, scheduler, snapshotter, fs, turn, takeovers }
    }

    fn incoming(&self) -> Result<Option<Incoming>, Error> {
        Ok(self.metadata.read().pool_records().get()?)
    }

    pub fn site(&self) -> Result<Site, Error> {
        let shown = |Kept { id, record, .. }| SiteSnapshot {
            id,
            is_transient: record.is_for_replication && record.received_id.is_none(),
            name: record.name,
        };
        let snapshots = self.snapshotter.all(&self.metadata.read()).into_iter().map(shown).collect();
        let partial = self.incoming()?.map(|incoming| Partial {
            id: incoming.header.id,
            token: incoming.token(),
            base: incoming.header.base.map(|(id, _)| id),
        });
        Ok(Site { pool: self.members.roster().view.pool.0.to_be_bytes(), snapshots, partial })
    }

    /// Refuses a stream that cannot become a snapshot here. Returns its base, and the name that it gets.
    fn admit(
        &self,
        seen: &Transaction,
        header: &Header,
        options: ReceiveOptions,
    ) -> Result<(Option<Kept>, String), Error> {
        let all = self.snapshotter.all(seen);
        let find = |id: SnapshotId| all.iter().find(|kept| kept.id == id).cloned();
        if let Some(kept) = find(header.id) {
            return Err(StreamError::AlreadyThere(kept.record.name).into());
        }
        let base = header.base.as_ref().map(|(id, name)| find(*id).ok_or_else(|| StreamError::NoBase(name.clone())));
        let base = base.transpose()?;
        if !options.may_rename {
            Snapshotter::check_free(seen, &header.name)?;
        }
        Ok((base, Snapshotter::free_name(seen, &header.name)?))
    }

    /// Refuses to overwrite work, unless told to.
    async fn drift(&self, base: Option<&Kept>, tree: Tree, options: ReceiveOptions) -> Result<Drift, Error> {
        match (Differences::new(&self.metadata, tree_of(base), tree).drift().await?, base) {
            (Drift::Work, Some(base)) if !options.force => Err(StreamError::Diverged(base.record.name.clone()).into()),
            (Drift::Work, None) if !options.force => Err(StreamError::NotEmpty.into()),
            (drift, _) => Ok(drift),
        }
    }

    async fn take_over(&self) -> MutexGuard<'_, ()> {
        self.takeovers.send_replace(());
        self.turn.lock().await
    }

    /// Drops what has arrived of a stream, and frees its space. Returns the name of its snapshot, if there was one.
    #[boxed]
    pub async fn abort(&self) -> Result<Option<String>, Error> {
        let _turn = self.take_over().await;
        let name = self.incoming()?.map(|incoming| incoming.header.name);
        self.discard_and_free().await.map(|()| name)
    }

    /// Frees what a receive that has ended leaves behind.
    #[boxed]
    pub async fn tidy(&self) -> Result<(), Error> {
        let is_left_behind = || {
            let is_staged = self.metadata.read().staging().data_bytes()?.is_some();
            Ok::<_, Error>(is_staged && self.members.can_write() && self.incoming()?.is_none())
        };
        // It takes the turn only when there is work, since a receive that finds the turn taken may be refused.
        if is_left_behind()?
            && let Ok(_turn) = self.turn.try_lock()
            && is_left_behind()?
        {
            self.discard().await?;
            self.cleaner.finish_sweeping().await?;
        }
        Ok(())
    }

    /// Like deleting a snapshot, this needs no room.
    async fn discard(&self) -> Result<(), Error> {
        let mut cursor = Default::default();
        self.gate.admit().await?;
        self.metadata.change(|change| change.pool_records_mut().remove::<Incoming>())?;
        while !self.metadata.change(|change| change.staging_mut().discard_some(&mut cursor))? {
            tokio::task::yield_now().await;
            self.gate.admit().await?;
        }
        Ok(())
    }

    async fn discard_and_free(&self) -> Result<(), Error> {
        self.discard().await?;
        // In a full pool, this also drops the stripes that the nodes did not take.
        self.commit().await?;
        self.cleaner.finish_sweeping().await?;
        self.cleaner.release_freed_space().await
    }

    /// Keeps what is staged if another attempt could use it, and says so in the error.
    async fn after_failure(&self, mut error: Error) -> Error {
        let outcome = match &mut error {
            Error::NoSpace | Error::Stream(StreamError::Unsound(_)) => self.discard_and_free().await,
            Error::Stream(StreamError::Cut { token, .. } | StreamError::Damaged { token, .. }) => {
                *token = self.incoming().ok().flatten().map(|incoming| incoming.token());
                self.commit().await
            }
            _ => Ok(()),
        };
        match (outcome, error) {
            (Ok(()), Error::NoSpace) => StreamError::TooLarge.into(),
            (_, error) => error,
        }
    }

    /// Returns once every change so far is durable.
    #[boxed]
    pub async fn commit(&self) -> Result<(), Error> {
        self.fs.fsync().await.map_err(of_volume)
    }
}

fn tree_of(base: Option<&Kept>) -> Tree {
    base.map_or(Tree::Nothing, |base| Tree::Snapshot(base.number))
}

/// The staging file has no quota and no flags, so only the volume refuses a write to it.
fn of_volume(error: mendfs_fs::FsError) -> Error {
    if let mendfs_fs::FsError::Volume(error) = error { error } else { Error::NoSuchFile }
}
