//! Reading ahead across small files. Those that were written together lie together, and `tar` or a build reads them so.
//!
//! What is fetched is known by its place in a stripe. Stripes never change, so it cannot go stale.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use mendfs_base::buffer::slice;
use mendfs_base::file::Inode;
use mendfs_meta::Extent;
use mendfs_stripe::{Stripe, StripeId};
use parking_lot::Mutex;
use tokio::time::Instant;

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
pub struct Neighbours(Mutex<Vec<Scan>>);

impl Neighbours {
    /// The bytes of `part`, if they were all fetched ahead.
    pub async fn take(&self, part: Extent) -> Option<Vec<Bytes>> {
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

    pub fn forget_quiet_scans(&self) {
        self.0.lock().retain(|scan| scan.used.elapsed() < FORGOTTEN_AFTER);
    }

    /// Takes note of a read of one part of a file of `size` bytes, and fetches what lies beyond it. `find` gives the
    /// part's stripe, if that is sealed, and `fetch` starts to read some of it.
    pub fn note_read<E>(
        &self,
        (part, size): (&Extent, u64),
        find: impl FnOnce() -> Result<Option<Stripe>, E>,
        fetch: impl FnOnce(Range<usize>) -> Option<Fetch>,
    ) -> Result<(), E> {
        if size > SMALL_FILE_BYTES {
            return Ok(());
        }
        let (span, mut scans) = (part.in_stripe(), self.0.lock());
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
        let start = scan.windows.back().map_or(span.start, |(held, _)| held.end.max(span.start));
        let depth = (BYTES_A_FILE * scan.files).min(MOST_AHEAD_BYTES);
        if scan.files >= LEAST_FILES
            && start <= scan.next + depth / 2
            && let Some(stripe) = find()?
            && start < stripe.record.data_bytes as usize
        {
            // Any part of a degraded stripe may take most of its chunks to decode, so all of it is decoded at once.
            let wanted_end = if stripe.needs_decoding() { usize::MAX } else { scan.next + depth };
            let window = start..wanted_end.min(stripe.record.data_bytes as usize);
            scan.windows.extend(fetch(window.clone()).map(|fetch| (window, fetch)));
        }
        scans.push(scan);
        Ok(())
    }
}
