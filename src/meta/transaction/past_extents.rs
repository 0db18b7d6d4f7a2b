//! A file's extents as a snapshot has them: those that were born before it, and have not died or died later.

use std::ops::Range;

use super::{Extent, Transaction};
use crate::file::Inode;
use crate::meta::error::IndexError;
use crate::meta::records::{Era, PastExtentKey};

type Found = Result<Extent, IndexError>;

impl Transaction<'_> {
    /// The whole extents that overlap `range` in the snapshot of `era`, in order.
    pub(super) fn extents_in(
        &self,
        era: Result<Era, IndexError>,
        inode: Inode,
        range: Range<u64>,
    ) -> Box<dyn Iterator<Item = Found> + '_> {
        let (era, deaths) = match era.and_then(|era| Ok((era, self.deaths_from(era, inode.plain())?))) {
            Ok(found) => found,
            Err(error) => return Box::new(std::iter::once(Err(error))),
        };
        let of = |died| {
            let extents = self.extents_that(died, inode.plain(), range.clone());
            extents.filter(move |found| found.as_ref().map_or(true, |extent| extent.life.spans(era))).peekable()
        };
        let mut sources: Vec<_> = deaths.into_iter().map(Some).chain([None]).map(of).collect();
        Box::new(std::iter::from_fn(move || {
            // An error comes before any extent that it might hide.
            let start = |found: &Found| found.as_ref().ok().map(|extent| extent.start);
            let heads = sources.iter_mut().enumerate().filter_map(|(at, source)| Some((start(source.peek()?), at)));
            let (_, first) = heads.min()?;
            Some(sources[first].next()?.map(|extent| Extent { inode, ..extent }))
        }))
    }

    /// The eras from `era` on in which a file lost extents.
    fn deaths_from(&self, mut era: Era, inode: Inode) -> Result<Vec<Era>, IndexError> {
        let mut deaths = Vec::new();
        while let Some((key, _)) = self.onward(&PastExtentKey { inode, died: era, end: 0 }).next().transpose()? {
            deaths.push(key.died);
            era = key.died.saturating_add(1);
        }
        Ok(deaths)
    }

    /// The past extents of all files, after the given one.
    pub(crate) fn past_extents(&self, after: Option<Extent>) -> impl Iterator<Item = Found> + use<'_> {
        let next =
            |last: Extent| PastExtentKey { inode: last.inode, died: last.life.died.unwrap_or(0), end: last.end() + 1 };
        let rows = self.all(after.map(next).as_ref());
        rows.map(|row| row.map(|(key, record)| Extent::stored(key.inode, Some(key.died), key.end, record)))
    }
}

impl Extent {
    /// Of snapshots in the order of their eras, those that have this extent.
    pub(crate) fn holders<'a, T>(&self, snapshots: &'a [T], era: impl Fn(&T) -> Era) -> &'a [T] {
        let later = &snapshots[snapshots.partition_point(|snapshot| era(snapshot) <= self.life.born)..];
        &later[..later.partition_point(|snapshot| self.life.spans(era(snapshot)))]
    }
}
