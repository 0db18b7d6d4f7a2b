//! The list of parts in an encrypted pool's view, which is read before the key is known.
//!
//! The keys at a part's ends hold names, so they are sealed. They are sealed for all the rest of the list, which has the
//! parts' hashes. So nobody without the key can change, add, drop or reorder a part.

use bytes::Bytes;
use mendfs_base::format;
use mendfs_cipher::{Purpose, Secrecy};

use super::Manifest;

/// Takes the keys out of the list, and returns them with the place that each pair is sealed for.
fn take_ends(manifest: &mut Manifest) -> Vec<((Bytes, Bytes), Vec<u8>)> {
    let ends =
        manifest.iter_mut().flatten().map(|part| (std::mem::take(&mut part.first), std::mem::take(&mut part.last)));
    let (ends, whole): (Vec<_>, _) = (ends.collect(), blake3::hash(&format::encode(manifest)));
    let place = |number: u64| [whole.as_bytes(), &number.to_le_bytes()[..]].concat();
    ends.into_iter().zip((0..).map(place)).collect()
}

pub(super) fn veiled(mut manifest: Manifest, cipher: &Secrecy) -> Manifest {
    let Some(cipher) = cipher else { return manifest };
    for ((ends, place), part) in take_ends(&mut manifest).into_iter().zip(manifest.iter_mut().flatten()) {
        let mut sealed = format::encode(&ends);
        cipher.seal(Purpose::Manifest, &place, &mut sealed, 0);
        part.first = sealed.into();
    }
    manifest
}

/// `None` if it was not made with this key.
pub fn unveiled(manifest: &Manifest, cipher: &Secrecy) -> Option<Manifest> {
    let mut manifest = manifest.clone();
    let Some(cipher) = cipher else { return Some(manifest) };
    for (((sealed, _), place), part) in take_ends(&mut manifest).into_iter().zip(manifest.iter_mut().flatten()) {
        (part.first, part.last) = postcard::from_bytes(&cipher.open(Purpose::Manifest, &place, &sealed)?).ok()?;
    }
    Some(manifest)
}
