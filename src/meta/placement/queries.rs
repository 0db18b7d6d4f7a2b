//! The questions that the placement index answers. Each gives `None` if the caller must scan.
//!
//! Rows pass from memory into the checkpoint, and never back. So those in memory are looked at first, and none is
//! missed.

use std::collections::BTreeSet;
use std::ops::Range;

use mendfs_base::file::Inode;
use mendfs_codes::Positions;
use mendfs_stripe::{LayoutId, StripeId};

use super::PlacementIndex;
use super::entries::{ClassEntry, NameEntry, ShortEntry, SparseEntry, Varint, value_of};
use crate::Catalog;
use crate::keys::Key;
use crate::records::{ListingKey, LiveKey, StripeKey};

/// The stripes of one layout that have the same bad chunks.
pub type StripeClass = (LayoutId, Positions);

const ANY_STRIPE: Range<StripeId> = StripeId(0)..StripeId(u64::MAX);

fn between<K: Key>(first: &K, end: &K) -> Range<Vec<u8>> {
    first.to_bytes()..end.to_bytes()
}

impl PlacementIndex {
    /// Every stripe of a folder that is in one of these classes, and perhaps some that no longer are.
    pub fn stripes(
        &self,
        catalog: &Catalog,
        folder: u8,
        classes: &BTreeSet<StripeClass>,
    ) -> Option<BTreeSet<StripeId>> {
        let mut stripes = BTreeSet::new();
        catalog.unflushed(&[StripeKey::TABLE, folder], |key, value| {
            let is_wanted =
                value_of::<StripeKey>(value).is_some_and(|record| classes.contains(&(record.layout, record.bad)));
            stripes.extend(StripeKey::from_bytes(key).filter(|_| is_wanted).map(|key| key.stripe));
        })?;
        let range = |&(layout, bad): &StripeClass| {
            let entry = |stripe| ClassEntry { folder, layout, bad, stripe };
            between(&entry(ANY_STRIPE.start), &entry(ANY_STRIPE.end))
        };
        let mut ranges: Vec<_> = classes.iter().map(range).collect();
        ranges.sort_by(|left, right| left.start.cmp(&right.start));
        let entries = self.within(catalog.index(), &ranges, usize::MAX)?;
        stripes.extend(entries.iter().filter_map(|entry| Some(ClassEntry::from_bytes(entry)?.stripe)));
        Some(stripes)
    }

    /// The stripes of which less than `percent` may be live, the emptiest first, and then those that may be shorter
    /// than `short_bytes`. At most `limit` come from the checkpoint; the flag says whether those were all.
    pub fn sparse_or_short(
        &self,
        catalog: &Catalog,
        (percent, short_bytes): (u8, u32),
        limit: usize,
    ) -> Option<(Vec<StripeId>, bool)> {
        let mut changed = BTreeSet::new();
        catalog
            .unflushed(&[LiveKey::TABLE], |key, _| changed.extend(LiveKey::from_bytes(key).map(|key| key.stripe)))?;
        catalog.unflushed(&[StripeKey::TABLE], |key, _| {
            changed.extend(StripeKey::from_bytes(key).map(|key| key.stripe))
        })?;
        let stripe = ANY_STRIPE.start;
        let ranges = [
            between(&SparseEntry { percent: 0, stripe }, &SparseEntry { percent, stripe }),
            between(&ShortEntry { data_bytes: 0, stripe }, &ShortEntry { data_bytes: short_bytes, stripe }),
        ];
        let entries = self.within(catalog.index(), &ranges, limit)?;
        let stripe_of = |entry: &Vec<u8>| {
            let sparse = SparseEntry::from_bytes(entry).map(|entry| entry.stripe);
            sparse.or_else(|| Some(ShortEntry::from_bytes(entry)?.stripe))
        };
        Some((entries.iter().filter_map(stripe_of).chain(changed).collect(), entries.len() < limit))
    }

    /// The directory and the cookie of every name of these files, and perhaps of some that they have lost.
    pub fn listings(&self, catalog: &Catalog, files: &BTreeSet<Inode>) -> Option<BTreeSet<(Inode, u64)>> {
        let mut listings = BTreeSet::new();
        catalog.unflushed(&[ListingKey::TABLE], |key, value| {
            let is_wanted = value_of::<ListingKey>(value).is_some_and(|(_, inode)| files.contains(&inode));
            listings.extend(ListingKey::from_bytes(key).filter(|_| is_wanted).map(|key| (key.dir, key.cookie)));
        })?;
        let first = |inode| NameEntry { inode, dir: Varint(0), cookie: Varint(0) };
        let ranges: Vec<_> = files.iter().map(|&file| between(&first(file), &first(Inode(file.0 + 1)))).collect();
        let entries = self.within(catalog.index(), &ranges, usize::MAX)?;
        let entries = entries.iter().filter_map(|entry| NameEntry::from_bytes(entry));
        listings.extend(entries.map(|entry| (Inode(entry.dir.0), entry.cookie.0)));
        Some(listings)
    }
}
