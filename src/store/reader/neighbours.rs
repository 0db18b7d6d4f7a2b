//! Reading ahead across small files. Those that were written together lie together, and `tar` or a build reads them so.
//!
//! What is fetched is known by its place in a stripe. Stripes never change, so it cannot go stale.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::buffer::slice;
use mendfs_base::file::Inode;
use mendfs_meta::{Extent, IndexError, Transaction};
use mendfs_stripe::StripeId;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Reader;
use super::ahead::{FORGOTTEN_AFTER, Fetch};

/// A longer file is read ahead by itself.
const SMALL_FILE_BYTES: u64 = 1 << 20;
/// A reader may skip this much, or go back by it, and still count as scanning.
const STRAY_BYTES: usize = 128 << 10;
/// Two files may lie near each other by chance.
const LEAST_FILES: usize = 3;
/// What is fetched ahead grows by this much with each file, up to the most.
const BYTES_A_FILE: usize = 32 << 10;
const MOST_AHEAD_BYTES: usize = 1 << 20;
const MOST_SCANS: usize = 8;

/// One reader's scan of one stripe.
struct Scan {
    stripe: StripeId,
    last_file: Inode,
    files: usize,
    /// The end of the furthest read.
    next: usize,
    used: Instant,
    /// In the order of the stripe.
    windows: VecDeque<(Range<usize>, Fetch)>,
}

impl Scan {
    fn leads_to(&self, part: &Extent) -> bool {
        self.stripe == part.stripe && self.next.abs_diff(part.in_stripe().start) <= STRAY_BYTES
    }
}

/// The least recently used scan comes first.
#[derive(Default)]
pub(super) struct Neighbours(Mutex<Vec<Scan>>);

impl Neighbours {
    /// The bytes of `part`, if they were all fetched ahead.
    pub(super) async fn take(&self, part: Extent) -> Option<Vec<Bytes>> {
        let span = part.in_stripe();
        let windows: Vec<(Range<usize>, Fetch)> = {
            let scans = self.0.lock();
            let scan = scans.iter().rfind(|scan| scan.stripe == part.stripe)?;
            scan.windows.iter().filter(|(held, _)| held.start < span.end && span.start < held.end).cloned().collect()
        };
        let overlap =
            |held: &Range<usize>| span.start.max(held.start) - held.start..span.end.min(held.end) - held.start;
        if windows.iter().map(|(held, _)| overlap(held).len()).sum::<usize>() != span.len() {
            return None;
        }
        let mut pieces = Vec::new();
        for (held, fetch) in windows {
            pieces.extend(slice(&fetch.await?.0, overlap(&held)));
        }
        Some(pieces)
    }

    pub(super) fn forget_quiet_scans(&self) {
        self.0.lock().retain(|scan| scan.used.elapsed() < FORGOTTEN_AFTER);
    }
}

impl Reader {
    /// Takes note of a read of these parts of a file, and starts to fetch the files that lie beyond them.
    pub(super) fn read_neighbours(
        self: &Arc<Self>,
        seen: &Transaction,
        parts: &[Extent],
        size: u64,
    ) -> Result<(), IndexError> {
        for part in parts.iter().filter(|_| size <= SMALL_FILE_BYTES) {
            let (span, mut scans) = (part.in_stripe(), self.neighbours.0.lock());
            let mut scan = match scans.iter().rposition(|scan| scan.leads_to(part)) {
                Some(at) => scans.remove(at),
                None => {
                    // A reader that comes to the front of a stripe has most likely come off the end of the last.
                    let files = scans.pop_if(|last| span.start < STRAY_BYTES && last.stripe.0 + 1 == part.stripe.0);
                    let (files, used) = (files.map_or(1, |last| last.files), Instant::now());
                    let excess = (scans.len() + 1).saturating_sub(MOST_SCANS);
                    scans.drain(..excess);
                    Scan { stripe: part.stripe, last_file: part.inode, files, next: 0, used, windows: VecDeque::new() }
                }
            };
            scan.files += usize::from(std::mem::replace(&mut scan.last_file, part.inode) != part.inode);
            (scan.next, scan.used) = (scan.next.max(span.end), Instant::now());
            scan.windows.retain(|(held, _)| held.end + STRAY_BYTES > span.start);
            if scan.files >= LEAST_FILES {
                self.extend(seen, &mut scan, span.start)?;
            }
            scans.push(scan);
        }
        Ok(())
    }

    fn extend(self: &Arc<Self>, seen: &Transaction, scan: &mut Scan, from: usize) -> Result<(), IndexError> {
        let start = scan.windows.back().map_or(from, |(held, _)| held.end.max(from));
        let depth = (BYTES_A_FILE * scan.files).min(MOST_AHEAD_BYTES);
        if start > scan.next + depth / 2 {
            return Ok(());
        }
        let Some(record) = seen.stripes().record(scan.stripe)? else { return Ok(()) };
        let (data_bytes, layout) = (record.data_bytes as usize, seen.stripes().layout_of(&record).clone());
        // Any part of a degraded stripe may take most of its chunks to decode, so all of it is decoded at once.
        let is_degraded = || self.members.roster().stripe(scan.stripe, record, layout).needs_decoding();
        let end = if start >= data_bytes || is_degraded() { data_bytes } else { data_bytes.min(scan.next + depth) };
        if start < end {
            scan.windows.extend(self.start_fetch(scan.stripe, start..end).map(|fetch| (start..end, fetch)));
        }
        Ok(())
    }
}
