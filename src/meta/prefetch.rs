//! Reading the index ahead of a transaction, with no lock held.
//!
//! A transaction that waits for the disk keeps every writer waiting. So a call on a file first brings the blocks that it
//! is likely to need into the cache. That decides nothing: the transaction reads the rows again, and meets any fault.

use std::ops::Range;

use bytes::Bytes;
use mendfs_base::file::Inode;

use super::index::Index;
use super::keys::{Key, decode, prefix};
use super::records::{EntryKey, ExtentKey, InodeKey, ListingKey, LiveKey, StripeKey, XattrKey};

/// More would push the first blocks out of a small cache.
const MOST_ROWS: usize = 256;

/// Does nothing while the cache has what calls need. Rows that snapshots keep are left to the transaction.
#[derive(Clone, Copy)]
pub struct Prefetch<'a>(Option<&'a Index>);

impl<'a> Prefetch<'a> {
    pub(super) fn new(index: &'a Index) -> Self {
        Self(index.is_cold().then_some(index))
    }

    pub fn file(self, inode: Inode) {
        self.get(|| InodeKey { inode: inode.plain() });
    }

    /// The name, its directory and its file.
    pub fn name(self, dir: Inode, name: &[u8]) {
        self.entry(dir, name).inspect(|&inode| self.file(inode));
    }

    /// The same, with all that would be deleted with the name.
    pub fn removal(self, dir: Inode, name: &[u8]) {
        if let Some(inode) = self.entry(dir, name) {
            self.data(inode, 0..u64::MAX);
            self.xattrs(inode);
            self.listing(inode, 0, 1);
        }
    }

    fn entry(self, dir: Inode, name: &[u8]) -> Option<Inode> {
        self.file(dir);
        // A longer name has no key, and is refused.
        let key = || EntryKey { dir: dir.plain(), name: name[..name.len().min(u8::MAX.into())].into() };
        self.get(key).map(|entry| entry.inode)
    }

    /// Up to `limit` entries from a cookie on, with their files.
    pub fn listing(self, dir: Inode, cookie: u64, limit: usize) {
        self.file(dir);
        let entries = self.onward(|| ListingKey { dir: dir.plain(), cookie });
        entries.take(limit).for_each(|(_, (_, inode))| self.file(inode));
    }

    /// The file, and the extents and stripes of a range of it.
    pub fn data(self, inode: Inode, range: Range<u64>) {
        self.file(inode);
        for (key, extent) in self.onward(|| ExtentKey { inode: inode.plain(), end: range.start.saturating_add(1) }) {
            self.get(|| StripeKey::of(extent.stripe));
            self.get(|| LiveKey { stripe: extent.stripe });
            if key.end >= range.end {
                break;
            }
        }
    }

    pub fn xattrs(self, inode: Inode) {
        self.file(inode);
        self.onward(|| XattrKey { inode: inode.plain(), name: Vec::new(), part: 0 }).for_each(drop);
    }

    fn get<K: Key>(self, key: impl FnOnce() -> K) -> Option<K::Value> {
        postcard::from_bytes(&self.0?.get(&key().to_bytes()).ok()??).ok()
    }

    /// The rows from `start` on that share its first field.
    fn onward<K: Key>(self, start: impl FnOnce() -> K) -> impl Iterator<Item = (K, K::Value)> {
        let rows = self.0.map(|index| {
            let start = start();
            let prefix = Bytes::from(prefix::<K>(start.first()));
            let rows = index.scan(&prefix, &start.to_bytes().into()).map_while(Result::ok);
            rows.take_while(move |(key, _)| key.starts_with(&prefix)).take(MOST_ROWS)
        });
        rows.into_iter().flatten().filter_map(|(key, value)| decode(&key, &value?).ok())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use mendfs_base::file::{FileKind, NewFile, Timestamp};
    use mendfs_node::environment::Entropy;
    use mendfs_stripe::StripeId;

    use super::*;
    use crate::{Catalog, Changes, Checkpoint, Entry, Extent, IndexFolder, InodeRecord, Life, RunWriter};

    const FILES: u64 = 3000;

    /// Files with a name, an attribute and an extent each, in a checkpoint of which no block has been read.
    fn flushed(folder: &IndexFolder) -> Catalog {
        let index = Index::new(Checkpoint::default());
        let catalog =
            Catalog::open::<Box<dyn std::error::Error>>(index, |_| true, &mut BTreeMap::new(), false).unwrap();
        let mut change = catalog.begin();
        let new = NewFile { kind: FileKind::Regular, mode: 0, uid: 0, gid: 0, device: 0, target: &[] };
        for number in 2..FILES {
            let (inode, mut record) =
                (change.files_mut().allocate(None).unwrap(), InodeRecord::new(&new, Timestamp(0)));
            let (stripe, life) = (StripeId(number), Life::default());
            change
                .extents_mut()
                .write(&mut record, Extent { inode, start: 0, len: 9, stripe, offset: 0, life })
                .unwrap();
            change.files_mut().put(inode, &record);
            change.files_mut().put_xattr(inode, b"user.name", b"value").unwrap();
            change.directories_mut().insert(Inode::ROOT, &number.to_be_bytes(), Entry { inode, cookie: number });
        }
        change.publish();
        change.cut(|_| true).unwrap();
        drop(change);
        catalog.apply_committed(&catalog.cut_changes(Changes::new())).unwrap();
        let entropy = Entropy::new(Some(1));
        catalog.index().freeze();
        let writer = RunWriter { folder, part_bytes: 1 << 20, new_id: &|| entropy.next() };
        catalog.index().install(catalog.index().flushed(&writer).unwrap(), true);
        catalog
    }

    #[test]
    fn a_removal_that_was_prefetched_reads_no_part_under_its_transaction() {
        let scratch = tempfile::TempDir::new().unwrap();
        let folder = IndexFolder::lock(scratch.path()).unwrap();
        let (catalog, name) = (flushed(&folder), (FILES / 2).to_be_bytes());
        let remove = |name: &[u8]| {
            let mut change = catalog.begin();
            let entry = change.directories().entry(Inode::ROOT, name)?.unwrap();
            change.directories_mut().remove(Inode::ROOT, name, entry);
            change.orphans_mut().reap_some(entry.inode)
        };
        // Every removal changes the same counters, so those stay cached.
        remove(&2_u64.to_be_bytes()).unwrap();
        catalog.prefetch().removal(Inode::ROOT, &name);

        for part in std::fs::read_dir(scratch.path().join("db")).unwrap() {
            std::fs::write(part.unwrap().path(), "").unwrap();
        }
        assert!(remove(&name).unwrap());
        assert!(remove(&(FILES - 1).to_be_bytes()).is_err(), "the parts can still be read");
    }
}
