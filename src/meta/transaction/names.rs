//! Directories. Each entry is in two tables: by its name, and in the order of listing.

use bytes::Bytes;
use mendfs_base::file::Inode;

use super::subjects::{Directories, DirectoriesMut};
use crate::error::IndexError;
use crate::records::{Entry, EntryKey, ListingKey};

/// One name of a file.
pub struct Listed {
    pub dir: Inode,
    pub name: Vec<u8>,
    pub inode: Inode,
    pub cookie: u64,
}

impl<'t> Directories<'t> {
    pub fn entry(self, dir: Inode, name: &[u8]) -> Result<Option<Entry>, IndexError> {
        let entry = self.txn.get(&EntryKey { dir, name: name.into() })?;
        Ok(entry.map(|entry| Entry { inode: entry.inode.beside(dir), ..entry }))
    }

    pub fn listed(self, dir: Inode, cookie: u64) -> Result<Option<Listed>, IndexError> {
        let key = ListingKey { dir, cookie };
        Ok(self.txn.get(&key)?.map(|value| listed((key, value))))
    }

    /// A directory's entries from a cookie on.
    pub fn listing(self, dir: Inode, cookie: u64) -> impl Iterator<Item = Result<Listed, IndexError>> + use<'t> {
        self.txn.onward(&ListingKey { dir, cookie }).map(|row| row.map(listed))
    }

    /// The same, and then those of all later directories.
    pub fn listings(self, dir: Inode, cookie: u64) -> impl Iterator<Item = Result<Listed, IndexError>> + use<'t> {
        self.txn.all(Some(&ListingKey { dir, cookie })).map(|row| row.map(listed))
    }
}

impl DirectoriesMut<'_, '_> {
    pub fn insert(&mut self, dir: Inode, name: &[u8], entry: Entry) {
        self.txn.put(&EntryKey { dir, name: name.into() }, &entry);
        self.txn.put(&ListingKey { dir, cookie: entry.cookie }, &(Bytes::copy_from_slice(name), entry.inode));
    }

    pub fn remove(&mut self, dir: Inode, name: &[u8], entry: Entry) {
        self.txn.delete(&EntryKey { dir, name: name.into() });
        self.txn.delete(&ListingKey { dir, cookie: entry.cookie });
    }
}

fn listed((ListingKey { dir, cookie }, (name, inode)): (ListingKey, (Bytes, Inode))) -> Listed {
    Listed { dir, name: name.into(), inode: inode.beside(dir), cookie }
}
