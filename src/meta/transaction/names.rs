//! Directories. Each entry is in two tables: by its name, and in the order of listing.

use bytes::Bytes;
use mendfs_base::file::Inode;

use super::Transaction;
use crate::error::IndexError;
use crate::records::{Entry, EntryKey, ListingKey};

/// One name of a file.
pub struct Listed {
    pub dir: Inode,
    pub name: Vec<u8>,
    pub inode: Inode,
    pub cookie: u64,
}

impl Transaction<'_> {
    pub fn entry(&self, dir: Inode, name: &[u8]) -> Result<Option<Entry>, IndexError> {
        let entry = self.get(&EntryKey { dir, name: name.into() })?;
        Ok(entry.map(|entry| Entry { inode: entry.inode.beside(dir), ..entry }))
    }

    pub fn enter(&mut self, dir: Inode, name: &[u8], entry: Entry) {
        self.put(&EntryKey { dir, name: name.into() }, &entry);
        self.put(&ListingKey { dir, cookie: entry.cookie }, &(Bytes::copy_from_slice(name), entry.inode));
    }

    pub fn strike(&mut self, dir: Inode, name: &[u8], entry: Entry) {
        self.delete(&EntryKey { dir, name: name.into() });
        self.delete(&ListingKey { dir, cookie: entry.cookie });
    }

    /// A directory's entries from a cookie on.
    pub fn listing(&self, dir: Inode, cookie: u64) -> impl Iterator<Item = Result<Listed, IndexError>> + use<'_> {
        self.onward(&ListingKey { dir, cookie }).map(|row| row.map(listed))
    }

    /// The same, and then those of all later directories.
    pub fn listings(&self, dir: Inode, cookie: u64) -> impl Iterator<Item = Result<Listed, IndexError>> + use<'_> {
        self.all(Some(&ListingKey { dir, cookie })).map(|row| row.map(listed))
    }
}

fn listed((ListingKey { dir, cookie }, (name, inode)): (ListingKey, (Bytes, Inode))) -> Listed {
    Listed { dir, name: name.into(), inode: inode.beside(dir), cookie }
}
