//! Recently built recipes, within a bound on their memory.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;

const BUDGET_BYTES: usize = 2 << 20;
/// Stands for the key and the bookkeeping of one entry.
const ENTRY_BYTES: usize = 1 << 10;

/// A pool may write in dozens of codes, each with a large encoder, so all of a process draw on these two.
pub(super) static ENCODERS: LazyLock<Arc<Budget>> = LazyLock::new(|| Budget::new(32 << 20));
pub(super) static RECIPES: LazyLock<Arc<Budget>> = LazyLock::new(|| Budget::new(8 << 20));

pub(super) trait Footprint {
    /// Roughly the heap memory held.
    fn memory_bytes(&self) -> usize;
}

pub(super) struct Budget {
    most_bytes: usize,
    entries: Mutex<Entries>,
}

struct Entries {
    recent: LruCache<blake3::Hash, (Arc<dyn Any + Send + Sync>, usize)>,
    held_bytes: usize,
}

impl Budget {
    fn new(most_bytes: usize) -> Arc<Self> {
        Arc::new(Self { most_bytes, entries: Mutex::new(Entries { recent: LruCache::unbounded(), held_bytes: 0 }) })
    }
}

pub(super) struct Cache<K, V> {
    /// Keeps its keys apart from those of the other caches in the budget.
    owner: u64,
    budget: Arc<Budget>,
    types: PhantomData<fn(K) -> V>,
}

/// With a budget of its own, so that what it holds depends on no other code.
impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self::within(&Budget::new(BUDGET_BYTES))
    }
}

impl<K, V> Cache<K, V> {
    pub(super) fn within(budget: &Arc<Budget>) -> Self {
        static OWNERS: AtomicU64 = AtomicU64::new(0);
        Self { owner: OWNERS.fetch_add(1, Ordering::Relaxed), budget: budget.clone(), types: PhantomData }
    }
}

impl<K: Hash, V: Footprint + Any + Send + Sync> Cache<K, V> {
    /// The two latest entries always stay, since a repair weighs two recipes against each other for each stripe.
    ///
    /// Builds outside the lock. When two threads race, both get the value that arrived first.
    pub(super) fn get_or_build(&self, key: K, build: impl FnOnce(&K) -> Option<V>) -> Option<Arc<V>> {
        let mut digest = Digest(blake3::Hasher::new());
        (self.owner, &key).hash(&mut digest);
        let digest = digest.0.finalize();
        let held = |entries: &mut Entries| entries.recent.get(&digest)?.0.clone().downcast().ok();
        if let Some(value) = held(&mut self.budget.entries.lock()) {
            return Some(value);
        }
        let value = Arc::new(build(&key)?);
        let bytes = ENTRY_BYTES + value.memory_bytes();
        let mut entries = self.budget.entries.lock();
        if let Some(first) = held(&mut entries) {
            return Some(first);
        }
        while entries.held_bytes + bytes > self.budget.most_bytes
            && entries.recent.len() > 1
            && let Some((_, (_, freed_bytes))) = entries.recent.pop_lru()
        {
            entries.held_bytes -= freed_bytes;
        }
        entries.held_bytes += bytes;
        entries.recent.put(digest, (value.clone(), bytes));
        Some(value)
    }
}

/// Turns keys of any type into keys of one, with no collisions.
struct Digest(blake3::Hasher);

impl Hasher for Digest {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.0.finalize().as_bytes()[at]))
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

    #[test]
    fn caches_share_a_budget_but_not_their_entries() {
        let budget = Budget::new(3 * ENTRY_BYTES);
        let caches = [(); 3].map(|()| Cache::within(&budget));
        for (number, cache) in caches.iter().enumerate() {
            assert_eq!(*cache.get_or_build("key", |_| Some(vec![number])).unwrap(), [number]);
        }
        assert_eq!(caches.map(|cache| cache.get_or_build("key", |_| None).is_some()), [false, true, true]);
    }
}
