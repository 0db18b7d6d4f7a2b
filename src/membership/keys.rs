//! Unlocking an encrypted pool. Its lock is in the view, so changing the passphrase is one change of view.

use super::Members;
use crate::cipher::{Cipher, KeyError, Lock, Secrecy, passphrase_of};
use crate::config::{Passphrase, PoolFile};
use crate::environment::Entropy;
use crate::tasks::offload;

/// The master key and the lock of a new pool, if it has a passphrase.
pub(super) async fn mint(
    config: &PoolFile,
    entropy: &Entropy,
    lock_kib: u32,
) -> Result<Option<(Cipher, Lock)>, KeyError> {
    let Some(passphrase) = passphrase_of(config)? else { return Ok(None) };
    let cipher = Cipher::new(entropy.key(), entropy.key());
    offload(usize::MAX, move || Lock::new(&cipher, &passphrase, lock_kib).map(|lock| Some((cipher, lock)))).await
}

impl Members {
    pub(crate) fn cipher(&self) -> Secrecy {
        self.cipher.get().cloned()
    }

    /// A pool with no lock is refused if a key is given, or whoever holds the nodes could have new data come plain.
    pub(crate) async fn unlock(&self, entropy: &Entropy) -> Result<(), KeyError> {
        let roster = self.roster();
        let cipher = match (roster.view.lock.clone(), passphrase_of(&roster.config)?) {
            (None, None) => return Ok(()),
            (None, Some(_)) => return Err(KeyError::NotEncrypted),
            (Some(_), None) => return Err(KeyError::Missing),
            (Some(lock), Some(passphrase)) => {
                let seed = entropy.key();
                offload(usize::MAX, move || lock.open(&passphrase, seed)).await?
            }
        };
        self.cipher.get_or_init(|| cipher.into());
        Ok(())
    }

    /// The same master key under another passphrase.
    pub(crate) async fn new_lock(&self, passphrase: Passphrase, lock_kib: u32) -> Result<Lock, KeyError> {
        let cipher = self.cipher().ok_or(KeyError::NotEncrypted)?;
        offload(usize::MAX, move || Lock::new(&cipher, &passphrase, lock_kib)).await
    }
}
