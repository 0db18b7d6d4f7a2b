//! What a client knows of the tree, and which files it holds at the owner.
//!
//! Nothing here says whether the lease still runs. An answer is cached only if no recall has overtaken it.

mod entry;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use mendfs_base::file::Inode;
use tokio::time::Instant;

pub(super) use self::entry::{Entry, Map};
use super::CacheWatcher;
use crate::protocol::{Fact, MOST_ITEMS, Recall, Tick};

/// A file that has been recalled is held this much longer, so that whoever has just found it can still open it.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Cache {
    entries: LruCache<Inode, Entry>,
    bytes: usize,
    most_bytes: usize,
    /// How many handles each open file has.
    open: BTreeMap<Inode, usize>,
    /// The files that are held with nothing cached or with no name, and since when.
    idle: BTreeMap<Inode, Instant>,
    /// The owner has yet to hear of these.
    released: Vec<(Inode, Tick)>,
    acknowledged: Tick,
    /// No earlier answer is cached.
    floor: Tick,
    last_version: u64,
    watcher: Option<Arc<dyn CacheWatcher>>,
}

impl Cache {
    pub fn new(most_bytes: usize) -> Self {
        let (open, idle, released, watcher) = Default::default();
        let entries = LruCache::unbounded();
        Self {
            entries,
            bytes: 0,
            most_bytes,
            open,
            idle,
            released,
            acknowledged: 0,
            floor: 0,
            last_version: 0,
            watcher,
        }
    }

    pub fn set_watcher(&mut self, watcher: Arc<dyn CacheWatcher>) {
        self.watcher = Some(watcher);
    }

    pub fn get(&mut self, inode: Inode) -> Option<&Entry> {
        self.entries.get(&inode)
    }

    /// A number above all so far, for a state of a file that is not cached.
    pub fn new_version(&mut self) -> u64 {
        self.last_version += 1;
        self.last_version
    }

    fn edit(&mut self, inode: Inode, edit: impl FnOnce(&mut Entry)) {
        if !self.entries.contains(&inode) {
            let entry = Entry::new(self.new_version());
            self.bytes += entry.bytes();
            self.entries.put(inode, entry);
        }
        let entry = self.entries.get_mut(&inode).expect("it was just put");
        self.bytes -= entry.bytes();
        edit(entry);
        self.bytes += entry.bytes();
        // A directory that has been removed takes no room, and may be a program's working directory.
        if entry.state.is_some_and(|state| state.attributes.links > 0 || state.parent.is_some()) {
            self.idle.remove(&inode);
        } else {
            self.idle.insert(inode, Instant::now());
        }
    }

    /// Drops all of a file but perhaps the names in it.
    pub fn outdate(&mut self, inode: Inode, tick: Tick, keeps_names: bool) {
        let version = self.new_version();
        self.edit(inode, |entry| entry.outdate(tick, version, keeps_names));
        self.watcher.as_ref().inspect(|watcher| watcher.outdated(inode));
    }

    fn outdate_all(&mut self, tick: Tick, test: impl Fn(Inode) -> bool) {
        self.floor = self.floor.max(tick);
        let files: Vec<Inode> = self.entries.iter().map(|(&inode, _)| inode).filter(|&inode| test(inode)).collect();
        files.into_iter().for_each(|inode| self.outdate(inode, tick, false));
    }

    /// Carries out the recalls that are new. Returns those that are not about the cache.
    pub fn recall(&mut self, recalls: &[(Tick, Recall)]) -> Vec<Recall> {
        let mut others = Vec::new();
        for &(tick, ref recall) in recalls {
            if tick <= self.acknowledged {
                continue;
            }
            self.acknowledged = tick;
            match recall {
                Recall::File(inode) => self.outdate(*inode, tick, false),
                Recall::Contents(inode) => self.outdate(*inode, tick, true),
                Recall::Name(name) => self.edit(name.dir, |entry| entry.outdate_name(tick, &name.name)),
                Recall::Snapshots => self.outdate_all(tick, |inode| inode == Inode::ROOT || inode.is_frozen()),
                Recall::Everything => {
                    self.outdate_all(tick, |_| true);
                    // It may stand for any recalls that were too many.
                    others.push(recall.clone());
                }
                Recall::Flush(None) => {
                    self.release_idle(Duration::ZERO);
                    others.push(recall.clone());
                }
                Recall::Flush(Some(_)) | Recall::Unlocked(_) => others.push(recall.clone()),
            }
        }
        others
    }

