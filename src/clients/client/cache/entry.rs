//! What is cached of one file.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use mendfs_base::file::Inode;
use mendfs_fs::SNAPSHOTS_NAMES;
use mendfs_stripe::Layout;

use crate::protocol::{ExtentMap, Fact, FileState, Page, Tick};

/// About what each takes, with its place in a table.
const ENTRY_BYTES: usize = 512;
const NAME_BYTES: usize = 128;
const EXTENT_BYTES: usize = 24;
const STRIPE_BYTES: usize = 320;
const MOST_MAPS: usize = 64;
const MOST_XATTRS: usize = 16;

/// An extent map, and the layout of each of its stripes once that has been needed.
pub struct Map {
    pub extents: ExtentMap,
    pub layouts: Vec<OnceLock<Option<Arc<Layout>>>>,
}

impl Map {
    pub fn new(extents: &ExtentMap) -> Arc<Self> {
        Arc::new(Self { extents: extents.clone(), layouts: vec![OnceLock::new(); extents.stripes.len()] })
    }
}

#[derive(Clone, Copy)]
enum Meaning {
    File(Inode),
    Absent,
    /// It has changed since the directory was listed.
    Unknown,
}

/// All that a change to the file outdates.
#[derive(Default)]
struct Contents {
    target: Option<Bytes>,
    xattr_names: Option<Vec<Bytes>>,
    xattrs: Vec<(Bytes, Option<Bytes>)>,
    maps: Vec<Arc<Map>>,
    /// From the first entry on.
    listing: Option<Page>,
    /// Of all but the maps.
    bytes: usize,
}

#[derive(Default)]
pub struct Entry {
    pub state: Option<FileState>,
    /// Rises with each recall.
    pub version: u64,
    shown: Tick,
    recalled: Tick,
    names: BTreeMap<Bytes, Meaning>,
    /// Whether any other name is absent.
    has_all_names: bool,
    contents: Contents,
}

impl Entry {
    pub(super) fn new(version: u64) -> Self {
        Self { version, ..Self::default() }
    }

