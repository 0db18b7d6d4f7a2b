//! Reading the tree for one answer. The client comes to hold each file before anything of that is read.

use std::collections::BTreeSet;

use bytes::Bytes;
use mendfs_base::file::{FileKind, Inode};
use mendfs_fs::FsError;
use mendfs_meta::Touched;

use super::Owner;
use crate::protocol::{ClientId, ExtentMap, Fact, FileState, MOST_ITEMS, Name, Page, Piece, PlacedStripe, Tick};

/// A map begins at a multiple of this if it can, so that a reader who jumps about needs few.
const MAP_ALIGNMENT_BYTES: u64 = 256 << 20;
/// Each takes about a hundred bytes.
const MOST_MAPPED_STRIPES: usize = 128;
const PAGE_ENTRIES: usize = 256;

pub(super) struct Facts<'a> {
    owner: &'a Owner,
    client: ClientId,
    pub as_of: Tick,
    pub list: Vec<Fact>,
    /// The files that the list tells of.
    pub shown: BTreeSet<Inode>,
}

impl<'a> Facts<'a> {
    pub fn new(owner: &'a Owner, client: ClientId) -> Self {
        Self { owner, client, as_of: owner.recalls.next_tick(client), list: Vec::new(), shown: BTreeSet::new() }
    }

    /// Gives the client the caller's reference to a file.
    pub fn adopt(&self, inode: Inode) {
        if !self.owner.recalls.show(self.client, inode, self.as_of) {
            self.owner.fs.forget(inode, 1);
        }
    }

    /// A file with no name is shown only to those who hold it already, since it may be half deleted.
    pub fn file(&mut self, inode: Inode) -> Result<(), FsError> {
        let fs = &self.owner.fs;
        if self.shown.contains(&inode) {
            return Ok(());
        } else if !self.owner.recalls.show_again(self.client, inode, self.as_of) {
            self.adopt(fs.lookup_number(inode)?.inode);
        }
        let (attributes, has_xattrs) = (fs.attributes(inode)?, !fs.xattr_names(inode)?.is_empty());
        let parent = (attributes.kind == FileKind::Directory).then(|| fs.parent(inode)).transpose()?;
        self.shown.insert(inode);
        let is_appended = self.owner.appended.lock().contains(&inode);
        self.list.push(Fact::File(FileState { attributes, parent, has_xattrs, is_appended }));
        Ok(())
    }

    pub fn name(&mut self, name: Name) -> Result<(), FsError> {
        self.file(name.dir)?;
        let found = self.file_named(name.dir, &name.name)?;
        self.list.push(Fact::Name(name, found));
        Ok(())
    }

    fn file_named(&mut self, dir: Inode, name: &[u8]) -> Result<Option<Inode>, FsError> {
        let inode = match self.owner.fs.lookup(dir, name) {
            Err(FsError::NotFound) => return Ok(None),
            found => found?.inode,
        };
        self.adopt(inode);
        self.file(inode).map(|()| Some(inode))
    }

    pub fn page(&mut self, dir: Inode, after: u64) -> Result<(), FsError> {
        self.file(dir)?;
        let end = self.owner.fs.listing_end(dir)?;
        let listed = self.owner.fs.list(dir, after, end, PAGE_ENTRIES)?;
        let (is_last, mut entries) = (listed.len() < PAGE_ENTRIES, Vec::new());
        for entry in listed {
            let shown = match self.file(entry.attributes.inode) {
                // It has just been removed or replaced, so the page is being recalled. A name that stays must show.
                Err(FsError::NotFound) => self.file_named(dir, &entry.name)?,
                shown => shown.map(|()| Some(entry.attributes.inode))?,
            };
            entries.extend(shown.map(|inode| (entry.cookie, entry.name.into(), inode)));
        }
        if entries.is_empty() && !is_last {
            return self.page(dir, after);
        }
        self.list.push(Fact::Page(dir, Page { after, entries, is_last, end }));
        Ok(())
    }

    pub fn target(&mut self, inode: Inode) -> Result<(), FsError> {
        self.file(inode)?;
        self.list.push(Fact::Target(inode, self.owner.fs.read_link(inode)?.into()));
        Ok(())
    }

    pub fn xattr_names(&mut self, inode: Inode) -> Result<(), FsError> {
        self.file(inode)?;
        let names = self.owner.fs.xattr_names(inode)?.into_iter().map(Bytes::from);
        self.list.push(Fact::XattrNames(inode, names.collect()));
        Ok(())
    }

    pub fn xattr(&mut self, inode: Inode, name: Bytes) -> Result<(), FsError> {
        self.file(inode)?;
        let value = match self.owner.fs.xattr(inode, &name) {
            Err(FsError::NoXattr) => None,
            value => Some(value?.into()),
        };
        self.list.push(Fact::Xattr(inode, name, value));
        Ok(())
    }

    pub fn map(&mut self, inode: Inode, offset: u64) -> Result<(), FsError> {
        self.file(inode)?;
        let aligned = self.map_from(inode, offset / MAP_ALIGNMENT_BYTES * MAP_ALIGNMENT_BYTES)?;
        let map = if offset < aligned.range.end { aligned } else { self.map_from(inode, offset)? };
        self.list.push(Fact::Map(inode, map));
        Ok(())
    }

    fn map_from(&self, inode: Inode, start: u64) -> Result<ExtentMap, FsError> {
        let (seen, roster) = (self.owner.metadata.read(), self.owner.roster());
        let size = seen.files().get(inode)?.ok_or(FsError::NotFound)?.size;
        let (mut range, mut extents, mut ids) = (start..u64::MAX, Vec::new(), BTreeSet::new());
        for extent in seen.extents().overlapping(inode, range.clone()) {
            let extent = extent?;
            if extents.len() == MOST_ITEMS || ids.len() == MOST_MAPPED_STRIPES {
                range.end = extent.start;
                break;
            }
            ids.insert(extent.stripe);
            extents.push((extent.stripe, Piece { start: extent.start, len: extent.len, offset: extent.offset }));
        }
        let mut stripes = Vec::new();
        for id in ids {
            if let Some(record) = seen.stripes().record(id)? {
                let layout = seen.stripes().layout_of(&record).clone();
                stripes.push(PlacedStripe::of(&roster.stripe(id, record, layout)));
            }
        }
        Ok(ExtentMap { range, size, extents, stripes })
    }

    /// What a change has made of the files and names that its author holds, which spares that asking.
    pub fn after(&mut self, touched: &Touched) {
        let (owner, client, as_of) = (self.owner, self.client, self.as_of);
        let is_held = |inode| owner.recalls.show_again(client, inode, as_of);
        for (dir, name) in touched.names.iter().filter(|(dir, _)| is_held(*dir)) {
            let _asked_for_later = self.name(Name::new(*dir, name));
        }
        for &inode in touched.files.iter().filter(|&&inode| is_held(inode)) {
            let _asked_for_later = self.file(inode);
        }
    }

    /// Whether a file that has been shown is a directory.
    pub fn is_directory(&self, inode: Inode) -> bool {
        let is_it = |state: &FileState| state.attributes.inode == inode && state.parent.is_some();
        self.list.iter().any(|fact| matches!(fact, Fact::File(state) if is_it(state)))
    }
}
