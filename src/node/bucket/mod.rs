//! A node that is a prefix in an S3-compatible store.
//!
//! The keys are the paths of a directory node. A store has no folders, so an empty object,
//! `<home folder>/home`, stands for the home folder. The store is assumed to have made an object
//! durable when it answers a `PUT`, and to show it to every later `GET` and listing.

mod client;
mod keys;
mod lease;
mod log;
#[cfg(test)]
#[path = "../../../tests/s3/server.rs"]
mod server;
#[cfg(test)]
mod tests;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

pub(crate) use self::client::Address;
use self::client::Client;
use self::lease::Lease;
use super::backend::{Backend, Folder, Identity, Medium, NodeError, ObjectName, Occupant, Survey, clamp_ranges};
use super::marker::{self, MARKER_NAME, MOST_MARKER_BYTES, MOST_TOP_NAMES, folder_name, home_name, is_object_name};

const PARALLEL_REQUESTS: usize = 16;
/// Far more than a home folder has, and no more than a store lists at once.
const MOST_HOME_NAMES: usize = 1000;
/// For this long, the look at the marker after one change serves as the look before the next.
const MARKER_TRUSTED_FOR: Duration = Duration::from_secs(30);
const MARKER_TRUSTED_TO_DELETE: Duration = Duration::from_secs(1);

pub(crate) struct Bucket {
    client: Arc<Client>,
    marker_seen: Mutex<Option<(Identity, Instant)>>,
    lease: Mutex<Option<Arc<Lease>>>,
    /// Whether the keys could not write a lease. The node is then read without one, and not changed.
    lacks_lease: AtomicBool,
    /// The last segment of each log that this process has added to, which saves listing it.
    log_ends: Mutex<BTreeMap<String, Range<u64>>>,
    /// The names that the last listing of the metadata showed to be no logs, which saves listing each to delete it.
    plain_names: Mutex<BTreeSet<String>>,
}

impl Bucket {
    /// Sends no request. `variable` looks up the environment.
    pub(crate) fn new(address: Address, variable: impl Fn(&str) -> Option<String>) -> Result<Self, NodeError> {
        let client = Arc::new(Client::new(address, variable)?);
        let (marker_seen, lease, lacks_lease, log_ends, plain_names) = Default::default();
        Ok(Self { client, marker_seen, lease, lacks_lease, log_ends, plain_names })
    }

    fn key(&self, home: Identity, name: &ObjectName) -> Result<String, NodeError> {
        if !is_object_name(&name.file) {
            return Err(self.client.failed("name", &name.file)("it is not an object name"));
        }
        Ok(format!("{}/{}", folder_key(home, name.folder), name.file))
    }

    async fn read_marker(&self) -> Result<Option<Identity>, NodeError> {
        let text = self.client.get(MARKER_NAME, 0..MOST_MARKER_BYTES as u64).await?;
        let identity = text.map_or(Ok(None), |(text, _)| marker::decode(&text))?;
        *self.marker_seen.lock() = identity.map(|identity| (identity, Instant::now()));
        Ok(identity)
    }

    async fn has_home(&self, home: Identity) -> Result<bool, NodeError> {
        Ok(self.client.len(&home_key(home)).await?.is_some())
    }

    async fn require_home(&self, home: Identity) -> Result<(), NodeError> {
        if self.has_home(home).await? { Ok(()) } else { Err(NodeError::Gone) }
    }

    async fn require_marker(&self, home: Identity) -> Result<(), NodeError> {
        if self.read_marker().await? == Some(home) { Ok(()) } else { Err(NodeError::Gone) }
    }

    async fn take_lease(&self, home: Identity) -> Result<(), NodeError> {
        let lease = Lease::take(Arc::clone(&self.client), lease_key(home)).await?;
        *self.lease.lock() = Some(Arc::new(lease));
        self.lacks_lease.store(false, SeqCst);
        Ok(())
    }