    pub(super) fn subject(fact: &Fact) -> Inode {
        match fact {
            Fact::File(state) => state.attributes.inode,
            Fact::Name(name, _) => name.dir,
            Fact::Page(inode, _)
            | Fact::Target(inode, _)
            | Fact::XattrNames(inode, _)
            | Fact::Xattr(inode, ..)
            | Fact::Map(inode, _) => *inode,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let of_map = |map: &Arc<Map>| map.extents.extents.len() * EXTENT_BYTES + map.layouts.len() * STRIPE_BYTES;
        let map_bytes: usize = self.contents.maps.iter().map(of_map).sum();
        ENTRY_BYTES + self.names.len() * NAME_BYTES + self.contents.bytes + map_bytes
    }

    pub(super) fn last_tick(&self) -> Tick {
        self.shown.max(self.recalled)
    }

    pub(super) fn outdate(&mut self, tick: Tick, version: u64, keeps_names: bool) {
        (self.state, self.contents, self.version) = (None, Contents::default(), version);
        self.recalled = self.recalled.max(tick);
        if !keeps_names {
            (self.names, self.has_all_names) = Default::default();
        }
    }

    pub(super) fn outdate_name(&mut self, tick: Tick, name: &Bytes) {
        self.recalled = self.recalled.max(tick);
        self.contents.listing = None;
        self.set_name(name, Meaning::Unknown);
    }

    /// Keeps only what the absence of an entry would not say.
    fn set_name(&mut self, name: &Bytes, meaning: Meaning) {
        match (meaning, self.has_all_names) {
            (Meaning::Absent, true) | (Meaning::Unknown, false) => drop(self.names.remove(name)),
            _ => drop(self.names.insert(name.clone(), meaning)),
        }
    }

    pub(super) fn forget_maps(&mut self, test: impl Fn(&ExtentMap) -> bool) {
        self.contents.maps.retain(|map| !test(&map.extents));
    }

    /// With no fact, only takes note that the file has been shown.
    pub(super) fn learn(&mut self, as_of: Tick, fact: Option<&Fact>) {
        self.shown = self.shown.max(as_of);
        let contents = &mut self.contents;
        match fact.filter(|_| as_of > self.recalled) {
            None => {}
            Some(Fact::File(state)) => self.state = Some(*state),
            Some(Fact::Name(name, found)) => self.set_name(&name.name, found.map_or(Meaning::Absent, Meaning::File)),
            Some(Fact::Page(_, page)) => self.learn_page(page),
            Some(Fact::Target(_, target)) => {
                (contents.target, contents.bytes) = (Some(target.clone()), contents.bytes + target.len());
            }
            Some(Fact::XattrNames(_, names)) => {
                contents.bytes += names.len() * NAME_BYTES;
                contents.xattr_names = Some(names.clone());
            }
            Some(Fact::Xattr(_, name, value)) if contents.xattrs.len() < MOST_XATTRS => {
                contents.bytes += NAME_BYTES + value.as_ref().map_or(0, Bytes::len);
                contents.xattrs.push((name.clone(), value.clone()));
            }
            Some(Fact::Xattr(..)) => {}
            Some(Fact::Map(_, map)) => {
                contents.maps.retain(|other| other.extents.range.start != map.range.start);
                contents.maps.truncate(MOST_MAPS - 1);
                contents.maps.insert(0, Map::new(map));
            }
        }
    }

    fn learn_page(&mut self, page: &Page) {
        page.entries.iter().for_each(|(_, name, inode)| self.set_name(name, Meaning::File(*inode)));
        let is_first = page.after == 0;
        let empty = || Page { after: 0, entries: Vec::new(), is_last: false, end: page.end };
        let listing = self.contents.listing.take().or_else(|| is_first.then(empty));
        let Some(mut listing) = listing else { return };
        if !listing.is_last && listing.entries.last().map_or(0, |(cookie, ..)| *cookie) == page.after {
            listing.entries.extend_from_slice(&page.entries);
            listing.is_last = page.is_last;
            self.contents.bytes += page.entries.len() * NAME_BYTES / 2;
        }
        if listing.is_last && !self.has_all_names {
            self.has_all_names = true;
            self.names.retain(|_, meaning| matches!(meaning, Meaning::File(_)));
        }
        self.contents.listing = Some(listing);
    }

    /// `None` if it is not known, and otherwise the file that has the name, if any.
    pub fn name(&self, name: &[u8]) -> Option<Option<Inode>> {
        // These are in no listing.
        let is_hidden = || SNAPSHOTS_NAMES.iter().any(|own| own.as_bytes() == name);
        match self.names.get(name) {
            Some(Meaning::File(inode)) => Some(Some(*inode)),
            Some(Meaning::Absent) => Some(None),
            Some(Meaning::Unknown) => None,
            None => (self.has_all_names && !is_hidden()).then_some(None),
        }
    }

    /// Up to `limit` entries after a cookie, if that many are known or there are no more.
    pub fn page(&self, after: u64, limit: usize) -> Option<Page> {
        let listing = self.contents.listing.as_ref()?;
        let rest = &listing.entries[listing.entries.partition_point(|(cookie, ..)| *cookie <= after)..];
        let (entries, is_last) = (rest[..rest.len().min(limit)].to_vec(), listing.is_last && rest.len() <= limit);
        (is_last || !entries.is_empty()).then_some(Page { after, entries, is_last, end: listing.end })
    }

    pub fn target(&self) -> Option<Bytes> {
        self.contents.target.clone()
    }

    pub fn xattr_names(&self) -> Option<Vec<Bytes>> {
        if self.state?.has_xattrs { self.contents.xattr_names.clone() } else { Some(Vec::new()) }
    }

    /// `None` if it is not known, and otherwise the value, if there is one.
    pub fn xattr(&self, name: &[u8]) -> Option<Option<Bytes>> {
        let known = || self.contents.xattrs.iter().find(|(own, _)| own == name).map(|(_, value)| value.clone());
        if self.state?.has_xattrs { known() } else { Some(None) }
    }

    pub fn map(&self, offset: u64) -> Option<Arc<Map>> {
        self.contents.maps.iter().find(|map| map.extents.range.contains(&offset)).cloned()
    }
}
