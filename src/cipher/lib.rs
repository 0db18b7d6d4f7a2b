//! Encryption, by AES-256-GCM under keys that are each used for one object.
//!
//! An object's key is derived from the pool's master key and a random salt, never from an id, since ids repeat after a
//! crash. What the object is, and where it belongs, goes into that key too, so it decrypts in no other place.

mod error;
mod key_file;
mod keyring;
mod lock;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

pub use self::error::KeyError;
pub use self::key_file::{check_not_the_secret, passphrase_of, read_key_file};
pub use self::keyring::Keyring;
pub use self::lock::{Lock, Unlocked};

pub const TAG_BYTES: usize = 16;

pub type Salt = [u8; 16];
pub type Tag = [u8; TAG_BYTES];
/// `None` in a pool that is not encrypted.
pub type Encryption = Option<std::sync::Arc<Cipher>>;

/// The kinds of object. Their numbers are stored, in effect.
#[derive(Clone, Copy)]
pub enum Purpose {
    MasterKey = 0,
    Stripe = 1,
    Journal = 2,
    Part = 3,
    Manifest = 4,
    View = 5,
    FrameTable = 6,
}

pub struct Cipher {
    master: [u8; 32],
    salts: Mutex<StdRng>,
}

/// The key of one object, whose pieces are numbered.
pub struct Key(LessSafeKey);

impl Cipher {
    /// `seed` is for the salts, and must never be used again.
    pub fn new(master: [u8; 32], seed: [u8; 32]) -> Self {
        Self { master, salts: Mutex::new(StdRng::from_seed(seed)) }
    }

    pub fn salt(&self) -> Salt {
        self.salts.lock().random()
    }

    fn derive(&self, purpose: Purpose, salt: &Salt, place: &[u8]) -> blake3::Hasher {
        let mut hasher = blake3::Hasher::new_keyed(&self.master);
        hasher.update(&[purpose as u8]).update(salt).update(place);
        hasher
    }

    /// A message authentication code. Such hashes are compared in constant time.
    pub fn authenticator(&self, purpose: Purpose, message: &[u8]) -> blake3::Hash {
        self.derive(purpose, &Salt::default(), message).finalize()
    }

    /// An endless key stream, for bytes that have no room for a tag.
    pub fn key_stream(&self, purpose: Purpose, salt: &Salt, place: &[u8]) -> blake3::OutputReader {
        self.derive(purpose, salt, place).finalize_xof()
    }

    pub fn key(&self, purpose: Purpose, salt: &Salt, place: &[u8]) -> Key {
        let derived = self.derive(purpose, salt, place).finalize();
        Key(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, derived.as_bytes()).expect("a hash is as long as a key")))
    }

    /// Encrypts `bytes` from `start` on, and appends the tag and the salt.
    pub fn encrypt(&self, purpose: Purpose, place: &[u8], bytes: &mut Vec<u8>, start: usize) {
        let salt = self.salt();
        let tag = self.key(purpose, &salt, place).encrypt(0, &mut bytes[start..]);
        bytes.extend([tag, salt].concat());
    }

    /// `None` unless it was encrypted under this key, for this place.
    pub fn decrypt(&self, purpose: Purpose, place: &[u8], ciphertext: &[u8]) -> Option<Vec<u8>> {
        let (rest, salt) = ciphertext.split_last_chunk()?;
        let (body, tag) = rest.split_last_chunk()?;
        let mut plain = body.to_vec();
        self.key(purpose, salt, place).decrypt(0, &mut plain, *tag).then_some(plain)
    }
}

impl Key {
    /// No two pieces may have one number.
    pub fn encrypt(&self, number: u64, piece: &mut [u8]) -> Tag {
        let tag = self.0.seal_in_place_separate_tag(nonce(number), Aad::empty(), piece).expect("no piece has 64 GiB");
        std::array::from_fn(|at| tag.as_ref()[at])
    }

    /// Whether it is authentic. If not, what is left of it is of no use.
    pub fn decrypt(&self, number: u64, piece: &mut [u8], tag: Tag) -> bool {
        self.0.open_in_place_separate_tag(nonce(number), Aad::empty(), tag.into(), piece, 0..).is_ok()
    }
}

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ciphertext_decrypts_only_whole_in_its_place_and_under_its_key() {
        let (cipher, other, mut ciphertext) =
            (Cipher::new([1; 32], [0; 32]), Cipher::new([2; 32], [0; 32]), b"secret".to_vec());
        cipher.encrypt(Purpose::Journal, b"here", &mut ciphertext, 0);
        assert_eq!(cipher.decrypt(Purpose::Journal, b"here", &ciphertext).unwrap(), b"secret");
        assert!(
            cipher.decrypt(Purpose::Journal, b"there", &ciphertext).is_none()
                && cipher.decrypt(Purpose::Part, b"here", &ciphertext).is_none()
        );
        assert!(other.decrypt(Purpose::Journal, b"here", &ciphertext).is_none());
        for at in 0..ciphertext.len() {
            let mut flipped = ciphertext.clone();
            flipped[at] ^= 1;
            assert!(
                [&flipped[..], &ciphertext[..at]]
                    .iter()
                    .all(|bytes| cipher.decrypt(Purpose::Journal, b"here", bytes).is_none())
            );
        }
        let mut again = b"secret".to_vec();
        cipher.encrypt(Purpose::Journal, b"here", &mut again, 0);
        assert_ne!(again[..6], ciphertext[..6]);
    }
}
