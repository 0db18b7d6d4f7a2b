//! Looking names up, and listing directories.

use super::attributes::attributes;
use super::names::find;
use super::{Attributes, DirEntry, Filesystem, FsError, Inode, directory, file};
use crate::meta::{Counter, InodeKey, ListingKey};

impl Filesystem {
    /// The file called `name` in a directory.
    pub fn lookup(&self, parent: Inode, name: &[u8]) -> Result<Attributes, FsError> {
        let mut state = self.store.lock();
        let Some(entry) = find(&state, parent, name)? else {
            return directory(&state, parent).and(Err(FsError::NotFound));
        };
        let found = attributes(entry.inode, &file(&state, entry.inode)?);
        state.holds.remember(entry.inode);
        Ok(found)
    }

    /// A file by its number, if it still has a name. Counts a reference, as [`Self::lookup`] does.
    pub fn lookup_number(&self, inode: Inode) -> Result<Attributes, FsError> {
        let mut state = self.store.lock();
        let record = Some(file(&state, inode)?).filter(|record| record.links > 0).ok_or(FsError::NotFound)?;
        state.holds.remember(inode);
        Ok(attributes(inode, &record))
    }

    /// A directory's parent. The root is its own.
    pub fn parent(&self, dir: Inode) -> Result<Inode, FsError> {
        let state = self.store.lock();
        // A removed directory may outlive its parent.
        Ok(directory(&state, dir)?.parent.filter(|&parent| file(&state, parent).is_ok()).unwrap_or(dir))
    }

    /// A cookie that no entry made so far is beyond, and every later one is.
    pub fn listing_end(&self, dir: Inode) -> Result<u64, FsError> {
        let state = self.store.lock();
        directory(&state, dir)?;
        Ok(state.tables.counter(Counter::LastSerial)?)
    }

    /// Up to `limit` entries with cookies above `after` and up to `end`. Cookies start at 3.
    pub fn list(&self, dir: Inode, after: u64, end: u64, limit: usize) -> Result<Vec<DirEntry>, FsError> {
        let state = self.store.lock();
        directory(&state, dir)?;
        let mut entries = Vec::new();
        for row in state.tables.onward(&ListingKey { dir, cookie: after.saturating_add(1) }).take(limit) {
            let (ListingKey { cookie, .. }, (name, inode)) = row?;
            if cookie > end {
                break;
            }
            entries.push(DirEntry {
                cookie,
                name: name.into(),
                attributes: attributes(inode, &state.tables.require(&InodeKey { inode })?),
            });
        }
        Ok(entries)
    }
}
