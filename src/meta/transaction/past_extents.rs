//! A file's extents as a snapshot has them: those that were born before it, and have not died or died later.
//!
//! Past extents are stored by the era of their death, so finding the one at an offset takes a search in every later
//! era. Where there are many, one pass notes the era for each offset of a whole window of the file.

use std::iter::{once, successors};
use std::ops::Range;
use std::sync::Arc;

use mendfs_base::cache::Cache;
use mendfs_base::file::Inode;

use super::Extent;
use super::subjects::Extents;
use crate::error::IndexError;
use crate::records::{Era, PastExtentKey};

type Found = Result<Extent, IndexError>;
type ExtentStream<'a> = Box<dyn Iterator<Item = Found> + 'a>;

/// Searching this many eras for each read costs less than noting a window.
const FEW_ERAS: usize = 4;
const WINDOW_BYTES: u64 = 64 << 20;
/// With more extents than this in a window, only the eras are noted.
const MOST_SPANS: usize = 16 << 10;
const CACHE_BYTES: usize = 2 << 20;

/// Where to find what a snapshot has of one window of a file, among the extents that died before the newest era.
///
/// Those extents only ever shrink or move, so this stays true for as long as that era is the newest.
struct Window {
    /// Ranges of the file in order, each with the era that it died in. If `is_coarse`, each era has the whole window.
    spans: Vec<(Range<u64>, Era)>,
    is_coarse: bool,
    /// No such extent lies between the window and this offset.
    next_offset: Option<u64>,
}

/// By file, the snapshot's era, the newest era, and the window's number.
pub(super) struct PastExtentCache(Cache<(Inode, Era, Era, u64), Arc<Window>>);

impl PastExtentCache {
    pub(super) fn new() -> Self {
        Self(Cache::new(CACHE_BYTES))
    }
}

/// Merges streams of extents that are each in order. An error comes before any extent that it might hide.
fn merged<'a>(sources: impl IntoIterator<Item = ExtentStream<'a>>) -> ExtentStream<'a> {
    let mut sources: Vec<_> = sources.into_iter().map(Iterator::peekable).collect();
    Box::new(std::iter::from_fn(move || {
        let start = |found: &Found| found.as_ref().ok().map(|extent| extent.start);
        let heads = sources.iter_mut().enumerate().filter_map(|(at, source)| Some((start(source.peek()?), at)));
        let (_, first) = heads.min()?;
        sources[first].next()
    }))
}

