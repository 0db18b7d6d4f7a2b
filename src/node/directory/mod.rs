//! A node that is a directory.
//!
//! ```text
//! mendfs-node             the marker
//! <pool>-<node>/          the home folder
//!     meta/  chunks-00/ ... chunks-3f/
//!     incoming/           files being written
//!     owner  knock        who may write
//!     ballast-0 ...       room for metadata on a full disk
//! ```
//!
//! No folder stays open between calls. Each call, but for some short reads, walks down from the node's path, so it
//! meets whatever is there now.

mod ballast;
mod log;
mod open_files;
mod owner;
mod place;
#[cfg(test)]
mod tests;
mod transfer;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use mendfs_net::Progress;
use parking_lot::Mutex;

use self::owner::Bid;
#[cfg(feature = "test-support")]
pub use self::owner::parse_untrusted as parse_untrusted_owner;
use self::place::Place;
use super::backend::{Backend, Folder, Identity, Medium, NodeError, ObjectName, Survey};
use super::disk::{Disk, FileId};
use super::long_calls::LongCalls;
use super::marker;

/// An owner looks at its nodes twice a second. One that answers none of this many knocks is taken for dead.
const KNOCKS: u32 = 16;
const KNOCK_PERIOD: Duration = Duration::from_millis(500);

pub struct Directory<D: Disk> {
    place: Arc<Place<D>>,
    /// The locked home folder. It is kept apart from `place`, which a hung call may hold for long.
    locked: Mutex<Option<(FileId, D::Handle)>>,
    long_calls: LongCalls,
}

impl<D: Disk> Directory<D> {
    pub fn new(disk: D, path: PathBuf) -> Self {
        Self { place: Arc::new(Place::new(disk, path)), locked: Mutex::new(None), long_calls: LongCalls::default() }
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Place<D>) -> Result<T, NodeError> + Send + 'static,
    ) -> Result<T, NodeError> {
        let place = Arc::clone(&self.place);
        self.place.disk.run(move || work(&place)).await.map_err(self.place.failed("reach", &[]))?
    }

    /// Runs `work`, and blames its failure on the node's absence if the node is indeed absent.
    async fn run_at_home<T: Send + 'static>(
        &self,
        home: Identity,
        work: impl FnOnce(&Place<D>) -> Result<T, NodeError> + Send + 'static,
    ) -> Result<T, NodeError> {
        self.run(move |place| {
            work(place).map_err(|error| match (place.open_marked_home(home), error) {
                (Err(NodeError::Gone), _) => NodeError::Gone,
                (Err(doubt), NodeError::NoSuchObject(_)) => doubt,
                (_, error) => error,
            })
        })
        .await
    }

    /// The same for work that goes through any number of objects. It is under way until its outcome is back.
    async fn run_long<T: Send + 'static>(
        &self,
        home: Identity,
        work: impl FnOnce(&Place<D>, &Progress) -> Result<T, NodeError> + Send + 'static,
    ) -> Result<T, NodeError> {
        let under_way = self.long_calls.begin();
        let progress = under_way.clone();
        self.run_at_home(home, move |place| work(place, &progress)).await
    }
}

#[async_trait]
impl<D: Disk> Backend for Directory<D> {
    async fn survey(&self) -> Result<Survey, NodeError> {
        self.run(Place::survey).await
    }

    fn forget_marker(&self) {
        self.place.forget_marker();
        self.place.ownership.forget_files();
    }

    async fn claim(&self, identity: Identity, medium: Medium) -> Result<(), NodeError> {
        self.run(move |place| place.claim(identity, medium)).await
    }

    async fn lock(&self, home: Identity) -> Result<(), NodeError> {
        let (id, folder, taken) = self.run(move |place| place.lock(home)).await?;
        let mut locked = self.locked.lock();
        if locked.as_ref().is_some_and(|(held, _)| *held == id) {
            return Ok(());
        }
        // The old lock goes in either case: after a swap, another back end needs it.
        *locked = taken.then_some((id, folder));
        if taken { Ok(()) } else { Err(NodeError::InUse) }
    }

    async fn own(&self, home: Identity) -> Result<(), NodeError> {
        for knocks in 0.. {
            match self.run_at_home(home, move |place| place.bid(home, knocks > 0, knocks >= KNOCKS)).await? {
                Bid::Won => break,
                Bid::Waiting => tokio::time::sleep(KNOCK_PERIOD).await,
                Bid::Refused => return Err(NodeError::InUse),
            }
        }
        Ok(())
    }

    async fn disown(&self, home: Identity) -> Result<(), NodeError> {
        self.run_at_home(home, move |place| place.release(home)).await
    }

    async fn longest_pause(&self) -> Option<Duration> {
        self.long_calls.longest_pause()
    }

    fn may_go_unwatched(&self) -> bool {
        self.place.ownership.is_local()
    }

    async fn read(&self, home: Identity, name: &ObjectName, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, NodeError> {
        let (name, ranges) = (name.clone(), ranges.to_vec());
        self.run_at_home(home, move |place| place.read(home, &name, &ranges)).await
    }

    fn read_if_open(&self, home: Identity, name: &ObjectName, range: &Range<u64>) -> Option<Bytes> {
        self.place.read_cached(home, name, std::slice::from_ref(range))?.pop()
    }

    async fn put(&self, home: Identity, name: &ObjectName, parts: Vec<Bytes>) -> Result<(), NodeError> {
        let name = name.clone();
        self.run_at_home(home, move |place| place.put(home, &name, &parts)).await
    }

    async fn append(&self, home: Identity, name: &ObjectName, offset: u64, bytes: Bytes) -> Result<(), NodeError> {
        let name = name.clone();
        self.run_at_home(home, move |place| place.append(home, &name, offset, bytes)).await
    }

    async fn list(&self, home: Identity, folder: Folder) -> Result<Vec<(String, u64)>, NodeError> {
        self.run_long(home, move |place, progress| place.list(home, folder, progress)).await
    }

    async fn chunk_folders(&self, home: Identity) -> Result<Vec<u8>, NodeError> {
        self.run_at_home(home, move |place| {
            let names = place.disk.names(&place.open_home(home)?, usize::MAX);
            names.map(marker::chunk_folders).map_err(place.failed("list", &[]))
        })
        .await
    }

    async fn remove(&self, home: Identity, names: &[ObjectName]) -> Result<(), NodeError> {
        let names = names.to_vec();
        self.run_long(home, move |place, progress| place.remove(home, &names, progress)).await
    }
}
