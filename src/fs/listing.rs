//! Looking names up, and listing directories.

use mendfs_meta::Listed;

use super::attributes::attributes;
use super::names::find;
use super::{Attributes, DirEntry, Filesystem, FsError, Inode, directory, file, snapshots};

impl Filesystem {
    /// The file called `name` in a directory.
    pub fn lookup(&self, parent: Inode, name: &[u8]) -> Result<Attributes, FsError> {
        self.inner.metadata.prefetch().name(parent, name);
        let txn = self.inner.metadata.read();
        let inode = match find(&txn, parent, name)? {
            Some(entry) => Some(entry.inode),
            None => snapshots::find(&txn, parent, name)?,
        };
        let Some(inode) = inode else { return directory(&txn, parent).and(Err(FsError::NotFound)) };
        let found = attributes(inode, &file(&txn, inode)?);
        self.inner.metadata.inode_refs.remember(inode);
        Ok(found)
    }

    /// A file by its number, if it still has a name. Counts a reference, as [`Self::lookup`] does.
    pub fn lookup_number(&self, inode: Inode) -> Result<Attributes, FsError> {
        self.inner.metadata.prefetch().file(inode);
        let txn = self.inner.metadata.read();
        let record = Some(file(&txn, inode)?).filter(|record| record.links > 0).ok_or(FsError::NotFound)?;
        self.inner.metadata.inode_refs.remember(inode);
        Ok(attributes(inode, &record))
    }

    /// A directory's parent. The root is its own.
    pub fn parent(&self, dir: Inode) -> Result<Inode, FsError> {
        let txn = self.inner.metadata.read();
        // A removed directory may outlive its parent.
        Ok(directory(&txn, dir)?.parent.filter(|&parent| file(&txn, parent).is_ok()).unwrap_or(dir))
    }

    /// A cookie that no entry made so far is beyond, and every later one is.
    pub fn listing_end(&self, dir: Inode) -> Result<u64, FsError> {
        self.inner.metadata.prefetch().file(dir);
        let txn = self.inner.metadata.read();
        directory(&txn, dir)?;
        Ok(txn.files().last_serial()?)
    }

    /// Up to `limit` entries with cookies above `after` and up to `end`. Cookies start at 3.
    pub fn list(&self, dir: Inode, after: u64, end: u64, limit: usize) -> Result<Vec<DirEntry>, FsError> {
        self.inner.metadata.prefetch().listing(dir, after.saturating_add(1), limit);
        let txn = self.inner.metadata.read();
        directory(&txn, dir)?;
        let mut entries = Vec::new();
        let snapshots = (dir == Inode::SNAPSHOTS).then(|| snapshots::listing(&txn, after));
        for row in snapshots
            .into_iter()
            .flatten()
            .map(Ok)
            .chain(txn.directories().listing(dir, after.saturating_add(1)))
            .take(limit)
        {
            let Listed { cookie, name, inode, .. } = row?;
            if cookie > end {
                break;
            }
            entries.push(DirEntry { cookie, name, attributes: attributes(inode, &txn.files().known(inode)?) });
        }
        Ok(entries)
    }
}
