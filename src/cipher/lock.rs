//! The master key as the view keeps it: wrapped under a key that Argon2id makes of the passphrase.

use argon2::{Algorithm, Argon2, Params, Version};
use mendfs_planner::config::Passphrase;
use serde::{Deserialize, Serialize};

use super::error::KeyError;
use super::{Cipher, Purpose, Salt, Tag};

const PASSES: u32 = 3;
/// A view may ask for no more work than this.
const MOST_PASSES: u32 = 16;
const MOST_MEMORY_KIB: u32 = 1 << 20;
/// The nonces differ, so that the lock of an authenticated view opens in no view of format 2.
const LEGACY_NONCE: u64 = 0;
const NONCE: u64 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    memory_kib: u32,
    passes: u32,
    salt: Salt,
    master: [u8; 32],
    tag: Tag,
}

/// What a lock gives to its passphrase.
#[derive(Clone)]
pub struct Unlocked {
    master: [u8; 32],
    /// The same lock in the current format.
    pub lock: Lock,
}

impl Unlocked {
    /// `seed` is for the salts, and must never be used again.
    pub fn cipher(&self, seed: [u8; 32]) -> Cipher {
        Cipher::new(self.master, seed)
    }
}

impl Lock {
    pub fn new(cipher: &Cipher, passphrase: &Passphrase, memory_kib: u32) -> Result<Self, KeyError> {
        let blank = Self { memory_kib, passes: PASSES, salt: cipher.salt(), master: [0; 32], tag: Tag::default() };
        Ok(blank.around(cipher.master, &blank.wrapping_key(passphrase)?, NONCE))
    }

    /// `is_legacy` says that the lock is from a view of format 2.
    pub fn open(&self, passphrase: &Passphrase, is_legacy: bool) -> Result<Unlocked, KeyError> {
        let (key, mut master) = (self.wrapping_key(passphrase)?, self.master);
        let is_right = key.decrypt(if is_legacy { LEGACY_NONCE } else { NONCE }, &mut master, self.tag);
        is_right.then(|| Unlocked { master, lock: self.around(master, &key, NONCE) }).ok_or(KeyError::Wrong)
    }

    /// The lock as format 2 had it.
    #[cfg(feature = "test-support")]
    pub fn as_legacy(&self, passphrase: &Passphrase) -> Self {
        let master = self.open(passphrase, false).unwrap().master;
        self.around(master, &self.wrapping_key(passphrase).unwrap(), LEGACY_NONCE)
    }

    fn around(&self, mut master: [u8; 32], key: &super::Key, nonce: u64) -> Self {
        let tag = key.encrypt(nonce, &mut master);
        Self { master, tag, ..*self }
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
