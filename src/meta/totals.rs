//! Totals over all stripes, which a checkpoint holds so that a mount need not read their tables.
//!
//! Nobody keeps them up. They are worked out from the rows that are laid over a checkpoint and those that these
//! replace, so they cannot drift.

use std::collections::BTreeMap;

use bytes::Bytes;
use mendfs_codes::Positions;
use mendfs_stripe::LayoutId;

use super::checkpoint::Checkpoint;
use super::error::IndexError;
use super::keys::{Key, decode, row};
use super::records::{KindKey, LiveKey, LiveTotalKey, StripeKey};
use super::rows::{Changes, Row};

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// The stripes and their data bytes, by layout, bad chunks and the length of a symbol.
    pub kinds: BTreeMap<(LayoutId, Positions, u32), (u64, u64)>,
    pub live_bytes: u64,
}

impl Totals {
    /// The totals of `checkpoint` under the rows that `above` gives from a key on.
    pub(super) fn of<I: Iterator<Item = Row>>(
        checkpoint: &Checkpoint,
        above: impl Fn(&Bytes) -> I,
    ) -> Result<Self, IndexError> {
        let mut totals = Self::stored(checkpoint)?;
        each_change::<StripeKey, _>(checkpoint, &above, |record, sign| {
            let (stripes, bytes) = totals.kinds.entry((record.layout, record.bad, record.symbol_bytes)).or_default();
            *stripes = stripes.saturating_add_signed(sign);
            *bytes = bytes.saturating_add_signed(sign * i64::from(record.data_bytes));
        })?;
        each_change::<LiveKey, _>(checkpoint, &above, |live, sign| {
            totals.live_bytes = totals.live_bytes.saturating_add_signed(sign * i64::from(live));
        })?;
        totals.kinds.retain(|_, (stripes, _)| *stripes > 0);
        Ok(totals)
    }

    /// The rows that bring the totals in `checkpoint` up to date with the rows above it.
    pub(super) fn changes<I: Iterator<Item = Row>>(
        checkpoint: &Checkpoint,
        above: impl Fn(&Bytes) -> I,
    ) -> Result<Changes, IndexError> {
        let (before, after) = (Self::stored(checkpoint)?.rows(), Self::of(checkpoint, above)?.rows());
        let mut changes: Changes = before.keys().map(|key| (key.clone(), None)).collect();
        changes.extend(after);
        changes.retain(|key, value| before.get(key) != Some(value));
        Ok(changes)
    }

    fn stored(checkpoint: &Checkpoint) -> Result<Self, IndexError> {
        let (prefix, mut totals) = (Bytes::from_static(&[KindKey::TABLE]), Self::default());
        for found in of_table::<KindKey>(checkpoint.scan(&prefix, &prefix)) {
            if let (key, Some(value)) = found? {
                let (KindKey { layout, bad, symbol_bytes }, tally) = decode(&key, &value)?;
                totals.kinds.insert((layout, bad, symbol_bytes), tally);
            }
        }
        let key = LiveTotalKey { zero: 0 }.to_bytes();
        totals.live_bytes =
            checkpoint.get(&key)?.map_or(Ok(0), |value| decode::<LiveTotalKey>(&key, &value).map(|row| row.1))?;
        Ok(totals)
    }

    fn rows(&self) -> Changes {
        let kinds = self
            .kinds
            .iter()
            .map(|(&(layout, bad, symbol_bytes), tally)| row(&KindKey { layout, bad, symbol_bytes }, tally));
        kinds.chain((self.live_bytes > 0).then(|| row(&LiveTotalKey { zero: 0 }, &self.live_bytes))).collect()
    }
}

fn of_table<K: Key>(rows: impl Iterator<Item = Row>) -> impl Iterator<Item = Row> {
    rows.take_while(|row| row.as_ref().map_or(true, |(key, _)| key.first() == Some(&K::TABLE)))
}

/// Calls `count` with 1 for each new value of a table, and with -1 for each that it replaces.
fn each_change<K: Key, I: Iterator<Item = Row>>(
    checkpoint: &Checkpoint,
    above: impl Fn(&Bytes) -> I,
    mut count: impl FnMut(K::Value, i64),
) -> Result<(), IndexError> {
    for found in of_table::<K>(above(&Bytes::from(vec![K::TABLE]))) {
        let (key, new) = found?;
        for (value, sign) in [(new, 1), (checkpoint.get(&key)?, -1)] {
            // A value that cannot be decoded was never counted.
            if let Some(Ok((_, value))) = value.map(|value| decode::<K>(&key, &value)) {
                count(value, sign);
            }
        }
    }
    Ok(())
}
