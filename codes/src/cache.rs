//! Recently built recipes, within a bound on their memory.

use std::hash::Hash;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

const BUDGET_BYTES: usize = 2 << 20;
/// Stands for the key and the bookkeeping of one entry.
const ENTRY_BYTES: usize = 1 << 10;

pub(super) trait Footprint {
    /// Roughly the heap memory held.
    fn memory_bytes(&self) -> usize;
}

pub(super) struct Cache<K, V>(Mutex<Entries<K, V>>);

struct Entries<K, V> {
    recent: LruCache<K, (Arc<V>, usize)>,
    held_bytes: usize,
}

impl<K: Hash + Eq, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Entries { recent: LruCache::unbounded(), held_bytes: 0 }))
    }
}

impl<K: Hash + Eq, V: Footprint> Cache<K, V> {
    /// The two latest entries always stay, since a repair weighs two recipes against each other for each stripe.
    ///
    /// Builds outside the lock. When two threads race, both get the value that arrived first.
    pub(super) fn get_or_build(&self, key: K, build: impl FnOnce(&K) -> Option<V>) -> Option<Arc<V>> {
        if let Some((value, _)) = self.0.lock().recent.get(&key) {
            return Some(Arc::clone(value));
        }
        let value = Arc::new(build(&key)?);
        let bytes = ENTRY_BYTES + value.memory_bytes();
        let mut entries = self.0.lock();
        if let Some((first, _)) = entries.recent.get(&key) {
            return Some(Arc::clone(first));
        }
        while entries.held_bytes + bytes > BUDGET_BYTES
            && entries.recent.len() > 1
            && let Some((_, (_, freed_bytes))) = entries.recent.pop_lru()
        {
            entries.held_bytes -= freed_bytes;
        }
        entries.held_bytes += bytes;
        entries.recent.put(key, (Arc::clone(&value), bytes));
        Some(value)
    }
}

impl Footprint for Vec<usize> {
    fn memory_bytes(&self) -> usize {
        size_of_val(self.as_slice())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_entry_makes_room() {
        let cache = Cache::default();
        let two_fifths = || Some(vec![0; BUDGET_BYTES * 2 / 5 / size_of::<usize>()]);
        for key in ["first", "second", "first", "third"] {
            cache.get_or_build(key, |_| two_fifths());
        }
        let held = ["first", "second", "third"].map(|key| cache.get_or_build(key, |_| None).is_some());
        assert_eq!(held, [true, false, true]);
    }
}