impl<'t> Extents<'t> {
    /// The whole extents that overlap `range` in the snapshot of `era`, in order.
    pub(super) fn in_era(self, era: Result<Era, IndexError>, inode: Inode, range: Range<u64>) -> ExtentStream<'t> {
        match era.and_then(|era| self.sources(era, inode.plain(), range)) {
            Ok(sources) => Box::new(merged(sources).map(move |found| Ok(Extent { inode, ..found? }))),
            Err(error) => Box::new(once(Err(error))),
        }
    }

    fn sources(self, era: Era, inode: Inode, range: Range<u64>) -> Result<Vec<ExtentStream<'t>>, IndexError> {
        let mut deaths: Vec<Era> = self.deaths_from(era, inode).take(FEW_ERAS + 1).collect::<Result<_, _>>()?;
        let mut sources = vec![self.kept_by(era, None, inode, range.clone())];
        if deaths.len() > FEW_ERAS {
            sources.push(self.through_windows(era, inode, range.clone()));
            deaths = self.deaths_from(self.txn.eras.latest, inode).collect::<Result<_, _>>()?;
        }
        sources.extend(deaths.into_iter().map(|died| self.kept_by(era, Some(died), inode, range.clone())));
        Ok(sources)
    }

    /// What the snapshot of `era` has of a file's own extents, or of those that it lost in one era.
    fn kept_by(self, era: Era, died: Option<Era>, inode: Inode, range: Range<u64>) -> ExtentStream<'t> {
        let extents = self.that_died(died, inode, range);
        Box::new(extents.filter(move |found| found.as_ref().map_or(true, |extent| extent.life.spans(era))))
    }

    /// The eras from `era` on in which a file lost extents.
    fn deaths_from(self, era: Era, inode: Inode) -> impl Iterator<Item = Result<Era, IndexError>> + use<'t> {
        let first_from = move |died: Era| {
            self.txn.onward(&PastExtentKey { inode, died, end: 0 }).next().map(|row| row.map(|(key, _)| key.died))
        };
        successors(first_from(era), move |last| first_from(last.as_ref().ok()?.checked_add(1)?))
    }

    /// What the snapshot of `era` has of the extents that died before the newest era.
    fn through_windows(self, era: Era, inode: Inode, range: Range<u64>) -> ExtentStream<'t> {
        let (Range { start, end }, mut last_end) = (range, 0);
        let mut next_offset = Some(start);
        let of_each_window = std::iter::from_fn(move || -> Option<ExtentStream> {
            let offset = next_offset.take().filter(|&offset| offset < end)?;
            let window = match self.window(era, inode, offset / WINDOW_BYTES) {
                Ok(window) => window,
                Err(error) => return Some(Box::new(once(Err(error)))),
            };
            next_offset = window.next_offset;
            let (first, is_coarse) = (window.spans.partition_point(|(span, _)| span.end <= start), window.is_coarse);
            let spans =
                (first..).map_while(move |at| window.spans.get(at).cloned().filter(|(span, _)| span.start < end));
            let sources = spans.map(move |(span, died)| {
                self.kept_by(era, Some(died), inode, span.start.max(start)..span.end.min(end))
            });
            Some(if is_coarse { merged(sources) } else { Box::new(sources.flatten()) })
        });
        // An extent that reaches into two windows, or has been joined with its neighbour, is found twice.
        Box::new(of_each_window.flatten().filter(move |found| {
            found.as_ref().map_or(true, |extent| std::mem::replace(&mut last_end, extent.end()) < extent.end())
        }))
    }

    fn window(self, era: Era, inode: Inode, number: u64) -> Result<Arc<Window>, IndexError> {
        let (cache, key) = (&self.txn.base.past_extents.0, (inode, era, self.txn.eras.latest, number));
        if let Some(window) = cache.get(&key) {
            return Ok(window);
        }
        let window = Arc::new(self.note_window(era, inode, number)?);
        // Changes that are not published may yet be undone.
        if self.txn.rows.is_empty() && self.txn.eras.latest == self.txn.base.eras.latest {
            cache.insert(key, window.clone(), size_of_val(&*window.spans));
        }
        Ok(window)
    }

    fn note_window(self, era: Era, inode: Inode, number: u64) -> Result<Window, IndexError> {
        let whole = number * WINDOW_BYTES..(number + 1).saturating_mul(WINDOW_BYTES);
        let (mut spans, mut deaths, mut next_offset) = (Vec::new(), Vec::new(), None::<u64>);
        for died in
            self.deaths_from(era, inode).take_while(|died| !matches!(died, Ok(died) if *died >= self.txn.eras.latest))
        {
            let died = died?;
            for extent in self.kept_by(era, Some(died), inode, whole.clone()).take(MOST_SPANS + 1 - spans.len()) {
                spans.push((extent?.within(whole.clone()).in_file(), died));
            }
            let beyond = self.that_died(Some(died), inode, whole.end..u64::MAX).next().transpose()?;
            next_offset = next_offset.into_iter().chain(beyond.map(|extent| extent.start.max(whole.end))).min();
            deaths.push(died);
        }
        let is_coarse = spans.len() > MOST_SPANS;
        if is_coarse {
            spans = deaths.into_iter().map(|died| (whole.clone(), died)).collect();
        }
        spans.sort_unstable_by_key(|(span, _)| span.start);
        Ok(Window { spans, is_coarse, next_offset })
    }

    /// The past extents of all files, after the given one.
    pub fn past(self, after: Option<Extent>) -> impl Iterator<Item = Found> + use<'t> {
        let next =
            |last: Extent| PastExtentKey { inode: last.inode, died: last.life.died.unwrap_or(0), end: last.end() + 1 };
        let rows = self.txn.all(after.map(next).as_ref());
        rows.map(|row| row.map(|(key, record)| Extent::stored(key.inode, Some(key.died), key.end, record)))
    }
}

impl Extent {
    /// Of snapshots in the order of their eras, those that have this extent.
    pub fn holders<'a, T>(&self, snapshots: &'a [T], era: impl Fn(&T) -> Era) -> &'a [T] {
        let later = &snapshots[snapshots.partition_point(|snapshot| era(snapshot) <= self.life.born)..];
        &later[..later.partition_point(|snapshot| self.life.spans(era(snapshot)))]
    }
}
