//! The list of parts in an encrypted pool's view, which is read before the key is known.
//!
//! The keys at a part's ends hold names, so they are encrypted, and bound to the rest of the list, which has the
//! parts' hashes. So nobody without the key can change, add, drop or reorder a part.

use bytes::Bytes;
use mendfs_base::format;
use mendfs_cipher::{Encryption, Purpose};

use super::Manifest;

/// Takes the keys out of the list, and returns them with the place that each pair is bound to.
fn take_ends(manifest: &mut Manifest) -> Vec<((Bytes, Bytes), Vec<u8>)> {
    let ends =
        manifest.iter_mut().flatten().map(|part| (std::mem::take(&mut part.first), std::mem::take(&mut part.last)));
    let (ends, whole): (Vec<_>, _) = (ends.collect(), blake3::hash(&format::encode(manifest)));
    let place = |number: u64| [whole.as_bytes(), &number.to_le_bytes()[..]].concat();
    ends.into_iter().zip((0..).map(place)).collect()
}

pub(super) fn encrypted(mut manifest: Manifest, cipher: &Encryption) -> Manifest {
    let Some(cipher) = cipher else { return manifest };
    for ((ends, place), part) in take_ends(&mut manifest).into_iter().zip(manifest.iter_mut().flatten()) {
        let mut ciphertext = format::encode(&ends);
        cipher.encrypt(Purpose::Manifest, &place, &mut ciphertext, 0);
        part.first = ciphertext.into();
    }
    manifest
}

/// `None` if it was not made with this key.
pub fn decrypted_manifest(manifest: &Manifest, cipher: &Encryption) -> Option<Manifest> {
    let mut manifest = manifest.clone();
    let Some(cipher) = cipher else { return Some(manifest) };
    for (((ciphertext, _), place), part) in take_ends(&mut manifest).into_iter().zip(manifest.iter_mut().flatten()) {
        (part.first, part.last) =
            postcard::from_bytes(&cipher.decrypt(Purpose::Manifest, &place, &ciphertext)?).ok()?;
    }
    Some(manifest)
}
