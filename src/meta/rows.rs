//! Sorted streams of rows, and laying one over another.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;

use super::IndexError;

/// New values by key; `None` deletes.
pub type Changes = BTreeMap<Bytes, Option<Bytes>>;

/// A key with its value, or with none for a deletion.
pub(crate) type Row = Result<(Bytes, Option<Bytes>), IndexError>;

pub(super) type Rows<'a> = Box<dyn Iterator<Item = Row> + Send + 'a>;

/// Merges two sorted streams; where both have a key, `upper` wins. An error comes before any row that it might hide.
pub(super) fn overlay(upper: impl Iterator<Item = Row>, lower: impl Iterator<Item = Row>) -> impl Iterator<Item = Row> {
    let (mut upper, mut lower) = (upper.peekable(), lower.peekable());
    std::iter::from_fn(move || match (upper.peek(), lower.peek()) {
        (Some(Ok((above, _))), Some(Ok((below, _)))) if above == below => lower.next().and(upper.next()),
        (Some(Ok((above, _))), Some(Ok((below, _)))) if above < below => upper.next(),
        (Some(Err(_)), _) | (_, None) => upper.next(),
        (_, Some(_)) => lower.next(),
    })
}

/// The changes from `start` on.
pub(super) fn layer<'a>(changes: &'a Changes, start: &[u8]) -> impl Iterator<Item = Row> + use<'a> {
    let rows = changes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
    rows.map(|(key, value)| Ok((key.clone(), value.clone())))
}

/// About what a row takes in a frame.
pub(crate) fn row_bytes(key: &[u8], value: Option<&Bytes>) -> usize {
    key.len() + value.map_or(0, Bytes::len) + 4
}

/// The least key that is above `key`.
pub(super) fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}
