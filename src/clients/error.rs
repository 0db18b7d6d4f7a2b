//! Why a mount cannot join, and why one of its calls failed.

use std::sync::Arc;

use mendfs_cipher::KeyError;
use mendfs_net::{NetError, SecretError};
use rustix::io::Errno;

/// Why no session with an owner could begin.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum JoinError {
    #[error("the pool file has no `secret_file`; write one with `mendfs secret`, and give each machine a copy")]
    NoSecret,
    #[error(transparent)]
    Secret(Arc<SecretError>),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("cannot listen on {0:?}")]
    Listen(String, #[source] Arc<std::io::Error>),
    #[error("no owner of the pool listens for other mounts; give it `--listen`")]
    NoOwner,
    #[error("cannot reach the owner at {0:?}")]
    Unreachable(String, #[source] NetError),
    #[error("what listens at {0:?} is not a mount with `--listen`")]
    NotAnOwner(String),
    #[error("the owner at {0:?} speaks version {1} of the clients' protocol; upgrade the older end")]
    OtherVersion(String, u32),
    #[error("the owner at {0:?} has another pool")]
    OtherPool(String),
    #[error("the owner takes no more clients")]
    Crowded,
    #[error("the owner is closing the pool, or cannot commit")]
    Unavailable,
    #[error("this mount has been evicted; unmount it, and mount again")]
    Evicted,
}

impl JoinError {
    /// Whether trying again may help.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Unreachable(_, error) => !matches!(error, NetError::WrongSecret | NetError::OtherVersion(_)),
            other => matches!(other, Self::NoOwner | Self::Unavailable),
        }
    }
}

/// Why a call on a client failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// As a mount on one machine would, with this errno.
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    /// The call may or may not have taken effect.
    #[error("this mount's lease ran out during the call")]
    Expired,
    /// Another machine may have taken the lock since.
    #[error("a lock on the file was lost with this mount's lease; close the file, and open it again")]
    LockLost,
    /// They had returned success.
    #[error("some earlier changes to the file were not stored")]
    ChangesLost,
    /// Nothing works until the pool is mounted again.
    #[error("this mount has been evicted, or has left")]
    Ended,
    /// The two ends do not agree on the protocol.
    #[error("a message makes no sense")]
    Garbled,
}

impl ClientError {
    pub(crate) fn of(errno: Errno) -> Self {
        Self::Refused(errno.raw_os_error())
    }

    /// The number that a system call would fail with.
    pub fn errno(self) -> i32 {
        if let Self::Refused(errno) = self { errno } else { Errno::IO.raw_os_error() }
    }
}
