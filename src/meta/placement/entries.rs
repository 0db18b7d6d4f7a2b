//! What the placement index holds, and how that follows from the rows. An entry is a key with no value, and no name.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use mendfs_base::file::Inode;
use mendfs_codes::Positions;
use mendfs_stripe::{LayoutId, StripeId, StripeRecord};

use crate::checkpoint::Checkpoint;
use crate::error::IndexError;
use crate::keys::{Field, Key, row, table};
use crate::records::{Counter, CounterKey, ListingKey, LiveKey, StripeKey};
use crate::rows::{Changes, Row, successor};

/// No stripe that is worth merging holds this much.
const SHORT_BYTES: u32 = 2 << 20;

table!(
    /// Every stripe. A node's chunks are those of the layouts that name it, and urgency follows from the bad ones.
    1 ClassEntry { folder: u8, layout: LayoutId, bad: Positions, stripe: StripeId } => ()
);
table!(
    /// The stripes that are not wholly live, by the percentage that is.
    2 SparseEntry { percent: u8, stripe: StripeId } => ()
);
table!(3 ShortEntry { data_bytes: u32, stripe: StripeId } => ());
table!(
    /// Where each name of a file is listed.
    4 NameEntry { inode: Inode, dir: Varint, cookie: Varint } => ()
);

/// A number whose order does not matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Varint(pub u64);

impl Field for Varint {
    fn write(&self, out: &mut Vec<u8>) {
        postcard::to_io(&self.0, out).expect("a vector takes any length");
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let (number, rest) = postcard::take_from_bytes(bytes).ok()?;
        *bytes = rest;
        Some(Self(number))
    }
}

/// Entries, each with whether it is to be there.
pub(super) type Edits = BTreeMap<Vec<u8>, bool>;

/// What takes the index from one checkpoint to the next, each known by its stamp.
pub(crate) struct Delta {
    pub from: u64,
    pub to: u64,
    pub edits: Edits,
}

const STAMP_KEY: CounterKey = CounterKey { counter: Counter::PlacementStamp as u8 };

/// 0 for a checkpoint that has none.
pub(super) fn stamp_of(checkpoint: &Checkpoint) -> Result<u64, IndexError> {
    Ok(value_of::<CounterKey>(checkpoint.get(&STAMP_KEY.to_bytes())?).unwrap_or(0))
}

/// A value that cannot be decoded has no entry.
pub(super) fn value_of<K: Key>(stored: Option<Bytes>) -> Option<K::Value> {
    postcard::from_bytes(&stored?).ok()
}

fn of_stripe(stripe: StripeId, record: &StripeRecord, live_bytes: u32) -> impl Iterator<Item = Vec<u8>> + use<> {
    let &StripeRecord { layout, bad, data_bytes, .. } = record;
    let percent = (100 * u64::from(live_bytes) / u64::from(data_bytes.max(1))).min(100) as u8;
    let entries = [
        Some(ClassEntry { folder: stripe.folder(), layout, bad, stripe }.to_bytes()),
        (percent < 100).then(|| SparseEntry { percent, stripe }.to_bytes()),
        (data_bytes < SHORT_BYTES).then(|| ShortEntry { data_bytes, stripe }.to_bytes()),
    ];
    entries.into_iter().flatten()
}

fn of_name(key: &[u8], stored: Option<Bytes>) -> Option<Vec<u8>> {
    let (ListingKey { dir, cookie }, (_, inode)) = (ListingKey::from_bytes(key)?, value_of::<ListingKey>(stored)?);
    Some(NameEntry { inode, dir: Varint(dir.0), cookie: Varint(cookie) }.to_bytes())
}

fn stripe_under(
    stripe: StripeId,
    get: impl Fn(&[u8]) -> Result<Option<Bytes>, IndexError>,
) -> Result<Vec<Vec<u8>>, IndexError> {
    let Some(record) = value_of::<StripeKey>(get(&StripeKey::of(stripe).to_bytes())?) else { return Ok(Vec::new()) };
    let live_bytes = value_of::<LiveKey>(get(&LiveKey { stripe }.to_bytes())?).unwrap_or(0);
    Ok(of_stripe(stripe, &record, live_bytes).collect())
}

impl Delta {
    /// What laying `rows` over a checkpoint changes, if anything.
    pub(crate) fn of(
        checkpoint: &Checkpoint,
        rows: &Changes,
        new_stamp: impl Fn() -> u64,
    ) -> Result<Option<Self>, IndexError> {
        let (mut edits, mut stripes) = (Edits::new(), BTreeSet::new());
        let mut replace = |old: Vec<Vec<u8>>, new: Vec<Vec<u8>>| {
            edits.extend(old.iter().filter(|entry| !new.contains(entry)).map(|entry| (entry.clone(), false)));
            edits.extend(new.into_iter().filter(|entry| !old.contains(entry)).map(|entry| (entry, true)));
        };
        for (key, value) in rows {
            match key.first().copied() {
                Some(StripeKey::TABLE) => stripes.extend(StripeKey::from_bytes(key).map(|key| key.stripe)),
                Some(LiveKey::TABLE) => stripes.extend(LiveKey::from_bytes(key).map(|key| key.stripe)),
                Some(ListingKey::TABLE) => {
                    let [old, new] = [checkpoint.get(key)?, value.clone()].map(|stored| of_name(key, stored));
                    replace(Vec::from_iter(old), Vec::from_iter(new));
                }
                _ => {}
            }
        }
        for stripe in stripes {
            let laid_over = |key: &[u8]| rows.get(key).cloned().map_or_else(|| checkpoint.get(key), Ok);
            replace(stripe_under(stripe, |key| checkpoint.get(key))?, stripe_under(stripe, laid_over)?);
        }
        if edits.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self { from: stamp_of(checkpoint)?, to: new_stamp(), edits }))
    }

    /// The row that the later checkpoint must have.
    pub(crate) fn stamp_row(&self) -> (Bytes, Option<Bytes>) {
        row(&STAMP_KEY, &self.to)
    }
}

/// The first key of the rows that have entries.
pub(super) fn first_row() -> Bytes {
    Bytes::from_static(&[ListingKey::TABLE])
}

/// The entries of up to `most_rows` rows of one table, from `start` on, and the key to go on from.
pub(super) fn of_rows(
    checkpoint: &Checkpoint,
    start: &Bytes,
    most_rows: usize,
) -> Result<(Edits, Option<Bytes>), IndexError> {
    let (table, mut edits) = (start.slice(..1), Edits::new());
    let is_own = |row: &Row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&table));
    for (number, row) in checkpoint.scan(&table, start).take_while(is_own).enumerate() {
        let (key, value) = row?;
        if let Some(StripeKey { stripe, .. }) = StripeKey::from_bytes(&key) {
            let live_bytes = value_of::<LiveKey>(checkpoint.get(&LiveKey { stripe }.to_bytes())?).unwrap_or(0);
            let entries = value_of::<StripeKey>(value).map(|record| of_stripe(stripe, &record, live_bytes));
            edits.extend(entries.into_iter().flatten().map(|entry| (entry, true)));
        } else {
            edits.extend(of_name(&key, value).map(|entry| (entry, true)));
        }
        if number + 1 == most_rows {
            return Ok((edits, Some(successor(&key))));
        }
    }
    Ok((edits, (table == first_row()).then_some(Bytes::from_static(&[StripeKey::TABLE]))))
}
