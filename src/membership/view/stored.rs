//! A view's bytes on a node: preamble, checksum, authenticator, record.
//!
//! The authenticator covers the whole record and the file's name, so that a proposal cannot be passed off as a view
//! that became current. It is zeros in a pool with no key, and formats 1 and 2 have none.

use bytes::Bytes;
use mendfs_base::format::{self, FormatError, Magic};
use mendfs_cipher::{Cipher, Encryption, Purpose};
use mendfs_node::ObjectName;

use super::{View, first_format};

const MAGIC: Magic = b"mendview";
const LAST_LEGACY_VERSION: u32 = 2;

/// A view as a node offers it. Anyone who can write to the node may have made it.
pub struct Offer {
    pub view: View,
    /// The hash of the record, and the authenticator that came with it.
    proof: Option<(blake3::Hash, blake3::Hash)>,
}

fn authenticator(cipher: &Cipher, digest: blake3::Hash, name: &ObjectName) -> blake3::Hash {
    cipher.authenticator(Purpose::View, &[digest.as_bytes(), name.file.as_bytes()].concat())
}

impl View {
    /// A legacy view stays one. Were it authenticated where it lies, it would win over its own descendants.
    pub fn encode(&self, name: &ObjectName, cipher: &Encryption) -> Bytes {
        let record = format::encode(self);
        if self.is_legacy {
            return format::wrap_encoded(format::versioned_preamble(MAGIC, LAST_LEGACY_VERSION), &record).into();
        }
        let tag = cipher.as_ref().map_or([0; 32], |cipher| authenticator(cipher, blake3::hash(&record), name).into());
        format::wrap_encoded(format::preamble(MAGIC), &[&tag, &record[..]].concat()).into()
    }
}

impl Offer {
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let legacy = |view| Self { view: View { is_legacy: true, ..view }, proof: None };
        Ok(match format::unwrap(MAGIC, bytes)? {
            (1, record) => legacy(first_format::decode(record)?),
            (LAST_LEGACY_VERSION, record) => legacy(View { unmigrated: [].into(), ..postcard::from_bytes(record)? }),
            (_, body) => {
                let (&tag, record) = body.split_first_chunk().ok_or(postcard::Error::DeserializeUnexpectedEnd)?;
                Self { view: postcard::from_bytes(record)?, proof: Some((blake3::hash(record), tag.into())) }
            }
        })
    }

    /// Whether a holder of this key wrote it, under this name.
    pub fn is_authentic(&self, name: &ObjectName, cipher: &Cipher) -> bool {
        self.proof.is_some_and(|(digest, tag)| authenticator(cipher, digest, name) == tag)
    }
}