    async fn before_change(&self, home: Identity, trusted_for: Duration) -> Result<(), NodeError> {
        self.own(home).await?;
        if self.lease.lock().as_ref().is_some_and(|lease| lease.is_taken_over()) {
            return Err(NodeError::InUse);
        }
        let is_fresh = self.marker_seen.lock().is_some_and(|(seen, at)| seen == home && at.elapsed() < trusted_for);
        if is_fresh { Ok(()) } else { self.require_marker(home).await }
    }

    async fn segments(&self, key: &str, folder: Folder) -> Result<Vec<Range<u64>>, NodeError> {
        // Only the metadata folder has logs.
        if folder == Folder::Meta { log::segments(&self.client, key).await } else { Ok(Vec::new()) }
    }

    async fn read_log(
        &self,
        home: Identity,
        name: &ObjectName,
        ranges: &[Range<u64>],
    ) -> Result<Vec<Bytes>, NodeError> {
        self.require_home(home).await?;
        let key = self.key(home, name)?;
        let segments = self.segments(&key, name.folder).await?;
        let len = segments.last().ok_or_else(|| name.missing())?.end;
        let mut pieces = Vec::new();
        for range in clamp_ranges(name, ranges, len)? {
            pieces.push(log::read(&self.client, &key, &segments, range).await?);
        }
        Ok(pieces)
    }
}

fn home_key(home: Identity) -> String {
    format!("{}/home", home_name(home))
}

fn lease_key(home: Identity) -> String {
    format!("{}/lease", home_name(home))
}

fn folder_key(home: Identity, folder: Folder) -> String {
    format!("{}/{}", home_name(home), folder_name(folder))
}

#[async_trait]
impl Backend for Bucket {
    async fn prepare(&self) {
        self.client.prepare().await;
    }

    async fn survey(&self) -> Result<Survey, NodeError> {
        let marked = if self.client.is_there(MARKER_NAME).await? { self.read_marker().await? } else { None };
        let occupant = match marked {
            Some(identity) if self.has_home(identity).await? => Occupant::Marked(identity),
            // A missing bucket or a wrong endpoint also answers "not found". Only a listing proves emptiness.
            marked => marker::occupant_of_parts(marked, &self.client.names_in("", MOST_TOP_NAMES).await?),
        };
        let medium = Medium { id: self.client.medium_id, is_mount_point: false, mount_depth: None };
        let lease = self.lease.lock().clone();
        let has_changed_hands = if let Some(lease) = lease { lease.has_changed_hands().await? } else { false };
        Ok(Survey { occupant, medium, space: None, has_changed_hands, machine: 0 })
    }

    fn forget_marker(&self) {
        *self.marker_seen.lock() = None;
    }

    async fn claim(&self, identity: Identity, medium: Medium) -> Result<(), NodeError> {
        self.survey().await?.check_claim(identity, medium)?;
        self.log_ends.lock().clear();
        self.client.put(&home_key(identity), Vec::new()).await?;
        self.client.put(MARKER_NAME, vec![marker::encode(identity).into()]).await?;
        self.require_marker(identity).await
    }

    async fn lock(&self, home: Identity) -> Result<(), NodeError> {
        self.require_home(home).await?;
        let held = self.lease.lock().clone();
        if let Some(lease) = held {
            if lease.is_held_at(&lease_key(home)).await? {
                return Ok(());
            }
            // One that was taken over stays, to refuse changes until a new one is had.
            self.lease.lock().take_if(|lease| !lease.is_taken_over());
        }
        match self.take_lease(home).await {
            Err(NodeError::Denied { action: "write", .. }) => self.lacks_lease.store(true, SeqCst),
            outcome => outcome?,
        }
        Ok(())
    }

    async fn unlock(&self) {
        let held = self.lease.lock().take();
        if let Some(lease) = held {
            lease.give_up().await;
        }
    }

    fn progress(&self) -> Option<tokio::time::Instant> {
        self.client.progress.last()
    }

    async fn longest_pause(&self) -> Option<Duration> {
        self.client.long_calls.longest_pause()
    }

    async fn own(&self, home: Identity) -> Result<(), NodeError> {
        if self.lacks_lease.load(SeqCst) { self.take_lease(home).await } else { Ok(()) }
    }

