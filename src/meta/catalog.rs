//! All metadata of an open pool, which is read and changed through [`Transaction`]s.
//!
//! Writers take turns, and each works on rows of its own. Readers wait only while one publishes those, which takes no
//! I/O. So a reader sees all of a publication or none of it, and so does a commit.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use mendfs_codes::CodeError;
use mendfs_node::NodeId;
use mendfs_stripe::StripeId;
use parking_lot::RwLock;

use super::error::IndexError;
use super::index::Index;
use super::prefetch::Prefetch;
use super::replay::LoggedStripe;
use super::rows::{Changes, Row};
use super::transaction::{Published, Transaction};
use bytes::Bytes;

pub struct Catalog {
    published: RwLock<Published>,
    index: Index,
}

/// A transaction that can only read. Holding it keeps writers from publishing, so never take two.
pub struct Reading<'a>(Transaction<'a>);

impl<'a> Deref for Reading<'a> {
    type Target = Transaction<'a>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Catalog {
    /// Takes up recovered metadata, and keeps only the `logged_stripes` that are still unsealed stripes.
    ///
    /// What is in a checkpoint has been checked before. So unless `thorough`, only the log's stripes are looked at.
    pub fn open<E: From<IndexError> + From<CodeError>>(
        index: Index,
        is_member: impl Fn(NodeId) -> bool,
        logged_stripes: &mut BTreeMap<StripeId, LoggedStripe>,
        thorough: bool,
    ) -> Result<Self, E> {
        let catalog = Self { published: Published::new(index.clone()).into(), index };
        catalog.begin().load::<E>(catalog.index.totals()?, is_member, logged_stripes, thorough)?;
        Ok(catalog)
    }

    pub fn read(&self) -> Reading<'_> {
        Reading(Transaction::reading(self.published.read()))
    }

    /// Not to be used under a transaction.
    pub fn prefetch(&self) -> Prefetch<'_> {
        Prefetch::new(&self.index)
    }

    /// Waits for the other writers.
    pub fn begin(&self) -> Transaction<'_> {
        Transaction::writing(self.published.upgradable_read())
    }

    /// Everything that was cut, with `late` rows added to it.
    pub fn cut_changes(&self, late: Changes) -> Arc<Changes> {
        self.published.write().tables.cut_changes(late)
    }

    /// Passes the changes that were cut, and are durable now, to the index. Only one caller at a time may do so.
    pub fn apply_committed(&self, changes: &Changes) -> Result<(), IndexError> {
        let applied = self.index.apply(changes);
        self.published.read().tables.watched(applied)?;
        let _freed_outside_the_lock = self.published.write().tables.drop_committed();
        Ok(())
    }

    /// Shows `visit` each row with `prefix` that no part holds, or held a moment ago. It may see several versions of
    /// one.
    pub(crate) fn unflushed(&self, prefix: &[u8], mut visit: impl FnMut(&[u8], Option<Bytes>)) -> Option<()> {
        let prefix = Bytes::copy_from_slice(prefix);
        let mut visit_all = |rows: &mut dyn Iterator<Item = Row>| {
            rows.flatten().take_while(|(key, _)| key.starts_with(&prefix)).for_each(|(key, value)| visit(&key, value));
        };
        visit_all(&mut self.published.read().tables.uncommitted(&prefix));
        visit_all(&mut self.index.logged_from(&prefix).ok()?);
        Some(())
    }

    /// The committed rows.
    pub fn index(&self) -> &Index {
        &self.index
    }
}
