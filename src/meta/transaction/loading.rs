//! Taking up recovered metadata: counting its stripes, and confining what makes no sense to the files that it touches.
//!
//! Data that an extent points to and that is nowhere becomes a *lost* stripe. Reading it fails, `repair` names its
//! files, and everything else is as it was.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_codes::{CodeError, Positions};
use mendfs_node::NodeId;
use mendfs_stripe::{Layout, LayoutId, StripeId, StripeRecord};

use super::Transaction;
use super::extents::Extent;
use crate::error::IndexError;
use crate::keys::Key;
use crate::records::{LayoutKey, LiveKey, LostKey, StripeKey};
use crate::replay::LoggedStripe;
use crate::stripe_stats::{StripeStats, Tally};
use crate::totals::Totals;

impl Transaction<'_> {
    pub fn load<E: From<IndexError> + From<CodeError>>(
        mut self,
        totals: Totals,
        is_member: impl Fn(NodeId) -> bool,
        logged_stripes: &mut BTreeMap<StripeId, LoggedStripe>,
        mut thorough: bool,
    ) -> Result<(), E> {
        let mut stats = StripeStats::default();
        for ((id, bad, symbol_bytes), (stripes, data_bytes)) in totals.kinds {
            let layout = stats.layout(id).cloned().map_or_else(|| self.load_layout::<E>(id), |own| Ok(Some(own)))?;
            match layout.filter(|layout| layout.nodes.iter().copied().all(&is_member)) {
                Some(layout) => stats.add_kind(&layout, bad, symbol_bytes, Tally::new(stripes, data_bytes)),
                None => thorough = true,
            }
        }
        self.snapshots_mut().load()?;
        let (eras, snapshots) = (self.eras, self.new_snapshots.take().unwrap_or_default());
        self.base.edit(|published| {
            (published.stats, published.live_bytes) = (stats, totals.live_bytes);
            (published.eras, published.snapshots) = (eras, snapshots);
        });
        for id in self.suspects(thorough)? {
            self.check_stripe(id, logged_stripes.contains_key(&id))?;
        }
        for (id, logged_stripe) in std::mem::take(logged_stripes) {
            if self.stripes().record(id)?.is_none() {
                self.lose_gaps(id, &logged_stripe)?;
                logged_stripes.insert(id, logged_stripe);
            }
        }
        self.publish();
        Ok(())
    }

    /// `None` if the rows are missing or are another layout's. A code that this build cannot use is no reason to give
    /// up data.
    fn load_layout<E: From<IndexError> + From<CodeError>>(&self, id: LayoutId) -> Result<Option<Arc<Layout>>, E> {
        let Some(stored) = self.get_long(|part| LayoutKey { layout: id, part })? else { return Ok(None) };
        let layout = Layout::new(postcard::from_bytes(&stored).map_err(IndexError::Malformed)?)?;
        Ok(Some(layout).filter(|layout| layout.id == id))
    }

    fn suspects(&self, thorough: bool) -> Result<BTreeSet<StripeId>, IndexError> {
        let records = self.keys::<StripeKey>(thorough)?.into_iter().map(|key| key.stripe);
        let lives = self.keys::<LiveKey>(thorough)?.into_iter().map(|key| key.stripe);
        Ok(records.chain(lives).chain(self.keys::<LostKey>(true)?.into_iter().map(|key| key.stripe)).collect())
    }

    /// The keys of a whole table, or those that the log has given a value.
    fn keys<K: Key>(&self, whole: bool) -> Result<Vec<K>, IndexError> {
        if whole {
            return self.all(None).map(|row| row.map(|(key, _)| key)).collect();
        }
        let logged = self.base.tables.index().logged_keys(vec![K::TABLE].into())?;
        Ok(logged.iter().filter_map(|key| K::from_bytes(key)).collect())
    }

    fn check_stripe(&mut self, id: StripeId, is_in_log: bool) -> Result<(), IndexError> {
        if let Some(record) = self.stripes().record(id)? {
            let layout = self.stats().layout(record.layout).cloned();
            if layout.as_ref().is_some_and(|layout| fits(&record, layout)) {
                return Ok(());
            }
            self.delete(&StripeKey::of(id));
            self.counted.extend(layout.map(|layout| (layout, record, false)));
        }
        match (self.stripes().live(id)? > 0 && !is_in_log, self.stripes().is_lost(id)?) {
            (true, false) => self.note_lost(id),
            (false, true) => self.delete(&LostKey { stripe: id }),
            _ => {}
        }
        Ok(())
    }

    /// Points the extents that reach into what the log lacks of a stripe at lost stripes of their own.
    fn lose_gaps(&mut self, id: StripeId, LoggedStripe { data, gaps, .. }: &LoggedStripe) -> Result<(), IndexError> {
        let is_in_gap = |extent: &Extent| {
            let span = extent.in_stripe();
            span.end > data.len() || gaps.iter().any(|gap| gap.start < span.end && span.start < gap.end)
        };
        let cut_off = self.users().of(id, None).filter(|user| user.as_ref().map_or(true, is_in_gap));
        for extent in cut_off.collect::<Result<Vec<_>, _>>()? {
            let stripe = self.stripes_mut().new_id()?;
            self.extents_mut().repoint(extent, stripe, extent.offset, 0)?;
            self.note_lost(stripe);
        }
        Ok(())
    }

    fn note_lost(&mut self, stripe: StripeId) {
        tracing::error!(
            "the metadata points to stripe {}, and says nothing of it; `mendfs repair` names the files",
            stripe.0
        );
        self.put(&LostKey { stripe }, &());
    }
}

fn fits(record: &StripeRecord, layout: &Layout) -> bool {
    let width = layout.nodes.len();
    record.generations.len() == width && (record.bad - Positions::all(width)).is_empty() && layout.holds(record)
}