    async fn read(&self, home: Identity, name: &ObjectName, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, NodeError> {
        let key = self.key(home, name)?;
        let requests: Vec<_> = ranges.iter().map(|range| self.client.get(&key, range.clone())).collect();
        let pieces: Vec<_> = stream::iter(requests).buffered(PARALLEL_REQUESTS).try_collect().await?;
        match pieces.into_iter().map(|piece| Some(piece?.0)).collect() {
            Some(pieces) => Ok(pieces),
            None => self.read_log(home, name, ranges).await,
        }
    }

    async fn put(&self, home: Identity, name: &ObjectName, parts: Vec<Bytes>) -> Result<(), NodeError> {
        let key = self.key(home, name)?;
        self.before_change(home, MARKER_TRUSTED_FOR).await?;
        self.client.put(&key, parts).await?;
        self.require_marker(home).await
    }

    async fn append(&self, home: Identity, name: &ObjectName, offset: u64, bytes: Bytes) -> Result<(), NodeError> {
        let key = self.key(home, name)?;
        self.before_change(home, MARKER_TRUSTED_FOR).await?;
        // Taken out, so that after a failure the store is asked.
        let remembered = self.log_ends.lock().remove(&key);
        let last = match remembered {
            Some(last) => Some(last),
            None => log::segments(&self.client, &key).await?.pop(),
        };
        match &last {
            None if offset > 0 => return self.require_marker(home).await.and(Err(name.missing())),
            Some(last) if last.end != offset => return Err(NodeError::LogLength { expected: offset, found: last.end }),
            _ => {}
        }
        let segment = offset..offset + bytes.len() as u64;
        self.client.put(&log::segment_key(&key, offset), vec![bytes]).await?;
        // An older copy of the node has the marker too, but not the segment before this one.
        let continues = async {
            let Some(last) = last else { return Ok(true) };
            Ok(self.client.len(&log::segment_key(&key, last.start)).await?.is_some())
        };
        if !futures::try_join!(self.require_marker(home), continues)?.1 {
            return Err(name.missing());
        }
        self.log_ends.lock().insert(key, segment);
        Ok(())
    }

    async fn list(&self, home: Identity, folder: Folder) -> Result<Vec<(String, u64)>, NodeError> {
        let (listed, mut lengths) = (self.client.list(&folder_key(home, folder)).await?, BTreeMap::new());
        if folder == Folder::Meta {
            *self.plain_names.lock() =
                listed.iter().map(|(key, _)| key.clone()).filter(|key| is_object_name(key)).collect();
        }
        for (key, len) in listed {
            let (file, end) = log::parse_segment(&key, len).map_or((key.as_str(), len), |(log, span)| (log, span.end));
            if is_object_name(file) {
                let longest = lengths.entry(file.to_owned()).or_default();
                *longest = end.max(*longest);
            }
        }
        // A node that is gone must not pass for one that holds nothing.
        if lengths.is_empty() {
            self.require_home(home).await?;
        }
        Ok(lengths.into_iter().collect())
    }

    async fn chunk_folders(&self, home: Identity) -> Result<Vec<u8>, NodeError> {
        Ok(marker::chunk_folders(self.client.names_in(&format!("{}/", home_name(home)), MOST_HOME_NAMES).await?))
    }

    async fn remove(&self, home: Identity, names: &[ObjectName]) -> Result<(), NodeError> {
        // A deletion has no look after it.
        self.before_change(home, MARKER_TRUSTED_TO_DELETE).await?;
        let mut keys = Vec::new();
        for name in names {
            let key = self.key(home, name)?;
            self.log_ends.lock().remove(&key);
            let is_plain = self.plain_names.lock().remove(&name.file);
            let segments = if is_plain { Vec::new() } else { self.segments(&key, name.folder).await? };
            keys.extend(segments.iter().map(|segment| log::segment_key(&key, segment.start)));
            keys.push(key);
        }
        self.client.delete(&keys).await
    }
}
