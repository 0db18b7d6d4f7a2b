//! Finding where the target already has shared data: in the base, or earlier in the stream.
//!
//! That follows from the extents that point into a stripe, and not from what has been sent. So it takes bounded memory,
//! and a resumed stream shares as much. Stripes never change, so what is found stays true while the snapshots last.

use std::collections::BTreeMap;

use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_meta::comparison::Comparison;
use mendfs_meta::{Extent, Transaction, UserWalk};
use mendfs_snapshot::Differences;
use mendfs_stripe::StripeId;

use crate::record::Source;

const USERS_A_STEP: usize = 512;
const MOST_REMEMBERED: usize = 1 << 15;

/// An extent of the base, or of the snapshot that is being sent.
#[derive(Clone, Copy)]
struct Origin {
    is_in_base: bool,
    extent: Extent,
}

impl Origin {
    /// The least is the one that the target has first.
    fn rank(&self) -> (bool, Inode, u64) {
        (!self.is_in_base, self.extent.inode, self.extent.start)
    }
}

/// The first origin of each shared range of one stripe, by where the range ends. They do not overlap.
type Firsts = BTreeMap<usize, Origin>;

pub struct Origins {
    base_era: Option<u64>,
    era: u64,
    stripes: BTreeMap<StripeId, Firsts>,
    remembered: usize,
}

impl Origins {
    pub fn new(base_era: Option<u64>, era: u64) -> Self {
        Self { base_era, era, stripes: BTreeMap::new(), remembered: 0 }
    }

    /// The longest first part of an extent that has one source.
    pub async fn of_first_part(
        &mut self,
        differences: &Differences,
        extent: Extent,
    ) -> Result<(Extent, Source), Error> {
        if differences.look(|seen, _| seen.users().shared_bytes(extent))? == 0 {
            return Ok((extent, Source::Data));
        } else if !self.stripes.contains_key(&extent.stripe) {
            let firsts = self.search(differences, extent.stripe).await?;
            if self.remembered > MOST_REMEMBERED {
                (self.stripes, self.remembered) = Default::default();
            }
            self.remembered += firsts.len() + 1;
            self.stripes.insert(extent.stripe, firsts);
        }
        let offset = extent.in_stripe().start;
        let Some((_, origin)) = self.stripes[&extent.stripe].range(offset + 1..).next() else {
            return Ok((extent, Source::Data));
        };
        if origin.extent.in_stripe().start > offset {
            return Ok((extent.within_stripe(0..origin.extent.in_stripe().start), Source::Data));
        }
        let part = extent.within_stripe(origin.extent.in_stripe());
        let from = origin.extent.within_stripe(part.in_stripe());
        let source = match (from.inode, from.start) {
            (inode, start) if origin.is_in_base => Source::Base { inode, start },
            (inode, start) if (inode, from.end()) <= (part.inode.plain(), part.start) => {
                Source::Earlier { inode, start }
            }
            _ => Source::Data,
        };
        Ok((part, source))
    }

    async fn search(&self, differences: &Differences, stripe: StripeId) -> Result<Firsts, Error> {
        // Copies can be any number, but few differ in their ranges.
        let (mut walk, mut best) = (UserWalk::new(stripe), BTreeMap::<(u32, u32), Origin>::new());
        let mut step = |seen: &Transaction, both: Comparison| {
            let Some(users) = walk.step(seen, USERS_A_STEP)? else { return Ok(false) };
            for extent in users {
                let is_in = |era: u64| !extent.holders(&[era], |&era| era).is_empty();
                if seen.users().shared_bytes(extent)? == 0 {
                    continue;
                }
                // A file with no name is not sent.
                let file = both.versions(extent.inode)?;
                let is_in_base = file.old.is_some() && self.base_era.is_some_and(is_in);
                if is_in_base || (file.new.is_some() && is_in(self.era)) {
                    let origin = Origin { is_in_base, extent };
                    let known = best.entry((extent.offset, extent.len)).or_insert(origin);
                    *known = std::cmp::min_by_key(*known, origin, Origin::rank);
                }
            }
            Ok(true)
        };
        while differences.look(&mut step)? {
            tokio::task::coop::consume_budget().await;
        }
        let (mut origins, mut firsts) = (Vec::from_iter(best.into_values()), Firsts::new());
        origins.sort_by_key(Origin::rank);
        origins.into_iter().for_each(|origin| fill_gaps(&mut firsts, origin));
        Ok(firsts)
    }
}

/// Enters the parts of `origin` that have no origin yet.
fn fill_gaps(firsts: &mut Firsts, origin: Origin) {
    let (whole, mut gaps) = (origin.extent.in_stripe(), Vec::new());
    let mut next = whole.start;
    for taken in firsts.range(whole.start + 1..).map(|(_, first)| first.extent.in_stripe()) {
        if taken.start >= whole.end {
            break;
        }
        gaps.push(next..taken.start);
        next = taken.end;
    }
    for gap in gaps.into_iter().chain(std::iter::once(next..whole.end)).filter(|gap| !gap.is_empty()) {
        firsts.insert(gap.end, Origin { extent: origin.extent.within_stripe(gap), ..origin });
    }
}
