//! The two ends of a call, and what passes between them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep_until};

/// Raised whenever a message changes its form or its meaning, and so for each new kind of chunk too.
///
/// 2. A server calls no chunk damaged for its kind, and says whether a long call is getting on.
/// 3. A server says which host and release it is and whether it is stopping, relays tunnels, and takes more orders.
pub const VERSION: u32 = 3;
/// A connection begins in this version, and goes on in the newest that both ends know.
pub(super) const OLDEST_VERSION: u32 = 1;
/// The limits of a request.
pub const MOST_HEAD_BYTES: usize = 1 << 20;
pub const MOST_BODY_BYTES: usize = 20 << 20;
/// However steadily a node moves bytes, no one call waits longer for it.
const LONGEST_WAIT: Duration = Duration::from_secs(900);

#[derive(Default)]
pub struct Message {
    pub head: Bytes,
    /// Bulk bytes. They arrive joined, and aligned for direct I/O.
    pub body: Vec<Bytes>,
    /// The memory that is reserved for it until it has been sent.
    pub room: Option<OwnedSemaphorePermit>,
}

impl Message {
    pub fn new(head: impl Into<Bytes>, body: Vec<Bytes>) -> Self {
        Self { head: head.into(), body, room: None }
    }

    pub fn body_bytes(&self) -> usize {
        self.body.iter().map(Bytes::len).sum()
    }

    pub fn bytes(&self) -> u64 {
        (self.head.len() + self.body_bytes()) as u64
    }

    pub fn into_body(self) -> Bytes {
        <[Bytes; 1]>::try_from(self.body).map_or_else(|parts| parts.concat().into(), |[whole]| whole)
    }
}

/// Why a call got no answer. The server may have carried it out all the same.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetError {
    /// No connection could be made.
    #[error("cannot connect")]
    Connect(#[source] Arc<std::io::Error>),
    /// The other end does not hold the same secret.
    #[error("it has another secret; give both ends a copy of one file")]
    WrongSecret,
    /// The other end speaks another version of the protocol.
    #[error(
        "it speaks version {0} of the protocol, and this mendfs versions {OLDEST_VERSION} to {VERSION}; upgrade the older end"
    )]
    OtherVersion(u32),
    /// The other end has gone silent.
    #[error("no sign of life in {}", humantime::format_duration(*.0))]
    Silent(Duration),
    /// The connection ended in the middle of the call.
    #[error("the connection broke")]
    Broken(#[source] Arc<dyn std::error::Error + Send + Sync>),
    /// A message is longer than the protocol allows.
    #[error("a message is too long")]
    TooLong,
    /// A message cannot be understood.
    #[error("a message makes no sense")]
    Garbled,
}

impl NetError {
    pub fn broken(cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Broken(Arc::new(cause))
    }
}

/// The way to one server. It connects when it is first used, and again after a break.
#[async_trait]
pub trait Wire: Send + Sync {
    /// Dropping the future asks the server to give the call up.
    async fn call(&self, request: Message) -> Result<Message, NetError>;

    /// When bulk bytes last moved.
    fn progress(&self) -> Option<Instant>;

    /// Returns once the server's name has been looked up for the first time.
    async fn prepare(&self) {}

    /// The version of the protocol that the two ends have agreed on so far.
    fn version(&self) -> u32 {
        VERSION
    }
}

/// Gives the wire to an address. Touches nothing.
pub type Dial = Arc<dyn Fn(&str) -> Arc<dyn Wire> + Send + Sync>;

/// One connection to a server. A later one is greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caller(pub u64);

#[async_trait]
pub trait Responder: Send + Sync {
    async fn answer(&self, caller: Caller, request: Message) -> Message;

    /// Follows the last of the caller's answers.
    fn hang_up(&self, caller: Caller);
}

#[derive(Debug, Default)]
pub struct Progress(Mutex<Option<Instant>>);

impl Progress {
    pub fn note(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    pub fn last(&self) -> Option<Instant> {
        *self.0.lock()
    }
}

/// Returns once `patience` has passed, both from now and from the last `progress`.
pub async fn stall(patience: Duration, progress: impl Fn() -> Option<Instant>) {
    let (began, mut deadline) = (Instant::now(), Instant::now() + patience);
    while Instant::now() < deadline {
        sleep_until(deadline).await;
        deadline = progress().map_or(deadline, |last| last + patience).min(began + LONGEST_WAIT);
    }
}
