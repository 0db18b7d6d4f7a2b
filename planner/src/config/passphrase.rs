//! The secret that unlocks an encrypted pool.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A passphrase, or the bytes of a key file. It never prints.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Passphrase(Vec<u8>);

impl Passphrase {
    /// One line end after it, LF or CRLF, is no part of it. `None` if nothing is left.
    pub fn new(text: &[u8]) -> Option<Self> {
        let line = text.strip_suffix(b"\n").map_or(text, |line| line.strip_suffix(b"\r").unwrap_or(line));
        (!line.is_empty()).then(|| Self(line.to_vec()))
    }

    /// The secret itself.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Passphrase(..)")
    }
}
