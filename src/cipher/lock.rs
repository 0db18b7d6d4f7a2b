//! The master key as the view keeps it: wrapped under a key that Argon2id makes of the passphrase.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};

use super::{Cipher, Purpose, Salt, Tag};
use crate::config::{Passphrase, PoolFile};

const PASSES: u32 = 3;
/// A view may ask for no more work than this.
const MOST_PASSES: u32 = 16;
const MOST_MEMORY_KIB: u32 = 1 << 20;
const MOST_FILE_BYTES: usize = 8 << 10;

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
    /// The key cannot be derived.
    #[error("cannot derive the key: {0}")]
    Underivable(argon2::Error),
}

/// The passphrase or key in a file.
pub fn read_key_file(path: &Path) -> Result<Passphrase, KeyError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MOST_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|error| KeyError::Unreadable(path.to_owned(), error.into()))?;
    Passphrase::new(&bytes).filter(|_| bytes.len() <= MOST_FILE_BYTES).ok_or_else(|| KeyError::Unfit(path.to_owned()))
}

pub(crate) fn passphrase_of(config: &PoolFile) -> Result<Option<Passphrase>, KeyError> {
    config.passphrase.clone().map(Ok).or_else(|| config.key_file.as_deref().map(read_key_file)).transpose()
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lock {
    memory_kib: u32,
    passes: u32,
    salt: Salt,
    master: [u8; 32],
    tag: Tag,
}

impl Lock {
    pub(crate) fn new(cipher: &Cipher, passphrase: &Passphrase, memory_kib: u32) -> Result<Self, KeyError> {
        let mut lock =
            Self { memory_kib, passes: PASSES, salt: cipher.salt(), master: cipher.master, tag: Tag::default() };
        lock.tag = lock.wrapping_key(passphrase)?.seal(0, &mut lock.master);
        Ok(lock)
    }

    pub(crate) fn open(&self, passphrase: &Passphrase, seed: [u8; 32]) -> Result<Cipher, KeyError> {
        let mut master = self.master;
        let is_right = self.wrapping_key(passphrase)?.open(0, &mut master, self.tag);
        is_right.then(|| Cipher::new(master, seed)).ok_or(KeyError::Wrong)
    }

    fn wrapping_key(&self, passphrase: &Passphrase) -> Result<super::Key, KeyError> {
        let (memory_kib, passes, mut stretched) =
            (self.memory_kib.min(MOST_MEMORY_KIB), self.passes.min(MOST_PASSES), [0; 32]);
        Params::new(memory_kib, passes, 1, None)
            .and_then(|params| {
                Argon2::new(Algorithm::Argon2id, Version::V0x13, params).hash_password_into(
                    passphrase.expose(),
                    &self.salt,
                    &mut stretched,
                )
            })
            .map_err(KeyError::Underivable)?;
        Ok(Cipher::new(stretched, [0; 32]).key(Purpose::MasterKey, &self.salt, &[]))
    }
}