    pub fn learn(&mut self, as_of: Tick, facts: &[Fact]) {
        let is_current = as_of > self.floor;
        for fact in facts {
            self.edit(Entry::subject(fact), |entry| entry.learn(as_of, Some(fact).filter(|_| is_current)));
        }
        for _ in 0..self.entries.len() {
            let Some((&oldest, _)) = self.entries.peek_lru().filter(|_| self.bytes > self.most_bytes) else { break };
            self.outdate(oldest, 0, false);
            self.release(oldest);
        }
    }

    /// For a map whose data may have moved.
    pub fn forget_map(&mut self, inode: Inode, offset: u64) {
        if self.entries.contains(&inode) {
            self.edit(inode, |entry| entry.forget_maps(|map| map.range.contains(&offset)));
        }
    }

    /// Returns whether that is its first handle.
    pub fn note_open(&mut self, inode: Inode) -> bool {
        let handles = self.open.entry(inode).or_default();
        *handles += 1;
        *handles == 1
    }

    /// Returns whether that was its last handle.
    pub fn note_closed(&mut self, inode: Inode) -> bool {
        let handles = self.open.remove(&inode).unwrap_or(1) - 1;
        if handles > 0 {
            self.open.insert(inode, handles);
        }
        handles == 0
    }

    pub fn open_files(&self) -> BTreeSet<Inode> {
        self.open.keys().copied().collect()
    }

    /// Lets go of a file if it is known to have no name. Returns the room that this may free.
    pub fn release_if_deleted(&mut self, inode: Inode) -> u64 {
        let state = self.entries.peek(&inode).and_then(|entry| entry.state).filter(|state| state.attributes.links == 0);
        let Some(state) = state.filter(|_| !self.open.contains_key(&inode)) else { return 0 };
        self.release(inode);
        state.attributes.data_bytes + state.attributes.kept_bytes
    }

    fn release(&mut self, inode: Inode) {
        if !self.open.contains_key(&inode)
            && let Some(entry) = self.entries.pop(&inode)
        {
            self.idle.remove(&inode);
            self.bytes -= entry.bytes();
            // An answer that is still on its way may tell of the file, and no recall would follow that.
            self.floor = self.floor.max(entry.last_tick());
            self.released.push((inode, entry.last_tick()));
        }
    }

    pub fn release_lingering(&mut self) {
        self.release_idle(LINGER);
    }

    fn release_idle(&mut self, age: Duration) {
        let due = self.idle.iter().filter(|(_, since)| since.elapsed() >= age).map(|(&inode, _)| inode);
        due.collect::<Vec<_>>().into_iter().for_each(|inode| self.release(inode));
    }

    /// What the next request is to say: the last recall that has been carried out, and some released files.
    pub fn news(&mut self) -> (Tick, Vec<(Inode, Tick)>) {
        (self.acknowledged, self.released.split_off(self.released.len().saturating_sub(MOST_ITEMS)))
    }

    pub fn has_news(&self) -> bool {
        !self.released.is_empty()
    }

    /// For a request that may not have arrived.
    pub fn keep_news(&mut self, released: Vec<(Inode, Tick)>) {
        self.released.extend(released);
    }

    /// Forgets all, for a new owner or a new session, whose ticks begin anew.
    pub fn reset(&mut self) {
        self.outdate_all(0, |_| true);
        self.entries.clear();
        (self.bytes, self.idle, self.released, self.acknowledged, self.floor) = Default::default();
    }
}
