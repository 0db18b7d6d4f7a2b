//! Mounts on many machines. One [`Owner`] has the pool open and keeps its metadata. Each [`Client`] asks it about names
//! and extents, and reads and writes chunks by itself. The owner's own mount is a client too.
//!
//! - A client caches what it is told for as long as its *lease* runs. A change returns only when every other client has
//!   dropped what that outdates, or has lost its lease.
//! - A client keeps each change until the owner has committed it, and makes it again at the next owner if need be.
//! - No client's uncommitted changes depend on another's, so each can do that alone.

mod client;
mod error;
mod locks;
mod network;
mod owner;
pub mod protocol;

use std::time::Duration;

pub use mendfs_net::with_inline_call;

pub use self::client::{CacheWatcher, Changed, Client, Keeper, Known, Listing, OpenFile};
pub use self::error::{ClientError, JoinError};
pub use self::locks::{FileLock, LockKind, LockMode};
pub use self::network::{Connect, Dialer, Line, Listener, Route};
pub use self::owner::{ClientStatus, Commands, Owner, wait_out_clients};

/// For this long after a client has asked for a renewal, it may use what it has cached.
pub const LEASE: Duration = Duration::from_secs(10);
/// The same for the owner's own mount. No successor waits for it, so it runs out before the nodes let one in.
const LOCAL_LEASE: Duration = Duration::from_secs(3);
/// The owner waits this much longer, since two machines' clocks do not run at quite the same rate.
const LEASE_MARGIN: Duration = Duration::from_millis(250);
/// How long the owner holds a poll that it has no news for.
const POLL_PERIOD: Duration = Duration::from_secs(1);
