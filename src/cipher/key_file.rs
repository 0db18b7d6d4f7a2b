//! Where a pool's passphrase comes from.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use mendfs_planner::config::{Passphrase, PoolFile};

use super::error::{KeyError, MOST_FILE_BYTES};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// The passphrase or key in a file.
pub fn read_key_file(path: &Path) -> Result<Passphrase, KeyError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MOST_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|error| KeyError::Unreadable(path.to_owned(), error.into()))?;
    Passphrase::new(&bytes).filter(|_| bytes.len() <= MOST_FILE_BYTES).ok_or_else(|| KeyError::Unfit(path.to_owned()))
}

pub fn passphrase_of(config: &PoolFile) -> Result<Option<Passphrase>, KeyError> {
    config.passphrase.clone().map(Ok).or_else(|| config.key_file.as_deref().map(read_key_file)).transpose()
}

/// Refuses a passphrase that the pool's secret file gives away, since every server has a copy of that.
pub fn check_not_the_secret(config: &PoolFile, passphrase: &Passphrase) -> Result<(), KeyError> {
    fn text(passphrase: &Passphrase) -> &[u8] {
        passphrase.expose().strip_prefix(BYTE_ORDER_MARK).unwrap_or(passphrase.expose()).trim_ascii()
    }
    match &config.secret_file {
        Some(path) if read_key_file(path).is_ok_and(|secret| text(&secret) == text(passphrase)) => {
            Err(KeyError::IsSecret(path.clone()))
        }
        _ => Ok(()),
    }
}
