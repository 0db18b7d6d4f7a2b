//! Faults of keys and passphrases.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

pub(super) const MOST_FILE_BYTES: usize = 8 << 10;

/// Why a pool cannot be unlocked.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// There is no passphrase to try.
    #[error("the pool is encrypted; name its `key_file` in the pool file, or give the passphrase on a terminal")]
    Missing,
    /// The passphrase is not the pool's.
    #[error("this is the wrong passphrase or key for the pool; nothing was changed")]
    Wrong,
    /// The pool has no key.
    #[error(
        "the pool is not encrypted, and only `init` can make it so; if it never was, take `key_file` out of the pool file"
    )]
    NotEncrypted,
    /// The key file cannot be read.
    #[error("cannot read the key file {0:?}")]
    Unreadable(PathBuf, #[source] Arc<io::Error>),
    /// The key file is empty or too long.
    #[error("{0:?} does not hold a passphrase or key of 1 to {MOST_FILE_BYTES} bytes")]
    Unfit(PathBuf),
    /// A new key is the secret in this file.
    #[error(
        "the key is the same as the secret in {0:?}, which every server has; write a key of its own with `mendfs secret`"
    )]
    IsSecret(PathBuf),
    /// A new key is the one in force.
    #[error("this is the pool's key already; nothing was changed")]
    InForce,
    /// The key cannot be derived.
    #[error("cannot derive the key: {0}")]
    Underivable(argon2::Error),
}
