//! A volume's side of replication: its differences, its streams, and what it keeps for its targets.

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use mendfs_error::{Error, StreamError};
pub use mendfs_meta::SnapshotId;
use mendfs_planner::config::Retention;
use mendfs_replica::{ReceiveOptions, Received, SendOptions, Site};
use mendfs_snapshot::Stale;
use mendfs_snapshot::report::Change;
use serde::{Deserialize, Serialize};

use crate::Volume;

/// What `replicate` tells the source about one of its targets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TargetNews {
    /// Retention must spare these snapshots, and no others.
    Needs(Vec<SnapshotId>),
    /// This snapshot has arrived there.
    Has(SnapshotId),
    Failed(String),
    /// It will not be replicated to again.
    Forgotten,
}

/// The steps of `send`, `receive` and `replicate`.
#[derive(Clone, Copy)]
pub struct Replication<'a>(&'a Volume);

impl Volume {
    /// What differs between two snapshots, or with no `new` between one and the present tree. In the order of the
    /// paths.
    pub fn diff<'a>(
        &'a self,
        old: &'a str,
        new: Option<&'a str>,
    ) -> impl Future<Output = Result<Vec<Change>, Error>> + Send {
        self.jobs.snapshotter.diff(old, new)
    }

    /// Makes one file or directory what it was in a snapshot, all at once. `path` starts at the root. Returns the name
    /// of a snapshot that is first taken of the whole tree.
    pub fn restore_path<'a>(
        &'a self,
        snapshot: &'a str,
        path: &'a [u8],
    ) -> impl Future<Output = Result<String, Error>> + Send {
        async move {
            let mut names = Vec::new();
            for name in path.split(|&byte| byte == b'/') {
                match name {
                    b"" | b"." => {}
                    b".." if names.pop().is_some() => {}
                    name => names.push(name),
                }
            }
            let snapshotter = &self.jobs.snapshotter;
            let kept = if names.is_empty() {
                snapshotter.restore_all(snapshot).await?
            } else {
                snapshotter.restore_path(snapshot, &names).await?
            };
            self.replication().commit().await.map(|()| kept)
        }
        .boxed()
    }

    #[doc(hidden)]
    pub fn replication(&self) -> Replication<'_> {
        Replication(self)
    }
}

impl<'a> Replication<'a> {
    async fn commit(self) -> Result<(), Error> {
        self.0.jobs.receiver.commit().await
    }

    pub fn site(self) -> Result<Site, Error> {
        self.0.jobs.receiver.site()
    }

    /// The bytes of a stream, a piece at a time. It must not be read on after an error.
    pub fn send(self, options: &SendOptions) -> Result<BoxStream<'static, Result<Vec<Bytes>, Error>>, Error> {
        self.0.jobs.sender.send(options)
    }

    /// Stores a stream beside the tree, and returns the id to apply it by.
    pub fn stage(
        self,
        input: BoxStream<'a, Bytes>,
        options: ReceiveOptions,
    ) -> BoxFuture<'a, Result<SnapshotId, Error>> {
        self.0.jobs.receiver.stage(input, options)
    }

    /// Makes a staged stream the tree, and a snapshot. Returns once that is durable.
    pub fn apply(self, id: SnapshotId, options: ReceiveOptions) -> BoxFuture<'a, Result<Received, Error>> {
        self.0.jobs.receiver.apply(id, options)
    }

    /// What receives and restores of a path have changed since the last call, among the files that have been handed
    /// out.
    pub fn take_stale(self) -> BoxFuture<'a, Result<Stale, Error>> {
        self.0.jobs.snapshotter.take_stale()
    }

    /// Frees what a receive has left behind. With the source's rule, it also thins the snapshots that were received.
    pub fn tidy(self, rule: Option<Retention>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            self.0.jobs.receiver.tidy().await?;
            if let Some(rule) = rule { self.0.jobs.snapshotter.thin_received(rule).await } else { Ok(()) }
        })
    }

    /// Drops what has arrived of a stream. Returns the name of its snapshot, if there was one.
    pub fn abort(self) -> BoxFuture<'a, Result<Option<String>, Error>> {
        self.0.jobs.receiver.abort()
    }

    /// Takes a snapshot to send to a target, whose pool has the id `pool`, and returns once that is durable. Retention
    /// spares it, and those that are `needed`.
    pub fn take_for(
        self,
        target: &'a str,
        pool: [u8; 16],
        needed: &'a [SnapshotId],
    ) -> BoxFuture<'a, Result<SnapshotId, Error>> {
        Box::pin(async move {
            let (pool, snapshotter) = (u128::from_be_bytes(pool), &self.0.jobs.snapshotter);
            if pool == self.0.store().members.roster().view.pool.0 {
                return Err(StreamError::SamePool.into());
            }
            let taken = snapshotter.take_for(target, pool, needed).await?;
            self.commit().await?;
            snapshotter.release_unheld().await.map(|()| taken.id)
        })
    }

    /// Returns once that is durable.
    pub fn note(self, target: &'a str, news: &'a TargetNews) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let snapshotter = &self.0.jobs.snapshotter;
            match news {
                TargetNews::Needs(snapshots) => snapshotter.hold(target, snapshots).await?,
                TargetNews::Has(snapshot) => snapshotter.note_arrival(target, *snapshot).await?,
                TargetNews::Failed(why) => snapshotter.note_failure(target, why).await?,
                TargetNews::Forgotten => snapshotter.forget_target(target).await?,
            }
            snapshotter.release_unheld().await?;
            self.commit().await
        })
    }
}
