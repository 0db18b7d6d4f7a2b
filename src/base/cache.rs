//! A cache with a budget in bytes, which forgets what was used longest ago.

use std::hash::Hash;

use lru::LruCache;
use parking_lot::Mutex;

const ENTRY_OVERHEAD_BYTES: usize = 128;

pub struct Cache<K, V> {
    most_bytes: usize,
    contents: Mutex<Contents<K, V>>,
}

struct Contents<K, V> {
    entries: LruCache<K, (V, usize)>,
    bytes: usize,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(most_bytes: usize) -> Self {
        Self { most_bytes, contents: Mutex::new(Contents { entries: LruCache::unbounded(), bytes: 0 }) }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.contents.lock().entries.get(key).map(|(value, _)| value.clone())
    }

    pub fn insert(&self, key: K, value: V, value_bytes: usize) {
        let (Contents { entries, bytes }, weight) = (&mut *self.contents.lock(), value_bytes + ENTRY_OVERHEAD_BYTES);
        *bytes = *bytes + weight - entries.put(key, (value, weight)).map_or(0, |(_, replaced)| replaced);
        while *bytes > self.most_bytes {
            let Some((_, (_, oldest))) = entries.pop_lru() else { break };
            *bytes -= oldest;
        }
    }

    pub fn remove(&self, key: &K) {
        let Contents { entries, bytes } = &mut *self.contents.lock();
        *bytes -= entries.pop(key).map_or(0, |(_, weight)| weight);
    }
}
