//! The rows that were read or changed last. One call on a file reads the same few again and again, and finding one
//! in the layers takes a search of each.

use bytes::Bytes;
use parking_lot::Mutex;

use super::filter::KeyHash;

const SLOTS: usize = 512;

/// A key, and its value if it has one.
type Slot = Mutex<(Vec<u8>, Option<Bytes>)>;

/// Each key has one slot, which it shares with others. No key is empty.
pub(super) struct Recent(Box<[Slot]>);

impl Recent {
    pub(super) fn new() -> Self {
        Self((0..SLOTS).map(|_| Slot::default()).collect())
    }

    fn slot(&self, key: &[u8]) -> &Slot {
        &self.0[KeyHash::of(key).among(SLOTS)]
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let (known, value) = &*self.slot(key).lock();
        (known == key).then(|| value.clone())
    }

    pub(super) fn put(&self, key: &[u8], value: Option<Bytes>) {
        let mut slot = self.slot(key).lock();
        key.clone_into(&mut slot.0);
        slot.1 = value;
    }
}
