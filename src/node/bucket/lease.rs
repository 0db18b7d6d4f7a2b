//! The nearest thing to a lock that S3 has: an object that names its holder, who keeps rewriting it.
//!
//! Another machine may take a lease that has not been renewed for [`LIFETIME`], by its own clock.
//! The same machine need not wait, because the holder also holds a socket that dies with it.
//! Two takers at one moment are told apart only if the store honours conditional writes.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use object_store::ObjectMeta;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::client::Client;
use crate::backend::NodeError;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(20);
pub(super) const LIFETIME: Duration = Duration::from_secs(60);
const RELEASED: &str = "released\n";
const MOST_LEASE_BYTES: u64 = 512;

pub(super) struct Lease {
    terms: Arc<Terms>,
    renewal: JoinHandle<()>,
    _sign_of_life: UnixDatagram,
}

struct Terms {
    client: Arc<Client>,
    key: String,
    /// The machine and the holder's socket, a line each.
    holder: String,
    is_taken_over: AtomicBool,
    /// When the last write that succeeded began.
    renewed: Mutex<Instant>,
}

impl Lease {
    pub(super) async fn take(client: Arc<Client>, key: String) -> Result<Self, NodeError> {
        let socket = format!("mendfs-lease-{:032x}", rand::random::<u128>());
        let sign_of_life = bind(&socket).map_err(client.failed("lock", &key))?;
        let holder = format!("{}\n{socket}\n", machine().unwrap_or_else(|_| socket.clone()));
        let terms =
            Arc::new(Terms { client, key, holder, is_taken_over: false.into(), renewed: Instant::now().into() });
        let seen = terms.read().await?;
        if seen.as_ref().is_some_and(|(text, object)| is_live(text, object)) {
            return Err(NodeError::InUse);
        }
        // Reading back also resolves a write that was retried after it had succeeded.
        terms.write(seen.map(|(_, object)| object)).await?;
        if !terms.read().await?.is_some_and(|(text, _)| text.starts_with(&terms.holder)) {
            return Err(NodeError::InUse);
        }
        Ok(Self { renewal: tokio::spawn(Arc::clone(&terms).keep_renewing()), terms, _sign_of_life: sign_of_life })
    }

    /// Whether the object at `key` is this lease.
    pub(super) async fn is_held_at(&self, key: &str) -> Result<bool, NodeError> {
        Ok(self.terms.key == key && self.terms.renew().await?)
    }

    /// Spares the next machine its wait.
    pub(super) async fn give_up(&self) {
        self.renewal.abort();
        let Terms { client, key, holder, .. } = &*self.terms;
        if let Ok(Some((text, object))) = self.terms.read().await
            && text.starts_with(holder)
            && let Err(error) = client.replace(key, Some(object), RELEASED.to_owned()).await
        {
            tracing::debug!(?error, "a lease is left to run out");
        }
    }

    /// Asks the store only if a renewal has been missed, as by a process that was paused. It writes nothing, since a
    /// store that refuses renewals must stay readable.
    pub(super) async fn has_changed_hands(&self) -> Result<bool, NodeError> {
        if !self.is_taken_over() && self.terms.renewed.lock().elapsed() > 2 * RENEWAL_INTERVAL {
            self.terms.read_if_ours().await?;
        }
        Ok(self.is_taken_over())
    }

    pub(super) fn is_taken_over(&self) -> bool {
        self.terms.is_taken_over.load(Ordering::Relaxed)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.renewal.abort();
    }
}

impl Terms {
    async fn read(&self) -> Result<Option<(String, ObjectMeta)>, NodeError> {
        let lease = self.client.get(&self.key, 0..MOST_LEASE_BYTES).await?;
        Ok(lease.map(|(text, object)| (String::from_utf8_lossy(&text).into_owned(), object)))
    }

    async fn write(&self, seen: Option<ObjectMeta>) -> Result<bool, NodeError> {
        // An entity tag is a hash of the text, so the text must change at each renewal.
        let text = format!("{}{}\n", self.holder, humantime::format_rfc3339_nanos(SystemTime::now()));
        self.client.replace(&self.key, seen, text).await
    }

    /// Takes note if another holder is named.
    async fn read_if_ours(&self) -> Result<Option<ObjectMeta>, NodeError> {
        let Some((text, object)) = self.read().await? else { return Ok(None) };
        let is_ours = text.starts_with(&self.holder);
        self.is_taken_over.fetch_or(!is_ours, Ordering::Relaxed);
        Ok(is_ours.then_some(object))
    }

    /// Says whether the lease is still ours. One that was deleted with its node is not written again.
    async fn renew(&self) -> Result<bool, NodeError> {
        let began = Instant::now();
        let Some(object) = self.read_if_ours().await? else { return Ok(false) };
        if self.write(Some(object)).await? {
            *self.renewed.lock() = began;
        }
        Ok(true)
    }

    async fn keep_renewing(self: Arc<Self>) {
        while !self.is_taken_over.load(Ordering::Relaxed) {
            tokio::time::sleep(RENEWAL_INTERVAL).await;
            if let Err(error) = self.renew().await {
                tracing::debug!(?error, "a lease was not renewed");
            }
        }
    }
}

fn is_live(text: &str, object: &ObjectMeta) -> bool {
    let mut lines = text.lines();
    match (lines.next(), lines.next(), machine()) {
        _ if text == RELEASED => false,
        (Some(theirs), Some(socket), Ok(ours)) if theirs == ours => bind(socket).is_err(),
        _ => SystemTime::from(object.last_modified).elapsed().map_or(true, |age| age < LIFETIME),
    }
}

fn bind(name: &str) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// Names the processes that see the same abstract sockets as this one.
fn machine() -> io::Result<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    Ok(format!("{} {}", boot.trim(), fs::read_link("/proc/self/ns/net")?.display()))
}
