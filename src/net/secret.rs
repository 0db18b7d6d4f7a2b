//! The secret that a pool shares with its servers, and its file.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Anyone who connects can test guesses against a server's public key, so a secret must not be a password.
const LEAST_BYTES: usize = 32;
const MOST_BYTES: usize = 4096;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Why a secret file cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SecretError {
    /// It cannot be read.
    #[error("cannot read the secret file {0:?}")]
    Unreadable(PathBuf, #[source] io::Error),
    /// Other users have access to it.
    #[error("other users have access to the secret file {0:?}; run `chmod 600` on it")]
    Exposed(PathBuf),
    /// It is too short or too long.
    #[error("{0:?} does not hold a secret of {LEAST_BYTES} to {MOST_BYTES} bytes; `mendfs secret` writes one")]
    Unfit(PathBuf),
    /// A new one would replace a file.
    #[error("{0:?} exists already, and is left as it is")]
    Exists(PathBuf),
    /// A new one cannot be written.
    #[error("cannot write the secret file {0:?}")]
    Unwritable(PathBuf, #[source] io::Error),
}

#[derive(Clone)]
pub struct Secret {
    seed: [u8; 32],
    /// Tells a listener that has several which one a caller means. It is sent in clear.
    pub(super) name: Option<&'static str>,
}

impl Secret {
    /// Writes a new secret that only its owner can read.
    pub fn create(path: &Path) -> Result<(), SecretError> {
        let failed = |source: io::Error| match source.kind() {
            ErrorKind::AlreadyExists => SecretError::Exists(path.to_owned()),
            _ => SecretError::Unwritable(path.to_owned(), source),
        };
        let mut text = String::new();
        for byte in rand::random::<[u8; 32]>() {
            write!(text, "{byte:02x}").expect("a string takes any write");
        }
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path).map_err(failed)?;
        writeln!(file, "{text}")
            .and_then(|()| file.sync_all())
            .inspect_err(|_| drop(fs::remove_file(path)))
            .map_err(failed)
    }

    /// What an editor may put around the text is no part of the secret.
    pub fn read(path: &Path) -> Result<Self, SecretError> {
        let failed = |source| SecretError::Unreadable(path.to_owned(), source);
        let (file, mut bytes) = (File::open(path).map_err(failed)?, Vec::new());
        let mode = file.metadata().map_err(failed)?.mode();
        file.take(MOST_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(failed)?;
        let text = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes).trim_ascii();
        if mode & 0o077 != 0 {
            Err(SecretError::Exposed(path.to_owned()))
        } else if text.len() < LEAST_BYTES || bytes.len() > MOST_BYTES {
            Err(SecretError::Unfit(path.to_owned()))
        } else {
            Ok(Self::of(text))
        }
    }

    pub fn of(text: &[u8]) -> Self {
        Self { seed: blake3::derive_key("mendfs 2026-12 the signing key of a pool and its servers", text), name: None }
    }

    /// Another secret, which takes both this one and `more`. Its name has the form of a host's.
    pub fn narrowed(&self, name: &'static str, more: &[u8]) -> Self {
        Self { name: Some(name), ..Self::of(&[name.as_bytes(), &self.seed, more].concat()) }
    }

    pub(super) fn seed(&self) -> &[u8; 32] {
        &self.seed
    }
}
