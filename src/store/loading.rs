//! Taking up recovered metadata: counting its stripes, and confining what makes no sense to the files that it touches.
//!
//! Data that an extent points to and that is nowhere becomes a *lost* stripe. Reading it fails, `repair` names its
//! files, and everything else is as it was.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::census::Tally;
use super::unsealed::Unsealed;
use super::{Extent, State};
use crate::code::Positions;
use crate::error::Error;
use crate::membership::Roster;
use crate::meta::{IndexError, LayoutKey, LiveKey, LostKey, Remnant, StripeKey, Tables, Totals};
use crate::stripe::{Layout, LayoutId, StripeId, StripeRecord};

impl State {
    /// What was in the checkpoint has been checked before. So unless `thorough`, only the log's stripes are looked at.
    pub(super) fn load(
        &mut self,
        roster: &Roster,
        totals: Totals,
        remnants: BTreeMap<StripeId, Remnant>,
        mut thorough: bool,
    ) -> Result<(), Error> {
        self.live_bytes = totals.live_bytes;
        for ((id, bad, symbol_bytes), (stripes, data_bytes)) in totals.kinds {
            let layout = self
                .census
                .layout(id)
                .cloned()
                .map_or_else(|| load_layout(&self.tables, id, roster), |own| Ok(Some(own)))?;
            match layout {
                Some(layout) => self.census.add_kind(&layout, bad, symbol_bytes, Tally { stripes, data_bytes }),
                None => thorough = true,
            }
        }
        self.lost =
            self.tables.all::<LostKey>(None).map(|row| row.map(|(key, ())| key.stripe)).collect::<Result<_, _>>()?;
        for (id, remnant) in remnants {
            self.take_remnant(id, remnant)?;
        }
        for id in self.suspects(thorough)? {
            self.check_stripe_record(id)?;
        }
        Ok(())
    }

    fn suspects(&self, thorough: bool) -> Result<BTreeSet<StripeId>, IndexError> {
        let (records, lives): (Vec<StripeKey>, Vec<LiveKey>) = if thorough {
            let records = self.tables.all(None).map(|row| row.map(|(key, _)| key)).collect::<Result<_, _>>()?;
            (records, self.tables.all(None).map(|row| row.map(|(key, _)| key)).collect::<Result<_, _>>()?)
        } else {
            (self.tables.logged_keys()?, self.tables.logged_keys()?)
        };
        let named = records.into_iter().map(|key| key.stripe).chain(lives.into_iter().map(|key| key.stripe));
        Ok(named.chain(self.lost.iter().copied()).collect())
    }

    fn take_remnant(&mut self, id: StripeId, Remnant { policy, data, gaps }: Remnant) -> Result<(), IndexError> {
        let is_in_gap = |extent: &Extent| {
            let span = extent.in_stripe();
            span.end > data.len() || gaps.iter().any(|gap| gap.start < span.end && span.start < gap.end)
        };
        for extent in self.users(id)?.into_iter().filter(is_in_gap) {
            let stripe = self.new_stripe_id()?;
            self.unmap(extent.inode, extent.in_file())?;
            self.map(Extent { stripe, ..extent })?;
            self.note_lost(stripe);
        }
        if self.record(id)?.is_none() {
            self.unsealed.insert(id, Unsealed::recovered(policy, data));
        }
        Ok(())
    }

    fn check_stripe_record(&mut self, id: StripeId) -> Result<(), IndexError> {
        let record = self.record(id)?;
        let layout = record.as_ref().and_then(|record| self.census.layout(record.layout));
        let is_counted = layout.is_some();
        if record.as_ref().zip(layout).is_some_and(|(record, layout)| fits(record, layout))
            || self.unsealed.contains_key(&id)
        {
            return Ok(());
        }
        if let Some(record) = record {
            self.tables.delete(&StripeKey::of(id));
            if is_counted {
                self.census.remove(&record);
            }
        }
        if self.live(id)? > 0 {
            self.note_lost(id);
        } else if self.lost.remove(&id) {
            self.tables.delete(&LostKey { stripe: id });
        }
        Ok(())
    }

    fn note_lost(&mut self, stripe: StripeId) {
        if self.lost.insert(stripe) {
            tracing::error!(
                "the metadata points to stripe {}, and says nothing of it; `mendfs repair` names the files",
                stripe.0
            );
            self.tables.put(&LostKey { stripe }, &());
        }
    }

    /// The lost stripes that files still point to.
    pub(crate) fn lost_stripes(&self) -> Vec<StripeId> {
        self.lost.iter().copied().filter(|&id| !matches!(self.live(id), Ok(0))).collect()
    }
}

fn fits(record: &StripeRecord, layout: &Layout) -> bool {
    let width = layout.nodes.len();
    record.generations.len() == width
        && (record.bad - Positions::all(width)).is_empty()
        && layout.holds(record.data_bytes as usize, record.symbol_bytes as usize)
}

/// `None` if the rows are missing or make no sense. A code that this build cannot use is no reason to give up data.
fn load_layout(tables: &Tables, id: LayoutId, roster: &Roster) -> Result<Option<Arc<Layout>>, Error> {
    let Some(stored) = tables.get_long(|part| LayoutKey { layout: id, part })? else { return Ok(None) };
    let layout = Layout::new(postcard::from_bytes(&stored).map_err(IndexError::Malformed)?)?;
    Ok(Some(layout)
        .filter(|layout| layout.id == id && layout.nodes.iter().all(|&node| roster.view.member(node).is_some())))
}
