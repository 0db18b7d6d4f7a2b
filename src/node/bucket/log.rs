//! Logs in a store that cannot append: each addition is an object, `<log>.log/<offset in hex>`.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use mendfs_base::buffer::Buffer;

use super::PARALLEL_REQUESTS;
use super::client::Client;
use crate::backend::NodeError;

const SUFFIX: &str = ".log";

pub(super) fn segment_key(log: &str, offset: u64) -> String {
    format!("{log}{SUFFIX}/{offset:016x}")
}

/// The log that a listed object belongs to, and the part of it that the object holds.
pub(super) fn parse_segment(key: &str, len: u64) -> Option<(&str, Range<u64>)> {
    let (folder, offset) = key.split_once('/')?;
    Some((folder.strip_suffix(SUFFIX)?, span(offset, len)?))
}

fn span(offset: &str, len: u64) -> Option<Range<u64>> {
    let start = u64::from_str_radix(offset, 16).ok()?;
    Some(start..start.checked_add(len)?)
}

/// The segments of a log, in order. There are none if there is no such log.
pub(super) async fn segments(client: &Client, log: &str) -> Result<Vec<Range<u64>>, NodeError> {
    let listed = client.list(&format!("{log}{SUFFIX}")).await?;
    let mut segments: Vec<_> = listed.iter().filter_map(|(offset, len)| span(offset, *len)).collect();
    segments.sort_by_key(|segment| segment.start);
    Ok(segments)
}

/// Reads a range within a log. A missing segment reads as zeros, so that it looks like the damage
/// that it is, and not like the log's end.
pub(super) async fn read(
    client: &Client,
    log: &str,
    segments: &[Range<u64>],
    range: Range<u64>,
) -> Result<Bytes, NodeError> {
    let mut requests = Vec::new();
    for segment in segments {
        let wanted = segment.start.max(range.start)..segment.end.min(range.end);
        if !wanted.is_empty() {
            let within = wanted.start - segment.start..wanted.end - segment.start;
            let (key, at) = (segment_key(log, segment.start), (wanted.start - range.start) as usize);
            requests.push(async move { client.get(&key, within).await.map(|piece| (at, piece)) });
        }
    }
    let mut buffer = Buffer::zeroed((range.end - range.start) as usize);
    let mut pieces = stream::iter(requests).buffered(PARALLEL_REQUESTS);
    while let Some((at, piece)) = pieces.try_next().await? {
        if let Some((bytes, _)) = piece {
            buffer[at..at + bytes.len()].copy_from_slice(&bytes);
        }
    }
    Ok(buffer.freeze())
}
